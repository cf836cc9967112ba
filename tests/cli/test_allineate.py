"""3dAllineate -1Dmatrix_apply, against an analytic image. test_afni_scripts.py holds it to AFNI's own."""

from pathlib import Path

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
    pattern,
    places,
    read,
    through,
    write,
    write_matrices,
    write_pattern,
)

CALL = "3dAllineate -1Dmatrix_apply m.1D"
SMALL = (7, 8, 6), centred((7, 8, 6), 2.2)


@pytest.fixture(autouse=True)
def files(isolated):
    write_pattern(), write_matrices(), write_pattern("small.nii", *SMALL)


@pytest.mark.parametrize(
    "grid",
    [
        "-base small.nii",
        "-master small.nii",
        "-base small.nii -master BASE",
        "-base anat.nii -master small.nii",
    ],
)
def test_the_matrix_pulls_the_source_onto_the_grid(cli, grid):
    cli(f"{CALL} {grid} -input anat.nii -final quintic -prefix out.nii")
    close(read("out.nii"), pattern(through(MATRIX, places(*SMALL))), 0.01)


@pytest.mark.parametrize("grid", ["", "-base small.nii -master SOURCE", "-master BASE"])
def test_otherwise_the_source_is_its_own_master(cli, grid):
    cli(f"3dAllineate -1Dmatrix_apply identity {grid} -prefix out.nii anat.nii")
    close(read("out.nii"), read("anat.nii"), 1e-4)


@pytest.mark.parametrize(
    ("words", "kernel"),
    [
        ("", "cubic"),
        ("-linear", "linear"),
        ("-interp nearestneighbor", "NN"),
        ("-NN -final wsinc5", "wsinc5"),
        ("-DAFNI_3dAllineate_final=quintic -NN", "quintic"),
        ("-DAFNI_3dAllineate_final=quintic -final linear", "linear"),
    ],
)
def test_the_kernel(cli, words, kernel):
    cli(f"{CALL} {words} -prefix out.nii anat.nii")
    cli(f"apply anat.nii -w m.1D --ainterp {kernel} -o native.nii")
    assert np.array_equal(read("out.nii"), read("native.nii"))


@pytest.mark.parametrize(
    ("given", "slope", "words", "kept"),
    [
        ("int16", 0, "", "int16"),
        ("uint8", 0, "", "uint8"),
        ("int16", 0, "-float", "float32"),
        ("int32", 0, "", "float32"),
        ("int16", 1, "", "float32"),
        ("int16", 1, "-final NN", "int16"),
    ],
)
def test_short_integers_are_rounded_only_where_afni_rounds_them(cli, given, slope, words, kept):
    with open(write("whole.nii", read("anat.nii").astype(given)), "r+b") as file:
        file.seek(112), file.write(np.float32(slope).tobytes())  # scl_slope
    cli(f"{CALL} {words} -prefix out.nii whole.nii")
    cli(f"{CALL} {words} -floatize -prefix exact.nii whole.nii")
    assert nibabel.load("out.nii").get_data_dtype() == kept
    close(read("out.nii"), read("exact.nii"), 0.5)


def test_scaled_integers_are_not_rounded(cli):
    scaled = image(pattern(places(SHAPE, AFFINE)) / 1000)
    scaled.set_data_dtype("int16")
    scaled.to_filename("scaled.nii")
    cli(f"{CALL} -master small.nii -final quintic -prefix out.nii scaled.nii")
    close(1000 * read("out.nii"), pattern(through(MATRIX, places(*SMALL))), 0.02)


def test_other_uses_are_refused_by_name(cli):
    cli("3dAllineate -base small.nii -source anat.nii -prefix out.nii", fails="only with -1Dmatrix_apply")
    cli(f"{CALL} anat.nii", fails="needs -prefix")
    cli(f"{CALL} -prefix NULL anat.nii", fails="writes nothing")
    cli(f"{CALL} -source_automask -prefix out.nii anat.nii", fails="does not take -source_automask")
    assert "-1Dmatrix_apply" in cli("3dAllineate -help").out


def test_shims_leave_a_real_3dallineate_in_their_folder(cli):
    Path("bin").mkdir(), Path("bin/3dAllineate").write_text("real")
    cli("shims bin", warns="is left as it is")
    assert Path("bin/3dAllineate").read_text() == "real" and Path("bin/3dNwarpApply").exists()
