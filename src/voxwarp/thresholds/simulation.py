"""Simulating fields of noise, and counting how large their largest clusters are."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import SIDES, Backend, Grading
from voxwarp.messages import log, progress
from voxwarp.threads import map_in_parallel
from voxwarp.thresholds.noise import NoiseModel, Spacing

HOST_BATCH_BYTES = 8 << 20  # of one thread's spectra: enough that Python's part is small
COUNTED_AT_ONCE = 512  # fields


class SizeCounts:
    """How many fields had a largest cluster of each size, for each side, NN and voxel threshold."""

    def __init__(self, thresholds: int) -> None:
        self.fields = 0
        self._counts = {case: np.zeros(1, np.int32) for case in np.ndindex(len(SIDES), 3, thresholds)}

    def add(self, sizes: NDArray[np.int32]) -> None:
        """Count the largest clusters of some more fields, given as (field, side, NN, threshold)."""
        self.fields += len(sizes)
        for case, before in self._counts.items():
            counts = np.bincount(sizes[:, *case], minlength=len(before)).astype(np.int32)
            counts[: len(before)] += before
            self._counts[case] = counts

    def chances(self, case: tuple[int, ...]) -> NDArray[np.float64]:
        """Return the share of fields with a cluster of at least 1, 2, 3... voxels, ending with zeros."""
        at_least = np.cumsum(self._counts[case][::-1])[::-1]
        return np.append(at_least[1:], [0, 0]) / self.fields


class Simulation:
    """Random fields on one grid, and their clusters within a mask at some voxel thresholds.

    The noise has a variance of 1. AFNI instead scales each field to an rms of 1 over the whole grid. That
    shrinks the very fields that have large clusters, so its sizes are too low where the grid is small.

    Attributes:
        scale_spread: The standard deviation of that rms from field to field, as a share of it.
    """

    def __init__(
        self,
        model: NoiseModel,
        mask: NDArray[np.bool_],
        spacing: Spacing,
        pthr: Sequence[float],
        backend: Backend,
        as_afni: bool,
    ) -> None:
        """`mask` is (z, y, x), and `pthr` holds the p-values of the voxel thresholds."""
        self._backend = backend
        if not as_afni:
            mask = mask[tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(mask))]
        power = model.power(mask.shape[::-1], spacing, as_afni)
        log.debug(f"the noise is drawn in a box of {'x'.join(map(str, power.shape[::-1]))} voxels")
        power /= power.sum()
        self.scale_spread = float(np.sqrt(0.5 * (power**2).sum() * power.size / mask.size))
        self._amplitudes = backend.to_device(np.sqrt(power[None]).astype(np.float32))

        tails = np.array([pthr, np.divide(pthr, 2), np.divide(pthr, 2)])  # (side, threshold)
        z_scores = np.abs(np.vectorize(NormalDist().inv_cdf)(tails)).astype(np.float32)
        rising = np.unique(z_scores)
        self._rank = np.searchsorted(rising, z_scores)
        on_device = backend.to_device(mask[None].astype(np.float32))
        self._grading = Grading(
            on_device, backend.to_device(rising), float(z_scores[1].min()), rescales=as_afni
        )

    def _largest_clusters(self, seed: int, pairs: range) -> NDArray[np.int32]:
        """Return the largest clusters (field, side, NN, threshold) of the pairs with these numbers."""
        backend = self._backend
        spectra = backend.draw_spectra(self._amplitudes, seed, pairs)
        grades = backend.grade_fields(backend.fourier_transform(spectra), self._grading)
        sizes = backend.largest_clusters(grades, len(self._grading.thresholds))
        side, touch = np.indices((len(SIDES), 3, 1))[:2]
        return sizes[:, self._rank[:, None], side, touch]

    def _batches(self, seed: int, pairs: int) -> Iterator[NDArray[np.int32]]:
        """Yield the largest clusters of so many pairs of fields, in order."""
        backend = self._backend
        batch_bytes = HOST_BATCH_BYTES if backend.on_host else backend.batch_bytes() // 2
        size = max(1, batch_bytes // (2 * self._amplitudes.nbytes))
        batches = (range(first, min(first + size, pairs)) for first in range(0, pairs, size))
        if backend.on_host:
            return map_in_parallel(
                lambda batch: self._largest_clusters(seed, batch), batches, backend.threads
            )
        return (self._largest_clusters(seed, batch) for batch in batches)

    def run(self, fields: int, seed: int) -> SizeCounts:
        """Simulate so many fields. The counts depend on the seed, and not on the threads."""
        counts = SizeCounts(self._rank.shape[1])
        waiting, done = [], 0
        for sizes in self._batches(seed, (fields + 1) // 2):
            waiting.append(sizes[: fields - done])
            done += len(waiting[-1])
            if done == fields or done - counts.fields >= COUNTED_AT_ONCE:
                counts.add(np.concatenate(waiting))
                waiting.clear()
            progress("simulating", done / fields)
        return counts
