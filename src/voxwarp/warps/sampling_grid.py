"""fMRIPrep's grid for a run in an anatomy or a template: the run's own voxel sizes, over the brain."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.grid import RAS_TO_DICOM, Grid, inverse, translation

BORDER = 2  # voxels around the brain


def with_voxels_of(run: Grid, master: Grid, name: str) -> Grid:
    """Return a grid along RAS with the voxel sizes of `run`, over the bounding box of the master's voxels.

    The box holds the voxels' centres. The sizes are rounded to 0.001 mm. `name` is for messages.
    """
    stored_sizes = run.spacing if run.others.pixdim is None else run.others.pixdim
    ras_sizes = stored_sizes[np.argsort(run.world_axes)]
    scale = np.diag([*np.round(ras_sizes.astype(np.float32), 3), 1.0])
    unit_corners = np.array([(*corner, 1) for corner in np.ndindex(2, 2, 2)])
    master_corners = unit_corners * [*np.subtract(master.shape, 1), 1]
    to_new_voxels = inverse(scale) @ RAS_TO_DICOM @ master.affine
    corners = (master_corners @ to_new_voxels.T)[:, :3]
    affine = RAS_TO_DICOM @ scale @ translation(corners.min(axis=0))
    shape = np.ceil(np.ptp(corners, axis=0)) + 1
    checked = Grid.checked(shape.tolist(), affine, master.space, name)
    return master.placed(checked.affine, checked.shape)


def nearest_on(grid: Grid, mask: NDArray[np.bool_], own: Grid) -> NDArray[np.bool_]:
    """Resample a mask (z, y, x) from its `own` grid onto `grid`, by nearest neighbour."""
    if own.matches(grid):
        return mask
    from scipy import ndimage

    return ndimage.affine_transform(mask.T, own.to_voxel @ grid.affine, output_shape=grid.shape, order=0).T


def cropped(grid: Grid, inside: NDArray[np.bool_], name: str) -> Grid:
    """Return `grid` cut down to the bounding box of a mask (z, y, x) on it, and BORDER voxels around that.

    The mask must not be empty. `name` is for messages.
    """
    index = np.argwhere(inside.T)
    first = np.maximum(index.min(axis=0) - BORDER, 0)
    end = np.minimum(index.max(axis=0) + BORDER + 1, grid.shape)
    return grid.padded(-first, end - grid.shape, name)
