"""AFNI's automask: a threshold that varies across the image, then cleaning by morphology.

The constants and the roundings are AFNI's.
"""

import itertools
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from voxwarp.device_arrays import Array, to_host
from voxwarp.messages import note, warn
from voxwarp.smoothing.brain_extent import FEW_VOLUMES, is_signed
from voxwarp.smoothing.region import aligned_batches
from voxwarp.volume import Series

Mask: TypeAlias = NDArray[np.bool_]

BINS = 10_000
FEW_POSITIVE = 222  # with no more positive voxels than this, the clip level is 0
FIRST_SHARE = 0.65  # the search for a clip level starts with this share of the positive voxels above it
MOST_ITERATIONS = 66
OCTANT_OVERLAP = 0.01  # of an axis's length
LOWEST_LOCAL_LEVEL = 0.333  # of the whole image's clip level
FILL_REACH = 0.016  # of the longest axis: how far the mask may be on each side of a gap that is filled
MOST_FILLED = 0.9  # a map with a larger share of voxels that are not zero has no background
NEIGHBOURS_IN_VOLUME = 17  # of its 18, which a voxel needs so as not to be peeled
NEIGHBOURS_IN_PLANE = 6  # of its 8


def clip_level(image: NDArray[Any]) -> float:
    """Return the level that is half the median of the values above it, found on a histogram."""
    positive = image[image > 0]
    if positive.size <= FEW_POSITIVE:
        return 0.0
    scale = BINS / positive.max()
    bins = (scale * positive + 0.499).astype(int)
    counts = np.bincount(bins, minlength=BINS)[:BINS]
    # The first cut leaves FIRST_SHARE of the values above it, but is no lower than half their RMS.
    counts_from_top = np.cumsum(counts[::-1])
    bins_above = int(np.searchsorted(counts_from_top, int(FIRST_SHARE * bins.size)))
    half_rms = round(0.5 * np.sqrt(np.mean(bins.astype(float) ** 2)))
    cut = max(BINS - 2 - bins_above, half_rms - 1, 0)
    for _ in range(MOST_ITERATIONS):
        counts_from_cut = np.cumsum(counts[cut:])
        total = counts_from_cut[-1]
        median = cut
        if total > 1:
            median += int(np.searchsorted(counts_from_cut, total // 2)) + 1
        if median // 2 == cut:
            break
        cut = median // 2
    return float(cut / scale)


def _local_clip_levels(image: NDArray[Any]) -> NDArray[Any]:
    """Return a clip level for each voxel of an image (z, y, x).

    Each octant about the centre of mass has its own level, and those are blended linearly between the
    octants' centres.
    """
    halves = []  # for each axis, the slices of its lower and its upper half
    blends = []  # for each axis, the weights (half, voxel) of those two
    for size, mass_centre in zip(image.shape, ndimage.center_of_mass(image), strict=True):
        centre = round(mass_centre)
        overlap = max(1, round(OCTANT_OVERLAP * size))
        halves.append((slice(centre + overlap + 1), slice(max(0, centre - overlap), None)))
        upper_share = np.clip((np.arange(size) - centre / 2) / max((size - 1) / 2, 1e-9), 0, 1)
        blends.append(np.stack([1 - upper_share, upper_share]))
    octant_levels = [clip_level(image[octant]) for octant in itertools.product(*halves)]
    levels = np.maximum(octant_levels, LOWEST_LOCAL_LEVEL * clip_level(image))
    return np.einsum("abc,az,by,cx->zyx", levels.reshape(2, 2, 2), *blends, optimize=True)


def _largest_parts(mask: Mask, share: float | None = None) -> Mask:
    """Return the largest face-connected part of a mask, or all parts with at least `share` of its size."""
    labels, count = ndimage.label(mask)
    if count == 0:
        return mask
    sizes = np.bincount(labels.ravel())[1:]
    is_kept = np.zeros(count + 1, bool)  # for each label; 0 is the background
    if share:
        is_kept[1:] = sizes >= int(share * sizes.max())
    else:
        is_kept[1 + sizes.argmax()] = True
    return is_kept[labels]


def _without_holes(mask: Mask, share: float | None = None) -> Mask:
    """Return a mask with everything filled in but the `_largest_parts` of what lies outside it."""
    return ~_largest_parts(~mask, share)


def _peeled(mask: Mask, layers: int, needed: int) -> Mask:
    """Remove voxels with fewer than `needed` neighbours, layer by layer, then grow back from what is left.

    Thin parts are lost. Neighbours share a face or an edge, so a voxel has 18 in a volume and 8 in a plane.
    """
    ring = ndimage.generate_binary_structure(mask.ndim, 2).astype(np.uint8)
    ring[(1,) * mask.ndim] = 0

    def count_neighbours(voxels: Mask) -> NDArray[Any]:
        return ndimage.correlate(voxels.astype(np.uint8), ring, mode="nearest")

    history = []
    for _ in range(layers):
        history.append(mask)
        mask = mask & (count_neighbours(mask) >= needed)
    for depth, before in enumerate(reversed(history)):
        needed_to_return = 1 if depth == 0 else 2
        mask = mask | (before & (count_neighbours(mask) >= needed_to_return))
    return mask


def _filled(mask: Mask, reach: int) -> Mask:
    """Add voxels that have the mask within `reach` on both sides along some axis.

    Voxels within `reach` of the image's faces are left as they are.
    """
    reaches = [min(reach, (size - 1) // 2) for size in mask.shape]
    inner = tuple(slice(border, size - border) for border, size in zip(reaches, mask.shape, strict=True))
    filled = mask.copy()
    for axis, axis_reach in enumerate(reaches):
        distances = range(1, axis_reach + 1)
        behind = np.any([np.roll(mask, distance, axis)[inner] for distance in distances], axis=0)
        ahead = np.any([np.roll(mask, -distance, axis)[inner] for distance in distances], axis=0)
        filled[inner] |= behind & ahead
    return filled


def _without_gaps(mask: Mask) -> Mask:
    """Fill the gaps in a mask (z, y, x): the narrowest first, and wider ones if the image is large."""
    for _ in range(3):
        mask = _filled(mask, 1)
    reach = max(1, round(FILL_REACH * max(mask.shape)))
    if reach == 1 and round(FILL_REACH * mask.shape[0]) == 0:
        return mask
    for shorter_reach in range(2, reach):
        mask = _filled(mask, shorter_reach)
    while True:
        grown = _filled(mask, reach)
        if np.array_equal(grown, mask):
            return mask
        mask = grown


def brain_mask(image: NDArray[Any]) -> Mask:
    """Return the automask of a series, given the mean (z, y, x) of its absolute values."""
    if not image.any():
        return np.zeros(image.shape, bool)
    if image.shape[0] == 1:
        plane = _peeled(image[0] >= clip_level(image), layers=3, needed=NEIGHBOURS_IN_PLANE)
        plane = _largest_parts(plane, share=0.5)
        return _without_holes(plane, share=0.9)[None]
    mask = image >= _local_clip_levels(image)
    if min(image.shape) < 2:
        return mask
    mask = _largest_parts(mask)
    mask = _largest_parts(_peeled(mask, layers=1, needed=NEIGHBOURS_IN_VOLUME))
    mask = _without_gaps(mask)
    mask = _largest_parts(_peeled(mask, layers=1, needed=NEIGHBOURS_IN_VOLUME))
    return _without_holes(mask)


def automask_of(series: Series, as_afni: bool) -> Mask:
    """Return the automask (z, y, x) of a series.

    The brain of a signed map is not brighter than its background, so AFNI's rule finds only its largest blob.
    """
    header = series.header
    total: Array = 0
    is_signed_map = False
    for batch in aligned_batches(series, header):
        total += abs(batch).sum(axis=0, dtype=float)
        is_signed_map |= header.count <= FEW_VOLUMES and is_signed(batch)
    total = to_host(total)
    mask, filled = brain_mask(total / header.count), total > 0
    if not is_signed_map or mask.sum() > MOST_FILLED * filled.sum():
        return mask
    has_background = filled.mean() < MOST_FILLED
    if has_background and not as_afni:
        note(f"{header.name} is a signed map, so its automask is the {filled.sum()} voxels that are not zero")
        return filled
    warn(
        f"{header.name} has values of both signs, and its automask holds only {mask.sum()} of the "
        f"{filled.sum()} voxels that are not zero; if that is not the brain, give a `mask`"
    )
    return mask
