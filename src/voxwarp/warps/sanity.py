"""Warnings about a resampling that runs, but may not be what the user meant.

They look only at the first volume.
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

MUCH_SIGNAL = 0.1  # the share of the signal that may come from beyond a warp's grid without a warning
THUMBNAIL = 48  # about this many voxels along each axis of the source are looked at
LABELS_SHOWN = 8
NO_DATA = 1e30  # a value beyond this marks a voxel as having none
PHASE_WRAP = 1.5 * np.pi  # a larger jump between neighbours is a wrap


def _warn_of_signal_from_beyond(probes: Trace, source: Header, volume: Array) -> None:
    """Warn of each warp whose grid misses much of the signal, if it still displaces points at its edge."""
    if not any(is_beyond.any() for is_beyond in probes.beyond.values()):
        return
    grid = source.grid
    steps = np.maximum(np.array(grid.shape) // THUMBNAIL, 1)
    step_x, step_y, step_z = steps
    thumbnail = np.abs(to_host(volume[::step_z, ::step_y, ::step_x]))
    in_source = grid.holds(probes.landed)
    index = np.rint(transformed(grid.to_voxel, probes.landed[in_source]) / steps).astype(int)
    z, y, x = np.clip(index[:, ::-1], 0, np.array(thumbnail.shape) - 1).T
    signal = thumbnail[z, y, x].astype(float)
    total = signal.sum()
    for warp_name, is_beyond in probes.beyond.items():
        from_beyond = signal[is_beyond[in_source]].sum()
        if from_beyond > MUCH_SIGNAL * total:
            warn(
                f"about {from_beyond / total:.0%} of the signal from {source.name} comes through points "
                f"outside the grid of {warp_name}, whose displacement is not zero at its edge, "
                "so they may be misplaced"
            )


def warn_of_phase(name: str, kernel: str) -> None:
    """Warn that `kernel` will blend the wrapped phase in the image called `name`."""
    warn(
        f"{name} seems to hold wrapped phase, which {kernel} will blend across the wraps; "
        "use `ainterp='NN'`, or resample its cosine and sine"
    )


def _is_about_pi(value: float) -> bool:
    return 0.98 < value / np.pi < 1.001


def _warn_of_values(source: Header, kernel: str, planes: NDArray[Any]) -> None:
    """Warn if some planes of the source hold wrapped phase, or marks for "no data" that a spline spreads."""
    lowest, highest = float(planes.min()), float(planes.max())
    if _is_about_pi(-lowest) and _is_about_pi(highest):
        if (np.abs(np.diff(planes)) > PHASE_WRAP).any():
            warn_of_phase(source.name, kernel)
    elif max(-lowest, highest) > NO_DATA and kernel in SPLINE_ORDERS:
        extreme = lowest if -lowest > highest else highest
        warn(
            f"{source.name} holds {extreme:.3g}, which a spline spreads far from its voxels; "
            f"to make that zero, write '{source.name}<-1e30..1e30>'"
        )


class Sanity:
    """Watches one resampling, and warns of what looks wrong.

    Call `see_source` with the source's first volume, then `see_result` with that volume's result in any
    number of parts, and then `conclude`.
    """

    def __init__(
        self, probes: Trace | None, source: Header, interpolation: Interpolation, averages: bool
    ) -> None:
        """Prepare to watch. `probes` follow a few of the output's points onto the grid of `source`.

        `averages` says that each voxel of the result is the mean of several samples.
        """
        self._averages = averages
        self._probes = probes
        self._source = source
        self._interpolation = interpolation
        self._unseen_labels: set[float] = set()  # those of the source that no part of the result has held yet
        self._all_fill = True

    def see_source(self, volume: Array) -> None:
        """Warn if a volume (z, y, x) does not suit the kernel or the warps, and remember its labels."""
        source = self._source
        kernel = self._interpolation.kernel
        if source.intent in VECTOR_INTENTS and source.count > 1:
            warn(f"{source.name} holds vectors or tensors, which are moved but not reoriented")
        elif not source.is_complex and (source.tables or looks_like_labels(volume)):
            if self._averages:
                warn(
                    f"{source.name} seems to hold integer labels, which `average` will blend; "
                    "use `ainterp='label'` in its place"
                )
            elif self._interpolation.keeps_labels:
                self._unseen_labels = set(distinct(volume).tolist()) - {0, self._interpolation.fill}
            else:
                warn(
                    f"{source.name} seems to hold integer labels, which {kernel} will blend; "
                    "use `ainterp='label'` or `ainterp='NN'`"
                )
        if not self._interpolation.keeps_labels and not source.is_complex:
            plane_step = max(1, len(volume) // 8)
            _warn_of_values(source, kernel, to_host(volume[::plane_step]))
        if self._probes:
            _warn_of_signal_from_beyond(self._probes, source, volume)

    def see_result(self, planes: Array) -> None:
        """Record which labels some planes (z, y, x) of the result hold, and whether they are all the fill.

        Any thread may call this.
        """
        if self._unseen_labels:
            self._unseen_labels.difference_update(distinct(planes).tolist())
        middle_plane = planes[len(planes) // 2]
        for part in (middle_plane, planes):  # one plane nearly always settles it
            if self._all_fill and (to_host(part) != self._interpolation.fill).any():
                self._all_fill = False

    def conclude(
        self, meets_source: Callable[[], bool], label_of: Callable[[NDArray[Any]], NDArray[Any]], masked: bool
    ) -> None:
        """Warn if the output missed the source altogether, or lost some of its labels.

        `meets_source` says whether any point lands inside the source, and is called only if the result is all
        the fill. `label_of` turns the values that were resampled into the user's labels. `masked` says
        whether the output had a mask.
        """
        name = self._source.name
        unseen = np.array(sorted(self._unseen_labels))
        if self._all_fill and not meets_source():
            extent = "mask" if masked else "output grid"
            warn(f"the {extent} misses {name} altogether, so the result is all {self._interpolation.fill:g}")
        elif unseen.size:
            extent = "mask" if masked else "grid"
            shown = ", ".join(str(int(label)) for label in label_of(unseen[:LABELS_SHOWN]))
            if len(unseen) > LABELS_SHOWN:
                shown += ", ..."
            warn(
                f"{len(unseen)} labels of {name} vanish from the result ({shown}): "
                f"they fall between its voxels, or outside its {extent}"
            )
