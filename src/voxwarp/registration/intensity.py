"""Judging an image's values from a thumbnail: its background, its bright tissue, and a strong bias field."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Values: TypeAlias = NDArray[np.float32]  # (z, y, x)

THUMBNAIL_SIDE = 32  # voxels along each axis, at least
BRIGHT = 0.98  # this quantile of the tissue's values becomes 1
BRIGHTEST = 3.0  # values are then held within this, so that a hot voxel is only a bright one
TISSUE = 0.1  # a voxel that differs from the background by this much is tissue
# A background must lie at an end of the range of the other values: no further inside it, or beyond it, than
# these shares of that range.
MOST_INSIDE, MOST_BEYOND = 0.2, 0.8
USUAL_GAP = 0.3  # from a brain's darkest values to its background, likewise
AIR_SHARE = 0.25  # an image has air of its own if this share of its values is near the lowest
BIAS_SAMPLES = 4000
# The logarithm of the tissue's level may vary by this standard deviation along an axis. Anatomy does as much.
USUAL_BIAS = 0.15
LEAST_TEXTURE = 1.1  # second differences over first; real scans have about 1.5
MOST_BIAS = 1.0  # the logarithm of the largest gain along an axis


def thumbnail_steps(shape: tuple[int, ...]) -> list[int]:
    """Return how many voxels apart, along z, y and x, a thumbnail takes them."""
    return [max(1, size // THUMBNAIL_SIDE) for size in shape]


def thumbnail_of(array: NDArray[np.generic]) -> NDArray[np.float64]:
    """Return every few voxels of an array (z, y, x)."""
    z, y, x = thumbnail_steps(array.shape)
    return array[::z, ::y, ::x].astype(float)


def _bright(contrast: NDArray[np.float64], least: float) -> float:
    """Return the BRIGHT quantile of the values above `least`."""
    above = np.sort(contrast[contrast > least])
    return float(above[int(BRIGHT * len(above))])


class Levels(NamedTuple):
    """Where an image's values lie."""

    background: float
    scale: float  # how far the bright tissue is from that; 0 if the image is constant

    def contrast(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return how far values are from the background, where bright tissue is 1. It is 0 if not finite."""
        return np.nan_to_num(np.abs(values - self.background) / self.scale, posinf=0)


def levels_of(volume: Values) -> Levels:
    """Return an image's levels. The background is the median of its twelve edges, or 0 if those are NaN."""
    thumbnail = thumbnail_of(volume)
    is_known = np.isfinite(thumbnail)
    values = thumbnail[is_known]
    if not values.size or values.min() == values.max():
        return Levels(0.0, 0.0)
    z, y, x = ((np.arange(size) % (size - 1) == 0).astype(int) for size in thumbnail.shape)  # 1 at the ends
    on_edge = z[:, None, None] + y[:, None] + x >= 2
    edges = thumbnail[on_edge & is_known]
    background = 0.0
    if 2 * len(edges) > np.count_nonzero(on_edge):
        background = float(np.sort(edges)[len(edges) // 2])
    contrast = np.abs(values - background)
    rough = _bright(contrast, 0)  # it is too low if most of the image is noisy air
    return Levels(background, _bright(contrast, TISSUE * rough))


def _without_far_fill(volume: Values) -> Values:
    """Return the volume with NaN for its least or greatest value, if that lies far from a range of others.

    Such a value marks voxels that have no data. The rest must have air of their own, or it is their
    background.
    """
    thumbnail = thumbnail_of(volume)
    values = np.sort(thumbnail[np.isfinite(thumbnail)])
    for fill in values[[0, -1]] if values.size else ():
        others = values[values != fill]
        if not others.size:
            break
        lowest, highest = others[[len(others) // 100, -1 - len(others) // 100]]
        span = highest - lowest
        has_air = others[int(AIR_SHARE * len(others))] < lowest + TISSUE * span
        is_far = max(lowest - fill, fill - highest) > MOST_BEYOND * span
        if has_air and is_far and len(others) < 0.99 * len(values):
            return np.where(volume == fill, np.float32(np.nan), volume)
    return volume


def with_plain_background(volume: Values) -> tuple[Values, Levels]:
    """Return a volume whose background lies close to one end of its tissue's values, and its levels.

    Masking or padding may have left any fill: one far off would dwarf the tissue's contrast, and one among
    the tissue, as in a standardised brain, would hide its outline. Such a fill, or NaN, is given a value just
    under the tissue's.
    """
    volume = _without_far_fill(volume)
    levels = levels_of(volume)
    thumbnail = thumbnail_of(volume)
    others = np.sort(thumbnail[np.isfinite(thumbnail) & (thumbnail != levels.background)])
    if not levels.scale or len(others) > 0.99 * thumbnail.size:
        return volume, levels
    lowest, highest = others[[len(others) // 100, -1 - len(others) // 100]]
    span = highest - lowest
    inside = min(levels.background - lowest, highest - levels.background)
    if span <= 0 or -MOST_BEYOND * span <= inside <= MOST_INSIDE * span:
        return volume, levels
    background = np.float32(lowest - (0 if inside > 0 else USUAL_GAP) * span)
    return np.where(volume == levels.background, background, volume), Levels(
        float(background), highest - background
    )


def _has_texture(contrast: NDArray[np.float64]) -> bool:
    """Return whether a thumbnail's tissue has detail. If it is all smooth, no bias can be told from it."""
    firsts, seconds = 0.0, 0.0
    for axis in range(3):
        along = np.moveaxis(np.minimum(contrast, 1), axis, 0)[::2]
        before, here, after = along[:-2], along[1:-1], along[2:]
        in_tissue = np.minimum(np.minimum(before, here), after) > TISSUE
        firsts += np.abs(after - here)[in_tissue].sum()
        seconds += np.abs(after - 2 * here + before)[in_tissue].sum()
    return seconds > LEAST_TEXTURE * firsts


class Gains(NamedTuple):
    """A factor for each slice along each axis. A voxel's gain is the product of its three."""

    z: NDArray[np.float32]
    y: NDArray[np.float32]
    x: NDArray[np.float32]

    def apply(self, values: NDArray[np.floating], part: tuple[slice, ...]) -> None:
        """Multiply the values of a part of the image by their gains, in place."""
        values *= self.z[part[0], None, None]
        values *= self.y[part[1], None] * self.x[part[2]]


def evening_gains(contrast: NDArray[np.float64], shape: tuple[int, ...]) -> Gains:
    """Return the gains that take out most of a strong bias field, and leave bright tissue at 1.

    The metric ignores a bias, but what counts as tissue, and as flat, goes by the level. `contrast` is that
    of the thumbnail of an image of this `shape`, with 0 where a voxel does not count.
    """
    steps = thumbnail_steps(shape)
    if not _has_texture(contrast):
        return Gains(*(np.ones(size, np.float32) for size in shape))
    evened = contrast
    for _ in range(2):  # the second round sees the tissue that was too dim for the first
        voxels = np.argwhere(evened > TISSUE)
        voxels = voxels[:: 1 + len(voxels) // BIAS_SAMPLES]
        places = voxels * steps / np.array(shape)
        design = np.column_stack([places, places**2, np.ones(len(places))])
        fit = np.linalg.lstsq(design, np.log(np.minimum(contrast[tuple(voxels.T)], BRIGHTEST)))[0]
        factors = []
        for axis, size in enumerate(shape):
            along = np.clip(np.arange(size) / size, places[:, axis].min(), places[:, axis].max())
            curve = fit[axis] * along + fit[3 + axis] * along**2
            in_tissue = curve[voxels[:, axis] * steps[axis]]
            excess = 1 - USUAL_BIAS / max(in_tissue.std(), USUAL_BIAS)
            logs = np.clip(excess * (in_tissue.mean() - curve), -MOST_BIAS, MOST_BIAS)
            factors.append(np.exp(logs).astype(np.float32))
        gains = Gains(*factors)
        evened = contrast.copy()
        gains.apply(evened, tuple(slice(None, None, step) for step in steps))
        bright = _bright(evened, min(TISSUE, evened.max() / 2))
        evened /= bright
    return gains._replace(z=gains.z / np.float32(bright))
