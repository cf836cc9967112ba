"""Choosing the reader of a file of points."""

import os

from voxwarp.errors import Unsupported
from voxwarp.io.compression import reading
from voxwarp.io.points import streamlines, surfaces, table
from voxwarp.io.points.file import PointFile

BINARY_ENDINGS = (*surfaces.GIFTI_ENDINGS, ".tck", ".trk")  # no other kind of points may be named so
_UNREAD_TRACTOGRAMS = (".trx", ".trk.gz", ".tck.gz")


def _first_bytes(name: str) -> bytes:
    if not os.path.isfile(name):  # a pipe can be read only once
        return b""
    with reading(name), open(name, "rb") as file:
        return file.read(len(surfaces.FREESURFER_TRIANGLES))


def read_points(name: str, only_numbers: bool = False) -> PointFile:
    """Open a file of points, or AFNI's `1D:` text. With `only_numbers`, text is written as AFNI does."""
    lowered = name.lower()
    if lowered.endswith(surfaces.GIFTI_ENDINGS):
        return surfaces.read_gifti(name)
    if lowered.endswith(".tck"):
        return streamlines.read_tck(name)
    if lowered.endswith(".trk"):
        return streamlines.read_trk(name)
    if lowered.endswith(_UNREAD_TRACTOGRAMS):
        raise Unsupported(f"{name}: is a kind of tractogram that voxwarp does not read; make it .tck or .trk")
    if _first_bytes(name) == surfaces.FREESURFER_TRIANGLES:
        return surfaces.read_freesurfer(name)
    return table.read_table(name, only_numbers)
