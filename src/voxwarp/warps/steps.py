"""The kinds of step in a chain. Each sends DICOM points of its output's side to its source's side."""

from dataclasses import replace
from typing import Self, TypeAlias

import numpy as np

from voxwarp.backends.protocol import ENDLESS, FieldOutput, Points, Residual
from voxwarp.device_arrays import Array
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import cached_property, frozen
from voxwarp.grid import Grid, Matrix, inverse, translation
from voxwarp.warps.interpolation import spline_coefficients
from voxwarp.warps.root import square_root
from voxwarp.warps.warp import AFNI_CONVENTION, Convention, WarpField

DOMAIN_MM = 2  # the size of voxel that a spline is put on, unless it is given a grid
SPLINE_PAD = 2  # knots beyond each face, which a cubic spline's taps reach


@frozen
class MatrixStep:
    name: str
    matrices: Matrix  # (1, 4, 4), or one for each volume of a series
    convention: Convention = AFNI_CONVENTION
    identified: str = ""  # the tool that its file was taken for, and by which mark

    def inverse(self) -> Self:
        return replace(self, matrices=inverse(self.matrices))

    def sqrt(self) -> "MatrixStep":
        from scipy.linalg import sqrtm

        roots = np.array([sqrtm(matrix) for matrix in self.matrices])
        if not np.allclose(roots.real @ roots.real, self.matrices, atol=1e-6):
            raise VoxwarpError(f"{self.name}: the matrix has no real square root")
        return replace(self, matrices=roots.real)


@frozen
class WarpStep:
    """An inverted step is solved at each point that reaches it, and never put on a grid."""

    warp: WarpField
    inverted: bool = False
    identified: str = ""
    residuals: list[Residual] | None = None  # gathers those of an inverse that is solved in parts
    roots: int = 0  # square roots of `warp` that are yet to be taken, since a plan does no heavy work

    @property
    def name(self) -> str:
        return "the root of " * self.roots + self.warp.name

    @property
    def convention(self) -> Convention:
        return self.warp.convention

    @property
    def grid(self) -> Grid:
        """Where the warp was made for."""
        return self.warp.grid

    def inverse(self) -> Self:
        return replace(self, inverted=not self.inverted)

    def sqrt(self) -> "WarpStep":
        """Return the step's square root, which `rooted` then computes."""
        self.warp.require_no_gaps("square root")
        return replace(self, roots=self.roots + 1)

    def rooted(self) -> "WarpStep":
        """Return the step with its awaited square roots taken."""
        if not self.roots:
            return self
        return replace(self, warp=square_root(self.warp), roots=self.roots - 1).rooted()

    @cached_property
    def _as_spline(self) -> WarpField:
        """The cubic B-spline through the warp's voxels."""
        warp, pad = self.warp, np.full(3, SPLINE_PAD)
        return replace(
            warp,
            grid=warp.grid.padded(pad, pad, warp.name),
            field=spline_coefficients(warp.backend, warp.field, "bspline3", SPLINE_PAD, None),
            convention=replace(warp.convention, margin=warp.convention.margin - SPLINE_PAD),
        )

    def kernel_for(self, interp: str | None) -> str:
        """The backend's name for the kernel that serves when `interp` is asked for."""
        if interp == "bspline3" and self.convention.margin < ENDLESS and not self.warp.has_gaps:
            return interp
        kernel = self.warp.kernel(None if interp == "bspline3" else interp, "wsinc5")
        # AFNI's chains invert with quintic at most.
        return kernel.replace("wsinc5-warp", "quintic") if self.inverted else kernel

    def interpolant(self, interp: str | None) -> tuple[WarpField, str]:
        """The field to interpolate, and that kernel."""
        kernel = self.kernel_for(interp)
        return self._as_spline if kernel == interp == "bspline3" else self.warp, kernel

    def displace(self, points: Points, output: FieldOutput, interp: str | None) -> Array:
        """The step's displacement at each point, (3, z, y, x), written as `output` says."""
        assert not self.roots
        if interp == "bspline3" and not self.inverted and points.lie_on_voxels(self.warp.grid.to_voxel):
            interp = None  # a spline passes through the voxels, so it need not be made
        warp, kernel = self.interpolant(interp)
        if not self.inverted or self.residuals is None:
            return (warp.sample_inverse if self.inverted else warp.sample)(points, output, kernel)
        field, residual = warp.solve_inverse(points, output, kernel)
        self.residuals.append(residual)
        return field


@frozen
class SplineStep(WarpStep):
    """Its warp holds the coefficients of a B-spline at the knots, and its convention names the kernel."""

    domain: Grid | None = None  # a grid of voxels over the region that the spline was fitted on

    @property
    def grid(self) -> Grid:
        return self.domain or self.warp.grid

    def kernel_for(self, interp: str | None) -> str:
        return self.warp.kernel(None)

    def interpolant(self, interp: str | None) -> tuple[WarpField, str]:
        return self.warp, self.kernel_for(interp)

    def sqrt(self) -> WarpStep:
        raise VoxwarpError(f"{self.name}: is a spline; make it a field with voxwarp cat before SQRT()")


def spline_step(coefficients: WarpField) -> SplineStep:
    """For a spline that names no image: its domain is the box between its second and last but one knots."""
    knots = coefficients.grid
    per_knot = np.clip(np.rint(knots.spacing / DOMAIN_MM), 4, 64)
    shape = np.maximum(np.array(knots.shape) - 3, 1) * per_knot
    affine = knots.affine @ translation(1 + 0.5 / per_knot) @ np.diag([*(1 / per_knot), 1])
    return SplineStep(
        coefficients, domain=Grid.checked(shape.tolist(), affine, knots.space, coefficients.name)
    )


Step: TypeAlias = MatrixStep | WarpStep
