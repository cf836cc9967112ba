"""The smoothness primitives of `protocol.Backend`, in NumPy.

They take padded boxes, whose padding lies outside the mask. So rolling an axis is the same as shifting it.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import COUNT, LEVEL, MOMENTS, PAIRS, SPREAD, STEP_SQUARES, STEPS, AxisRate
from voxwarp.device_arrays import Array
from voxwarp.grid import Shape

X_Y_Z = (-1, -2, -3)  # the array's axes that run along x, y and z
FWHM_PER_SIGMA = 2.35482
_FEWEST_FOR_A_WIDTH = 6  # voxels, and pairs of neighbours, as in kernels/common/smoothness.h


def widths_from_moments(moments: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the classic FWHM in voxels, shaped (axis, ...), from moments shaped (MOMENTS, ...).

    It is the width of the Gaussian that would give white noise the same correlation between neighbours.
    It is 0 where there is no estimate.
    """
    count = moments[COUNT]
    pairs = moments[PAIRS:LEVEL]
    steps = moments[STEPS:STEP_SQUARES]
    with np.errstate(all="ignore"):
        variance = (moments[SPREAD] - moments[LEVEL] ** 2 / count) / (count - 1)
        step_variance = (moments[STEP_SQUARES:] - steps**2 / pairs) / (pairs - 1)
        loss = step_variance / (2 * variance)  # one minus the correlation between neighbours
        enough = (count >= _FEWEST_FOR_A_WIDTH) & (pairs >= _FEWEST_FOR_A_WIDTH)
        valid = enough & (variance > 0) & (loss > 0) & (loss < 1)
        return np.where(valid, FWHM_PER_SIGMA * np.sqrt(-0.25 / np.log1p(-loss)), 0)


def _terms(volume: Array, mask: Array, origin: float) -> NDArray[np.float64]:
    """Return what each voxel adds to the moments, shaped (MOMENTS, z, y, x), with values about `origin`."""
    value = (volume.astype(float) - origin) * mask
    pairs = [mask * np.roll(mask, -1, axis) for axis in X_Y_Z]
    steps = [pair * (np.roll(value, -1, axis) - value) for pair, axis in zip(pairs, X_Y_Z, strict=True)]
    return np.stack([mask, *pairs, value, value**2, *steps, *(step**2 for step in steps)])


def conductance(mask: Array, totals: Array | None, rates: Sequence[AxisRate]) -> tuple[Array, Array, int]:
    """Return one step's conductances (axis, z, y, x), the mask of voxels that still diffuse, and their count.

    The conductance between two neighbours in the mask is the sum of their rates. `totals` are those of
    `local_smoothness`; with None, every voxel gets the full rate.
    """
    out = np.empty((3, *mask.shape[1:]), np.float32)
    diffusing = np.zeros(mask.shape, bool)
    for n, (axis, along) in enumerate(zip(X_Y_Z, rates, strict=True)):
        fraction = np.ones(mask.shape[1:])  # of this axis's rate
        if totals is not None:
            width = totals[n] / np.maximum(totals[3 + n], 1) * along.spacing  # the mean FWHM, in mm
            ramp = np.clip((along.end - width.astype(float)) / (along.end - along.start), 0, 1)
            fraction = (along.floor + (1 - along.floor) * ramp) * ((width > 0) & (width < along.limit))
        out[n] = along.rate * mask[0] * np.roll(mask[0], -1, axis) * (fraction + np.roll(fraction, -1, axis))
        diffusing |= along.rate * fraction * mask > 0
    return out, diffusing.astype(np.float32), int(diffusing.sum())


def diffuse(volumes: Array, mask: Array, steps: Sequence[Array]) -> None:
    """Take each volume through Euler steps of diffusion, in place. Each step is an array of conductances."""
    for volume, step in itertools.product(volumes, steps):
        before = volume.astype(float)
        after = before.copy()
        for link, axis in zip(step, X_Y_Z, strict=True):
            inflow = link * (np.roll(before, -1, axis) - before)  # from the next voxel, which loses as much
            after += inflow - np.roll(inflow, 1, axis)
        volume[...] = after * mask[0]


def difference_moments(volumes: Array, mask: Array, reference: Shape) -> NDArray[np.float64]:
    """Return each volume's moments over the mask, (volume, MOMENTS), about its value at voxel `reference`."""
    return np.array(
        [_terms(volume, mask[0], volume[reference[::-1]]).sum(axis=(1, 2, 3)) for volume in volumes]
    )


def local_smoothness(
    volumes: Array, mask: Array, wanted: Array, columns: NDArray[np.int32], totals: Array
) -> None:
    """Add each volume's classic widths at the `wanted` voxels to totals[:3], and count them in totals[3:].

    Widths are in voxels, along x, y and z. Each row (dx, dy, h) of `columns` adds the offsets
    (dx, dy, -h..h) to the neighbourhood.
    """
    reach_x, reach_y, reach_z = np.abs(columns).max(axis=0).tolist()
    padding = [(reach_z, reach_z), (reach_y, reach_y), (reach_x, reach_x), (0, 0)]
    z, y, x = np.nonzero(wanted[0])
    for volume in volumes:
        mean = volume[mask[0] > 0].mean()
        terms = np.moveaxis(_terms(volume, mask[0], mean), 0, -1)  # (z, y, x, MOMENTS)
        depth = len(terms)
        padded = np.ascontiguousarray(np.pad(terms, padding))
        _, rows, row_length, _ = padded.shape

        # At each voxel, the sum over a column that grows by a plane at each end on every turn.
        column_sums = padded[reach_z : reach_z + depth].copy()
        flat_sums = column_sums.reshape(-1, MOMENTS)  # a view, so it grows too
        centres = (z * rows + y + reach_y) * row_length + x + reach_x  # the wanted voxels in that view
        moments = np.zeros((len(centres), MOMENTS))
        for height in range(reach_z + 1):
            if height > 0:
                for start in (reach_z - height, reach_z + height):
                    column_sums += padded[start : start + depth]
            for dx, dy, _ in columns[columns[:, 2] == height].tolist():
                moments += flat_sums.take(centres + dy * row_length + dx, axis=0)

        widths = widths_from_moments(moments.T)
        totals[:, z, y, x] += np.concatenate([widths, widths > 0])


def autocorrelation(
    volumes: Array, mask: Array, reference: Shape, means: NDArray[np.float64], offsets: NDArray[np.int32]
) -> NDArray[np.float64]:
    """Return the sums (volume, offset) of products about the mean, over pairs of voxels in the mask.

    Each of `means` is relative to its volume's value at voxel `reference`. The sums come from the
    correlation theorem, on a box that is padded so that no offset wraps round.
    """
    axes = (0, 1, 2)
    padded_shape = (np.array(mask.shape[1:]) + np.abs(offsets).max(axis=0)[::-1]).tolist()
    dx, dy, dz = offsets.T
    sums = []
    for volume, mean in zip(volumes, means, strict=True):
        centred = (volume.astype(float) - volume[reference[::-1]] - mean) * mask[0]
        power = np.abs(np.fft.rfftn(centred, padded_shape, axes)) ** 2
        at_every_offset = np.fft.irfftn(power, padded_shape, axes)
        sums.append(at_every_offset[dz, dy, dx])
    return np.array(sums)
