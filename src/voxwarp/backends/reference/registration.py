"""The registration primitives of `protocol.Backend`, in NumPy. The protocol says what each computes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import POSE_SUMS, Match, Motion, StepRule, Taps, Window
from voxwarp.backends.reference.sampling import Floats
from voxwarp.device_arrays import Array
from voxwarp.grid import Matrix

# As in kernels/common/correlation.h and deform.h.
LEAST_WEIGHT = 1e-6
FILLING = 1e-3
INSIDE_SHARE = 0.75
LEAST_VOLUME = 0.2


def _averaged(volumes: Array, taps: Sequence[Taps], holds_edge: bool) -> Floats:
    """Return the averages over five voxels along x, y and z of an array (..., z, y, x)."""
    from scipy.ndimage import correlate1d

    averages = np.asarray(volumes, float)
    for axis, (centre, near, far) in enumerate(taps):
        weights = [far, near, centre, near, far]
        averages = correlate1d(averages, weights, -1 - axis, mode="nearest" if holds_edge else "constant")
    return averages


def _beside(volumes: Array, axis: int, step: int) -> Floats:
    """Return the values one voxel away along x, y or z. A face gives its own."""
    places = np.arange(volumes.shape[-1 - axis]) + step
    return np.take(volumes, places, -1 - axis, mode="clip").astype(float)


def _central_differences(volumes: Array) -> Floats:
    """Return the differences per voxel (axis, ..., z, y, x) along x, y and z."""
    return np.stack([(_beside(volumes, axis, 1) - _beside(volumes, axis, -1)) / 2 for axis in range(3)])


def smooth(volumes: Array, taps: Sequence[Taps]) -> Array:
    return _averaged(volumes, taps, holds_edge=True).astype(np.float32)


def weigh_voxels(image: Array, taps: Taps, tissue: float | None) -> Array:
    weighted = image[0].astype(float)
    weights = image[1].astype(float) if len(image) == 2 else np.ones_like(weighted)
    in_tissue = weights if tissue is None else weights * (np.abs(weighted) > tissue * weights)
    near_values, near_weights, near_tissue = _averaged([weighted, weights, in_tissue], [taps] * 3, True)
    values = (weighted + FILLING * near_values) / (weights + FILLING * near_weights + LEAST_WEIGHT**2)
    share = near_tissue / (near_weights + LEAST_WEIGHT**2)
    inside = np.clip((share - INSIDE_SHARE) / (1 - INSIDE_SHARE), 0, 1)
    return np.stack([values, weights * inside], dtype=np.float32)


def _pulled(source: Array, pose: Matrix, places: Floats) -> tuple[Floats, Floats]:
    """Return the source's values and weights where a pose sends the master's `places` (3, z, y, x)."""
    from scipy.ndimage import map_coordinates

    index = np.tensordot(pose[:3, :3], places, 1) + pose[:3, 3, None, None, None]
    middle = (np.array(source.shape[:0:-1])[:, None, None, None] - 1) / 2
    weights = np.clip(middle + 1 - np.abs(index - middle), 0, 1).prod(axis=0)
    values, *own = (
        map_coordinates(channel, index[::-1], float, order=1, mode="nearest") for channel in source
    )
    return values, weights * own[0] if own else weights


def correlate(
    master: Array, source: Array, poses: Matrix, field: Array | None, window: Window, out: Match
) -> None:
    places = np.indices(master.shape[1:], float)[::-1]
    if field is not None:
        places = places + field
    taps = [window.taps] * 3
    fixed = master[0].astype(float)
    for number, pose in enumerate(poses):
        moving, weights = _pulled(source, pose, places)
        if len(master) == 2:
            weights = weights * master[1]
        share = _averaged(weights, taps, holds_edge=False)
        products = [fixed, moving, fixed**2, moving**2, fixed * moving]
        means = _averaged(weights * products, taps, holds_edge=False) / (share + LEAST_WEIGHT)
        variances = np.maximum(means[2:4] - means[:2] ** 2, 0)
        covariance = means[4] - means[0] * means[1]
        if not window.either_sign:
            covariance = np.maximum(covariance, 0)
        spreads = variances + np.reshape(window.floors, (2, 1, 1, 1))
        square = covariance**2 / spreads.prod(axis=0)

        of_master = 4 * square * covariance / spreads.prod(axis=0)
        of_source = -4 * square**2 / spreads[1]
        terms = [of_master, of_source, -of_master * means[0] - of_source * means[1]]
        sums = _averaged(terms, taps, holds_edge=False)
        out.warped[number] = moving
        out.slope[number] = weights * (sums[0] * fixed + sums[1] * moving + sums[2])
        if out.fit is not None:
            out.fit[2 * number] = share * square**2
            out.fit[2 * number + 1] = share * (variances / spreads).prod(axis=0) ** 2


def pose_sums(match: Match) -> NDArray[np.float64]:
    assert match.fit is not None
    count, *shape = match.warped.shape
    from_middle = np.indices(shape, float).reshape(3, -1).T - (np.array(shape) - 1) / 2
    places = np.column_stack([from_middle[:, ::-1], np.ones(len(from_middle))])
    sums = np.empty((count, POSE_SUMS))
    for number in range(count):
        force = match.slope[number] * _central_differences(match.warped[number])
        sums[number, :12] = (force.reshape(3, -1) @ places).ravel()
    sums[:, 12:] = match.fit.reshape(count, 2, -1).sum(axis=2, dtype=float)
    return sums


def step_field(field: Array, match: Match, motion: Motion, rule: StepRule, out: Array) -> None:
    force = match.slope[0] * _central_differences(match.warped[0])
    force = _averaged(force, [rule.force_taps] * 3, holds_edge=False)
    motion.momentum[...] = force + rule.memory * (motion.momentum - force)
    jacobian = np.moveaxis(_central_differences(field), (0, 1), (-1, -2)) + np.eye(3)
    motion.pressure[0] = np.log(np.clip(np.linalg.det(jacobian), LEAST_VOLUME, 1 / LEAST_VOLUME))
    step = np.clip(rule.bulk * _central_differences(motion.pressure[0]) + rule.gain * motion.momentum, -1, 1)
    moved = field + step
    for axis, along in enumerate(step):
        moved += along * np.where(
            along > 0, _beside(field, axis, 1) - field, field - _beside(field, axis, -1)
        )
    out[...] = _averaged(moved, [rule.field_taps] * 3, holds_edge=True)
