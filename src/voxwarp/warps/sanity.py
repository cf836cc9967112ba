"""Warnings about a resampling that runs, but may not be what the user meant.

They look at the first volume.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.weights import SPLINE_ORDERS
from voxwarp.device_arrays import Array, to_host
from voxwarp.grid import transformed
from voxwarp.messages import warn
from voxwarp.volume import VECTOR_INTENTS, Header
from voxwarp.warps.coverage import Trace
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.labels import distinct, looks_like_labels

MUCH_SIGNAL = 0.1
THUMBNAIL = 48  # voxels along each axis of the source
LABELS_SHOWN = 8
NO_DATA = 1e30  # a value beyond this marks a voxel as having none


def _warn_of_signal_from_beyond(probes: Trace, source: Header, volume: Array) -> None:
    (landed, beyond), grid = probes, source.grid
    if not any(flags.any() for flags in beyond.values()):
        return
    x, y, z = steps = np.maximum(np.array(grid.shape) // THUMBNAIL, 1)
    thumbnail, inside = np.abs(to_host(volume[::z, ::y, ::x])), grid.holds(landed)
    index = np.rint(transformed(grid.to_voxel, landed[inside]) / steps).astype(int)
    signal = thumbnail[tuple(np.clip(index[:, ::-1], 0, np.array(thumbnail.shape) - 1).T)].astype(float)
    for name, flags in beyond.items():
        if signal[flags[inside]].sum() > MUCH_SIGNAL * signal.sum():
            warn(
                f"about {signal[flags[inside]].sum() / signal.sum():.0%} of the signal from "
                f"{source.name} comes "
                f"through points outside the grid of {name}, whose displacement is not zero at its edge, "
                "so they may be misplaced"
            )


def warn_of_phase(name: str, kernel: str) -> None:
    warn(
        f"{name} seems to hold wrapped phase, which {kernel} will blend across the wraps; use "
        "`ainterp='NN'`, "
        "or resample its cosine and sine"
    )


def _warn_of_values(source: Header, kernel: str, planes: NDArray[Any]) -> None:
    lowest, highest = float(planes.min()), float(planes.max())
    if 0.98 < -lowest / np.pi < 1.001 and 0.98 < highest / np.pi < 1.001:
        if (np.abs(np.diff(planes)) > 1.5 * np.pi).any():
            warn_of_phase(source.name, kernel)
    elif max(-lowest, highest) > NO_DATA and kernel in SPLINE_ORDERS:
        warn(
            f"{source.name} holds {lowest if -lowest > highest else highest:.3g}, which a spline spreads far "
            f"from its voxels; to make that zero, write '{source.name}<-1e30..1e30>'"
        )


class Sanity:
    """Shown the source's first volume, then that volume's result, in any number of parts."""

    def __init__(self, probes: Trace | None, source: Header, interpolation: Interpolation) -> None:
        """`probes` follow a few of the output's points onto the grid of `source`."""
        self._probes, self._source, self._interpolation = probes, source, interpolation
        self._labels: set[float] = set()  # that no part of the result has held yet
        self._all_fill = True

    def see_source(self, volume: Array) -> None:
        source, kernel = self._source, self._interpolation.kernel
        if source.intent in VECTOR_INTENTS and source.count > 1:
            warn(f"{source.name} holds vectors or tensors, which are moved but not reoriented")
        elif not source.is_complex and (source.tables or looks_like_labels(volume)):
            if self._interpolation.keeps_labels:
                self._labels = set(distinct(volume).tolist()) - {0, self._interpolation.fill}
            else:
                warn(
                    f"{source.name} seems to hold integer labels, which {kernel} will blend; "
                    "use `ainterp='label'` or `ainterp='NN'`"
                )
        if not self._interpolation.keeps_labels and not source.is_complex:
            _warn_of_values(source, kernel, to_host(volume[:: max(1, len(volume) // 8)]))
        if self._probes:
            _warn_of_signal_from_beyond(self._probes, source, volume)

    def see_result(self, planes: Array) -> None:
        """`planes` is shaped (z, y, x). Any thread may call this."""
        if self._labels:
            self._labels.difference_update(distinct(planes).tolist())
        for part in (planes[len(planes) // 2], planes):  # one plane nearly always settles it
            if self._all_fill and (to_host(part) != self._interpolation.fill).any():
                self._all_fill = False

    def conclude(
        self, meets_source: Callable[[], bool], label_of: Callable[[NDArray[Any]], NDArray[Any]], masked: bool
    ) -> None:
        name, unseen = self._source.name, np.array(sorted(self._labels))
        if self._all_fill and not meets_source():
            warn(
                f"the {'mask' if masked else 'output grid'} misses {name} altogether, so the result is "
                f"all {self._interpolation.fill:g}"
            )
        elif unseen.size:
            shown = ", ".join(str(int(label)) for label in label_of(unseen[:LABELS_SHOWN]))
            warn(
                f"{len(unseen)} labels of {name} vanish from the result ({shown}"
                f"{', ...' * (len(unseen) > LABELS_SHOWN)}): they fall between its voxels, "
                f"or outside its {'mask' if masked else 'grid'}"
            )
