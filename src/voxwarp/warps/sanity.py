"""Warnings about a resampling that runs, but may not be what the user meant.

They look only at the first volume, or at a few rows of an image that may hold directions.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import ImageOptions
from voxwarp.backends.weights import SPLINE_ORDERS
from voxwarp.device_arrays import Array, to_host
from voxwarp.directions import look_like_directions, sampled_rows
from voxwarp.grid import Grid, transformed
from voxwarp.kinds import DIRECTION_INTENTS, are_whole, kind_of
from voxwarp.messages import note, warn
from voxwarp.volume import Header
from voxwarp.warps.coverage import Trace
from voxwarp.warps.interpolation import VOTES, Interpolation
from voxwarp.warps.labels import distinct
from voxwarp.warps.source_map import SourceMap

MUCH_SIGNAL = 0.1  # the share of the signal that may come from beyond a warp's grid without a warning
# Shares of the head that may miss the output's grid.
LOST_FROM_OWN_GRID = 0.05  # without a warning, if that is the source's own
LOST_IN_SILENCE = 0.15  # without a word, if it is a master's
LOST_NECK = 0.35  # without a warning, since a template leaves out the neck
SAME_VIEW = 0.05  # fields of view are the same if they differ by less than this share
TISSUE = 0.1  # a voxel with this share of the bright voxels' contrast is part of the head
NO_BACKGROUND = 0.75  # an image with a larger share of tissue shows no head in air
THUMBNAIL = 48  # about this many voxels along each axis of the source are looked at
LABELS_SHOWN = 8
NO_DATA = 1e30  # a value beyond this marks a voxel as having none
_NOT_TURNED = "are moved but not reoriented; to turn them too, give `reorient=True`"
PHASE_WRAP = 1.5 * np.pi  # a larger jump between neighbours is a wrap


def _thumbnail_steps(grid: Grid) -> NDArray[np.int_]:
    """Return how many voxels along x, y and z lie between those that are looked at."""
    return np.asarray(np.maximum(np.array(grid.shape) // THUMBNAIL, 2))


def _share_lost(shown: NDArray[np.bool_], source: Grid, thumbnail: NDArray[Any]) -> float:
    """Return how much of the head lies in cells of the source that are not `shown`."""
    values = np.nan_to_num(thumbnail.astype(float), posinf=0, neginf=0)
    _, ny, nx = values.shape
    contrast = np.abs(values - np.median(values[:, :: max(1, ny - 1), :: max(1, nx - 1)]))
    if not contrast.any():
        return 0
    is_tissue = contrast > TISSUE * np.quantile(contrast[contrast > 0], 0.98)
    if is_tissue.mean() > NO_BACKGROUND:
        return 0
    voxels = np.argwhere(is_tissue) * _thumbnail_steps(source)[::-1]
    cells = ((voxels + 0.5) * shown.shape / source.shape[::-1]).astype(int)
    return 1 - float(shown[*cells.T].mean())


def _warn_of_signal_from_beyond(probes: Trace, source: Header, thumbnail: NDArray[Any]) -> None:
    """Warn of each warp whose grid misses much of the signal, if it still displaces points at its edge."""
    grid = source.grid
    steps = _thumbnail_steps(grid)
    in_source = grid.holds(probes.landed)
    index = np.rint(transformed(grid.to_voxel, probes.landed[in_source]) / steps).astype(int)
    z, y, x = np.clip(index[:, ::-1], 0, np.array(thumbnail.shape) - 1).T
    signal = np.abs(thumbnail[z, y, x].astype(float))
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
        self,
        source_map: SourceMap,
        source: Header,
        interpolation: Interpolation,
        turns_directions: bool = False,
    ) -> None:
        self._map = source_map
        self._judges_values = not (source.is_complex or turns_directions)
        self._rows: dict[int, NDArray[Any]] = {}  # of each batch, by the number of its first volume
        self._shown = source_map.shown.get(source.grid)
        self._source = replace(source, grid=source_map.source_convention.view(source.grid))
        self._lost = 0.0  # the share of the head that misses the output's grid
        self._interpolation = interpolation
        self._unseen_labels: set[float] = set()  # those of the source that no part of the result has held yet
        self._all_fill = True

    def see_source(self, volume: Array) -> None:
        """Warn if a volume (z, y, x) does not suit the kernel or the warps, and remember its labels."""
        source, probes = self._source, self._map.probes
        if self._judges_values:
            self._see_values(volume)
        passes_beyond = probes and any(is_beyond.any() for is_beyond in probes.beyond.values())
        is_cut = self._shown is not None and not self._shown.all()
        if not (passes_beyond or is_cut):
            return
        step_x, step_y, step_z = _thumbnail_steps(source.grid)
        thumbnail = to_host(volume[::step_z, ::step_y, ::step_x])
        if probes:
            _warn_of_signal_from_beyond(probes, source, thumbnail)
        if self._shown is not None:
            self._lost = _share_lost(self._shown, source.grid, thumbnail)

    def see_volumes(self, first: int, batch: Array) -> None:
        """Keep a few rows of a batch, if the source has as many volumes as a vector or a tensor."""
        if self._judges_values and self._source.count in (3, 6) and not self._source.is_warp:
            self._rows[first] = np.array(to_host(sampled_rows(batch)))

    def _tell_of_directions(self) -> None:
        if not self._rows or self._source.intent in DIRECTION_INTENTS:
            return
        if kind := look_like_directions(np.concatenate([rows for _, rows in sorted(self._rows.items())])):
            note(f"{self._source.name} seems to hold {kind}, which {_NOT_TURNED}", doubtful=True)

    def _see_values(self, volume: Array) -> None:
        source, interpolation = self._source, self._interpolation
        name, kernel = source.name, interpolation.kernel
        kind = kind_of(source, volume)
        if self._map.scales and interpolation.keeps_labels and (kind == "labels" or kernel in VOTES):
            setting = "modulate" if self._map.modulate else "jacobian"
            warn(f"{name}: `{setting}` multiplies its labels by the Jacobian, so they are labels no longer")
        if kind == "directions":
            warn(f"{name} holds vectors or tensors, which {_NOT_TURNED}")
        elif kind != "amounts" and self._map.averages:
            warn(
                f"{name} seems to hold integer labels, which `average` will blend; "
                "use `ainterp='label'` in its place"
            )
        elif kind != "amounts" and not interpolation.keeps_labels:
            warn(
                f"{name} seems to hold integer labels, which {kernel} will blend; "
                "use `ainterp='label'` or `ainterp='NN'`"
            )
        elif kind != "amounts":
            self._unseen_labels = set(distinct(volume).tolist()) - {0, interpolation.fill}
        if kernel == "NN" or (kernel in VOTES and kind != "amounts"):
            return
        planes = to_host(volume[:: max(1, len(volume) // 8)])
        if kernel not in VOTES:
            _warn_of_values(source, kernel, planes)
        elif not are_whole(planes, source):
            note(
                f"{name} holds fractions, and {kernel} is for labels, so it only picks one of them; "
                "`ainterp='linear'` interpolates",
                doubtful=True,
            )

    def see_result(self, planes: Array) -> None:
        """Record which labels some planes (z, y, x) of the result hold, and whether they are all the fill.

        Any thread may call this.
        """
        if self._unseen_labels:
            self._unseen_labels.difference_update(distinct(planes).tolist())
        middle_plane = planes[len(planes) // 2]
        for part in (middle_plane, planes):  # one plane nearly always settles it
            if self._all_fill and not np.isclose(to_host(part), self._interpolation.fill, 0, 0, True).all():
                self._all_fill = False

    def _tell_of_loss(self) -> None:
        """Say if much of the head is cut off."""
        problem = (
            f"about {self._lost:.0%} of what {self._source.name} shows is cut off, since it lands outside"
        )
        if self._map.grid.thinned(1).matches(self._source.grid.thinned(1), SAME_VIEW):
            if self._lost > LOST_FROM_OWN_GRID:
                note(f"{problem} its own grid; give the grid where it lands as `like`", doubtful=True)
        elif self._lost > LOST_IN_SILENCE:
            note(f"{problem} the output's grid", doubtful=self._lost > LOST_NECK)

    def _meets_source(self) -> bool:
        """Return whether any voxel of the output lands inside the source."""
        grid = self._source.grid
        ones = self._map.backend.to_device(np.ones((1, *grid.shape[::-1]), np.float32))
        return bool(to_host(self._map.sample(ones, [0], grid.to_voxel, "NN", ImageOptions())).any())

    def conclude(self, label_of: Callable[[NDArray[Any]], NDArray[Any]]) -> None:
        """Warn if the output missed the source altogether, or lost much of it or some of its labels.

        `label_of` turns the values that were resampled into the user's labels.
        """
        self._tell_of_directions()
        name, masked = self._source.name, self._map.is_masked
        unseen = np.array(sorted(self._unseen_labels))
        if self._all_fill and not self._meets_source():
            extent = "mask" if masked else "output grid"
            fill = self._interpolation.fill
            outcome = "it gives no values" if np.isnan(fill) else f"the result is all {fill:g}"
            warn(f"the {extent} misses {name} altogether, so {outcome}")
            return
        self._tell_of_loss()
        if unseen.size:
            extent = "mask" if masked else "grid"
            shown = ", ".join(str(int(label)) for label in label_of(unseen[:LABELS_SHOWN]))
            if len(unseen) > LABELS_SHOWN:
                shown += ", ..."
            warn(
                f"{len(unseen)} labels of {name} vanish from the result ({shown}): "
                f"they fall between its voxels, or outside its {extent}"
            )
