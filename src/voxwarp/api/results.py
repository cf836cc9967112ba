"""What the public functions return. Results stay on their device until they are asked for.

Stored pickles name the `_restore_*` functions, so those must keep their module, names and arguments.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from voxwarp.api.arguments import checked
from voxwarp.backends.protocol import Backend
from voxwarp.backends.select import host_device, select
from voxwarp.device_arrays import Array, ArrayResult, gpu_of, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import RAS_TO_DICOM, Matrix
from voxwarp.io.images.dataset import require_finite_displacements
from voxwarp.io.images.memory import as_nibabel
from voxwarp.jobs.running import gpu_failure
from voxwarp.jobs.saving import save_series
from voxwarp.messages import note
from voxwarp.pipeline import gather
from voxwarp.volume import Header, Stack
from voxwarp.warps.chain import StepChain
from voxwarp.warps.functionals import JacobianMaps
from voxwarp.warps.root import square_root
from voxwarp.warps.steps import WarpStep
from voxwarp.warps.warp import WarpField

if TYPE_CHECKING:
    from nibabel import Nifti1Image

T = TypeVar("T")


def _run_on(backend: Backend, call: Callable[[], T]) -> T:
    """Return the result of `call`, run on a backend's device. A GPU's failure becomes a VoxwarpError."""
    try:
        return backend.run(call)
    except Exception as error:
        failure = gpu_failure(backend, error)
        if failure:
            raise VoxwarpError(failure) from None
        raise


@frozen
class Volume(Stack, ArrayResult):
    """An image in memory, on the device that made it. Get one from `load`, `apply` or `blur`."""

    @property
    def data(self) -> Array:
        """The voxels, as a view shaped (x, y, z) or (x, y, z, volume) that is still on its device."""
        return self.array[0].T if self.header.count == 1 else self.array.T

    @property
    def affine(self) -> Matrix:
        """The 4 by 4 matrix from voxel indices to RAS mm, as in nibabel."""
        return RAS_TO_DICOM @ self.header.grid.affine

    @property
    def labels(self) -> tuple[str, ...]:
        """The name of each volume, if they have names."""
        return self.header.labels

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the values in `data`."""
        return self.array.dtype

    @checked
    def to_filename(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, four_d: bool = False
    ) -> None:
        """Write the image as `save` does, whole or not at all."""
        save_series(self, path, overwrite=overwrite, four_d=four_d)

    @checked
    def to_nibabel(self, *, four_d: bool = False) -> "Nifti1Image":
        """Return the NIfTI image that `save` would write.

        With `four_d`, a set of maps has four dimensions in place of five, as nilearn needs.
        """
        return as_nibabel(self, four_d)

    def __repr__(self) -> str:
        return f"<Volume: {self.header.count} of {self.header.grid}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_volume, (self.header, to_host(self.array), gpu_of(self.array))


def volume_of(stack: Stack) -> Volume:
    """Return a stack as the public class, without copying its voxels."""
    return Volume(stack.header, stack.array)


def _backend_for_pickle(device: str, threads: int | None) -> Backend:
    """Return the backend of the device that a result was pickled on, or the host's if that is not usable."""
    try:
        return select(device, threads)
    except VoxwarpError as error:
        note(f"a pickled result is loaded on the host, because {error}")
        return select(host_device(), threads)


def _restore_volume(header: Header, array: NDArray[Any], gpu: int | None) -> Volume:
    """Unpickle a Volume. `gpu` is the number of the GPU that it was on, or None for the host."""
    if gpu is None:
        return Volume(header, array)
    backend = _backend_for_pickle(f"cuda:{gpu}", None)
    return Volume(header, _run_on(backend, lambda: backend.to_device(array)))


class Warp(ArrayResult):
    """A displacement d in DICOM mm at each voxel. It pulls: out(x) = source(x + d(x)).

    Get one from `load_warp`, `cat` or `calc`. Its methods return new warps on the same device.
    """

    def __init__(self, inner: WarpField) -> None:
        self._inner = inner
        self.backend = inner.backend

    def unwrapped(self) -> WarpField:
        """Return the warp in the form that the library works with. This is for the library's own use.

        The caller may have written to `data`, so that is checked again, and nothing cached is kept.
        """
        inner = replace(self._inner)
        if not inner.has_gaps:
            header = Header(inner.name, inner.grid)
            _run_on(self.backend, lambda: require_finite_displacements(inner.field, header))
        return inner

    @property
    def data(self) -> Array:
        """The displacements in DICOM mm, as a view shaped (x, y, z, 3) that is still on its device."""
        return self._inner.field.T

    @property
    def affine(self) -> Matrix:
        """The 4 by 4 matrix from voxel indices to RAS mm, as in nibabel."""
        return RAS_TO_DICOM @ self._inner.grid.affine

    @property
    def folds(self) -> int:
        """The number of voxels whose Jacobian determinant is zero or less."""
        return _run_on(self.backend, lambda: self.unwrapped().folds)

    def to_nibabel(self) -> "Nifti1Image":
        """Return the NIfTI image that `save` would write."""
        return as_nibabel(self._inner.as_series(), four_d=False)

    @checked
    def then(self, other: "Warp", interp: str | None = None) -> "Warp":
        """Return the warp other(self(x)), on this warp's grid.

        `interp` is the interpolation of `other`, which is quintic by default.
        """
        if not isinstance(other, Warp):
            raise VoxwarpError(
                f"`other` must be a Warp, not a {type(other).__name__}; load it with load_warp, or use cat"
            )
        second = other.unwrapped()
        return Warp(_run_on(self.backend, lambda: self.unwrapped().then(second, interp)))

    @checked
    def invert(self, interp: str | None = None) -> "Warp":
        """Return the warp J with self(J(x)) = x, on the same grid.

        It warns where that cannot be found, or is not unique.
        """
        return Warp(_run_on(self.backend, lambda: self.unwrapped().invert(interp)))

    @checked
    def sqrt(self, interp: str | None = None) -> "Warp":
        """Return the warp Q with Q(Q(x)) = self(x). It warns where that cannot be found."""
        return Warp(_run_on(self.backend, lambda: square_root(self.unwrapped(), interp)))

    @checked
    def jacobian(self, functionals: Sequence[str] = ("bulk",), stencil: str = "afni") -> Volume:
        """Return a map of each of the `functionals` of the warp's Jacobian, as the volumes of one image.

        The choices are bulk, shear, vorticity, log_jacobian and jacobian (det J). Maps come in that order.
        `stencil` says how derivatives are taken, and is "afni" or "central".
        """
        names = [functionals] if isinstance(functionals, str) else list(functionals)

        def maps() -> Stack:
            return gather(JacobianMaps(self.unwrapped(), names, stencil), self.backend)

        return volume_of(_run_on(self.backend, maps))

    def __repr__(self) -> str:
        return f"<Warp: {self._inner.grid}, on {self.backend.name}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore_warp, (_without_device(self._inner), self.backend.name, self.backend.threads)


class Chain:
    """A sequence of warps and matrices that have been read already. Get one from `load_chain`."""

    def __init__(self, inner: StepChain) -> None:
        self._inner = inner
        self.backend = inner.backend

    def unwrapped(self) -> StepChain:
        """Return the chain in the form that the library works with. This is for the library's own use."""
        return self._inner

    def inverse(self) -> "Chain":
        """Return the chain that undoes this one."""
        return Chain(self._inner.inverse())

    def __repr__(self) -> str:
        return f"<Chain: {self._inner.name}, on {self.backend.name}>"

    def __reduce__(self) -> tuple[Any, ...]:
        steps = []
        for step in self._inner.steps:
            if isinstance(step, WarpStep):
                step = replace(step, warp=_without_device(step.warp))
            steps.append(step)
        return _restore_chain, (tuple(steps), self.backend.name, self.backend.threads)


def _without_device(inner: WarpField) -> WarpField:
    """Return a warp that can be pickled: its field is on the host, and it has no backend.

    A backend holds compiled code and threads, so only its name and its count of threads are pickled.
    """
    return replace(inner, field=to_host(inner.field), backend=None)  # type: ignore[arg-type]


def _restore_warp(inner: WarpField, device: str, threads: int) -> Warp:
    """Unpickle a Warp onto `device`, or onto the host if that is not usable."""
    backend = _backend_for_pickle(device, threads)
    return Warp(_run_on(backend, lambda: inner.on(backend)))


def _restore_chain(steps: tuple[Any, ...], device: str, threads: int) -> Chain:
    """Unpickle a Chain onto `device`, or onto the host if that is not usable."""
    backend = _backend_for_pickle(device, threads)
    return Chain(_run_on(backend, lambda: StepChain(steps, None).on(backend)))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Smoothness:
    """What `fwhm` measures, in mm. Axes are x, y and z in the order the voxels are stored."""

    classic: tuple[float, float, float]  # the FWHM along each axis; 0 along one with no estimate
    combined: float  # their mean
    per_volume: NDArray[np.float64]  # the classic widths of each volume, shaped (volume, axis)
    acf: tuple[float, float, float]  # a, b and c of a exp(-r² / 2b²) + (1 - a) exp(-r / c)
    acf_fwhm: float  # the FWHM of that model of the autocorrelation
    acf_curve: NDArray[np.float64]  # columns: radius, measured, model
    local: Volume | None = None  # classic widths about each voxel, if they were asked for

    def __repr__(self) -> str:
        axes = ", ".join(f"{width:.2f}" for width in self.classic)
        return f"<Smoothness: classic {self.combined:.2f} mm ({axes}), ACF {self.acf_fwhm:.2f} mm>"
