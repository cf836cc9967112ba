"""The image primitives of `protocol.Backend`, in NumPy."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import LARGEST_FLOAT, Beyond, ImageOptions, Points
from voxwarp.backends.reference.sampling import Floats, Interpolator, chunks, is_inside
from voxwarp.device_arrays import Array
from voxwarp.grid import Matrix, Shape


def _neighbours(volume: Array, taps: list[NDArray[np.int64]], weights: list[Floats]) -> tuple[Floats, Floats]:
    """Return the values and the weights of each point's neighbours, both shaped (point, neighbour).

    `taps` and `weights` each hold three arrays (point, tap), along x, y and z. Taps beyond a face repeat it.
    """
    x, y, z = (np.clip(along, 0, size - 1) for along, size in zip(taps, volume.shape[::-1], strict=True))
    values = volume[z[:, :, None, None], y[:, None, :, None], x[:, None, None, :]]
    return values.reshape(len(x), -1), np.einsum("ni,nj,nk->nkji", *weights).reshape(len(x), -1)


def _heaviest(labels: Floats, weights: Floats) -> Floats:
    """Return, for each row, the label with the largest sum of weights. A tie goes to the lowest label."""
    order = np.argsort(labels, axis=1, kind="stable")
    labels = np.take_along_axis(labels, order, 1)
    weights = np.take_along_axis(weights, order, 1)
    # Equal labels now lie in runs. Each run's sum of weights is stored at its start.
    starts = np.ones(labels.shape, bool)
    starts[:, 1:] = labels[:, 1:] != labels[:, :-1]
    votes = np.zeros(labels.shape)
    votes[starts] = np.add.reduceat(weights.ravel(), np.flatnonzero(starts))
    return labels[np.arange(len(labels)), votes.argmax(axis=1)]


def _trilinear_vote(volume: Array, index: Floats) -> Floats:
    """Return the label with the largest sum of trilinear weights among each point's eight neighbours."""
    cell = np.floor(index).astype(int)
    taps = [first[:, None] + [0, 1] for first in cell.T]
    weights = [np.stack([1 - fraction, fraction], -1) for fraction in (index - cell).T]
    return _heaviest(*_neighbours(volume, taps, weights))


def _gaussian(volume: Array, options: ImageOptions, vote: bool, index: Floats) -> Floats:
    """Return ITK's Gaussian mean at each point or, with `vote`, the label with the most weight.

    A voxel's weight is the integral, over that voxel, of a Gaussian centred on the point. Voxels beyond the
    cutoff or outside the volume take no part.
    """
    from scipy.special import erf

    taps, weights = [], []
    for position, sigma, size in zip(index.T[:, :, None], options.sigma, volume.shape[::-1], strict=True):
        reach = sigma * options.cutoff
        first = np.maximum(np.floor(position + 0.5 - reach), 0)
        end = np.minimum(np.ceil(position + 0.5 + reach), size)
        # Every point gets as many taps as the widest needs, and those past its own end get no weight.
        voxels = first.astype(int) + np.arange(min(size, math.ceil(2 * reach) + 1))
        lower, upper = (erf((voxels + face - position) / (math.sqrt(2) * sigma)) for face in (-0.5, 0.5))
        taps.append(voxels)
        weights.append((upper - lower) * (voxels < end))
    values, weight = _neighbours(volume, taps, weights)
    if vote:
        return _heaviest(values, weight)
    return (values * weight).sum(axis=1) / weight.sum(axis=1)


def _sampler(volume: Array, kernel: str, options: ImageOptions) -> Callable[[Floats], Floats]:
    """Return a function that gives one volume's values at indices (point, 3), by the named interpolation."""
    if kernel == "label":
        return functools.partial(_trilinear_vote, volume)
    if kernel in ("gaussian", "multilabel"):
        return functools.partial(_gaussian, volume, options, kernel == "multilabel")
    interpolate = Interpolator(volume[None], kernel)
    return lambda index: interpolate(index)[:, 0]


def sample_image(
    volumes: Array, points: Points, to_voxel: Matrix, kernel: str, options: ImageOptions | None = None
) -> Array:
    """Return each volume at the points, through its own matrix of the stack `to_voxel`."""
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
            if not options.keeps_nan:
                values = np.clip(values, *limits)
            if options.gains is not None:
                values = values * options.gains[number]
            if options.scale is not None:
                values = values * options.scale.reshape(-1)[part][inside]
            out[number].reshape(-1)[part][inside] = values
    return out


def filter_axis(volumes: Array, axis: int, weights: Sequence[float], pad: Shape, beyond: Beyond) -> Array:
    """Return the volumes, padded by `pad` and filtered along x, y or z with symmetric `weights`.

    The weights run from the centre outwards.
    """
    radius = len(weights) - 1
    margins = list(pad)
    margins[axis] += radius
    widths = [(0, 0), *((margin, margin) for margin in reversed(margins))]
    if beyond == "mirror":
        extended = np.pad(volumes, widths, "reflect")
    elif beyond == "hold":
        extended = np.pad(volumes, widths, "edge")
    else:
        extended = np.pad(volumes, widths, constant_values=beyond)

    array_axis = 3 - axis
    lines = np.moveaxis(extended.astype(float), array_axis, 0)
    length = len(lines) - 2 * radius
    terms = (weights[abs(tap - radius)] * lines[tap : tap + length] for tap in range(2 * radius + 1))
    filtered = np.asarray(sum(terms))
    return np.ascontiguousarray(np.moveaxis(filtered, 0, array_axis), np.float32)
