"""The optimiser of warps: small steps that are composed with a field, on finer and finer voxels."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from voxwarp.backends.protocol import Backend, FieldOutput, Match, Motion, Points, StepRule
from voxwarp.device_arrays import Array
from voxwarp.grid import Grid, Matrix
from voxwarp.messages import log, progress
from voxwarp.registration.metric import FIVE_WIDE, Metric
from voxwarp.registration.pyramid import Pyramid, gaussian_taps
from voxwarp.warps.warp import WarpField

# A level's fineness is how many of its voxels make the head's radius: 33 for a human brain at 1 mm.
COARSEST = 3
INTERIOR_BELOW = 10  # coarser levels leave out the outlines, unless there is no finer one
# A level's iterations, and the Gaussian in voxels that smooths its field, each from one fineness to another.
# Fine levels start near their answer, and must follow the cortex.
ITERATIONS = ((16, 30), (30, 8))
FIELD_SIGMAS = ((16, 23), (0.9, 0.72))
FORCE_SIGMA = 0.95  # voxels
MEMORY = 0.8
GAIN = 1.65
BULK = 0.55
MOST_FOLDED = 2e-6  # as a share of the voxels; a field that folds more is smoothed
MOST_SMOOTHINGS = 30


class Field(NamedTuple):
    """A warp of the master's space."""

    shifts: Array  # (3, z, y, x), in the voxels of its grid
    grid: Grid

    def on(self, backend: Backend, grid: Grid, units: Matrix) -> Array:
        """Return the shifts on another grid. `units` turns DICOM mm into the units that are wanted."""
        output = FieldOutput(units @ self.grid.affine, np.eye(4), np.zeros((4, 4)))
        return backend.sample_warp(self.shifts, self.grid.to_voxel, Points.of(grid), "linear", output)


def level_sizes(finest: float, radius: float) -> list[float]:
    """Return the size in mm of each level's voxels, the coarsest first."""
    sizes = [finest]
    while 2 * sizes[0] <= radius / COARSEST:
        sizes.insert(0, 2 * sizes[0])
    return sizes


def iterations_at(fineness: float) -> int:
    """Return how many steps a level takes."""
    return round(float(np.interp(fineness, *ITERATIONS)))


def _rules(fineness: float, smoothness: float) -> Iterator[StepRule]:
    """Yield the rule for each step of a level.

    A field comes to rest where the metric's pull, times the gain, balances its smoothing. So `smoothness`
    divides their ratio. The pressure is only ever weakened, since a stronger one would overshoot.
    """
    root = np.sqrt(smoothness)
    sigma = np.interp(fineness, *FIELD_SIGMAS) * np.sqrt(root)
    rule = StepRule(
        gaussian_taps(FORCE_SIGMA), MEMORY, GAIN / root, BULK * min(1, root), gaussian_taps(sigma)
    )
    for step in range(1, iterations_at(fineness) + 1):
        yield rule._replace(gain=rule.gain / (1 - MEMORY**step))  # the momentum starts from nothing


def _stepped(metric: Metric, pose: Matrix, shifts: Array, rules: Iterator[StepRule]) -> Iterator[Array]:
    """Yield the field after each step. Its array is used again."""
    xp = metric.backend.xp
    motion = Motion(xp.zeros(shifts.shape, np.float32), metric.empty(1))
    match = Match(metric.empty(1), metric.empty(1), metric.empty(3), None)
    for rule in rules:
        metric.compare(pose[None], shifts, match)
        metric.backend.step_field(shifts, match, motion, rule, match.spare)
        shifts, match = match.spare, match._replace(spare=shifts)
        yield shifts


def _unfolded(backend: Backend, field: Field) -> Field:
    """Return the field, smoothed until it hardly folds."""
    for _ in range(MOST_SMOOTHINGS):
        _, folds = backend.jacobian(field.shifts, np.eye(4), (), "inward")
        if folds <= MOST_FOLDED * field.grid.voxels:
            break
        log.debug(f"the warp folds at {folds} voxels, so it is smoothed")
        field = Field(backend.smooth(field.shifts, [gaussian_taps(0.5)] * 3), field.grid)
    return field


def deform(
    master: Pyramid,
    source: Pyramid,
    pose: Matrix,
    finest: float,
    smoothness: float = 1,
    either_sign: bool = False,
    *,
    levels: Sequence[float] = (),
    start: WarpField | None = None,
) -> Field:
    """Return the warp that, followed by `pose`, best sends the master's points to the source's.

    Its voxels are cubes of `finest` mm. A `smoothness` of 1 is the default balance between fit and
    smoothness. To do only part of the work, give the sizes of some `levels`, and the warp to `start` from.
    """
    backend = master.backend
    radius = min(master.scan.radius, source.scan.radius)
    window = FIVE_WIDE._replace(either_sign=either_sign)
    sizes = levels or level_sizes(finest, radius)
    work = sum(iterations_at(radius / size) / size**3 for size in sizes)
    done = 0.0
    field: Field | None = None
    for size in sizes:
        if size > finest and radius / size < INTERIOR_BELOW:
            metric = Metric(backend, master.interior(size), source.interior(size), window)
        else:
            metric = Metric(backend, master.at(size), source.at(size), window)
        grid = metric.fixed.grid
        log.debug(f"warp: {iterations_at(radius / size)} steps on {grid}")
        if field:
            first = field.on(backend, grid, grid.to_voxel)
        elif start:
            first = start.sample(
                Points.of(grid), FieldOutput(grid.to_voxel, np.eye(4), np.zeros((4, 4))), "linear"
            )
        else:
            first = backend.xp.zeros((3, *grid.shape[::-1]), np.float32)
        for shifts in _stepped(metric, pose, first, _rules(radius / size, smoothness)):
            field = Field(shifts, grid)
            done += 1 / size**3
            progress("warp", min(1, done / work))
    assert field
    return _unfolded(backend, field)
