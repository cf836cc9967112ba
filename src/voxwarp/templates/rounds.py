"""The rounds of a template: what each one fits, and on which voxels."""

from typing import Literal, NamedTuple

import numpy as np

from voxwarp.registration.deformable import level_sizes
from voxwarp.registration.pair import FINE

FINE_LEVELS = 2  # the finest levels of a warp have rounds of their own
ROUNDS_PER_LEVEL = 2


class Round(NamedTuple):
    """One fit of every subject to the present template, which their mean then replaces."""

    model: Literal["rigid", "affine", "warp"]
    size: float  # of the present template's voxels, in mm
    levels: tuple[float, ...] = ()  # of a warp: the size of each one's voxels, the coarsest first

    def __str__(self) -> str:
        return f"warp at {self.levels[-1]:.3g} mm" if self.levels else self.model


def rounds_for(finest: float, radius: float) -> list[Round]:
    """Return the rounds that end on voxels of `finest` mm, for heads of that `Scan.radius`."""
    sizes = level_sizes(finest, radius)
    linear = min(sizes, key=lambda size: abs(np.log(size * FINE.voxels_per_radius / radius)))
    rounds = [Round("rigid", linear), Round("affine", linear)]
    coarse, fine = sizes[:-FINE_LEVELS], sizes[-FINE_LEVELS:]
    if coarse:
        rounds.append(Round("warp", min(linear, coarse[-1]), tuple(coarse)))
    for size in fine:
        rounds += [Round("warp", min(linear, size), (size,))] * ROUNDS_PER_LEVEL
    return rounds
