"""Measuring the smoothness of a series, as 3dFWHMx does."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import Array
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.messages import note, warn
from voxwarp.smoothing import detrend as trends
from voxwarp.smoothing.acf import Autocorrelation, Fit
from voxwarp.smoothing.blurmaster import chosen_volumes
from voxwarp.smoothing.brain_extent import FEW_VOLUMES, foreground, voxels_with_noise, warn_of_background
from voxwarp.smoothing.estimators import (
    average,
    before_scaling,
    classic_widths,
    moment_widths,
    two_step_widths,
)
from voxwarp.smoothing.local import local_correlations
from voxwarp.smoothing.neighbourhood import parse_neighbourhood
from voxwarp.smoothing.region import Region
from voxwarp.smoothing.runs import spans, warn_of_jump
from voxwarp.smoothing.table import (
    Table,
    filled_volumes,
    shrunk,
    some_volumes,
    some_voxels,
    varying_voxels,
)
from voxwarp.volume import Header, Stack, Stream

ESTIMATORS = ("classic", "2dif", "2difMAD", "1difMOM")
TOLERANCE = 0.03  # AFNI's widths get a warning if they are too small by more than this share
BIAS_VOLUMES = 4  # that is judged from at most this many volumes

# Unless it is given, the ACF's radius is this multiple of the classic FWHM. It is at least this many voxels.
ACF_RADIUS_PER_FWHM = 2.999
LEAST_ACF_VOXELS = 3.999

# A series that is not centred gets a warning if too many of its voxels have large means.
LARGE_MEAN = 6.66  # a median is large if it is over this many times the voxel's MAD
LARGE_MEAN_SHARE = 1 / 16
LARGE_MEAN_VOXELS = 4096  # about this many voxels are looked at


@frozen_kw_only
class MeasureSettings:
    """How to measure one image. Those down to `nbhd` are arguments of `voxwarp.fwhm`, by the same names."""

    detrend: bool | int = False
    demed: bool = False
    unif: bool = False
    estimator: str = "classic"
    geometric: bool = True
    acf_radius: float | None = None  # mm
    local: bool = False
    nbhd: str | None = None
    caution: float = 1.0  # of the 1difMOM estimator, from 0 to 1
    as_afni: bool = False  # give AFNI's numbers
    remarks: bool = True  # warn where those are wrong, and of faults in the series
    shows_classic: bool = True  # whether the user sees the classic widths, or only the ACF
    fewest_to_centre: int = FEW_VOLUMES + 1  # volumes
    across: int | None = None  # given this axis, the ACF is that within slices
    most_volumes: int | None = None  # a centred series is measured on so many, though all are fitted


@frozen
class Measurement:
    """The smoothness of a series. Widths are FWHM in mm, and x, y and z are the axes as they are stored."""

    classic: tuple[float, float, float]  # 0 along an axis with no estimate
    combined: float  # their mean
    per_volume: NDArray[np.float64]  # (volume, axis)
    acf: tuple[float, float, float]  # a, b and c of a exp(-r² / 2b²) + (1 - a) exp(-r / c)
    acf_fwhm: float
    acf_curve: NDArray[np.float64]  # columns: radius, measured, model
    local: Stack | None = None  # classic widths about each voxel, if they were asked for


def least_acf_radius(grid: Grid) -> float:
    """Return the smallest radius in mm that the ACF is fitted to, which is about four voxels."""
    return LEAST_ACF_VOXELS * float(np.cbrt(grid.spacing.prod()))


class Noise:
    """The noise of a series: the voxels and volumes that vary, with means or trends removed if asked.

    Attributes:
        region: The voxels that are measured.
        header: That of the volumes that are measured.
        table: Their values (volume, voxel). Each batch still loses a centre and is scaled, as it is measured.
        order: The order of the trends that were removed, or 0 if none were.
    """

    def __init__(
        self,
        table: Table,
        header: Header,
        runs: Sequence[int],
        region: Region,
        settings: MeasureSettings,
        *,
        owns_table: bool = False,
    ) -> None:
        """Take the noise from a series' table. `runs` are the runs' lengths.

        If it `owns_table`, it works there. Otherwise the table is left as it is.
        """
        self.settings = settings
        self.region = region
        self._runs = runs
        self._owns_table = owns_table
        name = header.name

        # `table` keeps the censored volumes, which are all zero, and `self.table` does not.
        filled = filled_volumes(table)
        if not filled.any():
            raise VoxwarpError(f"{name}: is all zero inside the mask")
        if not filled.all():
            note(f"{name}: {(~filled).sum()} volumes are all zero, and are left out")
        volumes = np.flatnonzero(filled)
        self.header = replace(header.selected(volumes.tolist()), dtype="float32")
        keep = self._voxels_with_noise(table, volumes)
        if not keep.all():
            self.region = region.narrowed(keep, name)
            table = shrunk(table, range(len(table)), keep) if owns_table else some_voxels(table, keep)
            self._owns_table = True

        wants_centring = settings.demed or settings.unif or settings.detrend is not False
        self.order = self._trend_order(wants_centring, filled)
        self._centre: Array = np.float32(0)
        self._scale: Array = np.float32(1)
        self._freedom = 0  # of each voxel's standard deviation, if it was divided by that
        if settings.remarks:
            warn_of_jump(table, runs, name, settings.as_afni)
        if len(volumes) < settings.fewest_to_centre or not wants_centring:
            self.table = self._own_rows(table, volumes)
            self._scale = trends.unit_scale(self.table)
            self._warn_of_large_means()
        elif settings.as_afni:
            self.table = self._own_rows(table, volumes)
            self._centre_by_medians()
        else:
            self._centre_by_means(table, filled)

    def _own_rows(self, table: Table, volumes: NDArray[np.intp]) -> Table:
        """Return those volumes in a table that may be written to."""
        return shrunk(table, volumes, None) if self._owns_table else some_volumes(table, volumes)

    def _voxels_with_noise(self, table: Table, volumes: NDArray[np.intp]) -> NDArray[np.bool_]:
        """Return which voxels are measured. AFNI takes the air too, and with few volumes the background.

        `volumes` are those that were not censored.
        """
        name = self.header.name
        if not self.settings.as_afni:
            return voxels_with_noise(table, self.region, name, "are left out")
        if len(volumes) <= FEW_VOLUMES:
            if self.settings.remarks:
                warn_of_background(name, foreground(some_volumes(table, volumes), self.region), "fwhm")
            return np.ones(self.region.count, bool)
        keep = varying_voxels(table, volumes.tolist())
        if not keep.all():
            note(f"{name}: {(~keep).sum()} voxels are constant in time, and are left out")
        return keep

    def _warn_of_large_means(self) -> None:
        """Warn if many voxels have means that are large beside their noise. That takes five volumes."""
        if len(self.table) <= 4 or not self.settings.remarks:
            return
        stride = max(1, self.region.count // LARGE_MEAN_VOXELS)
        centre, spread = trends.table_median_and_mad(self.table[:, ::stride])
        is_large = abs(centre) > LARGE_MEAN * spread
        if float(is_large.mean()) > LARGE_MEAN_SHARE:
            warn(
                f"{self.header.name}: voxels have large means, so this measures anatomy rather than noise; "
                "use `detrend=True`"
            )

    @property
    def _equalises(self) -> bool:
        """Whether each voxel is divided by its own spread, so that all weigh the same."""
        return bool(self.settings.unif or self.order or self.settings.detrend is True)

    def _centre_by_means(self, table: Table, filled: NDArray[np.bool_]) -> None:
        """Take out each voxel's mean or trend and, if it is equalised, divide by its standard deviation.

        `table` still has the censored volumes, so that the `filled` ones keep their times.
        """
        order = None if self.settings.detrend is True else self.order
        trend = trends.Trend(table, order, self.region.backend.threads, filled, self._runs)
        volumes = np.flatnonzero(filled)
        volumes = volumes[chosen_volumes(filled[volumes], self.settings.most_volumes or len(volumes))]
        rows = self._own_rows(table, volumes)
        if self._equalises:
            self.table = trend.standardised(rows, volumes.tolist())
            self._freedom = trend.freedom
        else:
            self.table = trend.add(rows, -1, volumes.tolist())
            self._scale = trends.unit_scale(self.table)

    def _centre_by_medians(self) -> None:
        """Centre each voxel as AFNI does: by its median, after any trend, and equalise it by its MAD."""
        if self.order:
            threads = self.region.backend.threads
            volumes = range(len(self.table))
            self.table = trends.Trend(self.table, self.order, threads).standardised(self.table, volumes)
        self._centre, spread = trends.table_median_and_mad(self.table)
        self._scale = trends.reciprocal(spread) if self._equalises else trends.unit_scale(self.table)
        if self.settings.remarks and self.settings.shows_classic:
            self._warn_of_median_bias()

    def _mean_width(self, rows: Table) -> float:
        """Return the classic FWHM in mm of some rows of a table, averaged over volumes and then axes."""
        per_axis = average(classic_widths(self._boxes(rows), self.region))
        return float(average(per_axis))

    def _warn_of_median_bias(self) -> None:
        """Warn if medians and MADs give smaller widths than means and standard deviations would.

        A median or MAD of few volumes is rough in space, and makes the noise seem rough too.
        """
        table = self.table
        stride = max(1, len(table) // BIAS_VOLUMES)
        rows = table[::stride][:BIAS_VOLUMES]
        by_means = rows  # a detrended table is standardised already
        if not self.order:
            by_means = rows - table.mean(axis=0, dtype=float).astype(np.float32)
            if self._equalises:
                by_means *= trends.reciprocal(table.std(axis=0, dtype=float).astype(np.float32))
        afni_width = self._mean_width((rows - self._centre) * self._scale)
        true_width = self._mean_width(by_means * trends.unit_scale(by_means))
        if afni_width < (1 - TOLERANCE) * true_width:
            shortfall = 1 - afni_width / true_width
            warn(
                f"{self.header.name}: as in AFNI, each voxel's median and MAD are taken out, which makes "
                f"these widths about {shortfall:.0%} too small; voxwarp fwhm does not have this bias"
            )

    def _trend_order(self, wants_centring: bool, filled: NDArray[np.bool_]) -> int:
        """Return the highest order to detrend to, or 0 for none. Refuse one that a run is too short for."""
        name = self.header.name
        count = self.header.count
        detrend = self.settings.detrend
        if count < self.settings.fewest_to_centre:
            if wants_centring:
                warn(f"{name}: {count} volumes are too few for detrend, demed or unif, which are ignored")
            return 0
        lengths = [int(filled[span].sum()) for span in spans(self._runs, len(filled)) if filled[span].any()]
        if detrend is True:
            if max(lengths) < trends.VOLUMES_PER_ORDER:
                trends.note_short_runs(name)
            return max(lengths) // trends.VOLUMES_PER_ORDER
        order = int(detrend)
        terms = 2 * order + 3  # a sine and a cosine for each order, and a quadratic
        if order and (order < 0 or terms >= min(lengths)):
            raise VoxwarpError(f"{name}: {min(lengths)} volumes cannot be detrended to order {order}")
        return order

    def detrended(self) -> Stream:
        """Return the table as a series on the whole grid. It is detrended if `order` is not 0."""
        volumes = (self.region.volumes(row[None]) for row in self.table)
        return Stream(self.header, volumes)

    def _rows(self) -> Iterator[Table]:
        """Yield the centred and scaled noise, a few rows of the table at a time."""
        size = self.region.batch_size
        for first in range(0, len(self.table), size):
            yield (self.table[first : first + size] - self._centre) * self._scale

    def _batches(self) -> Iterator[Array]:
        """Yield the same in batches of boxes, on the device."""
        return map(self._boxes, self._rows())

    def _boxes(self, rows: Table) -> Array:
        """Return some rows of a table as boxes, on the device."""
        return self.region.backend.to_device(self.region.boxes(rows))

    def local_widths(self, columns: NDArray[np.int32], step: int = 1) -> NDArray[np.float64]:
        """Return the classic FWHM in mm (voxel, axis) about every `step`th voxel, or 0 where it has none."""
        spacing = self.header.grid.spacing
        with np.errstate(divide="ignore"):
            decay = -np.log(local_correlations(self._rows(), len(self.table), self.region, columns, step))
        widths = spacing * np.sqrt(2 * np.log(2) / np.maximum(decay, 1e-12))
        return before_scaling(widths, spacing, self._freedom) if self._freedom else widths

    def local_map(self, nbhd: str | None) -> Stack:
        """Return three volumes: the classic FWHM in mm along x, y and z, in each voxel's neighbourhood."""
        region = self.region
        grid = self.header.grid
        flat_axis = grid.shape.index(1) if 1 in grid.shape else None
        columns = parse_neighbourhood(nbhd, grid.spacing, flat_axis)
        if columns is None:
            raise VoxwarpError("a local smoothness map needs a neighbourhood, not NULL")
        widths = region.volumes(self.local_widths(columns).T.astype(np.float32))
        labels = ("FWHMx", "FWHMy", "FWHMz")
        header = Header(self.header.name, grid, 3, labels=labels, history=self.header.history)
        return Stack(header, region.backend.to_device(widths))

    def _widths(self, volumes: Array) -> NDArray[np.float64]:
        """Return the widths (volume, axis) of a batch of boxes in mm, by the settings' estimator."""
        estimator = self.settings.estimator
        if estimator == "1difMOM":
            return moment_widths(volumes, self.region, self.settings.caution)
        if estimator == "classic":
            widths = classic_widths(volumes, self.region)
            if self._freedom:
                return before_scaling(widths, self.header.grid.spacing, self._freedom)
            return widths
        return two_step_widths(volumes, self.region, robust=estimator == "2difMAD")

    def widths(self) -> NDArray[np.float64]:
        """Return each volume's widths (volume, axis) in mm."""
        return np.concatenate([self._widths(volumes) for volumes in self._batches()])

    def acf(self, classic: float) -> Fit:
        """Measure the ACF and fit its model. The `classic` FWHM in mm says how far to look."""
        radius = self.settings.acf_radius or ACF_RADIUS_PER_FWHM * classic
        radius = max(radius, least_acf_radius(self.header.grid))
        acf = Autocorrelation(self.region, radius, self.settings.as_afni, self.settings.across)
        fit = acf.fit(self._batches())
        if fit is None:
            raise VoxwarpError(
                f"{self.header.name}: its ACF does not fall to a half within {radius:.3g} mm; "
                "use `detrend=True`, or give a larger radius"
            )
        if self.settings.as_afni and self.settings.remarks and acf.unmeasured_from < fit.fwhm:
            warn(
                f"{self.header.name}: the mask is too thin for its ACF. As in AFNI, offsets that do not fit "
                "in it count as uncorrelated, so the width is too small; voxwarp fwhm leaves them out"
            )
        return fit

    def measure(self) -> Measurement:
        """Measure the widths along the axes, the ACF and, if the settings ask, the local widths."""
        settings = self.settings
        maps = self.local_map(settings.nbhd) if settings.local else None
        per_volume = self.widths()
        per_axis = average(per_volume, settings.geometric)
        combined = float(average(per_axis, settings.geometric))
        fit = self.acf(combined)
        x, y, z = per_axis.tolist()
        return Measurement(
            classic=(x, y, z),
            combined=combined,
            per_volume=per_volume,
            acf=(fit.a, fit.b, fit.c),
            acf_fwhm=fit.fwhm,
            acf_curve=np.stack([fit.radii, fit.measured, fit.model], axis=1),
            local=maps,
        )
