"""Interpolation weights: their definitions, and the polynomials the compiled kernels evaluate."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

MAX_TAPS, MAX_TERMS, MAX_RADIUS = 10, 7, 20
SPLINE_ORDERS = {f"bspline{order}": order for order in range(1, 6)}  # these weigh coefficients, not voxels
# ITK's windows on a sinc of three lobes, as functions of the distance over 3. They are not normalised.
SINC_WINDOWS: dict[str, Callable[[Floats], Floats]] = {
    "lanczos": np.sinc,
    "cosine": lambda r: np.cos(np.pi * r / 2),
    "welch": lambda r: 1 - r**2,
    "hamming": lambda r: 0.54 + 0.46 * np.cos(np.pi * r),
    "blackman": lambda r: 0.42 + 0.5 * np.cos(np.pi * r) + 0.08 * np.cos(2 * np.pi * r),
}
NORMALISED = "-normalised"  # after the name of such a window, divides its weights by their sum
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


def tap_offsets(kernel: str) -> NDArray[np.int64]:
    return np.arange(TAPS[kernel]) - (TAPS[kernel] // 2 - 1)


def bspline(order: int, distance: Floats) -> Floats:
    """The centred B-spline, as a sum of truncated powers."""
    reach = (order + 1) / 2 - np.abs(distance)
    terms = [
        (-1) ** k * math.comb(order + 1, k) * np.maximum(reach - k, 0) ** order for k in range(order + 1)
    ]
    return np.sum(terms, axis=0) / math.factorial(order)


def weights(kernel: str, fraction: Floats) -> Floats:
    """Weights (point, tap) for points that lie `fraction` past a voxel."""
    taps = tap_offsets(kernel)
    distance = np.abs(fraction[:, None] - taps)
    if kernel == "NN":
        return np.stack([fraction < 0.5, fraction >= 0.5], -1).astype(float)
    if kernel in SPLINE_ORDERS:
        return bspline(SPLINE_ORDERS[kernel], distance)
    if kernel in ("linear", "cubic", "quintic"):
        lagrange = [np.prod([(fraction - m) / (k - m) for m in taps if m != k], axis=0) for k in taps]
        return np.stack(lagrange, -1)
    sinc = np.where(fraction[:, None] == 0, taps == 0, np.sinc(distance))
    if kernel in SINC_WINDOWS:
        return sinc * SINC_WINDOWS[kernel](distance / 3)
    if kernel.endswith(NORMALISED):
        raw = weights(kernel.removesuffix(NORMALISED), fraction)
    elif kernel == "wsinc5":
        angle = np.pi * distance / 5.001
        raw = sinc * (0.4243801 + 0.4973406 * np.cos(angle) + 0.0782793 * np.cos(2 * angle))
    else:
        raw = sinc * (0.53836 + 0.46164 * np.cos(np.pi * np.maximum(distance / 5.0001 - 0.1, 0) / 0.9))
    return raw / raw.sum(-1, keepdims=True)


@functools.cache
def polynomials(kernel: str) -> Floats:
    """Coefficients (term, tap) on [0, 1/2]. They are exact at 0, and for all but the sincs."""
    taps, terms = TAPS[kernel], min(TAPS[kernel], MAX_TERMS)
    terms = MAX_TERMS if kernel.removesuffix(NORMALISED) in SINC_WINDOWS else terms
    nodes = 0.25 - 0.25 * np.cos(np.pi * (np.arange(32) + 0.5) / 32)
    table = np.zeros((MAX_TERMS, MAX_TAPS))
    table[0, :taps] = weights(kernel, np.zeros(1))[0].round(12)
    powers = nodes[:, None] ** np.arange(1, terms)
    table[1:terms, :taps] = np.linalg.lstsq(powers, weights(kernel, nodes) - table[0, :taps])[0].round(12)
    return table


@functools.cache
def prefilter(kernel: str) -> tuple[float, ...]:
    """From the centre outwards, the filter that turns voxels into a spline's coefficients.

    It undoes the spline's own blur. Its weights fall by more than half at each voxel, so a short
    convolution does the work of the usual recursion, and every voxel can be computed independently.
    """
    size = 8 * MAX_RADIUS
    blur = bspline(SPLINE_ORDERS[kernel], np.fft.fftfreq(size, 1 / size).astype(float))
    inverse = np.fft.ifft(1 / np.fft.fft(blur)).real[: MAX_RADIUS + 1]
    kept = inverse[np.abs(inverse) > PREFILTER_TOLERANCE]
    return tuple((kept / (2 * kept.sum() - kept[0])).tolist())
