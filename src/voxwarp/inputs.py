"""What the Python API accepts as an image or a chain."""

import os
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from voxwarp.backends.protocol import Backend
from voxwarp.backends.select import select
from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.io.dataset import open_dataset, warn_non_finite, zero_non_finite
from voxwarp.io.matrices import as_matrices
from voxwarp.io.memory import from_array, from_nibabel
from voxwarp.io.transforms import TransformReader
from voxwarp.volume import Series, Volume, to_host, whole
from voxwarp.warps.chain import Chain, MatrixStep, Step, WarpStep
from voxwarp.warps.warp import Warp, as_volume

PathLike: TypeAlias = str | os.PathLike[str]
ImageLike: TypeAlias = Any  # a path, a Volume, a nibabel image, or (array, affine)
ChainLike: TypeAlias = Any  # text, a path, a Warp, a Chain, a matrix, a warp as ImageLike, or a list of these


def backend_for(device: str | None, threads: int | None, chain: ChainLike = None) -> Backend:
    """The device asked for, or else that of the first warp or chain already loaded."""
    loaded = [item for item in _items(chain) if isinstance(item, Warp | Chain)]
    if device is None and loaded:
        return select(loaded[0].backend.name, threads or loaded[0].backend.threads)
    return select(device, threads)


def _is_array_with_affine(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and getattr(item[0], "ndim", 0) >= 3


def _items(chain: ChainLike) -> list[Any]:
    return list(chain) if isinstance(chain, list | tuple) and not _is_array_with_affine(chain) else [chain]


def raw_series(image: ImageLike, threads: int = 1) -> Series:
    """An image whose values in memory have not been checked."""
    if isinstance(image, str | os.PathLike):
        return open_dataset(os.fspath(image), threads)
    if isinstance(image, Volume | Warp):
        return image if isinstance(image, Volume) else as_volume(image)
    if _is_array_with_affine(image):
        return from_array(*image)
    if hasattr(image, "dataobj"):
        return from_nibabel(image)
    raise VoxwarpError(
        f"a {type(image).__name__} is not an image: give a path, a nibabel image, or (array, affine)"
    )


def series_of(image: ImageLike, backend: Backend) -> Series:
    series = raw_series(image, backend.threads)
    if not isinstance(series, Volume) or isinstance(image, Volume | Warp):
        return series
    stack = backend.to_device(whole(series))  # a copy of the caller's data
    warn_non_finite(series.header.name, zero_non_finite(stack, backend.xp))
    return Volume(series.header, stack)


def grid_of(image: ImageLike) -> Grid:
    if isinstance(image, str | os.PathLike):
        return open_dataset(os.fspath(image), header_only=True).header.grid
    return raw_series(image).header.grid


def _steps(item: Any, reader: TransformReader) -> list[PathLike | Step]:
    backend = reader.backend
    if isinstance(item, str | os.PathLike):
        return [item]
    if isinstance(item, Warp | Chain):
        return [
            replace(step, warp=replace(step.warp, field=backend.to_device(step.warp.field), backend=backend))
            if isinstance(step, WarpStep) and step.warp.backend is not backend
            else step
            for step in (item.steps if isinstance(item, Chain) else [WarpStep(item)])
        ]
    if hasattr(item, "dtype"):
        matrices = as_matrices(to_host(item).astype(np.float64), "the matrix")
        return [MatrixStep("the matrix", matrices, reader.convention("afni"))]
    return [WarpStep(reader.warp(raw_series(item)))]


def chain_of(chain: ChainLike, reader: TransformReader) -> Chain:
    return reader.chain(step for item in _items(chain) for step in _steps(item, reader))
