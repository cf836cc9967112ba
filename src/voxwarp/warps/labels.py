"""Images of integer labels: listing them, and keeping large labels exact."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.exact import LARGEST_EXACT
from voxwarp.volume import Converted, Series


def _first_of_each_run(values: NDArray[Any]) -> NDArray[Any]:
    """Return a flat array without the values that repeat the one before."""
    return np.append(values[:1], values[1:][values[1:] != values[:-1]])


def distinct(values: Array) -> NDArray[Any]:
    """Return the different values in an array, sorted, on the host and without NaN."""
    # Labels come in runs, so dropping the repeats first leaves little to sort.
    thinned = _first_of_each_run(to_host(values).reshape(-1))
    return _first_of_each_run(np.sort(thinned[~np.isnan(thinned)]))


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
