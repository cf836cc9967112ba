"""Images that a Python program hands over, and gets back: nibabel's, and arrays with an affine."""

import io
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from voxwarp.device_arrays import Array, gpu_of, namespace_of, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.exact import cast_exactly, has_large_labels
from voxwarp.frozen import frozen
from voxwarp.grid import RAS_TO_DICOM, Grid
from voxwarp.io.atomic.contents import stamp
from voxwarp.io.compression import compression_of, reading
from voxwarp.io.images import nifti
from voxwarp.io.images.dataset import (
    Dataset,
    LazySeries,
    NonFinite,
    require_finite_displacements,
    warn_non_finite,
    zero_non_finite,
)
from voxwarp.io.images.layout import Layout
from voxwarp.io.images.names import DatasetFiles
from voxwarp.messages import note
from voxwarp.volume import Header, Series, Stack

_READ_HERE = (".nii", ".img", ".mgh", ".mgz", ".gz", ".bz2")  # nibabel also knows other compressions
_AFNI_MILLISECONDS = 77001  # AFNI's code for that unit of a time axis


@frozen
class ArraySeries(LazySeries):
    """A caller's array. Each batch is converted as it is read, and the array itself is never changed."""

    header: Header
    array: Array  # (volume, z, y, x), with any type and strides
    may_share: bool = False  # a batch may be a view of it, since it is a result of voxwarp's own
    non_finite: NonFinite = "zero"

    def first(self, count: int, non_finite: NonFinite = "zero") -> "ArraySeries":
        header = self.header.selected(range(count))
        return replace(self, header=header, array=self.array[:count], non_finite=non_finite)

    def read_as(self, dtype: str) -> "ArraySeries":
        return replace(self, header=replace(self.header, dtype=dtype))

    @property
    def exact_dtype(self) -> np.dtype[Any]:
        return np.dtype(self.header.dtype if self.may_share else self.array.dtype.name)

    def moved_by(self, to_device: Callable[[Array], Array], non_finite: NonFinite = "zero") -> Series:
        """Return a series that is on a GPU, ready for a job whose device `to_device` copies to.

        It is converted at once, because batches are read on a thread that has another current GPU and stream.
        """
        array = to_device(self.array.T if self.array.flags.f_contiguous else self.array)
        moved = replace(
            self, array=array.T if self.array.flags.f_contiguous else array, non_finite=non_finite
        )
        if gpu_of(array) is None:
            return moved
        if has_large_labels(array):
            moved = moved.read_as(self.exact_dtype.name)
        return Stack(moved.header, next(moved.batches(self.header.count)))

    def batches(self, size: int) -> Iterator[Array]:
        header, xp, zeroed = self.header, namespace_of(self.array), 0
        for first in range(0, header.count, size):
            with np.errstate(all="ignore"):
                batch = self.array[first : first + size].astype(
                    header.dtype, order="C", copy=not self.may_share
                )
            if self.non_finite == "refuse":
                require_finite_displacements(batch, header)
            elif self.non_finite == "zero" and batch.dtype.kind in "fc" and not xp.isfinite(batch).all():
                batch = batch.copy() if self.may_share else batch
                zeroed += zero_non_finite(batch, xp)
            if first + size >= header.count:
                warn_non_finite(header.name, zeroed)
            yield batch


def _header_of(shape: tuple[int, ...], dtype: np.dtype[Any], grid: Grid, name: str) -> Header:
    """Return the header of values shaped (x, y, z, ...). They are worked on as float32 or complex64."""
    if len(shape) < 3 or 0 in shape or dtype.kind not in "biufc":
        raise VoxwarpError(
            f"{name}: needs numbers shaped (x, y, z) or (x, y, z, volume), not {dtype} shaped {shape}"
        )
    if sum(size > 1 for size in shape[3:]) > 1:
        raise VoxwarpError(
            f"{name}: is shaped {shape}, and only one axis may follow x, y and z; "
            "for axes that come before those, as in PyTorch, use voxwarp.arrays"
        )
    working = "complex64" if dtype.kind == "c" else "float32"
    if dtype.kind == "b":
        stored = "uint8"
    elif dtype.kind in "iu" or dtype.name == "float64":
        stored = dtype.name
    else:
        stored = working
    count = int(np.prod(shape[3:]))
    return Header(name, grid, count, working, stored, tr=0.0 if len(shape) == 4 else None)


def _on_grid(data: Array, grid: Grid, name: str) -> ArraySeries:
    data = data if gpu_of(data) is not None else np.asarray(data)
    header = _header_of(tuple(data.shape), data.dtype, grid, name)
    return ArraySeries(header, data.T.reshape(-1, *grid.shape[::-1]))


def _grid_of(shape: tuple[int, ...], affine: Any, name: str) -> Grid:
    try:
        matrix = np.array(to_host(affine), float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (4, 4) or len(shape) < 3:
        raise VoxwarpError(f"{name}: needs numbers shaped (x, y, z) or (x, y, z, volume), and a 4x4 affine")
    return Grid.checked(shape[:3], RAS_TO_DICOM @ matrix, "ORIG", name)


def from_array(data: Array, affine: Any, name: str = "the array") -> ArraySeries:
    """Open an array shaped (x, y, z) or (x, y, z, volume). `affine` is voxel to RAS mm."""
    shape = tuple(data.shape)
    if len(shape) == 4 and shape[0] == 1 < min(shape[1:]):
        note(f"{name} is shaped {shape}, and is taken as {shape[3]} volumes of one slice", doubtful=True)
    return _on_grid(data, _grid_of(tuple(data.shape), affine, name), name)


def header_of_grid(shape: Sequence[int], affine: Any) -> Header:
    """Return the header of a grid that is given as its shape (x, y, z, ...) and its matrix to RAS mm."""
    sizes = tuple(map(int, shape))
    return _header_of(sizes, np.dtype(np.float32), _grid_of(sizes, affine, "the grid"), "the grid")


def on_one_of(data: Array, grids: Sequence[Grid]) -> ArraySeries:
    """Open a mask that is a bare array, on the first of `grids` that has its shape."""
    for grid in grids:
        if tuple(data.shape[:3]) == grid.shape:
            return _on_grid(data, grid, "the mask's array")
    raise VoxwarpError(f"the mask's array is shaped {tuple(data.shape)}, and the image {grids[0].shape}")


def from_stack(stack: Stack) -> ArraySeries:
    """Open an earlier result. Its values are checked again, since the caller can write to them."""
    return ArraySeries(stack.header, stack.array, may_share=True)


def _repetition_time(image: Any) -> float | None:
    """Return the TR in seconds of an MGH or HEAD/BRIK series that nibabel has opened, or else None."""
    import nibabel

    if len(image.shape) != 4 or image.shape[3] == 1:
        return None
    if isinstance(image, nibabel.MGHImage):
        return float(image.header["tr"]) / 1000
    if isinstance(image, nibabel.brikhead.AFNIImage) and "TAXIS_NUMS" in image.header.info:
        step = float(image.header.get_zooms()[3])
        return step / 1000 if image.header.info["TAXIS_NUMS"][2] == _AFNI_MILLISECONDS else step
    return None


def _nibabel_header(image: Any, dtype: np.dtype[Any], name: str, qform_first: bool) -> Header:
    """Return what a nibabel image says of itself now, which may not be what its file says."""
    import nibabel

    if getattr(image, "affine", None) is None:
        raise VoxwarpError(f"{name}: has no affine")
    plain = _header_of(tuple(image.shape), dtype, _grid_of(image.shape, image.affine, name), name)
    if not isinstance(image, nibabel.Nifti1Pair):
        description = "MGH" if isinstance(image, nibabel.MGHImage) else ""
        return replace(plain, description=description, tr=_repetition_time(image) or plain.tr)
    buffer = io.BytesIO()
    image.update_header()
    image.header.copy().write_to(buffer)
    buffer.seek(0)
    header, _ = nifti.decode(buffer, name, single=False, qform_first=qform_first)
    return replace(header, dtype=plain.dtype, stored_dtype=plain.stored_dtype, storage_step=0.0)


def _file_behind(proxy: Any) -> Path | None:
    """Return the file that a nibabel image's values are still in, if voxwarp's own reader can stream it."""
    from nibabel.arrayproxy import ArrayProxy

    if type(proxy) is not ArrayProxy or proxy.order != "F":
        return None
    holds_file_open = hasattr(proxy, "_opener")  # its name may lead to another file by now
    if holds_file_open or not isinstance(proxy.file_like, str | os.PathLike):
        return None
    path = Path(proxy.file_like)
    return path if path.suffix.lower() in _READ_HERE and proxy.dtype.kind in "iufc" else None


def from_nibabel(image: Any, threads: int, qform_first: bool, header_only: bool) -> Series:
    """Open a nibabel image. One whose values are still in their file is streamed from there."""
    name, values = image.get_filename() or "the nibabel image", image.dataobj
    if header_only:
        header = _nibabel_header(image, np.dtype(np.float32), name, qform_first)
        return Stack(header, np.zeros((0, *header.grid.shape[::-1]), np.float32))
    with reading(name):
        if not (path := _file_behind(values)):
            values = np.asanyarray(values)
            header = _nibabel_header(image, values.dtype, name, qform_first)
            return replace(_on_grid(values, header.grid, name), header=header)
        slope, intercept = float(values.slope), float(values.inter)
        is_scaled = (slope, intercept) != (1, 0)
        dtype = np.result_type(values.dtype, np.float64) if is_scaled else values.dtype
        header = _nibabel_header(image, dtype, name, qform_first)
        return Dataset(
            header,
            DatasetFiles(path, path),
            path,
            stamp(path.stat()),
            compression_of(path) if path.suffix.lower() in (".gz", ".bz2", ".mgz") else "",
            Layout(int(values.offset), [values.dtype] * header.count, [slope] * header.count, intercept),
            indices=range(header.count),
            value_selector=None,
            threads=threads,
            was_named=False,
        )


def as_nibabel(series: Series, four_d: bool) -> Any:
    """Return the NIfTI image that a file of this series would hold."""
    import nibabel

    header = series.header
    dtype = np.dtype(header.dtype).newbyteorder("<")
    parts = [nifti.encode(header, single=True, four_d=four_d)]
    for batch in series.batches(header.batch_size):
        parts.append(cast_exactly(to_host(batch), dtype, header.name, "use a wider type").tobytes())
    raw = b"".join(parts)
    kind = nibabel.Nifti1Image if raw[344:347] == b"n+1" else nibabel.Nifti2Image
    return kind.from_bytes(raw)
