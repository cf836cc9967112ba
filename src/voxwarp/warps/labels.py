"""Images of integer labels: telling them from other images, and keeping large labels exact."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.exact import LARGEST_EXACT
from voxwarp.volume import Converted, Series

SPARSE = 0.02  # an image with a smaller share of its voxels filled holds points, such as electrodes or seeds
WELL_FILLED = 5 * SPARSE  # if a few planes are fuller than this, they alone are judged


def _first_of_each_run(values: NDArray[Any]) -> NDArray[Any]:
    """Return a flat array without the values that repeat the one before."""
    return np.append(values[:1], values[1:][values[1:] != values[:-1]])


def distinct(values: Array) -> NDArray[Any]:
    """Return the different values in an array, sorted, on the host and without NaN."""
    # Labels come in runs, so dropping the repeats first leaves little to sort.
    thinned = _first_of_each_run(to_host(values).reshape(-1))
    return _first_of_each_run(np.sort(thinned[~np.isnan(thinned)]))


def _are_whole(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "iu" or bool((values == np.rint(values)).all())


def looks_like_labels(volume: Array) -> bool:
    """Return whether a volume (z, y, x) seems to hold labels.

    It does if its nonzero values are whole numbers that mostly equal their neighbour, or that are sparse.
    """
    plane_step = max(1, len(volume) // 8)  # a few planes are enough to rule out most images
    planes = to_host(volume[::plane_step])
    if not _are_whole(planes):
        return False
    filled = planes[..., 1:] != 0
    if filled.mean() > WELL_FILLED:
        repeats = (planes[..., 1:] == planes[..., :-1]) & filled
        return bool(2 * repeats.sum() > filled.sum())
    values = to_host(volume)
    nonzero = values[values != 0]
    if not nonzero.size:
        return False
    is_sparse = nonzero.size <= SPARSE * values.size
    mostly_repeats = 2 * (nonzero[1:] == nonzero[:-1]).sum() > nonzero.size
    return bool((is_sparse or mostly_repeats) and _are_whole(nonzero))


class LabelCodes:
    """Small codes that stand in for labels that are too large for float32, while the kernels work on them.

    A label's code is its place among all the sorted labels. The attributes `series` and `fill` are the given
    series and fill as codes. The series is read once here, to find its labels.
    """

    def __init__(self, series: Series, fill: float) -> None:
        header = series.header
        if math.isnan(fill) or np.array([fill]).astype(header.dtype)[0] != fill:
            raise VoxwarpError(
                f"{header.name}: `fill` must be a value that its labels' type, {header.dtype}, can hold"
            )
        labels = np.array([fill]).astype(header.dtype)
        fill_label = labels[0]
        for batch in series.batches(header.batch_size):
            labels = np.union1d(labels, distinct(batch))
            if len(labels) > LARGEST_EXACT:
                raise VoxwarpError(f"{header.name}: holds more than {LARGEST_EXACT} different labels")
        self._labels = labels
        self.fill = float(np.searchsorted(labels, fill_label))
        self.series = Converted(replace(header, dtype="float32"), series, self._encoded)

    def _encoded(self, batch: Array) -> NDArray[np.float32]:
        """Return the code of each label in `batch`, on the host."""
        return np.searchsorted(self._labels, to_host(batch)).astype(np.float32)

    def decoded(self, codes: NDArray[Any]) -> NDArray[Any]:
        """Return the label that each code stands for."""
        return self._labels[codes.astype(np.intp)]
