"""A warp, and the algebra of warps on one grid."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import (
    ENDLESS,
    FUNCTIONALS,
    ITK_MARGIN,
    Backend,
    FieldOutput,
    Points,
    Residual,
    T,
)
from voxwarp.backends.weights import SPLINE_ORDERS, TAPS
from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError, one_of
from voxwarp.frozen import cached_property, frozen
from voxwarp.grid import Grid, Matrix, inverse, is_invertible
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.messages import log, warn
from voxwarp.threads import map_in_parallel
from voxwarp.volume import Header, Series, Slab, Sliced, Stack, Stream, read_all, slab_planes

WARP_KERNELS = ("NN", "linear", "cubic", "quintic", "wsinc5")
LABELS = ("x_delta", "y_delta", "z_delta")
VECTOR_INTENT = 1007  # how ITK marks a displacement field
# For a voxel that maps nowhere. Any part of it carries a point out of every image, yet it cannot overflow.
UNMAPPED = 1e18

INVERSE_TOLERANCE = 1e-4  # mm, on grids of 1 mm or coarser; it shrinks with finer ones
TURNED_MINOR = 0.85  # the cosine of about 30 degrees


def warp_kernel_named(interp: str | None) -> str | None:
    """For a chain. A cubic B-spline serves ITK's warps, and leaves the others to their default."""
    return interp and one_of((*WARP_KERNELS, "bspline3"), interp, "interpolation for warps")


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
        kernel = (
            one_of(WARP_KERNELS, requested, "interpolation for warps")
            if requested
            else self.convention.kernel or default
        )
        return "linear" if self.has_gaps else {"NN": "linear", "wsinc5": "wsinc5-warp"}.get(kernel, kernel)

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

    def solve_inverse(self, points: Points, output: FieldOutput, kernel: str) -> tuple[Array, Residual]:
        """From each point to the place that this warp sends there, written as `output` says."""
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
        return self.backend.invert_warp(warp.field, warp.grid.to_voxel, points, kernel, output, tolerance)

    def inverse_problems(self, residual: Residual) -> str:
        """What is wrong with an inverse, or nothing."""
        log.debug(f"{self.name}: residual of the inverse {residual}")
        missed = [f"the inverse did not converge at {residual.misses} voxels ({residual})"] * bool(
            residual.misses
        )
        return "; ".join(
            missed + [f"{self.folds} voxels fold, and there no inverse is unique"] * bool(self.folds)
        )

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
        field = self.sample_inverse(Points.of(self.grid), FieldOutput.total(), self.kernel(interp))
        return replace(self, field=field, name=f"the inverse of {self.name}")

    def jacobian(self, functionals: Sequence[str] = ("bulk",), stencil: str = "afni") -> Stack:
        """Maps of bulk, shear, vorticity, log_jacobian or jacobian, in that order.

        `stencil` may be central.
        """
        maps = self.jacobian_series(functionals, stencil)
        return Stack(maps.header, read_all(maps))

    def jacobian_series(self, functionals: Sequence[str], stencil: str, flat_faces: bool = False) -> Series:
        """The same, computed as it is read.

        With `flat_faces` no derivative crosses a last face, as in AFNI.
        """
        self.require_no_gaps("Jacobian")
        asked = {one_of(FUNCTIONALS[:-1], name, "functional") for name in functionals}
        if not asked:
            raise VoxwarpError(f"`functionals` must name at least one of {', '.join(FUNCTIONALS[:-1])}")
        names = tuple(name for name in FUNCTIONALS if name in asked)
        stencil = one_of(("afni", "central"), stencil, "stencil")
        stencil = "inward" if stencil == "afni" and not flat_faces else stencil
        maps_in = partial(self.backend.jacobian, self.field, self.grid.to_voxel, names, stencil)

        def report(folds: int) -> None:
            (warn if folds else log.info)(f"{self.name}: {folds} of {self.grid.voxels} voxels fold")

        def whole() -> Iterator[Array]:
            maps, folds = maps_in(None)
            report(folds)
            yield maps

        def slabs(finish: Callable[[Slab], T]) -> Iterator[T]:
            def slab(planes: range) -> tuple[T, int]:
                maps, folds = maps_in(planes)
                return finish(Slab(0, planes.start, maps)), folds

            total = 0
            for result, folds in map_in_parallel(slab, slab_planes(self.grid), self.backend.threads):
                total += folds
                yield result
            report(total)

        header = Header(self.name, self.grid, len(names), labels=names, history=self.history)
        return Sliced(header, slabs) if self.backend.on_host else Stream(header, whole())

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
    return Header(name, grid, 3, labels=LABELS, history=history, intent=intent)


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
