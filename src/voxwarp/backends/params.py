"""The parameter blocks of kernels/common/params.h, as NumPy record types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.weights import MAX_TAPS, MAX_TERMS, TAPS, polynomials

_TRIPLE, _MATRIX = (np.int32, 3), (np.float32, (3, 4))

WEIGHTS = np.dtype([("taps", np.int32), ("coefficient", np.float32, (MAX_TERMS, MAX_TAPS))])
PLACEMENT = np.dtype([("anchor", _MATRIX), ("shift", _MATRIX)])
OUTPUT = np.dtype([("shape", _TRIPLE), ("strip_rows", np.int32), ("strip_planes", np.int32)])
FRAME = np.dtype([("placement", PLACEMENT), ("lowest", np.float32), ("highest", np.float32)])
IMAGE = np.dtype([("out", OUTPUT), ("source", _TRIPLE), ("volumes", np.int32), ("weights", WEIGHTS)])
WARP = np.dtype(
    [
        ("out", OUTPUT),
        ("field", _TRIPLE),
        ("placement", PLACEMENT),
        *((name, _MATRIX) for name in ("gain", "carry", "base", "to_voxel")),
        ("weights", WEIGHTS),
        ("vanishes", np.int32),
        ("tolerance", np.float32),
    ]
)
JACOBIAN = np.dtype([("out", OUTPUT), ("to_voxel", _MATRIX), ("central", np.int32), ("slot", np.int32, 4)])
BOX = np.dtype(
    [
        ("box", _TRIPLE),
        ("volumes", np.int32),
        ("entries", np.int32),
        ("reach", _TRIPLE),
        ("reference", _TRIPLE),
    ]
)

STRUCTS = {
    "Weights": WEIGHTS,
    "Placement": PLACEMENT,
    "Output": OUTPUT,
    "Frame": FRAME,
    "ImageParams": IMAGE,
    "WarpParams": WARP,
    "JacobianParams": JACOBIAN,
    "BoxParams": BOX,
}


def pack(struct: np.dtype[Any], **members: Any) -> NDArray[Any]:
    """An array of one record, which CuPy passes by value. Members left out are zero."""
    block = np.zeros(1, struct)
    for name, value in members.items():
        block[name][0] = value
    return block


def weights_of(kernel: str) -> tuple[int, NDArray[np.float64]]:
    return TAPS[kernel], polynomials(kernel)
