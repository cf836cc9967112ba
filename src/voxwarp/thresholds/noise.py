"""Two models of stationary Gaussian noise, and the spectrum from which each is drawn.

A spectrum belongs to a box that repeats itself along every axis, and the grid is a corner of that box.
A cluster is never followed across the grid's faces, so a grid much longer than the ACF needs no padding.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.reference.smoothness import FWHM_PER_SIGMA
from voxwarp.errors import VoxwarpError
from voxwarp.limits import require_memory
from voxwarp.smoothing.acf import fit_model, model_at, model_radius

Spacing: TypeAlias = NDArray[np.float64]  # mm along x, y and z

ACF_TAIL = 0.005  # the box holds the ACF out to where it is this small, and one FWHM more
AFNI_TAIL = 0.02  # AFNI pads the grid at each end by the radius where the ACF is this small
LEAST_POWER = 1e-5  # AFNI leaves out a frequency with a smaller share of the greatest power
BLUR_SIGMAS = 2.5  # AFNI's Gaussian blur reaches this far
BLUR_SAMPLES = 23  # and each of its weights is the mean of so many points across a voxel
BOXES_HELD = 12  # about so many floats for each voxel of the box, while its spectrum is found
LARGEST_BOX = 1 << 30  # voxels
_QUICK_LENGTHS = [2**i * 3**j * 5**k for i in range(31) for j in range(4) for k in range(3)]
_AFNI_LENGTHS = [odd * 2**i for odd in (1, 3, 5, 15) for i in range(1, 31) if odd * 2**i >= 16]


def _box(lengths: Sequence[float], allowed: Sequence[int] = _QUICK_LENGTHS) -> list[int]:
    """Return the shape (x, y, z) of a box that is at least this long, and quick to transform."""
    if math.prod(lengths) > LARGEST_BOX:
        raise VoxwarpError("the noise is too smooth to simulate on this grid; its widths must be in mm")
    require_memory(BOXES_HELD * math.prod(lengths), "the simulated noise")
    return [min(one for one in allowed if one >= length) for length in lengths]


def _distances(length: int, step: float) -> NDArray[np.float64]:
    """Return the distance from the first voxel of a repeating axis to the nearest repeat of each voxel."""
    index = np.arange(length)
    return step * np.minimum(index, length - index)


def _afnis_band(length: int, afnis_length: int) -> NDArray[np.float64]:
    """Return the share of each frequency along one axis that AFNI keeps.

    It drops the three highest of its own box, which makes rough noise smoother and its clusters larger.
    """
    highest = (afnis_length / 2 - 1.5) / afnis_length  # cycles for each voxel
    centres = _distances(length, 1 / length)
    starts, ends = centres - 0.5 / length, np.minimum(centres + 0.5 / length, 0.5)
    return np.clip((highest - starts) / (ends - starts), 0, 1)


class MixedAcf(NamedTuple):
    """Noise whose autocorrelation at a distance r is a exp(-r² / 2b²) + (1 - a) exp(-r / c)."""

    a: float
    b: float  # mm
    c: float  # mm

    def at(self, radii: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the correlation at these distances in mm."""
        return model_at(radii, *self)

    def radius_at(self, correlation: float) -> float:
        """Return the distance in mm at which the ACF has fallen to this."""
        return model_radius(correlation, *self)

    @property
    def fwhm(self) -> float:
        return 2 * self.radius_at(0.5)

    def power(self, shape: Sequence[int], spacing: Spacing, as_afni: bool) -> NDArray[np.float64]:
        """Return the spectrum (z, y, x) for a grid of this shape (x, y, z)."""
        padded = shape + 2 * np.ceil(self.radius_at(AFNI_TAIL) / spacing)
        afnis_box = np.array(_box(padded.tolist(), _AFNI_LENGTHS) if as_afni else np.inf)
        holds_acf = 2 * (self.radius_at(ACF_TAIL) + self.fwhm) / spacing
        if not as_afni:
            holds_acf[np.equal(shape, 1)] = 1  # a single slice needs no depth
        box = _box(np.clip(holds_acf, shape, afnis_box).tolist())
        x, y, z = map(_distances, box, spacing)
        power = np.fft.fftn(self.at(np.sqrt(x**2 + y[:, None] ** 2 + z[:, None, None] ** 2))).real.clip(0)
        if as_afni:
            power[power < LEAST_POWER * power[0, 0, 0]] = 0
            # AFNI's noise has a mean of 0 over its own, larger box. This takes as much from every covariance.
            power[0, 0, 0] *= max(0, 1 - power.size / afnis_box.prod())
            x, y, z = map(_afnis_band, box, afnis_box)
            power *= x * y[:, None] * z[:, None, None]
        return power


class BlurredWhite(NamedTuple):
    """White noise after AFNI's Gaussian blur. A FWHM of 0 leaves an axis alone."""

    x: float  # mm
    y: float
    z: float

    def power(self, shape: Sequence[int], spacing: Spacing, as_afni: bool) -> NDArray[np.float64]:
        """Return the spectrum (z, y, x) for a grid of this shape (x, y, z). It is AFNI's in any case."""
        sigmas = np.where(np.array(shape) > 1, np.array(self) / FWHM_PER_SIGMA / spacing, 0)  # voxels
        reaches = np.ceil(BLUR_SIGMAS * sigmas)
        box = _box(np.maximum(shape, 8 * reaches).tolist())
        x, y, z = map(_blur_power, box, sigmas, reaches)
        return x * y[:, None] * z[:, None, None]


def _blur_power(length: int, sigma: float, reach: float) -> NDArray[np.float64]:
    """Return the squared gain of a blur at each frequency of one axis. `sigma` and `reach` are in voxels."""
    if not sigma:
        return np.ones(length)
    distances = _distances(length, 1)
    across_voxel = distances[:, None] + np.linspace(-0.5, 0.5, BLUR_SAMPLES)
    weights = np.trapezoid(np.exp(-0.5 * (across_voxel / sigma) ** 2)) * (distances <= reach)
    return np.abs(np.fft.fft(weights / weights.sum())) ** 2


NoiseModel: TypeAlias = MixedAcf | BlurredWhite


def mean_acf(models: Sequence[MixedAcf]) -> MixedAcf:
    """Return the model that best fits the mean of several ACFs.

    The means of a, b and c would not do, since c is arbitrary in a model whose a is near 1.
    """
    if len(models) == 1:
        return models[0]
    radii = np.linspace(0, max(model.radius_at(AFNI_TAIL) for model in models), 200)
    fit = fit_model(radii, np.mean([model.at(radii) for model in models], axis=0))
    assert fit  # every curve has fallen below a half
    return MixedAcf(fit.a, fit.b, fit.c)
