"""NIfTI-1 and NIfTI-2 headers, read as AFNI reads them.

They are decoded here because importing nibabel takes longer than a small job's whole work.
"""

import math
import struct
from dataclasses import replace
from typing import IO, Any

import numpy as np

from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.io.compression import read_exactly
from voxwarp.io.images import nifti_forms
from voxwarp.io.images.attributes import (
    PARAMETER_COUNTS,
    format_xml,
    notes_of,
    parse_xml,
    with_notes,
    without_stale,
)
from voxwarp.io.images.layout import Layout
from voxwarp.limits import MAX_AXIS, MAX_TEXT_BYTES, MAX_VOLUMES
from voxwarp.volume import SPM_STATISTIC, VECTOR_INTENTS, Header

# The fields in use. Each has its type and byte offset in NIfTI-1, and then those in NIfTI-2.
_FIELDS = {
    "size": ("i4", 0, "i4", 0),
    "magic": ("S4", 344, "S8", 4),
    "dim": ("8i2", 40, "8i8", 16),
    "datatype": ("i2", 70, "i2", 12),
    "bitpix": ("i2", 72, "i2", 14),
    "pixdim": ("8f4", 76, "8f8", 104),
    "vox_offset": ("f4", 108, "i8", 168),
    "scaling": ("2f4", 112, "2f8", 176),
    "intent_code": ("i2", 68, "i4", 504),
    "intent_p": ("3f4", 56, "3f8", 80),
    "xyzt_units": ("u1", 123, "i4", 500),
    "toffset": ("f4", 136, "f8", 216),
    "descrip": ("S80", 148, "S80", 240),
    "qform_code": ("i2", 252, "i4", 344),
    "sform_code": ("i2", 254, "i4", 348),
    "quatern": ("3f4", 256, "3f8", 352),
    "qoffset": ("3f4", 268, "3f8", 376),
    "intent_name": ("S16", 328, "S16", 508),
    "dim_info": ("u1", 39, "u1", 524),
    "slice_code": ("u1", 122, "i4", 496),
    "slice_start": ("i2", 74, "i8", 224),
    "slice_end": ("i2", 120, "i8", 232),
    "slice_duration": ("f4", 132, "f8", 208),
    "srow": ("12f4", 280, "12f8", 400),
}
# The size of each version's header, which is also its first field.
_NIFTI_1_BYTES = 348
_NIFTI_2_BYTES = 540
# NumPy's types, by their codes in the datatype field.
_TYPES = {
    2: "u1",
    4: "i2",
    8: "i4",
    16: "f4",
    32: "c8",
    64: "f8",
    256: "i1",
    512: "u2",
    768: "u4",
    1024: "i8",
    1280: "u8",
    1792: "c16",
}
_TIME_UNIT_BITS = 0b111000  # of xyzt_units
_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}  # by the code in those bits
_MILLIMETRES_AND_SECONDS = 2 | 8  # as xyzt_units
_LARGEST_FLOAT = 1e38  # just under the largest float32
_LARGEST_OFFSET = 2**40  # data that is said to start here or later shows a damaged header
_KEPT_INTENTS = range(11, 1 << 15)  # those that are not AFNI's statistics, and that NIfTI-1 can hold
# The fields that describe how slices were acquired, each with the most that NIfTI-1 can hold in it.
_ACQUISITION = {
    "dim_info": 255,
    "slice_code": 255,
    "slice_start": MAX_AXIS,
    "slice_end": MAX_AXIS,
    "slice_duration": _LARGEST_FLOAT,
}
# Four bytes follow the header, and the first says whether there are extensions. Each extension starts with
# its size and its code, and is a multiple of 16 bytes long.
_FLAG_BYTES = 4
_EXTENSION_HEAD_BYTES = 8
_EXTENSION_UNIT_BYTES = 16
_AFNI_EXTENSION = 4
_FREESURFER_EXTENSION = 14
_MOST_EXTENSIONS = 1000
_KEPT_BYTES = 256  # from the start of each extension that is not decoded
FNIRT_INTENT = 2006
# A description is written only if it starts with this, or names one of SPM's statistics. Any other would mark
# the file as another tool's.
OWN_DESCRIPTION = "voxwarp "


def _record_type(size: int, byte_order: str) -> np.dtype[Any]:
    """Return the structured type of a header of `size` bytes, with the fields in _FIELDS."""
    column = 0 if size == _NIFTI_1_BYTES else 2
    layout: Any = {
        "names": list(_FIELDS),
        "formats": [field[column] for field in _FIELDS.values()],
        "offsets": [field[column + 1] for field in _FIELDS.values()],
        "itemsize": size,
    }
    return np.dtype(layout).newbyteorder(byte_order)


def _read_extensions(file: IO[bytes], room: int, byte_order: str) -> list[tuple[int, bytes]]:
    """Return the code and contents of each extension in the `room` bytes that follow the header."""
    if room < _FLAG_BYTES + _EXTENSION_HEAD_BYTES:
        return []
    flag = file.read(_FLAG_BYTES)[:1]
    if flag in (b"", b"\0"):
        return []
    block = file.read(min(room - _FLAG_BYTES, MAX_TEXT_BYTES))
    found: list[tuple[int, bytes]] = []
    start = 0
    while start + _EXTENSION_HEAD_BYTES <= len(block) and len(found) < _MOST_EXTENSIONS:
        size, code = struct.unpack_from(f"{byte_order}ii", block, start)
        if size < _EXTENSION_UNIT_BYTES:
            break
        found.append((code, block[start + _EXTENSION_HEAD_BYTES : start + size]))
        start += size
    return found


def _slice_times(acquisition: dict[str, float], slices: int, seconds_per_unit: float) -> tuple[float, ...]:
    """Return when each slice along the third axis was taken, in seconds; or () if the header does not say.

    A slice_code of 1 or 2 is sequential. 3 or 4 is interleaved from the first slice, and 5 or 6 from the
    second. Odd codes ascend, and even ones descend.
    """
    code = int(acquisition["slice_code"])
    first = int(acquisition["slice_start"])
    last = int(acquisition["slice_end"])
    slice_axis = (int(acquisition["dim_info"]) >> 4) & 0b11  # counted from 1
    if slice_axis != 3 or not (1 <= code <= 6 and 0 <= first < last < slices):
        return ()
    order = list(range(first, last + 1))
    if code % 2 == 0:
        order.reverse()
    if code in (3, 4):
        order = order[::2] + order[1::2]
    elif code in (5, 6):
        order = order[1::2] + order[::2]
    times = np.zeros(slices)
    times[order] = np.arange(len(order)) * acquisition["slice_duration"] * seconds_per_unit
    return tuple(times.tolist()) if times.any() else ()


def _read_fields(file: IO[bytes], name: str) -> tuple[Any, str]:
    """Return a header's fields as a NumPy record, and its byte order, which is "<" or ">"."""
    start = read_exactly(file, 4)
    for byte_order in "<>":
        (size,) = struct.unpack(f"{byte_order}i", start)
        if size in (_NIFTI_1_BYTES, _NIFTI_2_BYTES):
            raw = start + read_exactly(file, size - len(start))
            fields = np.frombuffer(raw, _record_type(size, byte_order))[0]
            if fields["magic"][:3] not in (b"n+1", b"ni1", b"n+2", b"ni2"):
                raise Unsupported(f"{name}: is ANALYZE or damaged, not NIfTI, so left and right are unknown")
            return fields, byte_order
    raise VoxwarpError(f"{name}: is not a NIfTI file")


def _dimensions(fields: Any, name: str) -> tuple[list[int], int]:
    """Return the lengths of all seven axes, with 1 for those not in use, and the number of volumes."""
    rank, *sizes = fields["dim"].tolist()
    dims = [size if axis < rank else 1 for axis, size in enumerate(sizes)]
    count = math.prod(max(size, 1) for size in dims[3:])
    if not 1 <= rank <= 7 or min(dims) < 0 or count > MAX_VOLUMES:
        raise VoxwarpError(f"{name}: claims {rank} dimensions of {dims}; the limit is {MAX_VOLUMES} volumes")
    if list(dims[3:5]) == [3, 2]:
        raise VoxwarpError(
            f"{name}: holds two fields, as DIPY's mappings do; if it has no prealign, save "
            "mapping.get_forward_field() on the static image's grid, and give that as RAS-DISPLACEMENTS(FILE)"
        )
    if dims[3] > 1 and count > dims[3]:
        raise VoxwarpError(f"{name}: has both a time axis and a fifth axis")
    return dims, count


def _scaling(fields: Any) -> tuple[float, float]:
    """Return the slope and intercept of the stored values. A slope that is 0 or not finite means none."""
    slope, intercept = fields["scaling"].tolist()
    if slope == 0 or not math.isfinite(slope):
        return 1.0, 0.0
    if not math.isfinite(intercept):
        return slope, 0.0
    return slope, intercept


def _finite_or_zero(number: Any) -> float:
    """Return a field's number, or 0 if it is NaN or too large for float32."""
    return float(number) if abs(number) < _LARGEST_FLOAT else 0.0


def _text(field: bytes) -> str:
    """Return a field's text, up to its first zero byte."""
    return field.partition(b"\0")[0].decode("latin-1")


@np.errstate(all="ignore")
def decode(file: IO[bytes], name: str, single: bool, qform_first: bool) -> tuple[Header, Layout]:
    """Return the header at the start of an open file, and the layout of its volumes.

    `single` says that the data follows in the same file, and is not in a .img file. With `qform_first` the
    qform places an image that has both forms.
    """
    fields, byte_order = _read_fields(file, name)
    dims, count = _dimensions(fields, name)
    if int(fields["datatype"]) not in _TYPES:
        raise Unsupported(
            f"{name}: holds colours or an unsupported type of value (datatype {fields['datatype']})"
        )
    dtype = np.dtype(byte_order + _TYPES[int(fields["datatype"])])
    slope, intercept = _scaling(fields)

    if not 0 <= fields["vox_offset"] < _LARGEST_OFFSET:
        raise VoxwarpError(f"{name}: claims that its data starts at byte {fields['vox_offset']}")
    offset = int(fields["vox_offset"])
    room = MAX_TEXT_BYTES  # for extensions
    if single:
        offset = max(offset, int(fields["size"]) + _FLAG_BYTES)
        room = offset - int(fields["size"])
    extensions = _read_extensions(file, room, byte_order)
    first_by_code = dict(reversed(extensions))
    undecoded = tuple(
        (code, contents[:_KEPT_BYTES])
        for code, contents in extensions
        if code not in (_AFNI_EXTENSION, _FREESURFER_EXTENSION)
    )

    has_time_axis = dims[3] > 1
    seconds_per_unit = _SECONDS_PER_UNIT.get(int(fields["xyzt_units"]) & _TIME_UNIT_BITS, 1.0)
    acquisition = {
        key: fields[key].item() if 0 <= fields[key] <= most else 0 for key, most in _ACQUISITION.items()
    }

    intent = int(fields["intent_code"])
    parameters = tuple(map(_finite_or_zero, fields["intent_p"]))
    statistics = {}
    if intent in PARAMETER_COUNTS:
        statistics = dict.fromkeys(range(count), (intent, parameters[: PARAMETER_COUNTS[intent]]))

    header = Header(
        name,
        nifti_forms.read_grid(fields, dims[:3], name, qform_first),
        count,
        "complex64" if dtype.kind == "c" else "float32",
        stored_dtype=dtype.name if (slope, intercept) == (1, 0) else None,
        states_scale=bool(np.nan_to_num(fields["scaling"][0])),
        storage_step=abs(slope) if dtype.kind in "iu" and (slope % 1 or intercept % 1) else 0.0,
        slice_times=_slice_times(acquisition, dims[2], seconds_per_unit) if has_time_axis else (),
        acquisition=acquisition | {"slice_duration": acquisition["slice_duration"] * seconds_per_unit},
        intent_name=_text(fields["intent_name"]),
        intent_parameters=parameters,
        freesurfer_tags=first_by_code.get(_FREESURFER_EXTENSION, b""),
        extensions=undecoded,
        tr=_finite_or_zero(fields["pixdim"][4]) * seconds_per_unit if has_time_axis else None,
        start_time=_finite_or_zero(fields["toffset"]) * seconds_per_unit,
        statistics=statistics,
        intent=intent if intent in _KEPT_INTENTS else 0,
        description=_text(fields["descrip"]),
    )
    layout = Layout(offset, [dtype] * count, [slope] * count, intercept)
    xml = first_by_code.get(_AFNI_EXTENSION, b"")
    return with_notes(header, without_stale(parse_xml(xml, name), xml, header)), layout


def _afni_extension(header: Header, dims: list[int], datatype: int) -> bytes:
    """Return the flag that says there are extensions, followed by the one that holds AFNI's attributes."""
    xml = format_xml(notes_of(header), [*dims, datatype])
    padding = -(len(xml) + _EXTENSION_HEAD_BYTES) % _EXTENSION_UNIT_BYTES
    xml += bytes(padding)
    return struct.pack("<iii", 1, len(xml) + _EXTENSION_HEAD_BYTES, _AFNI_EXTENSION) + xml


def encode(header: Header, single: bool, four_d: bool = False) -> bytes:
    """Return a NIfTI header and its extension, which in a `single` file are all that precedes the data.

    A time series is 4D, as is a field of FNIRT's. Other sets of volumes are 5D, unless `four_d`. NIfTI-2 is
    used only where there are too many volumes for NIfTI-1.
    """
    four_d = four_d and not header.is_warp  # a warp stays as its tool expects it
    if four_d and header.intent in VECTOR_INTENTS:  # such an intent needs a fifth axis
        header = replace(header, intent=0)
    if header.tr is not None or header.intent == FNIRT_INTENT or four_d:
        rank = 4
        dims = [*header.grid.shape, header.count, 1]
    else:
        rank = 5
        dims = [*header.grid.shape, 1, header.count]
    if header.count == 1 and not header.has_time_axis:
        rank = 3

    magic = b"n+" if single else b"ni"
    if header.count > MAX_AXIS:
        size = _NIFTI_2_BYTES
        magic += b"2\0\r\n\x1a\n"
    else:
        size = _NIFTI_1_BYTES
        magic += b"1"
    dtype = np.dtype(header.dtype)
    datatype = next(code for code, stored in _TYPES.items() if np.dtype(stored) == dtype)
    extension = _afni_extension(header, dims, datatype)

    record = np.zeros(1, _record_type(size, "<"))
    fields = record[0]
    fields["size"] = size
    fields["magic"] = magic
    fields["dim"] = (rank, *dims, 1, 1)
    fields["datatype"] = datatype
    fields["bitpix"] = 8 * dtype.itemsize
    fields["vox_offset"] = size + len(extension) if single else 0
    fields["scaling"] = (1, 0)
    time_step = 1.0 if header.tr is None else (header.tr or 0.0)
    fields["pixdim"][4:] = (time_step, 1, 1, 1)
    fields["toffset"] = header.start_time
    fields["xyzt_units"] = _MILLIMETRES_AND_SECONDS
    fields["intent_code"] = header.intent
    if header.intent:
        fields["intent_name"] = header.intent_name.encode("latin-1")
        fields["intent_p"] = header.intent_parameters
    if header.description.startswith((OWN_DESCRIPTION, SPM_STATISTIC)):
        fields["descrip"] = header.description.encode("latin-1")
    for key, value in header.acquisition.items():
        fields[key] = value
    if header.count == 1 and header.statistics:
        fields["intent_code"], parameters = header.statistics[0]
        fields["intent_p"] = (*parameters, 0, 0, 0)[:3]
    nifti_forms.write_grid(fields, header.grid, keep_pixdim=header.intent == FNIRT_INTENT)
    if header.is_aligned:
        fields["sform_code"] = fields["qform_code"] = nifti_forms.ALIGNED
    return record.tobytes() + extension
