"""ITK's transform files, as ANTs and fMRIPrep write them. ITK's LPS coordinates are DICOM's."""

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError, missing_extra
from voxwarp.grid import Grid, Matrix, translation
from voxwarp.io.compression import reading
from voxwarp.io.matrices import as_matrices
from voxwarp.io.text import parse_rows, read_lines
from voxwarp.limits import MAX_TEXT_BYTES, require_memory
from voxwarp.volume import Header, Volume

HDF5_MAGIC = b"\x89HDF"
TEXT_MAGIC = "#Insight Transform File"
MATRIX_SUFFIXES = (".mat", ".txt", ".tfm")

_PARAMETER_COUNTS = {
    "AffineTransform": 12,
    "MatrixOffsetTransformBase": 12,
    "Rigid3DTransform": 12,
    "Euler3DTransform": 6,
    "VersorRigid3DTransform": 6,
    "Similarity3DTransform": 7,
    "TranslationTransform": 3,
    "IdentityTransform": 0,
}


@dataclass(frozen=True)
class _Record:
    kind: str
    parameters: NDArray[Any]
    fixed: NDArray[Any]


def is_binary(name: str) -> bool:
    """HDF5, or the MATLAB file that ANTs writes, whose first variable is named after the transform."""
    with reading(name), open(name, "rb") as file:
        start = file.read(80)
    return start.startswith(HDF5_MAGIC) or (b"\0" in start[:20] and b"Transform" in start[20:])


def is_text(name: str) -> bool:
    return any(line.lstrip().startswith((TEXT_MAGIC, "Transform:")) for line in read_lines(name)[:20])


def _text_records(name: str) -> list[_Record]:
    entries: list[dict[str, Any]] = []
    for number, line in enumerate(read_lines(name)):
        key, _, value = (part.strip() for part in line.partition(":"))
        if key == "Transform":
            entries.append({key: value, "Parameters": [], "FixedParameters": []})
        elif key in ("Parameters", "FixedParameters") and entries and value:
            entries[-1][key] = parse_rows([""] * number + [value], name)[0][1]
    return [
        _Record(e["Transform"], np.array(e["Parameters"]), np.array(e["FixedParameters"])) for e in entries
    ]


def _matlab_records(name: str) -> list[_Record]:
    from scipy.io import loadmat

    # From memory, so that a size which the file only claims is never allocated.
    with open(name, "rb") as file, np.errstate(all="ignore"):
        variables = loadmat(io.BytesIO(file.read(MAX_TEXT_BYTES)))
    fixed = np.asarray(variables.get("fixed", np.zeros(3)), float).ravel()
    return [
        _Record(key, np.asarray(value, float).ravel(), fixed)
        for key, value in variables.items()
        if "Transform" in key
    ]


def _hdf5_records(name: str) -> list[_Record]:
    try:
        import h5py
    except ImportError:
        raise missing_extra(f"{name}: reading it", "h5") from None

    def numbers(group: Any, key: str) -> NDArray[Any]:
        stored = group.get(f"Transform{key}", group.get(f"Tranform{key}", np.zeros(0)))  # old ITK misspelt it
        require_memory(3 * stored.size, name)
        return np.asarray(stored).ravel()

    with h5py.File(name, "r") as file:
        groups = [file["TransformGroup"][key] for key in sorted(file["TransformGroup"], key=int)]
        return [
            _Record(
                group["TransformType"][0].decode(),
                numbers(group, "Parameters"),
                numbers(group, "FixedParameters"),
            )
            for group in groups
        ]


def _rotation(kind: str, record: _Record) -> Matrix:
    from scipy.spatial.transform import Rotation

    x, y, z = record.parameters[:3]
    if kind != "Euler3DTransform":
        return Rotation.from_quat([x, y, z, np.sqrt(max(0, 1 - x * x - y * y - z * z))]).as_matrix()
    if len(record.fixed) > 3 and record.fixed[3]:
        return Rotation.from_euler("ZYX", [z, y, x]).as_matrix()
    return Rotation.from_euler("ZXY", [z, x, y]).as_matrix()


def _matrix(kind: str, record: _Record, name: str) -> Matrix:
    values, count = record.parameters.astype(float), _PARAMETER_COUNTS[kind]
    if len(values) != count or (count > 3 and len(record.fixed) < 3) or not np.isfinite(values).all():
        raise VoxwarpError(f"{name}: its {kind} does not have {count} finite parameters and a centre")
    matrix = np.eye(4)
    if count == 12:
        matrix[:3, :3], matrix[:3, 3] = values[:9].reshape(3, 3), values[9:]
    elif count >= 6:
        matrix[:3, :3], matrix[:3, 3] = (
            _rotation(kind, record) * (values[6] if count == 7 else 1),
            values[3:6],
        )
    elif count == 3:
        matrix[:3, 3] = values
    centre = record.fixed[:3] if count > 3 else np.zeros(3)
    return as_matrices(translation(centre) @ matrix @ translation(-centre), name)


def _field(record: _Record, name: str) -> Volume:
    fixed = record.fixed.astype(float)
    if len(fixed) != 18 or len(record.parameters) != 3 * fixed[:3].prod():
        raise VoxwarpError(f"{name}: its displacement field does not fill its grid")
    affine = translation(fixed[3:6])
    affine[:3, :3] = fixed[9:].reshape(3, 3) * fixed[6:9]
    grid = Grid.checked(fixed[:3].tolist(), affine, "ORIG", name)
    field = np.moveaxis(record.parameters.reshape(*grid.shape[::-1], 3), -1, 0)
    return Volume(Header(name, grid, 3), np.ascontiguousarray(field, np.float32))


def read_transforms(name: str) -> list[Matrix | Volume]:
    """Matrices and displacement fields, in the order a point meets them.

    Several matrices that do not form a composite are one for each volume, as fMRIPrep stores motion.
    """
    with reading(name), open(name, "rb") as file:
        hdf5 = file.read(4) == HDF5_MAGIC
    try:
        records = (
            _hdf5_records(name) if hdf5 else _matlab_records(name) if is_binary(name) else _text_records(name)
        )
    except (VoxwarpError, MemoryError):
        raise
    except Exception as error:  # SciPy and h5py raise many kinds for a damaged file
        raise VoxwarpError(f"{name}: is not a readable ITK transform ({error})") from None
    parts: list[Matrix | Volume] = []
    for record in records:
        kind = re.sub(r"_(float|double)_3_3$", "", record.kind)
        if kind == "DisplacementFieldTransform":
            parts.append(_field(record, name))
        elif kind in _PARAMETER_COUNTS:
            parts.append(_matrix(kind, record, name))
        elif kind != "CompositeTransform":
            raise VoxwarpError(f"{name}: holds a {record.kind}, not a 3D affine or displacement field")
    if not parts:
        raise VoxwarpError(f"{name}: holds no ITK transform")
    matrices = [part for part in parts if isinstance(part, np.ndarray)]
    if len(matrices) == len(records):
        return [np.concatenate(matrices)]
    return parts[::-1]


def encode_matrices(matrices: Matrix, path: Path) -> bytes:
    kind, rows = "AffineTransform_double_3_3", [[*m[:3, :3].ravel(), *m[:3, 3]] for m in matrices]
    if path.suffix.lower() != ".mat":
        entries = (
            f"#Transform {n}\nTransform: {kind}\nParameters: "
            f"{' '.join(f'{v:.17g}' for v in row)}\nFixedParameters: 0 0 0\n"
            for n, row in enumerate(rows)
        )
        return f"{TEXT_MAGIC} V1.0\n{''.join(entries)}".encode()
    if len(rows) > 1:
        raise VoxwarpError(f"{path}: a .mat file holds one matrix, not {len(rows)}; name it .txt")
    from scipy.io import savemat

    buffer = io.BytesIO()
    savemat(buffer, {kind: np.array(rows).T, "fixed": np.zeros((3, 1))}, format="4")
    return buffer.getvalue()
