"""Smoothness from differences between neighbours. Widths are FWHM in mm, and 0 where there is none."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.reference.smoothness import FWHM_PER_SIGMA, widths_from_moments
from voxwarp.device_arrays import Array, to_host
from voxwarp.smoothing.neighbourhood import within_box
from voxwarp.smoothing.region import Region


def classic_widths(volumes: Array, region: Region) -> NDArray[np.float64]:
    """(volume, axis), from the variance of first differences."""
    moments = region.backend.difference_moments(volumes, region.mask, region.reference)
    return widths_from_moments(moments.T).T * region.like.grid.spacing


def local_totals(
    batches: Iterable[Array], region: Region, columns: NDArray[np.int32], wanted: Array, unknown: float = 0
) -> Array:
    """(6, z, y, x) on the device: sums, then counts, of the classic widths about each wanted voxel.

    One with no estimate gets the width `unknown`, which must be too small to change any other.
    """
    backend, columns = region.backend, within_box(columns, region.shape)
    totals = backend.xp.zeros((6, *region.shape[::-1]), np.float32)
    if unknown:
        start = backend.filter_axis(wanted, 0, [unknown], (0, 0, 0), 0.0)  # a filter of one tap only scales
        for axis in range(3):
            backend.xp.copyto(totals[axis : axis + 1], start)
    for volumes in batches:
        backend.local_smoothness(volumes, region.mask, wanted, columns, totals)
    return totals


def local_widths(totals: Array, region: Region) -> NDArray[np.float32]:
    """(axis, z, y, x) in the box, on the host, from `local_totals`."""
    sums, counts = np.split(to_host(totals), 2)
    return (
        sums
        / np.maximum(counts, np.float32(1))
        * region.like.grid.spacing.astype(np.float32).reshape(3, 1, 1, 1)
    )


def before_scaling(
    widths: NDArray[np.float64], spacing: NDArray[np.float64], freedom: int
) -> NDArray[np.float64]:
    """Widths (volume, axis) as they were before each voxel was divided by its own standard deviation.

    That leaves the sample correlation of neighbours, which falls short of r by r (1 - r²) / 2n.
    """
    with np.errstate(divide="ignore"):
        found = np.exp(-2 * np.log(2) * (spacing / widths) ** 2)
        true = found + found * (1 - found**2) / (2 * freedom)
        return np.where(found > 0, spacing * np.sqrt(-2 * np.log(2) / np.log(true)), widths)


def moment_widths(volumes: Array, region: Region, caution: float) -> NDArray[np.float64]:
    """(volume, axis), as AFNI's -1difMOM: from the mean size of first differences, which tails inflate less.

    The mean is lowered by `caution` times the spread that a Gaussian of that mean leaves unexplained.
    """
    mask, widths = to_host(region.mask)[0] > 0, np.zeros((len(volumes), 3))
    pairs = [mask & np.roll(mask, -1, axis) for axis in (2, 1, 0)]
    for number, volume in enumerate(to_host(volumes)):
        variance = volume[mask].var(dtype=float, ddof=1)
        for axis, pair in enumerate(pairs):
            if not (variance > 0 and pair.any()):
                continue
            sizes = np.abs(np.roll(volume, -1, 2 - axis)[pair] - volume[pair].astype(float)) / np.sqrt(
                2 * variance
            )
            sigma = np.sqrt(np.pi / 2) * sizes.mean()
            excess = caution * np.sqrt(max(np.mean(sizes**2) - sigma**2, 0))
            while excess >= sigma > 0:
                excess *= 0.888
            if 0 < sigma - excess < 1:
                widths[number, axis] = FWHM_PER_SIGMA * np.sqrt(-0.25 / np.log1p(-((sigma - excess) ** 2)))
    return widths * region.like.grid.spacing


def _width_from_ratio(ratio: float) -> float:
    """For Gaussian noise whose neighbours correlate by r, var(two steps) / var(one) = 1 + r + r² + r³."""
    if not 1 < ratio < 4:
        return 0.0
    roots = np.roots([1, 1, 1, 1 - ratio])
    return float(FWHM_PER_SIGMA * np.sqrt(-0.25 / np.log(roots[np.abs(roots.imag).argmin()].real)))


def two_step_widths(volumes: Array, region: Region, robust: bool) -> NDArray[np.float64]:
    """(volume, axis), from differences over one and two voxels. `robust` takes MADs for variances."""
    mask, widths = to_host(region.mask)[0] > 0, np.zeros((len(volumes), 3))
    stride = np.cumprod([1, *region.shape[:2]])
    host = to_host(volumes).reshape(len(volumes), -1)
    for axis in range(3):
        centres = np.flatnonzero(mask & np.roll(mask, 1, 2 - axis) & np.roll(mask, -1, 2 - axis))
        for number, volume in enumerate(host if len(centres) >= 6 else ()):
            steps = volume[centres + stride[axis]].astype(float) - [
                volume[centres],
                volume[centres - stride[axis]],
            ]
            spreads = [steps.std(axis=1)]
            if robust:
                gaps = np.abs(steps - np.median(steps, axis=1, keepdims=True))
                spreads = [np.median(gaps, axis=1), gaps.mean(axis=1)]  # the second rescues a ratio past 4
            if spreads[0][1] > spreads[0][0] > 0:
                found = (_width_from_ratio((two / one) ** 2) for one, two in spreads)
                widths[number, axis] = next(filter(None, found), 0.0)
    return widths * region.like.grid.spacing


def average(widths: NDArray[np.float64], geometric: bool = False) -> NDArray[np.float64]:
    """Along the first axis, over the estimates that exist."""
    found = widths > 0
    terms = np.log(np.where(found, widths, 1)) if geometric else widths
    mean = terms.sum(axis=0) / np.maximum(found.sum(axis=0), 1)
    return np.where(found.any(axis=0), np.exp(mean) if geometric else mean, 0)
