"""Where a chain's points come from, and whether its warps cover them. These look at a few points only."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import FieldOutput
from voxwarp.grid import Grid, inverse, transformed
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.warps.chain import StepChain
from voxwarp.warps.steps import MatrixStep, WarpStep
from voxwarp.warps.warp import as_rows, listed

PROBES = 12  # along each axis
MISSED = 0.05  # a grid misses a chain's points when more than this fraction lie outside it
STILL = 0.25  # voxels: an edge that moves less is as good as the zero beyond it


def _back_to_start(chain: StepChain, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """From points (point, 3) on the grid of the chain's first warp, to where they enter the chain."""
    position, step = next((n, step) for n, step in enumerate(chain.steps) if isinstance(step, WarpStep))
    if step.inverted:
        points = points + step.warp.held_at(points) / 2**step.roots
    return transformed(inverse(chain.split(position)[0].matrices()[0]), points)


def starting_grid(chain: StepChain, usual: Grid) -> Grid:
    """`usual`, or one on its lattice if it misses the points that the chain is made for."""
    made_for = chain.grid()
    points = _back_to_start(chain, made_for.thinned(PROBES).centres())
    if 1 - usual.holds(points).mean() <= MISSED:
        return usual
    # Probes are the centres of large cells, so they fall short of the faces by half a cell.
    index = transformed(usual.to_voxel, points[(np.abs(points) < MAX_MILLIMETRES).all(axis=1)])
    spare = np.ptp(index, axis=0) / (2 * PROBES - 2)
    low, high = np.floor(index.min(axis=0) - spare + 0.5), np.ceil(index.max(axis=0) + spare - 0.5)
    return usual.padded(-low, high + 1 - usual.shape, f"the grid that covers {chain.name}")


def starts_on(chain: StepChain, grid: Grid) -> bool:
    """Whether `grid` is where the chain's points come from: that very grid, or one about the same centre."""
    start = starting_grid(chain, chain.grid())
    if grid.turned_like(start).matches(start):
        return True
    centre = transformed(start.to_voxel, grid.thinned(1).centres())[0]
    return grid.space == start.space and bool((np.abs((centre + 0.5) / start.shape - 0.5) < MISSED).all())


class Trace(NamedTuple):
    landed: NDArray[np.float64]  # roughly where each point lands, (point, 3) in DICOM mm
    beyond: dict[str, NDArray[np.bool_]]  # for each warp, which points pass beyond an edge that moves


def trace(chain: StepChain, points: NDArray[np.float64]) -> Trace:
    beyond = {}
    for step in chain.steps:
        if isinstance(step, MatrixStep):
            points = transformed(step.matrices[0], points)
            continue
        warp, output = step.warp, FieldOutput.total()
        row = listed(points, chain.backend)
        if step.inverted:
            on_grid = landed = as_rows(warp.solve_inverse(row, output, step.interpolant(None)[1])[0])
        else:
            on_grid, landed = points, as_rows(warp.sample(row, output, "linear"))
        if step.roots:  # to first order, each root halves the displacement
            landed = points + (landed - points) / 2**step.roots
        outside = ~step.grid.holds(on_grid)
        if outside.any():
            moving = np.linalg.norm(warp.held_at(on_grid), axis=1) > STILL * step.grid.spacing.min()
            beyond[step.name] = outside & moving
        points = landed
    return Trace(points, beyond)
