"""Taking the slow and the steady out of each voxel's time series, which leaves its noise."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.messages import note, progress
from voxwarp.smoothing.region import Table
from voxwarp.smoothing.runs import spans
from voxwarp.threads import map_in_parallel, run_in_pieces

VOLUMES_PER_ORDER = 30  # by default, the order of a trend grows by one for this many volumes
CHUNK_VALUES = 1 << 17  # about this many values of a table are worked on at once
ROUNDING = 1e-12  # a deviation this small beside a voxel's largest weight is only rounding error


def note_short_runs(name: str) -> None:
    """Say that a series is too short to be detrended by default."""
    note(f"{name}: under {VOLUMES_PER_ORDER} volumes, a run loses only its mean; any drift counts as noise")


def _regressors(count: int, order: int) -> NDArray[np.float64]:
    """Return the terms (volume, term) of a trend of that order, for a series of `count` volumes."""
    time = np.arange(count) / count
    terms = [np.ones(count)]
    if order:
        terms += [time, time**2]
    for cycles in range(1, order + 1):
        angle = 2 * np.pi * cycles * time
        terms += [np.sin(angle), np.cos(angle)]
    return np.array(terms).T


def _basis(filled: NDArray[np.bool_], order: int | None, runs: Sequence[int]) -> NDArray[np.float64]:
    """Return orthonormal terms (volume, term), each of which is zero outside one run's filled volumes."""
    blocks = []
    for span in spans(runs, len(filled)):
        volumes = np.flatnonzero(filled[span])
        own_order = len(volumes) // VOLUMES_PER_ORDER if order is None else order
        terms = np.linalg.qr(_regressors(span.stop - span.start, own_order)[volumes])[0]
        blocks.append(np.zeros((len(filled), terms.shape[1])))
        blocks[-1][span.start + volumes] = terms
    return np.hstack(blocks)


class Trend:
    """A least-squares fit of a quadratic, and of `order` sines and cosines, to each run of every voxel.

    Order 0 fits the mean alone, and None goes by each run's length. Volumes that are not `filled` were
    censored: they are zero, and stay so.

    Attributes:
        basis: The orthonormal terms, (volume, term). Its rows are zero for censored volumes.
        weights: The fit, (term, voxel).
        deviation: The standard deviation of each voxel's residuals; 0 for a constant series.
        freedom: The residuals' degrees of freedom.
    """

    def __init__(
        self,
        table: Table,
        order: int | None,
        threads: int = 1,
        filled: NDArray[np.bool_] | None = None,
        runs: Sequence[int] = (),
    ) -> None:
        volume_count, voxel_count = table.shape
        if filled is None:
            filled = np.ones(volume_count, bool)
        filled_count = int(filled.sum())
        self.basis = _basis(filled, order, runs)
        term_count = self.basis.shape[1]
        self.freedom = filled_count - term_count
        self.weights = np.empty((term_count, voxel_count))
        self.deviation = np.empty(voxel_count)
        self._threads = threads

        def fit(chunk: slice) -> slice:
            series = table[:, chunk].astype(float)
            self.weights[:, chunk] = self.basis.T @ series
            series -= self.basis @ self.weights[:, chunk]
            squares = np.einsum("tv,tv->v", series, series)
            self.deviation[chunk] = np.sqrt(squares / max(filled_count - 1, 1))
            return chunk

        for chunk in map_in_parallel(fit, self._chunks(), threads):
            progress("detrending", chunk.stop / voxel_count)
        self.deviation[self.deviation <= ROUNDING * np.abs(self.weights).max(axis=0)] = 0

    def _chunks(self) -> list[slice]:
        """Return slices of the voxels, each of which holds about CHUNK_VALUES values."""
        width = max(1, CHUNK_VALUES // len(self.basis))
        return [slice(first, first + width) for first in range(0, self.weights.shape[1], width)]

    def add(self, table: Table, sign: int, volumes: Sequence[int] | slice = slice(None)) -> Table:
        """Add the fit to `table` in place, or subtract it for a `sign` of -1, and return the table.

        `volumes` says which volumes of the series the table's rows are.
        """
        basis = sign * self.basis[volumes]
        chunks = self._chunks()

        def add_to(first: int, end: int) -> None:
            for chunk in chunks[first:end]:
                table[:, chunk] += basis @ self.weights[:, chunk]

        run_in_pieces(add_to, len(chunks), self._threads, longest=8)
        return table

    def standardised(self, table: Table, volumes: Sequence[int]) -> Table:
        """Return a copy of some volumes of the whole `table`, without the trend and with unit variance."""
        residuals = self.add(table[volumes], -1, volumes)
        residuals *= reciprocal(self.deviation.astype(np.float32))
        return residuals


def reciprocal(values: Table) -> Table:
    """Return one over each positive value, and 0 for the others. The result is never infinite."""
    return np.divide(values > 0, np.maximum(values, np.float32(1e-37)), dtype=np.float32)


def unit_scale(table: Table) -> np.float32:
    """Return a power of two that brings the largest value near 1, so that squares fit in float32."""
    _, exponent = np.frexp(max(table.max(), -table.min()))
    return np.float32(2.0 ** -np.clip(exponent, -120, 120))


def median(values: Table) -> Table:
    """Return the median along the first axis. Sorting is several times as fast as numpy.median."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) * np.float32(0.5)


def median_and_mad(values: Table) -> tuple[Table, Table]:
    """Return the median along the first axis, and the median absolute deviation (MAD) from it."""
    centre = median(values)
    return centre, median(np.abs(values - centre))


def table_median_and_mad(table: Table) -> NDArray[np.float32]:
    """Return each voxel's median and MAD over time, as the two rows of one array.

    It works on a few voxels at a time, so that no copy of the table is made.
    """
    width = max(1, CHUNK_VALUES // len(table))
    starts = range(0, table.shape[1], width)
    return np.hstack([median_and_mad(table[:, first : first + width]) for first in starts])


def uniformised(values: Table) -> Table:
    """Return values less their median along the first axis, and divided by their MAD; 0 where that is 0."""
    centre, spread = median_and_mad(values)
    return (values - centre) * reciprocal(spread)
