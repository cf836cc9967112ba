"""Opening a job's images. Paths, nibabel images and arrays open alike, and are read only when asked for."""

import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np

from voxwarp.device_arrays import Array, gpu_of, own_array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.atomic.reads import FilesRead
from voxwarp.io.images import memory
from voxwarp.io.images.dataset import Dataset, LazySeries
from voxwarp.io.images.opening import open_dataset
from voxwarp.volume import Header, Series, Stack

if TYPE_CHECKING:
    from voxwarp.io.atomic.outputs import Outputs


class SupportsDLPack(Protocol):
    """An array of NumPy, CuPy, PyTorch, JAX or the like."""

    def __dlpack_device__(self) -> Any: ...


class NibabelImage(Protocol):
    def to_filename(self, filename: Any) -> None: ...


class Loaded(Protocol):
    """A public `Warp` or `Chain`, which wraps the library's own."""

    def unwrapped(self) -> Any: ...


PathLike: TypeAlias = str | os.PathLike[str]
ArrayLike: TypeAlias = SupportsDLPack | Sequence[float] | Sequence[Sequence[float]]
ImageLike: TypeAlias = PathLike | Series | NibabelImage | tuple[SupportsDLPack | Sequence[int], ArrayLike]
MaskLike: TypeAlias = ImageLike | SupportsDLPack


def is_array(value: Any) -> bool:
    """Return whether a value is a bare array, with no affine of its own."""
    has_place = hasattr(value, "dataobj") or isinstance(value, Stack)
    return hasattr(value, "dtype") and hasattr(value, "shape") and not has_place


def is_array_with_affine(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2 and len(getattr(value[0], "shape", ())) >= 3


def is_shape_with_affine(value: Any) -> bool:
    if not (isinstance(value, tuple) and len(value) == 2):
        return False
    shape = value[0]
    is_list = isinstance(shape, tuple | list) or (isinstance(shape, np.ndarray) and shape.ndim == 1)
    return is_list and all(isinstance(size, numbers.Integral) for size in shape)


@frozen_kw_only
class Inputs:
    """Opens one job's images, and records which files it reads."""

    files: FilesRead = field(default_factory=FilesRead)
    threads: int = 1
    qform_first: bool = False  # where a NIfTI header has both forms
    staged: "Outputs | None" = None  # the job's outputs, which it may read back before they are committed
    to_device: Callable[[Array], Array] = to_host  # brings an array from a GPU to where the job runs
    grids: list[Grid] = field(default_factory=list)  # of the images that it has opened

    def current(self, path: Path) -> Path:
        """Return the file that holds a path's newest contents."""
        return self.staged.current(path) if self.staged else path

    def open(self, image: MaskLike | Loaded, grids: Sequence[Grid] = ()) -> Series:
        """Open an image or a series. A bare array lies on the first of `grids` that has its shape."""
        series = self._opened(image, grids, header_only=False)
        self.grids.append(series.header.grid)
        if isinstance(series, memory.ArraySeries) and gpu_of(series.array) is not None:
            return series.moved_by(self.to_device)
        return series

    def open_apart(self, name: PathLike) -> Dataset:
        """Open one subject's file, so that a worker in any folder can read it."""
        dataset = self.open(name)
        if not isinstance(dataset, Dataset):
            raise VoxwarpError(
                f"{name}: stands for several datasets; list them one by one, or use a wildcard"
            )
        return replace(dataset, source=dataset.source.absolute())

    def first_volume(self, image: MaskLike, grids: Sequence[Grid] = ()) -> Series:
        """Open an image of which only the first volume is read."""
        series = self.open(image, grids)
        return series.first(1) if isinstance(series, LazySeries) else series

    def header(self, image: ImageLike) -> Header:
        """Return the header of an image whose voxels are not wanted, and may be absent."""
        if is_shape_with_affine(grid := own_array(image)):
            header = memory.header_of_grid(*grid)
        else:
            header = self._opened(image, (), header_only=True).header
        self.grids.append(header.grid)
        return header

    def sidecar(self, series: Series) -> tuple[str, dict[str, Any]]:
        """Return the name of an image's BIDS sidecar, and its entries with those that it inherits."""
        from voxwarp.io import bids

        if not isinstance(series, Dataset) or not series.was_named:
            return "a sidecar (which is read only if the image is given by its path)", {}
        for path in bids.inherited_sidecars(series.files.header):
            self.files.add(path)
        return str(bids.sidecar_of(series.files.header)), bids.metadata_of(series.files.header)

    def _opened(self, image: Any, grids: Sequence[Grid], header_only: bool) -> Series:
        image = own_array(image)
        if isinstance(image, str | os.PathLike):
            return open_dataset(os.fsdecode(image), self, header_only)
        if hasattr(image, "unwrapped") and hasattr(image, "data"):  # a warp, as the three volumes of its file
            image = image.unwrapped().as_series()
        if isinstance(image, Stack):
            return memory.from_stack(image)
        if isinstance(image, LazySeries):
            return image
        if is_array_with_affine(image):
            return memory.from_array(*image)
        if hasattr(image, "dataobj"):
            return memory.from_nibabel(image, self.threads, self.qform_first, header_only)
        if grids and is_array(image):
            return memory.on_one_of(image, grids)
        if is_shape_with_affine(image):
            raise VoxwarpError("(shape, affine) is only a grid, and here an image's values are needed")
        raise VoxwarpError(
            f"a {type(image).__name__} is not an image: give a path, a nibabel image, or (array, affine)"
            + (", or for a grid (shape, affine)" if header_only else "")
        )
