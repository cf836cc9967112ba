"""The settings of a blur to a smoothness, and the schedule that they give for an image."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.frozen import frozen_kw_only
from voxwarp.messages import note
from voxwarp.smoothing.schedule import Schedule, overall
from voxwarp.volume import Header

MAX_STEPS = 100_000
NARROWEST = 0.75  # voxels; at this FWHM neighbours correlate by under 0.1, which cannot be measured well


@frozen_kw_only
class BlurSettings:
    """How to blur one image. Those with no comment are the arguments of `voxwarp.blur` with these names."""

    fwhm: float  # mm
    across: int | None  # the stored axis that a planar blur leaves alone
    neighbourhood: NDArray[np.int32] | None  # from `parse_neighbourhood`; None blurs all voxels alike
    acf: bool
    rate: float
    max_steps: int | None
    all_volumes: bool
    detrend: bool
    detrend_input: bool
    unif: bool
    temper: bool
    as_afni: bool  # keep its numbers, and warn where they are wrong


def schedule_for(settings: BlurSettings, header: Header) -> Schedule:
    """Return the schedule of a blur: which axes are blurred, and how many steps they may take."""
    fwhm, spacing = settings.fwhm, header.grid.spacing
    axes = [axis for axis in range(3) if axis != settings.across]
    fine = [axis for axis in axes if fwhm >= NARROWEST * spacing[axis]]
    if not (settings.as_afni or settings.acf) and len(fine) == 2 < len(axes):
        (thick,) = set(axes) - set(fine)
        note(
            f"{header.name}: its voxels are {spacing[thick]:.3g} mm along {'xyz'[thick]}, which is wider "
            "than the goal, so only the other two axes are blurred and measured"
        )
        axes = fine
    spacing = spacing[axes]
    afnis_limit = int(min(MAX_STEPS, max(66, 66.6 * fwhm / overall(spacing))))
    schedule = Schedule(
        fwhm, spacing, settings.rate, settings.acf, settings.max_steps or afnis_limit, tuple(axes)
    )
    if settings.as_afni:
        return schedule
    enough = int(min(MAX_STEPS, afnis_limit + 100 * (fwhm / spacing.min()) ** 2 / settings.rate))
    return replace(schedule, max_steps=settings.max_steps or enough, patience=afnis_limit, roughest=0.5)
