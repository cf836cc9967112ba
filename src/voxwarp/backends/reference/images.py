"""The image primitives in NumPy."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import LARGEST_FLOAT, ImageOptions, Points
from voxwarp.backends.reference.sampling import Floats, Interpolator, chunks, is_inside
from voxwarp.device_arrays import Array
from voxwarp.grid import Matrix, Shape


def _neighbours(volume: Array, taps: list[NDArray[np.int64]], weights: list[Floats]) -> tuple[Floats, Floats]:
    """Values and weights (point, neighbour), from taps and weights (point, tap) along x, y and z."""
    x, y, z = (np.clip(along, 0, size - 1) for along, size in zip(taps, volume.shape[::-1], strict=True))
    values = volume[z[:, :, None, None], y[:, None, :, None], x[:, None, None, :]]
    return values.reshape(len(x), -1), np.einsum("ni,nj,nk->nkji", *weights).reshape(len(x), -1)


def _heaviest(labels: Floats, weights: Floats) -> Floats:
    """In each row, the label with the largest sum of weights; of equals, the lowest."""
    order = np.argsort(labels, axis=1, kind="stable")
    labels, weights = (np.take_along_axis(table, order, 1) for table in (labels, weights))
    starts = np.ones(labels.shape, bool)
    starts[:, 1:] = labels[:, 1:] != labels[:, :-1]
    votes = np.zeros(labels.shape)
    votes[starts] = np.add.reduceat(weights.ravel(), np.flatnonzero(starts))
    return labels[np.arange(len(labels)), votes.argmax(axis=1)]


def _trilinear_vote(volume: Array, index: Floats) -> Floats:
    cell = np.floor(index).astype(int)
    weights = [np.stack([1 - fraction, fraction], -1) for fraction in (index - cell).T]
    return _heaviest(*_neighbours(volume, [first[:, None] + [0, 1] for first in cell.T], weights))


def _gaussian(volume: Array, options: ImageOptions, vote: bool, index: Floats) -> Floats:
    from scipy.special import erf

    taps, weights = [], []
    for along, sigma, size in zip(index.T[:, :, None], options.sigma, volume.shape[::-1], strict=True):
        reach = sigma * options.cutoff
        first = np.maximum(np.floor(along + 0.5 - reach), 0)
        end = np.minimum(np.ceil(along + 0.5 + reach), size)
        taps.append(first.astype(int) + np.arange(min(size, math.ceil(2 * reach) + 1)))
        near, far = (erf((taps[-1] + side - along) / (math.sqrt(2) * sigma)) for side in (-0.5, 0.5))
        weights.append((far - near) * (taps[-1] < end))
    values, weight = _neighbours(volume, taps, weights)
    return _heaviest(values, weight) if vote else (values * weight).sum(axis=1) / weight.sum(axis=1)


def _sampler(volume: Array, kernel: str, options: ImageOptions) -> Callable[[Floats], Floats]:
    if kernel == "label":
        return functools.partial(_trilinear_vote, volume)
    if kernel in ("gaussian", "multilabel"):
        return functools.partial(_gaussian, volume, options, kernel == "multilabel")
    interpolate = Interpolator(volume[None], kernel)
    return lambda index: interpolate(index)[:, 0]


def sample_image(
    volumes: Array, points: Points, to_voxel: Matrix, kernel: str, options: ImageOptions | None = None
) -> Array:
    options = options or ImageOptions()
    out = np.full((len(volumes), *points.shape[::-1]), options.fill, np.float32)
    for number, (volume, matrix) in enumerate(zip(volumes, to_voxel, strict=True)):
        sample = _sampler(volume, kernel, options)
        for part, _, _, index in chunks(points, matrix):
            if options.shifts is not None:
                index[:, options.shift_axis] += options.shifts.reshape(-1)[part]
            inside = is_inside(index, volume.shape, options.margin)
            if not inside.any():
                continue
            values = sample(index[inside])
            limits = (-LARGEST_FLOAT, LARGEST_FLOAT) if options.limits is None else options.limits[number]
            values = np.clip(values, *limits)
            if options.gains is not None:
                values = values * options.gains[number]
            if options.scale is not None:
                values = values * options.scale.reshape(-1)[part][inside]
            out[number].reshape(-1)[part][inside] = values
    return out


def filter_axis(volumes: Array, axis: int, weights: Sequence[float], pad: Shape, fill: float | None) -> Array:
    radius = len(weights) - 1
    widths = [(0, 0), *((pad[n] + radius * (n == axis),) * 2 for n in (2, 1, 0))]
    extended = (
        np.pad(volumes, widths, "reflect") if fill is None else np.pad(volumes, widths, constant_values=fill)
    )
    lines = np.moveaxis(extended.astype(float), 3 - axis, 0)
    taps = (weights[abs(k - radius)] * lines[k : k + len(lines) - 2 * radius] for k in range(2 * radius + 1))
    return np.ascontiguousarray(np.moveaxis(np.asarray(sum(taps)), 0, 3 - axis), np.float32)
