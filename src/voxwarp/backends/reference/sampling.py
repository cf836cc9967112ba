"""Interpolation in NumPy. Points go through in chunks, as float64 arrays (point, axis)."""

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

CHUNK = 4096


def is_inside(index: Floats, shape_zyx: Sequence[int], margin: float) -> NDArray[np.bool_]:
    return np.asarray(((index >= -margin) & (index < np.array(shape_zyx[::-1]) - 1 + margin)).all(axis=1))


class Interpolator:
    def __init__(self, channels: Array, kernel: str) -> None:
        self.kernel, self.top = kernel, np.array(channels.shape[:0:-1]) - 1
        taps = TAPS[kernel]
        padded = np.pad(channels, [(0, 0)] + [(taps // 2, taps // 2)] * 3, mode="edge")
        self.windows = sliding_window_view(padded, (taps,) * 3, axis=(1, 2, 3))

    def __call__(self, index: Floats) -> Floats:
        """Values (point, channel) at any indices. Far past a face, they are those at its edge."""
        index = np.where(index >= self.top + 1, self.top, np.maximum(index, -1))
        cell = np.floor(index).astype(int)
        wx, wy, wz = (weights(self.kernel, fraction) for fraction in (index - cell).T)
        block = self.windows[:, cell[:, 2] + 1, cell[:, 1] + 1, cell[:, 0] + 1]
        rows = block.reshape(*block.shape[:2], -1, wx.shape[1]) @ wx[:, :, None]
        return np.einsum("cnk,nk->nc", rows[..., 0], (wz[:, :, None] * wy[:, None]).reshape(len(index), -1))

    def held(self, index: Floats) -> Floats:
        return self(np.clip(np.nan_to_num(index), 0, self.top))


def chunks(points: Points, to_voxel: Matrix) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
    """Each chunk's place in the output, its voxels (x, y, z, 1), offsets, and sampled indices."""
    anchor, shift = points.placement(to_voxel)
    count = math.prod(points.shape)
    for first in range(0, count, CHUNK):
        part = slice(first, min(first + CHUNK, count))
        z, y, x = np.unravel_index(np.arange(part.start, part.stop), points.shape[::-1])
        voxel = np.stack([x, y, z + points.first_plane, np.ones(len(x))], -1)
        offset = np.zeros((len(x), 3)) if points.offsets is None else points.offsets.reshape(3, -1)[:, part].T
        yield part, voxel, offset, voxel @ anchor[:3].T + offset @ shift[:3, :3].T
