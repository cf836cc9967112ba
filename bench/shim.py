"""The size of image from which the antsApplyTransforms shim, with Python's start-up, is faster than ANTs."""

import argparse
import os
import sys
from pathlib import Path

import numpy as np

from bench import peers, phantom
from bench.timing import beside, cost_of, heading, in_turns, real_program, row, time_text

SIDES = (16, 32, 48, 64, 80, 96, 128)  # voxels
WIDTH_MM = 200
LINE = "-d 3 -i cube.nii -r cube.nii -t cube_warp.nii -t cube.txt -n Linear -o out.nii"


def write_cube(side: int) -> None:
    """Write a head, a warp on its grid and a matrix."""
    spacing = WIDTH_MM / side
    points = phantom.points((side,) * 3, spacing)
    affine = np.diag([spacing, spacing, spacing, 1])
    affine[:3, 3] = -spacing * (side - 1) / 2
    peers.save("cube.nii", phantom.head(points).astype(np.float32), affine)
    field = np.moveaxis(phantom.displacement(points), 0, -1).astype(np.float32)
    peers.save("cube_warp.nii", field[:, :, :, None], affine, "vector")
    peers.write_itk_matrices(Path("cube.txt"), phantom.ALIGNMENT.reshape(12))


def report(options: argparse.Namespace) -> None:
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(options.threads)
    cost_of([sys.executable, "-m", "voxwarp", "shims", "--ants", "shims"], 1)
    commands = {"shim": [os.path.abspath("shims/antsApplyTransforms"), *LINE.split()]}
    if ants := real_program("antsApplyTransforms"):
        commands["ANTs"] = [ants, *LINE.split()]
    heading("Voxels along a side", "The shim", "ANTs", "Ratio")
    for side in SIDES[:1] if options.tiny else SIDES:
        write_cube(side)
        costs = in_turns(commands, 3 * options.repeats - 2)
        row(side, time_text(costs["shim"].seconds), *beside(costs.get("ANTs"), costs["shim"]))
