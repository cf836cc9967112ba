"""The primitives of `protocol.Backend` that take a caller's list of points, in NumPy."""

import math

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import FAR_AWAY, Bounds
from voxwarp.device_arrays import Array
from voxwarp.grid import Shape


@np.errstate(invalid="ignore")
def _brought_inside(coordinates: Array, bounds: Bounds) -> NDArray[np.float64]:
    """Return coordinates (3, point) within their bounds, or else FAR_AWAY."""
    places, last = coordinates.astype(float), np.array(bounds.size)[:, None] - 1
    if bounds.rule == "fill":
        places[(places < -bounds.margin) | (places > last + bounds.margin)] = np.nan
    elif bounds.rule == "hold":
        places = np.clip(places, -bounds.margin, last + bounds.margin)
    else:
        turn = np.abs(places) % np.maximum(2 * last, 1) * (last > 0)
        places = np.where(turn >= last + bounds.margin * (places >= 0), 2 * last - turn, turn)
    return np.nan_to_num(places, nan=FAR_AWAY)


def place_points(coordinates: Array, bounds: Bounds, room: Shape) -> Array:
    out = np.full((3, math.prod(room)), FAR_AWAY, np.float32)
    out[:, : coordinates.shape[1]] = _brought_inside(coordinates, bounds)
    return out.reshape(3, *room[::-1])


def pick_voxels(
    volumes: Array, strides: Shape, coordinates: Array, bounds: Bounds, fill: np.generic
) -> Array:
    voxels = np.floor(_brought_inside(coordinates, bounds) + 0.5).astype(int)
    size = np.array(bounds.size)[:, None]
    if bounds.rule == "mirror":
        voxels = np.where(voxels == size, size - 2, voxels)
    is_inside = ((voxels >= 0) & (voxels < size)).all(axis=0)
    out = np.full((len(volumes), coordinates.shape[1]), fill, volumes.dtype)
    out[:, is_inside] = volumes[:, np.array(strides) @ voxels[:, is_inside]]
    return out
