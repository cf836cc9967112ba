"""How close a chain brings a source to its master, by the metric and the optimiser of `register`."""

from typing import NamedTuple

import numpy as np

from voxwarp.backends.protocol import Backend
from voxwarp.errors import VoxwarpError
from voxwarp.grid import transformed
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.registration.estimate import CLOSE, Registration
from voxwarp.registration.pair import COARSE, FINE, MEDIUM, Pair
from voxwarp.registration.pyramid import Pyramid
from voxwarp.registration.scan import Scan, prepare
from voxwarp.registration.search import ROUGH
from voxwarp.warps.alignment import Coarse, pulled
from voxwarp.warps.chain import StepChain
from voxwarp.warps.coverage import trace

SAMPLES = 600_000  # about 2 mm apart in a human brain
PROBES = 500  # at which two chains are compared
# Distances are in units of the master's radius, which is 35 to 40 mm for a human brain.
ALIKE = 0.05  # two chains that are this close do the same
NEAR = 0.08  # a chain is right if it is this near the best fit
FAR = 0.22  # and does not line up if it is this far from it
CLEAR_GAIN = 1.5  # in between, it does not line up if the best fit scores this many times better
TRUSTED = 0.62  # and has this correlation, without which the best fit is itself in doubt


class Refinement(NamedTuple):
    """What a short affine refinement does to a chain."""

    distance: float  # mm rms, that it moves the tissue
    gain: float  # the score after it, over that before
    correlation: float  # of a typical window after it
    radius: float  # of the master, in mm

    @property
    def is_small(self) -> bool:
        return self.distance <= NEAR * self.radius

    @property
    def is_large(self) -> bool:
        """Whether the chain is surely off. Distortion or unlike heads can move the best fit a little."""
        is_clear = self.gain > CLEAR_GAIN and self.correlation > TRUSTED
        return self.distance > FAR * self.radius or (is_clear and not self.is_small)


class Closeness:
    """Measures chains from one master to one source. It refuses a master that shows too little."""

    def __init__(self, backend: Backend, source: Coarse, master: Coarse, name: str) -> None:
        self._backend = backend
        self._source = source
        self._master = master.averaged(master.size_for(SAMPLES))
        self._affine = self._master.whole.affine @ self._master.to_index
        self._scan = prepare(name, self._master.values, self._affine)
        self._pyramid = Pyramid(backend, self._scan, cubic=True)

    def _pulled(self, chain: StepChain) -> Scan | None:
        """Return the source on the master's voxels, or None if too little of it lands there."""
        try:
            return prepare("", pulled(self._backend, self._source, chain, self._master), self._affine)
        except VoxwarpError:
            return None

    def score(self, chain: StepChain) -> float:
        """Return the mean score of the windows that show anything, from 0 to 1."""
        scan = self._pulled(chain)
        if not scan:
            return 0.0
        pair = Pair(self._pyramid, Pyramid(self._backend, scan, cubic=False))
        return float(pair.metric(FINE).scores(np.eye(4)[None]).correlation[0] ** 4)

    def refinement(self, chain: StepChain) -> Refinement | None:
        """Refine a chain by an affine transform, or return None if too little of the source lands."""
        scan = self._pulled(chain)
        if not scan:
            return None
        pair = Registration(self._backend, self._scan, scan).pair()
        poses = start = np.eye(4)[None]
        # Coarse voxels reach further, but may lead astray, so the start goes on beside their result.
        for view in (COARSE, MEDIUM):
            poses = np.concatenate([pair.climb(view, poses, "affine", ROUGH).poses[:1], start])
        scores = pair.metric(FINE).scores(poses).total
        best = pair.climb(FINE, poses[np.argmax(scores)][None], "affine", CLOSE)
        tissue = pair.fixed.scan.tissue
        distance = np.sqrt(((transformed(best.poses[0], tissue) - tissue) ** 2).sum(axis=1).mean())
        return Refinement(
            distance=float(distance),
            gain=float(best.scores[0] / max(scores[1], 1e-30)),
            correlation=float(pair.metric(FINE).scores(best.poses).correlation[0]),
            radius=self._scan.radius,
        )

    def differ(self, first: StepChain, second: StepChain) -> bool:
        """Return whether two chains send the master's tissue to different places in the source."""
        whole, tissue = self._master.whole, self._scan.tissue
        voxels = transformed(whole.to_voxel, tissue[:: 1 + len(tissue) // PROBES])
        landed = []
        for chain in (first, second):  # their tools may place an oblique image differently
            points = trace(chain, transformed(chain.steps[0].convention.view(whole).affine, voxels)).landed
            to_true = self._source.whole.affine @ chain.steps[-1].convention.view(self._source.whole).to_voxel
            landed.append(transformed(to_true, points))
        distances = np.linalg.norm(landed[0] - landed[1], axis=1)
        distances = distances[distances < MAX_MILLIMETRES]
        return not distances.size or bool(np.sqrt(np.mean(distances**2)) > ALIKE * self._scan.radius)
