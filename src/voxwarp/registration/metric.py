"""The metric: how well two images correlate in a small window about each voxel.

A window scores the fourth power of its correlation. So the metric ignores a bias field, and windows in which
the two images show different things have next to no pull.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import FULL_SCORE, SCORE, Backend, Match, Window
from voxwarp.device_arrays import Array
from voxwarp.grid import Matrix
from voxwarp.registration.pyramid import Level

# A window is flat if its variance is under these, where bright tissue is 1. The moving image's is far lower,
# or a fit would gain by squeezing its gentle slopes into steep ones.
FLOORS = (6e-4, 3e-6)
FIVE_WIDE = Window(taps=(0.2, 0.2, 0.2), floors=FLOORS, either_sign=True)
THREE_WIDE = Window(taps=(1 / 3, 1 / 3, 0), floors=FLOORS, either_sign=True)
_ARRAYS_PER_POSE = 7  # in a `Match`


class Scores(NamedTuple):
    """How well each of some poses fits."""

    total: NDArray[np.float64]  # (pose,): the sum of the windows' scores, which grows with the overlap too
    full: NDArray[np.float64]  # (pose,): the same, if every window's correlation were perfect
    gradient: NDArray[np.float64]  # (pose, 12): of the total, as `Backend.pose_sums` defines it

    @property
    def correlation(self) -> NDArray[np.float64]:
        """The typical correlation in the windows that show anything, for each pose."""
        return (self.total / np.maximum(self.full, 1e-30)) ** 0.25


class Metric:
    """Compares a level of an image that stays `fixed` with one of an image that is `moving`.

    A pose is a 4 by 4 matrix from the fixed image's DICOM mm to the moving one's.
    """

    def __init__(self, backend: Backend, fixed: Level, moving: Level, window: Window) -> None:
        self.backend = backend
        self.fixed = fixed
        self.moving = moving
        self.window = window
        self._to_moving = moving.grid.to_voxel
        self._room: Match | None = None  # is used again, since fresh memory costs as much as the work

    def empty(self, channels: int) -> Array:
        """Return an unset array (channel, z, y, x) on the fixed level's grid."""
        return self.backend.xp.empty((channels, *self.fixed.grid.shape[::-1]), np.float32)

    def compare(self, poses: Matrix, field: Array | None, out: Match) -> None:
        """Fill in a match for poses (pose, 4, 4). `field` first moves the fixed voxels, by so many voxels."""
        in_voxels = self._to_moving @ poses @ self.fixed.grid.affine
        self.backend.correlate(self.fixed.channels, self.moving.channels, in_voxels, field, self.window, out)

    def scores(self, poses: Matrix, field: Array | None = None) -> Scores:
        """Return the scores of any number of poses (pose, 4, 4), which follow `field` as in `compare`."""
        at_once = max(1, self.backend.batch_bytes() // (4 * _ARRAYS_PER_POSE * self.fixed.grid.voxels))
        sums = []
        for first in range(0, len(poses), at_once):
            batch = poses[first : first + at_once]
            match = self._match_for(len(batch))
            self.compare(batch, field, match)
            sums.append(self.backend.pose_sums(match))
        joined = np.concatenate(sums)
        return Scores(joined[:, SCORE], joined[:, FULL_SCORE], joined[:, :SCORE])

    def _match_for(self, count: int) -> Match:
        """Return room for so many poses, with their scores."""
        if self._room is None or len(self._room.warped) < count:
            self._room = Match(
                self.empty(count), self.empty(count), self.empty(3 * count), self.empty(2 * count)
            )
        warped, slope, spare, fit = self._room
        assert fit is not None
        return Match(warped[:count], slope[:count], spare[: 3 * count], fit[: 2 * count])
