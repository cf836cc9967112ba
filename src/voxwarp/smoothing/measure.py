"""Measuring the smoothness of a series, as 3dFWHMx does."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import Array
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.messages import note, warn
from voxwarp.smoothing import detrend as trends
from voxwarp.smoothing.acf import Autocorrelation
from voxwarp.smoothing.brain_extent import FEW_VOLUMES, foreground, warn_of_background
from voxwarp.smoothing.estimators import (
    average,
    before_scaling,
    classic_widths,
    local_totals,
    local_widths,
    moment_widths,
    two_step_widths,
)
from voxwarp.smoothing.neighbourhood import parse_neighbourhood
from voxwarp.smoothing.region import Region, Table
from voxwarp.volume import Header, Series, Stack, Stream

ESTIMATORS = ("classic", "2dif", "2difMAD", "1difMOM")
TOLERANCE = 0.03  # a width that is further off is wrong


@frozen_kw_only
class MeasureSettings:
    """Each but the last three is the argument of `voxwarp.fwhm` with that name."""

    detrend: bool | int = False
    demed: bool = False
    unif: bool = False
    estimator: str = "classic"
    geometric: bool = True
    acf_radius: float | None = None  # mm
    local: bool = False
    nbhd: str | None = None
    caution: float = 1.0  # of the 1difMOM estimator, from 0 to 1
    as_afni: bool = False  # keep its numbers
    remarks: bool = True  # warn where those are wrong


@frozen
class Measurement:
    """Smoothness in mm. Axes are x, y and z in the order the voxels are stored."""

    classic: tuple[float, float, float]  # 0 along an axis with no estimate
    combined: float  # their mean
    per_volume: NDArray[np.float64]  # (volume, axis)
    acf: tuple[float, float, float]  # a, b and c of a exp(-r² / 2b²) + (1 - a) exp(-r / c)
    acf_fwhm: float
    acf_curve: NDArray[np.float64]  # columns: radius, measured, model
    local: Stack | None = None  # classic widths about each voxel, if they were asked for


def least_acf_radius(grid: Grid) -> float:
    """Return the smallest radius in mm that the ACF is fitted to, which is about four voxels."""
    return 3.999 * float(np.cbrt(grid.spacing.prod()))


class Noise:
    """A series cut down to the voxels and volumes that vary, with its means or trends removed."""

    def __init__(self, series: Series, region: Region, settings: MeasureSettings) -> None:
        self.settings, self.region, name = settings, region, series.header.name
        table = region.read(series)
        filled = np.asarray(table.any(axis=1))
        if not filled.any():
            raise VoxwarpError(f"{name}: is all zero inside the mask")
        if not filled.all():
            note(f"{name}: {(~filled).sum()} volumes are all zero, and are left out")
        self.header = replace(series.header.selected(np.flatnonzero(filled).tolist()), dtype="float32")
        self.table = table if filled.all() else table[filled]
        keep = self._voxels_with_noise()
        if not keep.all():
            self.region, self.table = region.narrowed(keep, name), self.table.compress(keep, axis=1)
            table = self.table if filled.all() else table.compress(keep, axis=1)
        self.order = self._order(settings.detrend, settings.demed or settings.unif)
        self._centre: Array = np.float32(0)
        self._scale: Array = np.float32(1)
        self._freedom = 0  # of each voxel's standard deviation, if it was divided by that
        if len(self.table) <= FEW_VOLUMES or not (
            settings.demed or settings.unif or settings.detrend is not False
        ):
            self._scale = trends.unit_scale(self.table)
            self._warn_of_large_means()
        elif settings.as_afni:
            self._centre_by_medians()
        else:
            self._centre_by_means(table, filled)

    def _voxels_with_noise(self) -> NDArray[np.bool_]:
        name, table = self.header.name, self.table
        few = len(table) <= FEW_VOLUMES
        keep = foreground(table, self.region) if few else np.asarray((table != table[0]).any(axis=0))
        if few and self.settings.as_afni:
            if self.settings.remarks:
                warn_of_background(name, keep, "fwhm")
            return np.ones_like(keep)
        if not keep.all():
            kind = "zero or NaN" if few else "constant in time"
            note(f"{name}: {(~keep).sum()} voxels are {kind}, and are left out")
        return keep

    def _warn_of_large_means(self) -> None:
        if len(self.table) > 4:
            centre, spread = trends.table_median_and_mad(self.table[:, :: max(1, self.region.count // 4096)])
            if (np.abs(centre) > 6.66 * spread).mean() > 1 / 16:
                warn(
                    f"{self.header.name}: voxels have large means, so this measures anatomy rather than "
                    "noise; use `detrend=True`"
                )

    @property
    def _equalises(self) -> bool:
        return bool(self.settings.unif or self.order or self.settings.detrend is True)

    def _centre_by_means(self, table: Table, filled: NDArray[np.bool_]) -> None:
        """`table` still has its censored volumes, so that the others keep their times."""
        trend = trends.Trend(table, self.order, self.region.backend.threads, filled)
        volumes = np.flatnonzero(filled).tolist()
        if self._equalises:
            self.table, self._freedom = trend.standardised(table, volumes), trend.freedom
        else:
            self.table = trend.add(self.table, -1, volumes)
            self._scale = trends.unit_scale(self.table)

    def _centre_by_medians(self) -> None:
        """AFNI's way.

        A median or MAD of few volumes is rough in space, and makes the noise seem rough too.
        """
        table, threads = self.table, self.region.backend.threads
        if self.order:
            self.table = table = trends.Trend(table, self.order, threads).standardised(
                table, range(len(table))
            )
        self._centre, spread = trends.table_median_and_mad(table)
        self._scale = trends.reciprocal(spread) if self._equalises else trends.unit_scale(table)
        if not self.settings.remarks:
            return
        some = table[:: max(1, len(table) // 4)][:4]
        fair = some if self.order else some - table.mean(axis=0, dtype=float).astype(np.float32)
        if self._equalises and not self.order:
            fair *= trends.reciprocal(table.std(axis=0, dtype=float).astype(np.float32))
        afnis, true = (
            float(average(average(classic_widths(self._boxes(rows), self.region))))
            for rows in ((some - self._centre) * self._scale, fair * trends.unit_scale(fair))
        )
        if afnis < (1 - TOLERANCE) * true:
            warn(
                f"{self.header.name}: as in AFNI, each voxel's median and MAD are taken out, which makes "
                "these "
                f"widths about {1 - afnis / true:.0%} too small; voxwarp fwhm does not have this bias"
            )

    def _order(self, detrend: bool | int, centring: bool) -> int:
        name, count = self.header.name, len(self.table)
        if count < 4:
            if centring or detrend is not False:
                warn(f"{name}: {count} volumes are too few for detrend, demed or unif, which are ignored")
            return 0
        if detrend is True and count < trends.VOLUMES_PER_ORDER:
            note(f"{name}: with under {trends.VOLUMES_PER_ORDER} volumes, detrend acts as unif")
        order = count // trends.VOLUMES_PER_ORDER if detrend is True else int(detrend)
        if order and not 3 < 2 * order + 3 < count:
            raise VoxwarpError(f"{name}: {count} volumes cannot be detrended to order {order}")
        return order

    def detrended(self) -> Stream:
        volumes = (self.region.volumes(row[None]) for row in self.table)
        return Stream(self.header, volumes)

    def _batches(self) -> Iterator[Array]:
        size = self.region.batch_size
        for first in range(0, len(self.table), size):
            yield self._boxes((self.table[first : first + size] - self._centre) * self._scale)

    def _boxes(self, rows: Table) -> Array:
        return self.region.backend.to_device(self.region.boxes(rows))

    def local_map(self, nbhd: str | None) -> Stack:
        region, grid = self.region, self.header.grid
        columns = parse_neighbourhood(nbhd, grid.spacing, grid.shape.index(1) if 1 in grid.shape else None)
        if columns is None:
            raise VoxwarpError("a local smoothness map needs a neighbourhood, not NULL")
        maps = region.volumes(
            region.table(local_widths(local_totals(self._batches(), region, columns, region.mask), region))
        )
        header = Header(
            self.header.name, grid, 3, labels=("FWHMx", "FWHMy", "FWHMz"), history=self.header.history
        )
        return Stack(header, region.backend.to_device(maps))

    def _widths(self, volumes: Array) -> NDArray[np.float64]:
        estimator = self.settings.estimator
        if estimator == "1difMOM":
            return moment_widths(volumes, self.region, self.settings.caution)
        if estimator == "classic":
            widths, spacing = classic_widths(volumes, self.region), self.header.grid.spacing
            return before_scaling(widths, spacing, self._freedom) if self._freedom else widths
        return two_step_widths(volumes, self.region, robust=estimator == "2difMAD")

    def measure(self) -> Measurement:
        region = self.region
        name = self.header.name
        geometric = self.settings.geometric
        radius = self.settings.acf_radius
        maps = self.local_map(self.settings.nbhd) if self.settings.local else None
        per_volume = np.concatenate([self._widths(volumes) for volumes in self._batches()])
        axes = average(per_volume, geometric)
        combined = float(average(axes, geometric))
        radius = max(radius or 2.999 * combined, least_acf_radius(self.header.grid))
        fit = Autocorrelation(region, radius).fit(self._batches())
        if fit is None:
            raise VoxwarpError(
                f"{name}: its ACF does not fall to a half within {radius:.3g} mm; detrend, "
                "or give a larger radius"
            )
        x, y, z = axes.tolist()
        curve = np.stack([fit.radii, fit.measured, fit.model], axis=1)
        return Measurement((x, y, z), combined, per_volume, (fit.a, fit.b, fit.c), fit.fwhm, curve, maps)
