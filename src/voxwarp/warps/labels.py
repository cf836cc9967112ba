"""Images of integer labels: telling them from other images, and keeping large labels exact."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.exact import LARGEST_EXACT
from voxwarp.volume import Converted, Series

SPARSE = 0.02  # an image with fewer of its voxels filled holds points, such as electrodes or seeds


def _first_of_each_run(values: NDArray[Any]) -> NDArray[Any]:
    return np.append(values[:1], values[1:][values[1:] != values[:-1]])


def distinct(values: Array) -> NDArray[Any]:
    """Sorted, on the host, without NaN. Labels come in runs, so they are thinned before they are sorted."""
    thinned = _first_of_each_run(to_host(values).reshape(-1))
    return _first_of_each_run(np.sort(thinned[~np.isnan(thinned)]))


def _are_whole(values: NDArray[Any]) -> bool:
    return values.dtype.kind in "iu" or bool((values == np.rint(values)).all())


def looks_like_labels(volume: Array) -> bool:
    """Whole numbers that mostly equal their neighbour, or that are few and far between."""
    planes = to_host(volume[:: max(1, len(volume) // 8)])  # a few are enough to rule out most images
    if not _are_whole(planes):
        return False
    filled = planes[..., 1:] != 0
    if filled.mean() > 5 * SPARSE:
        return bool(2 * ((planes[..., 1:] == planes[..., :-1]) & filled).sum() > filled.sum())
    values = to_host(volume)
    nonzero = values[values != 0]
    few = nonzero.size <= SPARSE * values.size or 2 * (nonzero[1:] == nonzero[:-1]).sum() > nonzero.size
    return bool(nonzero.size and few and _are_whole(nonzero))


class LabelCodes:
    """Labels too large for float32, numbered in order. The kernels work on the numbers."""

    def __init__(self, series: Series, fill: float) -> None:
        header = series.header
        found = np.array([fill]).astype(series.header.dtype) if fill == fill else np.array([])
        if not found.size or found[0] != fill:
            raise VoxwarpError(
                f"{header.name}: `fill` must be a value that its labels' type, {header.dtype}, can hold"
            )
        fill_label = found[0]
        for batch in series.batches(header.batch_size):
            found = np.union1d(found, distinct(batch))
            if len(found) > LARGEST_EXACT:
                raise VoxwarpError(f"{header.name}: holds more than {LARGEST_EXACT} different labels")
        self._labels, self.fill = found, float(np.searchsorted(found, fill_label))
        self.series = Converted(replace(header, dtype="float32"), series, self._encoded)

    def _encoded(self, batch: Array) -> NDArray[np.float32]:
        return np.searchsorted(self._labels, to_host(batch)).astype(np.float32)

    def decoded(self, codes: NDArray[Any]) -> NDArray[Any]:
        return self._labels[codes.astype(np.intp)]
