"""AFNI's blur schedule: how fast each axis blurs at each step, and where. Arrays run over the axes."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.volume import Array, to_host

BASE_RATE = 0.05
APPROACH = 0.2  # the share of the goal over which blurring slows, and the most one step may gain
ACF_MARGIN = 0.985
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
    history: list[NDArray[np.float64]] = field(default_factory=list)
    setbacks: int = 0

    def __post_init__(self) -> None:
        self.target = self.goal * (ACF_MARGIN if self.acf else 1)
        self.ever_stopped = np.zeros(len(self.spacing), bool)

    def observe(self, widths: NDArray[np.float64]) -> str | None:
        """Take the global smoothness before a step. Returns the reason to stop, if there is one."""
        self.history.append(np.where(widths > 0, widths, self.spacing))
        now = self.history[-1]
        falling = len(self.history) > 3 and bool((now < self.history[-2]).all())
        self.setbacks = self.setbacks + 1 if falling else 0
        if overall(now) >= self.target:
            return REACHED
        if self.setbacks == 3:
            return STALLED
        return OUT_OF_STEPS if len(self.history) > self.max_steps else None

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

    def local_share(self, widths: Array, axis: int, temper: bool, xp: Any) -> Array:
        """The share of an axis's rate that each voxel gets, from its local smoothness."""
        limit = self.goal - 0.011 * self.spacing[axis]
        rough = (widths > 0) & (widths < np.float32(limit))
        start, end, floor = (1 - APPROACH) * limit, limit, 0.0
        if temper and not self.ever_stopped[axis] and int(rough.sum()) >= TEMPER_VOXELS:
            low, high = to_host(xp.quantile(widths[rough], TEMPER_QUANTILES)).tolist()
            if high - low > 0.05 * limit:  # the smoother voxels wait for the rougher ones
                start, end, floor = low, high, TEMPER_FLOOR
        ramp = xp.clip((np.float32(end) - widths) / np.float32(end - start), 0, 1)
        return (np.float32(floor) + np.float32(1 - floor) * ramp) * rough
