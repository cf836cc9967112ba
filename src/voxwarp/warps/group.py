"""Adjusting a group of warps so that their mean is the identity.

Each warp W becomes W(B(x)), where B is the inverse of the group's mean.
"""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import ENDLESS, Backend
from voxwarp.device_arrays import Array
from voxwarp.errors import VoxwarpError
from voxwarp.grid import SAME_PLACE, Grid, Matrix, inverse
from voxwarp.limits import require_memory
from voxwarp.messages import note
from voxwarp.pipeline import gather
from voxwarp.volume import Series
from voxwarp.warps.chain import StepChain
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.resample import Resampler
from voxwarp.warps.source_map import SourceMap
from voxwarp.warps.steps import MatrixStep, WarpStep
from voxwarp.warps.warp import WarpField


def common_grid(grids: Sequence[Grid], names: Sequence[str]) -> Grid:
    """Return the smallest box that holds every grid, or refuse grids that do not lie on one lattice.

    The box has the axes of the first grid. `names` are for messages.
    """
    first = grids[0]
    # The box's first and last voxels, as indices of the first grid.
    low = np.zeros(3)
    high = np.array(first.shape) - 1.0
    for grid, name in zip(grids, names, strict=True):
        turned = grid.turned_like(first)
        corners = turned.corners_in(first)
        start = corners[0].round()
        off_lattice = np.abs(corners - start - turned.corners_in(turned)).max()  # voxels
        if off_lattice > SAME_PLACE:
            raise VoxwarpError(
                f"{name}: its voxels ({grid}) do not line up with those of {names[0]} ({first})"
            )
        low = np.minimum(low, start)
        high = np.maximum(high, start + turned.shape - 1)
    box = first.padded(-low, high + 1 - first.shape, "the group's common grid")
    require_memory(4 * 3 * box.voxels, f"a group on {box}")  # room for four fields
    return box


def total_displacement(warps: Iterable[WarpField], grid: Grid, backend: Backend) -> Array:
    """Return the sum of the warps' fields, (3, z, y, x) on `grid`, on the device."""
    total = backend.xp.zeros((3, *grid.shape[::-1]), np.float32)
    for warp in warps:
        if warp.has_gaps:
            note(f"{warp.name}: for the mean, its unmapped voxels are filled in from the nearest mapped ones")
            warp = warp.bridged
        if warp.grid.matches(grid):
            field = warp.field
        else:
            field = StepChain((WarpStep(warp),), backend).as_warp(grid).field
        backend.weighted_sum([total, field], [1, 1], out=total)
    return total


def mean_matrix(matrices: Matrix) -> Matrix:
    """Return the log-Euclidean mean of affine transforms (subject, 4, 4): exp of the mean of their logs.

    None may mirror, or turn by nearly half a turn, where the logarithm is not unique.
    """
    from scipy.linalg import expm, logm

    with warnings.catch_warnings(action="ignore"):  # SciPy doubts logarithms that are good to 1e-12
        mean = expm(np.mean([np.real(logm(matrix)) for matrix in matrices], axis=0))
    mean[3] = 0, 0, 0, 1
    return np.asarray(mean, np.float64)


def lengths(field: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return the length in mm of the displacement at each voxel of a field (3, z, y, x) on the host."""
    return np.sqrt(np.einsum("czyx,czyx->zyx", field, field))


def adjusted(warp: WarpField, inverse_mean: WarpField) -> WarpField:
    """Return warp(inverse_mean(x)), on the grid of `inverse_mean` and labelled with the warp's own space."""
    field = inverse_mean.then(warp, warp.convention.kernel or "wsinc5").field
    return replace(warp, grid=inverse_mean.grid.in_space(warp.grid.space, warp.grid.view), field=field)


def moved_grid(grid: Grid, mean: Matrix) -> Grid:
    """Return the box on a grid's lattice that holds its contents, once the `mean` matrix is taken out."""
    corners = grid.placed(mean @ grid.affine).corners_in(grid)
    low, high = np.floor(corners.min(axis=0) + 0.5), np.ceil(corners.max(axis=0) - 0.5)
    return grid.padded(-low, high + 1 - grid.shape, "the group's moved grid")


def moved_with(warp: WarpField, mean: Matrix) -> WarpField:
    """Return M W M^-1 on the `moved_grid`: the warp that goes with a matrix A M^-1, as W went with A."""
    endless = replace(
        warp, convention=replace(warp.convention, margin=ENDLESS)
    )  # it must not fold in the corners
    there, back = (MatrixStep(warp.name, matrix[None], warp.convention) for matrix in (inverse(mean), mean))
    moved = StepChain((there, WarpStep(endless), back), warp.backend).as_warp(moved_grid(warp.grid, mean))
    return replace(warp, grid=moved.grid, field=moved.field, has_gaps=moved.has_gaps)


def warped_source(source: Series, chain: StepChain, grid: Grid) -> NDArray[np.float32]:
    """Return a one-volume source resampled through `chain` by wsinc5, (2, z, y, x) on `grid`, on the host.

    The second volume is 1 where the source covers the voxel. Both are 0 elsewhere.
    """
    source_map = SourceMap(chain, grid, None, sources=[source.header])
    resampler = Resampler(source_map, source, Interpolation("wsinc5", fill=np.nan))
    values = gather(resampler, chain.backend, on_host=True).array[0]
    is_covered = ~np.isnan(values)
    return np.stack([np.where(is_covered, values, 0), is_covered], dtype=np.float32)


def mean_of_sources(total: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return the mean (1, z, y, x) of the sources that cover each voxel, from their `warped_source`s' sum."""
    return np.divide(total[:1], np.maximum(total[1:], 1), dtype=np.float32)
