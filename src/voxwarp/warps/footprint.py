"""How much of the source each output voxel covers, and averaging over that."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.grid import Grid, Shape, transformed, translation
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.warps.chain import StepChain
from voxwarp.warps.coverage import trace

PROBES = 5  # along each axis of the output
SAME_SIZE = 1.001


def footprint(chain: StepChain, grid: Grid, source: Grid) -> NDArray[np.float64]:
    """The typical length of an output voxel along each of its axes, in voxels of the source."""
    centres = grid.thinned(PROBES).centres()
    points = centres + np.vstack([np.zeros(3), grid.affine[:3, :3].T])[:, None]
    landed = trace(chain, points.reshape(-1, 3)).landed.reshape(points.shape)
    index = transformed(source.to_voxel, landed[:, (np.abs(landed) < MAX_MILLIMETRES).all(axis=(0, 2))])
    lengths = np.sort(np.linalg.norm(index[1:] - index[0], axis=2))
    return lengths[:, lengths.shape[1] // 2] if lengths.size else np.ones(3)


def share_sampled(lengths: NDArray[np.float64]) -> float:
    """Of the source's voxels, by a kernel whose weight lies mostly on the two nearest along each axis."""
    return float(np.prod(2 / np.maximum(lengths, 2)))


def oversampling_for(lengths: NDArray[np.float64]) -> Shape:
    """As in mrtransform: along each axis, enough samples that none is larger than a voxel of the source."""
    x, y, z = (max(1, int(count)) for count in np.ceil(lengths / SAME_SIZE))
    return x, y, z


def oversampled(grid: Grid, factors: Shape) -> Grid:
    """The same field of view, with each voxel cut into that many parts along each axis."""
    if max(factors) == 1:
        return grid
    step = 1 / np.array(factors)
    affine = grid.affine @ translation((step - 1) / 2) @ np.diag([*step, 1])
    return Grid.checked(np.multiply(grid.shape, factors).tolist(), affine, grid.space, "the averaged samples")


def block_means(values: NDArray[Any], factors: Shape) -> NDArray[np.float32]:
    """From (volume, z, y, x) on an `oversampled` grid, back to the grid itself."""
    for axis, count in zip((1, 2, 3), factors[::-1], strict=True):
        parts = np.moveaxis(
            values.reshape(*values.shape[:axis], -1, count, *values.shape[axis + 1 :]), axis + 1, 0
        )
        values = sum(part * np.float32(1 / count) for part in parts) if count > 1 else values  # type: ignore[assignment]
    return values
