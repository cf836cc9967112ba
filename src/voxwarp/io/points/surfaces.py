"""Surfaces: GIFTI's, and FreeSurfer's files of triangles."""

import gzip
import re
from collections.abc import Iterator

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Matrix, inverse, is_invertible, transformed
from voxwarp.io.compression import reading
from voxwarp.io.points.file import PointFile, Rewriting
from voxwarp.messages import note, warn

GIFTI_ENDINGS = (".gii", ".gii.gz")
FREESURFER_TRIANGLES = b"\xff\xff\xfe"  # the first bytes of such a file
_SCANNER_SPACE = 1  # GIFTI's code
_HOLDS_SCANNER_RAS = np.array([2, 1], ">i4").tobytes()  # the tag that FreeSurfer's --to-scanner leaves
# FreeSurfer's surface coordinates take every volume to have its axes along these: left, down and forward.
_CONFORMED_AXES = np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]])


def read_gifti(name: str) -> PointFile:
    """Open a GIFTI surface, whose vertices are in RAS mm. Warn if they seem not to be the scanner's."""
    import nibabel

    try:
        surface = nibabel.GiftiImage.from_filename(name)
        arrays = surface.get_arrays_from_intent("pointset")
    except Exception as error:  # nibabel and its XML parser raise many kinds for a damaged file
        raise VoxwarpError(f"{name}: is not a readable GIFTI file ({error})") from None
    if len(arrays) != 1 or np.shape(arrays[0].data)[1:] != (3,):
        raise VoxwarpError(f"{name}: is not a surface, which has one set of vertices")
    vertices = arrays[0]
    centre = [vertices.meta.get(f"VolGeomC_{axis}", "0") for axis in "RAS"]
    is_off_centre = any(re.search(r"[1-9]", value) for value in centre)
    if is_off_centre and vertices.coordsys.dataspace != _SCANNER_SPACE:
        warn(
            f"{name}: seems to be in FreeSurfer's surface coordinates, "
            f"which lie ({', '.join(centre)}) mm from the scanner's; they are taken as they are, "
            "so give FreeSurfer's own file, or convert that with mris_convert --to-scanner"
        )

    if surface.get_arrays_from_intent("vector"):
        note(f"{name}: its vectors are kept as they are, and not turned", doubtful=True)

    def rewritten(how: Rewriting) -> Iterator[bytes]:
        codes = nibabel.gifti.util
        dtype = vertices.data.dtype if vertices.data.dtype.kind == "f" else np.float32
        vertices.data = how.move(vertices.data.astype(float)).astype(dtype)
        for array in surface.darrays:
            array.data = np.asarray(array.data)
            array.datatype = nibabel.nifti1.data_type_codes.code[array.data.dtype.newbyteorder("=")]
            # nibabel writes no file beside this one, and its text keeps six decimals and only one order.
            if codes.gifti_encoding_codes.label[array.encoding] in ("External", "ASCII"):
                array.encoding = codes.gifti_encoding_codes.code["B64GZ"]
                array.ext_fname, array.ext_offset = "", 0
        contents = bytes(surface.to_bytes(mode="force"))
        yield gzip.compress(contents, mtime=0) if str(how.output).lower().endswith(".gz") else contents

    return PointFile(
        name=name,
        count=len(vertices.data),
        rewritten=rewritten,
        kind="a surface",
        endings=GIFTI_ENDINGS,
        ras=True,
    )


def _to_scanner(tags: bytes, name: str) -> Matrix:
    """Return the matrix from a FreeSurfer surface's coordinates to the scanner's RAS, by its file's tags."""
    matrix = np.eye(4)
    if tags.startswith(_HOLDS_SCANNER_RAS):
        return matrix
    found = [re.search(rb"(?m)^%s\s*=(.*)$" % key, tags) for key in (b"xras", b"yras", b"zras", b"cras")]
    if not (re.search(rb"valid\s*=\s*1", tags) and all(found)):
        note(
            f"{name}: does not say where its volume lies, so it is taken to be in the scanner's RAS",
            doubtful=True,
        )
        return matrix
    try:
        rows = np.array([line[1].split() for line in found if line], float).reshape(4, 3)
    except ValueError:
        rows = np.zeros((4, 3))
    matrix[:3, :3], matrix[:3, 3] = rows[:3].T @ _CONFORMED_AXES.T, rows[3]
    if not is_invertible(matrix):
        raise VoxwarpError(f"{name}: the geometry of its volume is damaged")
    return matrix


def read_freesurfer(name: str) -> PointFile:
    """Open one of FreeSurfer's surfaces. Only its vertices' bytes are ever changed.

    They move in the scanner's RAS, and are then stored as before, about the centre of the same volume.
    """
    with reading(name), open(name, "rb") as file:
        raw = file.read()
    start = raw.find(b"\n\n") + 2 + 8  # past the line that says who made it, and the two counts
    counts = np.frombuffer(raw[start - 8 : start].ljust(8, b"\0"), ">i4").tolist()
    end = start + 12 * counts[0]
    if start < 13 or counts[0] < 1 or counts[1] < 0 or end + 12 * counts[1] > len(raw):
        raise VoxwarpError(f"{name}: is a FreeSurfer surface that is cut short or damaged")
    to_scanner = _to_scanner(raw[end + 12 * counts[1] :], name)

    def rewritten(how: Rewriting) -> list[bytes]:
        vertices = np.frombuffer(raw[start:end], ">f4").reshape(-1, 3).astype(float)
        moved = transformed(inverse(to_scanner), how.move(transformed(to_scanner, vertices)))
        return [raw[:start], moved.astype(">f4").tobytes(), raw[end:]]

    return PointFile(name=name, count=counts[0], rewritten=rewritten, kind="a FreeSurfer surface", ras=True)
