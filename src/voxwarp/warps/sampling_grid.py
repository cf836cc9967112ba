"""fMRIPrep's grid for a run in an anatomy or a template: the run's own voxel sizes, over the brain."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.grid import RAS_TO_DICOM, Grid, inverse, translation

BORDER = 2  # voxels around the brain


def with_voxels_of(run: Grid, master: Grid, name: str) -> Grid:
    """Along RAS, over the bounding box of the master's voxel centres."""
    sizes = (run.spacing if run.others.pixdim is None else run.others.pixdim)[np.argsort(run.world_axes)]
    scale = np.diag([*np.round(sizes.astype(np.float32), 3), 1.0])
    corners = np.array([(*corner, 1) for corner in np.ndindex(2, 2, 2)]) * [*np.subtract(master.shape, 1), 1]
    reach = (corners @ (inverse(scale) @ RAS_TO_DICOM @ master.affine).T)[:, :3]
    affine = RAS_TO_DICOM @ scale @ translation(reach.min(axis=0))
    made = Grid.checked((np.ceil(np.ptp(reach, axis=0)) + 1).tolist(), affine, master.space, name)
    return master.placed(made.affine, made.shape)


def nearest_on(grid: Grid, mask: NDArray[np.bool_], own: Grid) -> NDArray[np.bool_]:
    """A mask (z, y, x) on its `own` grid, by nearest neighbour on another."""
    from scipy import ndimage

    return ndimage.affine_transform(mask.T, own.to_voxel @ grid.affine, output_shape=grid.shape, order=0).T


def cropped(grid: Grid, inside: NDArray[np.bool_], name: str) -> Grid:
    """To the box of a mask (z, y, x) on it, and a border."""
    index = np.argwhere(inside.T)
    first, last = (
        np.maximum(index.min(axis=0) - BORDER, 0),
        np.minimum(index.max(axis=0) + BORDER + 1, grid.shape),
    )
    return grid.padded(-first, last - grid.shape, name)
