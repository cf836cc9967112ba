"""The parameter blocks of kernels/common/params.h, as NumPy record types.

That header says what each member means. The two must agree member for member, and a test compares them.
"""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import FUNCTIONALS, AxisRate
from voxwarp.backends.weights import MAX_RADIUS, MAX_TAPS, MAX_TERMS, SPLINE_ORDERS, TAPS, polynomials

# As in kernels/cpu/kernels.h.
SERIES_GROUP = 8  # volumes that are interleaved together
SERIES_PAD = 8  # voxels added at each end of an interleaved row
ACF_GROUP = 16  # volumes in one task of the autocorrelation
POINTS_PER_TASK = 1024  # of a caller's list

# As in kernels/common/params.h.
CONVERTERS = 512  # GPU threads that share the conversion of one volume
LOCAL_TILE = (16, 8)  # voxels along x and y whose local smoothness one block of GPU threads finds
LOCAL_PATCH = 9  # columns along x and y of the neighbourhood that it takes at once

_INT = np.int32
_FLOAT = np.float32
_TRIPLE = (_INT, 3)  # x, y and z
_MATRIX = (_FLOAT, (3, 4))  # the top three rows of an affine matrix


def _struct(**members: Any) -> np.dtype[Any]:
    """Return the record type that has these members, in this order, with no padding."""
    return np.dtype(list(members.items()))


WEIGHTS = _struct(taps=_INT, degree=_INT, interpolates=_INT, coefficient=(_FLOAT, (MAX_TERMS, MAX_TAPS)))
PLACEMENT = _struct(anchor=_MATRIX, shift=_MATRIX)
OUTPUT = _struct(shape=_TRIPLE, strip_rows=_INT, strip_planes=_INT, first_plane=_INT)
PER_VOLUME = _struct(placement=PLACEMENT, lowest=_FLOAT, highest=_FLOAT, gain=_FLOAT)
IMAGE = _struct(
    out=OUTPUT,
    source=_TRIPLE,
    volumes=_INT,
    weights=WEIGHTS,
    margin=_FLOAT,
    fill=_FLOAT,
    shift_axis=_INT,
    sigma=(_FLOAT, 3),
    cutoff=_FLOAT,
    vote=_INT,
    clips=_INT,
)
WARP = _struct(
    out=OUTPUT,
    field=_TRIPLE,
    placement=PLACEMENT,
    of_displacement=_MATRIX,
    of_offset=_MATRIX,
    of_voxel=_MATRIX,
    to_voxel=_MATRIX,
    weights=WEIGHTS,
    margin=_FLOAT,
    tolerance=_FLOAT,
    steps=_INT,
    lone_channel=_INT,
)
JACOBIAN = _struct(out=OUTPUT, field=_TRIPLE, to_voxel=_MATRIX, stencil=_INT, slot=(_INT, len(FUNCTIONALS)))
POINTS = _struct(
    count=_INT,
    is_double=_INT,
    size=_TRIPLE,
    rule=_INT,
    margin=_FLOAT,
    room=_TRIPLE,
    volumes=_INT,
    stride=_TRIPLE,
    value_bytes=_INT,
    fill=(np.uint32, 2),
)
DIRECTIONS = _struct(
    out=OUTPUT,
    kind=_INT,
    order=(_INT, 6),
    background=_FLOAT,
    fill=(_FLOAT, 6),
    jacobian=_MATRIX,
    field=_TRIPLE,
    start=_TRIPLE,
    to_voxel=_MATRIX,
    from_source=_MATRIX,
    to_output=_MATRIX,
)
TABLE = _struct(rows=_INT, columns=_INT)
FILTER = _struct(
    source=_TRIPLE,
    volumes=_INT,
    pad=_TRIPLE,
    beyond=_INT,
    fill=_FLOAT,
    axis=_INT,
    radius=_INT,
    weight=(_FLOAT, MAX_RADIUS + 1),
)
SUM = _struct(out=OUTPUT, first_weight=_FLOAT, second_weight=_FLOAT)
CONVERT = _struct(shape=_TRIPLE, volumes=_INT, type=_INT, lowest=_FLOAT, highest=_FLOAT, slack=_FLOAT)
TOTALS = _struct(outer=_INT, count=_INT, inner=_INT, groups=_INT, greatest=_INT)
BOX = _struct(box=_TRIPLE, volumes=_INT, entries=_INT, reach=_TRIPLE, reference=_TRIPLE)
AXIS_RATE = _struct(**dict.fromkeys(AxisRate._fields, _FLOAT))
RATES = _struct(box=_TRIPLE, axis=(AXIS_RATE, 3))
STAGE = _struct(out=OUTPUT, volumes=_INT, weight=(_FLOAT, (3, 3)), phase=_INT)
WEIGH = _struct(stage=STAGE, channels=_INT, tissue=_FLOAT)
PULL = _struct(
    out=OUTPUT, volumes=_INT, source=_TRIPLE, master_channels=_INT, source_channels=_INT, weights=WEIGHTS
)
CORRELATION = _struct(
    stage=STAGE, master_channels=_INT, master_floor=_FLOAT, source_floor=_FLOAT, either_sign=_INT
)
DEFORM = _struct(stage=STAGE, memory=_FLOAT, gain=_FLOAT, bulk=_FLOAT)
NOISE = _struct(
    box=_TRIPLE,
    grid=_TRIPLE,
    pairs=_INT,
    first_pair=_INT,
    seed=(np.uint32, 2),
    thresholds=_INT,
    negative_floor=_FLOAT,
)

# Each record type, under the name of its struct in C++.
STRUCTS = {
    "Weights": WEIGHTS,
    "Placement": PLACEMENT,
    "Output": OUTPUT,
    "VolumeParams": PER_VOLUME,
    "ImageParams": IMAGE,
    "WarpParams": WARP,
    "JacobianParams": JACOBIAN,
    "PointParams": POINTS,
    "DirectionParams": DIRECTIONS,
    "TableParams": TABLE,
    "FilterParams": FILTER,
    "SumParams": SUM,
    "ConvertParams": CONVERT,
    "TotalsParams": TOTALS,
    "BoxParams": BOX,
    "AxisRate": AXIS_RATE,
    "RateParams": RATES,
    "StageParams": STAGE,
    "WeighParams": WEIGH,
    "PullParams": PULL,
    "CorrelationParams": CORRELATION,
    "DeformParams": DEFORM,
    "NoiseParams": NOISE,
}


def pack(struct: np.dtype[Any], **members: Any) -> NDArray[Any]:
    """Return an array of one record, which CuPy passes by value. Members that are left out are zero."""
    block = np.zeros(1, struct)
    for name, value in members.items():
        block[name][0] = value
    return block


@functools.cache
def weights_of(kernel: str) -> tuple[int, int, bool, NDArray[np.float64]]:
    """Return the members of WEIGHTS for an interpolation: taps, degree, interpolates and coefficient."""
    taps = TAPS[kernel]
    is_spline = kernel in SPLINE_ORDERS
    if kernel == "NN":
        degree = 0
    elif is_spline:
        degree = SPLINE_ORDERS[kernel]
    else:
        degree = taps - 1
    return taps, degree, not is_spline, polynomials(kernel)
