"""FreeSurfer's MGH and MGZ headers, through nibabel. The data is streamed like any other's."""

from typing import IO

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.grid import RAS_TO_DICOM, Grid
from voxwarp.io.compression import read_exactly
from voxwarp.io.images.layout import Layout
from voxwarp.limits import MAX_TEXT_BYTES, MAX_VOLUMES
from voxwarp.volume import Header

DATA_OFFSET = 284
HEADER_BYTES = 90  # the fields before the data, which zeros pad to DATA_OFFSET
FOOTER_BYTES = 20  # the fields after the data, of which the TR is the first; tags follow them
_LONGEST_TR = 1e30  # ms; a larger number is not taken for a TR
WARP_INTENTS = (3, 4)  # FreeSurfer's own codes, kept in the version field
# What is written in place of a type that the format lacks.
WIDER = {
    "int8": "int16",
    **dict.fromkeys(("uint16", "uint32", "int64", "uint64"), "int32"),
    "float64": "float32",
}


def decode(file: IO[bytes], name: str) -> tuple[Header, Layout]:
    """Return the header of an open MGH file, and the layout of its volumes.

    With several volumes this reads past the data, to the footer.
    """
    from nibabel.freesurfer.mghformat import MGHError, MGHHeader

    try:
        # nibabel's check of the version would refuse a warp.
        fields = MGHHeader(read_exactly(file, DATA_OFFSET)[:HEADER_BYTES], check=False)
        dtype = np.dtype(fields.get_data_dtype())
        *shape, count = fields["dims"].tolist()
    except (KeyError, MGHError):
        raise VoxwarpError(f"{name}: is not an MGH file, or holds an unsupported type of value") from None
    intent, version = divmod(int(fields["version"]), 256)  # the version is the lowest byte
    if version != 1 or not 1 <= count <= MAX_VOLUMES:
        raise VoxwarpError(f"{name}: is not an MGH file")
    with np.errstate(all="ignore"):
        grid = Grid.checked(shape, RAS_TO_DICOM @ fields.get_affine(), "ORIG", name)
    footer = b""
    tr = None
    if count > 1:  # the TR, and the tags that describe a warp, follow the data
        file.seek(DATA_OFFSET + count * grid.voxels * dtype.itemsize)
        footer = file.read(MAX_TEXT_BYTES)
        milliseconds = float(np.frombuffer(footer[:4].ljust(4, b"\0"), ">f4")[0])
        tr = milliseconds / 1000 if 0 < milliseconds < _LONGEST_TR else 0.0
    tags = footer[FOOTER_BYTES:] if intent in WARP_INTENTS else b""
    header = Header(
        name, grid, count, stored_dtype=dtype.name, tr=tr, freesurfer_tags=tags, description="MGH"
    )
    return header, Layout(DATA_OFFSET, [dtype] * count, [1.0] * count)


def encode(header: Header) -> tuple[bytes, bytes]:
    """Return the bytes of an MGH file that come before its data, and those that come after."""
    from nibabel.freesurfer.mghformat import MGHImage

    shape: tuple[int, ...] = header.grid.shape
    if header.count > 1:
        shape = (*shape, header.count)
    # nibabel works out the fields from an image. This one has the right shape, and takes no memory.
    blank = np.broadcast_to(np.zeros((), header.dtype), shape)
    fields = MGHImage(blank, RAS_TO_DICOM @ header.grid.affine).header
    fields["tr"] = 1000 * (header.tr or 0)
    before = fields.binaryblock[:HEADER_BYTES].ljust(DATA_OFFSET, b"\0")
    after = fields.binaryblock[HEADER_BYTES:]
    return before, after
