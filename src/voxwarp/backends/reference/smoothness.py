"""The smoothness primitives in NumPy. A box's padding makes rolling an axis the same as shifting it."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import COUNT, LEVEL, PAIRS, SPREAD, STEP_SQUARES, STEPS, AxisRate
from voxwarp.device_arrays import Array
from voxwarp.grid import Shape

X_Y_Z = (-1, -2, -3)
FWHM_PER_SIGMA = 2.35482


def widths_from_moments(moments: NDArray[np.float64]) -> NDArray[np.float64]:
    """Classic FWHM in voxels (axis, ...) from moments (MOMENTS, ...); 0 where there is no estimate."""
    count, pairs, steps = moments[COUNT], moments[PAIRS:LEVEL], moments[STEPS:STEP_SQUARES]
    with np.errstate(all="ignore"):
        variance = (moments[SPREAD] - moments[LEVEL] ** 2 / count) / (count - 1)
        loss = (moments[STEP_SQUARES:] - steps**2 / pairs) / (pairs - 1) / (2 * variance)
        valid = (count >= 6) & (pairs >= 6) & (variance > 0) & (loss > 0) & (loss < 1)
        return np.where(valid, FWHM_PER_SIGMA * np.sqrt(-0.25 / np.log1p(-loss)), 0)


def _terms(volume: Array, mask: Array, origin: float) -> NDArray[np.float64]:
    """What each voxel adds to the moments, (MOMENTS, z, y, x)."""
    value = (volume.astype(float) - origin) * mask
    pairs = [mask * np.roll(mask, -1, axis) for axis in X_Y_Z]
    steps = [pair * (np.roll(value, -1, axis) - value) for pair, axis in zip(pairs, X_Y_Z, strict=True)]
    return np.stack([mask, *pairs, value, value**2, *steps, *(step**2 for step in steps)])


def conductance(mask: Array, totals: Array | None, rates: Sequence[AxisRate]) -> tuple[Array, Array, int]:
    out, moving = np.empty((3, *mask.shape[1:]), np.float32), np.zeros(mask.shape, bool)
    for n, (axis, along) in enumerate(zip(X_Y_Z, rates, strict=True)):
        fraction = np.ones(mask.shape[1:])
        if totals is not None:
            width = totals[n] / np.maximum(totals[3 + n], 1) * along.spacing
            ramp = np.clip((along.end - width.astype(float)) / (along.end - along.start), 0, 1)
            fraction = (along.floor + (1 - along.floor) * ramp) * ((width > 0) & (width < along.limit))
        out[n] = along.rate * mask[0] * np.roll(mask[0], -1, axis) * (fraction + np.roll(fraction, -1, axis))
        moving |= along.rate * fraction * mask > 0
    return out, moving.astype(np.float32), int(moving.sum())


def diffuse(volumes: Array, mask: Array, steps: Sequence[Array]) -> None:
    for volume, step in itertools.product(volumes, steps):
        before = volume.astype(float)
        after = before.copy()
        for link, axis in zip(step, X_Y_Z, strict=True):
            inflow = link * (np.roll(before, -1, axis) - before)
            after += inflow - np.roll(inflow, 1, axis)
        volume[...] = after * mask[0]


def difference_moments(volumes: Array, mask: Array, reference: Shape) -> NDArray[np.float64]:
    return np.array(
        [_terms(volume, mask[0], volume[reference[::-1]]).sum(axis=(1, 2, 3)) for volume in volumes]
    )


def local_smoothness(
    volumes: Array, mask: Array, wanted: Array, columns: NDArray[np.int32], totals: Array
) -> None:
    rx, ry, rz = np.abs(columns).max(axis=0).tolist()
    z, y, x = np.nonzero(wanted[0])
    for volume in volumes:
        terms = np.moveaxis(_terms(volume, mask[0], volume[mask[0] > 0].mean()), 0, -1)
        padded = np.ascontiguousarray(np.pad(terms, [(rz, rz), (ry, ry), (rx, rx), (0, 0)]))
        depth, row = len(terms), padded.shape[2]
        centres = (z * padded.shape[1] + y + ry) * row + x + rx
        column, moments = padded[rz : rz + depth].copy(), np.zeros((len(x), terms.shape[-1]))
        for height in range(rz + 1):
            for start in (rz - height, rz + height) if height else ():
                column += padded[start : start + depth]
            for dx, dy, _ in columns[columns[:, 2] == height].tolist():
                moments += column.reshape(-1, terms.shape[-1]).take(centres + dy * row + dx, axis=0)
        widths = widths_from_moments(moments.T)
        totals[:, z, y, x] += np.concatenate([widths, widths > 0])


def autocorrelation(
    volumes: Array, mask: Array, reference: Shape, means: NDArray[np.float64], offsets: NDArray[np.int32]
) -> NDArray[np.float64]:
    """By the correlation theorem, on a box padded so that no offset wraps round."""
    size = (np.array(mask.shape[1:]) + np.abs(offsets).max(axis=0)[::-1]).tolist()
    sums = []
    for volume, mean in zip(volumes, means, strict=True):
        power = (
            np.abs(
                np.fft.rfftn(
                    (volume.astype(float) - volume[reference[::-1]] - mean) * mask[0], size, (0, 1, 2)
                )
            )
            ** 2
        )
        sums.append(np.fft.irfftn(power, size, (0, 1, 2))[tuple(offsets.T[::-1])])
    return np.array(sums)
