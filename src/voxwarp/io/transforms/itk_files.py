"""ITK's containers for transforms: text, the MATLAB file that ANTs writes, and HDF5."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError, missing_extra
from voxwarp.frozen import frozen
from voxwarp.grid import Matrix
from voxwarp.io import foreign
from voxwarp.io.text import parse_rows
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.limits import require_memory
from voxwarp.threads import read_ahead

TEXT_MAGIC = "#Insight Transform File"
PIECE_VALUES = 1 << 19
MATRIX_SUFFIXES = (".mat", ".txt", ".tfm")


@frozen
class Record:
    kind: str  # such as AffineTransform_double_3_3
    parameters: NDArray[Any]  # flat; or for a field (voxel, 3), stored a component at a time
    fixed: NDArray[Any]
    stored_dtype: str = "float64"


def container_of(file: TransformFile) -> str | None:
    is_text = any(line.lstrip().startswith((TEXT_MAGIC, "Transform:")) for line in file.lines[:20])
    return "text" if is_text else file.binary_form


def _text_records(lines: list[str], name: str) -> list[Record]:
    entries: list[dict[str, Any]] = []
    for number, line in enumerate(lines):
        key, _, value = (part.strip() for part in line.partition(":"))
        if key == "Transform":
            entries.append({key: value, "Parameters": [], "FixedParameters": []})
        elif key in ("Parameters", "FixedParameters") and entries and value:
            entries[-1][key] = parse_rows([""] * number + [value], name)[0][1]
    return [
        Record(e["Transform"], np.array(e["Parameters"]), np.array(e["FixedParameters"])) for e in entries
    ]


def _matlab_records(contents: bytes) -> list[Record]:
    from scipy.io import loadmat

    # From memory, so that a size which the file only claims is never allocated.
    with np.errstate(all="ignore"):
        variables = loadmat(io.BytesIO(contents))
    fixed = np.asarray(variables.get("fixed", np.zeros(3)), float).ravel()
    return [
        Record(key, np.asarray(value, float).ravel(), fixed)
        for key, value in variables.items()
        if "Transform" in key
    ]


def _as_components(stored: Any) -> NDArray[np.float32]:
    """A field's vectors, a piece at a time, so that the whole is never held in double precision."""
    components = np.empty((3, len(stored) // 3), np.float32)
    step = 3 * -(-max((stored.chunks or [0])[0], PIECE_VALUES) // 3)
    pieces = (stored[first : first + step] for first in range(0, len(stored), step))
    with np.errstate(over="ignore"):
        for number, piece in enumerate(read_ahead(pieces)):
            components[:, number * step // 3 :][:, : step // 3] = piece.reshape(-1, 3).T
    return components.T


def _hdf5_records(name: str) -> list[Record]:
    try:
        import h5py
    except ImportError:
        raise missing_extra(f"{name}: reading it", "h5") from None

    def stored(group: Any, key: str) -> Any:
        found = group.get(f"Transform{key}", group.get(f"Tranform{key}", np.zeros(0)))  # old ITK misspelt it
        require_memory(3 * found.size, name)
        return found

    def record(group: Any) -> Record:
        kind, values = group["TransformType"][0].decode(), stored(group, "Parameters")
        in_pieces = "DisplacementField" in kind and values.ndim == 1 and values.size and values.size % 3 == 0
        parameters = _as_components(values) if in_pieces else np.asarray(values).ravel()
        return Record(
            kind, parameters, np.asarray(stored(group, "FixedParameters")).ravel(), values.dtype.name
        )

    with h5py.File(name, "r") as file:
        if file.attrs.get("Format") in ("X5", b"X5"):
            raise foreign.refusal(name, foreign.X5)
        return [record(file["TransformGroup"][key]) for key in sorted(file["TransformGroup"], key=int)]


def read_records(file: TransformFile) -> list[Record]:
    container = container_of(file)
    try:
        if container in ("HDF5", "MATLAB"):
            return _hdf5_records(file.path) if container == "HDF5" else _matlab_records(file.contents)
        return _text_records(file.lines, file.name)
    except (VoxwarpError, MemoryError):
        raise
    except Exception as error:  # SciPy and h5py raise many kinds for a damaged file
        raise VoxwarpError(f"{file.name}: is not a readable ITK transform ({error})") from None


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
