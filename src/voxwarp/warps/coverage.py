"""Where a chain's points come from, and whether its warps cover them.

Everything here is judged from a few points, called probes, so it is cheap and rough.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import FieldOutput
from voxwarp.grid import Grid, inverse, transformed
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.warps.chain import StepChain
from voxwarp.warps.derivatives import Surround, surround
from voxwarp.warps.steps import MatrixStep, Step, WarpStep
from voxwarp.warps.warp import as_rows, listed

PROBES = 12  # along each axis
CELLS = 20  # along each axis of a source, at which it is asked whether the output shows it
ROUGH_STEPS = 3
MISSED = 0.05  # a grid misses a chain's points when more than this fraction lie outside it
OFF_CENTRE = 0.05  # two grids have the same centre if theirs differ by less than this share of each axis
STILL = 0.25  # voxels; a warp that moves its edge by less is as good as zero beyond that edge


def _back_to_start(chain: StepChain, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return where points on the grid of the chain's first warp enter the chain, (point, 3) in DICOM mm."""
    position, step = next((n, step) for n, step in enumerate(chain.steps) if isinstance(step, WarpStep))
    if step.inverted:  # its grid is then on the far side, and the warp itself leads back
        points = points + step.warp.held_at(points) / 2**step.roots
    leading_matrices, _ = chain.split(position)
    return transformed(inverse(leading_matrices.matrices()[0]), points)


def starting_grid(chain: StepChain, usual: Grid) -> Grid:
    """Return a grid that holds the points which the chain is made for.

    That is `usual`, unless it misses them. Then it is a box around them, on the lattice of `usual`.
    """
    made_for = chain.grid()
    points = _back_to_start(chain, made_for.thinned(PROBES).centres())
    if 1 - usual.holds(points).mean() <= MISSED:
        return usual
    is_mapped = (np.abs(points) < MAX_MILLIMETRES).all(axis=1)
    indices = transformed(usual.to_voxel, points[is_mapped])
    # Probes are the centres of large cells, so they fall short of the faces by half a cell.
    half_cell = np.ptp(indices, axis=0) / (2 * PROBES - 2)
    low = np.floor(indices.min(axis=0) - half_cell + 0.5)
    high = np.ceil(indices.max(axis=0) + half_cell - 0.5)
    return usual.padded(-low, high + 1 - usual.shape, f"the grid that covers {chain.name}")


def starts_on(chain: StepChain, grid: Grid) -> bool:
    """Return whether `grid` is where the chain's points come from.

    It must have the voxels of the chain's starting grid, or else be in the same space with the same centre.
    """
    start = starting_grid(chain, chain.grid())
    if grid.turned_like(start).matches(start):
        return True
    centre = transformed(start.to_voxel, grid.thinned(1).centres())[0]
    off_centre = np.abs((centre + 0.5) / start.shape - 0.5)
    return grid.space == start.space and bool((off_centre < OFF_CENTRE).all())


class Trace(NamedTuple):
    """What became of some probes on their way through a chain."""

    landed: NDArray[np.float64]  # roughly where each point lands, (point, 3) in DICOM mm
    beyond: dict[str, NDArray[np.bool_]]  # for each warp, which points pass beyond an edge that moves
    is_covered: NDArray[np.bool_]  # which points stay within the grid of every warp


def trace(chain: StepChain, points: NDArray[np.float64]) -> Trace:
    """Follow probes (point, 3) through a chain, and note which leave the grid of each warp.

    It uses the first volume's matrices, and interpolates linearly except in an inverse.
    """
    beyond = {}
    is_covered = np.ones(len(points), bool)
    for step in chain.steps:
        if isinstance(step, MatrixStep):
            points = transformed(step.matrices[0], points)
            continue
        warp = step.warp
        row = listed(points, chain.backend)
        # `on_grid` is where the warp's field is read: at the start of a step, or at the end of an inverse.
        if step.inverted:
            _, kernel = step.interpolant(None)
            landed = as_rows(warp.solve_inverse(row, FieldOutput.total(), kernel)[0])
            on_grid = landed
        else:
            landed = as_rows(warp.sample(row, FieldOutput.total(), "linear"))
            on_grid = points
        if step.roots:  # to first order, each root halves the displacement
            landed = points + (landed - points) / 2**step.roots
        outside = ~step.grid.holds(on_grid)
        is_covered &= ~outside
        if outside.any():
            moving = np.linalg.norm(warp.held_at(on_grid), axis=1) > STILL * step.grid.spacing.min()
            beyond[step.name] = outside & moving
        points = landed
    return Trace(points, beyond, is_covered)


def surround_for(chain: StepChain, grid: Grid) -> Surround:
    """Return the grid on which to take the chain's derivatives for the voxels of `grid`."""
    if not chain.warps and 1 not in grid.shape:  # any difference of a matrix is exact
        return Surround(grid, grid)
    return surround(grid, lambda points: trace(chain, points).is_covered, chain.name)


def _roughly_undone(step: Step, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return about where the points (point, 3) come from that a step sends to these. It needs no solver."""
    if isinstance(step, MatrixStep):
        return transformed(inverse(step.matrices[0]), points)
    if step.inverted:
        return points + step.warp.held_at(points)
    slopes = step.warp.affine_part()[:3, :3]
    back = np.linalg.pinv(slopes).T
    start = points
    for _ in range(ROUGH_STEPS):
        start = start - (start + step.warp.held_at(start) - points) @ back
    return start


def cells_shown(chain: StepChain, output: Grid, source: Grid) -> NDArray[np.bool_]:
    """Return whether each of a few cells (z, y, x) that fill the source ends up on the output's grid."""
    cells = source.thinned(CELLS)
    landed = cells.centres()
    for step in reversed(chain.steps):
        landed = _roughly_undone(step, landed)
    is_unmapped = ~(np.abs(landed) < MAX_MILLIMETRES).all(axis=1)
    return np.reshape(output.holds(landed) | is_unmapped, cells.shape[::-1])
