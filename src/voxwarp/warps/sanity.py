"""Warnings about a resampling that runs, but may not be what the user meant.

They look at the first volume.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.arrays import Array, to_host
from voxwarp.errors import warn
from voxwarp.grid import Grid, transformed
from voxwarp.volume import VECTOR_INTENTS, Header
from voxwarp.warps import coverage
from voxwarp.warps.chain import Chain
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.labels import distinct, looks_like_labels

MUCH_SIGNAL = 0.1
PROBES, THUMBNAIL = 16, 48  # voxels along each axis of the output, and of the source
LABELS_SHOWN = 8


def _warn_of_signal_from_beyond(chain: Chain, output: Grid, source: Header, volume: Array) -> None:
    landed, beyond = coverage.trace(chain, output.thinned(PROBES).centres())
    if not any(flags.any() for flags in beyond.values()):
        return
    grid = chain.steps[-1].convention.view(source.grid)
    x, y, z = steps = np.maximum(np.array(grid.shape) // THUMBNAIL, 1)
    thumbnail, inside = np.abs(to_host(volume[::z, ::y, ::x])), grid.holds(landed)
    index = np.rint(transformed(grid.to_voxel, landed[inside]) / steps).astype(int)
    signal = thumbnail[tuple(np.clip(index[:, ::-1], 0, np.array(thumbnail.shape) - 1).T)].astype(float)
    for name, flags in beyond.items():
        if signal[flags[inside]].sum() > MUCH_SIGNAL * signal.sum():
            warn(
                f"about {signal[flags[inside]].sum() / signal.sum():.0%} of the signal from "
                f"{source.name} comes "
                f"through points outside the grid of {name}, whose edge is not still, "
                "so they may be misplaced"
            )


class Sanity:
    """Shown the source's first volume, then that volume's result, in any number of parts."""

    def __init__(self, chain: Chain, output: Grid, source: Header, interpolation: Interpolation) -> None:
        self._chain, self._output, self._source, self._interpolation = chain, output, source, interpolation
        self._unseen: NDArray[Any] = np.zeros(0)  # labels that no result has held yet
        self._all_fill = True

    def see_source(self, volume: Array) -> None:
        source, kernel = self._source, self._interpolation.kernel
        if source.intent in VECTOR_INTENTS and source.count > 1:
            warn(f"{source.name} holds vectors or tensors, which are moved but not reoriented")
        elif not source.is_complex and (source.tables or looks_like_labels(volume)):
            if self._interpolation.keeps_labels:
                self._unseen = np.setdiff1d(distinct(volume), [0, self._interpolation.fill])
            else:
                warn(
                    f"{source.name} seems to hold integer labels, which {kernel} will blend; "
                    "use `ainterp='label'` or `ainterp='NN'`"
                )
        if self._chain.warps:
            _warn_of_signal_from_beyond(self._chain, self._output, source, volume)

    def see_result(self, planes: Array) -> None:
        """`planes` is shaped (z, y, x)."""
        if self._unseen.size:
            self._unseen = np.setdiff1d(self._unseen, distinct(planes))
        for part in (planes[len(planes) // 2], planes):  # one plane nearly always settles it
            self._all_fill = self._all_fill and not (to_host(part) != self._interpolation.fill).any()

    def conclude(
        self, meets_source: Callable[[], bool], label_of: Callable[[NDArray[Any]], NDArray[Any]]
    ) -> None:
        name = self._source.name
        if self._all_fill and not meets_source():
            warn(
                f"the output grid misses {name} altogether, so the result is all {self._interpolation.fill:g}"
            )
        elif self._unseen.size:
            shown = ", ".join(str(int(label)) for label in label_of(self._unseen[:LABELS_SHOWN]))
            warn(
                f"{len(self._unseen)} labels of {name} vanish from the result ({shown}"
                f"{', ...' * (len(self._unseen) > LABELS_SHOWN)}): they fall between its voxels, "
                "or outside its grid"
            )
