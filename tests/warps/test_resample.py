import nibabel
import numpy as np
import pytest
from fields import (
    AFFINE,
    INNER,
    MATRIX,
    SHAPE,
    centred,
    close,
    moved,
    noise,
    pattern,
    places,
    read,
    through,
    write,
    write_matrices,
    write_pattern,
    write_warp,
)

import voxwarp
from voxwarp.backends import host

AT = places()
MOTION = [np.eye(4), MATRIX, np.linalg.inv(MATRIX)]


@pytest.fixture(autouse=True)
def inputs(isolated):
    write_warp(), write_matrices(), write_pattern(), write_matrices("motion.1D", MOTION)
    write("series.nii.gz", np.stack([pattern(AT) * (n + 1) for n in range(3)], -1))


@pytest.mark.parametrize(
    ("kernel", "within"), [("NN", 14), ("linear", 1.3), ("cubic", 0.02), ("quintic", 1e-3), ("wsinc5", 0.03)]
)
def test_an_image_is_pulled_through_the_chain(backend, kernel, within):
    close(
        voxwarp.apply("warp.nii m.1D", "anat.nii", ainterp=kernel).numpy(),
        pattern(through(MATRIX, moved(AT))),
        within,
        INNER,
    )


@pytest.mark.parametrize("motion_first", [False, True])
def test_each_volume_has_its_own_matrix(backend, cli, monkeypatch, motion_first):
    monkeypatch.setattr(host, "BATCH_BYTES", 8 * AT[..., 0].size)
    chain = "motion.1D warp.nii" if motion_first else "warp.nii motion.1D"
    cli(f"apply series.nii.gz -w '{chain}' --interp quintic -o out.nii.gz --save-warp used.nii")
    for n, matrix in enumerate(MOTION):
        landing = moved(through(matrix, AT)) if motion_first else through(matrix, moved(AT))
        close(read("out.nii.gz")[..., n], pattern(landing) * (n + 1), 5e-3, INNER)
        close(AT + read(f"used_{n:04d}.nii"), landing, 1e-4, INNER)
    assert nibabel.load("out.nii.gz").header.get_zooms()[3] == 2.5


def test_nearest_neighbour_applies_to_the_warp_too_as_in_afni():
    steps = voxwarp.load_warp((np.where(AT[..., :1] > 0, [0, 8.0, 0], 0), AFFINE))
    out = voxwarp.apply(steps, (AT[..., 1], AFFINE), dxyz=0.5, interp="NN", ainterp="linear").numpy()
    assert set(np.round(out[:, 40, 40] - out[-1, 40, 40], 3)) == {0, 8}


def test_the_identity_copies_exactly(backend):
    data = noise(0, SHAPE, 2).astype(np.float32)
    np.testing.assert_array_equal(voxwarp.apply(np.eye(4), (data, AFFINE)).numpy(), data)


def test_outside_is_zero_and_inside_keeps_the_range(backend):
    shift = np.eye(4)
    shift[0, 3] = 9.3
    out = voxwarp.apply(shift, (5.25 + (AT[..., 0] > 0), AFFINE)).numpy()
    assert (out[:5] == 0).all() and (out[5:].min(), out[5:].max()) == (5.25, 6.25)


def test_the_inverse_brings_an_image_back(cli):
    write("warped.nii", pattern(through(MATRIX, moved(AT))))
    cli("apply warped.nii -w warp.nii -w m.1D --inverse --interp quintic -o back.nii")
    close(read("back.nii"), pattern(AT), 2e-3, INNER)


@pytest.mark.parametrize("chain", ["warp.nii grow.1D", "warp.nii grows.1D", "grows.1D warp.nii"])
def test_modulation_conserves_total_signal(backend, chain):
    write_matrices("grow.1D", np.diag([1.2, 1.1, 1.1, 1]))
    write_matrices("grows.1D", [np.diag([1.2, 1.1, 1.1, 1]), np.diag([0.9, 1, 1, 1])])
    blob = np.stack([np.exp(-(AT**2).sum(-1) / 50)] * 2, -1)
    out = voxwarp.apply(chain, (blob, AFFINE), modulate=True, interp="quintic").numpy()
    close(out.sum(axis=(0, 1, 2)) / blob[..., 0].sum(), 1, 2e-3)


def test_complex_data_is_two_real_images(backend):
    parts = noise(1, SHAPE, 2)
    expected = voxwarp.apply("warp.nii", (parts, AFFINE)).numpy() @ [1, 1j]
    close(voxwarp.apply("warp.nii", (parts @ [1, 1j], AFFINE)).numpy(), expected, 1e-6)


def test_masters_sizes_and_several_sources(cli):
    write_pattern("master.nii", (9, 8, 7), centred((9, 8, 7), (-2, 2, 2)))
    cli("apply anat.nii series.nii.gz -w warp.nii --master master.nii --dxyz 1 --suffix _w --interp quintic")
    out = nibabel.load("anat_w.nii")
    assert (out.shape, out.header["sform_code"]) == ((18, 16, 14), 1)
    close(out.affine, centred(out.shape, (-1, 1, 1)), 1e-6)
    close(read("series_w.nii.gz")[..., 0], pattern(moved(places(out.shape, out.affine))), 2e-3)
    cli("apply master.nii -w warp.nii --master WARP -o on_warp.nii")
    assert (read("on_warp.nii").shape, nibabel.load("on_warp.nii").header["sform_code"]) == (SHAPE, 4)


def test_labels_warn_unless_nearest(cli):
    write("atlas.nii", (pattern(AT) // 40 * 100).astype(np.int16))
    cli("apply atlas.nii -w warp.nii -o smooth.nii", warns="integer labels")
    # The atlas fills its box, so the warp pushes some of it out.
    said = cli("apply atlas.nii -w warp.nii -o out.nii --ainterp NN --short", warns="cut off").err
    assert "integer labels" not in said
    assert read("out.nii").dtype == np.int16 and set(read("out.nii").flat) <= {0, *read("atlas.nii").flat}


def test_short_warns_when_it_clips(cli):
    cli(f"apply {write('big.nii', pattern(AT) * 1e3)} -w warp.nii -o out.nii --short", warns="clipped")
    assert read("out.nii").min() == 0


def test_missing_the_source_warns(cli):
    far = np.eye(4)
    far[2, 3] = 500
    cli(f"apply anat.nii -w {write_matrices('far.1D', far)} -o out.nii", warns="misses anat.nii altogether")


def test_a_wrong_count_of_matrices_is_never_silent(cli):
    write_matrices("two.1D", MOTION[:2])
    cli("apply series.nii.gz -w two.1D -o out.nii", fails="two.1D holds 2 matrices")
    cli(
        "3dNwarpApply -quintic -source series.nii.gz -nwarp two.1D -prefix out.nii",
        warns="last matrix is repeated",
    )
    close(read("out.nii")[..., 2], 3 * pattern(through(MATRIX, AT)), 5e-3, INNER)
