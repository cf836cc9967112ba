"""Spatial autocorrelation, and its fit to a exp(-r² / 2b²) + (1 - a) exp(-r / c)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import LEVEL, SPREAD
from voxwarp.backends.weights import weights
from voxwarp.errors import VoxwarpError
from voxwarp.limits import MAX_REACH
from voxwarp.smoothing.neighbourhood import sphere
from voxwarp.smoothing.region import Region
from voxwarp.volume import Array, to_host

# As in AFNI, a large sphere keeps its nearest offsets and an even sample of the rest.
NEAREST_OFFSETS, ENOUGH_OFFSETS = 111, 666
SAME_RADIUS = 1.01


@dataclass(frozen=True, eq=False)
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
        reach = np.minimum(radius / grid.spacing, np.array(grid.shape) - 1).astype(np.int64)
        if reach.max() > 2 * MAX_REACH:
            raise VoxwarpError(
                f"an ACF radius of {radius:.3g} mm is over the limit of {2 * MAX_REACH} voxels"
            )
        offsets = sphere(min(radius, 1e18), grid.spacing, reach)
        if len(offsets) >= ENOUGH_OFFSETS:
            step = round((len(offsets) - NEAREST_OFFSETS) / (ENOUGH_OFFSETS - NEAREST_OFFSETS))
            offsets = np.concatenate([offsets[:NEAREST_OFFSETS], offsets[NEAREST_OFFSETS::step]])
        offsets = offsets[(np.abs(offsets) < region.shape).all(axis=1)]
        # An offset and its opposite give the same sum, so only one of them is computed.
        signs = np.where(offsets @ np.array([1, 1 << 10, 1 << 20]) < 0, -1, 1).astype(np.int32)
        self._offsets, which = np.unique((offsets * signs[:, None])[:, ::-1], axis=0, return_inverse=True)
        self._offsets, self._region = np.ascontiguousarray(self._offsets[:, ::-1]), region
        self._pairs = region.backend.autocorrelation(region.mask, region.mask, np.zeros(1), self._offsets)[
            0
        ].round()
        usable = self._pairs[which.ravel()] > 5
        self._which, self._radii = (
            which.ravel()[usable],
            np.linalg.norm(offsets[usable] * grid.spacing, axis=1),
        )
        if len(self._radii) < 5:
            raise VoxwarpError(
                f"{region.like.name}: too few voxels lie within {radius:.3g} mm of each other for an ACF"
            )

    def _of_each(self, volumes: Array) -> NDArray[np.float64]:
        """(volume, offset) for the volumes that vary."""
        region, (x, y, z) = self._region, self._region.reference
        moments = region.backend.difference_moments(volumes, region.mask, region.reference)
        variance = (moments[:, SPREAD] - moments[:, LEVEL] ** 2 / region.count) / (region.count - 1)
        means = to_host(volumes[:, z, y, x]) + moments[:, LEVEL] / region.count
        sums = region.backend.autocorrelation(volumes, region.mask, means, self._offsets)
        return sums[variance > 0] / variance[variance > 0, None] / np.maximum(self._pairs - 1, 1)

    def fit(self, batches: Iterable[Array]) -> Fit | None:
        """None when the ACF does not fall to a half within the radius."""
        rows = np.concatenate([self._of_each(volumes) for volumes in batches])
        if not len(rows):
            raise VoxwarpError(f"{self._region.like.name}: does not vary inside the mask")
        values, shells, first = rows.mean(axis=0)[self._which], [], 0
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
        gauss, tail = (
            np.exp(-0.5 * (radii / np.exp(logs[0, :, None])) ** 2),
            np.exp(-radii / np.exp(logs[1, :, None])),
        )
        rest = measured - tail
        overlap = gauss @ rest.T - (tail * rest).sum(axis=1)
        size = (gauss**2).sum(axis=1)[:, None] - 2 * gauss @ tail.T + (tail**2).sum(axis=1)
        share = np.clip(overlap / np.maximum(size, 1e-14), 0.006, 0.994)
        i, j = np.unravel_index(
            ((rest**2).sum(axis=1) - 2 * share * overlap + share**2 * size).argmin(), size.shape
        )
        centre, span = np.array([logs[0, i], logs[1, j]]), span / 2
    model = share[i, j] * gauss[i] + (1 - share[i, j]) * tail[j]
    b, c = np.exp(centre).tolist()
    return Fit(float(share[i, j]), b, c, 2 * _half_width(radii, model), radii, measured, model)
