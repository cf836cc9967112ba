"""ITK's containers for transforms: text, the MATLAB file that ANTs writes, and HDF5."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError, missing_extra
from voxwarp.grid import Matrix
from voxwarp.io.text import parse_rows
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.limits import MAX_TEXT_BYTES, require_memory

HDF5_MAGIC = b"\x89HDF"
TEXT_MAGIC = "#Insight Transform File"
MATRIX_SUFFIXES = (".mat", ".txt", ".tfm")


@dataclass(frozen=True)
class Record:
    kind: str  # such as AffineTransform_double_3_3
    parameters: NDArray[Any]
    fixed: NDArray[Any]


def container_of(file: TransformFile) -> str | None:
    if file.start.startswith(HDF5_MAGIC):
        return "HDF5"
    if b"\0" in file.start[:20] and b"Transform" in file.start[20:80]:  # the first variable is named after it
        return "MATLAB"
    return (
        "text"
        if any(line.lstrip().startswith((TEXT_MAGIC, "Transform:")) for line in file.lines[:20])
        else None
    )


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


def _matlab_records(name: str) -> list[Record]:
    from scipy.io import loadmat

    # From memory, so that a size which the file only claims is never allocated.
    with open(name, "rb") as file, np.errstate(all="ignore"):
        variables = loadmat(io.BytesIO(file.read(MAX_TEXT_BYTES)))
    fixed = np.asarray(variables.get("fixed", np.zeros(3)), float).ravel()
    return [
        Record(key, np.asarray(value, float).ravel(), fixed)
        for key, value in variables.items()
        if "Transform" in key
    ]


def _hdf5_records(name: str) -> list[Record]:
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
            Record(
                group["TransformType"][0].decode(),
                numbers(group, "Parameters"),
                numbers(group, "FixedParameters"),
            )
            for group in groups
        ]


def read_records(file: TransformFile) -> list[Record]:
    container = container_of(file)
    try:
        if container in ("HDF5", "MATLAB"):
            return (_hdf5_records if container == "HDF5" else _matlab_records)(file.name)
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
