"""Blurring to a smoothness by diffusion.

The blurmaster is a series of noise, by default the input's own. A few of its volumes, here called the master,
are measured and blurred one step at a time until they reach the goal. The input goes through the same steps.
"""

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
RECHECKS = 6  # the whole blurmaster is measured at most this often, once the goal seems to be reached
EARLY = 0.85  # it is also measured once on the way, at this share of the goal
NO_ESTIMATE = 1e-12  # voxels; the local width that stands for noise which is too rough to measure
STEADY = 0.05  # AFNI drops a voxel whose standard deviation is under this share of the median one

UNSTEERED_VOLUMES = 32  # in the master, when all voxels blur alike
LOCAL_VALUES = 9999.9999  # otherwise it has enough volumes for this many values in each neighbourhood
ACF_RADIUS = 3  # the ACF is fitted out to this multiple of the target

# It is given a step's number, and the first volume of the master followed by the local widths.
Watcher = Callable[[int, Table], None]


class _TableDiffusion(Work):
    """The work of sending a table's volumes through some steps of a blur.

    The streaming loop sees each volume as one row of voxels. Those are `rows`, a view of the table.
    """

    cut = Cut.VOLUMES
    shows_progress = False

    def __init__(self, table: Table, region: Region, steps: list[Array]) -> None:
        self._region = region
        self._steps = steps
        self.rows = table[:, None, None]
        self.header = Header(region.like.name, Grid((region.count, 1, 1), np.eye(4)), len(table))
        self.source = Stack(self.header, self.rows)
        self.batch_limit = region.batch_size

    def sample(self, prepared: tuple[int, Table], planes: range | None) -> Slab:
        first, rows = prepared
        region = self._region
        boxes = region.backend.to_device(region.boxes(rows[:, 0, 0]))
        region.backend.diffuse(boxes, region.mask, self._steps)
        return Slab(first, 0, region.table(boxes)[:, None, None])


class Blur:
    """The blur of one series to a smoothness.

    Making one reads and prepares the data. Then `run` blurs it, and `result` gives it back.

    Attributes:
        master_was_detrended: Whether the blurmaster's trends were taken out, and its variance made even.
    """

    def __init__(
        self,
        series: Series,
        master: Series | None,
        region: Region,
        settings: BlurSettings,
        schedule: Schedule,
    ) -> None:
        """Read `series` within `region`. `master` is the blurmaster, or None to use the series itself."""
        self.settings = settings
        self.schedule = schedule
        self._header = series.header
        self._backend = region.backend
        self._neighbourhood = settings.neighbourhood
        self._region = region  # the voxels that are blurred
        self._table = region.read(series)  # the input, which is blurred in place
        self._prepare_master(master)
        self._prepare_input()
        self._acf = Autocorrelation(self._measured, ACF_RADIUS * schedule.target) if settings.acf else None
        self._pending: list[Array] = []  # the conductances of the steps that the input has yet to take
        self._rechecked_early = False

    def _narrow(self, keep: NDArray[np.bool_], without: str) -> None:
        """Cut the region and the input down to the voxels to `keep`. `without` names the rest in messages."""
        self._region = self._region.narrowed(keep, f"{self._header.name}, without {without},")
        self._table = self._table.compress(keep, axis=1)

    def _leave_out_background(self) -> None:
        """Leave the input's background of zeros out of the region.

        AFNI keeps it, so `as_afni` only warns of it, and only for a single volume.
        """
        name = self._header.name
        as_afni = self.settings.as_afni
        if as_afni and len(self._table) > 1:
            return
        keep = foreground(self._table, self._region)
        if keep.all():
            return
        if as_afni:
            warn_of_background(name, keep, "blur")
        elif keep.any():
            note(f"{name}: {(~keep).sum()} voxels are zero or NaN, and are left out as background")
            self._narrow(keep, "its zeros")

    def _drop_steady_voxels(self, varies: NDArray[np.bool_], name: str) -> NDArray[np.bool_]:
        """Leave out the voxels that hardly vary in time, as AFNI does, and return which are kept.

        `varies` says which vary in the blurmaster, and `name` is the blurmaster's.
        """
        table = self._table
        keep = varies.copy()
        if self.settings.detrend_input and keep.any():
            deviation = Trend(table, len(table) // VOLUMES_PER_ORDER, self._backend.threads).deviation
            keep &= deviation >= STEADY * np.median(deviation[keep])
        if not keep.all():
            message = f"{name}: {(~keep).sum()} voxels hardly vary in time; as in AFNI, they become 0"
            self._narrow(keep, "the voxels that do not vary in time")
            loses_data = np.asarray(table.any(axis=0))[~keep].any()
            if loses_data:
                warn(f"{message}; voxwarp blur keeps them")
            else:
                note(message)
        return keep

    def _noise_of(self, table: Table, name: str, wanted: int) -> MasterNoise:
        """Return the noise in up to `wanted` volumes of a blurmaster, by this blur's settings."""
        settings = self.settings
        return noise_of(
            table,
            name,
            wanted,
            self._backend.threads,
            detrend=settings.detrend,
            unif=settings.unif,
            as_afni=settings.as_afni,
        )

    def _set_master(self, noise: Table) -> None:
        """Put `noise` on the device as the master. It is scaled in place, so that squares fit in float32."""
        self._master_scale = unit_scale(noise)
        noise *= self._master_scale
        self._master = self._backend.to_device(self._region.boxes(noise))

    def _master_volumes(self, available: int) -> int:
        """Return how many volumes the master should have. That may be more than are `available`."""
        if self.settings.all_volumes:
            return available
        if self._neighbourhood is None:
            return UNSTEERED_VOLUMES
        return max(2, math.ceil(LOCAL_VALUES / voxel_count(self._neighbourhood)))

    def _prepare_master(self, master: Series | None) -> None:
        """Make the master, and settle which voxels are blurred and which of those are measured."""
        as_afni = self.settings.as_afni
        masked = self._region.count < self._header.grid.voxels
        self._leave_out_background()
        name = master.header.name if master else self._header.name
        blurmaster = self._region.read(master) if master else self._table
        wanted = self._master_volumes(len(blurmaster))
        noise, varies, freedom, uneven = self._noise_of(blurmaster, name, wanted)
        self.master_was_detrended = bool(freedom)
        if as_afni:
            noise = noise.compress(self._drop_steady_voxels(varies, name), axis=1)
            self._measured = self._region
        else:
            measured = voxels_to_measure(blurmaster, varies, self._region, name, masked)
            self._measured = self._region.part(measured)
        self._to_recheck = blurmaster if uneven and not as_afni else None  # `_recheck` says why
        self._calibration = np.ones(3)  # the widths of the whole blurmaster, over those of its chosen volumes
        del blurmaster  # to free it before the master's boxes are made
        require_memory(2 * len(noise) * math.prod(self._region.shape), f"the blurmaster {name}")
        self._set_master(noise)

    def _prepare_input(self) -> None:
        """Take the trends, medians and MADs out of the input, if the settings ask. `result` restores them."""
        settings = self.settings
        table = self._table
        self._trend = None
        if not (settings.detrend_input or settings.unif):
            return
        # Volumes that are all zero were censored, and stay zero. AFNI counts them as data.
        filled = np.asarray(table.any(axis=1))
        if settings.as_afni or not filled.any():
            filled = np.ones_like(filled)
        self._filled = filled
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
        """Return a copy of the master in which each voxel has lost its median, and is divided by its MAD."""
        return self._backend.to_device(uniformised(to_host(self._master)))

    def _measure(self) -> NDArray[np.float64]:
        """Return the master's FWHM in mm along each axis that is blurred.

        With `unif`, it is measured after being made uniform. For the classic widths it then stays so.
        """
        axes = list(self.schedule.axes)
        if self._acf:
            uniform = self.settings.unif and len(self._master) > 1
            fit = self._acf.fit([self._uniform_master() if uniform else self._master])
            # An ACF that stays above a half has a FWHM of at least twice the radius.
            fwhm = fit.fwhm if fit else 2 * ACF_RADIUS * self.schedule.target
            return np.full(len(axes), fwhm)
        if self.settings.unif and len(self._master) > 2:
            self._master = self._uniform_master()
            self._master_scale = np.float32(1)
        widths = self._calibration * average(classic_widths(self._master, self._measured))
        return widths[axes]

    def _classic_widths(self, noise: Table) -> NDArray[np.float64]:
        """Return the classic widths (volume, axis) of a table in mm, over the voxels that are measured."""
        size = self._region.batch_size
        widths = []
        for first in range(0, len(noise), size):
            boxes = self._region.boxes(noise[first : first + size])
            widths.append(classic_widths(self._backend.to_device(boxes), self._measured))
        return np.concatenate(widths)

    def _recheck(self, table: Table) -> None:
        """Measure the blurred blurmaster as `fwhm` would. If that differs, make a new master from it.

        The first master was scaled to unit variance and then blurred. The data is blurred as it is, so where
        its variance is uneven the noisiest voxels weigh more, and it ends with another smoothness.

        A new master's smoothness replaces the schedule's last observation. With the ACF, one is always made.
        """
        schedule = self.schedule
        noise, _, freedom, _ = self._noise_of(table, self._header.name, len(table))
        chosen = chosen_volumes(np.ones(len(noise), bool), len(self._master))
        if not self._acf:
            widths = self._classic_widths(noise)
            whole = average(before_scaling(widths, self._header.grid.spacing, freedom), geometric=True)
            ratio = overall(whole[list(schedule.axes)]) / overall(schedule.history[-1])
            if abs(ratio - 1) < 1 - NEAR:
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

    def _show(self, watch: Watcher, widths: NDArray[np.float32]) -> None:
        """Give `watch` the master's first volume, and the local `widths` up to the last axis that blurs."""
        shown_widths = widths[: max(self.schedule.axes) + 1]
        maps = np.concatenate([to_host(self._master[:1]) / self._master_scale, shown_widths])
        watch(len(self.schedule.history), self._region.volumes(self._region.table(maps)))

    def _next_step(self, wanted: Array | None, watch: Watcher | None) -> tuple[Array, Array, int]:
        """Return the next step's conductance, the mask of voxels that still diffuse, and their count.

        Only the voxels of the mask `wanted` may diffuse, each at a rate that its local smoothness sets. With
        None, all voxels diffuse alike.
        """
        schedule = self.schedule
        totals = None
        widths = None
        if self._neighbourhood is not None and wanted is not None:
            # AFNI stops a voxel that has no estimate, though it is the roughest noise that gives none.
            unknown = 0 if self.settings.as_afni else NO_ESTIMATE
            totals = local_totals([self._master], self._measured, self._neighbourhood, wanted, unknown)
            if watch or self.settings.temper:
                widths = local_widths(totals, self._region)
        if watch and widths is not None:
            self._show(watch, widths)
        rates = [AxisRate()] * 3  # an axis that is not blurred keeps this rate of 0
        for number, (axis, rate) in enumerate(zip(schedule.axes, schedule.axis_rates(), strict=True)):
            tempering = widths[axis] if self.settings.temper and widths is not None else None
            rates[axis] = schedule.local_rate(number, rate, tempering)
        return self._backend.conductance(self._region.mask, totals, rates)

    def _local_widths(self) -> NDArray[np.float32]:
        """Return the master's local FWHM in mm, about each measured voxel that has an estimate.

        Each is the geometric mean over the axes that are blurred. Without a neighbourhood there are none.
        """
        if self._neighbourhood is None:
            return np.zeros(0, np.float32)
        region = self._measured
        totals = local_totals([self._master], region, self._neighbourhood, region.mask)
        widths = region.table(local_widths(totals, region))[list(self.schedule.axes)]
        has_estimate = (widths > 0).all(axis=0)
        return np.exp(np.log(widths[:, has_estimate]).mean(axis=0))

    def _take_steps(self, steered: bool, watch: Watcher | None) -> str:
        """Blur the master until there is a reason to stop, and return that reason.

        If `steered`, each voxel blurs by its local smoothness. The last steps may be left pending.
        """
        schedule = self.schedule
        wanted = self._region.mask
        while True:
            reason = schedule.observe(self._measure())
            if reason:
                return reason
            start = overall(schedule.history[0])
            now = overall(schedule.history[-1])
            nears_goal = start < EARLY * schedule.target < now
            if nears_goal and self._to_recheck is not None and not self._rechecked_early:
                # Recheck while there is still some way to go, since an overshoot could not be undone.
                self._catch_up()
                self._recheck(self._to_recheck)
                self._rechecked_early = True
                schedule.history.pop()  # the next turn observes this step again
                continue
            log.debug(
                f"step {len(schedule.history)}: FWHM {now:.4f} mm, by axis {schedule.history[-1].round(4)}"
            )
            progress(f"FWHM {now:.2f} of {schedule.goal:g} mm", (now - start) / (schedule.target - start))
            # A voxel that stops along every axis is never estimated again.
            conductance, wanted, still_diffusing = self._next_step(wanted if steered else None, watch)
            if steered and not still_diffusing:
                return ALL_FROZEN
            if steered and schedule.is_crawling():
                return STALLED
            self._pending.append(conductance)
            self._backend.diffuse(self._master, self._region.mask, [conductance])
            if len(self._pending) * conductance.nbytes > PENDING_BYTES:
                self._catch_up()

    def _blur_to_goal(self, watch: Watcher | None) -> str:
        """Blur the master as near to the goal as it gets, and the input with it. Return why it stopped."""
        schedule = self.schedule
        steered = self._neighbourhood is not None
        reason = self._take_steps(steered, watch)
        steering_stalled = steered and reason in (STALLED, ALL_FROZEN) and schedule.falls_short()
        if steering_stalled and not self.settings.as_afni:
            # Local estimates from few volumes are noisy, and stop some voxels too soon.
            log.debug("steering by local smoothness has stalled, so all voxels now blur alike")
            schedule.resume()
            reason = self._take_steps(steered=False, watch=watch)
        self._catch_up()
        return reason

    def _recheck_and_blur(self, blurmaster: Table, reason: str, watch: Watcher | None) -> str:
        """Recheck the blurmaster, and blur again while the goal only seemed to be reached.

        `reason` is why the blur has stopped so far. Return why it stops in the end.
        """
        for rechecks_left in reversed(range(RECHECKS)):
            self._recheck(blurmaster)
            if not self.schedule.falls_short() or reason != REACHED:
                return reason
            if rechecks_left:
                self.schedule.resume()
                reason = self._blur_to_goal(watch)
        return STALLED

    def run(self, watch: Watcher | None = None) -> None:
        """Blur the input, and report what it reached. `watch` is called before each step that is steered."""
        reason = self._blur_to_goal(watch)
        took_steps = len(self.schedule.history) > 1
        if took_steps and self._to_recheck is not None:
            reason = self._recheck_and_blur(self._to_recheck, reason, watch)
        name = self._header.name
        report(name, self.settings, self.schedule, reason, self._local_widths(), len(self._master))
        # Free these before the result is written.
        self._master = None
        self._to_recheck = None

    def result(self) -> Stream:
        """Return the blurred series on the whole grid, with what was taken out put back. Call this once."""
        if self._trend:
            self._trend.add(self._table, +1)
        if self.settings.unif:
            self._table *= self._spread
            np.add(self._table, self._centre, out=self._table, where=self._filled[:, None])

        def volumes(size: int) -> Iterator[Table]:
            for first in range(0, len(self._table), size):
                yield self._region.volumes(self._table[first : first + size])

        header = replace(self._header, dtype="float32", stored_dtype=None)
        batch_size = max(1, self._header.batch_size // 4)
        return Stream(header, volumes(batch_size))
