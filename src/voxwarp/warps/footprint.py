"""How much of the source each output voxel covers, and averaging over that."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.grid import Grid, Shape, transformed, translation
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.warps.chain import StepChain
from voxwarp.warps.coverage import trace

PROBES = 5  # places along each axis of the output where a voxel is measured
SAME_SIZE = 1.001  # a voxel that is longer than another by no more than this factor counts as equally long


def footprint(chain: StepChain, grid: Grid, source: Grid) -> NDArray[np.float64]:
    """Return the typical length of a voxel of `grid` along each of its axes, in voxels of the `source`.

    It is the median over a few places, after `chain`. If the chain maps none of them, the lengths are 1.
    """
    centres = grid.thinned(PROBES).centres()
    # Each probe is four points: its centre, and one voxel on from there along each axis.
    offsets = np.vstack([np.zeros(3), grid.affine[:3, :3].T])
    points = centres + offsets[:, None]  # (4, probe, 3)
    landed = trace(chain, points.reshape(-1, 3)).landed.reshape(points.shape)
    is_mapped = (np.abs(landed) < MAX_MILLIMETRES).all(axis=(0, 2))
    index = transformed(source.to_voxel, landed[:, is_mapped])
    lengths = np.sort(np.linalg.norm(index[1:] - index[0], axis=2))  # (axis, probe)
    if not lengths.size:
        return np.ones(3)
    return lengths[:, lengths.shape[1] // 2]


def share_sampled(lengths: NDArray[np.float64]) -> float:
    """Return the share of the source's voxels that bear on an output whose `footprint` is `lengths`.

    It assumes a kernel whose weight lies mostly on the two nearest voxels along each axis.
    """
    return float(np.prod(2 / np.maximum(lengths, 2)))


def oversampling_for(lengths: NDArray[np.float64]) -> Shape:
    """Return how many samples to take along each axis of an output voxel whose `footprint` is `lengths`.

    As in mrtransform, they are enough that none stands for more than one voxel of the source.
    """
    x, y, z = (max(1, int(count)) for count in np.ceil(lengths / SAME_SIZE))
    return x, y, z


def oversampled(grid: Grid, factors: Shape) -> Grid:
    """Return a grid over the same field of view, with each voxel cut into `factors` parts along x, y, z."""
    if max(factors) == 1:
        return grid
    step = 1 / np.array(factors)
    affine = grid.affine @ translation((step - 1) / 2) @ np.diag([*step, 1])
    return Grid.checked(np.multiply(grid.shape, factors).tolist(), affine, grid.space, "the averaged samples")


def block_means(values: NDArray[Any], factors: Shape) -> NDArray[np.float32]:
    """Average volumes (volume, z, y, x) over blocks of `factors` voxels along x, y and z.

    This brings values on an `oversampled` grid back to the grid itself.
    """
    for axis, count in zip((1, 2, 3), factors[::-1], strict=True):
        if count > 1:
            blocks = values.reshape(*values.shape[:axis], -1, count, *values.shape[axis + 1 :])
            parts = np.moveaxis(blocks, axis + 1, 0)
            values = sum(part * np.float32(1 / count) for part in parts)  # type: ignore[assignment]
    return values


def means_of_known(
    samples: NDArray[np.float32], factors: Shape, fill: float, conserves: bool
) -> NDArray[np.float32]:
    """Return the `block_means` of the samples that are not NaN, and `fill` for a block that has none.

    If the total signal is to be conserved, the others count as zero. `samples` is written over.
    """
    is_known = samples == samples
    if is_known.all():
        return block_means(samples, factors)
    samples[~is_known] = 0
    means, shares = block_means(samples, factors), block_means(is_known, factors)
    if not conserves:
        np.divide(means, shares, out=means, where=shares > 0)
    return np.where(shares > 0, means, np.float32(fill))
