"""The two images of a rigid or affine fit, and the levels on which they are compared."""

from typing import NamedTuple

from voxwarp.backends.protocol import Window
from voxwarp.grid import Matrix
from voxwarp.registration.linear import Climbed, Effort, Freedom, climb
from voxwarp.registration.metric import FIVE_WIDE, THREE_WIDE, Metric
from voxwarp.registration.pyramid import Pyramid


class View(NamedTuple):
    """A way to compare the two images."""

    voxels_per_radius: float  # the lengths in the comments below are for a human brain
    window: Window
    is_interior: bool = True  # whether the fixed image's outline is left out


# 13 mm. The outline draws a pose in from far away. So low a floor lets an EPI's faint scalp count.
OUTLINE = View(2.5, THREE_WIDE._replace(floors=(1e-5, 1e-5)), is_interior=False)
COARSE = View(4.5, FIVE_WIDE)  # 7 mm
MEDIUM = View(7, FIVE_WIDE)  # 5 mm
NARROW = View(7, THREE_WIDE)
FINE = View(14, THREE_WIDE)  # 2.4 mm
WHOLE = View(14, FIVE_WIDE, is_interior=False)


class Pair:
    """An image that stays `fixed`, in a cubic pyramid, and one that is `moving`.

    The fixed one should be the smaller, so that the other covers it whatever the pose.
    """

    def __init__(self, fixed: Pyramid, moving: Pyramid) -> None:
        self.fixed = fixed
        self.moving = moving
        self.radius = min(fixed.scan.radius, moving.scan.radius)
        self._metrics: dict[View, Metric] = {}

    def metric(self, view: View) -> Metric:
        """Return the metric of a view, on voxels no finer than those of either image."""
        if view not in self._metrics:
            size = max(
                self.radius / view.voxels_per_radius, self.fixed.scan.voxel_size, self.moving.scan.voxel_size
            )
            fixed = self.fixed.interior(size) if view.is_interior else self.fixed.at(size)
            self._metrics[view] = Metric(self.fixed.backend, fixed, self.moving.at(size), view.window)
        return self._metrics[view]

    def climb(self, view: View, poses: Matrix, freedom: Freedom, effort: Effort) -> Climbed:
        """Move each of the poses (pose, 4, 4) uphill."""
        return climb(self.metric(view), poses, freedom, self.radius, effort)
