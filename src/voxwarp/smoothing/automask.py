"""AFNI's automask: a threshold that varies across the image, then cleaning by morphology."""

import itertools
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Mask: TypeAlias = NDArray[np.bool_]

BINS = 10_000


def clip_level(image: NDArray[Any]) -> float:
    """The level that is half the median of the values above it, found on a histogram."""
    positive = image[image > 0]
    if positive.size <= 222:
        return 0.0
    scale = BINS / positive.max()
    bins = (scale * positive + 0.499).astype(int)
    counts = np.bincount(bins, minlength=BINS)[:BINS]
    from_top = np.cumsum(counts[::-1])
    lowest = round(0.5 * np.sqrt(np.mean(bins.astype(float) ** 2)))
    cut = max(BINS - 2 - int(np.searchsorted(from_top, int(0.65 * bins.size))), lowest - 1, 0)
    for _ in range(66):
        above = np.cumsum(counts[cut:])
        median = cut + (int(np.searchsorted(above, above[-1] // 2)) + 1 if above[-1] > 1 else 0)
        cut, previous = median // 2, cut
        if cut == previous:
            break
    return float(cut / scale)


def _local_clip_levels(image: NDArray[Any]) -> NDArray[Any]:
    """A level for each octant about the centre of mass, blended linearly between their centres."""
    halves, blends = [], []
    for size, mass_centre in zip(image.shape, ndimage.center_of_mass(image), strict=True):
        centre, overlap = round(mass_centre), max(1, round(0.01 * size))
        halves.append((slice(centre + overlap + 1), slice(max(0, centre - overlap), None)))
        share = np.clip((np.arange(size) - centre / 2) / max((size - 1) / 2, 1e-9), 0, 1)
        blends.append(np.stack([1 - share, share]))
    levels = np.maximum(
        [clip_level(image[part]) for part in itertools.product(*halves)], 0.333 * clip_level(image)
    )
    return np.einsum("abc,az,by,cx->zyx", levels.reshape(2, 2, 2), *blends, optimize=True)


def _largest_parts(mask: Mask, share: float | None = None) -> Mask:
    """The largest face-connected part, or all with at least `share` of its size."""
    labels, count = ndimage.label(mask)
    if count == 0:
        return mask
    sizes = np.bincount(labels.ravel())[1:]
    kept = sizes >= int(share * sizes.max()) if share else np.arange(count) == sizes.argmax()
    return np.append(False, kept)[labels]


def _peeled(mask: Mask, layers: int, needed: int) -> Mask:
    """Remove voxels with fewer than `needed` neighbours, layer by layer, then grow back from what is left."""
    ring = ndimage.generate_binary_structure(mask.ndim, 2).astype(np.uint8)
    ring[(1,) * mask.ndim] = 0

    def neighbours(of: Mask) -> NDArray[Any]:
        return ndimage.correlate(of.astype(np.uint8), ring, mode="nearest")

    history = []
    for _ in range(layers):
        history.append(mask)
        mask = mask & (neighbours(mask) >= needed)
    for depth, before in enumerate(reversed(history)):
        mask = mask | (before & (neighbours(mask) > min(depth, 1)))
    return mask


def _filled(mask: Mask, reach: int) -> Mask:
    """Add voxels that have the mask within `reach` on both sides along some axis."""
    reaches = [min(reach, (size - 1) // 2) for size in mask.shape]
    inner = tuple(slice(r, size - r) for r, size in zip(reaches, mask.shape, strict=True))
    out = mask.copy()
    for axis, r in enumerate(reaches):
        sides = [
            np.any([np.roll(mask, sign * n, axis)[inner] for n in range(1, r + 1)], axis=0)
            for sign in (1, -1)
        ]
        out[inner] |= sides[0] & sides[1]
    return out


def brain_mask(image: NDArray[Any]) -> Mask:
    """From the mean absolute image (z, y, x)."""
    if not image.any():
        return np.zeros(image.shape, bool)
    if image.shape[0] == 1:
        plane = _largest_parts(_peeled(image[0] >= clip_level(image), 3, 6), 0.5)
        return ~_largest_parts(~plane, 0.9)[None]
    mask = image >= _local_clip_levels(image)
    if min(image.shape) < 2:
        return mask
    mask = _largest_parts(_peeled(_largest_parts(mask), 1, 17))
    filled = _filled(_filled(_filled(mask, 1), 1), 1)
    reach = max(1, round(0.016 * max(image.shape)))
    if reach > 1 or round(0.016 * image.shape[0]) > 0:
        for step in range(2, reach):
            filled = _filled(filled, step)
        while not np.array_equal(grown := _filled(filled, reach), filled):
            filled = grown
    return ~_largest_parts(~_largest_parts(_peeled(filled, 1, 17)))
