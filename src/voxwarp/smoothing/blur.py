"""Blurring to a smoothness by diffusion.

The blurmaster is a series of noise, by default the input's own. A few of its volumes, here called the master,
are measured and blurred one step at a time until they reach the goal. The input goes through the same steps.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import AxisRate
from voxwarp.device_arrays import Array, beside, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.limits import require_memory
from voxwarp.messages import hushed, is_shown, log, note, progress, warn
from voxwarp.pipeline import stream
from voxwarp.smoothing.acf import Autocorrelation
from voxwarp.smoothing.blur_check import Check
from voxwarp.smoothing.blur_report import report, report_evenness
from voxwarp.smoothing.blur_settings import BlurSettings
from voxwarp.smoothing.blurmaster import MasterNoise, noise_of
from voxwarp.smoothing.brain_extent import FEW_VOLUMES, foreground, voxels_with_noise, warn_of_background
from voxwarp.smoothing.detrend import (
    VOLUMES_PER_ORDER,
    Trend,
    note_short_runs,
    reciprocal,
    table_median_and_mad,
    uniformised,
    unit_scale,
)
from voxwarp.smoothing.estimators import average, classic_widths, local_totals, local_widths
from voxwarp.smoothing.neighbourhood import voxel_count
from voxwarp.smoothing.region import FEWEST_VOXELS, Region
from voxwarp.smoothing.runs import warn_of_jump
from voxwarp.smoothing.schedule import ALL_FROZEN, NEAR, REACHED, STALLED, Schedule, overall
from voxwarp.smoothing.table import (
    Table,
    filled_volumes,
    filled_voxels,
    some_volumes,
    some_voxels,
)
from voxwarp.volume import Header, Series, Stack, Stream
from voxwarp.work import ArraySink, Cut, Slab, Work

PENDING_BYTES = 96 << 20  # steps are saved up to this size before the input goes through them
RECHECKS = 6  # the whole blurmaster is measured at most this often, once the goal seems to be reached
# On the way it is measured each time that the rest is halved, until that is this share of the goal.
LAST_CHECK = 0.04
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
        return Slab(first, 0, region.table(beside(rows, boxes))[:, None, None])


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
        runs: Sequence[int] = (),
        master_runs: Sequence[int] = (),
    ) -> None:
        """Read `series` within `region`. `master` is the blurmaster, or None to use the series itself.

        Each comes with the lengths of its runs, if it has several.
        """
        self._runs = runs
        self._master_runs = master_runs if master else runs
        self.settings = settings
        self.schedule = schedule
        self._header = series.header
        self._backend = region.backend
        self._neighbourhood = settings.neighbourhood
        self._region = region  # the voxels that are blurred
        self._table = region.read(series)  # the input, which is blurred in place
        self._prepare_master(master)
        self._prepare_input()
        self._acf = None
        if settings.acf:
            across = None if settings.as_afni else settings.across
            self._acf = Autocorrelation(
                self._measured, ACF_RADIUS * schedule.target, settings.as_afni, across
            )
        if not settings.as_afni:
            self._keep_to_one_slice()
        self._pending: list[Array] = []  # the conductances of the steps that the input has yet to take
        self._next_check = math.inf  # mm; the smoothness at which the blurmaster is measured again

    def _keep_to_one_slice(self) -> None:
        """Take an axis out of the schedule if the mask is one voxel thick along it."""
        schedule, extent = self.schedule, self._measured.extent
        kept = [n for n, axis in enumerate(schedule.axes) if extent[axis] > 1]
        if len(kept) == 2 < len(schedule.axes):
            note(f"{self._header.name}: its voxels lie in one slice, so they are blurred in that plane")
            self.schedule = replace(schedule, axes=tuple(kept), spacing=schedule.spacing[kept])

    def _narrow(self, keep: NDArray[np.bool_], without: str) -> None:
        """Cut the region and the input down to the voxels to `keep`. `without` names the rest in messages."""
        self._region = self._region.narrowed(keep, f"{self._header.name}, without {without},")
        self._table = some_voxels(self._table, keep)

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
            loses_data = filled_voxels(table)[~keep].any()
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
            self._master_runs,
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
        self._leave_out_background()
        name = master.header.name if master else self._header.name
        blurmaster = self._region.read(master) if master else self._table
        wanted = self._master_volumes(len(blurmaster))
        noise, varies, self.master_was_detrended = self._noise_of(blurmaster, name, wanted)
        longest_run = max(self._master_runs, default=len(blurmaster))
        if self.settings.detrend and FEW_VOLUMES < longest_run < VOLUMES_PER_ORDER and not as_afni:
            note_short_runs(name)
        warn_of_jump(blurmaster, self._master_runs, name, as_afni)
        if as_afni:
            keep = self._drop_steady_voxels(varies, name)
            noise = some_voxels(noise, keep)
            if master and not keep.all():
                blurmaster = some_voxels(blurmaster, keep)
            self._measured = self._region
        else:
            measured = voxels_with_noise(blurmaster, self._region, name, "are blurred, but not measured")
            if min(measured.sum(), varies.sum()) < FEWEST_VOXELS:
                raise VoxwarpError(
                    f"{name}: only {varies.sum()} voxels vary in time, so it has no noise to measure"
                )
            self._measured = self._region.part(measured)
        self._blurmaster = blurmaster if master else self._table  # all of it is blurred too, to be checked
        self._calibration = np.ones(3)  # the whole blurmaster's widths, over the master's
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
        filled = filled_volumes(table)
        if settings.as_afni or not filled.any():
            filled = np.ones_like(filled)
        self._filled = np.flatnonzero(filled).tolist()
        if settings.detrend_input:
            self._trend = Trend(table, None, self._backend.threads, filled, self._runs)
            self._trend.add(table, -1)
        if settings.unif:
            self._centre, self._spread = table_median_and_mad(
                table if filled.all() else some_volumes(table, self._filled)
            )
            if not settings.as_afni:  # a MAD of 0 would wipe out the voxel's noise
                self._spread += (self._spread == 0) * np.float32(float(self._spread.mean()) or 1)
            for number in self._filled:
                table[number] -= self._centre
            table *= reciprocal(self._spread)

    def _uniform_master(self) -> Array:
        """Return a copy of the master in which each voxel has lost its median, and is divided by its MAD."""
        return self._backend.to_device(uniformised(beside(self._table, self._master)))

    def _master_widths(self) -> NDArray[np.float64]:
        """Return the master's FWHM in mm along x, y and z, or its ACF's three times.

        With `unif`, it is measured after being made uniform. For the classic widths it then stays so.
        """
        if self._acf:
            uniform = self.settings.unif and len(self._master) > 1
            fit = self._acf.fit([self._uniform_master() if uniform else self._master])
            # An ACF that stays above a half has a FWHM of at least twice the radius.
            return np.full(3, fit.fwhm if fit else 2 * ACF_RADIUS * self.schedule.target)
        if self.settings.unif and len(self._master) > 2:
            self._master = self._uniform_master()
            self._master_scale = np.float32(1)
        return average(classic_widths(self._master, self._measured))

    def _measure(self) -> NDArray[np.float64]:
        """Return the blurmaster's FWHM in mm along each axis that is blurred, as the master shows it."""
        return (self._calibration * self._master_widths())[list(self.schedule.axes)]

    def _check(self) -> Check | None:
        """Bring the whole blurmaster up to date, and measure it as `fwhm` would."""
        self._catch_up()
        table = self._blurmaster
        if self._measured.count < self._region.count:  # noise that has leaked into the others does not count
            table = some_voxels(table, self._region.inside(self._measured.grid_mask))
        return Check.if_possible(table, self._master_runs, self._measured, self.settings)

    def _found(self, check: Check | None) -> NDArray[np.float64]:
        """Return a check's widths along the axes that are blurred, or the master's where it has none."""
        if not check:
            return self.schedule.history[-1]
        widths = check.widths[list(self.schedule.axes)]
        return np.where(widths > 0, widths, self.schedule.history[-1])

    def _renew_master(self, check: Check) -> None:
        """Make the master again from the blurmaster, and have it read as the check of that did."""
        with hushed():
            self._set_master(self._noise_of(self._blurmaster, self._header.name, len(self._master)).table)
        own = self._master_widths()
        has_both = (own > 0) & (check.widths > 0)
        self._calibration = np.divide(check.widths, own, out=np.ones(3), where=has_both)

    def _check_on_the_way(self) -> None:
        """Correct the master if it has drifted, while an overshoot can still be avoided."""
        schedule = self.schedule
        check = self._check()
        now = overall(self._found(check))
        if check and abs(now / overall(schedule.history[-1]) - 1) > 1 - NEAR:
            self._renew_master(check)
        rest = schedule.target - now
        self._next_check = now + rest / 2 if rest > LAST_CHECK * schedule.target else math.inf

    def _catch_up(self) -> None:
        """Send the input and the blurmaster through the pending steps."""
        self._diffuse(self._table)
        if self._blurmaster is not self._table:
            self._diffuse(self._blurmaster)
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
            if len(schedule.history) == 1 and not self.settings.as_afni:
                self._next_check = (start + schedule.target) / 2
            if now > self._next_check:
                self._check_on_the_way()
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

    def _check_and_go_on(self, reason: str, watch: Watcher | None) -> tuple[Check | None, str]:
        """Check the blurmaster, and blur again while the goal only seemed to be reached.

        `reason` is why the blur has stopped so far. Return the last check, and why it stops in the end.
        """
        schedule = self.schedule
        check = self._check()
        if self.settings.as_afni:
            return check, reason
        for rechecks_left in reversed(range(RECHECKS)):
            schedule.history[-1] = self._found(check)
            if not (check and reason == REACHED and schedule.falls_short()):
                return check, reason
            if rechecks_left:
                self._renew_master(check)
                schedule.resume()
                reason = self._blur_to_goal(watch)
                check = self._check()
        return check, STALLED

    def run(self, watch: Watcher | None = None) -> None:
        """Blur the input, and report what it reached. `watch` is called before each step that is steered."""
        check, reason = self._check_and_go_on(self._blur_to_goal(watch), watch)
        name, schedule = self._header.name, self.schedule
        report(name, self.settings, schedule, reason, overall(self._found(check)) if check else None)
        if check and self._neighbourhood is not None and is_shown(logging.INFO):
            local = check.local_widths(self._neighbourhood, schedule.axes)
            report_evenness(name, self.settings, schedule, local, len(self._master))
        # Free these before the result is written.
        self._master = None
        self._blurmaster = self._table

    def result(self) -> Stream:
        """Return the blurred series on the whole grid, with what was taken out put back. Call this once."""
        if self._trend:
            self._trend.add(self._table, +1)
        if self.settings.unif:
            self._table *= self._spread
            for number in self._filled:
                self._table[number] += self._centre

        def volumes(size: int) -> Iterator[Table]:
            for first in range(0, len(self._table), size):
                yield self._region.volumes(self._table[first : first + size])

        header = replace(self._header, dtype="float32", stored_dtype=None)
        batch_size = max(1, self._header.batch_size // 4)
        return Stream(header, volumes(batch_size))
