"""From a name in a chain to an open file: a dataset, text, a pipe, or MCFLIRT's folder of matrices."""

import glob
import os
import re

from voxwarp.errors import VoxwarpError
from voxwarp.io import text
from voxwarp.io.atomic.reads import FilesRead
from voxwarp.io.atomic.recovery import settle
from voxwarp.io.compression import reading
from voxwarp.io.foreign import refuse_foreign
from voxwarp.io.images.opening import dataset_exists
from voxwarp.messages import warn

_START_BYTES = 4096  # enough to tell a file's format by
_SHOWN_CHARACTERS = 500  # of a name that is not found


def transform_exists(name: str) -> bool:
    """Return whether `name` is a dataset, file, folder or pipe that exists, or is `1D:` text."""
    path = text.text_file_of(name)
    return dataset_exists(name) or os.path.exists(path) or text.is_pipe(path) or text.is_inline(name)


def _joined_folder(folder: str, read: FilesRead) -> bytes:
    """Return the text of MCFLIRT's MAT_0000, MAT_0001 and so on in `folder`, one after another."""
    with reading(folder):
        names = [name for name in os.listdir(folder) if not name.startswith(".")]
    matrix_names = [name for name in names if re.fullmatch(r"MAT_\d{4,7}", name, re.ASCII)]
    numbered = {int(name.removeprefix("MAT_")): name for name in matrix_names}
    if not numbered:
        raise VoxwarpError(
            f"{folder}: is a folder, and does not hold MCFLIRT's matrices (MAT_0000 and so on)"
        )
    for number in range(len(numbered)):
        if number not in numbered:
            raise VoxwarpError(f"{folder}: MAT_{number:04d} is missing")
    others = sorted(set(names) - set(numbered.values()))
    if others:
        warn(f"{folder}: only its MAT_ files are read, and not {', '.join(others[:3])}")
    # Record the wildcard too, so that a matrix which is added later counts as a change of input.
    read.matches(os.path.join(glob.escape(folder), "MAT_*"))
    lines = []
    for number in range(len(numbered)):
        path = os.path.join(folder, numbered[number])
        read.add(path)
        matrix_lines = text.read_lines(path)
        if text.parse_table(matrix_lines, path).shape != (4, 4):
            raise VoxwarpError(f"{path}: is not a 4x4 matrix")
        lines += matrix_lines
    return "\n".join(lines).encode(errors="surrogateescape")


def read_contents(name: str, read: FilesRead) -> bytes:
    """Return the bytes of a transform that is not a dataset, and record in `read` what was read.

    An HDF5 file may be large, so it gives only its start. `1D:` text gives no bytes, since it has no file.
    """
    path = text.text_file_of(name)
    if text.is_inline(name):
        return b""
    if os.path.isdir(path):
        return _joined_folder(path, read)
    if text.is_pipe(path):
        if path not in read.piped:
            read.piped[path] = text.read_bytes(path)
        refuse_foreign(path, read.piped[path][:_START_BYTES])
        return read.piped[path]
    if not os.path.isfile(path):
        problem = "no such file"
        if "*" in path or "?" in path:
            problem = "wildcards are supported for datasets, not for matrices"
        raise VoxwarpError(f"{name[:_SHOWN_CHARACTERS]}: {problem}")
    settle(path)
    read.add(path)
    with reading(name), open(path, "rb") as file:
        start = file.read(_START_BYTES)
    refuse_foreign(path, start)
    return start if start.startswith(b"\x89HDF") else text.read_bytes(path)
