"""The classic widths about each voxel, without bias.

The blur is steered by AFNI's local estimate, which takes each neighbourhood's own mean out of each volume.
That removes some of the noise too, so it reads about 10% low. Here only the volume's mean is taken out, and
the sums are pooled over the volumes before they are divided.
"""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import to_host
from voxwarp.smoothing.neighbourhood import within_box
from voxwarp.smoothing.region import Region, zeros_beside
from voxwarp.smoothing.table import (
    Table,
)

FEWEST_PAIRS = 6  # of neighbours in the mask, for an estimate


def _squares(batches: Iterable[Table], region: Region, strides: list[int]) -> NDArray[np.float32]:
    """Return sums over the volumes, (4, voxel of the box).

    They are of the squared steps to the next voxel along x, y and z, and then of the squared values.
    """
    sums = None
    for rows in batches:
        if sums is None:
            sums = zeros_beside(rows, (4, math.prod(region.shape)))
        centred = rows - rows.mean(axis=1, keepdims=True, dtype=float).astype(np.float32)
        for volume in region.boxes(centred).reshape(len(rows), -1):
            sums[3] += volume**2
            for axis, stride in enumerate(strides):
                sums[axis, :-stride] += (volume[stride:] - volume[:-stride]) ** 2
    return to_host(sums)


def _neighbourhood_sums(
    terms: NDArray[np.float32], columns: NDArray[np.int32], centres: tuple[NDArray[np.intp], ...]
) -> NDArray[np.float32]:
    """Return the sums (centre, term) of terms (z, y, x, term), about the voxels at z, y and x."""
    reach_x, reach_y, reach_z = np.abs(columns).max(axis=0).tolist()
    padded = np.pad(terms, [(0, 0), (reach_y, reach_y), (reach_x, reach_x), (0, 0)])
    _, rows, row_length, term_count = padded.shape
    z, y, x = centres
    places = (z * rows + y + reach_y) * row_length + x + reach_x
    column_sums = padded.copy()  # each grows by a plane at both ends on every turn
    sums = np.zeros((len(places), term_count), np.float32)
    for height in range(reach_z + 1):
        if height:
            column_sums[height:] += padded[:-height]
            column_sums[:-height] += padded[height:]
        for dx, dy, _ in columns[columns[:, 2] == height].tolist():
            sums += column_sums.reshape(-1, term_count).take(places + dy * row_length + dx, axis=0)
    return sums


def _unsteadiness(columns: NDArray[np.int32], correlations: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return by how much the logarithm of one volume's ratio of sums is too high, along x, y and z.

    A sum of squares with n degrees of freedom has a logarithm that is low by 1 / n, and the values have fewer
    than their differences. Both are found for a Gaussian ACF with these `correlations` between neighbours.
    """
    reach = np.abs(columns).max(axis=0)
    inside = np.zeros(2 * reach + 1)  # (x, y, z)
    for dx, dy, height in columns.tolist():
        inside[reach[0] + dx, reach[1] + dy, reach[2] - height : reach[2] + height + 1] = 1

    def one_over_freedom(differenced: int | None) -> float:
        spread = inside
        for axis, r in enumerate(correlations):
            lags = np.subtract.outer(*2 * [np.arange(inside.shape[axis])])
            acf = r ** (lags**2)
            if axis == differenced:
                acf = (2 * acf - r ** ((lags - 1) ** 2) - r ** ((lags + 1) ** 2)) / (2 - 2 * r)
            spread = np.tensordot(spread, acf**2, (0, 0))  # this also brings the next axis to the front
        return float((spread * inside).sum() / inside.sum() ** 2)

    return one_over_freedom(None) - np.array([one_over_freedom(axis) for axis in range(3)])


def local_correlations(
    batches: Iterable[Table], volumes: int, region: Region, columns: NDArray[np.int32], step: int = 1
) -> NDArray[np.float64]:
    """Return the correlation of neighbours (voxel, axis), about every `step`th voxel of a region.

    It is 0 where there is no estimate. `batches` hold so many `volumes` of the region's table, and `columns`
    is the neighbourhood.
    """
    inside = region.boxes(np.ones((1, region.count), np.float32))[0]
    centres = tuple(index[::step] for index in np.nonzero(inside))
    strides = np.cumprod([1, *region.shape[:2]]).tolist()
    *steps, squares = _squares(batches, region, strides)
    columns = within_box(columns, region.shape)
    correlations = np.zeros((len(centres[0]), 3))
    for axis, stride in enumerate(strides):
        pairs = inside.ravel() * np.roll(inside.ravel(), -stride)
        terms = np.stack([pairs, pairs * steps[axis], pairs * (squares + np.roll(squares, -stride))], axis=1)
        count, differences, levels = _neighbourhood_sums(terms.reshape(*inside.shape, 3), columns, centres).T
        has_estimate = (count >= FEWEST_PAIRS) & (differences > 0) & (differences < levels)
        correlations[has_estimate, axis] = 1 - differences[has_estimate].astype(float) / levels[has_estimate]
    typical = np.minimum(np.median(correlations, axis=0), 1 - 1e-6)
    losses = (1 - correlations) * np.exp(-_unsteadiness(columns, typical) / volumes)
    return np.where((correlations > 0) & (losses < 1), 1 - losses, 0)
