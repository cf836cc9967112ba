"""Blurring to a smoothness by diffusion. The blurmaster sets each step, and the input follows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import AxisRate
from voxwarp.device_arrays import Array, to_host
from voxwarp.grid import Grid
from voxwarp.limits import require_memory
from voxwarp.messages import log, note, progress, warn
from voxwarp.pipeline import stream
from voxwarp.smoothing.acf import Autocorrelation
from voxwarp.smoothing.blur_report import report
from voxwarp.smoothing.blur_settings import BlurSettings
from voxwarp.smoothing.blurmaster import MasterNoise, chosen_volumes, noise_of, voxels_to_measure
from voxwarp.smoothing.brain_extent import foreground, warn_of_background
from voxwarp.smoothing.detrend import (
    VOLUMES_PER_ORDER,
    Trend,
    reciprocal,
    table_median_and_mad,
    uniformised,
    unit_scale,
)
from voxwarp.smoothing.estimators import average, before_scaling, classic_widths, local_totals, local_widths
from voxwarp.smoothing.neighbourhood import voxel_count
from voxwarp.smoothing.region import Region, Table
from voxwarp.smoothing.schedule import ALL_FROZEN, NEAR, REACHED, STALLED, Schedule, overall
from voxwarp.volume import Header, Series, Stack, Stream
from voxwarp.work import ArraySink, Cut, Slab, Work

PENDING_BYTES = 96 << 20  # steps are saved up to this size before the input goes through them
RECHECKS = 6  # at most, once the goal seems to be reached
EARLY = 0.85  # of the goal; one more is made here
NO_ESTIMATE = 1e-12  # voxels; the local width that stands for rough

Watcher = Callable[[int, Table], None]  # a step's number; the first master volume, then local widths


class _TableDiffusion(Work):
    """Some steps of a blur, for the volumes of a table. To the streaming loop each is one row of voxels."""

    cut = Cut.VOLUMES
    shows_progress = False

    def __init__(self, table: Table, region: Region, steps: list[Array]) -> None:
        self._region, self._steps = region, steps
        self.rows = table[:, None, None]
        self.header = Header(region.like.name, Grid((region.count, 1, 1), np.eye(4)), len(table))
        self.source = Stack(self.header, self.rows)
        self.batch_limit = region.batch_size

    def sample(self, prepared: tuple[int, Table], planes: range | None) -> Slab:
        (first, rows), region = prepared, self._region
        boxes = region.backend.to_device(region.boxes(rows[:, 0, 0]))
        region.backend.diffuse(boxes, region.mask, self._steps)
        return Slab(first, 0, region.table(boxes)[:, None, None])


class Blur:
    """Prepares the data when made. Then `run` blurs it, and `result` gives it back."""

    def __init__(
        self,
        series: Series,
        master: Series | None,
        region: Region,
        settings: BlurSettings,
        schedule: Schedule,
    ) -> None:
        self.settings, self.schedule = settings, schedule
        self._header, self._backend = series.header, region.backend
        self._columns = settings.neighbourhood
        self._region, self._table = region, region.read(series)
        self._prepare_master(master)
        self._prepare_input()
        self._acf = Autocorrelation(self._measured, 3 * self.schedule.target) if settings.acf else None
        self._pending: list[Array] = []
        self._rechecked = False

    def _narrow(self, keep: NDArray[np.bool_], without: str) -> None:
        self._region = self._region.narrowed(keep, f"{self._header.name}, without {without},")
        self._table = self._table.compress(keep, axis=1)

    def _leave_out_background(self) -> None:
        name, as_afni = self._header.name, self.settings.as_afni
        if (as_afni and len(self._table) > 1) or (keep := foreground(self._table, self._region)).all():
            return
        if as_afni:
            warn_of_background(name, keep, "blur")
        elif keep.any():
            note(f"{name}: {(~keep).sum()} voxels are zero or NaN, and are left out as background")
            self._narrow(keep, "its zeros")

    def _drop_steady_voxels(self, varies: NDArray[np.bool_], name: str) -> NDArray[np.bool_]:
        """As AFNI does. Returns which are kept."""
        table, keep = self._table, varies.copy()
        if self.settings.detrend_input and keep.any():
            deviation = Trend(table, len(table) // VOLUMES_PER_ORDER, self._backend.threads).deviation
            keep &= deviation >= 0.05 * np.median(deviation[keep])
        if not keep.all():
            message = f"{name}: {(~keep).sum()} voxels hardly vary in time; as in AFNI, they become 0"
            self._narrow(keep, "the voxels that do not vary in time")
            lost = np.asarray(table.any(axis=0))[~keep].any()
            if lost:
                warn(f"{message}; voxwarp blur keeps them")
            else:
                note(message)
        return keep

    def _noise_of(self, table: Table, name: str, wanted: int) -> MasterNoise:
        settings, threads = self.settings, self._backend.threads
        return noise_of(
            table,
            name,
            wanted,
            threads,
            detrend=settings.detrend,
            unif=settings.unif,
            as_afni=settings.as_afni,
        )

    def _set_master(self, noise: Table) -> None:
        self._unit = unit_scale(noise)
        noise *= self._unit
        self._master = self._backend.to_device(self._region.boxes(noise))

    def _prepare_master(self, master: Series | None) -> None:
        masked = self._region.count < self._header.grid.voxels
        self._leave_out_background()
        name, as_afni = master.header.name if master else self._header.name, self.settings.as_afni
        pacing = self._region.read(master) if master else self._table
        wanted = 32 if self._columns is None else max(2, math.ceil(9999.9999 / voxel_count(self._columns)))
        wanted = len(pacing) if self.settings.all_volumes else wanted
        noise, varies, freedom, uneven = self._noise_of(pacing, name, wanted)
        self.master_was_detrended = bool(freedom)
        if as_afni:
            noise = noise.compress(self._drop_steady_voxels(varies, name), axis=1)
            self._measured = self._region
        else:
            self._measured = self._region.part(voxels_to_measure(pacing, varies, self._region, name, masked))
        self._to_recheck = pacing if uneven and not as_afni else None
        self._calibration = np.ones(3)  # the widths of the whole blurmaster, over those of its chosen volumes
        del pacing
        require_memory(2 * len(noise) * math.prod(self._region.shape), f"the blurmaster {name}")
        self._set_master(noise)

    def _prepare_input(self) -> None:
        settings, table, self._trend = self.settings, self._table, None
        if not (settings.detrend_input or settings.unif):
            return
        filled = np.asarray(table.any(axis=1)) | settings.as_afni
        self._filled = filled = filled if filled.any() else ~filled
        if settings.detrend_input:
            order = int(filled.sum()) // VOLUMES_PER_ORDER
            self._trend = Trend(table, order, self._backend.threads, filled)
            self._trend.add(table, -1)
        if settings.unif:
            self._centre, self._spread = table_median_and_mad(table if filled.all() else table[filled])
            if not settings.as_afni:  # a MAD of 0 would wipe out the voxel's noise
                self._spread[self._spread == 0] = self._spread.mean() or 1
            np.subtract(table, self._centre, out=table, where=filled[:, None])
            table *= reciprocal(self._spread)

    def _uniform_master(self) -> Array:
        return self._backend.to_device(uniformised(to_host(self._master)))

    def _measure(self) -> NDArray[np.float64]:
        axes = list(self.schedule.axes)
        if self._acf:
            uniform = self.settings.unif and len(self._master) > 1
            fit = self._acf.fit([self._uniform_master() if uniform else self._master])
            return np.full(
                len(axes), fit.fwhm if fit else 6 * self.schedule.target
            )  # at least twice the radius
        if self.settings.unif and len(self._master) > 2:
            self._master, self._unit = self._uniform_master(), np.float32(1)
        return (self._calibration * average(classic_widths(self._master, self._measured)))[axes]

    def _recheck(self, table: Table) -> None:
        """Measure the blurred blurmaster as `fwhm` would. If that differs, steer by its own volumes.

        Until now the master was scaled to unit variance and then blurred. The data is blurred as it is, so
        where its variance is uneven the noisiest voxels weigh more, and it ends with another smoothness.
        """
        region, size, schedule = self._region, self._region.batch_size, self.schedule
        noise, _, freedom, _ = self._noise_of(table, self._header.name, len(table))
        chosen = chosen_volumes(np.ones(len(noise), bool), len(self._master))
        if not self._acf:
            boxes = (region.boxes(noise[first : first + size]) for first in range(0, len(noise), size))
            widths = np.concatenate(
                [classic_widths(self._backend.to_device(one), self._measured) for one in boxes]
            )
            whole = average(before_scaling(widths, self._header.grid.spacing, freedom), geometric=True)
            if abs(overall(whole[list(schedule.axes)]) / overall(schedule.history[-1]) - 1) < 1 - NEAR:
                return
            self._calibration = whole / np.maximum(average(widths[chosen]), 1e-30)
        self._set_master(noise[chosen])
        schedule.resume()
        schedule.observe(self._measure())

    def _catch_up(self) -> None:
        """Send the input through the pending steps, and the blurmaster if it is to be rechecked."""
        self._diffuse(self._table)
        if self._to_recheck is not None and self._to_recheck is not self._table:
            self._diffuse(self._to_recheck)
        self._pending.clear()

    def _diffuse(self, table: Table) -> None:
        """Send a table through the pending steps, in place."""
        if self._pending:
            work = _TableDiffusion(table, self._region, self._pending)
            stream(work, ArraySink(work.rows), self._backend)

    def _next_step(self, wanted: Array | None, watch: Watcher | None) -> tuple[Array, Array, int]:
        """Its conductance, and the mask and count of voxels that still diffuse. Only `wanted` ones may.

        Without those, all diffuse alike.
        """
        schedule, region, totals, widths = self.schedule, self._region, None, None
        if self._columns is not None and wanted is not None:
            # AFNI takes no estimate for smooth enough, though it is the roughest noise that gives none.
            unknown = 0 if self.settings.as_afni else NO_ESTIMATE
            totals = local_totals([self._master], self._measured, self._columns, wanted, unknown)
            widths = local_widths(totals, region) if watch or self.settings.temper else None
        if watch and widths is not None:
            maps = np.concatenate([to_host(self._master[:1]) / self._unit, widths[: max(schedule.axes) + 1]])
            watch(len(schedule.history), region.volumes(region.table(maps)))
        rates = [AxisRate()] * 3
        for number, (axis, rate) in enumerate(zip(schedule.axes, schedule.axis_rates(), strict=True)):
            tempering = widths[axis] if self.settings.temper and widths is not None else None
            rates[axis] = schedule.local_rate(number, rate, tempering)
        return self._backend.conductance(region.mask, totals, rates)

    def _local_widths(self) -> NDArray[np.float32]:
        """In mm, over all axes, about each measured voxel that has an estimate."""
        if self._columns is None:
            return np.zeros(0, np.float32)
        region = self._measured
        totals = local_totals([self._master], region, self._columns, region.mask)
        widths = region.table(local_widths(totals, region))[list(self.schedule.axes)]
        return np.exp(np.log(widths[:, (widths > 0).all(axis=0)]).mean(axis=0))

    def _steps(self, steered: bool, watch: Watcher | None) -> str:
        """Blur the master, by its local smoothness if `steered`. Returns the reason for stopping."""
        schedule, wanted = self.schedule, self._region.mask
        while not (reason := schedule.observe(self._measure())):
            start, now = overall(schedule.history[0]), overall(schedule.history[-1])
            if self._to_recheck is not None and start < EARLY * schedule.target < now and not self._rechecked:
                self._catch_up()
                self._recheck(self._to_recheck)  # an overshoot could not be undone
                self._rechecked = True
                schedule.history.pop()
                continue
            log.debug(
                f"step {len(schedule.history)}: FWHM {now:.4f} mm, by axis {schedule.history[-1].round(4)}"
            )
            progress(f"FWHM {now:.2f} of {schedule.goal:g} mm", (now - start) / (schedule.target - start))
            # A voxel that stops along every axis is never estimated again.
            conductance, wanted, moving = self._next_step(wanted if steered else None, watch)
            if steered and not moving:
                return ALL_FROZEN
            if steered and schedule.is_crawling():
                return STALLED
            self._pending.append(conductance)
            self._backend.diffuse(self._master, self._region.mask, [conductance])
            if len(self._pending) * conductance.nbytes > PENDING_BYTES:
                self._catch_up()
        return reason

    def _round(self, watch: Watcher | None) -> str:
        schedule, steered = self.schedule, self._columns is not None
        reason = self._steps(steered, watch)
        if (
            steered
            and reason in (STALLED, ALL_FROZEN)
            and schedule.falls_short()
            and not self.settings.as_afni
        ):
            # Local estimates from few volumes are noisy, and stop some voxels too soon.
            log.debug("steering by local smoothness has stalled, so all voxels now blur alike")
            schedule.resume()
            reason = self._steps(False, watch)
        self._catch_up()
        return reason

    def run(self, watch: Watcher | None = None) -> None:
        schedule, name = self.schedule, self._header.name
        reason = self._round(watch)
        for left in reversed(range(RECHECKS if len(schedule.history) > 1 else 0)):
            if self._to_recheck is None:
                break
            self._recheck(self._to_recheck)
            if not schedule.falls_short() or reason != REACHED:
                break
            if left:
                schedule.resume()
            reason = self._round(watch) if left else STALLED
        report(name, self.settings, schedule, reason, self._local_widths(), len(self._master))
        self._master = self._to_recheck = None

    def result(self) -> Stream:
        if self._trend:
            self._trend.add(self._table, +1)
        if self.settings.unif:
            self._table *= self._spread
            np.add(self._table, self._centre, out=self._table, where=self._filled[:, None])

        def volumes(size: int) -> Iterator[Table]:
            return (self._region.volumes(self._table[n : n + size]) for n in range(0, len(self._table), size))

        return Stream(
            replace(self._header, dtype="float32", stored_dtype=None),
            volumes(max(1, self._header.batch_size // 4)),
        )
