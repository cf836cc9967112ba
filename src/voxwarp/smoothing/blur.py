"""Blurring to a smoothness by diffusion. The blurmaster sets each step, and the input follows."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError, log, progress, warn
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
from voxwarp.smoothing.estimators import average, classic_widths, local_widths
from voxwarp.smoothing.neighbourhood import parse_neighbourhood, voxel_count
from voxwarp.smoothing.region import Boxes, Region, Table
from voxwarp.smoothing.schedule import ALL_FROZEN, REACHED, Schedule, overall
from voxwarp.volume import Array, Series, Stream

PENDING_BYTES = 96 << 20  # steps are saved up to this size before the input goes through them
MAX_STEPS = 100_000

Watcher = Callable[[int, Table], None]  # a step's number; the first master volume, then local widths


@dataclass(frozen=True)
class Settings:
    fwhm: float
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

    def usable(self, series: Series) -> "Settings":
        """Without the options that would do nothing, each of which gets a warning."""
        name, count = series.header.name, series.header.count
        null = self.acf or (self.nbhd or "").upper() == "NULL"
        rules = (
            ("unif", self.detrend, "unless detrending is off (-nodetrend)"),
            ("unif", count < 3, f"with the {count} volumes of {name}"),
            ("detrend_input", not self.detrend, "when detrending is off"),
            ("detrend_input", count < VOLUMES_PER_ORDER, f"with under {VOLUMES_PER_ORDER} volumes in {name}"),
            ("temper", null, "without a neighbourhood"),
        )
        settings = self
        for option, void, reason in rules:
            if void and getattr(settings, option):
                warn(f"{option.replace('detrend_input', 'detin')} does nothing {reason}, as in AFNI")
                dropped: dict[str, Any] = {option: False}
                settings = replace(settings, **dropped)
        if self.acf and self.nbhd and self.nbhd.upper() != "NULL":
            warn("nbhd does nothing with the ACF, which has no local estimate")
        if series.header.grid.shape[2] == 1 and not self.planar:
            log.info(f"{name} has one slice, so it is blurred in its plane")
            settings = replace(settings, planar=True)
        return replace(settings, nbhd="NULL") if null else settings


class Blur:
    """Prepares the data when made. Then `run` blurs it, and `result` gives it back."""

    def __init__(self, series: Series, master: Series | None, region: Region, settings: Settings) -> None:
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
        settings, name = self.settings, (master or series).header.name
        table = region.read(series)
        wanted = 32 if self._columns is None else max(2, math.ceil(9999.9999 / voxel_count(self._columns)))
        wanted = (master or series).header.count if settings.all_volumes else wanted
        noise, keep = noise_of(
            region.read(master) if master else table, name, wanted, settings.detrend, settings.unif
        )
        order = len(table) // VOLUMES_PER_ORDER
        if settings.detrend_input and keep.any():
            deviation = Trend(table, order).deviation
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
        self._trend = Trend(table, order) if settings.detrend_input else None
        if self._trend:
            self._trend.add(table, -1)
        if settings.unif:
            self._centre, self._spread = table_median_and_mad(table)
            table -= self._centre
            table *= reciprocal(self._spread)

    def _measure(self) -> NDArray[np.float64]:
        axes, xp = len(self.schedule.spacing), self._backend.xp
        if self._acf:
            uniform = self.settings.unif and len(self._master) > 1
            fit = self._acf.fit([uniformised(self._master, xp) if uniform else self._master])
            return np.full(axes, fit.fwhm if fit else 6 * self.schedule.target)  # at least twice the radius
        if self.settings.unif and len(self._master) > 2:
            self._master, self._unit = uniformised(self._master, xp), np.float32(1)
        return average(classic_widths(self._master, self._region))[:axes]

    def _conductance(self, rates: NDArray[np.float64], shares: list[Array]) -> Array:
        """Between neighbours a and b inside the mask it is the sum of their rates."""
        xp, mask = self._backend.xp, self._region.mask[0]
        conductance = xp.zeros((3, *mask.shape), np.float32)
        for axis, (rate, share) in enumerate(zip(rates, shares, strict=True)):
            pairs = mask * xp.roll(mask, -1, 2 - axis)
            conductance[axis] = np.float32(rate) * pairs * (share + xp.roll(share, -1, 2 - axis))
        return conductance

    def _catch_up(self) -> None:
        """Send the input through the pending steps, a few volumes at a time."""

        def through_steps(volumes: Array, _first: int) -> Array:
            self._backend.diffuse(volumes, self._region.mask, self._pending)
            return volumes

        first, series = 0, Boxes(self._region, self._table)
        if self._pending:
            for boxes in self._backend.stream(series, through_steps, series.header.grid.voxels):
                self._table[first : first + len(boxes)] = self._region.table(boxes)
                first += len(boxes)
        self._pending.clear()

    def run(self, watch: Watcher | None = None) -> None:
        schedule, region, xp = self.schedule, self._region, self._backend.xp
        axes, wanted = range(len(schedule.spacing)), region.mask
        if watch and self._columns is None:
            warn("bsave does nothing without a neighbourhood, as in AFNI")
        while not (reason := schedule.observe(self._measure())):
            start, now = overall(schedule.history[0]), overall(schedule.history[-1])
            log.debug(
                f"step {len(schedule.history)}: FWHM {now:.4f} mm, by axis {schedule.history[-1].round(4)}"
            )
            progress(f"FWHM {now:.2f} of {schedule.goal:g} mm", (now - start) / (schedule.target - start))
            rates, shares = schedule.axis_rates(), [region.mask[0] for _ in axes]
            if self._columns is not None:
                widths = local_widths([self._master], region, self._columns, wanted)
                if watch:
                    watch(
                        len(schedule.history),
                        region.volumes(
                            region.table(xp.concatenate([self._master[:1] / self._unit, widths[: len(axes)]]))
                        ),
                    )
                shares = [schedule.local_share(widths[axis], axis, self.settings.temper, xp) for axis in axes]
                # A voxel that stops along every axis is never estimated again.
                wanted = wanted * (sum(shares[axis] for axis in axes if rates[axis]) > 0)
                if not wanted.any():
                    reason = ALL_FROZEN
                    break
            self._pending.append(self._conductance(rates, shares))
            self._backend.diffuse(self._master, region.mask, self._pending[-1:])
            if len(self._pending) * self._pending[0].nbytes > PENDING_BYTES:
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

        return Stream(self._header, volumes(self._header.batch_size))
