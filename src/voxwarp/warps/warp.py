"""A warp, and the algebra of warps on one grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import FUNCTIONALS, Backend, Mix, Points, Residual
from voxwarp.errors import VoxwarpError, log, warn
from voxwarp.grid import RAS_TO_DICOM, Grid, Matrix
from voxwarp.volume import Array, Header, Volume, to_host

KERNELS = ("NN", "linear", "cubic", "quintic", "wsinc5")
LABELS = ("x_delta", "y_delta", "z_delta")
VECTOR_INTENT = 1007  # how ITK marks a displacement field

# In mm, on grids of 1 mm or coarser; they shrink with finer ones.
INVERSE_TOLERANCE = 1e-4
ROOT_GAIN = 1e-3  # a root is finished when a step improves its rms residual by less
ROOT_MISS = 0.2
MAX_ROOT_STEPS = 60
ROUGH_ROOT_STEPS = ("linear", *["cubic"] * 4)  # while the residual is large, cheap kernels gain as much


def kernel_named(name: str) -> str:
    for kernel in KERNELS:
        if kernel.lower() == name.lower():
            return kernel
    raise VoxwarpError(f"unknown interpolation '{name}': choose from {', '.join(KERNELS)}")


@dataclass(frozen=True)
class Convention:
    """How the tool that made a transform reads it."""

    true_coordinates: bool = False  # AFNI snaps oblique grids to the axes; ITK and FSL do not
    kernel: str | None = None  # the interpolation that defines its warps, if there is one
    vanishes: bool = False  # ITK's warps stop at their faces

    def view(self, grid: Grid) -> Grid:
        return grid if self.true_coordinates else grid.snapped()


AFNI_CONVENTION = Convention()


@dataclass(frozen=True, eq=False, repr=False)
class Warp:
    """A displacement d in DICOM mm at each voxel. It pulls: out(x) = source(x + d(x)).

    Get one from `load_warp`, `cat` or `calc`. Its methods return new warps on the same device.
    """

    grid: Grid
    field: Array  # (3, z, y, x)
    backend: Backend
    name: str
    convention: Convention = AFNI_CONVENTION
    history: str = ""

    @property
    def data(self) -> Array:
        """A view shaped (x, y, z, 3), still on its device."""
        return self.field.T

    @property
    def affine(self) -> Matrix:
        """Voxel index to RAS mm, as in nibabel."""
        return RAS_TO_DICOM @ self.grid.affine

    def numpy(self) -> NDArray[Any]:
        """`data`, on the host."""
        return to_host(self.data)

    def to_nibabel(self) -> Any:
        """The NIfTI image that `save` would write."""
        return as_volume(self).to_nibabel()

    def then(self, other: "Warp", interp: str | None = None) -> "Warp":
        """The warp other(self(x)), on this warp's grid."""
        other = replace(other, backend=self.backend, field=self.backend.to_device(other.field))
        field = moves(other, Points.of(self.grid, self.field), Mix.displacement(), kernel_for(other, interp))
        return replace(self, field=field, name=f"{other.name} after {self.name}")

    def invert(self, interp: str | None = None) -> "Warp":
        """The warp J with self(J(x)) = x. Warns where it cannot be found, or is not unique."""
        field = inverse_moves(self, Points.of(self.grid), Mix.displacement(), kernel_for(self, interp))
        return replace(self, field=field, name=f"the inverse of {self.name}")

    def sqrt(self, interp: str | None = None) -> "Warp":
        """The warp Q with Q(Q(x)) = self(x). Warns where it cannot be found."""
        return replace(self, field=_root(self, kernel_for(self, interp)), name=f"the root of {self.name}")

    def jacobian(self, functionals: Sequence[str] = ("bulk",), stencil: str = "afni") -> Volume:
        """Maps of bulk, shear, vorticity or log_jacobian, in that order. `stencil` may be central."""
        asked = [functionals] if isinstance(functionals, str) else list(functionals)
        if not asked or set(asked) - set(FUNCTIONALS):
            raise VoxwarpError(f"functionals must be among {', '.join(FUNCTIONALS)}, not {asked}")
        if stencil not in ("afni", "central"):
            raise VoxwarpError(f"unknown stencil '{stencil}': choose afni or central")
        names = tuple(name for name in FUNCTIONALS if name in asked)
        maps, folds = self.backend.jacobian(self.field, self.grid.to_voxel, names, stencil == "central")
        (warn if folds else log.info)(f"{self.name}: {folds} of {self.grid.voxels} voxels fold")
        return Volume(Header(self.name, self.grid, len(names), labels=names, history=self.history), maps)

    @cached_property
    def folds(self) -> int:
        """How many voxels have a Jacobian determinant of zero or less."""
        return self.backend.jacobian(self.field, self.grid.to_voxel, (), False)[1]

    def __repr__(self) -> str:
        return f"<Warp: {self.grid}, on {self.backend.name}>"


def warp_header(name: str, grid: Grid, convention: Convention, history: str = "") -> Header:
    intent = VECTOR_INTENT if convention.true_coordinates else 0
    return Header(name, grid, 3, labels=LABELS, history=history, intent=intent)


def as_volume(warp: Warp) -> Volume:
    return Volume(warp_header(warp.name, warp.grid, warp.convention, warp.history), warp.field)


def kernel_for(warp: Warp, requested: str | None, default: str = "quintic") -> str:
    kernel = kernel_named(requested or warp.convention.kernel or default)
    return {"NN": "linear", "wsinc5": "wsinc5-warp"}.get(kernel, kernel)


def moves(warp: Warp, points: Points, mix: Mix, kernel: str) -> Array:
    return warp.backend.sample_warp(
        warp.field, warp.grid.to_voxel, points, kernel, mix, warp.convention.vanishes
    )


def _scale(warp: Warp) -> float:
    return min(1.0, float(warp.grid.spacing.min()))


def solve_inverse(warp: Warp, points: Points, mix: Mix, kernel: str) -> tuple[Array, Residual]:
    tolerance = INVERSE_TOLERANCE * _scale(warp)
    return warp.backend.invert_warp(warp.field, warp.grid.to_voxel, points, kernel, mix, tolerance)


def inverse_moves(warp: Warp, points: Points, mix: Mix, kernel: str) -> Array:
    field, residual = solve_inverse(warp, points, mix, kernel)
    log.debug(f"{warp.name}: residual of the inverse {residual}")
    problems = (
        [f"the inverse did not converge at {residual.misses} voxels ({residual})"] if residual.misses else []
    )
    if warp.folds:
        problems.append(f"{warp.folds} voxels fold, and there no inverse is unique")
    if problems:
        warn(f"{warp.name}: {'; '.join(problems)}")
    return field


def _root(warp: Warp, kernel: str) -> Array:
    """Steps of q += (a - q∘q) / 2 from a / 2. They can diverge on a fold, so the best is kept."""

    def refine(root: Array, kernel: str = kernel) -> tuple[Array, Residual]:
        return warp.backend.refine_root(
            root, warp.field, warp.grid.to_voxel, kernel, ROOT_MISS * _scale(warp)
        )

    best, before = warp.field * np.float32(0.5), np.inf
    for rough in ROUGH_ROOT_STEPS if kernel != "linear" else ():
        trial, residual = refine(best, rough)
        if before - residual.rms < ROOT_GAIN * _scale(warp):
            break
        best, before = trial, residual.rms
    trial, residual = refine(best)
    for _ in range(MAX_ROOT_STEPS):
        following, reached = refine(trial)
        gain = residual.rms - reached.rms
        if not gain > 0:
            break
        best, trial, residual = trial, following, reached
        if gain < ROOT_GAIN * _scale(warp) and not residual.misses:
            break
    log.debug(f"{warp.name}: residual of the square root {residual}")
    if residual.misses:
        warn(f"{warp.name}: the square root did not converge at {residual.misses} voxels ({residual})")
    elif warp.folds:
        warn(f"{warp.name}: {warp.folds} voxels fold, and there a square root has no meaning")
    return best
