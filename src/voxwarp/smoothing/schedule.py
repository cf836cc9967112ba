"""AFNI's blur schedule: how fast each axis blurs at each step, and where. Arrays run over its `axes`."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import AxisRate

BASE_RATE = 0.05
APPROACH = 0.2  # the share of the goal over which blurring slows, and the most one step may gain
ACF_MARGIN = 0.985
NEAR = 0.99  # this share of the goal counts as reaching it
TEMPER_FLOOR, TEMPER_QUANTILES, TEMPER_VOXELS = 0.2, (0.15, 0.85), 666

REACHED = "the goal was reached"
STALLED = "smoothness had stopped growing"
OUT_OF_STEPS = "the limit on steps was reached"
ALL_FROZEN = "every voxel's neighbourhood had reached the goal or gave no estimate"


def overall(widths: NDArray[np.float64]) -> float:
    return float(math.prod(widths) ** (1 / len(widths)))


@dataclass
class Schedule:
    goal: float
    spacing: NDArray[np.float64]
    rate: float
    acf: bool
    max_steps: int
    axes: tuple[int, ...] = (0, 1, 2)  # the stored axes that are blurred
    patience: int = 1 << 30  # steps, after which a blur that hardly gains has stalled
    roughest: float = 1.0  # voxels; the width of an axis that has no estimate
    history: list[NDArray[np.float64]] = field(default_factory=list)
    setbacks: int = 0

    def __post_init__(self) -> None:
        self.target = self.goal * (ACF_MARGIN if self.acf else 1)
        self.ever_stopped = np.zeros(len(self.spacing), bool)

    def observe(self, widths: NDArray[np.float64]) -> str | None:
        """Take the global smoothness before a step. Returns the reason to stop, if there is one."""
        self.history.append(np.where(widths > 0, widths, self.roughest * self.spacing))
        now = self.history[-1]
        falling = len(self.history) > 3 and bool((now < self.history[-2]).all())
        self.setbacks = self.setbacks + 1 if falling else 0
        if overall(now) >= self.target:
            return REACHED
        if self.setbacks == 3:
            return STALLED
        return OUT_OF_STEPS if len(self.history) > self.max_steps else None

    def falls_short(self) -> bool:
        return overall(self.history[-1]) < NEAR * self.target

    def is_crawling(self) -> bool:
        """Whether the last steps added under a tenth of what the slowest steps add to free voxels."""
        if len(self.history) <= self.patience:
            return False
        gain = overall(self.history[-1]) ** 2 - overall(self.history[-11]) ** 2
        return bool(gain < 0.03 * self.rate * self.spacing.min() ** 2)

    def resume(self) -> None:
        """Take back the last observation, to make it again."""
        self.history.pop()
        self.setbacks, self.ever_stopped[:] = 0, False

    def axis_rates(self) -> NDArray[np.float64]:
        """The greatest rate along each axis for the coming step."""
        now, window = self.history[-1], APPROACH * self.target
        stopped = now >= self.target
        leader, runner_up = np.argsort(now)[:-3:-1]
        if not stopped.any() and now[leader] > 1.01 * now[runner_up] and now[leader] >= 0.95 * self.goal:
            stopped[leader] = True  # it waits for the others
        self.ever_stopped |= stopped
        if len(self.history) == 1:
            easing = np.where(self.target - now <= window, 0.123, 1)
        else:
            gain = (now - self.history[-2])[~stopped].max(initial=window)
            self.rate *= max(0.123, window / gain)
            easing = np.clip(np.sqrt(np.maximum(self.target - now, 0) / window), 0.09, 1)
        return BASE_RATE * self.rate / len(now) * (self.spacing.min() / self.spacing) ** 2 * easing * ~stopped

    def local_rate(self, axis: int, rate: float, widths: NDArray[np.float32] | None) -> AxisRate:
        """How an axis's rate falls with a voxel's local smoothness.

        Given all `widths` in mm, it is tempered.
        """
        limit = self.goal - 0.011 * self.spacing[axis]
        ramp = AxisRate(rate, (1 - APPROACH) * limit, limit, 0.0, limit, self.spacing[axis])
        if widths is None or self.ever_stopped[axis]:
            return ramp
        rough = widths[(widths > 0) & (widths < np.float32(limit))]
        low, high = np.quantile(rough, TEMPER_QUANTILES).tolist() if rough.size >= TEMPER_VOXELS else (0, 0)
        # The smoother voxels wait for the rougher ones.
        return ramp._replace(start=low, end=high, floor=TEMPER_FLOOR) if high - low > 0.05 * limit else ramp
