"""Chains: warps and matrices in a row. A point goes through the first step first."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from voxwarp.backends.protocol import ITK_MARGIN, Backend, FieldOutput, Points
from voxwarp.device_arrays import Array
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Grid, Matrix
from voxwarp.limits import require_memory
from voxwarp.warps.steps import MatrixStep, Step, WarpStep
from voxwarp.warps.warp import Convention, WarpField


@frozen
class StepChain:
    """A row of transforms that have been read, in order from the output's side to the source's."""

    steps: tuple[Step, ...]
    backend: Backend

    @property
    def name(self) -> str:
        """The names of the steps, for messages. Neighbours from one file are named once."""
        return " ".join(name for name, _ in itertools.groupby(self.steps, lambda step: step.name))

    @property
    def warps(self) -> list[WarpField]:
        """The warps of the steps that are not matrices, as they are stored: none is inverted."""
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
        """Whether some warp's square root has yet to be taken, by `rooted`."""
        return any(isinstance(step, WarpStep) and step.roots for step in self.steps)

    @property
    def inverts(self) -> bool:
        """Whether some warp is inverted, and so must be solved at each point."""
        return any(isinstance(step, WarpStep) and step.inverted for step in self.steps)

    def inverse(self) -> "StepChain":
        """Return the chain that undoes this one."""
        return replace(self, steps=tuple(step.inverse() for step in reversed(self.steps)))

    def on(self, backend: Backend) -> "StepChain":
        """Return the chain with its warps on the device of `backend`."""
        if backend is self.backend:
            return self
        steps = []
        for step in self.steps:
            if isinstance(step, WarpStep):
                step = replace(step, warp=step.warp.on(backend))
            steps.append(step)
        return StepChain(tuple(steps), backend)

    def rooted(self) -> "StepChain":
        """Return the chain with the square roots taken that its steps still await."""
        steps = (step.rooted() if isinstance(step, WarpStep) else step for step in self.steps)
        return replace(self, steps=tuple(steps))

    def gathering_residuals(self) -> "StepChain":
        """Return the chain with inverses that keep their residuals for `warn_of_inverses`."""
        steps = (replace(step, residuals=[]) if isinstance(step, WarpStep) else step for step in self.steps)
        return replace(self, steps=tuple(steps))

    def warn_of_inverses(self, interp: str | None) -> None:
        """Warn once for each inverse that has gathered residuals, if it was not found or is not unique."""
        for step in self.steps:
            if isinstance(step, WarpStep) and step.residuals:
                warp, _ = step.interpolant(interp)
                warp.warn_of_inverse(sum(step.residuals[1:], step.residuals[0]))

    def at(self, volume: int) -> "StepChain":
        """Return the chain for one volume of a series. A step with too few matrices repeats its last."""
        steps = []
        for step in self.steps:
            if isinstance(step, MatrixStep):
                number = min(volume, len(step.matrices) - 1)
                step = replace(step, matrices=step.matrices[number][None])
            steps.append(step)
        return replace(self, steps=tuple(steps))

    def split(self, position: int) -> tuple["StepChain", "StepChain"]:
        """Return the steps before `position` and the rest, as two chains. Either may be empty."""
        return replace(self, steps=self.steps[:position]), replace(self, steps=self.steps[position:])

    def split_trailing_matrices(self) -> tuple["StepChain", "StepChain"]:
        """Return the steps up to and including the last warp, and the matrices after it, as two chains."""
        ends = [n + 1 for n, step in enumerate(self.steps) if isinstance(step, WarpStep)]
        return self.split(max(ends, default=0))

    def require_fixed(self) -> None:
        """Refuse a chain that changes with time."""
        if self.varying:
            step = self.varying[0]
            raise VoxwarpError(
                f"{step.name}: holds {len(step.matrices)} matrices, where only one can be used"
            )

    def matrices(self, volumes: Sequence[int] = (0,)) -> Matrix:
        """Return the product (volume, 4, 4) of a chain that holds only matrices, for each of `volumes`."""
        product = np.tile(np.eye(4), (len(volumes), 1, 1))
        for step in self.steps:
            assert isinstance(step, MatrixStep)
            product = step.matrices[np.minimum(volumes, len(step.matrices) - 1)] @ product
        return product

    def all_matrices(self) -> Matrix:
        """Return the product of a chain of matrices: (1, 4, 4), or one for each volume if they change."""
        counts = {len(step.matrices) for step in self.varying}
        if len(counts) > 1:
            raise VoxwarpError(f"{self.name}: these hold different numbers of matrices, {sorted(counts)}")
        return self.matrices(range(max(counts, default=1)))

    def follow(self, points: Points, interp: str | None) -> Points:
        """Return where the points land after the whole chain. `interp` is for the warps.

        A matrix costs nothing, since it is merged into those of the next kernel. Of a step that changes with
        time, only the first matrix is used.
        """
        for step in self.steps:
            if isinstance(step, MatrixStep):
                points = points.through(step.matrices[0])
            else:
                offsets = step.displace(points, FieldOutput.total(points.of_offset), interp)
                points = replace(points, offsets=offsets, of_offset=np.eye(4))
        return points

    def displacement(self, points: Points, origin: Matrix, interp: str | None) -> Array:
        """Return where each point lands, less `origin` @ its voxel's index, as (3, z, y, x) in DICOM mm.

        With the affine of the points' grid as `origin`, that is the chain's displacement field.
        """
        up_to_last_warp, trailing = self.split_trailing_matrices()
        leading, last_warp = up_to_last_warp.split(-1)
        points = leading.follow(points, interp)
        # The last warp's kernel applies the matrices after it, as it writes its result.
        after = trailing.matrices()[0]
        output = FieldOutput(after, after @ points.of_offset, after @ points.of_voxel - origin)
        if last_warp.steps:
            step = last_warp.steps[0]
            assert isinstance(step, WarpStep)
            return step.displace(points, output, interp)
        # With only matrices, a warp that moves nothing makes that kernel run.
        zero_field = self.backend.xp.zeros((3, 1, 1, 1), np.float32)
        return self.backend.sample_warp(zero_field, np.zeros((4, 4)), points, "linear", output)

    def grid(self) -> Grid:
        """Return the grid of the first warp, or refuse a chain that has none."""
        for step in self.steps:
            if isinstance(step, WarpStep):
                return step.grid
        raise VoxwarpError(f"{self.name}: holds only matrices, so it has no grid of its own; give `like`")

    def lone_warp(self, grid: Grid) -> WarpField | None:
        """Return the chain's warp if it is just one stored field on that very `grid`, and otherwise None."""
        first = self.steps[0]
        # A `SplineStep` does not count, since it holds coefficients and not displacements.
        if len(self.steps) == 1 and type(first) is WarpStep and not first.inverted and grid is first.grid:
            return first.warp
        return None

    @property
    def joined_convention(self) -> Convention:
        """The convention of the one warp that the chain can be joined into. It follows the first step's."""
        convention = self.steps[0].convention
        if convention.kernel in (None, "linear"):
            return convention
        # A field that is made from a spline does not take over the spline's kernel, nor a smaller margin.
        return replace(convention, kernel="linear", margin=max(convention.margin, ITK_MARGIN))

    @property
    def history(self) -> str:
        """The history in the header of the first warp, if there is one."""
        return self.warps[0].history if self.warps else ""

    def as_warp(self, grid: Grid | None = None, interp: str | None = None) -> WarpField:
        """Return the whole chain as one warp, on `grid` or by default on that of its first warp."""
        self.require_fixed()
        grid = grid or self.grid()
        lone = self.lone_warp(grid)
        if lone:
            return lone
        grid = self.joined_convention.view(grid)
        require_memory(3 * grid.voxels, f"a warp of {grid}")
        field = self.displacement(Points.of(grid), grid.affine, interp)
        warp = WarpField(grid, field, self.backend, self.name, self.joined_convention, self.history)
        return warp.with_gaps() if self.has_gaps else warp
