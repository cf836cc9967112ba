"""The warp primitives of `protocol.Backend`, in NumPy. Fields are shaped (3, z, y, x), and are in mm."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import ENDLESS, INVERSE_STEPS, FieldOutput, Points, Residual
from voxwarp.backends.reference.sampling import Floats, Interpolator, chunks, is_inside
from voxwarp.device_arrays import Array
from voxwarp.grid import Matrix

# As in kernels/common.
MISS_FACTOR = 10  # a residual over this many times the tolerance counts as a miss
SMALLEST_VOLUME = 1e-6  # stands for the determinant where a warp folds
_SINGULAR = 1e-4  # a Jacobian with no larger a determinant is not inverted

_NUDGE = 1e-6  # the step of a finite difference, in mm


def _written(output: FieldOutput, found: Floats, offset: Floats, voxel: Floats) -> Floats:
    """Return what `output` says to write, shaped (3, point), from the displacements that were found."""
    return (
        output.of_displacement[:3, :3] @ found.T
        + output.of_offset[:3, :3] @ offset.T
        + output.of_voxel[:3] @ voxel.T
    )


def _residual(sizes: Floats, limit: Floats | float) -> Residual:
    """Summarise the sizes of the errors, in mm. Those over `limit` are misses."""
    return Residual(
        rms=float(np.sqrt(np.mean(sizes**2))),
        worst=float(sizes.max()),
        misses=int((sizes > limit).sum()),
        voxels=sizes.size,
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
    """Return a warp's displacement at each point, written as `output` says.

    The edge's displacement holds out to `margin` voxels, and beyond that it is 0. `lone_axis` is only a hint
    that saves work, and is not used here.
    """
    out = np.empty((3, *points.shape[::-1]), np.float32)
    warp = Interpolator(field, kernel)
    for part, voxel, offset, index in chunks(points, to_voxel):
        move = warp.held(index)
        if margin < ENDLESS:
            move[~is_inside(index, field.shape[1:], margin)] = 0
        out.reshape(3, -1)[:, part] = _written(output, move, offset, voxel)
    return out


def _solve(
    warp: Interpolator, to_voxel: Matrix, target: Floats, tolerance: float, steps: int
) -> tuple[Floats, Floats]:
    """Solve move + warp(target + move) = 0 at each target, by damped Newton steps.

    Targets are indices of the warp's grid. Return the moves (point, 3) and their errors' sizes, both in mm.
    """

    def error_of(move: Floats, which: NDArray[np.intp]) -> Floats:
        return move + warp.held(target[which] + move @ to_voxel[:3, :3].T)

    move = np.zeros_like(target)
    damping = np.ones(len(target))
    error = error_of(move, np.arange(len(target)))
    for _ in range(steps):
        size = np.linalg.norm(error, axis=1)
        todo = np.flatnonzero(size > tolerance)
        if not todo.size:
            break
        slopes = [(error_of(move[todo] + _NUDGE * unit, todo) - error[todo]) / _NUDGE for unit in np.eye(3)]
        jacobian = np.stack(slopes, -1)
        jacobian[np.abs(np.linalg.det(jacobian)) <= _SINGULAR] = np.eye(3)  # which takes a fixed-point step
        step = np.linalg.solve(jacobian, error[todo, :, None])[..., 0]
        trial = move[todo] - damping[todo, None] * step
        trial_error = error_of(trial, todo)

        # Keep each trial that is better, and lengthen its next step. Shorten the others'.
        better = np.linalg.norm(trial_error, axis=1) < size[todo]
        move[todo[better]] = trial[better]
        error[todo[better]] = trial_error[better]
        damping[todo] = np.where(better, np.minimum(1, 2 * damping[todo]), 0.4 * damping[todo])
    return move, np.linalg.norm(error, axis=1)


def invert_warp(
    field: Array,
    to_voxel: Matrix,
    points: Points,
    kernel: str,
    output: FieldOutput,
    tolerance: float,
    steps: int = INVERSE_STEPS,
) -> tuple[Array, Residual]:
    """Return the displacement from each point to the place that the warp sends there, and the residual."""
    out = np.empty((3, *points.shape[::-1]), np.float32)
    sizes = np.empty(math.prod(points.shape))
    warp = Interpolator(field, kernel)
    for part, voxel, offset, index in chunks(points, to_voxel):
        move, sizes[part] = _solve(warp, to_voxel, index, tolerance, steps)
        out.reshape(3, -1)[:, part] = _written(output, move, offset, voxel)
    return out, _residual(sizes, MISS_FACTOR * tolerance)


def refine_root(
    root: Array, square: Array, to_voxel: Matrix, kernel: str, tolerance: float, out: Array | None = None
) -> tuple[Array, Residual]:
    """Return a better square root of the warp `square`, and the residual of the root that was given.

    The root gains half of the difference between `square` and the root applied twice. `out` is not used.
    """
    to_mm = np.asarray(np.linalg.inv(to_voxel), float)
    moved_once = Points(root.shape[:0:-1], to_mm, offsets=root)
    error = square - sample_warp(root, to_voxel, moved_once, kernel, FieldOutput.total())
    return root + error / 2, _residual(np.linalg.norm(error.astype(float), axis=0), tolerance)


def weighted_sum(
    fields: Sequence[Array], weights: Sequence[float], out: Array | None = None
) -> tuple[Array, float]:
    """Return the weighted sum of the fields, in `out` if that is given, and its largest magnitude."""
    total = np.asarray(sum(field * np.float64(weight) for field, weight in zip(fields, weights, strict=True)))
    if out is None:
        out = np.empty(total.shape, np.float32)
    out[...] = total
    return out, float(np.abs(total).max())


def _plane_slopes(field: Array, z: int, stencil: str) -> Floats:
    """Return a field's derivatives in plane `z`, in mm per voxel, shaped (y, x, component, axis).

    The central stencil takes differences between a voxel's two neighbours. The other two take the mean of
    the differences along two opposite edges of the cell between a voxel and the next ones.
    """
    # `here`, `high` and `low` each hold the indices to read along x, y and z.
    sizes = field.shape[:0:-1]
    here = [np.arange(sizes[0]), np.arange(sizes[1]), np.array([z])]
    if stencil == "inward":  # the last voxel takes the cell before it
        here = [np.minimum(index, max(size - 2, 0)) for index, size in zip(here, sizes, strict=True)]
    high = [np.minimum(index + 1, size - 1) for index, size in zip(here, sizes, strict=True)]
    low = [np.maximum(index - 1, 0) for index in here]

    def read(index: list[NDArray[np.int64]], axis: int, along: list[NDArray[np.int64]]) -> Floats:
        """Return the field (component, y, x) at `index`, but with the indices of `along` on one axis."""
        x, y, (plane,) = (along[n] if n == axis else index[n] for n in range(3))
        return field[:, plane][:, y[:, None], x].astype(float)

    slopes = []
    for axis in range(3):
        if stencil == "central":
            span = np.maximum(high[axis] - low[axis], 1)
            if axis == 1:
                span = span[:, None]
            slopes.append((read(here, axis, high) - read(here, axis, low)) / span)
        else:
            slopes.append(sum(read(edge, axis, high) - read(edge, axis, here) for edge in (here, high)) / 2)
    return np.moveaxis(np.stack(slopes, -1), 0, 2)


def jacobian(
    field: Array, to_voxel: Matrix, names: Sequence[str], stencil: str, planes: range | None = None
) -> tuple[Array, int]:
    """Return the named functionals of a warp's Jacobian and the count of folds, in these planes or in all."""
    planes = planes or range(field.shape[1])
    out = np.empty((len(names), len(planes), *field.shape[2:]), np.float32)
    # Folds are counted only within these sizes. On the last faces AFNI's stencil has no cell to measure, and
    # a turned warp would seem to fold. The inward stencil repeats the cell before.
    nz, ny, nx = field.shape[1:]
    if stencil != "central":
        nz, ny, nx = (max(1, size - 1) for size in (nz, ny, nx))
    folds = 0
    for z in planes:
        matrices = np.eye(3) + _plane_slopes(field, z, stencil) @ to_voxel[:3, :3]  # (y, x, 3, 3)
        det = np.linalg.det(matrices)
        scale = np.maximum(np.abs(det), SMALLEST_VOLUME) ** (2 / 3)
        values = {
            "bulk": det - 1,
            "shear": np.maximum((matrices**2).sum(axis=(2, 3)) / scale - 3, 0),
            "vorticity": ((matrices - matrices.swapaxes(2, 3)) ** 2).sum(axis=(2, 3)) / 2 / scale,
            "log_jacobian": np.log(np.maximum(det, SMALLEST_VOLUME)),
            "jacobian": det,
            "volume_ratio": np.abs(det),
        }
        for channel, name in enumerate(names):
            out[channel, z - planes.start] = values[name]
        if z < nz:
            folds += int((det[:ny, :nx] <= 0).sum())
    return out, folds
