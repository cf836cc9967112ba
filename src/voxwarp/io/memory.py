"""Images that are already in memory: nibabel's, and arrays with an affine."""

import io
from dataclasses import replace
from typing import Any

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.grid import RAS_TO_DICOM, Grid
from voxwarp.io import nifti
from voxwarp.io.compression import reading
from voxwarp.io.writer import stored_batches
from voxwarp.volume import Array, Header, Series, Volume, to_host


def from_array(data: Array, affine: Any, name: str = "the array") -> Volume:
    """A copy of `data` (x, y, z, ...), on the device that holds it. `affine` is voxel to RAS mm."""
    data = data if hasattr(data, "get") else np.asarray(data)
    matrix = np.array(to_host(affine), float)
    if data.ndim < 3 or not data.size or data.dtype.kind not in "biufc" or matrix.shape != (4, 4):
        raise VoxwarpError(f"{name}: needs numbers shaped (x, y, z) or (x, y, z, volume), and a 4x4 affine")
    grid = Grid.checked(data.shape[:3], RAS_TO_DICOM @ matrix, "ORIG", name)
    dtype = "complex64" if data.dtype.kind == "c" else "float32"
    with np.errstate(over="ignore"):
        stack = data.T.astype(dtype, order="C").reshape(-1, *grid.shape[::-1])
    return Volume(Header(name, grid, len(stack), dtype, tr=0.0 if data.ndim == 4 else None), stack)


def from_nibabel(image: Any) -> Volume:
    import nibabel

    name = image.get_filename() or "the nibabel image"
    if image.affine is None:
        raise VoxwarpError(f"{name}: has no affine")
    with reading(name):
        volume = from_array(np.asanyarray(image.dataobj), image.affine, name)
    if not isinstance(image, nibabel.Nifti1Pair):
        return volume
    buffer = io.BytesIO()
    image.update_header()
    image.header.copy().write_to(buffer)
    buffer.seek(0)
    header, _ = nifti.decode(buffer, name, single=False)
    return replace(volume, header=replace(header, dtype=volume.header.dtype))


def as_nibabel(series: Series) -> Any:
    import nibabel

    raw = b"".join(
        [nifti.encode(series.header, single=True), *(batch.tobytes() for batch in stored_batches(series))]
    )
    return (nibabel.Nifti1Image if raw[344:347] == b"n+1" else nibabel.Nifti2Image).from_bytes(raw)
