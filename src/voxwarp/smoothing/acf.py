"""The spatial autocorrelation function (ACF), and its fit to a exp(-r² / 2b²) + (1 - a) exp(-r / c)."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import LEVEL, SPREAD
from voxwarp.backends.weights import weights
from voxwarp.device_arrays import Array
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.smoothing.acf_offsets import acf_offsets
from voxwarp.smoothing.region import Region

SAME_RADIUS = 1.01  # offsets whose lengths are within this factor are averaged into one shell
FEW_PAIRS = 5  # an offset with no more pairs of voxels is left out; AFNI counts it as uncorrelated
FEWEST_OFFSETS = 5  # a fit needs this many that have more pairs

# AFNI's bounds on the fit: those of a, and those of b and c as multiples of a first guess.
A_BOUNDS = (0.006, 0.994)
WIDTH_BOUNDS = (0.05, 5.55)
SEARCH_POINTS = 41  # values of b, and of c, in each round of the search
SEARCH_ROUNDS = 14  # each spans half as much as the one before


@frozen
class Fit:
    """The model's parameters for one ACF, with the measured and the fitted curves."""

    a: float  # the weight of the Gaussian term
    b: float  # the Gaussian's sigma, in mm
    c: float  # the exponential's decay length, in mm
    fwhm: float  # of the model, in mm
    radii: NDArray[np.float64]  # mm
    measured: NDArray[np.float64]  # at each radius
    model: NDArray[np.float64]  # at each radius


def model_at(radii: NDArray[np.float64], a: float, b: float, c: float) -> NDArray[np.float64]:
    """Return the model's correlation at these distances in mm."""
    return a * np.exp(-0.5 * (radii / b) ** 2) + (1 - a) * np.exp(-radii / c)


def model_radius(correlation: float, a: float, b: float, c: float) -> float:
    """Return the distance in mm at which the model has fallen to this correlation."""
    # It lies between the distances at which each term would do so by itself.
    decay = -math.log(correlation)
    nearest, furthest = sorted([b * math.sqrt(2 * decay), c * decay])
    radii = np.geomspace(nearest, furthest, 4096)
    return float(np.interp(-correlation, -model_at(radii, a, b, c), radii))


def _without_opposites(offsets: NDArray[np.int32]) -> tuple[NDArray[np.int32], NDArray[np.intp]]:
    """Return one of each pair of opposite offsets (offset, 3), and the row that stands for each given one.

    The one that is kept points forwards in memory, and the rows are sorted by z, then y, then x.
    """
    points_backwards = offsets @ np.array([1, 1 << 10, 1 << 20]) < 0
    signs = np.where(points_backwards, -1, 1).astype(np.int32)
    forwards = offsets * signs[:, None]
    unique_zyx, rows = np.unique(forwards[:, ::-1], axis=0, return_inverse=True)
    return np.ascontiguousarray(unique_zyx[:, ::-1]), rows.ravel()


class Autocorrelation:
    """The ACF out to `radius` mm in one region, ready to be measured many times.

    Attributes:
        unmeasured_from: The length in mm of the shortest offset that has too few pairs of voxels.
    """

    def __init__(self, region: Region, radius: float, as_afni: bool, across: int | None = None) -> None:
        """Given the axis `across` the slices, only offsets within a slice are measured."""
        grid = region.like.grid
        offsets = acf_offsets(grid, radius, across)
        self._as_afni = as_afni
        self._region = region
        self._radii = np.linalg.norm(offsets * grid.spacing, axis=1)
        self._fits_in_box = (np.abs(offsets) < region.shape).all(axis=1)
        # An offset and its opposite give the same sum, so only one of them is computed.
        self._offsets, self._row_of_offset = _without_opposites(offsets[self._fits_in_box])
        # Values are taken about the reference voxel's, so a "mean" of -1 turns the mask into ones again.
        # Each sum of products then counts the pairs of voxels at that offset.
        mask = region.mask
        sums = region.backend.autocorrelation(mask, mask, region.reference, -np.ones(1), self._offsets)
        self._pairs = sums[0].round()
        has_pairs = np.zeros(len(offsets), bool)
        has_pairs[self._fits_in_box] = self._pairs[self._row_of_offset] > FEW_PAIRS
        self._counted = has_pairs | as_afni
        self.unmeasured_from = float(self._radii[~has_pairs].min(initial=np.inf))
        if has_pairs.sum() < FEWEST_OFFSETS:
            raise VoxwarpError(
                f"{region.like.name}: too few voxels lie within {radius:.3g} mm of each other for an ACF"
            )

    def _correlations(self, volumes: Array) -> NDArray[np.float64]:
        """Return the correlation (volume, offset) at each computed offset, for the volumes that vary."""
        region = self._region
        moments = region.backend.difference_moments(volumes, region.mask, region.reference)
        variance = (moments[:, SPREAD] - moments[:, LEVEL] ** 2 / region.count) / (region.count - 1)
        means = moments[:, LEVEL] / region.count
        sums = region.backend.autocorrelation(volumes, region.mask, region.reference, means, self._offsets)
        varies = variance > 0
        return sums[varies] / variance[varies, None] / np.maximum(self._pairs - 1, 1)

    def _shell_means(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Average `values`, one for each offset, over shells. Return two rows: the radii and the means."""
        radii, values = self._radii[self._counted], values[self._counted]
        shells = []
        first = 0
        while first < len(values):
            end = first + int(np.count_nonzero(radii[first:] <= SAME_RADIUS * radii[first]))
            shells.append((radii[first], values[first:end].mean()))
            first = end
        return np.array(shells).T

    def fit(self, batches: Iterable[Array]) -> Fit | None:
        """Measure the mean ACF of all volumes, and fit the model to it.

        Each batch holds the region's boxes, on the device. Return None if the ACF does not fall to a half
        within the radius.
        """
        correlations = np.concatenate([self._correlations(volumes) for volumes in batches])
        if not len(correlations):
            raise VoxwarpError(f"{self._region.like.name}: does not vary inside the mask")
        mean = correlations.mean(axis=0) * (self._pairs > FEW_PAIRS)
        values = np.zeros(len(self._radii))
        values[self._fits_in_box] = mean[self._row_of_offset]
        radii, measured = self._shell_means(values)
        fit = fit_model(radii, measured)
        if fit and not self._as_afni:  # AFNI reads the width off a table, which is too coarse for rough noise
            return replace(fit, fwhm=2 * model_radius(0.5, fit.a, fit.b, fit.c))
        return fit


def _half_width(radii: NDArray[np.float64], model: NDArray[np.float64]) -> float:
    """Return the radius at which the model falls to a half, or the last radius if it never does.

    As in AFNI, it is found by cubic interpolation of both tables.
    """
    below = np.flatnonzero(model <= 0.5)
    if not below.size:
        return float(radii[-1])
    taps = np.clip(below[0] + np.arange(-2, 2), 0, len(radii) - 1)
    before, after = taps[1], taps[2]  # the model crosses a half between these
    cubic = weights("cubic", np.linspace(0, 1, 201))
    fine_model = np.minimum.accumulate(np.clip(cubic @ model[taps], model[after], model[before]))
    fine_radii = np.clip(cubic @ radii[taps], radii[before], radii[after])
    return float(np.interp(-0.5, -fine_model, fine_radii))  # negated, since np.interp needs a rising table


def fit_model(radii: NDArray[np.float64], measured: NDArray[np.float64]) -> Fit | None:
    """Fit the model to an ACF by least squares, within AFNI's bounds. Return None if it stays above a half.

    The best a for any b and c has a closed form, so a shrinking grid over those two finds the global
    minimum in less time than importing an optimiser takes.
    """
    if (measured > 0.5).all():
        return None
    # The first guesses make each term by itself pass through the first value that is a half or less.
    crossing = np.argmax(measured <= 0.5)
    decay = -np.log(max(measured[crossing], 1e-3))
    guesses = radii[crossing] * np.array([[1 / np.sqrt(2 * decay)], [1 / decay]])
    # The search is over the logarithms. Row 0 of these arrays is for b, and row 1 for c.
    bounds = np.log(guesses * WIDTH_BOUNDS)
    centre = bounds.mean(axis=1)
    span = (bounds[:, 1] - bounds[:, 0]) / 2
    for _ in range(SEARCH_ROUNDS):
        logs = centre[:, None] + span[:, None] * np.linspace(-1, 1, SEARCH_POINTS)
        logs = np.clip(logs, bounds[:, :1], bounds[:, 1:])
        gauss = np.exp(-0.5 * (radii / np.exp(logs[0, :, None])) ** 2)  # (b, radius)
        tail = np.exp(-radii / np.exp(logs[1, :, None]))  # (c, radius)
        # The model is tail + a (gauss - tail), so a is the slope of (measured - tail) on (gauss - tail).
        rest = measured - tail
        products = gauss @ rest.T - (tail * rest).sum(axis=1)  # (b, c), as are the next three
        squares = (gauss**2).sum(axis=1)[:, None] - 2 * gauss @ tail.T + (tail**2).sum(axis=1)
        best_a = np.clip(products / np.maximum(squares, 1e-14), *A_BOUNDS)
        errors = (rest**2).sum(axis=1) - 2 * best_a * products + best_a**2 * squares
        b_index, c_index = np.unravel_index(errors.argmin(), errors.shape)
        centre = np.array([logs[0, b_index], logs[1, c_index]])
        span = span / 2
    a = best_a[b_index, c_index]
    b, c = np.exp(centre).tolist()
    model = a * gauss[b_index] + (1 - a) * tail[c_index]
    return Fit(float(a), b, c, 2 * _half_width(radii, model), radii, measured, model)
