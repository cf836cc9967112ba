"""A warp, and the algebra of warps on one grid."""

import itertools
import logging
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import (
    ENDLESS,
    INVERSE_STEPS,
    ITK_MARGIN,
    Backend,
    FieldOutput,
    Points,
    Residual,
)
from voxwarp.backends.weights import SPLINE_ORDERS, TAPS
from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError, one_of
from voxwarp.frozen import cached_property, frozen
from voxwarp.grid import Grid, Matrix, inverse, is_invertible
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.messages import detail, is_shown, log, warn
from voxwarp.volume import WARP_LABELS, Header, Stack

WARP_KERNELS = ("NN", "linear", "cubic", "quintic", "wsinc5")
CHAIN_KERNELS = (*WARP_KERNELS, "bspline3")  # the last serves ITK's warps, and leaves others to their default
VECTOR_INTENT = 1007  # how ITK marks a displacement field
# For a voxel that maps nowhere. Any part of it carries a point out of every image, yet it cannot overflow.
UNMAPPED = 1e18

INVERSE_TOLERANCE = 1e-4  # mm, on grids of 1 mm or coarser; it shrinks with finer ones
SHOWN_SIDE = 24  # points along each axis, at which an inverse's iterations are shown
TURNED_MINOR = 0.85  # the cosine of about 30 degrees


def composing_kernel(interp: str) -> str:
    """Return the backend's name for the kernel that composes warps, when that one is asked for."""
    return {"NN": "linear", "wsinc5": "wsinc5-warp"}.get(interp, interp)


@dataclass(frozen=True)
class Convention:
    """How the tool that made a transform places images, and reads its warps."""

    placement: str = "snapped"  # as by AFNI; "true", by the sform; or "itk", by ITK's choice of form
    kernel: str | None = None  # the interpolation that defines its warps, if there is one
    margin: float = ENDLESS  # voxels beyond a warp's first and last, past which it moves nothing

    @property
    def true_coordinates(self) -> bool:
        return self.placement != "snapped"

    def view(self, grid: Grid) -> Grid:
        """An image's grid as that tool sees it."""
        if self.placement == "itk" and grid.others.itk is not None:
            return grid.placed(grid.others.itk)
        return grid if self.true_coordinates else grid.snapped()


AFNI_CONVENTION = Convention()
ITK_CONVENTION = Convention("itk", "linear", ITK_MARGIN)
SFORM_CONVENTION = Convention("true", "linear")  # FSL, SPM, NiftyReg, FreeSurfer and the rest


@frozen
class WarpField:
    """A displacement d in DICOM mm at each voxel. It pulls: out(x) = source(x + d(x))."""

    grid: Grid
    field: Array  # (3, z, y, x), on the backend's device
    backend: Backend
    name: str
    convention: Convention = AFNI_CONVENTION
    history: str = ""
    has_gaps: bool = False  # some voxels hold UNMAPPED

    def on(self, backend: Backend) -> "WarpField":
        return (
            self
            if backend is self.backend
            else replace(self, field=backend.to_device(self.field), backend=backend)
        )

    def require_no_gaps(self, purpose: str) -> None:
        if self.has_gaps:
            raise VoxwarpError(f"{self.name}: marks some voxels as unmapped, so it has no {purpose}")

    def kernel(self, requested: str | None, default: str = "quintic") -> str:
        """The backend's name for the interpolation that composes this warp with others."""
        kernel = self.convention.kernel or default
        if requested:
            kernel = one_of(WARP_KERNELS, requested, "interpolation for warps")
        return "linear" if self.has_gaps else composing_kernel(kernel)

    @property
    def tolerance_scale(self) -> float:
        return min(1.0, float(self.grid.spacing.min()))

    def sample(self, points: Points, output: FieldOutput, kernel: str) -> Array:
        """Its displacement at each point, (3, z, y, x), written as `output` says."""
        to_voxel = self.grid.to_voxel
        if self.backend.on_host and kernel not in SPLINE_ORDERS and points.lie_on_voxels(to_voxel):
            kernel = "linear"  # all give the same there, and a CPU is quickest at this one
        lone_axis = self._lone_axis if self.backend.on_host and TAPS[kernel] > 2 else None
        return self.backend.sample_warp(
            self.field, to_voxel, points, kernel, output, self.convention.margin, lone_axis
        )

    @cached_property
    def _lone_axis(self) -> int | None:
        """The one DICOM axis along which it moves points, if it is like a distortion warp."""
        few_rows = self.field[:, self.field.shape[1] // 2, ::8]  # these nearly always tell
        for part in (few_rows, self.field):
            moving = [axis for axis, channel in enumerate(part) if channel.min() or channel.max()]
            if len(moving) > 1:
                return None
        return max(moving, default=0)

    def held_at(self, xyz: NDArray[np.float64]) -> NDArray[np.float64]:
        """Its displacement at a few points (point, 3), roughly, with the edge's beyond the faces."""
        output = FieldOutput.total(np.zeros((4, 4)))
        return as_rows(
            self.backend.sample_warp(
                self.field, self.grid.to_voxel, listed(xyz, self.backend), "linear", output
            )
        )

    def then(self, other: "WarpField", interp: str | None = None) -> "WarpField":
        """The warp other(self(x)), on this warp's grid."""
        other = other.on(self.backend)
        field = other.sample(Points.of(self.grid, self.field), FieldOutput.total(), other.kernel(interp))
        joined = replace(self, field=field, name=f"{other.name} after {self.name}")
        return joined.with_gaps() if self.has_gaps or other.has_gaps else joined

    def with_gaps(self) -> "WarpField":
        """After a warp with gaps has been interpolated: whatever touched a gap becomes one."""
        field = to_host(self.field)
        gaps = ~(np.abs(field) < MAX_MILLIMETRES).all(axis=0)
        return replace(
            self,
            field=self.backend.to_device(np.where(gaps, np.float32(UNMAPPED), field)),
            has_gaps=bool(gaps.any()),
        )

    @cached_property
    def _turn(self) -> "tuple[Matrix, WarpField] | None":
        """For a warp that holds a large rotation: its affine part A, and the warp R with self(x) = A(R(x)).

        Holding the edge displacement beyond a face replaces one column of the Jacobian by the identity's.
        Under a large rotation that folds space outside the grid, and offers the inverse false answers.
        """
        start = self.grid.thinned(6).centres()
        known = np.column_stack([start - start.mean(axis=0), np.ones(len(start))])
        slopes = np.linalg.lstsq(known, self.held_at(start))[0].T
        affine = np.eye(4)
        affine[:3, :3] += slopes[:, :3]
        affine[:3, 3] = slopes[:, 3] - slopes[:, :3] @ start.mean(axis=0)
        if not is_invertible(affine):
            return None
        in_voxels = (self.grid.to_voxel @ affine @ self.grid.affine)[:3, :3]
        turn = in_voxels / np.cbrt(abs(np.linalg.det(in_voxels)))
        subsets = (list(axes) for size in (1, 2) for axes in itertools.combinations(range(3), size))
        if min(np.linalg.det(turn[np.ix_(axes, axes)]) for axes in subsets) > TURNED_MINOR:
            return None
        back = inverse(affine)
        output = FieldOutput(back, np.eye(4), (back - np.eye(4)) @ self.grid.affine)
        rest = self.backend.sample_warp(
            self.field, self.grid.to_voxel, Points.of(self.grid), "linear", output
        )
        return affine, replace(self, field=rest)

    def solve_inverse(
        self, points: Points, output: FieldOutput, kernel: str, steps: int = INVERSE_STEPS
    ) -> tuple[Array, Residual]:
        """Return the displacement from each point to the place that this warp sends there, and its residual.

        The displacement (3, z, y, x) is written as `output` says. Each point takes up to so many `steps`.
        """
        self.require_no_gaps("inverse")
        warp, tolerance = self, INVERSE_TOLERANCE * self.tolerance_scale
        if self._turn:
            affine, warp = self._turn
            back = inverse(affine)
            turning_back = output.of_displacement @ (back - np.eye(4))
            output = FieldOutput(
                output.of_displacement,
                output.of_offset + turning_back @ points.of_offset,
                output.of_voxel + turning_back @ points.of_voxel,
            )
            points = points.through(back)
        return self.backend.invert_warp(
            warp.field, warp.grid.to_voxel, points, kernel, output, tolerance, steps
        )

    def show_iterations(self, kernel: str) -> None:
        """Log the inverse's residual after each iteration, if anyone will see that.

        Each voxel is solved by itself within one pass of a kernel, which reports only its last residual. So
        a sample of the voxels is solved again, with one more iteration allowed each time.
        """
        if not is_shown(logging.DEBUG):
            return
        centres = self.grid.thinned(SHOWN_SIDE).centres()
        points, before = listed(centres, self.backend), None
        log.debug(f"{self.name}: iterations of its inverse, at {len(centres)} points spread over its grid")
        for steps in range(INVERSE_STEPS + 1):
            _, residual = self.solve_inverse(points, FieldOutput.total(), kernel, steps)
            if residual == before and not residual.misses:
                break
            log.debug(f"  iteration {steps}: residual {residual}")
            detail(f"    {residual.misses} of the points have yet to converge")
            before = residual

    def inverse_problems(self, residual: Residual) -> str:
        """Return what is wrong with an inverse that ended with this residual, or "" if nothing is."""
        log.debug(f"{self.name}: residual of the inverse {residual}")
        problems = []
        if residual.misses:
            problems.append(f"the inverse did not converge at {residual.misses} voxels ({residual})")
        if self.folds:
            problems.append(f"{self.folds} voxels fold, and there no inverse is unique")
        return "; ".join(problems)

    def warn_of_inverse(self, residual: Residual) -> None:
        if problems := self.inverse_problems(residual):
            warn(f"{self.name}: {problems}")

    def sample_inverse(self, points: Points, output: FieldOutput, kernel: str) -> Array:
        """As `solve_inverse`, with a warning where the inverse cannot be found, or is not unique."""
        field, residual = self.solve_inverse(points, output, kernel)
        self.warn_of_inverse(residual)
        return field

    def invert(self, interp: str | None = None) -> "WarpField":
        """The warp J with self(J(x)) = x, on the same grid."""
        self.show_iterations(self.kernel(interp))
        field = self.sample_inverse(Points.of(self.grid), FieldOutput.total(), self.kernel(interp))
        return replace(self, field=field, name=f"the inverse of {self.name}")

    @cached_property
    def folds(self) -> int:
        """How many voxels have a Jacobian determinant of zero or less."""
        self.require_no_gaps("Jacobian")
        return self.backend.jacobian(self.field, self.grid.to_voxel, (), "afni")[1]

    def as_series(self) -> Stack:
        """The three volumes that a file of this warp holds."""
        field = self.field
        if self.has_gaps:
            if not self.convention.true_coordinates:
                self.require_no_gaps("form as an AFNI warp")
            field = to_host(field)
            field = np.where(np.abs(field) < MAX_MILLIMETRES, field, np.finfo(np.float32).max)
        return Stack(warp_header(self.name, self.grid, self.convention, self.history), field)


def warp_header(name: str, grid: Grid, convention: Convention, history: str = "") -> Header:
    intent = VECTOR_INTENT if convention.true_coordinates else 0
    return Header(name, grid, 3, labels=WARP_LABELS, history=history, intent=intent)


NOWHERE = np.diag([0.0, 0.0, 0.0, 1.0])  # puts every voxel at the origin


def listed(xyz: NDArray[np.float64], backend: Backend) -> Points:
    """DICOM points (point, 3), as one row of voxels whose offsets are their positions."""
    return Points((len(xyz), 1, 1), NOWHERE, backend.to_device(xyz.T.reshape(3, 1, 1, -1).astype(np.float32)))


def as_rows(field: Array) -> NDArray[np.float64]:
    """(3, z, y, x) on a device, as (point, 3) on the host."""
    return to_host(field).reshape(3, -1).T.astype(float)


def __getattr__(name: str) -> type[WarpField]:
    """Give `pickle` the class that stored warps name as `Warp`."""
    if name == "Warp":
        return WarpField
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
