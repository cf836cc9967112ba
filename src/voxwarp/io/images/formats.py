"""The table of image formats: how each is named, and how its header is read and written.

In all of them the volumes follow one another, so `dataset.py` and `writer.py` stream any format's values.
"""

from collections.abc import Callable, Mapping
from dataclasses import field
from pathlib import Path
from typing import IO, Literal

from voxwarp.frozen import frozen_kw_only
from voxwarp.io.images import brik, mgh, nifti
from voxwarp.io.images.layout import Layout
from voxwarp.limits import MAX_TEXT_BYTES
from voxwarp.volume import Header


@frozen_kw_only
class ImageFormat:
    name: str
    endings: tuple[str, ...]  # of the file that holds the header, in lower case
    # From the open header, the image's name, and whether the qform wins over the sform.
    decode: Callable[[IO[bytes], str, bool], tuple[Header, Layout]]
    # A single file has `frame`: from a header and `four_d`, the bytes before its values and those after.
    frame: Callable[[Header, bool], tuple[bytes, bytes]] | None = None
    # A pair has `header_file`: from a header, `four_d` and each volume's least and greatest value.
    header_file: Callable[[Header, bool, list[float]], bytes] | None = None
    needs_ranges: bool = False  # those values must be found while the data is written
    byte_order: Literal["<", ">"] = "<"
    wider_types: Mapping[str, str] = field(default_factory=dict)  # what it holds in place of types it lacks
    holds_complex: bool = True
    warps: tuple[str, ...] = ("afni", "other")  # whose warps it can mark as theirs
    has_fifth_axis: bool = False
    follows_afni: bool = False  # AFNI's settings choose its compression, and AFNI makes its folder


NIFTI = ImageFormat(
    name="NIfTI",
    endings=(".nii", ".nii.gz"),
    decode=lambda file, name, qform_first: nifti.decode(file, name, True, qform_first),
    frame=lambda header, four_d: (nifti.encode(header, True, four_d), b""),
    has_fifth_axis=True,
)
NIFTI_PAIR = ImageFormat(
    name="a NIfTI pair",
    endings=(".hdr", ".hdr.gz"),
    decode=lambda file, name, qform_first: nifti.decode(file, name, False, qform_first),
    header_file=lambda header, four_d, _ranges: nifti.encode(header, False, four_d),
    has_fifth_axis=True,
)
BRIK = ImageFormat(
    name="HEAD/BRIK",
    endings=(".head",),
    decode=lambda file, name, _qform_first: brik.decode(file.read(MAX_TEXT_BYTES), name),
    header_file=lambda header, _four_d, ranges: brik.encode(header, ranges),
    needs_ranges=True,
    wider_types=brik.WIDER,
    warps=("afni",),
    follows_afni=True,
)
MGH = ImageFormat(
    name="MGH",
    endings=(".mgz", ".mgh", ".mgh.gz"),
    decode=lambda file, name, _qform_first: mgh.decode(file, name),
    frame=lambda header, _four_d: mgh.encode(header),
    byte_order=">",
    wider_types=mgh.WIDER,
    holds_complex=False,
    warps=(),
)
FORMATS = (NIFTI, NIFTI_PAIR, BRIK, MGH)


def format_of(header_file: Path) -> ImageFormat:
    """Return the format of a dataset whose header is in that file. Its name must be one of a dataset."""
    name = header_file.name.lower()
    return next(format for format in FORMATS if name.endswith(format.endings))
