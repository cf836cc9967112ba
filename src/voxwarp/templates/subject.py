"""One subject's part in a round: its fit to the template, and its share of the next mean."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import ITK_MARGIN, Backend, ImageOptions, Points
from voxwarp.device_arrays import to_host
from voxwarp.grid import Grid, Matrix, inverse, transformed
from voxwarp.registration.deformable import deform
from voxwarp.registration.estimate import Registration
from voxwarp.registration.intensity import TISSUE
from voxwarp.registration.metric import FIVE_WIDE, Metric
from voxwarp.registration.pyramid import Pyramid
from voxwarp.registration.scan import Scan
from voxwarp.templates.rounds import Round
from voxwarp.warps.chain import StepChain
from voxwarp.warps.steps import MatrixStep, Step, WarpStep
from voxwarp.warps.warp import SFORM_CONVENTION, WarpField

OUTLINE_POINTS = 1500
BLANK = 1e-3  # of bright tissue
# A mean is less sharp than a scan, so it pulls less. This makes up for that.
SMOOTHNESS = 0.55
CORRELATION_WINDOW = FIVE_WIDE._replace(either_sign=False)  # so that another contrast counts as a poor fit


class Place(NamedTuple):
    """The way from the template to one subject: through the warp, if there is one yet, and then the pose."""

    pose: Matrix
    warp: WarpField | None = None

    def chain(self, backend: Backend) -> StepChain:
        steps: list[Step] = [WarpStep(self.warp)] if self.warp else []
        return StepChain((*steps, MatrixStep("its pose", self.pose[None], SFORM_CONVENTION)), backend)


def outline_of(scan: Scan) -> NDArray[np.float64]:
    """Return OUTLINE_POINTS places (point, 3) that are spread over a scan's tissue, in DICOM mm."""
    return scan.tissue[np.linspace(0, len(scan.tissue) - 1, OUTLINE_POINTS).astype(int)]


def fitted(
    backend: Backend,
    template: Scan,
    scan: Scan,
    start: Place | None,
    round: Round,
    grid: Grid | None = None,
    finest: float = 0,
) -> tuple[Place, float]:
    """Return a subject's place after a round, and the correlation of a typical window there.

    With no `start`, its pose is searched for. A warp lies on `grid`, and ends on voxels of `finest` mm.
    """
    registration = Registration(backend, template, scan)
    master, source = registration.master, registration.source
    if round.model == "warp":
        assert start and grid
        field = deform(master, source, start.pose, finest, SMOOTHNESS, levels=round.levels, start=start.warp)
        metric = Metric(backend, master.at(round.levels[-1]), source.at(round.levels[-1]), CORRELATION_WINDOW)
        warp = WarpField(
            grid, field.on(backend, grid, np.eye(4)), backend, f"the warp of {scan.name}", SFORM_CONVENTION
        )
        return Place(start.pose, warp), float(metric.scores(start.pose[None], field.shifts).correlation[0])
    pose = start.pose if start else registration.rough_pose()
    if round.model == "affine":
        pose = registration.refined(pose)
    metric = Metric(backend, master.interior(round.size), source.at(round.size), CORRELATION_WINDOW)
    return Place(pose), float(metric.scores(pose[None]).correlation[0])


def share_of_mean(
    backend: Backend, scan: Scan, own_grid: Grid, place: Place, grid: Grid
) -> NDArray[np.float32]:
    """Return a subject on the template's `grid`, as `warps.group.warped_source` does, on the host.

    `own_grid` is that of the whole image which the scan was cut from.
    """
    level = Pyramid(backend, scan, cubic=False).at(float(grid.spacing[0]))
    points = place.chain(backend).follow(Points.of(grid), "linear")
    to_voxel = np.stack([level.grid.to_voxel] * len(level.channels))
    values, *weights = to_host(backend.sample_image(level.channels, points, to_voxel, "cubic"))
    # One voxel that fills the whole image shows where that reaches.
    one = backend.to_device(np.ones((1, 1, 1, 1), np.float32))
    to_whole = own_grid.thinned(1).to_voxel[None]
    is_covered = (
        to_host(backend.sample_image(one, points, to_whole, "NN", ImageOptions(margin=ITK_MARGIN)))[0] > 0
    )
    if weights:  # its missing voxels do not count, though the blank around its box does
        in_box = to_host(backend.sample_image(one, points, level.grid.thinned(1).to_voxel[None], "NN"))[0] > 0
        is_covered &= (weights[0] > 0.5) | ~in_box
    return np.stack([values * is_covered, is_covered], dtype=np.float32)


def has_signal(share: NDArray[np.float32]) -> NDArray[np.bool_]:
    """Return where a `share_of_mean` shows tissue, (z, y, x)."""
    return np.asarray(np.abs(share[0]) > TISSUE)


def coverage(share: NDArray[np.float32], mask: NDArray[np.bool_]) -> float:
    """Return the part of the template's `mask` where a `share_of_mean` has data. A blank rim has none."""
    from scipy import ndimage

    has_data = ndimage.binary_fill_holes(np.abs(share[0]) > BLANK)
    return float(has_data[mask].mean())


def cut_off(scan: Scan, pose: Matrix, grid: Grid) -> float:
    """Return the part of a scan's tissue that its pose puts outside the template's `grid`."""
    voxels = transformed(grid.to_voxel @ inverse(pose), scan.tissue)
    return float(((voxels < -0.5) | (voxels > np.array(grid.shape) - 0.5)).any(axis=1).mean())
