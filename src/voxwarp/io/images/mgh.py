"""FreeSurfer's MGH and MGZ headers, through nibabel. The data is streamed like any other's."""

from typing import IO

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.grid import RAS_TO_DICOM, Grid
from voxwarp.io.compression import read_exactly
from voxwarp.io.images.layout import Layout
from voxwarp.limits import MAX_TEXT_BYTES, MAX_VOLUMES
from voxwarp.volume import Header

DATA_OFFSET, HEADER_BYTES, FOOTER_BYTES = 284, 90, 20
WARP_INTENTS = (3, 4)  # FreeSurfer's own codes, kept in the version field
# What is written in place of a type that the format lacks.
WIDER = {
    "int8": "int16",
    **dict.fromkeys(("uint16", "uint32", "int64", "uint64"), "int32"),
    "float64": "float32",
}


def decode(file: IO[bytes], name: str) -> tuple[Header, Layout]:
    from nibabel.freesurfer.mghformat import MGHError, MGHHeader

    try:
        # nibabel's check of the version would refuse a warp.
        fields = MGHHeader(read_exactly(file, DATA_OFFSET)[:HEADER_BYTES], check=False)
        dtype, (*shape, count) = np.dtype(fields.get_data_dtype()), fields["dims"].tolist()
    except (KeyError, MGHError):
        raise VoxwarpError(f"{name}: is not an MGH file, or holds an unsupported type of value") from None
    intent, version = divmod(int(fields["version"]), 256)
    if version != 1 or not 1 <= count <= MAX_VOLUMES:
        raise VoxwarpError(f"{name}: is not an MGH file")
    with np.errstate(all="ignore"):
        grid = Grid.checked(shape, RAS_TO_DICOM @ fields.get_affine(), "ORIG", name)
    footer, tr = b"", None
    if count > 1:  # the TR, and what makes a warp, follow the data
        file.seek(DATA_OFFSET + count * grid.voxels * dtype.itemsize)
        footer = file.read(MAX_TEXT_BYTES)
        milliseconds = float(np.frombuffer(footer[:4].ljust(4, b"\0"), ">f4")[0])
        tr = milliseconds / 1000 if 0 < milliseconds < 1e30 else 0.0
    tags = footer[FOOTER_BYTES:] if intent in WARP_INTENTS else b""
    header = Header(
        name, grid, count, stored_dtype=dtype.name, tr=tr, freesurfer_tags=tags, description="MGH"
    )
    return header, Layout(DATA_OFFSET, [dtype] * count, [1.0] * count)


def encode(header: Header) -> tuple[bytes, bytes]:
    """What comes before the data, and what comes after."""
    from nibabel.freesurfer.mghformat import MGHImage

    shape = (*header.grid.shape, header.count)[: 3 + (header.count > 1)]
    fields = MGHImage(
        np.broadcast_to(np.zeros((), header.dtype), shape), RAS_TO_DICOM @ header.grid.affine
    ).header
    fields["tr"] = 1000 * (header.tr or 0)
    return fields.binaryblock[:HEADER_BYTES].ljust(DATA_OFFSET, b"\0"), fields.binaryblock[HEADER_BYTES:]
