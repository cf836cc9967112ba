"""Measuring the smoothness of a series, as 3dFWHMx does."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.arrays import Array
from voxwarp.errors import VoxwarpError, log, one_of, warn
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.smoothing import detrend as trends
from voxwarp.smoothing.acf import Autocorrelation
from voxwarp.smoothing.estimators import (
    average,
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


@frozen_kw_only
class MeasureSettings:
    """Each but the last is the argument of `voxwarp.fwhm` with that name."""

    detrend: bool | int = False
    demed: bool = False
    unif: bool = False
    estimator: str = "classic"
    geometric: bool = True
    acf_radius: float | None = None  # mm
    local: bool = False
    nbhd: str | None = None
    caution: float = 1.0  # of the 1difMOM estimator, from 0 to 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "estimator", one_of(ESTIMATORS, self.estimator, "estimator"))
        if self.acf_radius is not None and not 0 <= self.acf_radius < np.inf:
            raise VoxwarpError(f"the ACF radius must be a positive number of mm, not {self.acf_radius}")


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


class Noise:
    """A series cut down to the voxels and volumes that vary, with its means or trends removed."""

    def __init__(self, series: Series, region: Region, settings: MeasureSettings) -> None:
        self.settings, detrend, demed, unif = settings, settings.detrend, settings.demed, settings.unif
        name, table = series.header.name, region.read(series)
        filled = table.any(axis=1)
        if not filled.any():
            raise VoxwarpError(f"{name}: is all zero inside the mask")
        if not filled.all():
            log.info(f"{name}: {(~filled).sum()} volumes are all zero, and are left out")
            table = table[filled]
        if len(table) > 3 and not (varies := (table != table[0]).any(axis=0)).all():
            log.info(f"{name}: {(~varies).sum()} voxels are constant in time, and are left out")
            region, table = region.narrowed(varies, name), table.compress(varies, axis=1)
        self.region, self.table = region, table
        self.header = replace(series.header.selected(np.flatnonzero(filled).tolist()), dtype="float32")
        self.order = self._order(detrend, demed or unif)
        if self.order:
            self.table = trends.Trend(table, self.order, region.backend.threads).standardised(
                table, range(len(table))
            )
        asked = len(table) > 3 and (demed or unif or detrend is not False)
        self._centre: Array = np.float32(0)
        self._scale: Array = trends.unit_scale(self.table)
        if asked:
            self._centre, spread = trends.table_median_and_mad(self.table)
            if unif or self.order or detrend is True:
                self._scale = trends.reciprocal(spread)
        elif len(table) > 4:
            centre, spread = trends.table_median_and_mad(table[:, :: max(1, region.count // 4096)])
            if (np.abs(centre) > 6.66 * spread).mean() > 1 / 16:
                warn(
                    f"{name}: voxels have large means, so this measures anatomy rather than noise; "
                    "use `detrend=True`"
                )

    def _order(self, detrend: bool | int, centring: bool) -> int:
        name, count = self.header.name, len(self.table)
        if count < 4:
            if centring or detrend is not False:
                warn(f"{name}: {count} volumes are too few for detrend, demed or unif, which are ignored")
            return 0
        if detrend is True and count < trends.VOLUMES_PER_ORDER:
            log.info(f"{name}: with under {trends.VOLUMES_PER_ORDER} volumes, detrend acts as unif")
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
            rows: Table = (self.table[first : first + size] - self._centre) * self._scale
            yield self.region.backend.to_device(self.region.boxes(rows))

    def local_map(self, nbhd: str | None) -> Stack:
        region, grid = self.region, self.header.grid
        columns = parse_neighbourhood(nbhd, grid.spacing, planar=grid.shape[2] == 1)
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
            return classic_widths(volumes, self.region)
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
        radius = max(radius or 2.999 * combined, 3.999 * float(np.cbrt(self.header.grid.spacing.prod())))
        fit = Autocorrelation(region, radius).fit(self._batches())
        if fit is None:
            raise VoxwarpError(
                f"{name}: its ACF does not fall to a half within {radius:.3g} mm; detrend, "
                "or give a larger radius"
            )
        x, y, z = axes.tolist()
        curve = np.stack([fit.radii, fit.measured, fit.model], axis=1)
        return Measurement((x, y, z), combined, per_volume, (fit.a, fit.b, fit.c), fit.fwhm, curve, maps)
