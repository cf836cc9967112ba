"""Taking the slow and the steady out of each voxel's time series, which leaves its noise."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.messages import progress
from voxwarp.smoothing.region import Table
from voxwarp.threads import map_in_parallel, run_in_pieces

VOLUMES_PER_ORDER = 30
CHUNK_VALUES = 1 << 17


class Trend:
    """A least-squares fit of a quadratic, and of `order` sines and cosines, to every voxel.

    Order 0 fits the mean alone. Volumes that are not `filled` were censored: they are zero, and stay so.
    """

    def __init__(
        self, table: Table, order: int, threads: int = 1, filled: NDArray[np.bool_] | None = None
    ) -> None:
        filled = np.ones(len(table), bool) if filled is None else filled
        time, count = np.arange(len(table)) / len(table), int(filled.sum())
        waves = [wave(2 * np.pi * k * time) for k in range(1, order + 1) for wave in (np.sin, np.cos)]
        terms = np.array([time**0, time, time**2, *waves][: None if order else 1]).T
        self.basis = np.zeros_like(terms)
        self.basis[filled] = np.linalg.qr(terms[filled])[0]
        self.freedom = count - terms.shape[1]  # of the residuals
        self.weights = np.empty((self.basis.shape[1], table.shape[1]))
        self.deviation = np.empty(table.shape[1])  # of the residuals; 0 for a constant series
        self._threads = threads

        def fit(part: slice) -> slice:
            series = table[:, part].astype(float)
            self.weights[:, part] = self.basis.T @ series
            series -= self.basis @ self.weights[:, part]
            self.deviation[part] = np.sqrt(np.einsum("tv,tv->v", series, series) / max(count - 1, 1))
            return part

        for part in map_in_parallel(fit, self._chunks(), threads):
            progress("detrending", part.stop / table.shape[1])
        self.deviation[self.deviation <= 1e-12 * np.abs(self.weights[0])] = 0

    def _chunks(self) -> list[slice]:
        width = max(1, CHUNK_VALUES // len(self.basis))
        return [slice(first, first + width) for first in range(0, self.weights.shape[1], width)]

    def add(self, table: Table, sign: int, volumes: Sequence[int] | slice = slice(None)) -> Table:
        """Add or subtract the fit in place, in a table that holds the given volumes."""
        basis, parts = sign * self.basis[volumes], self._chunks()

        def add_to(first: int, end: int) -> None:
            for part in parts[first:end]:
                table[:, part] += basis @ self.weights[:, part]

        run_in_pieces(add_to, len(parts), self._threads, longest=8)
        return table

    def standardised(self, table: Table, volumes: Sequence[int]) -> Table:
        """A copy of some volumes without the trend, scaled to unit variance."""
        residuals = self.add(table[volumes], -1, volumes)
        residuals *= reciprocal(self.deviation.astype(np.float32))
        return residuals


def reciprocal(values: Table) -> Table:
    """One over each value, and 0 for 0."""
    return np.divide(values > 0, np.maximum(values, np.float32(1e-37)), dtype=np.float32)


def unit_scale(table: Table) -> np.float32:
    """A power of two that brings the values near 1, so that their squares fit in float32."""
    _, exponent = np.frexp(max(table.max(), -table.min()))
    return np.float32(2.0 ** -np.clip(exponent, -120, 120))


def median(values: Table) -> Table:
    """Along the first axis. Sorting is several times as fast as numpy.median."""
    ordered = np.sort(values, axis=0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) * np.float32(0.5)


def median_and_mad(values: Table) -> tuple[Table, Table]:
    centre = median(values)
    return centre, median(np.abs(values - centre))


def table_median_and_mad(table: Table) -> NDArray[np.float32]:
    """(2, voxel), a few voxels at a time so that no copy of the table is made."""
    width = max(1, CHUNK_VALUES // len(table))
    return np.hstack(
        [median_and_mad(table[:, first : first + width]) for first in range(0, table.shape[1], width)]
    )


def uniformised(values: Table) -> Table:
    centre, spread = median_and_mad(values)
    return (values - centre) * reciprocal(spread)
