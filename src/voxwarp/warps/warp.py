"""A warp, and the algebra of warps on one grid."""

import logging
from dataclasses import replace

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
from voxwarp.frozen import cached_property, frozen, frozen_value
from voxwarp.grid import Grid, Matrix, inverse, is_invertible
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.messages import detail, is_shown, log, warn
from voxwarp.volume import WARP_LABELS, Header, Stack
from voxwarp.warps import gaps
from voxwarp.warps.derivatives import functionals

WARP_KERNELS = ("NN", "linear", "cubic", "quintic", "wsinc5")
CHAIN_KERNELS = (*WARP_KERNELS, "bspline3")  # the last serves ITK's warps, and leaves others to their default
VECTOR_INTENT = 1007  # how ITK marks a displacement field

INVERSE_TOLERANCE = 1e-4  # mm, on grids of 1 mm or coarser; it shrinks with finer ones
SHOWN_SIDE = 24  # points along each axis, at which an inverse's iterations are shown
FITTED_SIDE = 6  # points along each axis, to which a warp's affine part is fitted
TURNED_MINOR = 0.85  # the cosine of about 30 degrees, from which a rotation counts as large


def composing_kernel(interp: str) -> str:
    """Return the backend's name for the kernel that composes warps when `interp` is asked for."""
    return {"NN": "linear", "wsinc5": "wsinc5-warp"}.get(interp, interp)


@frozen_value
class Convention:
    """How the tool that made a transform places images, and reads its warps."""

    placement: str = "snapped"  # as by AFNI; "true", by the sform; or "itk", by ITK's choice of form
    kernel: str | None = None  # the interpolation that defines its warps, if there is one
    margin: float = ENDLESS  # voxels beyond a warp's first and last, past which it moves nothing

    @property
    def true_coordinates(self) -> bool:
        """Whether an oblique image lies where its header says, and is not snapped to the axes."""
        return self.placement != "snapped"

    def view(self, grid: Grid) -> Grid:
        """Return an image's grid as the tool sees it."""
        if self.placement == "itk" and grid.others.itk is not None:
            return grid.placed(grid.others.itk)
        return grid if self.true_coordinates else grid.snapped()


AFNI_CONVENTION = Convention()
ITK_CONVENTION = Convention("itk", "linear", ITK_MARGIN)
SFORM_CONVENTION = Convention("true", "linear")  # FSL, SPM, NiftyReg, FreeSurfer and the rest


def _has_large_rotation(linear: Matrix) -> bool:
    """Return whether a 3 x 3 matrix turns some axis, or some plane of two axes, far away from itself.

    Once the matrix's scale is taken out, its principal minors are the cosines of those angles.
    """
    unscaled = linear / np.cbrt(abs(np.linalg.det(linear)))
    axes_and_planes = [[0], [1], [2], [0, 1], [0, 2], [1, 2]]
    minors = [np.linalg.det(unscaled[np.ix_(axes, axes)]) for axes in axes_and_planes]
    return bool(min(minors) <= TURNED_MINOR)


@frozen
class WarpField:
    """A warp: a displacement d in DICOM mm at each voxel. It pulls, so out(x) = source(x + d(x))."""

    grid: Grid
    field: Array  # (3, z, y, x), on the backend's device
    backend: Backend
    name: str
    convention: Convention = AFNI_CONVENTION
    history: str = ""
    has_gaps: bool = False  # some voxels hold `gaps.UNMAPPED`

    def on(self, backend: Backend) -> "WarpField":
        """Return the warp with its field on the device of `backend`."""
        if backend is self.backend:
            return self
        return replace(self, field=backend.to_device(self.field), backend=backend)

    def require_no_gaps(self, tool: str) -> None:
        """Refuse to write a warp with unmapped voxels in the format of a `tool` that cannot mark them."""
        if self.has_gaps:
            raise VoxwarpError(
                f"{self.name}: marks some voxels as unmapped, which {tool}'s warps cannot; "
                "apply the chain as it is, or convert it with `to='itk'`"
            )

    def kernel(self, requested: str | None, default: str = "quintic") -> str:
        """Return the backend's name for the interpolation that composes this warp with others.

        It is the one `requested`, or else the convention's, or else `default`. With gaps it is always linear.
        """
        kernel = self.convention.kernel or default
        if requested:
            kernel = one_of(WARP_KERNELS, requested, "interpolation for warps")
        return "linear" if self.has_gaps else composing_kernel(kernel)

    @property
    def tolerance_scale(self) -> float:
        """The factor, at most 1, by which tolerances in mm shrink on a grid that is finer than 1 mm."""
        return min(1.0, float(self.grid.spacing.min()))

    def sample(self, points: Points, output: FieldOutput, kernel: str) -> Array:
        """Return the warp's displacement at each point, (3, z, y, x), written as `output` says."""
        to_voxel = self.grid.to_voxel
        if self.backend.on_host and kernel not in SPLINE_ORDERS and points.lie_on_voxels(to_voxel):
            kernel = "linear"  # all give the same there, and a CPU is quickest at this one
        lone_axis = self._lone_axis if self.backend.on_host and TAPS[kernel] > 2 else None
        return self.backend.sample_warp(
            self.field, to_voxel, points, kernel, output, self.convention.margin, lone_axis
        )

    @cached_property
    def _lone_axis(self) -> int | None:
        """The one DICOM axis along which points move, as in a distortion warp; None if there are more."""
        # A few rows of the middle plane nearly always show a second axis, which saves a pass over the field.
        few_rows = self.field[:, self.field.shape[1] // 2, ::8]
        for part in (few_rows, self.field):
            moving = [axis for axis, channel in enumerate(part) if channel.min() or channel.max()]
            if len(moving) > 1:
                return None
        return max(moving, default=0)

    def held_at(self, xyz: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the displacement at a few points, (point, 3) in DICOM mm, by linear interpolation.

        Beyond the grid's faces the displacement at the edge is held, whatever the convention's margin.
        """
        points = listed(xyz, self.backend)
        output = FieldOutput.total(np.zeros((4, 4)))  # without the points' own positions
        return as_rows(self.backend.sample_warp(self.field, self.grid.to_voxel, points, "linear", output))

    def then(self, other: "WarpField", interp: str | None = None) -> "WarpField":
        """Return the warp other(self(x)), on this warp's grid."""
        other = other.on(self.backend)
        field = other.sample(Points.of(self.grid, self.field), FieldOutput.total(), other.kernel(interp))
        joined = replace(self, field=field, name=f"{other.name} after {self.name}")
        return joined.with_gaps() if self.has_gaps or other.has_gaps else joined

    @property
    def unmapped(self) -> gaps.Voxels:
        """Whether each voxel (z, y, x) is a gap."""
        return gaps.gaps_in(to_host(self.field))

    def with_gaps(self, also: gaps.Voxels | bool = False) -> "WarpField":
        """Return the warp with gaps where its displacement is impossibly large, and `also` at those voxels.

        Call this after a warp with gaps has been interpolated, so that whatever touched a gap becomes one.
        """
        unmapped = self.unmapped | also
        field = self.backend.to_device(gaps.marked(to_host(self.field), unmapped))
        return replace(self, field=field, has_gaps=bool(unmapped.any()))

    @property
    def bridged(self) -> "WarpField":
        """The warp with its gaps filled in. Whatever is computed from those voxels must be unmapped again."""
        # A warp that cached itself would stay in memory until the garbage is next collected.
        return self._bridged if self.has_gaps else self

    @cached_property
    def _bridged(self) -> "WarpField":
        field = gaps.bridged(to_host(self.field), self.unmapped)
        return replace(self, field=self.backend.to_device(field), has_gaps=False)

    def gaps_at(self, points: Points) -> gaps.Voxels:
        """Return whether each point (z, y, x) touches a gap, or lies beyond one on a face."""
        output = FieldOutput.total(np.zeros((4, 4)))
        held = self.backend.sample_warp(self.field, self.grid.to_voxel, points, "linear", output)
        return gaps.gaps_in(to_host(held))

    def affine_part(self) -> Matrix:
        """Return the matrix of DICOM mm that best fits the warp at a few points, by least squares."""
        probes = self.grid.thinned(FITTED_SIDE).centres()
        centre = probes.mean(axis=0)
        design = np.column_stack([probes - centre, np.ones(len(probes))])
        moves = self.held_at(probes)
        is_mapped = (np.abs(moves) < MAX_MILLIMETRES).all(axis=1)
        fit = np.linalg.lstsq(design[is_mapped], moves[is_mapped])[0].T
        slopes = fit[:, :3]
        at_centre = fit[:, 3]
        affine = np.eye(4)
        affine[:3, :3] += slopes
        affine[:3, 3] = at_centre - slopes @ centre
        return affine

    @cached_property
    def _turn(self) -> "tuple[Matrix, WarpField] | None":
        """The affine part A and the warp R with self(x) = A(R(x)), or None if there is no large rotation.

        The inverse is then solved on R. Holding the edge's displacement beyond a face replaces one column of
        the Jacobian by the identity's. Under a large rotation that folds space outside the grid, and offers
        the inverse false answers.
        """
        affine = self.affine_part()
        if not is_invertible(affine):
            return None
        in_voxels = self.grid.to_voxel @ affine @ self.grid.affine
        if not _has_large_rotation(in_voxels[:3, :3]):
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
        if self.has_gaps:
            return self._solve_among_gaps(points, output, steps)
        warp = self
        tolerance = INVERSE_TOLERANCE * self.tolerance_scale
        if self._turn:
            # Undo the affine part first, and have the output add the displacement that this causes.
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

    def _solve_among_gaps(self, points: Points, output: FieldOutput, steps: int) -> tuple[Array, Residual]:
        """Solve as `solve_inverse` does. A point is unmapped if it comes from a gap, or was so already."""
        offsets, _ = self.bridged.solve_inverse(points, FieldOutput.total(points.of_offset), "linear", steps)
        is_lost = self.gaps_at(replace(points, offsets=offsets, of_offset=np.eye(4)))
        field, residual = self.bridged.solve_inverse(points, output, "linear", steps)
        # The bridges may fold, so points that miss in a gap do not count.
        residual = replace(residual, misses=max(0, residual.misses - int(is_lost.sum())))
        return self.backend.to_device(gaps.marked(to_host(field), is_lost)), residual

    def show_iterations(self, kernel: str) -> None:
        """Log the inverse's residual after each iteration, if anyone will see that.

        Each voxel is solved by itself within one pass of a kernel, which reports only its last residual. So
        a sample of the voxels is solved again, with one more iteration allowed each time.
        """
        if not is_shown(logging.DEBUG):
            return
        centres = self.grid.thinned(SHOWN_SIDE).centres()
        points = listed(centres, self.backend)
        before = None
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
        """Warn if an inverse that ended with this residual did not converge, or is not unique."""
        problems = self.inverse_problems(residual)
        if problems:
            warn(f"{self.name}: {problems}")

    def sample_inverse(self, points: Points, output: FieldOutput, kernel: str) -> Array:
        """Return the displacement of `solve_inverse`, and warn if it cannot be found or is not unique."""
        field, residual = self.solve_inverse(points, output, kernel)
        self.warn_of_inverse(residual)
        return field

    def invert(self, interp: str | None = None) -> "WarpField":
        """Return the warp J with self(J(x)) = x, on the same grid."""
        self.show_iterations(self.kernel(interp))
        field = self.sample_inverse(Points.of(self.grid), FieldOutput.total(), self.kernel(interp))
        inverted = replace(self, field=field, name=f"the inverse of {self.name}")
        return inverted.with_gaps() if self.has_gaps else inverted

    @cached_property
    def folds(self) -> int:
        """How many voxels have a Jacobian determinant of zero or less."""
        return functionals(self, (), "inward" if self.has_gaps else "afni")[1]

    def as_series(self) -> Stack:
        """Return the three volumes that a file of this warp holds.

        Unmapped voxels become the largest float32. An AFNI warp cannot mark them, so there they are refused.
        """
        field = self.field
        if self.has_gaps:
            if not self.convention.true_coordinates:
                self.require_no_gaps("AFNI")
            field = to_host(field)
            field = np.where(np.abs(field) < MAX_MILLIMETRES, field, np.finfo(np.float32).max)
        return Stack(warp_header(self.name, self.grid, self.convention, self.history), field)


def warp_header(name: str, grid: Grid, convention: Convention, history: str = "") -> Header:
    """Return the header of a warp's file. One in true coordinates is marked as ITK marks its own."""
    intent = VECTOR_INTENT if convention.true_coordinates else 0
    return Header(name, grid, 3, labels=WARP_LABELS, history=history, intent=intent)


NOWHERE = np.diag([0.0, 0.0, 0.0, 1.0])  # puts every voxel at the origin


def listed(xyz: NDArray[np.float64], backend: Backend) -> Points:
    """Return points (point, 3) in DICOM mm as one row of voxels, whose offsets are their positions."""
    offsets = backend.to_device(xyz.T.reshape(3, 1, 1, -1).astype(np.float32))
    return Points((len(xyz), 1, 1), NOWHERE, offsets)


def as_rows(field: Array) -> NDArray[np.float64]:
    """Return a field (3, z, y, x) from any device as (point, 3) in float64, on the host."""
    return to_host(field).reshape(3, -1).T.astype(float)


def __getattr__(name: str) -> type[WarpField]:
    """Give `pickle` the class that stored warps name as `Warp`."""
    if name == "Warp":
        return WarpField
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
