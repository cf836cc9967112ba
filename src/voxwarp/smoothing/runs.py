"""The runs of a series. Each has its own baseline and drift, so no trend may be fitted across a join."""

import itertools
from collections.abc import Sequence

import numpy as np

from voxwarp.device_arrays import to_host
from voxwarp.messages import warn
from voxwarp.smoothing.table import (
    Table,
    filled_volumes,
    filled_voxels,
    some_volumes,
    some_voxels,
)

SHORTEST_RUN = 8  # volumes; files that all have fewer are parts of one series, as single volumes are
WINDOW = 5  # volumes on each side of a jump
JUMP = 3  # a step stands out if it is this many times the series' usual one, in variance
JUMP_VOXELS = (200, 2048)  # the fewest that can show a jump, and about the most that are looked at


def runs_of(counts: Sequence[int]) -> tuple[int, ...]:
    """Return the length of each run, given the volumes in each of some joined files. One run gives ()."""
    is_several = len(counts) > 1 and max(counts) >= SHORTEST_RUN and min(counts) > 1
    return tuple(counts) if is_several else ()


def spans(runs: Sequence[int], count: int) -> list[slice]:
    """Return the volumes of each run, in a series of `count`."""
    ends = itertools.accumulate(runs or [count], initial=0)
    return [slice(first, end) for first, end in itertools.pairwise(ends)]


def _jump_in(run: Table) -> int | None:
    """Return the first volume after the sharpest lasting step in a run, if one stands out.

    A step is the change between two windows' means, over the variance within them. So neither a spike nor a
    change in the noise's size is one.
    """
    values = run - run.mean(axis=0, dtype=float)
    deviation = abs(values[1:] - values[:-1]).mean(axis=0, keepdims=True)  # which a jump hardly changes
    varies = filled_voxels(deviation)
    if varies.sum() < JUMP_VOXELS[0]:
        return None
    values = some_voxels(values, varies) / some_voxels(deviation, varies)
    values -= values.mean(axis=1, keepdims=True)  # a change that is the same everywhere has no smoothness
    windows = len(values) - WINDOW + 1
    means: Table = sum(values[first : first + windows] for first in range(WINDOW)) / WINDOW
    squares = np.convolve(to_host((values**2).mean(axis=1)), np.full(WINDOW, 1 / WINDOW), "valid")
    within = squares - to_host((means**2).mean(axis=1))
    between = to_host(((means[WINDOW:] - means[:-WINDOW]) ** 2).mean(axis=1))
    steps = between / np.maximum(within[WINDOW:] + within[:-WINDOW], 1e-12)
    return WINDOW + int(steps.argmax()) if steps.max() > JUMP * np.median(steps) else None


def warn_of_jump(table: Table, runs: Sequence[int], name: str, as_afni: bool) -> None:
    """Warn if the baseline jumps within a run, as it does where two runs were put in one file."""
    sample = table[:, :: max(1, table.shape[1] // JUMP_VOXELS[1])]
    for span in spans(runs, len(table)):
        filled = span.start + np.flatnonzero(filled_volumes(sample[span]))
        if len(filled) < 2 * SHORTEST_RUN or not (jump := _jump_in(some_volumes(sample, filled))):
            continue
        first = filled[jump]
        advice = "use one run at a time"
        if not as_afni:
            advice = f"if so, name each run, as in 'FILE[0..{first - 1}] FILE[{first}..$]'"
        warn(
            f"{name}: its baseline jumps at volume {first}, as if runs were joined there, "
            f"and the jump will count as smooth noise; {advice}"
        )
        return
