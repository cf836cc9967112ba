"""The columns of fMRIPrep's table of confounds that follow from the motion alone."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.grid import Grid, Matrix, transformed
from voxwarp.io.transforms.fsl import as_flirt, voxel_to_fsl

HEAD_RADIUS = 50  # mm, at which a rotation counts as a displacement
PARAMETERS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
TITLES = "\t".join(["framewise_displacement", *(name + more for name in PARAMETERS for more in _EXPANSIONS)])


def motion_parameters(motion: Matrix, grid: Grid, reference: NDArray[Any]) -> NDArray[np.float64]:
    """Return MCFLIRT's shifts in mm and rotations in radians (volume, 6), for matrices that pull in DICOM mm.

    The shifts are those of the centre of mass of the `reference` (z, y, x), which lies on `grid`.
    """
    weights = reference.astype(float) - reference.min() if np.ptp(reference) else np.ones(reference.shape)
    sums = [weights.sum(axis=others) for others in ((0, 1), (0, 2), (1, 2))]
    voxel = np.array([np.average(np.arange(len(one)), weights=one) for one in sums])
    centre, flirt = transformed(voxel_to_fsl(grid), voxel), as_flirt(motion, grid, grid)
    turns = flirt[:, :3, :3]
    # FSL's matrix is a turn about x, times one about y, times one about z, each by minus its angle.
    about_x = np.arctan2(turns[:, 1, 2], turns[:, 2, 2])
    about_y = -np.arctan2(turns[:, 0, 2], np.hypot(turns[:, 0, 0], turns[:, 0, 1]))
    about_z = np.arctan2(turns[:, 0, 1], turns[:, 0, 0])
    return np.column_stack([turns @ centre + flirt[:, :3, 3] - centre, about_x, about_y, about_z])


def confounds_table(parameters: NDArray[np.float64]) -> str:
    """Return the table for some motion parameters. The first volume has no changes, which it gives as n/a."""
    changes = np.diff(parameters, axis=0, prepend=np.nan)
    displacement = np.abs(changes) @ np.repeat([1, HEAD_RADIUS], 3)
    expanded = np.stack([parameters, changes, parameters**2, changes**2], -1).reshape(len(parameters), -1)
    rows = (
        "\t".join("n/a" if np.isnan(value) else f"{value + 0:.8g}" for value in row)
        for row in np.column_stack([displacement, expanded])
    )
    return "".join(f"{line}\n" for line in (TITLES, *rows))
