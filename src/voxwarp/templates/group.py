"""What is decided from all the subjects: the first reference, the outliers, the mean pose and the grid."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend
from voxwarp.grid import RAS_TO_DICOM, Grid, Matrix, inverse, transformed, translation
from voxwarp.registration.scan import Scan
from voxwarp.templates.rounds import Round
from voxwarp.templates.subject import fitted
from voxwarp.warps.group import mean_matrix

CANDIDATES = 3  # for the first reference
# An outlier is this many robust standard deviations from the median, and also far off in itself.
OUTLYING = 3.0
POOR_FIT = 0.7  # of the median score, which is the fourth power of the correlation
# Two people's heads correlate about this well without a warp. Rescans of one do better, and must not set
# the standard for the others.
BETWEEN_PEOPLE = 0.82
ODD_VOLUME = 2.0  # times the median, or the reverse
# A subject counts towards the template's pose if it lies within this angle and distance of the typical one.
NEAR_DEGREES = 35
NEAR_RADII = 2.0
MARGIN = 0.3  # radii around the subjects' tissue


def _deviations(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return how many robust standard deviations each value lies above the median, along the first axis."""
    offsets = values - np.median(values, axis=0)
    return np.asarray(offsets / np.maximum(1.4826 * np.median(np.abs(offsets), axis=0), 1e-9))


def most_typical(outlines: NDArray[np.float64]) -> list[int]:
    """Return the few subjects that are nearest the median in size and shape.

    `outlines` (subject, point, 3) lie in each one's tissue.
    """
    widths = np.log([np.linalg.eigvalsh(np.cov(outline.T)) + 1e-12 for outline in outlines])
    distances = np.abs(widths - np.median(widths, axis=0)).sum(axis=1)
    return np.argsort(distances, kind="stable")[:CANDIDATES].tolist()


def best_reference(backend: Backend, scans: Sequence[Scan], first: Round) -> int:
    """Return which of a few scans the others fit best. A bad scan may be typical in its shape."""
    if len(scans) < CANDIDATES:
        return 0
    totals = np.zeros(len(scans))
    for one, other in itertools.combinations(range(len(scans)), 2):
        totals[[one, other]] += fitted(backend, scans[one], scans[other], None, first)[1]
    return int(np.argmax(totals))


def outliers(correlations: NDArray[np.float64], poses: Matrix, are_warped: bool) -> NDArray[np.bool_]:
    """Return which subjects fit far worse than most, or only at an unlikely size."""
    scores, volumes = correlations**4, np.log(np.abs(np.linalg.det(poses)))
    usual = np.median(scores) if are_warped else min(np.median(scores), BETWEEN_PEOPLE**4)
    fits_poorly = (scores < POOR_FIT * usual) & (_deviations(scores) < -OUTLYING)
    is_odd = (np.abs(volumes - np.median(volumes)) > np.log(ODD_VOLUME)) & (
        np.abs(_deviations(volumes)) > OUTLYING
    )
    return np.asarray(fits_poorly | is_odd)


def _rigid_parts(poses: Matrix, centre: NDArray[np.float64]) -> Matrix:
    """Return each pose without its scales and shears, which are taken to act about the `centre`."""
    left, _, right = np.linalg.svd(poses[:, :3, :3])
    rigid = np.tile(np.eye(4), (len(poses), 1, 1))
    rigid[:, :3, :3] = left @ right
    rigid[:, :3, 3] = poses[:, :3] @ np.append(centre, 1) - rigid[:, :3, :3] @ centre
    return rigid


def mean_pose(poses: Matrix, centre: NDArray[np.float64], radius: float, stays: bool) -> Matrix:
    """Return the matrix to take out of the poses (subject, 4, 4), so that the template is unbiased.

    Every subject's size and shape counts. The place and angle of one that lies far from the others do not,
    or a single scan on its side would tilt the template. If the template `stays` where it is, nobody's do.
    """
    rigid = _rigid_parts(poses, centre)
    if stays:
        return mean_matrix(inverse(rigid) @ poses)
    turns = rigid[:, :3, :3].reshape(len(poses), 9)
    degrees = np.degrees(np.arccos(np.clip((turns @ turns.T - 1) / 2, -1, 1)))
    typical = int(np.argmin(degrees.sum(axis=1).round(6)))
    places = poses[:, :3] @ np.append(centre, 1)
    is_turned = degrees[typical] > NEAR_DEGREES
    middle = np.median(places[~is_turned], axis=0)
    is_far = is_turned | (np.linalg.norm(places - middle, axis=1) > NEAR_RADII * radius)
    # Logarithms are taken about the typical pose, since the whole group may be turned from the reference.
    usual = rigid[typical].copy()
    usual[:3, 3] += middle - places[typical]
    relative = np.where(is_far[:, None, None], inverse(rigid), inverse(usual)) @ poses
    return usual @ mean_matrix(relative)


def covering_grid(outlines: NDArray[np.float64], poses: Matrix, radius: float, size: float) -> Grid:
    """Return a grid along RAS, with cubic voxels of `size` mm, that holds the subjects' tissue."""
    points = np.array(
        [
            transformed(RAS_TO_DICOM @ inverse(pose), outline)
            for pose, outline in zip(poses, outlines, strict=True)
        ]
    )
    # One subject's long neck does not lengthen it.
    low = np.floor((np.quantile(points.min(axis=1), 0.25, axis=0) - MARGIN * radius) / size)
    high = np.ceil((np.quantile(points.max(axis=1), 0.75, axis=0) + MARGIN * radius) / size)
    affine = RAS_TO_DICOM @ np.diag([size, size, size, 1]) @ translation(low)
    return Grid.checked((high - low + 1).tolist(), affine, "ORIG", "the template")


def mask_from(with_signal: NDArray[np.float32], subjects: int) -> NDArray[np.uint8]:
    """Return the voxels where most subjects have signal, and any holes among them, such as ventricles."""
    from scipy import ndimage

    return np.asarray(ndimage.binary_fill_holes(2 * with_signal > subjects), np.uint8)
