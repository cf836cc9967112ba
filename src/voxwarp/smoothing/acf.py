"""Spatial autocorrelation, and its fit to a exp(-r² / 2b²) + (1 - a) exp(-r / c)."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import LEVEL, SPREAD
from voxwarp.backends.weights import weights
from voxwarp.device_arrays import Array
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.smoothing.acf_offsets import acf_offsets
from voxwarp.smoothing.region import Region

SAME_RADIUS = 1.01
FEW_PAIRS = 5  # as in AFNI, an offset with no more pairs of voxels than this counts as uncorrelated


@frozen
class Fit:
    a: float
    b: float
    c: float
    fwhm: float
    radii: NDArray[np.float64]
    measured: NDArray[np.float64]
    model: NDArray[np.float64]


class Autocorrelation:
    """The ACF out to one radius in one region, ready to be measured many times."""

    def __init__(self, region: Region, radius: float) -> None:
        grid = region.like.grid
        offsets = acf_offsets(grid, radius)
        self._radii, self._region = np.linalg.norm(offsets * grid.spacing, axis=1), region
        self._in_box = (np.abs(offsets) < region.shape).all(axis=1)
        # An offset and its opposite give the same sum, so only one of them is computed.
        offsets = offsets[self._in_box]
        signs = np.where(offsets @ np.array([1, 1 << 10, 1 << 20]) < 0, -1, 1).astype(np.int32)
        unique, which = np.unique((offsets * signs[:, None])[:, ::-1], axis=0, return_inverse=True)
        self._offsets, self._which = np.ascontiguousarray(unique[:, ::-1]), which.ravel()
        mask = region.mask  # taken about -1, its ones give the number of pairs
        self._pairs = region.backend.autocorrelation(
            mask, mask, region.reference, -np.ones(1), self._offsets
        )[0].round()
        if (self._pairs[self._which] > FEW_PAIRS).sum() < 5:
            raise VoxwarpError(
                f"{region.like.name}: too few voxels lie within {radius:.3g} mm of each other for an ACF"
            )

    def _of_each(self, volumes: Array) -> NDArray[np.float64]:
        """(volume, offset) for the volumes that vary."""
        region = self._region
        moments = region.backend.difference_moments(volumes, region.mask, region.reference)
        variance = (moments[:, SPREAD] - moments[:, LEVEL] ** 2 / region.count) / (region.count - 1)
        means = moments[:, LEVEL] / region.count
        sums = region.backend.autocorrelation(volumes, region.mask, region.reference, means, self._offsets)
        return sums[variance > 0] / variance[variance > 0, None] / np.maximum(self._pairs - 1, 1)

    def fit(self, batches: Iterable[Array]) -> Fit | None:
        """None when the ACF does not fall to a half within the radius."""
        rows = np.concatenate([self._of_each(volumes) for volumes in batches])
        if not len(rows):
            raise VoxwarpError(f"{self._region.like.name}: does not vary inside the mask")
        values, shells, first = np.zeros(len(self._radii)), [], 0
        values[self._in_box] = (rows.mean(axis=0) * (self._pairs > FEW_PAIRS))[self._which]
        while first < len(values):
            end = first + int(np.count_nonzero(self._radii[first:] <= SAME_RADIUS * self._radii[first]))
            shells.append((self._radii[first], values[first:end].mean()))
            first = end
        return fit_model(*np.array(shells).T)


def _half_width(radii: NDArray[np.float64], model: NDArray[np.float64]) -> float:
    """Where the model falls to a half, read as AFNI does by cubic interpolation of the two tables."""
    below = np.flatnonzero(model <= 0.5)
    if not below.size:
        return float(radii[-1])
    taps = np.clip(below[0] + np.arange(-2, 2), 0, len(radii) - 1)
    curve = weights("cubic", np.linspace(0, 1, 201))
    level = np.minimum.accumulate(np.clip(curve @ model[taps], *model[taps[[2, 1]]]))
    return float(np.interp(-0.5, -level, np.clip(curve @ radii[taps], *radii[taps[1:3]])))


def fit_model(radii: NDArray[np.float64], measured: NDArray[np.float64]) -> Fit | None:
    """Least squares within AFNI's bounds.

    The best a for any b and c has a closed form, so a shrinking grid over those two finds the
    global minimum in less time than importing an optimiser takes.
    """
    if (measured > 0.5).all():
        return None
    first = np.argmax(measured <= 0.5)
    decay = -np.log(max(measured[first], 1e-3))
    bounds = np.log(radii[first] * np.array([[1 / np.sqrt(2 * decay)], [1 / decay]]) * [0.05, 5.55])
    centre, span = bounds.mean(axis=1), (bounds[:, 1] - bounds[:, 0]) / 2
    for _ in range(14):
        logs = np.clip(centre[:, None] + span[:, None] * np.linspace(-1, 1, 41), bounds[:, :1], bounds[:, 1:])
        gauss = np.exp(-0.5 * (radii / np.exp(logs[0, :, None])) ** 2)
        tail = np.exp(-radii / np.exp(logs[1, :, None]))
        rest = measured - tail
        overlap = gauss @ rest.T - (tail * rest).sum(axis=1)
        size = (gauss**2).sum(axis=1)[:, None] - 2 * gauss @ tail.T + (tail**2).sum(axis=1)
        weight = np.clip(overlap / np.maximum(size, 1e-14), 0.006, 0.994)
        i, j = np.unravel_index(
            ((rest**2).sum(axis=1) - 2 * weight * overlap + weight**2 * size).argmin(), size.shape
        )
        centre, span = np.array([logs[0, i], logs[1, j]]), span / 2
    model = weight[i, j] * gauss[i] + (1 - weight[i, j]) * tail[j]
    b, c = np.exp(centre).tolist()
    return Fit(float(weight[i, j]), b, c, 2 * _half_width(radii, model), radii, measured, model)
