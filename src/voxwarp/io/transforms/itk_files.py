"""ITK's containers for transforms: text, the MATLAB file that ANTs writes, and HDF5."""

import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError, missing_extra
from voxwarp.frozen import frozen
from voxwarp.grid import Matrix
from voxwarp.io import foreign
from voxwarp.io.text import parse_row
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.limits import require_memory
from voxwarp.threads import read_ahead

TEXT_MAGIC = "#Insight Transform File"
PIECE_VALUES = 1 << 19  # the least number of a field's values that are read from HDF5 at a time
MATRIX_SUFFIXES = (".mat", ".txt", ".tfm")
_MARK_LINES = 20  # a text file is recognised by this many of its first lines


@frozen
class Record:
    """One transform as ITK stores it: the name of its type, its parameters, and its fixed parameters."""

    kind: str  # such as AffineTransform_double_3_3
    parameters: NDArray[Any]  # flat; or for a field (voxel, 3), stored a component at a time
    fixed: NDArray[Any]  # the centre of a linear transform, or the grid of a field or spline
    stored_dtype: str = "float64"  # of the parameters in the file


def container_of(file: TransformFile) -> str | None:
    """Return "text", "MATLAB" or "HDF5" for a file in one of ITK's containers, and None for any other."""
    is_text = any(line.lstrip().startswith((TEXT_MAGIC, "Transform:")) for line in file.lines[:_MARK_LINES])
    return "text" if is_text else file.binary_form


def _text_records(lines: list[str], name: str) -> list[Record]:
    """Return the records of a text file, each of which starts at a line `Transform: KIND`."""
    entries: list[dict[str, Any]] = []
    for number, line in enumerate(lines):
        key, _, value = (part.strip() for part in line.partition(":"))
        if key == "Transform":
            entries.append({"Transform": value, "Parameters": [], "FixedParameters": []})
        elif key in ("Parameters", "FixedParameters") and entries and value:
            entries[-1][key] = parse_row(value, f"{name}, line {number + 1}")
    return [
        Record(entry["Transform"], np.array(entry["Parameters"]), np.array(entry["FixedParameters"]))
        for entry in entries
    ]


def _matlab_records(contents: bytes) -> list[Record]:
    """Return the records of a MATLAB file, in which each variable is named after its kind of transform."""
    from scipy.io import loadmat

    # Read from memory, so that a size which the file only claims is never allocated.
    with np.errstate(all="ignore"):
        variables = loadmat(io.BytesIO(contents))
    fixed = np.asarray(variables.get("fixed", np.zeros(3)), float).ravel()
    return [
        Record(key, np.asarray(value, float).ravel(), fixed)
        for key, value in variables.items()
        if "Transform" in key
    ]


def _as_components(stored: Any) -> NDArray[np.float32]:
    """Return a field's flat HDF5 dataset as float32 (voxel, 3), laid out a component at a time.

    It is read in pieces, so that the whole is never held in double precision.
    """
    components = np.empty((3, len(stored) // 3), np.float32)
    chunk_values = stored.chunks[0] if stored.chunks else 0
    piece_voxels = math.ceil(max(chunk_values, PIECE_VALUES) / 3)
    piece_values = 3 * piece_voxels
    pieces = (stored[first : first + piece_values] for first in range(0, len(stored), piece_values))
    with np.errstate(over="ignore"):
        for number, piece in enumerate(read_ahead(pieces)):
            first_voxel = number * piece_voxels
            components[:, first_voxel : first_voxel + piece_voxels] = piece.reshape(-1, 3).T
    return components.T


def _hdf5_records(name: str) -> list[Record]:
    """Return the records of an HDF5 file, in their order. An X5 file, which is HDF5 too, is refused."""
    try:
        import h5py
    except ImportError:
        raise missing_extra(f"{name}: reading it", "h5") from None

    def stored(group: Any, key: str) -> Any:
        """Return one of a group's datasets, unread, once it is known to fit in memory."""
        found = group.get(f"Transform{key}", group.get(f"Tranform{key}", np.zeros(0)))  # old ITK misspelt it
        require_memory(3 * found.size, name)
        return found

    def record(group: Any) -> Record:
        kind = group["TransformType"][0].decode()
        values = stored(group, "Parameters")
        is_field = "DisplacementField" in kind and values.ndim == 1 and values.size and values.size % 3 == 0
        parameters = _as_components(values) if is_field else np.asarray(values).ravel()
        fixed = np.asarray(stored(group, "FixedParameters")).ravel()
        return Record(kind, parameters, fixed, values.dtype.name)

    with h5py.File(name, "r") as file:
        if file.attrs.get("Format") in ("X5", b"X5"):
            raise foreign.refusal(name, foreign.X5)
        return [record(file["TransformGroup"][key]) for key in sorted(file["TransformGroup"], key=int)]


def read_records(file: TransformFile) -> list[Record]:
    """Return the records of an ITK transform file, whichever container it is in."""
    container = container_of(file)
    try:
        if container == "HDF5":
            return _hdf5_records(file.path)
        if container == "MATLAB":
            return _matlab_records(file.contents)
        return _text_records(file.lines, file.name)
    except (VoxwarpError, MemoryError):
        raise
    except Exception as error:  # SciPy and h5py raise many kinds for a damaged file
        raise VoxwarpError(f"{file.name}: is not a readable ITK transform ({error})") from None


def encode_matrices(matrices: Matrix, path: Path) -> bytes:
    """Return the bytes of an ITK file of matrices (n, 4, 4) that pull in LPS mm.

    It is a MATLAB file, which holds only one, if `path` ends in .mat. Otherwise it is text.
    """
    kind = "AffineTransform_double_3_3"
    rows = [[*matrix[:3, :3].ravel(), *matrix[:3, 3]] for matrix in matrices]
    if path.suffix.lower() != ".mat":
        lines = [f"{TEXT_MAGIC} V1.0"]
        for number, row in enumerate(rows):
            parameters = " ".join(f"{value:.17g}" for value in row)
            lines += [
                f"#Transform {number}",
                f"Transform: {kind}",
                f"Parameters: {parameters}",
                "FixedParameters: 0 0 0",
            ]
        return "".join(f"{line}\n" for line in lines).encode()
    if len(rows) > 1:
        raise VoxwarpError(f"{path}: a .mat file holds one matrix, not {len(rows)}; name it .txt")
    return _matlab_column(kind, rows[0]) + _matlab_column("fixed", [0, 0, 0])


def _matlab_column(name: str, values: list[float]) -> bytes:
    """Return a column of doubles as version 4 of MATLAB's format stores it.

    SciPy can write this too, but importing it takes a tenth of a whole registration.
    """
    label = name.encode() + b"\0"
    type_rows_columns_imaginary = (0, len(values), 1, 0)
    header = np.array([*type_rows_columns_imaginary, len(label)], "<i4")
    return header.tobytes() + label + np.array(values, "<f8").tobytes()
