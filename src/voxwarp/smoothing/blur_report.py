"""What a blur says at its end: what it reached and, if it missed, why and what to do."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.messages import log, warn
from voxwarp.smoothing.blur_settings import BlurSettings
from voxwarp.smoothing.schedule import ALL_FROZEN, OUT_OF_STEPS, REACHED, STALLED, Schedule, overall

OVER, AFNIS_OVER = 1.03, 1.1  # a result above this share of the goal has overshot it
UNEVEN = 0.04  # tempering lowers a spread of local widths that is over this
STEADY_VOLUMES = 16  # with fewer, that spread is mostly the noise of the estimate
_CURES = {
    REACHED: "it overshot; lower `rate`, or give a mask that leaves out the noisiest voxels",
    STALLED: f"{STALLED}; the mask may be too thin or small for this goal",
    OUT_OF_STEPS: f"{OUT_OF_STEPS}; raise `max_steps`",
    ALL_FROZEN: f"{ALL_FROZEN}; to blur every voxel alike, give `nbhd='NULL'`",
}


def report(
    name: str,
    settings: BlurSettings,
    schedule: Schedule,
    reason: str,
    local: NDArray[np.float32],
    volumes: int,
) -> None:
    """`local` has the final local widths, from so many `volumes` of the blurmaster."""
    steps, widths, goal = len(schedule.history) - 1, schedule.history[-1], schedule.goal
    by_axis = ", ".join(
        f"{'xyz'[axis]} {width:.2f}" for axis, width in zip(schedule.axes, widths, strict=True)
    )
    reached = f"FWHM {overall(widths):.2f} mm ({'by the ACF' if schedule.acf else by_axis})"
    if reason == REACHED and not steps:
        warn(f"{name} was already smoother than {goal:g} mm, at {reached}, and is not blurred")
    elif not schedule.falls_short() and overall(widths) <= (AFNIS_OVER if settings.as_afni else OVER) * goal:
        log.info(f"{name}: {reached} after {steps} steps; stopped because {REACHED}")
    else:
        native = ", or use voxwarp blur" * (settings.as_afni and overall(widths) < goal)
        warn(
            f"{name} missed the goal of {goal:g} mm: {reached} after {steps} steps; "
            f"stopped because {_CURES[reason]}{native}"
        )
    if len(local):
        spread, (low, high) = local.std() / local.mean(), np.quantile(local, [0.05, 0.95])
        earns = steps and spread > UNEVEN and volumes >= STEADY_VOLUMES and not settings.temper
        log.info(
            f"{name}: local widths have a spread of {spread:.1%}, and 90% lie between {low:.2f} and "
            f"{high:.2f} mm{'; `temper=True` would make them more even' if earns else ''}"
        )
