"""What someone who knows only ANTs and nibabel would try first."""

import nibabel
import numpy as np
import pytest
from fields import AFFINE, MATRIX, close, noise, read, write_matrices, write_pattern, write_warp
from mypy import api as mypy

import voxwarp
from voxwarp.cli.names import ELSEWHERE
from voxwarp.warps.grammar import FORMATS


@pytest.mark.parametrize("word", ELSEWHERE)
def test_a_missing_command_points_to_the_one_that_does_it(cli, word):
    cli(f"{word} warp.nii", fails="voxwarp funcs" if word == "jacobian" else "voxwarp cat")


def test_ants_words_are_accepted(cli):
    write_pattern(), write_warp()
    cli("apply anat.nii -w warp.nii --master warp.nii --ainterp NN -o a.nii")
    for flag in ("-r", "--reference"):
        cli(f"apply anat.nii -w warp.nii {flag} warp.nii --ainterp nearest -o b.nii --overwrite")
        close(read("b.nii"), read("a.nii"), 0)


def test_funcs_writes_the_determinant(backend, cli):
    cli(f"funcs {write_matrices()} --master {write_pattern()} --jacobian -o det.nii")
    close(read("det.nii"), np.linalg.det(MATRIX), 1e-5)


def test_help_lists_the_values(cli):
    shown = "".join(cli("apply --help").out.split())
    assert all(word in shown for word in (*FORMATS, "nearest", "bspline3", "multilabel", "lanczos"))


def test_a_grid_is_reported_in_nibabels_words_and_in_afnis(cli):
    said = cli(f"apply {write_pattern()} -w {write_matrices()} -o out.nii").err
    assert "towards RAS (AFNI's LPI)" in said and "RAS (-21, -22.5, -24)" in said


def test_dlpack_arrays_go_in_and_a_volume_goes_to_a_file():
    data = np.float32(noise(1, volumes=20))

    class Tensor:
        __dlpack__, __dlpack_device__ = staticmethod(data.__dlpack__), staticmethod(data.__dlpack_device__)

    result = voxwarp.apply(np.eye(4), (Tensor(), AFFINE), ainterp="NN")
    result.to_filename("out.nii.gz")
    assert result.dtype == nibabel.load("out.nii.gz").get_data_dtype() == np.float32
    close(read("out.nii.gz"), data, 0)
    assert len(repr(voxwarp.fwhm(result))) < 120


@pytest.mark.slow
def test_a_type_checker_knows_the_results():
    lines = [
        "import voxwarp",
        "voxwarp.apply('w.nii', 'a.nii').nonsense",
        "voxwarp.apply('w.nii', 'a.nii', output='b.nii').numpy()",
        "voxwarp.apply(3, 4)",
        "voxwarp.apply('w.nii', 'a.nii').numpy()",
    ]
    report, _, _ = mypy.run(["-c", "\n".join(lines), "--follow-imports=silent", "--ignore-missing-imports"])
    assert {line.split(":")[1] for line in report.splitlines() if ": error" in line} == {"2", "3", "4"}
