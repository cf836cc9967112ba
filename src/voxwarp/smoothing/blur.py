"""Blurring to a smoothness by diffusion. The blurmaster sets each step, and the input follows."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.arrays import Array, to_host
from voxwarp.backends.protocol import AxisRate
from voxwarp.errors import VoxwarpError, log, progress, warn
from voxwarp.frozen import frozen_kw_only
from voxwarp.limits import require_memory
from voxwarp.smoothing.acf import Autocorrelation
from voxwarp.smoothing.blurmaster import noise_of
from voxwarp.smoothing.detrend import (
    VOLUMES_PER_ORDER,
    Trend,
    reciprocal,
    table_median_and_mad,
    uniformised,
    unit_scale,
)
from voxwarp.smoothing.estimators import average, classic_widths, local_totals, local_widths
from voxwarp.smoothing.neighbourhood import parse_neighbourhood, voxel_count
from voxwarp.smoothing.region import Region, Table
from voxwarp.smoothing.schedule import ALL_FROZEN, REACHED, Schedule, overall
from voxwarp.threads import map_in_parallel
from voxwarp.volume import Series, Stream

PENDING_BYTES = 96 << 20  # steps are saved up to this size before the input goes through them
MAX_STEPS = 100_000

Watcher = Callable[[int, Table], None]  # a step's number; the first master volume, then local widths


@frozen_kw_only
class BlurSettings:
    """Each is the argument of `voxwarp.blur` with that name."""

    fwhm: float  # mm
    planar: bool = False
    acf: bool = False
    nbhd: str | None = None
    rate: float = 1.0
    max_steps: int | None = None
    all_volumes: bool = False
    detrend: bool = True
    detrend_input: bool = False
    unif: bool = False
    temper: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.fwhm < 1e6:
            raise VoxwarpError(f"the FWHM must be a positive number of mm, not {self.fwhm:g}")
        if not 0.05 <= self.rate <= 3.555:
            raise VoxwarpError(f"the rate must lie between 0.05 and 3.5, not {self.rate:g}")
        if self.max_steps is not None and not 1 <= self.max_steps <= MAX_STEPS:
            raise VoxwarpError(f"the limit on steps must lie between 1 and {MAX_STEPS}, not {self.max_steps}")

    def usable(self, series: Series) -> "BlurSettings":
        """Without the options that would do nothing, each of which gets a warning."""
        name, count = series.header.name, series.header.count
        null = self.acf or (self.nbhd or "").upper() == "NULL"
        rules = (
            ("unif", self.detrend, "without `detrend=False`"),
            ("unif", count < 3, f"with the {count} volumes of {name}"),
            ("detrend_input", not self.detrend, "when detrending is off"),
            ("detrend_input", count < VOLUMES_PER_ORDER, f"with under {VOLUMES_PER_ORDER} volumes in {name}"),
            ("temper", null, "without a neighbourhood"),
        )
        settings = self
        for option, void, reason in rules:
            if void and getattr(settings, option):
                warn(f"`{option}` does nothing {reason}, as in AFNI")
                dropped: dict[str, Any] = {option: False}
                settings = replace(settings, **dropped)
        if self.acf and self.nbhd and self.nbhd.upper() != "NULL":
            warn("`nbhd` does nothing with the ACF, which has no local estimate")
        if series.header.grid.shape[2] == 1 and not self.planar:
            log.info(f"{name} has one slice, so it is blurred in its plane")
            settings = replace(settings, planar=True)
        return replace(settings, nbhd="NULL") if null else settings


class Blur:
    """Prepares the data when made. Then `run` blurs it, and `result` gives it back."""

    def __init__(self, series: Series, master: Series | None, region: Region, settings: BlurSettings) -> None:
        self.settings = settings = settings.usable(series)
        self._header, self._backend = series.header, region.backend
        spacing = series.header.grid.spacing
        self._columns = parse_neighbourhood(settings.nbhd, spacing, settings.planar)
        spacing = spacing[: 2 if settings.planar else 3]
        steps = settings.max_steps or min(MAX_STEPS, max(66, int(66.6 * settings.fwhm / overall(spacing))))
        self.schedule = Schedule(settings.fwhm, spacing, settings.rate, settings.acf, steps)
        self._prepare(series, master, region)
        self._acf = Autocorrelation(self._region, 3 * self.schedule.target) if settings.acf else None
        self._pending: list[Array] = []

    def _prepare(self, series: Series, master: Series | None, region: Region) -> None:
        settings, name, threads = self.settings, (master or series).header.name, self._backend.threads
        table = region.read(series)
        wanted = 32 if self._columns is None else max(2, math.ceil(9999.9999 / voxel_count(self._columns)))
        wanted = (master or series).header.count if settings.all_volumes else wanted
        pacing = region.read(master) if master else table
        noise, keep = noise_of(pacing, name, wanted, settings.detrend, settings.unif, threads)
        self.master_was_detrended = (
            settings.detrend and len(pacing) >= VOLUMES_PER_ORDER and bool(pacing.any(axis=1).all())
        )
        del pacing
        order = len(table) // VOLUMES_PER_ORDER
        if settings.detrend_input and keep.any():
            deviation = Trend(table, order, threads).deviation
            keep &= deviation >= 0.05 * np.median(deviation[keep])
        if not keep.all():
            region = region.narrowed(keep, f"{name}, without the voxels that do not vary in time,")
            tell = warn if np.asarray(table.any(axis=0))[~keep].any() else log.info
            tell(
                f"{name}: {(~keep).sum()} voxels hardly vary in time; as in AFNI, "
                "they leave the mask and become 0"
            )
            table, noise = table.compress(keep, axis=1), noise.compress(keep, axis=1)
        self._unit = unit_scale(noise)
        noise *= self._unit
        require_memory(2 * len(noise) * math.prod(region.shape), f"the blurmaster {name}")
        self._region, self._table, self._master = region, table, self._backend.to_device(region.boxes(noise))
        self._trend = Trend(table, order, threads) if settings.detrend_input else None
        if self._trend:
            self._trend.add(table, -1)
        if settings.unif:
            self._centre, self._spread = table_median_and_mad(table)
            table -= self._centre
            table *= reciprocal(self._spread)

    def _uniform_master(self) -> Array:
        return self._backend.to_device(uniformised(to_host(self._master)))

    def _measure(self) -> NDArray[np.float64]:
        axes = len(self.schedule.spacing)
        if self._acf:
            uniform = self.settings.unif and len(self._master) > 1
            fit = self._acf.fit([self._uniform_master() if uniform else self._master])
            return np.full(axes, fit.fwhm if fit else 6 * self.schedule.target)  # at least twice the radius
        if self.settings.unif and len(self._master) > 2:
            self._master, self._unit = self._uniform_master(), np.float32(1)
        return average(classic_widths(self._master, self._region))[:axes]

    def _catch_up(self) -> None:
        """Send the input through the pending steps, a few volumes at a time."""
        region, backend = self._region, self._backend
        # A CPU's threads each take their own volumes, and so share the packing and unpacking too.
        threads = backend.threads if backend.on_host and len(self._table) >= backend.threads else 1
        size = (
            max(1, min(region.batch_size // 4, len(self._table) // threads))
            if threads > 1
            else region.batch_size
        )

        def take_through(first: int) -> None:
            boxes = backend.to_device(region.boxes(self._table[first : first + size]))
            backend.diffuse(boxes, region.mask, self._pending)
            self._table[first : first + size] = region.table(boxes)

        starts = range(0, len(self._table) if self._pending else 0, size)
        deque(
            map_in_parallel(take_through, starts, threads) if threads > 1 else map(take_through, starts),
            maxlen=0,
        )
        self._pending.clear()

    def _next_step(self, wanted: Array, watch: Watcher | None) -> tuple[Array, Array, int]:
        """Its conductance, and the mask and count of voxels that still diffuse. Only `wanted` ones may."""
        schedule, region, totals, widths = self.schedule, self._region, None, None
        if self._columns is not None:
            totals = local_totals([self._master], region, self._columns, wanted)
            widths = local_widths(totals, region) if watch or self.settings.temper else None
        if watch and widths is not None:
            maps = np.concatenate([to_host(self._master[:1]) / self._unit, widths[: len(schedule.spacing)]])
            watch(len(schedule.history), region.volumes(region.table(maps)))
        rates = [
            schedule.local_rate(
                axis, rate, widths[axis] if self.settings.temper and widths is not None else None
            )
            for axis, rate in enumerate(schedule.axis_rates())
        ]
        return self._backend.conductance(region.mask, totals, [*rates, AxisRate()][:3])

    def run(self, watch: Watcher | None = None) -> None:
        schedule, wanted = self.schedule, self._region.mask
        if watch and self._columns is None:
            warn("`save_steps` does nothing without a neighbourhood, as in AFNI")
        while not (reason := schedule.observe(self._measure())):
            start, now = overall(schedule.history[0]), overall(schedule.history[-1])
            log.debug(
                f"step {len(schedule.history)}: FWHM {now:.4f} mm, by axis {schedule.history[-1].round(4)}"
            )
            progress(f"FWHM {now:.2f} of {schedule.goal:g} mm", (now - start) / (schedule.target - start))
            # A voxel that stops along every axis is never estimated again.
            conductance, wanted, moving = self._next_step(wanted, watch)
            if not moving and self._columns is not None:
                reason = ALL_FROZEN
                break
            self._pending.append(conductance)
            self._backend.diffuse(self._master, self._region.mask, [conductance])
            if len(self._pending) * conductance.nbytes > PENDING_BYTES:
                self._catch_up()
        self._master = None
        self._catch_up()
        self._report(reason)

    def _report(self, reason: str) -> None:
        schedule, name = self.schedule, self._header.name
        steps, widths = len(schedule.history) - 1, schedule.history[-1]
        by_axis = (
            "by the ACF"
            if schedule.acf
            else ", ".join(f"{a} {w:.2f}" for a, w in zip("xyz", widths, strict=False))
        )
        reached = f"FWHM {overall(widths):.2f} mm ({by_axis})"
        if reason == REACHED and not steps:
            warn(f"{name} was already smoother than {schedule.goal:g} mm, at {reached}, and is not blurred")
        elif reason == REACHED and overall(widths) <= 1.1 * schedule.goal:
            log.info(f"{name}: {reached} after {steps} steps; stopped because {reason}")
        else:
            cause = "one step overshot; lower the rate" if reason == REACHED else reason
            warn(
                f"{name} missed the goal of {schedule.goal:g} mm: {reached} after {steps} steps; "
                f"stopped because {cause}"
            )

    def result(self) -> Stream:
        if self._trend:
            self._trend.add(self._table, +1)
        if self.settings.unif:
            self._table *= self._spread
            self._table += self._centre

        def volumes(size: int) -> Iterator[Table]:
            return (self._region.volumes(self._table[n : n + size]) for n in range(0, len(self._table), size))

        return Stream(
            replace(self._header, dtype="float32", stored_dtype=None),
            volumes(max(1, self._header.batch_size // 4)),
        )
