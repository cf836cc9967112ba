"""AFNI's HEAD files."""

import os
import time
from dataclasses import replace

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid, OtherPlacements
from voxwarp.io.images.attributes import (
    Attributes,
    format_head,
    notes_of,
    numbers_of,
    parse_head,
    text_of,
    with_notes,
)
from voxwarp.io.images.layout import Layout
from voxwarp.limits import MAX_VOLUMES
from voxwarp.volume import Header

VIEWS = ("orig", "acpc", "tlrc")
TYPES = {0: "u1", 1: "i2", 2: "i4", 3: "f4", 4: "f8", 5: "c8"}
# What is written in place of a type that AFNI's programs do not read.
WIDER = {"int8": "int16", "uint16": "float32", **dict.fromkeys(("uint32", "int64", "uint64"), "float64")}
ORIENTATIONS = "RLPAIS"  # the side an axis starts from, by its code
MILLISECONDS = 77001


def view_of(grid: Grid) -> str:
    """Return the view that AFNI names a dataset on this grid by: orig, acpc or tlrc."""
    return grid.view or {"ORIG": "orig", "ACPC": "acpc"}.get(grid.space, "tlrc")


def _grid(attributes: Attributes, name: str) -> Grid:
    def three(key: str) -> list[float]:
        if len(numbers_of(attributes, key)) < 3:
            raise VoxwarpError(f"{name}: attribute {key} is missing, too short or not finite")
        return numbers_of(attributes, key)[:3]

    axes = [int(code) // 2 for code in three("ORIENT_SPECIFIC")]
    if sorted(axes) != [0, 1, 2]:
        raise VoxwarpError(f"{name}: ORIENT_SPECIFIC does not name three different axes")
    affine = np.diag([0.0, 0.0, 0.0, 1.0])
    affine[axes, range(3)], affine[axes, 3] = three("DELTA"), three("ORIGIN")
    view = (numbers_of(attributes, "SCENE_DATA") or [0])[0]
    space = VIEWS[int(view)].upper() if view in (0, 1, 2) else "ORIG"
    grid = replace(Grid.checked(three("DATASET_DIMENSIONS"), affine, space, name), view=space.lower())
    real = numbers_of(attributes, "IJK_TO_DICOM_REAL")
    if len(real) != 12 or not any(real):
        return grid
    oblique = Grid.checked(grid.shape, np.vstack([np.reshape(real, (3, 4)), [0, 0, 0, 1]]), space, name)
    if oblique.snapped().matches(grid):
        return grid.placed(oblique.affine)
    # AFNI computes with ORIGIN and DELTA, and keeps the oblique matrix beside them whatever they say.
    both = replace(grid, affine=oblique.affine, others=OtherPlacements(afni=grid.affine))
    return both if oblique.is_oblique else grid


def decode(raw: bytes, name: str) -> tuple[Header, Layout]:
    attributes = parse_head(raw, name)
    grid, rank = _grid(attributes, name), numbers_of(attributes, "DATASET_RANK")
    count = int(rank[1]) if len(rank) > 1 else 0
    if not 1 <= count <= MAX_VOLUMES:
        raise VoxwarpError(f"{name}: claims {count} volumes; there must be 1 to {MAX_VOLUMES}")
    codes = numbers_of(attributes, "BRICK_TYPES")[:count] or [1]
    if not set(codes) <= set(TYPES):
        raise VoxwarpError(f"{name}: holds colours or an unknown type of value")
    order = ">" if text_of(attributes, "BYTEORDER_STRING") == "MSB_FIRST" else "<"
    stored = {code: np.dtype(order + TYPES[int(code)]) for code in set(codes)}
    dtypes = [stored[code] for code in codes + codes[-1:] * (count - len(codes))]
    factors = numbers_of(attributes, "BRICK_FLOAT_FACS")[:count]
    if "BRICK_FLOAT_FACS" in attributes and not factors:
        raise VoxwarpError(f"{name}: BRICK_FLOAT_FACS is not a list of finite numbers")
    slopes = [factor or 1.0 for factor in factors] + [1.0] * (count - len(factors))
    header = with_notes(Header(name, grid, count, "complex64" if 5 in codes else "float32"), attributes)
    if len(stored) == 1 and set(slopes) == {1}:
        header = replace(header, stored_dtype=dtypes[0].name)
    counts, times = numbers_of(attributes, "TAXIS_NUMS"), numbers_of(attributes, "TAXIS_FLOATS")
    if len(counts) > 2 and len(times) > 1:
        unit = 1e-3 if counts[2] == MILLISECONDS else 1.0
        slice_times = tuple(unit * offset for offset in header.slice_times)
        header = replace(header, tr=unit * times[1], start_time=unit * times[0], slice_times=slice_times)
    return header, Layout(0, dtypes, slopes)


def encode(header: Header, ranges: list[float]) -> bytes:
    """`ranges` holds the least and greatest value of each volume in turn."""
    snapped = header.grid.snapped()
    axes, notes = snapped.world_axes, notes_of(header)
    functional = bool(header.statistics) and "TAXIS_NUMS" not in notes
    code = next(code for code, dtype in TYPES.items() if np.dtype(dtype) == header.dtype)
    attributes: Attributes = {
        "TYPESTRING": "3DIM_HEAD_FUNC" if functional else "3DIM_HEAD_ANAT",
        "IDCODE_STRING": f"VXW_{os.urandom(11).hex()}",
        "IDCODE_DATE": time.ctime(),
        # The view, then 2 for a time series or 11 for a bucket, then the index of TYPESTRING.
        "SCENE_DATA": [
            VIEWS.index(view_of(snapped)),
            2 if "TAXIS_NUMS" in notes else 11,
            int(functional),
            *[-999] * 5,
        ],
        "ORIENT_SPECIFIC": [ORIENTATIONS.index(side) for side in snapped.orientation],
        "ORIGIN": snapped.affine[axes, 3].tolist(),
        "DELTA": snapped.affine[axes, range(3)].tolist(),
        "IJK_TO_DICOM": snapped.affine[:3].ravel().tolist(),
        "IJK_TO_DICOM_REAL": header.grid.affine[:3].ravel().tolist(),
        "BRICK_STATS": ranges,
        "DATASET_RANK": [3, header.count, 0, 0, 0, 0, 0, 0],
        "DATASET_DIMENSIONS": [*snapped.shape, 0, 0],
        "BRICK_TYPES": [code] * header.count,
        "BRICK_FLOAT_FACS": [0.0] * header.count,
        "BYTEORDER_STRING": "LSB_FIRST",
    }
    return format_head(attributes | notes)
