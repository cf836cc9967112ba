"""The optimiser of rigid and affine transforms: BFGS, on many poses at once."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.grid import Matrix, inverse, translation
from voxwarp.registration.metric import Metric

Floats: TypeAlias = NDArray[np.float64]
Freedom: TypeAlias = Literal["rigid", "scaled", "affine"]  # "scaled" is rigid, with one scale for all axes

LONGEST_STEP = 1.5  # voxels
CURVATURE = 0.5  # a first guess: a voxel away from its peak, the score's slope is this share of the score


class Climbed(NamedTuple):
    """Where some poses ended, the best first."""

    poses: Matrix  # (pose, 4, 4)
    scores: Floats  # (pose,): the metric's total
    next_steps: Floats  # (pose,): how many voxels each would still have moved


class Effort(NamedTuple):
    """How far to climb."""

    iterations: int  # at most
    tolerance: float  # a pose rests once its step is under so many voxels
    # The score grows with the overlap, which would pull a slab towards the middle of a head. So a precise
    # climb judges a step by the gradients at its two ends. They hold the overlap fixed, but may lead a poor
    # pose away.
    is_precise: bool


def _directions(freedom: Freedom, radius: float) -> Floats:
    """Return the ways (way, 12) in which a pose may change, as the top rows of 4 by 4 matrices of voxels.

    A unit of each moves points at `radius` voxels from the middle by about one voxel.
    """
    ways = np.diag(np.tile([1 / radius, 1 / radius, 1 / radius, 1], 3)).reshape(3, 4, 12)
    if freedom == "affine":
        return ways.reshape(12, 12)
    turns = [
        (ways[first, second] - ways[second, first]) / np.sqrt(2) for first, second in ((0, 1), (0, 2), (1, 2))
    ]
    if freedom == "scaled":
        turns.append((ways[0, 0] + ways[1, 1] + ways[2, 2]) / np.sqrt(3))
    return np.array([*turns, *ways[:, 3]])


def _moves(changes: Floats) -> Matrix:
    """Return the matrices of small changes (pose, 12). Cayley's formula keeps a turn exactly rigid."""
    half = np.zeros((len(changes), 4, 4))
    half[:, :3] = changes.reshape(-1, 3, 4) / 2
    return np.asarray(np.linalg.solve(np.eye(4) - half, np.eye(4) + half), float)


def _dots(first: Floats, second: Floats) -> Floats:
    """Return the dot product of each pair of rows."""
    return (first * second).sum(axis=1)


def _learnt(guesses: Floats, steps: Floats, falls: Floats) -> Floats:
    """Return BFGS's next guesses (pose, way, way) at the inverse curvature, from how the gradients fell.

    Where a step met no curvature, the guess doubles, so that the next step is longer.
    """
    curvature = _dots(steps, falls)
    is_curved = curvature > 1e-3 * np.sqrt(_dots(steps, steps) * _dots(falls, falls))
    weight = np.divide(1, curvature, np.zeros(len(steps)), where=is_curved)[:, None, None]
    kept = np.eye(steps.shape[1]) - weight * steps[:, :, None] * falls[:, None]
    learnt = kept @ guesses @ kept.transpose(0, 2, 1) + weight * steps[:, :, None] * steps[:, None]
    return np.where(is_curved[:, None, None], learnt, 2 * guesses)


def climb(metric: Metric, poses: Matrix, freedom: Freedom, radius: float, effort: Effort) -> Climbed:
    """Move each of the poses (pose, 4, 4) uphill. `radius` is the head's, in mm."""
    grid = metric.fixed.grid
    from_middle = grid.affine @ translation((np.array(grid.shape) - 1) / 2)
    to_middle = inverse(from_middle)
    ways = _directions(freedom, 1.3 * radius / grid.spacing[0])
    poses = poses.copy()
    scores, _, gradients = metric.scores(poses)
    gradients = gradients @ ways.T
    guesses = np.eye(len(ways)) / (CURVATURE * scores + 1e-9)[:, None, None]
    reach = np.full(len(poses), LONGEST_STEP)
    for iteration in range(effort.iterations + 1):
        steps = (guesses @ gradients[:, :, None])[:, :, 0]
        wanted = np.sqrt(_dots(steps, steps))
        lengths = np.minimum(wanted, reach)
        going = np.flatnonzero(lengths > effort.tolerance)
        if not going.size or iteration == effort.iterations:
            break
        steps = steps[going] * (lengths[going] / wanted[going])[:, None]
        tried = poses[going] @ from_middle @ _moves(steps @ ways) @ to_middle
        found = metric.scores(tried)
        before, after = gradients[going], found.gradient @ ways.T
        guesses[going] = _learnt(guesses[going], steps, before - after)
        is_better = _dots(before + after, steps) > 0 if effort.is_precise else found.total > scores[going]
        reach[going] = np.where(is_better, np.minimum(2 * reach[going], LONGEST_STEP), lengths[going] / 2)
        better = going[is_better]
        poses[better], scores[better], gradients[better] = (
            tried[is_better],
            found.total[is_better],
            after[is_better],
        )
    order = np.argsort(-scores, kind="stable")
    return Climbed(poses[order], scores[order], lengths[order])
