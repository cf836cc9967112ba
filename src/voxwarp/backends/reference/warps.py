"""The warp primitives in NumPy."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import ENDLESS, FieldOutput, Points, Residual
from voxwarp.backends.reference.sampling import Floats, Interpolator, chunks, is_inside
from voxwarp.device_arrays import Array
from voxwarp.grid import Matrix

MAX_ROUNDS, MISS_FACTOR, SMALLEST_VOLUME = 48, 10, 1e-6  # as in kernels/common


def _written(output: FieldOutput, found: Floats, offset: Floats, voxel: Floats) -> Floats:
    return (
        output.of_displacement[:3, :3] @ found.T
        + output.of_offset[:3, :3] @ offset.T
        + output.of_voxel[:3] @ voxel.T
    )


def _residual(sizes: Floats, limit: Floats | float) -> Residual:
    return Residual(
        float(np.sqrt(np.mean(sizes**2))), float(sizes.max()), int((sizes > limit).sum()), sizes.size
    )


def sample_warp(
    field: Array,
    to_voxel: Matrix,
    points: Points,
    kernel: str,
    output: FieldOutput,
    margin: float = ENDLESS,
    lone_axis: int | None = None,
) -> Array:
    out = np.empty((3, *points.shape[::-1]), np.float32)
    warp = Interpolator(field, kernel)
    for part, voxel, offset, index in chunks(points, to_voxel):
        move = warp.held(index)
        if margin < ENDLESS:
            move[~is_inside(index, field.shape[1:], margin)] = 0
        out.reshape(3, -1)[:, part] = _written(output, move, offset, voxel)
    return out


def _solve(warp: Interpolator, to_voxel: Matrix, target: Floats, tolerance: float) -> tuple[Floats, Floats]:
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
    field: Array, to_voxel: Matrix, points: Points, kernel: str, output: FieldOutput, tolerance: float
) -> tuple[Array, Residual]:
    out, sizes = np.empty((3, *points.shape[::-1]), np.float32), np.empty(math.prod(points.shape))
    warp = Interpolator(field, kernel)
    for part, voxel, offset, index in chunks(points, to_voxel):
        move, sizes[part] = _solve(warp, to_voxel, index, tolerance)
        out.reshape(3, -1)[:, part] = _written(output, move, offset, voxel)
    return out, _residual(sizes, MISS_FACTOR * tolerance)


def refine_root(
    root: Array, square: Array, to_voxel: Matrix, kernel: str, tolerance: float, out: Array | None = None
) -> tuple[Array, Residual]:
    points = Points(root.shape[:0:-1], np.asarray(np.linalg.inv(to_voxel), float), root)
    error = square - sample_warp(root, to_voxel, points, kernel, FieldOutput.total())
    return root + error / 2, _residual(np.linalg.norm(error.astype(float), axis=0), tolerance)


def weighted_sum(
    fields: Sequence[Array], weights: Sequence[float], out: Array | None = None
) -> tuple[Array, float]:
    total = np.asarray(sum(field * np.float64(weight) for field, weight in zip(fields, weights, strict=True)))
    out = np.empty(total.shape, np.float32) if out is None else out
    out[...] = total
    return out, float(np.abs(total).max())


def _plane_slopes(field: Array, z: int, stencil: str) -> Floats:
    """Derivatives (y, x, component, axis) per voxel, in one plane."""
    here = [np.arange(field.shape[3]), np.arange(field.shape[2]), np.array([z])]
    if stencil == "inward":
        here = [
            np.minimum(index, max(size - 2, 0)) for index, size in zip(here, field.shape[:0:-1], strict=True)
        ]
    high = [np.minimum(index + 1, size - 1) for index, size in zip(here, field.shape[:0:-1], strict=True)]
    low = [np.maximum(index - 1, 0) for index in here]

    def read(index: list[NDArray[np.int64]], axis: int, along: list[NDArray[np.int64]]) -> Floats:
        x, y, (plane,) = (along[n] if n == axis else index[n] for n in range(3))
        return field[:, plane][:, y[:, None], x].astype(float)

    slopes = []
    for axis in range(3):
        if stencil == "central":
            span = np.maximum(high[axis] - low[axis], 1).reshape((-1, 1) if axis == 1 else -1)
            slopes.append((read(here, axis, high) - read(here, axis, low)) / span)
        else:
            slopes.append(sum(read(edge, axis, high) - read(edge, axis, here) for edge in (here, high)) / 2)
    return np.moveaxis(np.stack(slopes, -1), 0, 2)


def jacobian(
    field: Array, to_voxel: Matrix, names: Sequence[str], stencil: str, planes: range | None = None
) -> tuple[Array, int]:
    planes = planes or range(field.shape[1])
    out, folds = np.empty((len(names), len(planes), *field.shape[2:]), np.float32), 0
    for z in planes:
        j = np.eye(3) + _plane_slopes(field, z, stencil) @ to_voxel[:3, :3]
        det = np.linalg.det(j)
        scale = np.maximum(np.abs(det), SMALLEST_VOLUME) ** (2 / 3)
        values = {
            "bulk": det - 1,
            "shear": np.maximum((j**2).sum(axis=(2, 3)) / scale - 3, 0),
            "vorticity": ((j - j.swapaxes(2, 3)) ** 2).sum(axis=(2, 3)) / 2 / scale,
            "log_jacobian": np.log(np.maximum(det, SMALLEST_VOLUME)),
            "jacobian": det,
            "volume_ratio": np.abs(det),
        }
        for channel, name in enumerate(names):
            out[channel, z - planes.start] = values[name]
        # On the last faces AFNI's stencil has no cell to measure, and a turned warp would seem to fold.
        nz, ny, nx = (size if stencil == "central" else max(1, size - 1) for size in field.shape[1:])
        folds += int((det[:ny, :nx] <= 0).sum()) * (z < nz)
    return out, folds
