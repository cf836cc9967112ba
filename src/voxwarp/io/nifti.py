"""NIfTI-1 and NIfTI-2 headers, read as AFNI reads them.

They are decoded here because importing nibabel takes longer than a small job's whole work.
"""

import math
import os
import struct
from typing import IO, Any

import numpy as np

from voxwarp.errors import VoxwarpError, warn
from voxwarp.grid import RAS_TO_DICOM, Grid, Matrix, is_invertible, translation
from voxwarp.io.attributes import PARAMETER_COUNTS, Attributes, format_xml, notes_of, parse_xml, with_notes
from voxwarp.io.compression import read_exactly
from voxwarp.io.layout import Layout
from voxwarp.limits import MAX_AXIS, MAX_TEXT_BYTES, MAX_VOLUMES
from voxwarp.volume import Header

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
_SPACES = {3: "TLRC", 4: "MNI", 5: "OTHER"}
_MILLIMETRES, _SECONDS = {1: 1e3, 3: 1e-3}, {16: 1e-3, 24: 1e-6}  # by their code in xyzt_units
_AFNI_EXTENSION = 4
FNIRT_INTENT = 2006


def _record_type(size: int, order: str) -> np.dtype[Any]:
    column = 2 * _SIZES.index(size)
    formats, offsets = ([field[column + n] for field in _FIELDS.values()] for n in (0, 1))
    layout: Any = {"names": list(_FIELDS), "formats": formats, "offsets": offsets, "itemsize": size}
    return np.dtype(layout).newbyteorder(order)


def space_code(space: str) -> int:
    if space in ("ORIG", "ACPC"):
        return 1
    if space == "TLRC" or space.startswith("TT_"):
        return 3
    return 4 if space.startswith("MNI") and space not in ("MNI_ANAT", "MNIa") else 5


def _qform(fields: Any) -> Matrix:
    vector = fields["quatern"].astype(float)
    rest = 1 - vector @ vector
    scalar, vector = (math.sqrt(rest), vector) if rest > 1e-7 else (0.0, vector / np.linalg.norm(vector))
    cross = np.cross(np.eye(3), vector)
    steps = _voxel_sizes(fields) * [1, 1, -1 if fields["pixdim"][0] < 0 else 1]
    affine = translation(fields["qoffset"])
    affine[:3, :3] = (np.eye(3) + 2 * scalar * cross + 2 * cross @ cross) * steps
    return affine


def _voxel_sizes(fields: Any) -> Any:
    return np.where(fields["pixdim"][1:4] > 0, fields["pixdim"][1:4], 1.0)


def _grid(fields: Any, shape: list[int], name: str) -> Grid:
    sform = np.vstack([fields["srow"].reshape(3, 4), [0, 0, 0, 1]])
    forms = [
        ("sform", int(fields["sform_code"]), sform),
        ("qform", int(fields["qform_code"]), _qform(fields)),
    ]
    if os.environ.get("AFNI_NIFTI_PRIORITY", "").upper().startswith("Q"):
        forms.reverse()
    forms = [form for form in forms if form[1] > 0]
    if not forms:
        warn(
            f"{name}: has neither sform nor qform; as in AFNI, its axes are taken to run from left, "
            "back and bottom"
        )
        forms = [("", 0, np.diag([*_voxel_sizes(fields), 1]))]
    unit = _MILLIMETRES.get(int(fields["xyzt_units"]) & 7, 1.0)
    affines = [RAS_TO_DICOM @ np.diag([unit, unit, unit, 1]) @ affine for _, _, affine in forms]
    grid = Grid.checked(shape, affines[0], _SPACES.get(forms[0][1], "ORIG"), name)
    if len(forms) == 2 and is_invertible(affines[1]) and not Grid(grid.shape, affines[1]).matches(grid, 0.5):
        warn(f"{name}: its sform and qform disagree; as in AFNI, the {forms[0][0]} is used")
    return grid


def _afni_attributes(file: IO[bytes], room: int, order: str, name: str) -> Attributes:
    if room < 12 or file.read(4)[:1] in (b"", b"\0"):
        return {}
    block, start = file.read(min(room - 4, MAX_TEXT_BYTES)), 0
    while start + 8 <= len(block):
        size, code = struct.unpack_from(f"{order}ii", block, start)
        if size < 16:
            break
        if code == _AFNI_EXTENSION:
            return parse_xml(block[start + 8 : start + size], name)
        start += size
    return {}


def _fields(file: IO[bytes], name: str) -> tuple[Any, str]:
    start = read_exactly(file, 4)
    for order in "<>":
        (size,) = struct.unpack(f"{order}i", start)
        if size in _SIZES:
            fields = np.frombuffer(start + read_exactly(file, size - 4), _record_type(size, order))[0]
            if fields["magic"][:3] not in (b"n+1", b"ni1", b"n+2", b"ni2"):
                raise VoxwarpError(f"{name}: is ANALYZE or damaged, not NIfTI, so left and right are unknown")
            return fields, order
    raise VoxwarpError(f"{name}: is not a NIfTI file")


@np.errstate(all="ignore")
def decode(file: IO[bytes], name: str, single: bool) -> tuple[Header, Layout]:
    fields, order = _fields(file, name)
    rank, *sizes = fields["dim"].tolist()
    dims = [size if axis < rank else 1 for axis, size in enumerate(sizes)]
    count = math.prod(max(size, 1) for size in dims[3:])
    if not 1 <= rank <= 7 or min(dims) < 0 or count > MAX_VOLUMES:
        raise VoxwarpError(f"{name}: claims {rank} dimensions of {dims}; the limit is {MAX_VOLUMES} volumes")
    if dims[3] > 1 and count > dims[3]:
        raise VoxwarpError(f"{name}: has both a time axis and a fifth axis")
    if int(fields["datatype"]) not in _TYPES:
        raise VoxwarpError(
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
    numbers = [fields["pixdim"][4], fields["toffset"], *fields["intent_p"][: PARAMETER_COUNTS.get(intent, 0)]]
    tr, start_time, *parameters = (float(number) if abs(number) < 1e38 else 0.0 for number in numbers)
    statistic = (intent, tuple(parameters))
    header = Header(
        name,
        _grid(fields, dims[:3], name),
        count,
        "complex64" if dtype.kind == "c" else "float32",
        tr=tr * seconds if dims[3] > 1 else None,
        start_time=start_time * seconds,
        statistics=dict.fromkeys(range(count), statistic) if intent in PARAMETER_COUNTS else {},
        intent=intent if 1000 <= intent < 1 << 15 else 0,
        description=fields["descrip"].decode("latin-1"),
    )
    attributes = _afni_attributes(
        file, offset - int(fields["size"]) if single else MAX_TEXT_BYTES, order, name
    )
    layout = Layout(offset, [dtype] * count, [slope] * count, intercept if math.isfinite(intercept) else 0.0)
    return with_notes(header, attributes), layout


def _set_qform(fields: Any, affine: Matrix, code: int) -> None:
    """A sheared grid has no qform, and keeps only its sform."""
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    handedness = np.sign(np.linalg.det(affine))
    rotation = affine[:3, :3] / spacing * [1, 1, handedness]
    fields["pixdim"][:4] = handedness, *spacing
    if np.allclose(rotation.T @ rotation, np.eye(3), atol=1e-4):
        # 4 q q^T for the quaternion q; its largest row gives q with the least rounding.
        outer = np.empty((4, 4))
        outer[0, 0] = 1 + np.trace(rotation)
        outer[0, 1:] = outer[1:, 0] = (rotation - rotation.T)[[2, 0, 1], [1, 2, 0]]
        outer[1:, 1:] = rotation + rotation.T + (1 - np.trace(rotation)) * np.eye(3)
        row = outer[outer.diagonal().argmax()]
        fields["quatern"] = row[1:] / np.linalg.norm(row) * (-1 if row[0] < 0 else 1)
        fields["qoffset"], fields["qform_code"] = affine[:3, 3], code


def encode(header: Header, single: bool) -> bytes:
    """Everything before the data. A time series is 4D and other sets of volumes are 5D, as in AFNI."""
    size = _SIZES[header.count > MAX_AXIS]
    record = np.zeros(1, _record_type(size, "<"))
    fields, dtype = record[0], np.dtype(header.dtype)
    four = header.tr is not None or header.intent == FNIRT_INTENT
    dims = [*header.grid.shape, *((header.count, 1) if four else (1, header.count))]
    datatype = next(code for code, stored in _TYPES.items() if np.dtype(stored) == dtype)
    xml = format_xml(notes_of(header), [*dims, datatype])
    xml += bytes(-(len(xml) + 8) % 16)
    extension = struct.pack("<iii", 1, len(xml) + 8, _AFNI_EXTENSION) + xml
    magic = b"n+" if single else b"ni"
    fields["size"], fields["magic"] = size, magic + (b"1" if size == _SIZES[0] else b"2\0\r\n\x1a\n")
    fields["dim"] = 3 if header.count == 1 else 4 if four else 5, *dims, 1, 1
    fields["datatype"], fields["bitpix"] = datatype, 8 * dtype.itemsize
    fields["vox_offset"], fields["scaling"] = (size + len(extension)) * single, (1, 0)
    fields["pixdim"][4:], fields["toffset"] = (
        (header.tr or float(header.tr is None), 1, 1, 1),
        header.start_time,
    )
    fields["xyzt_units"], fields["intent_code"] = 2 | 8, header.intent  # mm and seconds
    if header.count == 1 and header.statistics:
        fields["intent_code"], parameters = header.statistics[0]
        fields["intent_p"] = (*parameters, 0, 0, 0)[:3]
    affine, code = RAS_TO_DICOM @ header.grid.affine + 0.0, space_code(header.grid.space)
    fields["srow"], fields["sform_code"] = affine[:3].ravel(), code
    _set_qform(fields, affine, code)
    return record.tobytes() + extension
