"""The options of a blur to a smoothness, and the schedule that they give for an image."""

from dataclasses import replace
from typing import Any

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.messages import log, warn
from voxwarp.smoothing.brain_extent import slice_axis
from voxwarp.smoothing.detrend import VOLUMES_PER_ORDER
from voxwarp.smoothing.schedule import Schedule, overall
from voxwarp.volume import Header, Series

MAX_STEPS = 100_000
NARROWEST = 0.75  # voxels; at this FWHM neighbours correlate by under 0.1, which cannot be measured well


@frozen_kw_only
class BlurSettings:
    """Each but the last is the argument of `voxwarp.blur` with that name."""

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
    as_afni: bool = False  # keep its numbers, and warn where they are wrong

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
        if 1 in series.header.grid.shape[2 * self.as_afni :] and not self.planar:
            log.info(f"{name} has one slice, so it is blurred in its plane")
            settings = replace(settings, planar=True)
        return replace(settings, nbhd="NULL") if null else settings

    def across(self, header: Header) -> int | None:
        """The axis that a planar blur leaves alone."""
        if not self.planar:
            return None
        axis, reason = slice_axis(header)
        if axis != 2:
            found = f"{header.name}: its slices are stacked along {'xyz'[axis]}, since {reason}"
            if self.as_afni:
                warn(f"{found}. As in AFNI, x and y are blurred; voxwarp blur --planar follows the slices")
                return 2
            log.info(found)
        return axis

    def schedule(self, header: Header, across: int | None) -> Schedule:
        spacing, axes = header.grid.spacing, [axis for axis in range(3) if axis != across]
        fine = [axis for axis in axes if self.fwhm >= NARROWEST * spacing[axis]]
        if not (self.as_afni or self.acf) and len(fine) == 2 < len(axes):
            (thick,) = set(axes) - set(fine)
            log.info(
                f"{header.name}: its voxels are {spacing[thick]:.3g} mm along {'xyz'[thick]}, which is wider "
                "than the goal, so only the other two axes are blurred and measured"
            )
            axes = fine
        spacing = spacing[axes]
        steps = int(min(MAX_STEPS, max(66, 66.6 * self.fwhm / overall(spacing))))  # AFNI's limit
        schedule = Schedule(self.fwhm, spacing, self.rate, self.acf, self.max_steps or steps, tuple(axes))
        if self.as_afni:
            return schedule
        enough = int(min(MAX_STEPS, steps + 100 * (self.fwhm / spacing.min()) ** 2 / self.rate))
        return replace(schedule, max_steps=self.max_steps or enough, patience=steps, roughest=0.5)
