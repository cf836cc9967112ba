"""Smoothness from differences between neighbours. Widths are FWHM in mm, and 0 where there is none."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.reference_smoothness import FWHM_PER_SIGMA, widths_from_moments
from voxwarp.smoothing.neighbourhood import within_box
from voxwarp.smoothing.region import Region
from voxwarp.volume import Array, to_host


def classic_widths(volumes: Array, region: Region) -> NDArray[np.float64]:
    """(volume, axis), from the variance of first differences."""
    moments = region.backend.difference_moments(volumes, region.mask, region.reference)
    return widths_from_moments(moments.T).T * region.like.grid.spacing


def local_widths(
    batches: Iterable[Array], region: Region, columns: NDArray[np.int32], wanted: Array
) -> Array:
    """(axis, z, y, x) in the box: the classic width about each wanted voxel, averaged over the volumes."""
    backend, columns = region.backend, within_box(columns, region.shape)
    totals = backend.xp.zeros((6, *region.shape[::-1]), np.float32)
    for volumes in batches:
        backend.local_smoothness(volumes, region.mask, wanted, columns, totals)
    widths = totals[:3] / backend.xp.maximum(totals[3:], np.float32(1))
    for axis, spacing in enumerate(region.like.grid.spacing):
        widths[axis] *= np.float32(spacing)
    return widths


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
