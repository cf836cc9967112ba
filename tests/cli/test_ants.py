"""voxwarp antsApplyTransforms against the real one, on the same command lines."""

import os
import shlex
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import MATRIX, centred, close, image, noise, places, read, waves, write
from grids import TURNS
from peers import ants_apply_transforms

from bench.phantom import write_itk_matrices
from voxwarp.threads import itk_threads

sitk = pytest.importorskip("SimpleITK")

SOURCE, REFERENCE, FIELD = (17, 19, 15), (23, 21, 19), (20, 20, 20)
CHAIN = "-r reference.nii -t field.nii.gz -t a.mat"
KERNELS = (
    "Linear NearestNeighbor BSpline BSpline[1] BSpline[2] BSpline[4] BSpline[5] Gaussian Gaussian[1.5x2x3,2] "
    "LanczosWindowedSinc CosineWindowedSinc WelchWindowedSinc HammingWindowedSinc BlackmanWindowedSinc"
)


@pytest.fixture(autouse=True)
def inputs(isolated):
    """The reference reaches past every face of the source."""
    affine = centred(SOURCE, *TURNS["oblique"])
    write("source.nii", 50 + 10 * noise(0.7, SOURCE, 1)[..., 0], affine)
    write("series.nii", 50 + 10 * noise(0.7, SOURCE, 3), affine)
    write("labels.nii", np.array([0, 3, 17, 2035], np.int16)[noise(1.5, SOURCE, 4).argmax(-1)], affine)
    write("reference.nii", np.zeros(REFERENCE), centred(REFERENCE, *TURNS["flipped"]))
    field = image(waves(places(FIELD, centred(FIELD, 3.1)))[:, :, :, None], centred(FIELD, 3.1))
    field.header.set_intent("vector"), field.to_filename("field.nii.gz")
    sitk.WriteTransform(
        sitk.AffineTransform(MATRIX[:3, :3].ravel().tolist(), (0.7, -0.4, 0.3), (5, -3, 2)), "a.mat"
    )


def both(cli, line, name="OUT.nii", warns=None):
    """Our image and ANTs', which must agree in type, shape and place."""
    ants_apply_transforms(shlex.split(line.replace("OUT", "theirs")))
    cli(f"antsApplyTransforms {line.replace('OUT', 'ours')}", warns=warns)
    ours, theirs = (nibabel.load(name.replace("OUT", whose)) for whose in ("ours", "theirs"))
    assert (ours.shape, ours.get_data_dtype()) == (theirs.shape, theirs.get_data_dtype())
    close(ours.affine, theirs.affine, 1e-4)
    return ours.get_fdata(), theirs.get_fdata()


@pytest.mark.parametrize("kernel", KERNELS.split())
def test_each_kernel_is_ants_own(backend, cli, kernel):
    ours, theirs = both(cli, f"-d 3 -i source.nii {CHAIN} -n {kernel} -f -3 -o OUT.nii")
    assert (theirs == -3).any()
    close(ours, theirs, 1e-4 * read("source.nii").std())


@pytest.mark.parametrize("kernel", ["NearestNeighbor", "GenericLabel", "MultiLabel", "MultiLabel[1.2]"])
def test_labels_are_ants_own(backend, cli, kernel):
    ours, theirs = both(cli, f"-d 3 -i labels.nii {CHAIN} -n {kernel} -u int -o OUT.nii")
    assert np.array_equal(ours, theirs) and len(np.unique(ours)) == 4


@pytest.mark.parametrize(
    "line",
    [
        "-d 3 -i source.nii -r reference.nii -o OUT.nii",
        "-i source.nii -r source.nii -t identity -n BSpline --float -o OUT.nii",
        "--dimensionality 3 --float 0 --input source.nii --reference-image reference.nii --output OUT.nii "
        "--interpolation BSpline[ 5 ] --transform [ a.mat, 1 ] --transform field.nii.gz --default-value 2",
        f"-d 3 -e 3 -i series.nii {CHAIN} -n LanczosWindowedSinc -u float -o OUT.nii",
        f"-d 3 --input-image-type time-series --time-index 1 -i series.nii {CHAIN} -o OUT.nii",
        f"-d 3 {CHAIN} -o [OUT.nii,1]",
        "-d 3 -r reference.nii -t [a.mat,1] --float 1 -o [OUT.nii,1]",
    ],
)
def test_command_lines(cli, line):
    close(*both(cli, line), 1e-3)


@pytest.mark.parametrize("kind", ["char", "uchar", "short", "int"])
def test_integer_types_truncate(cli, kind):
    ours, theirs = both(cli, f"-d 3 -i source.nii {CHAIN} -u {kind} -o OUT.nii")
    assert np.abs(ours - theirs).max() <= 1 and (ours != theirs).mean() < 1e-3


@pytest.mark.parametrize("invert", [0, 1])
def test_the_composed_matrix(cli, invert):
    line = f"-d 3 -r reference.nii -t a.mat -t a.mat -o Linear[OUT.mat,{invert}]"
    ants_apply_transforms(line.replace("OUT", "theirs").split()), cli(f"antsApplyTransforms {line}")
    close(*(sitk.ReadTransform(name).TransformPoint((9, -8, 7)) for name in ("OUT.mat", "theirs.mat")), 1e-4)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("-d 2", "2 dimensions"),
        ("-e 2", "tensor"),
        ("-e 1", "vector"),
        ("-n Sharp", "Sharp"),
        ("-t [a.mat", "brackets"),
    ],
)
def test_what_is_not_done_is_refused_by_name(cli, options, said):
    cli(f"antsApplyTransforms -i source.nii -r reference.nii -o out.nii {options}", fails=said)


def test_nipype_works_through_the_shim_which_is_made_only_on_request(cli):
    ants = pytest.importorskip("nipype.interfaces.ants")
    cli("shims plain"), cli("shims more --ants")
    assert set(os.listdir("more")) - set(os.listdir("plain")) == {"antsApplyTransforms"}
    os.environ["PATH"] = f"{Path('more').absolute()}:{os.environ['PATH']}"
    node = ants.ApplyTransforms(
        input_image="source.nii",
        reference_image="reference.nii",
        transforms=["field.nii.gz", "a.mat"],
        invert_transform_flags=[False, True],
        interpolation="BSpline",
        interpolation_parameters=(5,),
    )
    ours = read(node.run().outputs.output_image)
    ants_apply_transforms(shlex.split(node.cmdline)[1:])
    close(ours, read("source_trans.nii"), 1e-3)


@pytest.mark.parametrize("flag", ["both.txt", "[both.txt,1]"])
def test_several_transforms_in_one_file_are_composed(cli, flag):
    write_itk_matrices(
        Path("both.txt"), np.array([MATRIX[:3], np.diag([1.2, 1, 0.9, 1])[:3] + np.eye(3, 4, 3)])
    )
    close(*both(cli, f"-d 3 -i source.nii -r reference.nii -t {flag} -o OUT.nii"), 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        "-e 3 -i source.nii",
        "-e 3 -i series.nii",
        "-e 3 -i series.nii --time-index 1",
        "-i labels.nii -n GenericLabel[NearestNeighbor]",
    ],
)
def test_the_header_is_as_ants_writes_it(cli, options):
    for name, fields in (
        ("reference", {"sform_code": 4, "qform_code": 4}),
        ("series", {"toffset": 3}),
        ("labels", {"intent_code": 1002}),
    ):
        made = nibabel.load(f"{name}.nii", mmap=False)
        made = nibabel.Nifti1Image(np.asarray(made.dataobj), None, made.header)
        for key, value in fields.items():
            made.header[key] = value
        made.to_filename(f"{name}.nii")
    close(*both(cli, f"-d 3 {options} {CHAIN} -o OUT.nii"), 1e-3)
    ours, theirs = (nibabel.load(f"{whose}.nii").header for whose in ("ours", "theirs"))
    assert ours.get_zooms() == pytest.approx(theirs.get_zooms())
    assert all(ours[key] == theirs[key] for key in ("sform_code", "qform_code", "intent_code", "toffset"))


def test_it_speaks_and_takes_its_threads_as_ants_does(cli):
    said = cli("antsApplyTransforms -i source.nii -r reference.nii -o out.nii -v")
    assert "out.nii" in said.out and not said.err
    cli("antsApplyTransforms", fails=True)
    os.environ["NSLOTS"] = "3"
    assert itk_threads() == 3
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = "2"
    assert itk_threads() == 2


def test_what_it_cannot_use_is_reported(cli):
    field = f"antsApplyTransforms -v 1 {CHAIN} -o [field.nii,1]"
    assert "no effect" not in cli(f"{field} -n Linear -f 0 --float 0").out
    said = cli(f"{field} -i source.nii -n BSpline -u short").out
    assert said.count("has no effect") == 3 and "--output-data-type has" in said
    image = f"antsApplyTransforms -v 1 -i source.nii {CHAIN} -o out.nii"
    assert "no effect" not in cli(f"{image} -n BSpline -f 2 --float 1").out
    assert "--time-index has no effect" in cli(f"{image} --time-index 0").out
    cli(f"{image} --threads two", warns="--threads two")
    cli(f"{image} -n Gaussian[1x2]", warns="only the first")
