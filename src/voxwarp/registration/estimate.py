"""A whole registration: the search for a pose, the rigid or affine fit, and the warp."""

from typing import NamedTuple

import numpy as np

from voxwarp.backends.protocol import Backend
from voxwarp.grid import Matrix, inverse
from voxwarp.messages import log, progress
from voxwarp.registration import search
from voxwarp.registration.contrast import in_masters_contrast, is_same_contrast
from voxwarp.registration.deformable import Field, deform
from voxwarp.registration.linear import Climbed, Effort, Freedom
from voxwarp.registration.pair import FINE, MEDIUM, NARROW, WHOLE, Pair
from voxwarp.registration.pyramid import Pyramid
from voxwarp.registration.scan import Scan

SMALLER = 0.8  # a source with less than this share of the master's tissue is the one that stays fixed
COARSER = 1.25  # a source whose voxels are this many times the master's sets the size of the warp's
SAME_OBJECT = (
    0.8  # images that correlate so well have the same outline, which then makes the fit more precise
)
CLEARLY_BETTER = 1.1
PRECISE = Effort(iterations=40, tolerance=0.01, is_precise=True)
CLOSE = Effort(iterations=15, tolerance=0.04, is_precise=True)


class LinearFit(NamedTuple):
    """A rigid or affine transform, with the evidence for it."""

    pose: Matrix  # from the master's DICOM mm to the source's
    same_contrast: bool
    correlation: float  # in a typical window
    next_step: float  # in voxels, that the optimiser would still have taken
    lead: float  # as `search.Found` has it
    over_chance: float  # its score, over that of poses which are well away from it
    stretch_wanted: float  # by a rigid fit: the largest change of scale that would clearly better it, or 1
    mirror_advantage: float  # the score of the best pose with left and right exchanged, over its own


def _over_chance(pair: Pair, pose: Matrix) -> float:
    """Return how many times better the windows correlate in this pose than with one image shifted."""
    shifted = np.tile(pose, (7, 1, 1))
    shifted[1:, :3, 3] += np.concatenate([np.eye(3), -np.eye(3)]) * 0.4 * pair.radius
    scores = pair.metric(FINE).scores(shifted).correlation ** 4
    return float(scores[0] / max(scores[1:].mean(), 1e-30))


def _stretch_wanted(pair: Pair, pose: Matrix) -> float:
    """Return the largest change of scale that would clearly better a rigid pose, or 1 if none would."""
    affine = pair.climb(NARROW, pose[None], "affine", search.ROUGH._replace(iterations=30))
    if affine.scores[0] < CLEARLY_BETTER * pair.metric(NARROW).scores(pose[None]).total[0]:
        return 1.0
    largest, _, smallest = np.linalg.svd(affine.poses[0, :3, :3], compute_uv=False)
    return float(max(largest, 1 / smallest))


def _refined(pair: Pair, pose: Matrix, freedom: Freedom) -> Climbed:
    """Climb from a pose that is roughly right to the best one."""
    # The search may have ended on finer voxels than these, at a pose that they would lead astray.
    medium = pair.climb(MEDIUM, pose[None], freedom, CLOSE).poses[0]
    starts = np.stack([medium, pose])
    best = np.argmax(pair.metric(FINE).scores(starts).total)
    fine = pair.climb(FINE, starts[best][None], freedom, PRECISE)
    if pair.metric(WHOLE).scores(fine.poses).correlation[0] > SAME_OBJECT:
        fine = pair.climb(WHOLE, fine.poses, freedom, PRECISE)
    return fine


class Registration:
    """Brings a source onto a master, on one device."""

    def __init__(self, backend: Backend, master: Scan, source: Scan) -> None:
        self.backend = backend
        self.master = Pyramid(backend, master, cubic=True)
        self.source = Pyramid(backend, source, cubic=False)
        self._is_swapped = source.tissue_volume < SMALLER * master.tissue_volume

    def pair(self) -> Pair:
        """Return the two images as a rigid or affine fit takes them, with the smaller one fixed."""
        if not self._is_swapped:
            return Pair(self.master, self.source)
        return Pair(
            Pyramid(self.backend, self.source.scan, cubic=True),
            Pyramid(self.backend, self.master.scan, cubic=False),
        )

    def _swapped(self, pose: Matrix) -> Matrix:
        """Turn a pose of the master and the source into one of the pair, or back."""
        return inverse(pose) if self._is_swapped else pose

    def rough_pose(self) -> Matrix:
        """Return the pose that the search finds: rigid, but for one scale. It is half of `fit`."""
        return self._swapped(search.search(self.pair(), "scaled").pose)

    def refined(self, pose: Matrix) -> Matrix:
        """Return the best affine transform near a pose that is roughly right. This is the second half."""
        return self._swapped(_refined(self.pair(), self._swapped(pose), "affine").poses[0])

    def fit(self, is_rigid: bool, start: Matrix | None = None) -> LinearFit:
        """Return the best rigid or affine transform: near `start`, or with None anywhere."""
        pair = self.pair()
        rough: Freedom = "rigid" if is_rigid else "scaled"
        freedom: Freedom = "rigid" if is_rigid else "affine"
        progress("pose", 0)
        found = (
            search.search(pair, rough) if start is None else search.near(pair, self._swapped(start), rough)
        )
        progress("pose", 0.5)
        fine = _refined(pair, found.pose, freedom)
        pose = fine.poses[0]
        fit = LinearFit(
            pose=self._swapped(pose),
            same_contrast=is_same_contrast(pair.metric(FINE), pose),
            correlation=float(pair.metric(FINE).scores(pose[None]).correlation[0]),
            next_step=float(fine.next_steps[0]),
            lead=found.lead,
            over_chance=_over_chance(pair, pose),
            stretch_wanted=_stretch_wanted(pair, pose) if is_rigid else 1,
            mirror_advantage=search.mirror_advantage(pair, pose, freedom),
        )
        progress("pose", 1)
        log.debug(
            f"the fit scores {fit.over_chance:.2f} times chance, and {fit.lead:.2f} times the next pose, "
            f"and its mirror image scores {fit.mirror_advantage:.2f} times as much"
        )
        return fit

    def warp(self, fit: LinearFit, smoothness: float) -> Field:
        """Return the warp that comes before a fit's pose."""
        master, source = self.master, self.source
        finest = master.scan.voxel_size
        in_source = float(
            np.median(np.linalg.norm(source.scan.affine[:3, :3], axis=0))
        )  # within thick slices
        if in_source > COARSER * finest:
            finest = in_source
        if not fit.same_contrast:
            size = max(finest, min(master.scan.radius, source.scan.radius) / FINE.voxels_per_radius)
            source = Pyramid(self.backend, in_masters_contrast(master, source, fit.pose, size), cubic=False)
        return deform(master, source, fit.pose, finest, smoothness, either_sign=not fit.same_contrast)
