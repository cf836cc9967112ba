"""The primitives of `protocol.Backend` that simulate cluster thresholds, in NumPy and SciPy."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import SIDES, Grading
from voxwarp.device_arrays import Array

_TURNS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = 0x1BD11BDA


def threefry(seed: int, first: NDArray[np.uint32], second: NDArray[np.uint32]) -> list[NDArray[np.uint32]]:
    """Return two random words for each counter of two words: Threefry-2x32-20, of Salmon et al. 2011."""
    high, low = divmod(seed, 1 << 32)
    keys = np.array([low, high, low ^ high ^ _KEY_PARITY], np.uint32)
    first, second = first + keys[0], second + keys[1]
    for stage in range(1, 6):
        for turn in _TURNS[(stage - 1) % 2]:
            first = first + second
            second = ((second << turn) | (second >> (32 - turn))) ^ first
        first, second = first + keys[stage % 3], second + keys[(stage + 1) % 3] + stage
    return [first, second]


def draw_spectra(amplitudes: Array, seed: int, pairs: range) -> Array:
    """Return a complex spectrum for each pair of fields, (pair, z, y, 2 * x), by Box and Muller's method."""
    frequencies = np.arange(amplitudes.size, dtype=np.uint32).reshape(amplitudes.shape)
    words = threefry(seed, frequencies, np.array(pairs, np.uint32).reshape(-1, 1, 1, 1))
    for_radius, for_angle = (((word >> 9) + 0.5) / (1 << 23) for word in words)
    spectra = amplitudes * np.sqrt(-2 * np.log(for_radius)) * np.exp(2j * np.pi * (for_angle - 0.5))
    return spectra.astype(np.complex64).view(np.float32)


def fourier_transform(spectra: Array) -> Array:
    """Return the Fourier transform of each complex box, (pair, z, y, 2 * x)."""
    from scipy import fft

    return fft.fftn(spectra.view(np.complex64), axes=(1, 2, 3), overwrite_x=True).view(np.float32)


def grade_fields(fields: Array, grading: Grading) -> Array:
    """Return each field's grades (field, z, y, x), on the mask's grid."""
    _, nz, ny, nx = grading.mask.shape
    pairs = fields[:, :nz, :ny, : 2 * nx].reshape(-1, nz, ny, nx, 2).astype(float)
    values = np.moveaxis(pairs, -1, 1).reshape(-1, nz, ny, nx)
    if grading.rescales:
        values /= np.sqrt(np.mean(values**2, axis=(1, 2, 3), keepdims=True))
    values *= grading.mask
    sizes = np.where(values < -grading.negative_floor, -values, values)
    return (np.sign(values) * np.searchsorted(grading.thresholds, sizes)).astype(np.int16)


def largest_clusters(grades: Array, thresholds: int) -> NDArray[np.int32]:
    """Return the size of each field's largest cluster, (field, threshold, side, NN), by labelling afresh."""
    from scipy import ndimage

    def largest(voxels: NDArray[np.bool_], nn: int) -> int:
        labels, _ = ndimage.label(voxels, ndimage.generate_binary_structure(3, nn))
        return int(np.bincount(labels[voxels]).max(initial=0))

    sizes = np.empty((len(grades), thresholds, len(SIDES), 3), np.int32)
    for field, threshold, touch in np.ndindex(len(grades), thresholds, 3):
        above, below = grades[field] > threshold, grades[field] < -threshold
        positive, negative, either = (largest(voxels, touch + 1) for voxels in (above, below, above | below))
        sizes[field, threshold, :, touch] = positive, either, max(positive, negative)
    return sizes
