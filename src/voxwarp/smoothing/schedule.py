"""AFNI's blur schedule: how fast each axis blurs at each step, and where.

Widths are FWHM in mm. Arrays have one entry for each axis that is blurred.
"""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import AxisRate

BASE_RATE = 0.05  # of a step at full speed, shared among the axes
APPROACH = 0.2  # the share of the goal over which blurring slows, and the most one step may gain
ACF_MARGIN = 0.985  # a blur by the ACF aims at this share of the goal
NEAR = 0.99  # this share of the goal counts as reaching it
LOCAL_MARGIN = 0.011  # voxels; a voxel stops when its local width is this close to the goal

CAUTIOUS_START = 0.123  # the first step's share of full speed, for an axis that is near the goal already
SHARPEST_CUT = 0.123  # after a step that gained too much, the rate keeps at least this share
SLOWEST_EASING = 0.09  # the least share of full speed, as an axis nears the goal

# The smoothest axis waits for the others if it is this many times the next, and has this share of the goal.
LEAD = 1.01
LEADER_WAITS_FROM = 0.95

MOST_SETBACKS = 3  # a blur has stalled when every axis grew rougher in this many steps in a row
CRAWL_STEPS = 10  # it has also stalled when this many steps gained less than CRAWL_GAIN
CRAWL_GAIN = 0.03  # in squared voxels, at a rate of 1

# Tempering slows voxels to TEMPER_FLOOR of full speed, between two quantiles of the local widths.
TEMPER_FLOOR = 0.2
TEMPER_QUANTILES = (0.15, 0.85)
TEMPER_VOXELS = 666  # it needs this many voxels that are still blurring
TEMPER_SPREAD = 0.05  # and quantiles that differ by more than this share of the width at which voxels stop

# The reasons for a blur to stop.
REACHED = "the goal was reached"
STALLED = "smoothness had stopped growing"
OUT_OF_STEPS = "the limit on steps was reached"
ALL_FROZEN = "every voxel's neighbourhood had reached the goal or gave no estimate"


def overall(widths: NDArray[np.float64]) -> float:
    """Return the geometric mean of the widths along the axes."""
    return float(math.prod(widths) ** (1 / len(widths)))


@dataclass
class Schedule:
    """The progress of one blur, from which the rates of its next step follow.

    For each step, call `observe`, then `axis_rates` once, and then `local_rate` for each axis.
    """

    goal: float  # mm
    spacing: NDArray[np.float64]  # mm
    rate: float  # multiplies BASE_RATE; it is lowered after a step that gains too much
    acf: bool  # whether widths are measured by the ACF
    max_steps: int
    axes: tuple[int, ...] = (0, 1, 2)  # the stored axes that are blurred
    patience: int = 1 << 30  # steps, after which a blur that hardly gains has stalled
    roughest: float = 1.0  # voxels; the width of an axis that has no estimate
    history: list[NDArray[np.float64]] = field(default_factory=list)  # the widths that were observed
    setbacks: int = 0  # how many of the last steps in a row made every axis rougher

    def __post_init__(self) -> None:
        self.target = self.goal * ACF_MARGIN if self.acf else self.goal
        self.ever_stopped = np.zeros(len(self.spacing), bool)  # such an axis is no longer tempered

    def observe(self, widths: NDArray[np.float64]) -> str | None:
        """Record the global smoothness before a step. Return the reason to stop, if there is one."""
        now = np.where(widths > 0, widths, self.roughest * self.spacing)
        self.history.append(now)
        if len(self.history) > 3 and (now < self.history[-2]).all():
            self.setbacks += 1
        else:
            self.setbacks = 0
        if overall(now) >= self.target:
            return REACHED
        if self.setbacks == MOST_SETBACKS:
            return STALLED
        if len(self.history) > self.max_steps:
            return OUT_OF_STEPS
        return None

    def falls_short(self) -> bool:
        """Return whether the last smoothness that was observed is too low to count as the goal."""
        return overall(self.history[-1]) < NEAR * self.target

    def is_crawling(self) -> bool:
        """Return whether the blur has run past its `patience`, and its last steps hardly gained.

        That is, they added under a tenth of what the slowest steps add to voxels that diffuse freely.
        """
        if len(self.history) <= self.patience:
            return False
        gain = overall(self.history[-1]) ** 2 - overall(self.history[-1 - CRAWL_STEPS]) ** 2
        return bool(gain < CRAWL_GAIN * self.rate * self.spacing.min() ** 2)

    def resume(self) -> None:
        """Take back the last observation, so that it can be made again, and forget setbacks and stops."""
        self.history.pop()
        self.setbacks = 0
        self.ever_stopped[:] = False

    def _stopped_axes(self) -> NDArray[np.bool_]:
        """Return which axes rest in the coming step: those at the target or, if none is, one that leads."""
        now = self.history[-1]
        stopped = now >= self.target
        runner_up, leader = np.argsort(now)[-2:]
        leads = now[leader] > LEAD * now[runner_up] and now[leader] >= LEADER_WAITS_FROM * self.goal
        if leads and not stopped.any():
            stopped[leader] = True
        return stopped

    def axis_rates(self) -> NDArray[np.float64]:
        """Return the greatest rate along each axis for the coming step.

        This also lowers `rate` for good, if the last step gained too much.
        """
        now = self.history[-1]
        window = APPROACH * self.target
        stopped = self._stopped_axes()
        self.ever_stopped |= stopped
        if len(self.history) == 1:
            easing = np.where(self.target - now <= window, CAUTIOUS_START, 1)
        else:
            gain = (now - self.history[-2])[~stopped].max(initial=window)
            self.rate *= max(SHARPEST_CUT, window / gain)
            easing = np.clip(np.sqrt(np.maximum(self.target - now, 0) / window), SLOWEST_EASING, 1)
        # Rates are in voxels, so an axis with longer voxels needs less for the same blur in mm.
        for_spacing = (self.spacing.min() / self.spacing) ** 2
        return BASE_RATE * self.rate / len(now) * for_spacing * easing * ~stopped

    def local_rate(self, axis: int, rate: float, widths: NDArray[np.float32] | None) -> AxisRate:
        """Return how the `rate` of one axis falls as a voxel's local smoothness nears the goal.

        `axis` counts among those that are blurred. Given the local `widths` of all voxels along it, the rate
        is tempered: the smoother voxels slow down sooner, to wait for the rougher ones.
        """
        spacing = self.spacing[axis]
        limit = self.goal - LOCAL_MARGIN * spacing
        ramp = AxisRate(
            rate=rate, start=(1 - APPROACH) * limit, end=limit, floor=0.0, limit=limit, spacing=spacing
        )
        if widths is None or self.ever_stopped[axis]:
            return ramp
        still_blurring = widths[(widths > 0) & (widths < np.float32(limit))]
        if still_blurring.size < TEMPER_VOXELS:
            return ramp
        low, high = np.quantile(still_blurring, TEMPER_QUANTILES).tolist()
        if high - low > TEMPER_SPREAD * limit:
            return ramp._replace(start=low, end=high, floor=TEMPER_FLOOR)
        return ramp
