"""Each source of one `apply` is resampled by its own header and sidecar, not by those of the one before."""

import json
from pathlib import Path

import numpy as np
import pytest
from fields import AFFINE, INNER, MATRIX, SHAPE, close, pattern, places, read, through, write, write_matrices

import voxwarp


@pytest.mark.parametrize("order", ["ap pa", "pa ap"])
def test_sources_that_share_a_fieldmap_keep_their_own_phase_encoding(cli, order):
    # At 50 Hz, signal lands 2 voxels up the j axis in one run and 3 voxels down it in the other.
    runs = {"pa": ("j", 0.04, 2), "ap": ("j-", 0.06, -3)}
    truth = pattern(places())
    for name, (direction, seconds, voxels) in runs.items():
        write(f"{name}.nii", np.roll(truth, voxels, axis=1))
        sidecar = {"PhaseEncodingDirection": direction, "TotalReadoutTime": seconds}
        Path(f"{name}.json").write_text(json.dumps(sidecar))
    write("hz.nii", np.full(SHAPE, 50.0))
    write_matrices("identity.1D", np.eye(4))
    sources = " ".join(f"{name}.nii" for name in order.split())
    cli(f"apply {sources} -w identity.1D --fieldmap hz.nii --ainterp linear --suffix _out")
    for name in runs:
        close(read(f"{name}_out.nii"), truth, 1e-3, INNER)


def test_sources_of_one_shape_in_different_places_keep_their_own_grids(cli):
    elsewhere = AFFINE.copy()
    elsewhere[:3, 3] += (7, -9, 5)
    affines = {"here": AFFINE, "there": elsewhere}
    for name, affine in affines.items():
        write(f"{name}.nii", pattern(places(SHAPE, affine)), affine)
    cli(f"apply here.nii there.nii -w {write_matrices()} --interp quintic --suffix _out")
    for name, affine in affines.items():
        close(voxwarp.load(f"{name}_out.nii").affine, affine, 1e-5)
        close(read(f"{name}_out.nii"), pattern(through(MATRIX, places(SHAPE, affine))), 0.01, INNER)
