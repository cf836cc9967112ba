"""FreeSurfer's and SynthMorph's transforms: LTA matrices, and warps in MGZ or in NIfTI with extension 14.

An LTA pushes its source onto its destination, in RAS mm or in voxels. A warp's tags give both images'
geometry, and say whether it holds positions or displacements, in voxels or in RAS mm.
"""

import re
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

TOOL, CONVENTION = "FreeSurfer", SFORM_CONVENTION
VOXEL_TO_VOXEL, RAS_TO_RAS = 0, 1  # an LTA's type
VOXEL_POSITIONS, VOXEL_DISPLACEMENTS, RAS_POSITIONS, RAS_DISPLACEMENTS = range(4)
GEOMETRY, META, SHEARED_GEOMETRY = 10, 13, 15  # tags
_NAME_BYTES = 512
UNDERSTOOD = (
    r"intent: 1006|description: (MGH$|FreeSurfer)|text: (\w+ ?=|(src|dst) volume info|subject|fscale|"
    r"(?i:transform file|created (by|with))|\S*(lta_|mri_|tkregister))"
)


def _grid(shape: Any, sizes: Any, directions: Any, centre: Any, name: str, shear: Any = (0, 0, 0)) -> Grid:
    """`directions` runs through the x axis, then y, then z. `centre` is the RAS place of voxel shape / 2."""
    affine, skew = np.eye(4), np.array([[1, shear[0], shear[1]], [0, 1, shear[2]], [0, 0, 1]])
    affine[:3, :3] = np.reshape(directions, (3, 3)).T * sizes @ skew
    return Grid.checked(
        shape, RAS_TO_DICOM @ translation(centre) @ affine @ translation(-np.array(shape) / 2), "ORIG", name
    )


def _source_geometry(block: bytes, sheared: bool, name: str) -> Grid | None:
    valid, *numbers = struct.unpack_from(f">4i{18 if sheared else 15}f", block)
    shear = numbers[18:] or (0, 0, 0)
    return _grid(numbers[:3], numbers[3:6], numbers[6:15], numbers[15:18], name, shear) if valid else None


def _tags(header: Header) -> dict[int, bytes]:
    """In an MGZ file one tag has no length; a NIfTI extension has four bytes of its own first."""
    in_mgz, raw, found = header.description == "MGH", header.freesurfer_tags, {}
    start = 0 if in_mgz else 4
    while start + 12 <= len(raw):
        tag, length = struct.unpack_from(">iq", raw, start)
        start, length = (
            (start + 4, 2 * (76 + _NAME_BYTES)) if in_mgz and tag == GEOMETRY else (start + 12, length)
        )
        if tag <= 0 or length < 0:
            break
        found[tag], start = raw[start : start + length], start + length
    return found


def _has_lta_entries(file: TransformFile) -> bool:
    return {"type", "nxforms"} <= {line.partition("=")[0].strip() for line in file.lines[:30]}


def mark(file: TransformFile) -> str | None:
    if file.header:
        return "its tags of a warp" if META in _tags(file.header) else None
    return "the entries of an LTA file" if _has_lta_entries(file) else None


def _read_warp(file: TransformFile, header: Header) -> list[Step]:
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
    return read_in_units(
        file, header.grid, source.affine, NO_ORIGIN if kind == VOXEL_POSITIONS else np.eye(4)
    )


def _lta_geometry(lines: list[str], title: str, name: str) -> Grid | None:
    start = next(
        (n + 1 for n, line in enumerate(lines) if line.startswith(f"{title} volume info")), len(lines)
    )
    entries = {
        key.strip(): value.split()
        for key, _, value in (line.partition("=") for line in lines[start : start + 8])
    }
    if entries.get("valid") != ["1"]:
        return None
    keys = ("volume", "voxelsize", "xras", "yras", "zras", "cras")
    if any(len(entries.get(key, ())) != 3 for key in keys):
        raise VoxwarpError(f"{name}: its {title} volume info is incomplete")
    shape, sizes, *directions, centre = ([parse_number(word, name) for word in entries[key]] for key in keys)
    return _grid(shape, sizes, directions, centre, name)


def _read_lta(file: TransformFile) -> list[Step]:
    lines = [line for line in (" ".join(text.partition("#")[0].split()) for text in file.lines) if line]
    entries = {
        key.strip(): value.strip() for key, _, value in (line.partition("=") for line in reversed(lines))
    }
    first_row = next((n + 1 for n, line in enumerate(lines) if re.fullmatch(r"1 4 4", line)), None)
    if first_row is None or entries.get("nxforms") != "1":
        raise VoxwarpError(f"{file.name}: is not an LTA file of one matrix")
    (matrix,) = as_matrices(parse_table(lines[first_row : first_row + 4], file.name), file.name)
    source, destination = (_lta_geometry(lines, title, file.name) for title in ("src", "dst"))
    if entries.get("type") == str(RAS_TO_RAS):
        pushing = RAS_TO_DICOM @ matrix @ RAS_TO_DICOM
    elif entries.get("type") == str(VOXEL_TO_VOXEL) and source and destination:
        pushing = destination.affine @ matrix @ source.to_voxel
    else:
        raise Unsupported(
            f"{file.name}: only an LTA from RAS to RAS, or between the voxels of two described images, "
            "can be read; "
            "rewrite it with lta_convert --outlta"
        )
    if (
        file.images
        and source
        and destination
        and file.images[0].matches(destination)
        and not source.matches(destination)
    ):
        warn(
            f"{file.name}: was made to bring another image onto this source; "
            f"to go the other way write INV({file.name}) (voxwarp check can tell)"
        )
    return file.matrix_step(file.selected(inverse(pushing)[None]), CONVENTION)


def read(file: TransformFile) -> list[Step]:
    return _read_warp(file, file.require_field(TOOL)) if file.header else _read_lta(file)


def _volume_info(title: str, grid: Grid | None) -> str:
    known = grid or Grid((256, 256, 256), np.eye(4))
    affine = RAS_TO_DICOM @ known.affine
    x, y, z = (affine[:3, :3] / known.spacing).T
    vectors = {
        "voxelsize": known.spacing,
        "xras  ": x,
        "yras  ": y,
        "zras  ": z,
        "cras  ": affine[:3] @ [*np.divide(known.shape, 2), 1],
    }
    rows = "".join(
        f"{key} = {' '.join(f'{value + 0:.15e}' for value in vector)}\n" for key, vector in vectors.items()
    )
    return (
        f"{title} volume info\nvalid = {int(bool(grid))}\nfilename = none\nvolume = "
        f"{' '.join(map(str, known.shape))}\n{rows}"
    )


def format_lta(matrix: Matrix, source: Grid | None, reference: Grid | None) -> str:
    """From a DICOM matrix that pulls."""
    rows = "".join(
        " ".join(f"{value + 0:.15e}" for value in row) + "\n"
        for row in RAS_TO_DICOM @ inverse(matrix) @ RAS_TO_DICOM
    )
    head = (
        f"type      = {RAS_TO_RAS} # LINEAR_RAS_TO_RAS\nnxforms   = 1\nmean      = 0.0000 0.0000 "
        "0.0000\nsigma     = 1.0000\n1 4 4\n"
    )
    return head + rows + _volume_info("src", source) + _volume_info("dst", reference)
