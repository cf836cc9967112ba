"""Interpolation weights: their definitions, and the polynomials the compiled kernels evaluate."""

import functools

import numpy as np
from numpy.typing import NDArray

MAX_TAPS, MAX_TERMS = 10, 7
TAPS = {"NN": 2, "linear": 2, "cubic": 4, "quintic": 6, "wsinc5": 10, "wsinc5-warp": 10}
OVERSHOOTING = ("cubic", "quintic", "wsinc5")  # clipped to an image's own range


def tap_offsets(kernel: str) -> NDArray[np.int64]:
    return np.arange(TAPS[kernel]) - (TAPS[kernel] // 2 - 1)


def weights(kernel: str, fraction: NDArray[np.float64]) -> NDArray[np.float64]:
    """Weights (point, tap) for points that lie `fraction` past a voxel."""
    taps = tap_offsets(kernel)
    if kernel == "NN":
        return np.stack([fraction < 0.5, fraction >= 0.5], -1).astype(float)
    if not kernel.startswith("wsinc5"):
        lagrange = [np.prod([(fraction - m) / (k - m) for m in taps if m != k], axis=0) for k in taps]
        return np.stack(lagrange, -1)
    distance = np.abs(fraction[:, None] - taps)
    if kernel == "wsinc5":
        angle = np.pi * distance / 5.001
        window = 0.4243801 + 0.4973406 * np.cos(angle) + 0.0782793 * np.cos(2 * angle)
    else:
        window = 0.53836 + 0.46164 * np.cos(np.pi * np.maximum(distance / 5.0001 - 0.1, 0) / 0.9)
    raw = np.where(fraction[:, None] == 0, taps == 0, np.sinc(distance) * window)
    return raw / raw.sum(-1, keepdims=True)


@functools.cache
def polynomials(kernel: str) -> NDArray[np.float64]:
    """Coefficients (term, tap) on [0, 1/2]: exact at 0, exact for Lagrange, within 1e-6 for wsinc5."""
    taps, terms = TAPS[kernel], min(TAPS[kernel], MAX_TERMS)
    nodes = 0.25 - 0.25 * np.cos(np.pi * (np.arange(32) + 0.5) / 32)
    table = np.zeros((MAX_TERMS, MAX_TAPS))
    table[0, :taps] = tap_offsets(kernel) == 0
    powers = nodes[:, None] ** np.arange(1, terms)
    table[1:terms, :taps] = np.linalg.lstsq(powers, weights(kernel, nodes) - table[0, :taps])[0].round(12)
    return table
