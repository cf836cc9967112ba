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
FEWEST_PER_KNOT = 4  # of those voxels, from one knot to the next
MOST_PER_KNOT = 64
SPLINE_PAD = 2  # knots beyond each face, which a cubic spline's taps reach


@frozen
class MatrixStep:
    """An affine transform of DICOM mm, or one for each volume of a series."""

    name: str
    matrices: Matrix  # (1, 4, 4), or one for each volume of a series
    convention: Convention = AFNI_CONVENTION
    identified: str = ""  # the tool that its file was taken for, and by which mark

    def inverse(self) -> Self:
        return replace(self, matrices=inverse(self.matrices))

    def sqrt(self) -> "MatrixStep":
        """Return the step that gives this one when it is taken twice, or refuse if there is no real one."""
        from scipy.linalg import sqrtm  # late, since SciPy is slow to import

        roots = np.array([sqrtm(matrix) for matrix in self.matrices])
        if not np.allclose(roots.real @ roots.real, self.matrices, atol=1e-6):
            raise VoxwarpError(f"{self.name}: the matrix has no real square root")
        return replace(self, matrices=roots.real)


@frozen
class WarpStep:
    """A warp or its inverse. An inverse is solved at each point that reaches it, and never put on a grid."""

    warp: WarpField
    inverted: bool = False
    identified: str = ""  # as for a `MatrixStep`
    residuals: list[Residual] | None = None  # if given, an inverse adds each part's here, and does not warn
    roots: int = 0  # square roots of `warp` that are yet to be taken, since a plan does no heavy work

    @property
    def name(self) -> str:
        return "the root of " * self.roots + self.warp.name

    @property
    def convention(self) -> Convention:
        return self.warp.convention

    @property
    def grid(self) -> Grid:
        """The grid that the warp was made for."""
        return self.warp.grid

    def inverse(self) -> Self:
        return replace(self, inverted=not self.inverted)

    def sqrt(self) -> "WarpStep":
        """Return the step's square root, which `rooted` then computes."""
        return replace(self, roots=self.roots + 1)

    def rooted(self) -> "WarpStep":
        """Return the step with its awaited square roots taken."""
        if not self.roots:
            return self
        return replace(self, warp=square_root(self.warp), roots=self.roots - 1).rooted()

    @cached_property
    def _as_spline(self) -> WarpField:
        """The coefficients of the cubic B-spline through the warp's voxels, on a padded grid."""
        warp = self.warp
        pad = np.full(3, SPLINE_PAD)
        return replace(
            warp,
            grid=warp.grid.padded(pad, pad, warp.name),
            field=spline_coefficients(warp.backend, warp.field, "bspline3", SPLINE_PAD, "mirror"),
            convention=replace(warp.convention, margin=warp.convention.margin - SPLINE_PAD),
        )

    def kernel_for(self, interp: str | None) -> str:
        """Return the backend's name for the kernel that this step uses when `interp` is asked for.

        "bspline3" serves only a warp that ends at a margin, as ITK's do, and has no gaps. Any other warp
        then keeps its default.
        """
        if interp == "bspline3":
            if self.convention.margin < ENDLESS and not self.warp.has_gaps:
                return interp
            interp = None
        kernel = self.warp.kernel(interp, "wsinc5")
        if self.inverted and kernel == "wsinc5-warp":
            return "quintic"  # AFNI's chains invert with quintic at most
        return kernel

    def interpolant(self, interp: str | None) -> tuple[WarpField, str]:
        """Return the field to interpolate when `interp` is asked for, and the backend's kernel for it."""
        kernel = self.kernel_for(interp)
        if interp == "bspline3" and kernel == "bspline3":
            return self._as_spline, kernel
        return self.warp, kernel

    def displace(self, points: Points, output: FieldOutput, interp: str | None) -> Array:
        """Return the step's displacement at each point, (3, z, y, x), written as `output` says."""
        assert not self.roots
        if interp == "bspline3" and not self.inverted and points.lie_on_voxels(self.warp.grid.to_voxel):
            interp = None  # a spline passes through the voxels, so it need not be made
        warp, kernel = self.interpolant(interp)
        if not self.inverted:
            return warp.sample(points, output, kernel)
        if self.residuals is None:
            return warp.sample_inverse(points, output, kernel)
        field, residual = warp.solve_inverse(points, output, kernel)
        self.residuals.append(residual)
        return field


@frozen
class SplineStep(WarpStep):
    """A B-spline transform.

    Its `warp` holds the coefficients at the knots. Its convention names the kernel, so `interp` is ignored.
    """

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
    """Return the step for a spline whose file names no image.

    Its domain is the box from the second knot to the last but one, with voxels of about DOMAIN_MM.
    """
    knots = coefficients.grid
    per_knot = np.clip(np.rint(knots.spacing / DOMAIN_MM), FEWEST_PER_KNOT, MOST_PER_KNOT)
    intervals = np.maximum(np.array(knots.shape) - 3, 1)
    shape = intervals * per_knot
    first_centre = 1 + 0.5 / per_knot  # in knots: half a voxel past the second
    affine = knots.affine @ translation(first_centre) @ np.diag([*(1 / per_knot), 1])
    domain = Grid.checked(shape.tolist(), affine, knots.space, coefficients.name)
    return SplineStep(coefficients, domain=domain)


Step: TypeAlias = MatrixStep | WarpStep
