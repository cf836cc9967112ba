"""Finding a pose with no hint: many starts on coarse voxels, of which the best go on to finer ones.

Lengths are in units of the pair's radius.
"""

from typing import NamedTuple

import numpy as np

from voxwarp.grid import Matrix
from voxwarp.registration.linear import Climbed, Effort, Floats, Freedom
from voxwarp.registration.pair import COARSE, FINE, MEDIUM, NARROW, OUTLINE, Pair, View
from voxwarp.registration.scan import Scan

ROUGH = Effort(iterations=8, tolerance=0.05, is_precise=False)
HALF_WIDTH = 2.0  # of a head
ANCHOR_GAP = 1.2  # at most, between the places that are tried for a head's middle
SAME_POSE = 0.3  # of two poses that are closer than this, only the better goes on
OTHER_POSE = 0.8  # a pose this far from the best is its rival
# The first search is enough if its best pose scores this many times its rival's, and correlates this well.
SURE_LEAD = 1.5
SURE_CORRELATION = 0.66
# A pose that needs no turn wins against one that scores up to this much more, so a symmetric image stays put.
UPRIGHT_BONUS = 1.03
UPRIGHT_COSINE = 0.7
WORTH_A_LOOK = 1.03  # a mirror image with this advantage is compared on finer voxels too
FEW_TURNS = 72  # any pose is then within about 45 degrees of a start
MANY_TURNS = 150


class Found(NamedTuple):
    """The best pose of a search."""

    pose: Matrix
    lead: float  # its score over that of the best quite different pose; infinite if all ended alike


def even_turns(count: int) -> Floats:
    """Return rotations (count, 3, 3) that are spread evenly, on Alexa's super-Fibonacci spiral."""
    steps = np.arange(count) + 0.5
    inner, outer = np.sqrt(steps / count), np.sqrt(1 - steps / count)
    first, second = 2 * np.pi * steps / np.sqrt(2), 2 * np.pi * steps / 1.533751168755204
    real = inner * np.sin(first)  # of a unit quaternion
    imaginary = np.stack([inner * np.cos(first), outer * np.sin(second), outer * np.cos(second)], axis=1)
    cross = np.cross(np.eye(3), imaginary[:, None])
    return np.eye(3) + 2 * real[:, None, None] * cross + 2 * cross @ cross


def anchors(scan: Scan, radius: float) -> Floats:
    """Return the places (place, 3) in a scan where the middle of a head of that `radius` may lie.

    The first is its centre of mass. The others lie along its principal axes, as far as the head would fit.
    """
    points = scan.tissue[:: 1 + len(scan.tissue) // 4000]
    found = [scan.centre]
    for axis in (*scan.principal_axes, *-scan.principal_axes):
        along = (points - scan.centre) @ axis
        room = np.sort(along)[int(0.995 * len(along))] - HALF_WIDTH * radius
        count = min(int(np.ceil(room / (ANCHOR_GAP * radius) - 1 / 3)), 4)
        for number in range(count):
            section = points[np.abs(along - room * (count - number) / count) < radius]
            if len(section):
                found.append(section.mean(axis=0))
    return np.array(found)


def _starts(turns: Floats, in_fixed: Floats, in_moving: Floats) -> Matrix:
    """Return the poses with each turn (turn, 3, 3) that send each place (place, 3) to each of the others."""
    poses = np.tile(np.eye(4), (len(turns), len(in_fixed), len(in_moving), 1, 1))
    poses[..., :3, :3] = turns[:, None, None]
    poses[..., :3, 3] = in_moving - (in_fixed @ turns.transpose(0, 2, 1))[:, :, None]
    return poses.reshape(-1, 4, 4)


def _distinct(pair: Pair, climbed: Climbed, apart: float, most: int) -> Climbed:
    """Return the best poses that move a head at least so many radii `apart` from each other."""
    around = np.concatenate([np.eye(3), -np.eye(3)]) * 1.7 * pair.radius
    probes = np.column_stack([pair.fixed.scan.centre + around, np.ones(6)])
    places = climbed.poses[:, :3] @ probes.T
    is_left = np.ones(len(places), bool)
    kept: list[int] = []
    while is_left.any() and len(kept) < most:
        kept.append(int(np.argmax(is_left)))
        squares = ((places - places[kept[-1]]) ** 2).sum(axis=1).mean(axis=1)
        is_left &= squares > (apart * pair.radius) ** 2
    return Climbed(climbed.poses[kept], climbed.scores[kept], climbed.next_steps[kept])


def _favouring_upright(climbed: Climbed) -> Climbed:
    """Return the poses in order again, with a small bonus for those that hardly turn."""
    linear = climbed.poses[:, :3, :3]
    cosines = (np.trace(linear, axis1=1, axis2=2) / np.cbrt(np.linalg.det(linear)) - 1) / 2
    order = np.argsort(-climbed.scores * np.where(cosines > UPRIGHT_COSINE, UPRIGHT_BONUS, 1), kind="stable")
    return Climbed(climbed.poses[order], climbed.scores[order], climbed.next_steps[order])


def _best(pair: Pair, view: View, starts: Matrix, freedom: Freedom, most: int) -> Matrix:
    """Return so many of the best poses that the starts climb to."""
    return _distinct(
        pair, _favouring_upright(pair.climb(view, starts, freedom, ROUGH)), SAME_POSE, most
    ).poses


def _winner(pair: Pair, view: View, starts: Matrix, freedom: Freedom) -> Found:
    """Return the best pose that the starts climb to, and its lead."""
    best = _distinct(pair, _favouring_upright(pair.climb(view, starts, freedom, ROUGH)), OTHER_POSE, 2)
    if len(best.poses) == 1:
        return Found(best.poses[0], np.inf)
    return Found(best.poses[0], float(best.scores[0] / max(best.scores[1], 1e-30)))


def search(pair: Pair, freedom: Freedom) -> Found:
    """Return the pose that fits best, whatever the headers say. `freedom` is "rigid" or "scaled".

    A quick search is enough for most pairs. Where it leaves doubt, one that is five times as long follows.
    """
    fixed, moving = pair.fixed.scan, pair.moving.scan
    in_fixed, in_moving = anchors(fixed, pair.radius), anchors(moving, pair.radius)
    # The first two of these go by the headers, and by the centres of mass.
    upright = np.concatenate([np.eye(4)[None], _starts(np.eye(3)[None], in_fixed, in_moving)])
    turned = _starts(even_turns(FEW_TURNS), in_fixed[:1], in_moving[:1])
    # Outlines are matched at a fixed scale, or a brain would grow to fill a scalp.
    poses = _best(pair, OUTLINE, np.concatenate([upright, turned]), "rigid", 12)
    poses = _best(pair, COARSE, np.concatenate([upright[:2], poses]), freedom, 4)
    found = _winner(pair, MEDIUM, poses, freedom)
    if (
        found.lead > SURE_LEAD
        and pair.metric(MEDIUM).scores(found.pose[None]).correlation[0] > SURE_CORRELATION
    ):
        return found

    turns = even_turns(MANY_TURNS)
    turned = np.concatenate(
        [_starts(turns, in_fixed, in_moving[:1]), _starts(turns, in_fixed[:1], in_moving[1:])]
    )
    outlined = _best(pair, OUTLINE, turned, "rigid", 40)
    poses = np.concatenate([upright, outlined])
    if freedom == "scaled":
        resized = _starts(turns * moving.radius / fixed.radius, in_fixed[:1], in_moving[:1])
        poses = np.concatenate([poses, _best(pair, OUTLINE, resized, freedom, 20)])
    poses = _best(pair, MEDIUM, _best(pair, COARSE, poses, freedom, 12), freedom, 3)
    # Wide windows on coarse voxels can mislead across contrasts, so some poses go around them.
    direct = _best(pair, NARROW, np.concatenate([upright[:8], outlined[:16]]), "rigid", 3)
    return _winner(pair, FINE, np.concatenate([found.pose[None], poses, direct]), freedom)


def near(pair: Pair, pose: Matrix, freedom: Freedom) -> Found:
    """Return the pose that fits best near a given one. That also starts on each size of voxel, as it is."""
    poses = pose[None]
    for view in (OUTLINE, COARSE, MEDIUM):
        poses = _best(pair, view, poses, "rigid" if view is OUTLINE else freedom, len(poses))
        poses = np.concatenate([pose[None], poses])
    return Found(_winner(pair, FINE, poses, freedom).pose, np.inf)


def mirror_advantage(pair: Pair, pose: Matrix, freedom: Freedom) -> float:
    """Return how many times better the images fit with one of them mirrored, given the best pose without.

    A head's plane of symmetry lies across a coordinate axis or a principal axis, of one image or the other.
    """
    fixed = pair.fixed.scan
    moving_axes = np.concatenate([np.eye(3), pair.moving.scan.principal_axes]) @ pose[:3, :3]
    normals = np.concatenate([np.eye(3), fixed.principal_axes, moving_axes])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    mirrors = np.eye(3) - 2 * normals[:, :, None] * normals[:, None]
    starts = pose @ _starts(mirrors, fixed.centre[None], fixed.centre[None])
    scores = pair.metric(NARROW).scores(starts).total
    mirrored = starts[np.argsort(-scores, kind="stable")[:2]]
    for view in (NARROW, FINE):  # the finer voxels tell far better, and are seldom needed
        with_mirror, without = (pair.climb(view, one, freedom, ROUGH) for one in (mirrored, pose[None]))
        advantage = float(with_mirror.scores[0] / max(without.scores[0], 1e-30))
        if advantage < WORTH_A_LOOK:
            break
        mirrored = with_mirror.poses[:1]
    return advantage
