"""What a blur says at its end: what it reached and, if it missed, why and what to do."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.messages import log, note, warn
from voxwarp.smoothing.blur_settings import BlurSettings
from voxwarp.smoothing.schedule import ALL_FROZEN, OUT_OF_STEPS, REACHED, STALLED, Schedule, overall

OVERSHOOT = 1.03  # a result above this multiple of the goal has overshot it
AFNI_OVERSHOOT = 1.1  # the same, where AFNI's numbers are kept
ACF_MISS = 0.05  # a width by the ACF is less sure, and misses the goal only by more than this share
UNEVEN = 0.04  # tempering lowers a spread of local widths that is over this share of their mean
STEADY_VOLUMES = 16  # with fewer, that spread is mostly the noise of the estimate
# What to say of a blur that missed its goal, for each reason to stop.
_CURES = {
    REACHED: "it overshot; lower `rate`, or give a mask that leaves out the noisiest voxels",
    STALLED: f"{STALLED}; the mask may be too thin or small for this goal",
    OUT_OF_STEPS: f"{OUT_OF_STEPS}; raise `max_steps`",
    ALL_FROZEN: f"{ALL_FROZEN}; to blur every voxel alike, give `nbhd='NULL'`",
}


def _final_smoothness(schedule: Schedule) -> str:
    """Return words for the last smoothness that was measured, such as "FWHM 8.01 mm (x 7.99, y 8.03)"."""
    widths = schedule.history[-1]
    if schedule.acf:
        details = "by the ACF"
    else:
        by_axis = zip(schedule.axes, widths, strict=True)
        details = ", ".join(f"{'xyz'[axis]} {width:.2f}" for axis, width in by_axis)
    return f"FWHM {overall(widths):.2f} mm ({details})"


def _warn_of_afnis_miss(name: str, settings: BlurSettings, measured: float) -> None:
    """Warn if AFNI's way has ended far from the goal, although its own estimate says otherwise."""
    if abs(measured / settings.fwhm - 1) > (ACF_MISS if settings.acf else OVERSHOOT - 1):
        warn(
            f"{name} missed the goal of {settings.fwhm:g} mm: as in AFNI it stopped by its own estimate, "
            f"but the result measures {measured:.2f} mm; voxwarp blur corrects for this"
        )


def report(
    name: str, settings: BlurSettings, schedule: Schedule, reason: str, measured: float | None
) -> None:
    """Say what smoothness the image called `name` reached, and warn if it missed the goal.

    `reason` is why the blur stopped. `measured` is the result's FWHM in mm as `fwhm` finds it, if it can.
    """
    steps = len(schedule.history) - 1
    goal = schedule.goal
    width = overall(schedule.history[-1])
    reached = _final_smoothness(schedule)
    overshoot = AFNI_OVERSHOOT if settings.as_afni else OVERSHOOT
    if reason == REACHED and not steps:
        warn(f"{name} was already smoother than {goal:g} mm, at {reached}, and is not blurred")
    elif not schedule.falls_short() and width <= overshoot * goal:
        log.info(f"{name}: {reached} after {steps} steps; stopped because {REACHED}")
        if measured is None:
            warn(f"{name}: the result cannot be measured as fwhm would, so that smoothness is not confirmed")
        elif settings.as_afni:
            _warn_of_afnis_miss(name, settings, measured)
    else:
        cure = _CURES[reason]
        if settings.as_afni and width < goal:
            cure += ", or use voxwarp blur"
        warn(f"{name} missed the goal of {goal:g} mm: {reached} after {steps} steps; stopped because {cure}")
    if settings.detrend_input and steps:
        note(f"{name}: that width is the noise's; the trends are not blurred, so measure it with detrending")


def report_evenness(
    name: str, settings: BlurSettings, schedule: Schedule, local: NDArray[np.float64], volumes: int
) -> None:
    """Say how much the `local` widths differ, which are in mm. The blur was steered by so many `volumes`."""
    steps = len(schedule.history) - 1
    if len(local):
        spread = local.std() / local.mean()
        low, high = np.quantile(local, [0.05, 0.95])
        message = (
            f"{name}: local widths have a spread of {spread:.1%}, "
            f"and 90% lie between {low:.2f} and {high:.2f} mm"
        )
        if steps and spread > UNEVEN and volumes >= STEADY_VOLUMES and not settings.temper:
            message += "; `temper=True` would make them more even"
        log.info(message)
