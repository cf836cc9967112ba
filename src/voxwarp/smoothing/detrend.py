"""Taking the slow and the steady out of each voxel's time series, which leaves its noise."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import namespace_of
from voxwarp.messages import note, progress
from voxwarp.smoothing.runs import spans
from voxwarp.smoothing.table import Table, chunks_of, median, product, sums_of_squares
from voxwarp.threads import map_in_parallel, run_in_pieces

VOLUMES_PER_ORDER = 30  # by default, the order of a trend grows by one for this many volumes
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
        xp = namespace_of(table)
        self.weights = xp.empty((term_count, voxel_count), float)
        deviation = xp.empty(voxel_count, float)
        self._chunks = chunks_of(table)
        self._threads = threads if xp is np else 1

        def fit(chunk: slice) -> slice:
            series = table[:, chunk].astype(float)
            self.weights[:, chunk] = product(self.basis.T, series)
            series -= product(self.basis, self.weights[:, chunk])
            deviation[chunk] = xp.sqrt(sums_of_squares(series) / max(filled_count - 1, 1))
            return chunk

        # Another thread would have another current GPU and stream.
        fitted = map_in_parallel(fit, self._chunks, threads) if xp is np else map(fit, self._chunks)
        for chunk in fitted:
            progress("detrending", chunk.stop / voxel_count)
        self.deviation = deviation * (deviation > ROUNDING * xp.abs(self.weights).max(axis=0))

    def add(self, table: Table, sign: int, volumes: Sequence[int] | slice = slice(None)) -> Table:
        """Add the fit to `table` in place, or subtract it for a `sign` of -1, and return the table.

        `volumes` says which volumes of the series the table's rows are.
        """
        basis = sign * self.basis[volumes]

        def add_to(first: int, end: int) -> None:
            for chunk in self._chunks[first:end]:
                table[:, chunk] += product(basis, self.weights[:, chunk])

        run_in_pieces(add_to, len(self._chunks), self._threads, longest=8)
        return table

    def standardised(self, rows: Table, volumes: Sequence[int]) -> Table:
        """Take the trend out of the `rows` of those volumes, and give them unit variance, in place."""
        residuals = self.add(rows, -1, volumes)
        residuals *= reciprocal(self.deviation.astype(np.float32))
        return residuals


def reciprocal(values: Table) -> Table:
    """Return one over each positive value, and 0 for the others. The result is never infinite."""
    return (values > 0) / namespace_of(values).maximum(values, np.float32(1e-37))


def unit_scale(table: Table) -> np.float32:
    """Return a power of two that brings the largest value near 1, so that squares fit in float32."""
    _, exponent = np.frexp(max(float(table.max()), -float(table.min())))
    return np.float32(2.0 ** -np.clip(exponent, -120, 120))


def median_and_mad(values: Table) -> tuple[Table, Table]:
    """Return the median along the first axis, and the median absolute deviation (MAD) from it."""
    centre = median(values)
    return centre, median(abs(values - centre))


def table_median_and_mad(table: Table) -> tuple[Table, Table]:
    """Return each voxel's median and MAD over time.

    It works on a few voxels at a time, so that no copy of the table is made.
    """
    medians, mads = zip(*(median_and_mad(table[:, chunk]) for chunk in chunks_of(table)), strict=True)
    xp = namespace_of(table)
    return xp.concatenate(medians), xp.concatenate(mads)


def uniformised(values: Table) -> Table:
    """Return values less their median along the first axis, and divided by their MAD; 0 where that is 0."""
    centre, spread = median_and_mad(values)
    return (values - centre) * reciprocal(spread)
