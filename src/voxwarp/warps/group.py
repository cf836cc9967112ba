"""Adjusting a group of warps so that their mean is the identity: Ai(x) = Wi(Wbin(x))."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from voxwarp.backends.protocol import Backend
from voxwarp.errors import VoxwarpError
from voxwarp.grid import SAME_PLACE, Grid
from voxwarp.limits import require_memory
from voxwarp.volume import Array, Series
from voxwarp.warps.chain import Chain, WarpStep
from voxwarp.warps.resample import Resampler, Route
from voxwarp.warps.warp import Warp


def common_grid(grids: Sequence[Grid], names: Sequence[str]) -> Grid:
    """The smallest box that holds every grid. They must all lie on one lattice."""
    first = grids[0]
    low, high = np.zeros(3), np.array(first.shape) - 1.0
    for grid, name in zip(grids, names, strict=True):
        turned = grid.turned_like(first)
        corners = turned.corners_in(first)
        start = corners[0].round()
        if np.abs(corners - start - turned.corners_in(turned)).max() > SAME_PLACE:
            raise VoxwarpError(f"{name}: its grid ({grid}) does not conform to that of {names[0]} ({first})")
        low, high = np.minimum(low, start), np.maximum(high, start + turned.shape - 1)
    box = first.padded(-low, high + 1 - first.shape, "the group's common grid")
    require_memory(12 * box.voxels, f"a group on {box}")
    return box


def total_displacement(warps: Iterable[Warp], grid: Grid, backend: Backend) -> Array:
    total = backend.xp.zeros((3, *grid.shape[::-1]), np.float32)
    for warp in warps:
        total += (
            warp.field if warp.grid.matches(grid) else Chain((WarpStep(warp),), backend).as_warp(grid).field
        )
    return total


def mean_length(field: Array, backend: Backend) -> float:
    """The mean over voxels of the length of the displacement, in mm."""
    return float(backend.xp.sqrt(field[0] ** 2 + field[1] ** 2 + field[2] ** 2).mean(dtype=np.float64))


def adjusted(warp: Warp, inverse_mean: Warp) -> Warp:
    field = inverse_mean.then(warp, warp.convention.kernel or "wsinc5").field
    return replace(warp, grid=replace(inverse_mean.grid, space=warp.grid.space), field=field)


def warped_source(source: Series, warp: Warp, grid: Grid) -> Array:
    route = Route(Chain((WarpStep(warp),), warp.backend), grid, None)
    return next(Resampler(route, source, "wsinc5").volume().batches(1))
