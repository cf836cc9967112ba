"""What the Python API accepts as an image or a chain, and how it runs a job."""

import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from voxwarp.api.results import Chain, Volume, Warp
from voxwarp.backends.cuda.probe import import_cupy
from voxwarp.device_arrays import Array, gpu_of, namespace_of, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.io.images.dataset import warn_non_finite, zero_non_finite
from voxwarp.io.images.memory import from_array, from_nibabel, on_grid
from voxwarp.io.transforms.interface import with_coordinates
from voxwarp.io.transforms.matrices import as_matrices
from voxwarp.io.transforms.reader import ChainItem
from voxwarp.jobs.session import Options, Session, run_job
from voxwarp.messages import log
from voxwarp.volume import Series, Stack, read_all
from voxwarp.warps.steps import MatrixStep, WarpStep
from voxwarp.warps.warp import AFNI_CONVENTION

T = TypeVar("T")
PathLike: TypeAlias = str | os.PathLike[str]


class SupportsDLPack(Protocol):
    """An array of NumPy, CuPy, PyTorch, JAX or the like."""

    def __dlpack_device__(self) -> Any: ...


class NibabelImage(Protocol):
    def to_filename(self, filename: Any) -> None: ...


ArrayLike: TypeAlias = SupportsDLPack | Sequence[float] | Sequence[Sequence[float]]
ImageLike: TypeAlias = PathLike | Volume | NibabelImage | tuple[SupportsDLPack, ArrayLike]
MaskLike: TypeAlias = ImageLike | SupportsDLPack
StepLike: TypeAlias = ImageLike | Warp | Chain | ArrayLike
ChainLike: TypeAlias = StepLike | Sequence[StepLike]
_HOST_MEMORY = (1, 3)  # DLPack's codes for ordinary and pinned memory


def own_array(value: Any) -> Any:
    """Another library's array as NumPy's or CuPy's, also within (array, affine).

    All else is left as it is.
    """
    if isinstance(value, tuple) and len(value) == 2 and not isinstance(value[0], Volume | Warp):
        return tuple(map(own_array, value))
    if (
        isinstance(value, np.ndarray | Volume | Warp)
        or gpu_of(value) is not None
        or not hasattr(value, "__dlpack__")
    ):
        return value
    try:
        return (np if value.__dlpack_device__()[0] in _HOST_MEMORY else import_cupy()).from_dlpack(value)
    except (BufferError, RuntimeError, TypeError, ValueError, ImportError) as error:
        raise VoxwarpError(f"the {type(value).__name__} cannot be taken through DLPack: {error}") from None


def run(
    job: Callable[[Session], T],
    *,
    device: str | None,
    threads: int | None,
    chain: ChainLike | None = None,
    **options: Any,
) -> T:
    """Without a `device`, a job whose `chain` holds a loaded warp runs where that is."""
    loaded = [item.backend for item in _items(chain) if isinstance(item, Warp | Chain)]
    if device is None and loaded:
        device, threads = loaded[0].name, threads or loaded[0].threads
    # Advice is logged, since a program that turns warnings into errors must keep working on the same input.
    settings = Options(
        device=device, threads=threads, weigh_job=False, advise=log.warning, note=log.warning, **options
    )
    return run_job(lambda session: session.backend.run(lambda: job(session)), settings)


def _is_array(item: Any) -> bool:
    return hasattr(item, "dtype") and hasattr(item, "shape") and not isinstance(item, Volume)


def _is_array_with_affine(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and len(getattr(item[0], "shape", ())) >= 3


def _is_nested_matrix(item: Any) -> bool:
    """A list of numbers, or of rows of numbers. A list of whole matrices is a chain."""

    def is_row(row: Any) -> bool:
        if isinstance(row, np.ndarray):
            return row.shape == (4,)
        return (
            isinstance(row, list | tuple)
            and bool(row)
            and all(isinstance(value, numbers.Real) for value in row)
        )

    return isinstance(item, list | tuple) and bool(item) and (is_row(item) or all(map(is_row, item)))


def _items(chain: Any) -> list[Any]:
    chain = own_array(chain)
    one = not isinstance(chain, list | tuple) or _is_array_with_affine(chain) or _is_nested_matrix(chain)
    return [chain] if one else list(map(own_array, chain))


def _within_reach(session: Session, array: Array) -> Array:
    """An array on another GPU comes over, since only the current one can be computed on."""
    elsewhere = gpu_of(array) is not None and f"cuda:{gpu_of(array)}" != session.backend.name
    return session.backend.to_device(array) if elsewhere else array


def unchecked_series(session: Session, image: Any) -> Series:
    """An image whose values in memory have not been looked at."""
    image = own_array(image)
    if isinstance(image, str | os.PathLike):
        return session.open(os.fsdecode(image))
    if isinstance(image, Volume | Warp):
        stack = image if isinstance(image, Volume) else image.unwrapped().as_series()
        return Stack(stack.header, _within_reach(session, stack.array))
    if _is_array_with_affine(image):
        return from_array(_within_reach(session, image[0]), image[1])
    if hasattr(image, "dataobj"):
        return from_nibabel(image)
    raise VoxwarpError(
        f"a {type(image).__name__} is not an image: give a path, a nibabel image, or (array, affine)"
    )


def series_of(session: Session, image: Any, grid: Grid | None = None) -> Series:
    """A bare array is taken to lie on `grid`, if there is one. What is not finite becomes zero, in a copy."""
    image = own_array(image)
    if grid and _is_array(image) and not hasattr(image, "dataobj"):
        if tuple(image.shape[:3]) != grid.shape:
            raise VoxwarpError(f"the array is shaped {tuple(image.shape)}, and the image {grid.shape}")
        series: Series = on_grid(
            _within_reach(session, image) if gpu_of(image) is not None else np.asarray(image),
            grid,
            "the array",
        )
    else:
        series = unchecked_series(session, image)
    if not isinstance(series, Stack) or series.array.dtype.kind not in "fc":
        return series
    array, xp = series.array, namespace_of(series.array)
    if isinstance(image, Volume) and not xp.isfinite(array).all():
        array = array.copy()
    warn_non_finite(series.header.name, zero_non_finite(array, xp))
    return Stack(series.header, array)


def image_of(session: Session, image: ImageLike | None) -> str | Series | None:
    """For an argument of which only the grid is used."""
    if image is None or isinstance(image, str | os.PathLike):
        return None if image is None else os.fsdecode(image)
    return unchecked_series(session, image)


def _field_of(session: Session, item: Any) -> Series:
    series = unchecked_series(session, item)
    if not _is_array_with_affine(item):
        return series
    shape = tuple(item[0].shape)
    if shape[-1] != 3 and (len(shape) > 4 or 3 in shape[:1]) and 3 in shape[:2]:
        raise VoxwarpError(
            f"the array is shaped {shape}; a warp is (x, y, z, 3), so move its components to the last axis"
        )
    assert isinstance(series, Stack)
    # An array holds DICOM displacements by definition, so nothing is assumed.
    return Stack(replace(series.header, tr=None), series.array)


def _matrix_step(session: Session, item: Any) -> MatrixStep:
    try:
        table = to_host(item).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise VoxwarpError("a matrix must be real numbers, in rows of one length") from None
    if table.ndim > 3:
        raise VoxwarpError(
            f"the array is shaped {table.shape}, which is not a matrix; give a warp as (array, affine)"
        )
    return MatrixStep(
        "the matrix",
        as_matrices(table, "the matrix"),
        with_coordinates(AFNI_CONVENTION, session.options.coordinates),
    )


def steps_of(session: Session, chain: ChainLike) -> list[ChainItem]:
    steps: list[ChainItem] = []
    for item in _items(chain):
        if isinstance(item, str | os.PathLike):
            steps.append(item)
        elif isinstance(item, Warp | Chain):
            steps += item.unwrapped().steps if isinstance(item, Chain) else [WarpStep(item.unwrapped())]
        elif _is_nested_matrix(item) or (_is_array(item) and not hasattr(item, "dataobj")):
            steps.append(_matrix_step(session, item))
        elif isinstance(item, Volume) or _is_array_with_affine(item) or hasattr(item, "dataobj"):
            steps.append(_field_of(session, item))
        else:
            raise VoxwarpError(
                f"a {type(item).__name__} cannot be a step of a chain: give a path, a matrix in LPS mm, "
                "or a warp "
                "as (array, affine). Another library's transform must be saved to a file first"
            )
    return steps


def on_device(session: Session, series: Series) -> Volume:
    return Volume(series.header, session.backend.to_device(read_all(series)))
