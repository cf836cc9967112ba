"""FreeSurfer's and SynthMorph's transforms: LTA matrices, and warps in MGZ or in NIfTI with extension 14.

An LTA's matrix pushes: it sends a point of its source to its destination, in RAS mm or in voxels. A warp's
tags give the geometry of both images, and say whether it holds positions or displacements, in voxels or in
RAS mm.
"""

import struct
from typing import Any

import numpy as np

from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.grid import RAS_TO_DICOM, Grid, Matrix, inverse, translation
from voxwarp.io.text import parse_number, parse_table
from voxwarp.io.transforms.fields import NO_ORIGIN, read_in_units, read_world_field
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.io.transforms.matrices import as_matrices
from voxwarp.messages import warn
from voxwarp.volume import Header
from voxwarp.warps.steps import Step
from voxwarp.warps.warp import SFORM_CONVENTION

TOOL = "FreeSurfer"
CONVENTION = SFORM_CONVENTION
VOXEL_TO_VOXEL, RAS_TO_RAS = 0, 1  # an LTA's type
VOXEL_POSITIONS, VOXEL_DISPLACEMENTS, RAS_POSITIONS, RAS_DISPLACEMENTS = range(4)  # a warp's kind
GEOMETRY, META, SHEARED_GEOMETRY = 10, 13, 15  # a warp's tags
_GEOMETRY_BYTES = 76  # of one image: four integers and fifteen floats
_NAME_BYTES = 512  # of the file name that follows them
_TAG_BYTES = 4
_TAG_AND_LENGTH_BYTES = 12
_MARK_LINES = 30  # an LTA's first entries are looked for in this many lines
_VOLUME_INFO_LINES = 8
UNDERSTOOD = (
    r"intent: 1006|description: (MGH$|FreeSurfer)|text: (\w+ ?=|(src|dst) volume info|subject|fscale|"
    r"(?i:transform file|created (by|with))|\S*(lta_|mri_|tkregister))"
)


def _grid(shape: Any, sizes: Any, directions: Any, centre: Any, name: str, shear: Any = (0, 0, 0)) -> Grid:
    """Return the grid that FreeSurfer's geometry of an image describes.

    `sizes` are the voxel's, in mm. `directions` holds the RAS unit vectors of the voxel axes x, y and z, in
    turn. `centre` is the RAS place of the voxel at shape / 2. `name` is the file's, for messages.
    """
    skew = np.array([[1, shear[0], shear[1]], [0, 1, shear[2]], [0, 0, 1]])
    linear = np.eye(4)
    linear[:3, :3] = np.reshape(directions, (3, 3)).T * sizes @ skew
    affine = RAS_TO_DICOM @ translation(centre) @ linear @ translation(-np.array(shape) / 2)
    return Grid.checked(shape, affine, "ORIG", name)


def _source_geometry(block: bytes, sheared: bool, name: str) -> Grid | None:
    """Return the source's grid from the contents of a geometry tag, or None if it is marked as not valid."""
    float_count = 18 if sheared else 15
    valid, *numbers = struct.unpack_from(f">4i{float_count}f", block)
    if not valid:
        return None
    return _grid(
        shape=numbers[:3],
        sizes=numbers[3:6],
        directions=numbers[6:15],
        centre=numbers[15:18],
        name=name,
        shear=numbers[18:] or (0, 0, 0),
    )


def _tags(header: Header) -> dict[int, bytes]:
    """Return the contents of each of a dataset's FreeSurfer tags, keyed by the tag's number.

    A tag is its number, its length, and then its contents.
    """
    in_mgz = header.description == "MGH"
    raw = header.freesurfer_tags
    found = {}
    start = 0 if in_mgz else 4  # a NIfTI extension has four bytes of its own first
    while start + _TAG_AND_LENGTH_BYTES <= len(raw):
        tag, length = struct.unpack_from(">iq", raw, start)
        if in_mgz and tag == GEOMETRY:  # this one gives no length, and holds two images
            start += _TAG_BYTES
            length = 2 * (_GEOMETRY_BYTES + _NAME_BYTES)
        else:
            start += _TAG_AND_LENGTH_BYTES
        if tag <= 0 or length < 0:
            break
        found[tag] = raw[start : start + length]
        start += length
    return found


def _has_lta_entries(file: TransformFile) -> bool:
    keys = {line.partition("=")[0].strip() for line in file.lines[:_MARK_LINES]}
    return "type" in keys and "nxforms" in keys


def mark(file: TransformFile) -> str | None:
    """Return what shows that the file is FreeSurfer's: a warp's tags, or an LTA's entries. Else None."""
    if file.header:
        return "its tags of a warp" if META in _tags(file.header) else None
    return "the entries of an LTA file" if _has_lta_entries(file) else None


def _read_warp(file: TransformFile, header: Header) -> list[Step]:
    """Return the step of a warp, in whichever units its tags say that it is."""
    tags = _tags(header)
    try:
        kind, spacing = struct.unpack_from(">ii", tags[META])
        sheared = SHEARED_GEOMETRY in tags
        source = _source_geometry(tags[SHEARED_GEOMETRY if sheared else GEOMETRY], sheared, file.name)
    except (KeyError, struct.error):
        raise VoxwarpError(
            f"{file.name}: lacks the tags that say what a FreeSurfer warp holds; state that with `format`"
        ) from None
    if spacing != 1 or not 0 <= kind <= RAS_DISPLACEMENTS:
        raise Unsupported(
            f"{file.name}: is a FreeSurfer warp of kind {kind} and spacing {spacing}, which is not supported"
        )
    if kind in (RAS_POSITIONS, RAS_DISPLACEMENTS):
        return read_world_field(file, header.grid, ras=True, positions=kind == RAS_POSITIONS)
    if source is None:
        raise VoxwarpError(f"{file.name}: holds voxels of its source, but not that image's geometry")
    origin = NO_ORIGIN if kind == VOXEL_POSITIONS else np.eye(4)
    return read_in_units(file, header.grid, source.affine, origin)


def _entries(lines: list[str]) -> dict[str, str]:
    """Return the lines of the form `key = value` as a dictionary. The last line with a key wins."""
    entries = {}
    for line in lines:
        key, _, value = line.partition("=")
        entries[key.strip()] = value.strip()
    return entries


def _lta_geometry(lines: list[str], title: str, name: str) -> Grid | None:
    """Return the grid in an LTA's volume info, or None if it gives no valid one. `title` is src or dst."""
    starts = [number for number, line in enumerate(lines, 1) if line.startswith(f"{title} volume info")]
    if not starts:
        return None
    entries = _entries(lines[starts[0] : starts[0] + _VOLUME_INFO_LINES])
    if entries.get("valid") != "1":
        return None
    vectors = [
        entries.get(key, "").split() for key in ("volume", "voxelsize", "xras", "yras", "zras", "cras")
    ]
    if any(len(words) != 3 for words in vectors):
        raise VoxwarpError(f"{name}: its {title} volume info is incomplete")
    shape, sizes, *directions, centre = ([parse_number(word, name) for word in words] for words in vectors)
    return _grid(shape, sizes, directions, centre, name)


def _read_lta(file: TransformFile) -> list[Step]:
    """Return the step of an LTA file, and warn if the file seems to be used the wrong way round."""
    without_comments = (" ".join(line.partition("#")[0].split()) for line in file.lines)
    lines = [line for line in without_comments if line]
    entries = _entries(lines[::-1])  # so that the first line with a key wins
    if "1 4 4" not in lines or entries.get("nxforms") != "1":
        raise VoxwarpError(f"{file.name}: is not an LTA file of one matrix")
    first_row = lines.index("1 4 4") + 1
    (matrix,) = as_matrices(parse_table(lines[first_row : first_row + 4], file.name), file.name)
    source = _lta_geometry(lines, "src", file.name)
    destination = _lta_geometry(lines, "dst", file.name)
    if entries.get("type") == str(RAS_TO_RAS):
        pushing = RAS_TO_DICOM @ matrix @ RAS_TO_DICOM
    elif entries.get("type") == str(VOXEL_TO_VOXEL) and source and destination:
        pushing = destination.affine @ matrix @ source.to_voxel
    else:
        raise Unsupported(
            f"{file.name}: only an LTA from RAS to RAS, or between the voxels of two described images, "
            "can be read; rewrite it with lta_convert --outlta"
        )
    if file.images and source and destination:
        given_source = file.images[0]
        if given_source.matches(destination) and not source.matches(destination):
            warn(
                f"{file.name}: was made to bring another image onto this source; "
                f"to go the other way write INV({file.name}) (voxwarp check can tell)"
            )
    return file.matrix_step(file.selected(inverse(pushing)[None]), CONVENTION)


def read(file: TransformFile) -> list[Step]:
    """Return the step of a warp or of an LTA file."""
    if file.header:
        return _read_warp(file, file.require_field(TOOL))
    return _read_lta(file)


def _format_numbers(values: Any) -> str:
    return " ".join(f"{value + 0:.15e}" for value in values)  # adding 0 turns -0.0 into 0.0


def _volume_info(title: str, grid: Grid | None) -> str:
    """Return the lines of an LTA that describe one image. With no grid they are marked as not valid."""
    shown = grid or Grid((256, 256, 256), np.eye(4))
    affine = RAS_TO_DICOM @ shown.affine
    x_direction, y_direction, z_direction = (affine[:3, :3] / shown.spacing).T
    centre = affine[:3] @ [*np.divide(shown.shape, 2), 1]
    return (
        f"{title} volume info\n"
        f"valid = {1 if grid else 0}\n"
        "filename = none\n"
        f"volume = {' '.join(map(str, shown.shape))}\n"
        f"voxelsize = {_format_numbers(shown.spacing)}\n"
        f"xras   = {_format_numbers(x_direction)}\n"
        f"yras   = {_format_numbers(y_direction)}\n"
        f"zras   = {_format_numbers(z_direction)}\n"
        f"cras   = {_format_numbers(centre)}\n"
    )


def format_lta(matrix: Matrix, source: Grid | None, reference: Grid | None) -> str:
    """Return the text of a RAS-to-RAS LTA file, for a 4x4 matrix that pulls in DICOM mm."""
    head = (
        f"type      = {RAS_TO_RAS} # LINEAR_RAS_TO_RAS\n"
        "nxforms   = 1\n"
        "mean      = 0.0000 0.0000 0.0000\n"
        "sigma     = 1.0000\n"
        "1 4 4\n"
    )
    pushing = RAS_TO_DICOM @ inverse(matrix) @ RAS_TO_DICOM
    rows = "".join(f"{_format_numbers(row)}\n" for row in pushing)
    return head + rows + _volume_info("src", source) + _volume_info("dst", reference)
