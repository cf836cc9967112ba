"""Reading and writing the HEAD file of AFNI's HEAD/BRIK pair. `attributes` handles its syntax."""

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

VIEWS = ("orig", "acpc", "tlrc")  # by their codes in SCENE_DATA
TYPES = {0: "u1", 1: "i2", 2: "i4", 3: "f4", 4: "f8", 5: "c8"}  # by their codes in BRICK_TYPES
# What is written in place of a type that AFNI's programs do not read.
WIDER = {"int8": "int16", "uint16": "float32", **dict.fromkeys(("uint32", "int64", "uint64"), "float64")}
ORIENTATIONS = "RLPAIS"  # the side that an axis starts from, by its code in ORIENT_SPECIFIC
MILLISECONDS = 77001  # the code of that unit in TAXIS_NUMS
# Two of the codes in BRICK_TYPES.
_SHORT = 1
_COMPLEX = 5
# The kinds of dataset in SCENE_DATA, and what pads that attribute.
_TIME_SERIES = 2
_BUCKET = 11
_UNUSED = -999


def view_of(grid: Grid) -> str:
    """Return the view that AFNI names a dataset on this grid by: orig, acpc or tlrc."""
    return grid.view or {"ORIG": "orig", "ACPC": "acpc"}.get(grid.space, "tlrc")


def _grid(attributes: Attributes, name: str) -> Grid:
    """Return the grid that a HEAD file's attributes describe.

    ORIGIN and DELTA place the image along the coordinate axes. IJK_TO_DICOM_REAL may add an oblique matrix.
    """

    def three_numbers(key: str) -> list[float]:
        numbers = numbers_of(attributes, key)
        if len(numbers) < 3:
            raise VoxwarpError(f"{name}: attribute {key} is missing, too short or not finite")
        return numbers[:3]

    world_axes = [int(code) // 2 for code in three_numbers("ORIENT_SPECIFIC")]
    if sorted(world_axes) != [0, 1, 2]:
        raise VoxwarpError(f"{name}: ORIENT_SPECIFIC does not name three different axes")
    affine = np.diag([0.0, 0.0, 0.0, 1.0])
    affine[world_axes, range(3)] = three_numbers("DELTA")
    affine[world_axes, 3] = three_numbers("ORIGIN")
    view_code = (numbers_of(attributes, "SCENE_DATA") or [0])[0]
    space = VIEWS[int(view_code)].upper() if view_code in (0, 1, 2) else "ORIG"
    grid = Grid.checked(three_numbers("DATASET_DIMENSIONS"), affine, space, name)
    grid = replace(grid, view=space.lower())

    real_rows = numbers_of(attributes, "IJK_TO_DICOM_REAL")
    if len(real_rows) != 12 or not any(real_rows):
        return grid
    real_affine = np.vstack([np.reshape(real_rows, (3, 4)), [0, 0, 0, 1]])
    real = Grid.checked(grid.shape, real_affine, space, name)
    if real.snapped().matches(grid):
        return grid.placed(real.affine)
    if not real.is_oblique:
        return grid
    # AFNI computes with ORIGIN and DELTA, and keeps the oblique matrix beside them whatever they say.
    return replace(grid, affine=real.affine, others=OtherPlacements(afni=grid.affine))


def _with_timing(header: Header, attributes: Attributes) -> Header:
    """Return `header` with its TR, start and slice times in seconds, if the attributes give a time axis."""
    integers = numbers_of(attributes, "TAXIS_NUMS")  # the third is the unit
    times = numbers_of(attributes, "TAXIS_FLOATS")  # the start, and then the TR
    if len(integers) < 3 or len(times) < 2:
        return header
    unit = 1e-3 if integers[2] == MILLISECONDS else 1.0
    slice_times = tuple(unit * offset for offset in header.slice_times)
    return replace(header, tr=unit * times[1], start_time=unit * times[0], slice_times=slice_times)


def decode(raw: bytes, name: str) -> tuple[Header, Layout]:
    """Return the header in a HEAD file's bytes, and the layout of the volumes in its BRIK."""
    attributes = parse_head(raw, name)
    grid = _grid(attributes, name)
    rank = numbers_of(attributes, "DATASET_RANK")
    count = int(rank[1]) if len(rank) > 1 else 0
    if not 1 <= count <= MAX_VOLUMES:
        raise VoxwarpError(f"{name}: claims {count} volumes; there must be 1 to {MAX_VOLUMES}")

    codes = numbers_of(attributes, "BRICK_TYPES")[:count] or [_SHORT]
    if not set(codes) <= set(TYPES):
        raise VoxwarpError(f"{name}: holds colours or an unknown type of value")
    byte_order = ">" if text_of(attributes, "BYTEORDER_STRING") == "MSB_FIRST" else "<"
    dtype_of = {code: np.dtype(byte_order + TYPES[int(code)]) for code in set(codes)}
    dtypes = [dtype_of[code] for code in codes]
    dtypes += [dtypes[-1]] * (count - len(codes))  # the last type serves for any volumes that have none

    factors = numbers_of(attributes, "BRICK_FLOAT_FACS")[:count]
    if "BRICK_FLOAT_FACS" in attributes and not factors:
        raise VoxwarpError(f"{name}: BRICK_FLOAT_FACS is not a list of finite numbers")
    # A volume whose factor is 0, or absent, is not scaled.
    slopes = [factor or 1.0 for factor in factors] + [1.0] * (count - len(factors))

    header = Header(name, grid, count, "complex64" if _COMPLEX in codes else "float32")
    header = with_notes(header, attributes)
    if len(dtype_of) == 1 and set(slopes) == {1}:
        header = replace(header, stored_dtype=dtypes[0].name)
    return _with_timing(header, attributes), Layout(0, dtypes, slopes)


def encode(header: Header, ranges: list[float]) -> bytes:
    """Return a HEAD file's bytes. `ranges` has the least and greatest value of each volume in turn."""
    snapped = header.grid.snapped()
    axes = snapped.world_axes
    notes = notes_of(header)
    is_time_series = "TAXIS_NUMS" in notes
    is_functional = bool(header.statistics) and not is_time_series
    kind = _TIME_SERIES if is_time_series else _BUCKET
    code = next(code for code, dtype in TYPES.items() if np.dtype(dtype) == header.dtype)
    attributes: Attributes = {
        "TYPESTRING": "3DIM_HEAD_FUNC" if is_functional else "3DIM_HEAD_ANAT",
        "IDCODE_STRING": f"VXW_{os.urandom(11).hex()}",
        "IDCODE_DATE": time.ctime(),
        # The third number is the index of TYPESTRING.
        "SCENE_DATA": [VIEWS.index(view_of(snapped)), kind, int(is_functional), *[_UNUSED] * 5],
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
