"""Images that are already in memory: nibabel's, and arrays with an affine."""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from voxwarp.device_arrays import Array, gpu_of, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.exact import has_large_labels
from voxwarp.grid import RAS_TO_DICOM, Grid
from voxwarp.io.compression import reading
from voxwarp.io.images import nifti
from voxwarp.io.images.writer import as_written, nifti_header
from voxwarp.volume import Header, Series, Stack


def on_grid(data: Array, grid: Grid, name: str) -> Stack:
    """A copy of `data` (x, y, z, ...), where it is. It becomes float32 unless that would change labels."""
    if data.ndim < 3 or not data.size or data.dtype.kind not in "biufc":
        raise VoxwarpError(
            f"{name}: needs numbers shaped (x, y, z) or (x, y, z, volume), "
            f"not {data.dtype} shaped {data.shape}"
        )
    own = "uint8" if data.dtype.kind == "b" else data.dtype.name
    with np.errstate(all="ignore"):
        exact = has_large_labels(data)
        dtype = own if exact else "complex64" if data.dtype.kind == "c" else "float32"
        stack = data.T.astype(dtype, order="C").reshape(-1, *grid.shape[::-1])
    stored = own if data.dtype.kind in "biu" or own == "float64" else dtype
    return Stack(Header(name, grid, len(stack), dtype, stored, tr=0.0 if data.ndim == 4 else None), stack)


def from_array(data: Array, affine: Any, name: str = "the array") -> Stack:
    """`affine` is voxel to RAS mm."""
    data = data if gpu_of(data) is not None else np.asarray(data)
    try:
        matrix = np.array(to_host(affine), float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (4, 4) or data.ndim < 3:
        raise VoxwarpError(f"{name}: needs numbers shaped (x, y, z) or (x, y, z, volume), and a 4x4 affine")
    return on_grid(data, Grid.checked(data.shape[:3], RAS_TO_DICOM @ matrix, "ORIG", name), name)


def from_nibabel(image: Any) -> Stack:
    import nibabel

    name = image.get_filename() or "the nibabel image"
    if getattr(image, "affine", None) is None:
        raise VoxwarpError(f"{name}: has no affine")
    with reading(name):
        stack = from_array(np.asanyarray(image.dataobj), image.affine, name)
    if not isinstance(image, nibabel.Nifti1Pair):
        return replace(
            stack, header=replace(stack.header, description="MGH" * isinstance(image, nibabel.MGHImage))
        )
    buffer = io.BytesIO()
    image.update_header()
    image.header.copy().write_to(buffer)
    buffer.seek(0)
    header, _ = nifti.decode(buffer, name, single=False)
    return replace(
        stack, header=replace(header, dtype=stack.header.dtype, stored_dtype=stack.header.stored_dtype)
    )


def as_nibabel(series: Series, four_d: bool) -> Any:
    import nibabel

    header = series.header
    dtype = np.dtype(header.dtype).newbyteorder("<")
    batches = (as_written(batch, dtype, header.name) for batch in series.batches(header.batch_size))
    raw = b"".join([nifti_header(series.header, True, four_d), *(batch.tobytes() for batch in batches)])
    return (nibabel.Nifti1Image if raw[344:347] == b"n+1" else nibabel.Nifti2Image).from_bytes(raw)
