"""Labels, timing, intents and types keep their meaning through a command."""

import nibabel
import numpy as np
import pytest
from fields import (
    AFFINE,
    MATRIX,
    SHAPE,
    centred,
    close,
    image,
    noise,
    pattern,
    places,
    read,
    write,
    write_matrices,
    write_warp,
)

ALLEN = np.array([0, 997, 484682470, 484682475, 614454277])


@pytest.mark.parametrize("kernel", ["NN", "label", "multilabel"])
@pytest.mark.parametrize(
    "ids",
    [ALLEN.astype(np.int32), ALLEN.astype(np.uint32) * 6, ALLEN * 2**20 + 1],
    ids=lambda ids: ids.dtype.name,
)
def test_labels_of_any_size_pass_exactly(backend, cli, kernel, ids):
    labels = ids[np.indices(SHAPE)[0] // 5]
    nibabel.save(nibabel.Nifti1Image(labels, AFFINE, dtype=ids.dtype), "atlas.nii")
    shift = nibabel.affines.from_matvec(np.eye(3), [0, 0.4, -0.3])
    cli(f"apply atlas.nii -w {write_matrices(matrices=shift)} --ainterp {kernel} -o out.nii")
    assert np.array_equal(read("out.nii")[:-2], labels[:-2]) and read("out.nii").dtype == ids.dtype


def test_single_voxel_labels_are_warned_of_when_blended_or_lost(cli):
    points = np.zeros(SHAPE, np.int16)
    points[range(3, 11), range(4, 12), range(5, 13)] = range(1, 9)
    line = f"apply {write('points.nii', points)} -w {write_matrices()} --overwrite -o out.nii"
    cli(line, warns="--ainterp label")
    cli(f"{line} --ainterp NN --dxyz 6", warns="vanish")


def test_blur_keeps_slice_timing(cli):
    made = image(noise(0.6, volumes=8), centred(spacing=2))
    made.header.set_dim_info(0, 1, 2), made.header.set_xyzt_units("mm", "sec")
    made.header["slice_code"], made.header["slice_end"], made.header["slice_duration"] = 3, 21, 0.1
    made.to_filename("bold.nii")
    cli("blur bold.nii --fwhm 5 -o out.nii")
    header = nibabel.load("out.nii").header
    assert header.get_dim_info() == (0, 1, 2) and header.get_slice_times() == made.header.get_slice_times()


@pytest.mark.parametrize(("intent", "count"), [(1007, 3), (1005, 6)])
def test_vectors_and_tensors_keep_their_intent_with_a_warning(cli, intent, count):
    made = image(noise(1, SHAPE, count)[:, :, :, None])
    made.header["intent_code"] = intent
    made.to_filename("in.nii")
    cli(f"apply in.nii -w {write_matrices()} -o out.nii", warns="not reoriented")
    assert (nibabel.load("out.nii").header["intent_code"], nibabel.load("out.nii").shape) == (
        intent,
        made.shape,
    )


def test_a_sheared_output_has_a_qform_and_itk_reads_it(cli):
    sheared = MATRIX @ np.array([[1, 0.2, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]) @ AFFINE
    made = image(pattern(places()), sheared)
    made.set_qform(None), made.to_filename("anat.nii")
    cli(f"apply anat.nii -w {write_matrices()} --coordinates true -o out.nii")
    assert nibabel.load("out.nii").header["qform_code"]
    assert pytest.importorskip("SimpleITK").ReadImage("out.nii").GetSize() == SHAPE


@pytest.mark.parametrize(
    ("option", "dtype"), [("", "float32"), ("--dtype same", "int16"), ("--dtype uint8", "uint8")]
)
def test_the_outputs_type(cli, option, dtype):
    write("in.nii", values := (10 * pattern(places())).astype(np.int16))
    line = f"apply in.nii -w {write_matrices(matrices=np.eye(4))} -o out.nii {option}"
    cli(line, warns="clipped" if dtype == "uint8" else None)
    assert read("out.nii").dtype == dtype
    close(read("out.nii"), values.clip(0, 255) if dtype == "uint8" else values, 1e-3)


def test_a_set_of_maps_is_5d_unless_4d_is_asked_for(cli):
    cli(f"funcs {write_warp()} --all -o five.nii"), cli("funcs warp.nii --all --4d -o four.nii")
    assert [nibabel.load(name).shape[3:] for name in ("five.nii", "four.nii")] == [(1, 3), (3,)]


def test_mgz_is_read_and_written(cli, reference):
    nibabel.save(nibabel.load("source.nii"), "source.mgz")
    for end in ("nii", "mgz"):
        cli(
            f"apply source.{end} -w {write_matrices()} --master reference.nii --coordinates true -o out.{end}"
        )
    close(read("out.mgz"), read("out.nii"), 1e-3)
    close(nibabel.load("out.mgz").affine, reference, 1e-4)
