"""Interpolation in NumPy. Points go through in chunks.

An `index` is a float64 array (point, 3) of positions in the sampled grid, in voxels along x, y and z.
"""

import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from voxwarp.backends.protocol import Points
from voxwarp.backends.weights import TAPS, weights
from voxwarp.device_arrays import Array
from voxwarp.grid import Matrix

Floats: TypeAlias = NDArray[np.float64]

CHUNK = 4096  # points at a time, since each takes a copy of all its taps


def is_inside(index: Floats, shape_zyx: Sequence[int], margin: float) -> NDArray[np.bool_]:
    """Return whether each point lies in [-margin, last voxel + margin) along all three axes."""
    last = np.array(shape_zyx[::-1]) - 1
    return np.asarray(((index >= -margin) & (index < last + margin)).all(axis=1))


class Interpolator:
    """Interpolates an array (channel, z, y, x) at any points. Taps beyond a face repeat its voxel."""

    def __init__(self, channels: Array, kernel: str) -> None:
        self.kernel = kernel
        self.last = np.array(channels.shape[:0:-1]) - 1  # the last voxel along x, y and z
        taps = TAPS[kernel]
        padded = np.pad(channels, [(0, 0)] + [(taps // 2, taps // 2)] * 3, mode="edge")
        # Window n + 1 along an axis holds the taps of the points from voxel n up to voxel n + 1.
        self.windows = sliding_window_view(padded, (taps,) * 3, axis=(1, 2, 3))

    def __call__(self, index: Floats) -> Floats:
        """Return the values (point, channel). A point over a voxel past a face gets those at its edge."""
        index = np.where(index >= self.last + 1, self.last, np.maximum(index, -1))
        cell = np.floor(index).astype(int)
        along_x, along_y, along_z = (weights(self.kernel, fraction) for fraction in (index - cell).T)
        block = self.windows[:, cell[:, 2] + 1, cell[:, 1] + 1, cell[:, 0] + 1]  # (channel, point, z, y, x)
        rows = block.reshape(*block.shape[:2], -1, along_x.shape[1])
        row_sums = (rows @ along_x[:, :, None])[..., 0]  # (channel, point, row)
        row_weights = (along_z[:, :, None] * along_y[:, None]).reshape(len(index), -1)
        return np.einsum("cnk,nk->nc", row_sums, row_weights)

    def held(self, index: Floats) -> Floats:
        """Return the values (point, channel), with points beyond a face moved onto it, as for a warp."""
        return self(np.clip(np.nan_to_num(index), 0, self.last))


def chunks(points: Points, to_voxel: Matrix) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
    """Yield the points a chunk at a time, as (part, voxel, offset, index).

    `part` is the chunk's slice of the flattened output. The others have a row for each point: its output
    voxel (x, y, z, 1), its offset in mm, and its index in the grid that `to_voxel` leads to.
    """
    anchor, shift = points.placement(to_voxel)
    count = math.prod(points.shape)
    for first in range(0, count, CHUNK):
        part = slice(first, min(first + CHUNK, count))
        z, y, x = np.unravel_index(np.arange(part.start, part.stop), points.shape[::-1])
        voxel = np.stack([x, y, z + points.first_plane, np.ones(len(x))], -1)
        offset = np.zeros((len(x), 3)) if points.offsets is None else points.offsets.reshape(3, -1)[:, part].T
        index = voxel @ anchor[:3].T + offset @ shift[:3, :3].T
        yield part, voxel, offset, index
