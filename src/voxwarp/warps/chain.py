"""Chains: warps and matrices in a row. A point goes through the first step first."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import ITK_MARGIN, Backend, FieldOutput, Points
from voxwarp.device_arrays import Array
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Grid, Matrix
from voxwarp.limits import MAX_MILLIMETRES, MAX_POINTS, require_memory
from voxwarp.messages import warn
from voxwarp.warps.steps import MatrixStep, Step, WarpStep
from voxwarp.warps.warp import NOWHERE, Convention, WarpField, as_rows, listed


@frozen
class StepChain:
    """Transforms that have been read, from the output's side to the source's."""

    steps: tuple[Step, ...]
    backend: Backend

    @property
    def name(self) -> str:
        return " ".join(name for name, _ in itertools.groupby(self.steps, lambda step: step.name))

    @property
    def warps(self) -> list[WarpField]:
        return [step.warp for step in self.steps if isinstance(step, WarpStep)]

    @property
    def varying(self) -> list[MatrixStep]:
        """The steps that change with time."""
        return [step for step in self.steps if isinstance(step, MatrixStep) and len(step.matrices) > 1]

    @property
    def has_gaps(self) -> bool:
        """Whether some warp marks voxels as unmapped."""
        return any(warp.has_gaps for warp in self.warps)

    @property
    def awaits_roots(self) -> bool:
        return any(isinstance(step, WarpStep) and step.roots for step in self.steps)

    @property
    def inverts(self) -> bool:
        return any(isinstance(step, WarpStep) and step.inverted for step in self.steps)

    def inverse(self) -> "StepChain":
        """The chain that undoes this one."""
        return replace(self, steps=tuple(step.inverse() for step in reversed(self.steps)))

    def on(self, backend: Backend) -> "StepChain":
        steps = (replace(s, warp=s.warp.on(backend)) if isinstance(s, WarpStep) else s for s in self.steps)
        return self if backend is self.backend else StepChain(tuple(steps), backend)

    def rooted(self) -> "StepChain":
        """Return the chain with the square roots taken that its steps still await."""
        steps = (step.rooted() if isinstance(step, WarpStep) else step for step in self.steps)
        return replace(self, steps=tuple(steps))

    def at(self, volume: int) -> "StepChain":
        """The chain for one volume. Past the last matrix of a step, that one holds."""
        steps = (
            replace(step, matrices=step.matrices[min(volume, len(step.matrices) - 1)][None])
            if isinstance(step, MatrixStep)
            else step
            for step in self.steps
        )
        return replace(self, steps=tuple(steps))

    def split(self, position: int) -> tuple["StepChain", "StepChain"]:
        return replace(self, steps=self.steps[:position]), replace(self, steps=self.steps[position:])

    def split_trailing_matrices(self) -> tuple["StepChain", "StepChain"]:
        ends = [n + 1 for n, step in enumerate(self.steps) if isinstance(step, WarpStep)]
        return self.split(max(ends, default=0))

    def require_fixed(self) -> None:
        for step in self.varying:
            raise VoxwarpError(
                f"{step.name}: holds {len(step.matrices)} matrices, where only one can be used"
            )

    def matrices(self, volumes: Sequence[int] = (0,)) -> Matrix:
        """The product (volume, 4, 4) of a chain that holds only matrices."""
        product = np.tile(np.eye(4), (len(volumes), 1, 1))
        for step in self.steps:
            assert isinstance(step, MatrixStep)
            product = step.matrices[np.minimum(volumes, len(step.matrices) - 1)] @ product
        return product

    def all_matrices(self) -> Matrix:
        """One product, or one for each volume when the matrices change with time."""
        counts = {len(step.matrices) for step in self.varying}
        if len(counts) > 1:
            raise VoxwarpError(f"{self.name}: these hold different numbers of matrices, {sorted(counts)}")
        return self.matrices(range(max(counts, default=1)))

    def follow(self, points: Points, interp: str | None) -> Points:
        """Where the points land. Matrices cost nothing: they fold into the next kernel's."""
        for step in self.steps:
            if isinstance(step, MatrixStep):
                points = points.through(step.matrices[0])
            else:
                offsets = step.displace(points, FieldOutput.total(points.of_offset), interp)
                points = replace(points, offsets=offsets, of_offset=np.eye(4))
        return points

    def displacement(self, points: Points, origin: Matrix, interp: str | None) -> Array:
        """Where the points land, less origin @ voxel, as an array (3, z, y, x) in mm."""
        warped, trailing = self.split_trailing_matrices()
        leading, last = warped.split(-1)
        points, after = leading.follow(points, interp), trailing.matrices()[0]
        output = FieldOutput(after, after @ points.of_offset, after @ points.of_voxel - origin)
        for step in last.steps:
            assert isinstance(step, WarpStep)
            return step.displace(points, output, interp)
        still = self.backend.xp.zeros((3, 1, 1, 1), np.float32)
        return self.backend.sample_warp(still, np.zeros((4, 4)), points, "linear", output)

    def grid(self) -> Grid:
        """The grid of the first warp."""
        for step in self.steps:
            if isinstance(step, WarpStep):
                return step.grid
        raise VoxwarpError(f"{self.name}: holds only matrices, so it has no grid of its own; give `like`")

    def lone_warp(self, grid: Grid) -> WarpField | None:
        first = self.steps[0]
        lone = len(self.steps) == 1 and type(first) is WarpStep and not first.inverted and grid is first.grid
        return self.warps[0] if lone else None

    @property
    def joined_convention(self) -> Convention:
        convention = self.steps[0].convention
        if convention.kernel in (None, "linear"):
            return convention
        # A spline's rules are not those of the field made from it.
        return replace(convention, kernel="linear", margin=max(convention.margin, ITK_MARGIN))

    @property
    def history(self) -> str:
        return self.warps[0].history if self.warps else ""

    def as_warp(self, grid: Grid | None = None, interp: str | None = None) -> WarpField:
        """The whole chain as one warp, on `grid` or that of its first warp."""
        self.require_fixed()
        if lone := self.lone_warp(grid := grid or self.grid()):
            return lone
        grid = self.joined_convention.view(grid)
        require_memory(3 * grid.voxels, f"a warp of {grid}")
        field = self.displacement(Points.of(grid), grid.affine, interp)
        warp = WarpField(grid, field, self.backend, self.name, self.joined_convention, self.history)
        return warp.with_gaps() if self.has_gaps else warp

    def move(self, xyz: NDArray[np.float64], interp: str | None = None) -> NDArray[np.float64]:
        """Send DICOM points (point, 3) through the chain. One that meets an unmapped voxel becomes NaN."""
        self.require_fixed()
        if not (1 <= len(xyz) <= MAX_POINTS and (np.abs(xyz) < MAX_MILLIMETRES).all()):
            raise VoxwarpError(
                f"there must be 1 to {MAX_POINTS} points, all finite and within {MAX_MILLIMETRES:g} mm"
            )
        if interp is None and not any(warp.convention.kernel for warp in self.warps):
            interp = "quintic"  # the kernel of the inverse, so that a round trip returns
        landed = as_rows(self.displacement(listed(xyz, self.backend), NOWHERE, interp))
        lost = ~(np.abs(landed) < MAX_MILLIMETRES).all(axis=1)
        if lost.any() and self.has_gaps:
            warn(f"{self.name}: {lost.sum()} points meet voxels that it marks as unmapped, and become NaN")
            landed[lost] = np.nan
        return landed
