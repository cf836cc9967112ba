"""Smoothness from differences between neighbours.

Widths are FWHM in mm, and 0 where there is no estimate. Their axes run x, y, z. Volumes are a region's boxes,
on the device. A box is padded with zeros, so rolling its mask along an axis is the same as shifting it.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.reference.smoothness import FWHM_PER_SIGMA, widths_from_moments
from voxwarp.device_arrays import Array, to_host
from voxwarp.smoothing.neighbourhood import within_box
from voxwarp.smoothing.region import Region

FEWEST_TRIPLES = 6  # a two-step estimate needs this many runs of three voxels inside the mask
CAUTION_DECAY = 0.888  # a correction that would leave nothing of the mean shrinks by this until it does not


def classic_widths(volumes: Array, region: Region) -> NDArray[np.float64]:
    """Return widths (volume, axis) from the variance of first differences."""
    moments = region.backend.difference_moments(volumes, region.mask, region.reference)
    return widths_from_moments(moments.T).T * region.like.grid.spacing


def local_totals(
    batches: Iterable[Array], region: Region, columns: NDArray[np.int32], wanted: Array, unknown: float = 0
) -> Array:
    """Return the totals over all volumes of the classic widths about each voxel of the mask `wanted`.

    They are (6, z, y, x) on the device: three sums of widths in voxels, then three counts of estimates.
    `columns` is the neighbourhood, from `parse_neighbourhood`. A wanted voxel with no estimate gets the width
    `unknown`, which is added to every sum and so must be too small to change any other.
    """
    backend = region.backend
    columns = within_box(columns, region.shape)
    totals = backend.xp.zeros((6, *region.shape[::-1]), np.float32)
    if unknown:
        start = backend.filter_axis(wanted, 0, [unknown], (0, 0, 0), 0.0)  # a filter of one tap only scales
        for axis in range(3):
            backend.xp.copyto(totals[axis : axis + 1], start)
    for volumes in batches:
        backend.local_smoothness(volumes, region.mask, wanted, columns, totals)
    return totals


def local_widths(totals: Array, region: Region) -> NDArray[np.float32]:
    """Return the mean widths (axis, z, y, x) in the region's box, on the host, from `local_totals`."""
    sums, counts = np.split(to_host(totals), 2)
    spacing = region.like.grid.spacing.astype(np.float32).reshape(3, 1, 1, 1)
    return sums / np.maximum(counts, np.float32(1)) * spacing


def before_scaling(
    widths: NDArray[np.float64], spacing: NDArray[np.float64], freedom: int
) -> NDArray[np.float64]:
    """Return widths (volume, axis) as they were before each voxel was divided by its own standard deviation.

    After that division they measure the sample correlation of neighbours. That falls short of the true one,
    r, by r (1 - r²) / 2n, where n is `freedom`, the standard deviation's degrees of freedom.
    """
    with np.errstate(divide="ignore"):
        sample_r = np.exp(-2 * np.log(2) * (spacing / widths) ** 2)
        true_r = sample_r + sample_r * (1 - sample_r**2) / (2 * freedom)
        return np.where(sample_r > 0, spacing * np.sqrt(-2 * np.log(2) / np.log(true_r)), widths)


def _width_from_sizes(sizes: NDArray[np.float64], caution: float) -> float:
    """Return a width in voxels from the absolute differences of neighbours, each over sqrt(2 variance)."""
    sigma = np.sqrt(np.pi / 2) * sizes.mean()  # that of a Gaussian whose absolute values have this mean
    correction = caution * np.sqrt(max(np.mean(sizes**2) - sigma**2, 0))
    while correction >= sigma > 0:
        correction *= CAUTION_DECAY
    lowered = sigma - correction
    if not 0 < lowered < 1:
        return 0.0
    return float(FWHM_PER_SIGMA * np.sqrt(-0.25 / np.log1p(-(lowered**2))))


def moment_widths(volumes: Array, region: Region, caution: float) -> NDArray[np.float64]:
    """Return widths (volume, axis) from the mean size of first differences, as AFNI's -1difMOM does.

    Heavy tails inflate that mean less than they do a variance. It is lowered by `caution` times the spread
    that a Gaussian of that mean leaves unexplained.
    """
    mask = to_host(region.mask)[0] > 0
    widths = np.zeros((len(volumes), 3))
    # For each of x, y and z, the voxels of the mask whose next neighbour is in it too.
    pairs = [mask & np.roll(mask, -1, array_axis) for array_axis in (2, 1, 0)]
    for number, volume in enumerate(to_host(volumes)):
        variance = volume[mask].var(dtype=float, ddof=1)
        for axis, has_next in enumerate(pairs):
            if variance > 0 and has_next.any():
                differences = np.roll(volume, -1, 2 - axis)[has_next] - volume[has_next].astype(float)
                sizes = np.abs(differences) / np.sqrt(2 * variance)
                widths[number, axis] = _width_from_sizes(sizes, caution)
    return widths * region.like.grid.spacing


def _width_from_ratio(ratio: float) -> float:
    """Return a width in voxels from the variance of differences over two voxels, divided by that over one.

    For Gaussian noise whose neighbours correlate by r, that ratio is 1 + r + r² + r³.
    """
    if not 1 < ratio < 4:
        return 0.0
    roots = np.roots([1, 1, 1, 1 - ratio])
    correlation = roots[np.abs(roots.imag).argmin()].real  # the one real root
    return float(FWHM_PER_SIGMA * np.sqrt(-0.25 / np.log(correlation)))


def _two_step_width(differences: NDArray[np.float64], robust: bool) -> float:
    """Return a width in voxels from two rows of differences: those over one voxel, and those over two."""
    if robust:
        deviations = np.abs(differences - np.median(differences, axis=1, keepdims=True))
        one_step, two_steps = np.median(deviations, axis=1)
    else:
        one_step, two_steps = differences.std(axis=1)
    if not two_steps > one_step > 0:
        return 0.0
    width = _width_from_ratio((two_steps / one_step) ** 2)
    if robust and not width:
        # The medians' ratio is past 4, which no width gives. That of the mean deviations may not be.
        one_step, two_steps = deviations.mean(axis=1)
        width = _width_from_ratio((two_steps / one_step) ** 2)
    return width


def two_step_widths(volumes: Array, region: Region, robust: bool) -> NDArray[np.float64]:
    """Return widths (volume, axis) from differences over one and two voxels.

    With `robust`, their spreads are median absolute deviations in place of standard deviations.
    """
    mask = to_host(region.mask)[0] > 0
    widths = np.zeros((len(volumes), 3))
    strides = np.cumprod([1, *region.shape[:2]])
    flat_volumes = to_host(volumes).reshape(len(volumes), -1)
    for axis, stride in enumerate(strides):
        centres = np.flatnonzero(mask & np.roll(mask, 1, 2 - axis) & np.roll(mask, -1, 2 - axis))
        if len(centres) < FEWEST_TRIPLES:
            continue
        for number, volume in enumerate(flat_volumes):
            ahead = volume[centres + stride].astype(float)
            differences = ahead - [volume[centres], volume[centres - stride]]
            widths[number, axis] = _two_step_width(differences, robust)
    return widths * region.like.grid.spacing


def average(widths: NDArray[np.float64], geometric: bool = False) -> NDArray[np.float64]:
    """Return the mean along the first axis of the estimates that exist, or 0 where none does."""
    exists = widths > 0
    count = np.maximum(exists.sum(axis=0), 1)
    if geometric:
        logs = np.log(np.where(exists, widths, 1))
        mean = np.exp(logs.sum(axis=0) / count)
    else:
        mean = widths.sum(axis=0) / count
    return np.where(exists.any(axis=0), mean, 0)
