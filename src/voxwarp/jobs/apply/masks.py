"""The part of `apply`'s plan that reads masks: the one to compute in, and the one to crop to."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.io.inputs import ImageLike, Inputs, MaskLike
from voxwarp.jobs.masks import read_mask
from voxwarp.warps.sampling_grid import cropped, nearest_on, with_voxels_of
from voxwarp.warps.warp import Convention


def mask_on(
    inputs: Inputs, mask: MaskLike, grid: Grid, master: Grid, convention: Convention
) -> NDArray[np.bool_]:
    """Return where a mask is not zero, (z, y, x) on `grid`.

    It must have that grid's voxels, or the master's. The master lies where `convention` places it.
    """
    header, inside = read_mask(inputs, mask, (grid, master))
    placed = convention.view(master)
    if header.grid.shares_voxels(grid):
        return np.ascontiguousarray(header.grid.turn(inside, grid))
    for own in (master, placed):
        if header.grid.shares_voxels(own):
            return np.ascontiguousarray(nearest_on(grid, header.grid.turn(inside, own), placed))
    raise VoxwarpError(
        f"{header.name}: a mask must be on the output's grid ({grid}) or the master's, and this is on "
        f"{header.grid}; resample it first with `ainterp='NN'`"
    )


def sampling_grid(
    inputs: Inputs,
    master: Grid,
    convention: Convention,
    voxel_size_of: ImageLike | None,
    crop_to: MaskLike | None,
) -> Grid:
    """Return the master's grid, resized and cropped as asked.

    It may take another image's voxel sizes, and be cut down to a mask.
    """
    grid = convention.view(master) if master.is_oblique and not convention.true_coordinates else master
    if voxel_size_of is not None:
        grid = with_voxels_of(inputs.header(voxel_size_of).grid, grid, "the output")
    if crop_to is None:
        return grid
    inside = mask_on(inputs, crop_to, grid, master, convention)
    if not inside.any():
        raise VoxwarpError("the mask to crop to lies between the output's voxels")
    return cropped(grid, inside, "the output")
