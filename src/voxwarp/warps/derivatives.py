"""The derivatives of a warp or a chain: differences over a step of one voxel of the output.

A chain is followed one voxel beyond the output's faces, wherever it is known there. So a slab or a single
slice has the values that it has within a whole volume.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import FUNCTIONALS
from voxwarp.device_arrays import Array, to_host
from voxwarp.grid import Grid, transformed
from voxwarp.messages import note
from voxwarp.warps.gaps import beside, gaps_in

if TYPE_CHECKING:
    from voxwarp.warps.warp import WarpField

PROBES = 6  # along each side of a face


class Surround(NamedTuple):
    """An output's grid, within the one that its derivatives are taken on."""

    inner: Grid
    outer: Grid
    start: tuple[int, ...] = (0, 0, 0)  # of the inner one, along x, y and z

    @property
    def is_larger(self) -> bool:
        return self.outer.shape != self.inner.shape

    def layers(self, most_voxels: int) -> list[tuple[range, "Surround"]]:
        """Cut the inner grid along z into parts of about so many voxels. Return each with its planes."""
        nx, ny, nz = self.inner.shape
        if self.inner.voxels <= most_voxels:
            return [(range(nz), self)]

        def cut(grid: Grid, first: int, end: int) -> Grid:
            return grid.padded(np.array([0, 0, -first]), np.array([0, 0, end - grid.shape[2]]), "a layer")

        depth, (x, y, z), parts = max(1, most_voxels // (nx * ny)), self.start, []
        for first in range(0, nz, depth):
            end = min(first + depth, nz)
            below, above = max(z + first - 1, 0), min(z + end + 1, self.outer.shape[2])
            part = Surround(
                cut(self.inner, first, end), cut(self.outer, below, above), (x, y, z + first - below)
            )
            parts.append((range(first, end), part))
        return parts

    def cropped(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the inner part of an array (..., z, y, x) on the outer grid."""
        x, y, z = (
            slice(first, first + size) for first, size in zip(self.start, self.inner.shape, strict=True)
        )
        return np.ascontiguousarray(values[..., z, y, x])


def surround(grid: Grid, is_known: Callable[[NDArray[np.float64]], NDArray[np.bool_]], name: str) -> Surround:
    """Return a grid with a layer of voxels beyond each face where the transform called `name` goes on.

    `is_known` says of points (point, 3) in DICOM mm whether it is defined there.
    """
    probes = transformed(grid.to_voxel, grid.thinned(PROBES).centres())
    indices = np.tile(probes, (2, 3, 2, 1, 1))  # (side, axis, on the face or beyond it, probe, 3)
    for axis, beyond in itertools.product(range(3), range(2)):
        indices[0, axis, beyond, :, axis] = -beyond
        indices[1, axis, beyond, :, axis] = grid.shape[axis] - 1 + beyond
    known = is_known(transformed(grid.affine, indices.reshape(-1, 3))).reshape(2, 3, 2, -1)
    before, after = (2 * known.all(axis=2).sum(axis=-1) > known[:, :, 0].sum(axis=-1)).astype(int)
    if not (before.any() or after.any()):
        return Surround(grid, grid)
    return Surround(grid, grid.padded(before, after, name), tuple(before.tolist()))


def functionals(
    warp: "WarpField",
    names: Sequence[str],
    stencil: str,
    around: Surround | None = None,
    planes: range | None = None,
) -> tuple[Array, int]:
    """Return the named functionals (name, z, y, x) of a warp's Jacobian, and how many voxels fold.

    With `around`, the warp is on its outer grid and the maps are on its inner one. They are NaN beside an
    unmapped voxel. `planes` may be given only if the result `comes_in_slabs`.
    """
    backend, to_voxel = warp.backend, warp.grid.to_voxel
    if names and 1 in warp.grid.shape:
        note(f"{warp.name} is known on only one slice, so it is taken to stretch nothing across that")
    if comes_in_slabs(warp, around):
        return backend.jacobian(warp.field, to_voxel, tuple(names), stencil, planes)
    asked = [*(name for name in names if name != "jacobian"), "jacobian"]
    asked.sort(key=FUNCTIONALS.index)
    maps = to_host(backend.jacobian(warp.field, to_voxel, tuple(asked), stencil)[0])
    if warp.has_gaps:
        maps[:, beside(gaps_in(to_host(warp.field)))] = np.nan
    if around:
        maps = around.cropped(maps)
    folds = int(np.count_nonzero(maps[asked.index("jacobian")] <= 0))
    return backend.to_device(maps[[asked.index(name) for name in names]]), folds


def comes_in_slabs(warp: "WarpField", around: Surround | None) -> bool:
    """Return whether `functionals` can give some planes without the rest."""
    return not warp.has_gaps and not (around and around.is_larger)
