"""Judging an image's values from a thumbnail: its background, its bright tissue, and a strong bias field."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Values: TypeAlias = NDArray[np.float32]  # (z, y, x)

THUMBNAIL_SIDE = 32  # voxels along each axis, at least
BRIGHT = 0.98  # this quantile of the tissue's values becomes 1
BRIGHTEST = 3.0  # values are then held within this, so that a hot voxel is only a bright one
TISSUE = 0.1  # a voxel that differs from the background by this much is tissue
AMONG_TISSUE = 0.2  # a background lies among the tissue's values if it is this far inside their range
BIAS_SAMPLES = 4000
# The logarithm of the tissue's level may vary by this standard deviation along an axis. Anatomy does as much.
USUAL_BIAS = 0.15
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


def with_background_lowest(volume: Values) -> Values:
    """Return the volume with its background moved under its tissue, if it lies among the tissue's values.

    That is so in a brain that was standardised within its mask.
    """
    background, scale = levels_of(volume)
    if not scale:
        return volume
    thumbnail = thumbnail_of(volume)
    is_known = np.isfinite(thumbnail)
    values = np.sort(thumbnail[is_known & (thumbnail != background)])
    lowest, highest = values[[len(values) // 100, -1 - len(values) // 100]]
    is_masked = len(values) < 0.9 * np.count_nonzero(is_known)
    if not is_masked or min(background - lowest, highest - background) <= AMONG_TISSUE * (highest - lowest):
        return volume
    return np.where(volume == background, np.float32(lowest), volume)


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
