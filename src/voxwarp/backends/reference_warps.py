"""The warp primitives in NumPy. Points go through in chunks, as float64 arrays (point, axis)."""

import math
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from voxwarp.backends.protocol import Mix, Points, Residual
from voxwarp.backends.weights import OVERSHOOTING, TAPS, weights
from voxwarp.grid import Matrix
from voxwarp.volume import Array

Floats: TypeAlias = NDArray[np.float64]

CHUNK = 4096
MAX_ROUNDS, MISS_FACTOR, SMALLEST_VOLUME = 48, 10, 1e-6  # as in kernels/common


class _Interpolator:
    def __init__(self, channels: Array, kernel: str) -> None:
        self.kernel, self.top = kernel, np.array(channels.shape[:0:-1]) - 1
        taps = TAPS[kernel]
        padded = np.pad(channels, [(0, 0)] + [(taps // 2, taps // 2)] * 3, mode="edge")
        self.windows = sliding_window_view(padded, (taps,) * 3, axis=(1, 2, 3))

    def inside(self, index: Floats) -> NDArray[np.bool_]:
        return np.asarray(((index >= -0.499) & (index <= self.top + 0.499)).all(axis=1))

    def __call__(self, index: Floats) -> Floats:
        """Values (point, channel) at indices between -1 and the size of the grid."""
        cell = np.floor(index).astype(int)
        wx, wy, wz = (weights(self.kernel, fraction) for fraction in (index - cell).T)
        block = self.windows[:, cell[:, 2] + 1, cell[:, 1] + 1, cell[:, 0] + 1]
        rows = block.reshape(*block.shape[:2], -1, wx.shape[1]) @ wx[:, :, None]
        return np.einsum("cnk,nk->nc", rows[..., 0], (wz[:, :, None] * wy[:, None]).reshape(len(index), -1))

    def held(self, index: Floats) -> Floats:
        return self(np.clip(np.nan_to_num(index), 0, self.top))


def _chunks(points: Points, to_voxel: Matrix) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
    """Each chunk's place in the output, its voxels (x, y, z, 1), offsets, and sampled indices."""
    anchor, shift = points.placement(to_voxel)
    count = math.prod(points.shape)
    for first in range(0, count, CHUNK):
        part = slice(first, min(first + CHUNK, count))
        z, y, x = np.unravel_index(np.arange(part.start, part.stop), points.shape[::-1])
        voxel = np.stack([x, y, z, np.ones(len(x))], -1)
        offset = np.zeros((len(x), 3)) if points.offsets is None else points.offsets.reshape(3, -1)[:, part].T
        yield part, voxel, offset, voxel @ anchor[:3].T + offset @ shift[:3, :3].T


def _mixed(mix: Mix, move: Floats, offset: Floats, voxel: Floats) -> Floats:
    return mix.gain[:3, :3] @ move.T + mix.carry[:3, :3] @ offset.T + mix.base[:3] @ voxel.T


def _residual(sizes: Floats, limit: Floats | float) -> Residual:
    return Residual(float(np.sqrt(np.mean(sizes**2))), float(sizes.max()), int((sizes > limit).sum()))


def sample_image(volumes: Array, points: Points, to_voxel: Matrix, kernel: str) -> Array:
    out = np.zeros((len(volumes), *points.shape[::-1]), np.float32)
    for volume, matrix, result in zip(volumes, to_voxel, out, strict=True):
        interpolate = _Interpolator(volume[None], kernel)
        bounds = (volume.min(), volume.max()) if kernel in OVERSHOOTING else (-np.inf, np.inf)
        for part, _, _, index in _chunks(points, matrix):
            inside = interpolate.inside(index)
            if inside.any():
                result.reshape(-1)[part][inside] = np.clip(interpolate(index[inside])[:, 0], *bounds)
    return out


def sample_warp(
    field: Array, to_voxel: Matrix, points: Points, kernel: str, mix: Mix, vanishes: bool = False
) -> Array:
    out = np.empty((3, *points.shape[::-1]), np.float32)
    warp = _Interpolator(field, kernel)
    for part, voxel, offset, index in _chunks(points, to_voxel):
        move = warp.held(index)
        if vanishes:
            move[~warp.inside(index)] = 0
        out.reshape(3, -1)[:, part] = _mixed(mix, move, offset, voxel)
    return out


def _solve(warp: _Interpolator, to_voxel: Matrix, target: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Damped Newton steps on move + d(target + move) = 0. Returns the moves and their residuals."""

    def error_of(move: Floats, which: NDArray[np.intp]) -> Floats:
        return move + warp.held(target[which] + move @ to_voxel[:3, :3].T)

    move, damping = np.zeros_like(target), np.ones(len(target))
    error = error_of(move, np.arange(len(target)))
    for _ in range(MAX_ROUNDS):
        size = np.linalg.norm(error, axis=1)
        todo = np.flatnonzero(size > tolerance)
        if not todo.size:
            break
        slopes = [(error_of(move[todo] + 1e-6 * unit, todo) - error[todo]) / 1e-6 for unit in np.eye(3)]
        jacobian = np.stack(slopes, -1)
        jacobian[np.abs(np.linalg.det(jacobian)) <= 1e-4] = np.eye(3)
        trial = move[todo] - damping[todo, None] * np.linalg.solve(jacobian, error[todo, :, None])[..., 0]
        trial_error = error_of(trial, todo)
        better = np.linalg.norm(trial_error, axis=1) < size[todo]
        move[todo[better]], error[todo[better]] = trial[better], trial_error[better]
        damping[todo] = np.where(better, np.minimum(1, 2 * damping[todo]), 0.4 * damping[todo])
    return move, np.linalg.norm(error, axis=1)


def invert_warp(
    field: Array, to_voxel: Matrix, points: Points, kernel: str, mix: Mix, tolerance: float
) -> tuple[Array, Residual]:
    out, sizes = np.empty((3, *points.shape[::-1]), np.float32), np.empty(math.prod(points.shape))
    warp = _Interpolator(field, kernel)
    for part, voxel, offset, index in _chunks(points, to_voxel):
        move, sizes[part] = _solve(warp, to_voxel, index, tolerance)
        out.reshape(3, -1)[:, part] = _mixed(mix, move, offset, voxel)
    return out, _residual(sizes, MISS_FACTOR * tolerance)


def refine_root(
    root: Array, square: Array, to_voxel: Matrix, kernel: str, tolerance: float
) -> tuple[Array, Residual]:
    points = Points(root.shape[:0:-1], np.asarray(np.linalg.inv(to_voxel), float), root)
    error = square - sample_warp(root, to_voxel, points, kernel, Mix.displacement())
    return root + error / 2, _residual(np.linalg.norm(error.astype(float), axis=0), tolerance)


def _plane_slopes(field: Array, z: int, central: bool) -> Floats:
    """Derivatives (y, x, component, axis) per voxel, in one plane."""
    here = [np.arange(field.shape[3]), np.arange(field.shape[2]), np.array([z])]
    high = [np.minimum(index + 1, size - 1) for index, size in zip(here, field.shape[:0:-1], strict=True)]
    low = [np.maximum(index - 1, 0) for index in here]

    def read(index: list[NDArray[np.int64]], axis: int, along: list[NDArray[np.int64]]) -> Floats:
        x, y, (plane,) = (along[n] if n == axis else index[n] for n in range(3))
        return field[:, plane][:, y[:, None], x].astype(float)

    slopes = []
    for axis in range(3):
        if central:
            span = np.maximum(high[axis] - low[axis], 1).reshape((-1, 1) if axis == 1 else -1)
            slopes.append((read(here, axis, high) - read(here, axis, low)) / span)
        else:
            slopes.append(sum(read(edge, axis, high) - read(edge, axis, here) for edge in (here, high)) / 2)
    return np.moveaxis(np.stack(slopes, -1), 0, 2)


def jacobian(field: Array, to_voxel: Matrix, names: Sequence[str], central: bool) -> tuple[Array, int]:
    out, folds = np.empty((len(names), *field.shape[1:]), np.float32), 0
    for z in range(field.shape[1]):
        j = np.eye(3) + _plane_slopes(field, z, central) @ to_voxel[:3, :3]
        det = np.linalg.det(j)
        scale = np.maximum(np.abs(det), SMALLEST_VOLUME) ** (2 / 3)
        values = {
            "bulk": det - 1,
            "shear": np.maximum((j**2).sum(axis=(2, 3)) / scale - 3, 0),
            "vorticity": ((j - j.swapaxes(2, 3)) ** 2).sum(axis=(2, 3)) / 2 / scale,
            "log_jacobian": np.log(np.maximum(det, SMALLEST_VOLUME)),
        }
        for channel, name in enumerate(names):
            out[channel, z] = values[name]
        folds += int((det <= 0).sum())
    return out, folds
