"""Telling whether two images have the same contrast, and giving a source its master's if not."""

from dataclasses import replace

import numpy as np

from voxwarp.backends.protocol import ImageOptions, Points
from voxwarp.device_arrays import to_host
from voxwarp.grid import Matrix
from voxwarp.registration.intensity import TISSUE
from voxwarp.registration.metric import FIVE_WIDE, Metric
from voxwarp.registration.pyramid import Pyramid
from voxwarp.registration.scan import Scan

# The contrasts are the same if this share of the score comes from windows that correlate positively. Two T1
# images give about 0.98, a T1 and a T2 about 0.35, and whole heads in T1 and proton density up to 0.86.
POSITIVE_SHARE = 0.9
BINS = 16  # of the source's values, each with as many voxels
FEWEST_PER_BIN = 8
FAINT = 0.3 * TISSUE  # a value under this is background, and stays so


def is_same_contrast(metric: Metric, pose: Matrix) -> bool:
    """Return whether what is brighter in one image is nearly always brighter in the other, in this pose."""
    positive, either = (
        Metric(metric.backend, metric.fixed, metric.moving, FIVE_WIDE._replace(either_sign=sign)).scores(
            pose[None]
        )
        for sign in (False, True)
    )
    return bool(positive.total[0] >= POSITIVE_SHARE * either.total[0])


def in_masters_contrast(master: Pyramid, source: Pyramid, pose: Matrix, size: float) -> Scan:
    """Return the source with each value replaced by the master's median where the source has that value.

    The medians come from the joint histogram of the master's tissue in this pose, on voxels of `size` mm.
    """
    fixed, moving = master.at(size), source.at(size)
    to_voxel = np.stack([moving.grid.to_voxel] * len(moving.channels))
    points = Points.of(fixed.grid).through(pose)
    pulled = master.backend.sample_image(moving.channels, points, to_voxel, "linear", ImageOptions(fill=0))
    wanted, *master_weights = to_host(fixed.channels)
    given, *source_weights = to_host(pulled)
    counts = (np.abs(wanted) > TISSUE / 2) & (np.abs(given) > FAINT)
    for weights in (*master_weights, *source_weights):
        counts &= weights > 0.5
    if np.count_nonzero(counts) < BINS * FEWEST_PER_BIN:
        return source.scan
    order = np.argsort(given[counts], kind="stable")
    medians = [
        [np.median(part) for part in np.array_split(one[counts][order], BINS)] for one in (given, wanted)
    ]
    table = np.column_stack([medians, [0, 0]])
    table = table[:, np.argsort(table[0], kind="stable")]
    channels = source.scan.channels.copy()  # weights are 0 or 1, and 0 stays 0, so they need no care
    for plane in channels[0]:
        plane[...] = np.interp(plane, *table)
    return replace(source.scan, channels=channels)
