"""Interpolation weights: their definitions, and the polynomials that the compiled kernels evaluate.

Here a `kernel` is the name of an interpolation, and a key of TAPS. Its taps are the voxels, along one axis,
that an interpolated value is made from.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# As in kernels/common/params.h.
MAX_TAPS = 10
MAX_TERMS = 7  # of the polynomial that gives a tap's weight
MAX_RADIUS = 20  # of a filter along one axis, in voxels

# A B-spline weighs the coefficients that `prefilter` makes, and not the voxels themselves.
SPLINE_ORDERS = {f"bspline{order}": order for order in range(1, 6)}
# ITK's windows on a sinc of three lobes, as functions of the distance over 3. They are not normalised.
SINC_WINDOWS: dict[str, Callable[[Floats], Floats]] = {
    "lanczos": np.sinc,
    "cosine": lambda r: np.cos(np.pi * r / 2),
    "welch": lambda r: 1 - r**2,
    "hamming": lambda r: 0.54 + 0.46 * np.cos(np.pi * r),
    "blackman": lambda r: 0.42 + 0.5 * np.cos(np.pi * r) + 0.08 * np.cos(2 * np.pi * r),
}
NORMALISED = "-normalised"  # after the name of such a window, this divides its weights by their sum
# How many taps each interpolation has. "wsinc5-warp" is the window that AFNI's wsinc5 uses on a warp.
TAPS = {
    "NN": 2,
    "linear": 2,
    "cubic": 4,
    "quintic": 6,
    "wsinc5": 10,
    "wsinc5-warp": 10,
    **{name: order // 2 * 2 + 2 for name, order in SPLINE_ORDERS.items()},
    **{name + ending: 6 for name in SINC_WINDOWS for ending in ("", NORMALISED)},
}
PREFILTER_TOLERANCE = 5e-7  # smaller weights of a spline's prefilter are left out
_FITTING_NODES = 32  # fractions at which the polynomials are fitted


def tap_offsets(kernel: str) -> NDArray[np.int64]:
    """Return each tap's offset from the voxel at or below the point. For "cubic" they are -1 to 2."""
    return np.arange(TAPS[kernel]) - (TAPS[kernel] // 2 - 1)


def bspline(order: int, distance: Floats) -> Floats:
    """Return the centred B-spline at these distances in voxels, as a sum of truncated powers."""
    reach = (order + 1) / 2 - np.abs(distance)
    terms = [
        (-1) ** k * math.comb(order + 1, k) * np.maximum(reach - k, 0) ** order for k in range(order + 1)
    ]
    return np.sum(terms, axis=0) / math.factorial(order)


def _lagrange_weights(taps: NDArray[np.int64], fraction: Floats) -> Floats:
    """Return the weights, shaped (point, tap), that evaluate the polynomial through all the taps."""
    columns = []
    for tap in taps:
        factors = [(fraction - other) / (tap - other) for other in taps if other != tap]
        columns.append(np.prod(factors, axis=0))
    return np.stack(columns, -1)


def weights(kernel: str, fraction: Floats) -> Floats:
    """Return the weights, shaped (point, tap), for points that lie `fraction`, from 0 to 1, past a voxel."""
    taps = tap_offsets(kernel)
    distance = np.abs(fraction[:, None] - taps)
    if kernel == "NN":
        return np.stack([fraction < 0.5, fraction >= 0.5], -1).astype(float)
    if kernel in SPLINE_ORDERS:
        return bspline(SPLINE_ORDERS[kernel], distance)
    if kernel in ("linear", "cubic", "quintic"):
        return _lagrange_weights(taps, fraction)
    # On a voxel, the other taps must get exactly 0, and np.sinc leaves rounding errors.
    sinc = np.where(fraction[:, None] == 0, taps == 0, np.sinc(distance))
    if kernel in SINC_WINDOWS:
        return sinc * SINC_WINDOWS[kernel](distance / 3)
    if kernel.endswith(NORMALISED):
        raw = weights(kernel.removesuffix(NORMALISED), fraction)
    elif kernel == "wsinc5":  # a three-term cosine window
        angle = np.pi * distance / 5.001
        raw = sinc * (0.4243801 + 0.4973406 * np.cos(angle) + 0.0782793 * np.cos(2 * angle))
    else:  # "wsinc5-warp": a Hamming window that is flat over the first tenth of its radius
        past_flat = np.maximum(distance / 5.0001 - 0.1, 0)
        raw = sinc * (0.53836 + 0.46164 * np.cos(np.pi * past_flat / 0.9))
    return raw / raw.sum(-1, keepdims=True)


@functools.cache
def polynomials(kernel: str) -> Floats:
    """Return the polynomials that give each tap's weight, for fractions from 0 to 1/2.

    The table is shaped (MAX_TERMS, MAX_TAPS), with the constant terms first and zeros where it is not used.
    The polynomials are exact at 0. Elsewhere they are exact too, except for the sincs.
    """
    taps = TAPS[kernel]
    is_itk_sinc = kernel.removesuffix(NORMALISED) in SINC_WINDOWS
    terms = MAX_TERMS if is_itk_sinc else min(taps, MAX_TERMS)
    # Chebyshev's nodes on [0, 1/2], which spread a fit's error evenly.
    nodes = 0.25 - 0.25 * np.cos(np.pi * (np.arange(_FITTING_NODES) + 0.5) / _FITTING_NODES)

    # The constant terms are the weights at 0, and only the other terms are fitted.
    constants = weights(kernel, np.zeros(1))[0].round(12)
    powers = nodes[:, None] ** np.arange(1, terms)
    fitted = np.linalg.lstsq(powers, weights(kernel, nodes) - constants)[0]

    table = np.zeros((MAX_TERMS, MAX_TAPS))
    table[0, :taps] = constants
    table[1:terms, :taps] = fitted.round(12)
    return table


@functools.cache
def prefilter(kernel: str) -> tuple[float, ...]:
    """Return the symmetric filter that turns voxels into a spline's coefficients, from its centre outwards.

    It undoes the spline's own blur. Its weights fall by more than half at each voxel, so a short
    convolution does the work of the usual recursion, and every voxel can be computed independently.
    """
    size = 8 * MAX_RADIUS  # long enough that the filter does not wrap round
    distances = np.fft.fftfreq(size, 1 / size).astype(float)  # 0, 1, 2, ... -2, -1
    blur = bspline(SPLINE_ORDERS[kernel], distances)
    inverse = np.fft.ifft(1 / np.fft.fft(blur)).real[: MAX_RADIUS + 1]
    kept = inverse[np.abs(inverse) > PREFILTER_TOLERANCE]
    total = 2 * kept.sum() - kept[0]  # of both sides, with the centre counted once
    return tuple((kept / total).tolist())
