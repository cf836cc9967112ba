"""A NIfTI file is computed and written in slabs. HEAD/BRIK is computed whole, and must hold the same."""

import os

import numpy as np
import pytest
from fields import MATRIX, SHAPE, close, noise, read, waves, write, write_matrices, write_pattern, write_warp


@pytest.fixture(autouse=True)
def inputs(monkeypatch):
    monkeypatch.setattr("voxwarp.volume.SLAB_VOXELS", 1)
    write_warp(), write_pattern(), write_matrices(), write("series.nii", noise(1, SHAPE, 21))
    write_warp("blip.nii", lambda points: waves(points) * [0, 1, 0]), write("hz.nii", 9 * noise(3, SHAPE, 1))
    write_matrices("motion.1D", [np.linalg.matrix_power(MATRIX, n % 3) for n in range(21)])


def both_ways(cli, line, name="slabs.nii"):
    cli(f"{line} -o {name}"), cli(f"{line} -o whole")
    (whole,) = (name for name in os.listdir() if name.endswith(".HEAD"))
    return np.squeeze(read(name)), np.squeeze(read(whole))


@pytest.mark.parametrize("name", ["slabs.nii", "slabs.nii.gz"])
@pytest.mark.parametrize(
    "line",
    [
        "apply anat.nii -w warp.nii -w m.1D",
        "apply anat.nii -w INV(warp.nii) --dtype int16 --modulate",
        "apply series.nii -w warp.nii -w motion.1D -w blip.nii",
        "apply series.nii -w motion.1D --fieldmap hz.nii --pe-dir j --readout-time 0.05 --modulate",
        "cat warp.nii m.1D warp.nii",
        "cat INV(warp.nii)",
        "funcs warp.nii --all --stencil central",
    ],
)
def test_slabs_hold_the_very_same_values(cli, line, name):
    assert np.array_equal(*both_ways(cli, line, name))


@pytest.mark.parametrize("kernel", ["NN", "linear", "bspline3", "lanczos", "wsinc5"])
def test_a_still_series_shares_its_weights_and_differs_only_by_rounding(cli, kernel):
    slabs, whole = both_ways(cli, f"apply series.nii -w warp.nii -w m.1D --ainterp {kernel} --fill 3")
    close(slabs, whole, 0 if kernel == "NN" else 2e-6 * np.abs(whole).max())


def test_a_warp_along_one_axis_gives_what_any_other_would(cli):
    write_warp("nearly.nii", lambda points: waves(points) * [1e-9, 1, 1e-9])
    for name in ("blip", "nearly"):
        cli(f"apply series.nii -w motion.1D -w {name}.nii -o by_{name}.nii")
    close(read("by_blip.nii"), read("by_nearly.nii"), 1e-5)


def test_an_inverse_and_folds_are_reported_once_for_all_slabs(cli):
    write_warp("folded.nii", lambda points: 12 * waves(points))
    for line in ("cat INV(folded.nii)", "funcs folded.nii"):
        slabs, whole = (cli(f"{line} --overwrite -o {name}", warns="fold").err for name in ("a.nii", "b"))
        assert slabs == whole and slabs.count("warning") == 1
