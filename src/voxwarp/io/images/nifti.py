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
from voxwarp.io.images.attributes import PARAMETER_COUNTS, format_xml, notes_of, parse_xml, with_notes
from voxwarp.io.images.layout import Layout
from voxwarp.limits import MAX_AXIS, MAX_TEXT_BYTES, MAX_VOLUMES
from voxwarp.volume import VECTOR_INTENTS, Header

# The fields in use: (type, byte offset) in NIfTI-1, then in NIfTI-2.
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
_SIZES = (348, 540)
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
_SECONDS = {16: 1e-3, 24: 1e-6}  # by their code in xyzt_units
# Each field, and the most that NIfTI-1 can hold in it.
_ACQUISITION = {
    "dim_info": 255,
    "slice_code": 255,
    "slice_start": MAX_AXIS,
    "slice_end": MAX_AXIS,
    "slice_duration": 1e38,
}
_AFNI_EXTENSION, _FREESURFER_EXTENSION = 4, 14
_MOST_EXTENSIONS, _KEPT_BYTES = 1000, 256
FNIRT_INTENT = 2006
OWN_DESCRIPTION = "voxwarp "  # only a description that starts so is written, since another tool's is a mark


def _record_type(size: int, order: str) -> np.dtype[Any]:
    column = 2 * _SIZES.index(size)
    formats, offsets = ([field[column + n] for field in _FIELDS.values()] for n in (0, 1))
    layout: Any = {"names": list(_FIELDS), "formats": formats, "offsets": offsets, "itemsize": size}
    return np.dtype(layout).newbyteorder(order)


def _extensions(file: IO[bytes], room: int, order: str) -> list[tuple[int, bytes]]:
    """The code and contents of each."""
    if room < 12 or file.read(4)[:1] in (b"", b"\0"):
        return []
    block, start, found = file.read(min(room - 4, MAX_TEXT_BYTES)), 0, list[tuple[int, bytes]]()
    while start + 8 <= len(block) and len(found) < _MOST_EXTENSIONS:
        size, code = struct.unpack_from(f"{order}ii", block, start)
        if size < 16:
            break
        found.append((code, block[start + 8 : start + size]))
        start += size
    return found


def _slice_times(acquisition: dict[str, float], slices: int, seconds: float) -> tuple[float, ...]:
    """When each slice was taken, if the header gives that for slices along the third axis."""
    code, first, last = (int(acquisition[f"slice_{key}"]) for key in ("code", "start", "end"))
    if int(acquisition["dim_info"]) >> 4 & 3 != 3 or not (1 <= code <= 6 and 0 <= first < last < slices):
        return ()
    order = list(range(first, last + 1))[:: 1 if code % 2 else -1]
    order = order if code <= 2 else order[::2] + order[1::2] if code <= 4 else order[1::2] + order[::2]
    times = np.zeros(slices)
    times[order] = np.arange(len(order)) * acquisition["slice_duration"] * seconds
    return tuple(times.tolist()) if times.any() else ()


def _fields(file: IO[bytes], name: str) -> tuple[Any, str]:
    start = read_exactly(file, 4)
    for order in "<>":
        (size,) = struct.unpack(f"{order}i", start)
        if size in _SIZES:
            fields = np.frombuffer(start + read_exactly(file, size - 4), _record_type(size, order))[0]
            if fields["magic"][:3] not in (b"n+1", b"ni1", b"n+2", b"ni2"):
                raise Unsupported(f"{name}: is ANALYZE or damaged, not NIfTI, so left and right are unknown")
            return fields, order
    raise VoxwarpError(f"{name}: is not a NIfTI file")


@np.errstate(all="ignore")
def decode(file: IO[bytes], name: str, single: bool, qform_first: bool) -> tuple[Header, Layout]:
    fields, order = _fields(file, name)
    rank, *sizes = fields["dim"].tolist()
    dims = [size if axis < rank else 1 for axis, size in enumerate(sizes)]
    count = math.prod(max(size, 1) for size in dims[3:])
    if not 1 <= rank <= 7 or min(dims) < 0 or count > MAX_VOLUMES:
        raise VoxwarpError(f"{name}: claims {rank} dimensions of {dims}; the limit is {MAX_VOLUMES} volumes")
    if dims[3] > 1 and count > dims[3]:
        raise VoxwarpError(f"{name}: has both a time axis and a fifth axis")
    if int(fields["datatype"]) not in _TYPES:
        raise Unsupported(
            f"{name}: holds colours or an unsupported type of value (datatype {fields['datatype']})"
        )
    dtype = np.dtype(order + _TYPES[int(fields["datatype"])])
    if not 0 <= fields["vox_offset"] < 2**40:
        raise VoxwarpError(f"{name}: claims that its data starts at byte {fields['vox_offset']}")
    offset = max(int(fields["vox_offset"]), int(fields["size"]) + 4 if single else 0)
    slope, intercept = fields["scaling"].tolist()
    if slope == 0 or not math.isfinite(slope):
        slope, intercept = 1.0, 0.0
    seconds, intent = _SECONDS.get(int(fields["xyzt_units"]) & 56, 1.0), int(fields["intent_code"])
    numbers = [fields["pixdim"][4], fields["toffset"], *fields["intent_p"]]
    tr, start_time, *parameters = (float(number) if abs(number) < 1e38 else 0.0 for number in numbers)
    statistic = (intent, tuple(parameters[: PARAMETER_COUNTS.get(intent, 0)]))
    intercept = intercept if math.isfinite(intercept) else 0.0
    acquisition = {
        key: fields[key].item() if 0 <= fields[key] <= most else 0 for key, most in _ACQUISITION.items()
    }
    listed = _extensions(file, offset - int(fields["size"]) if single else MAX_TEXT_BYTES, order)
    extensions, decoded = dict(reversed(listed)), (_AFNI_EXTENSION, _FREESURFER_EXTENSION)
    header = Header(
        name,
        nifti_forms.read_grid(fields, dims[:3], name, qform_first),
        count,
        "complex64" if dtype.kind == "c" else "float32",
        stored_dtype=dtype.name if (slope, intercept) == (1, 0) else None,
        slice_times=_slice_times(acquisition, dims[2], seconds) if dims[3] > 1 else (),
        acquisition=acquisition | {"slice_duration": acquisition["slice_duration"] * seconds},
        intent_name=fields["intent_name"].partition(b"\0")[0].decode("latin-1"),
        intent_parameters=tuple(parameters),
        freesurfer_tags=extensions.get(_FREESURFER_EXTENSION, b""),
        extensions=tuple((code, contents[:_KEPT_BYTES]) for code, contents in listed if code not in decoded),
        tr=tr * seconds if dims[3] > 1 else None,
        start_time=start_time * seconds,
        statistics=dict.fromkeys(range(count), statistic) if intent in PARAMETER_COUNTS else {},
        intent=intent if 1000 <= intent < 1 << 15 else 0,
        description=fields["descrip"].partition(b"\0")[0].decode("latin-1"),
    )
    layout = Layout(offset, [dtype] * count, [slope] * count, intercept)
    return with_notes(header, parse_xml(extensions.get(_AFNI_EXTENSION, b""), name)), layout


def encode(header: Header, single: bool, four_d: bool = False) -> bytes:
    """Everything before the data. A time series is 4D and other sets of volumes 5D, unless `four_d`."""
    four_d = four_d and not header.is_warp  # a warp stays as its tool expects it
    if four_d and header.intent in VECTOR_INTENTS:  # such an intent needs a fifth axis
        header = replace(header, intent=0)
    size = _SIZES[header.count > MAX_AXIS]
    record = np.zeros(1, _record_type(size, "<"))
    fields, dtype = record[0], np.dtype(header.dtype)
    four = header.tr is not None or header.intent == FNIRT_INTENT or four_d
    dims = [*header.grid.shape, *((header.count, 1) if four else (1, header.count))]
    datatype = next(code for code, stored in _TYPES.items() if np.dtype(stored) == dtype)
    xml = format_xml(notes_of(header), [*dims, datatype])
    xml += bytes(-(len(xml) + 8) % 16)
    extension = struct.pack("<iii", 1, len(xml) + 8, _AFNI_EXTENSION) + xml
    magic = b"n+" if single else b"ni"
    fields["size"], fields["magic"] = size, magic + (b"1" if size == _SIZES[0] else b"2\0\r\n\x1a\n")
    fields["dim"] = 3 if header.count == 1 and not header.has_time_axis else 4 if four else 5, *dims, 1, 1
    fields["datatype"], fields["bitpix"] = datatype, 8 * dtype.itemsize
    fields["vox_offset"], fields["scaling"] = (size + len(extension)) * single, (1, 0)
    fields["pixdim"][4:] = (header.tr or float(header.tr is None), 1, 1, 1)
    fields["toffset"] = header.start_time
    fields["xyzt_units"], fields["intent_code"] = 2 | 8, header.intent  # mm and seconds
    if header.intent:
        fields["intent_name"] = header.intent_name.encode("latin-1")
        fields["intent_p"] = header.intent_parameters
    if header.description.startswith(OWN_DESCRIPTION):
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
