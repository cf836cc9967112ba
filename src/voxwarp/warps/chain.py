"""Chains: warps and matrices in a row. A point goes through the first step first."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend, Mix, Points
from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid, Matrix
from voxwarp.limits import MAX_MILLIMETRES, MAX_POINTS, require_memory
from voxwarp.volume import Array, to_host
from voxwarp.warps.warp import AFNI_CONVENTION, Convention, Warp, inverse_moves, kernel_for, moves


@dataclass(frozen=True, eq=False)
class MatrixStep:
    name: str
    matrices: Matrix  # (1, 4, 4), or one for each volume of a series
    convention: Convention = AFNI_CONVENTION

    def inverse(self) -> "MatrixStep":
        return replace(self, matrices=np.asarray(np.linalg.inv(self.matrices), float))

    def sqrt(self) -> "MatrixStep":
        from scipy.linalg import sqrtm

        roots = np.array([sqrtm(matrix) for matrix in self.matrices])
        if not np.allclose(roots.real @ roots.real, self.matrices, atol=1e-6):
            raise VoxwarpError(f"{self.name}: the matrix has no real square root")
        return replace(self, matrices=roots.real)


@dataclass(frozen=True, eq=False)
class WarpStep:
    """An inverted step is solved at each point that reaches it, and never put on a grid."""

    warp: Warp
    inverted: bool = False

    @property
    def name(self) -> str:
        return self.warp.name

    @property
    def convention(self) -> Convention:
        return self.warp.convention

    def inverse(self) -> "WarpStep":
        return replace(self, inverted=not self.inverted)

    def sqrt(self) -> "WarpStep":
        return replace(self, warp=self.warp.sqrt())

    def cross(self, points: Points, mix: Mix, interp: str | None) -> Array:
        kernel = kernel_for(self.warp, interp, "wsinc5")
        if self.inverted:  # AFNI's chains invert with quintic at most
            return inverse_moves(self.warp, points, mix, kernel.replace("wsinc5-warp", "quintic"))
        return moves(self.warp, points, mix, kernel)


Step: TypeAlias = MatrixStep | WarpStep


@dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """Transforms that have been read, in a row. Get one from `load_chain`; `inverse` is its public method."""

    steps: tuple[Step, ...]
    backend: Backend

    @property
    def name(self) -> str:
        return " ".join(step.name for step in self.steps)

    @property
    def warps(self) -> list[Warp]:
        return [step.warp for step in self.steps if isinstance(step, WarpStep)]

    @property
    def varying(self) -> list[MatrixStep]:
        """The steps that change with time."""
        return [step for step in self.steps if isinstance(step, MatrixStep) and len(step.matrices) > 1]

    def inverse(self) -> "Chain":
        """The chain that undoes this one."""
        return replace(self, steps=tuple(step.inverse() for step in reversed(self.steps)))

    def __repr__(self) -> str:
        return f"<Chain: {self.name}, on {self.backend.name}>"

    def at(self, volume: int) -> "Chain":
        """The chain for one volume. Past the last matrix of a step, that one holds."""
        steps = (
            replace(step, matrices=step.matrices[min(volume, len(step.matrices) - 1)][None])
            if isinstance(step, MatrixStep)
            else step
            for step in self.steps
        )
        return replace(self, steps=tuple(steps))

    def split(self, position: int) -> tuple["Chain", "Chain"]:
        return replace(self, steps=self.steps[:position]), replace(self, steps=self.steps[position:])

    def split_trailing_matrices(self) -> tuple["Chain", "Chain"]:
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
                offsets = step.cross(points, Mix.displacement(points.carry), interp)
                points = Points(points.shape, points.base, offsets)
        return points

    def displacement(self, points: Points, origin: Matrix, interp: str | None) -> Array:
        """Where the points land, less origin @ voxel, as an array (3, z, y, x)."""
        warped, trailing = self.split_trailing_matrices()
        leading, last = warped.split(-1)
        points, after = leading.follow(points, interp), trailing.matrices()[0]
        mix = Mix(after, after @ points.carry, after @ points.base - origin)
        for step in last.steps:
            assert isinstance(step, WarpStep)
            return step.cross(points, mix, interp)
        still = self.backend.xp.zeros((3, 1, 1, 1), np.float32)
        return self.backend.sample_warp(still, np.zeros((4, 4)), points, "linear", mix)

    def grid(self) -> Grid:
        """The grid of the first warp."""
        if not self.warps:
            raise VoxwarpError(f"{self.name}: holds only matrices, so it has no grid of its own")
        return self.warps[0].grid

    def as_warp(self, grid: Grid | None = None, interp: str | None = None) -> Warp:
        """The whole chain as one warp, on `grid` or that of its first warp."""
        self.require_fixed()
        first = self.steps[0]
        grid = grid or self.grid()
        if (
            len(self.steps) == 1
            and isinstance(first, WarpStep)
            and not first.inverted
            and grid is first.warp.grid
        ):
            return first.warp
        grid = first.convention.view(grid)
        require_memory(3 * grid.voxels, f"a warp of {grid}")
        field = self.displacement(Points.of(grid), grid.affine, interp)
        history = self.warps[0].history if self.warps else ""
        return Warp(grid, field, self.backend, self.name, first.convention, history)

    def move(self, xyz: NDArray[np.float64], interp: str | None = None) -> NDArray[np.float64]:
        """Send DICOM points (point, 3) through the chain."""
        self.require_fixed()
        if not (1 <= len(xyz) <= MAX_POINTS and (np.abs(xyz) < MAX_MILLIMETRES).all()):
            raise VoxwarpError(
                f"there must be 1 to {MAX_POINTS} points, all finite and within {MAX_MILLIMETRES:g} mm"
            )
        offsets = self.backend.to_device(xyz.T.reshape(3, 1, 1, -1).astype(np.float32))
        nowhere = np.diag([0.0, 0.0, 0.0, 1.0])
        if interp is None and not any(warp.convention.kernel for warp in self.warps):
            interp = "quintic"  # the kernel of the inverse, so that a round trip returns
        landed = self.displacement(Points((len(xyz), 1, 1), nowhere, offsets), nowhere, interp)
        return to_host(landed).reshape(3, -1).T.astype(float)
