"""From the counts of a simulation to its tables of cluster sizes."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import SIDES
from voxwarp.frozen import frozen_kw_only
from voxwarp.thresholds.noise import NoiseModel
from voxwarp.thresholds.simulation import SizeCounts

# AFNI's name for each table, by its side and its NN, both counted from 0.
TABLE_NAMES = {(side, nn): f"NN{nn + 1}_{name}" for side, name in enumerate(SIDES) for nn in range(3)}
UNSEEN = 0.1  # as in AFNI, a size that no field reached counts as reached by this many


@frozen_kw_only
class Tables:
    """The sizes that a cluster of noise reaches with a probability alpha, and what was simulated."""

    sizes: NDArray[np.float64]  # voxels, (side, NN, pthr, athr)
    errors: NDArray[np.float64]  # their Monte Carlo standard errors
    pthr: Sequence[float]  # falling
    athr: Sequence[float]  # falling
    iterations: int
    seed: int
    model: NoiseModel
    mask: NDArray[np.bool_]  # (z, y, x)
    spacing: NDArray[np.float64]  # mm along x, y and z


def size_at(chances: NDArray[np.float64], alpha: float, fields: int) -> float:
    """Return the size in voxels that is reached with the probability `alpha`, or 1 if that is more.

    `chances` are those of at least 1, 2, 3... voxels. Between two whole sizes it is interpolated in
    log(-log(1 - alpha)), in which the distribution of a maximum is nearly straight.
    """
    whole = int(np.count_nonzero(chances > alpha))
    if not whole:
        return 1.0
    around = np.clip([chances[whole - 1], alpha, chances[whole]], UNSEEN / fields, 1 - UNSEEN / fields)
    before, wanted, after = np.log(-np.log1p(-around)).tolist()
    return whole + (wanted - before) / (after - before)


def sizes_and_errors(
    counts: SizeCounts, pthr: Sequence[float], athr: Sequence[float]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the sizes (side, NN, pthr, athr), and their standard errors.

    The share of fields that reach a size is binomial. An error is a quarter of the range of sizes that lie
    within two standard errors of alpha.
    """
    sizes, errors = np.empty((2, len(SIDES), 3, len(pthr), len(athr)))
    for case in np.ndindex(sizes.shape[:3]):
        chances = counts.chances(case)
        for column, alpha in enumerate(athr):
            doubt = 2 * math.sqrt(alpha * (1 - alpha) / counts.fields)
            alphas = alpha + doubt, alpha, max(alpha - doubt, 0)
            least, sizes[*case, column], most = (size_at(chances, one, counts.fields) for one in alphas)
            errors[*case, column] = (most - least) / 4
    # A more lenient voxel threshold never needs a smaller cluster.
    return np.maximum.accumulate(sizes[:, :, ::-1], axis=2)[:, :, ::-1], errors
