"""The metric against its definition, and its derivatives against finite differences."""

import itertools

import numpy as np
import pytest
from fields import close, noise

from voxwarp.backends.cpu import CpuBackend
from voxwarp.backends.library import runnable_builds
from voxwarp.backends.protocol import Match, Motion, StepRule, Window
from voxwarp.backends.reference.backend import NumpyBackend
from voxwarp.device_arrays import to_host
from voxwarp.grid import Grid, translation
from voxwarp.registration.metric import FIVE_WIDE, THREE_WIDE, Metric
from voxwarp.registration.pyramid import Level

WINDOWS = [FIVE_WIDE, THREE_WIDE, FIVE_WIDE._replace(either_sign=False)]
STILL = np.eye(4)[None]


def images(shape=(11, 10, 19), sigma=1):
    """A master, a source that correlates with it in part and with either sign, and weights for the master."""
    first, second, third = np.moveaxis(noise(sigma, shape, 3), -1, 0)
    return 0.2 * first, 0.2 * first * np.tanh(third + 0.5) + 0.1 * second, np.clip(1 + third, 0, 1)


def level(backend, *channels):
    return Level(backend.to_device(np.array(channels, np.float32)), Grid(channels[0].shape[::-1], np.eye(4)))


def score_by_definition(master, source, weights, window):
    taps = np.array([*window.taps[:0:-1], *window.taps])
    kernel = np.einsum("i,j,k->ijk", taps, taps, taps)
    windows = [
        np.lib.stride_tricks.sliding_window_view(np.pad(one, 2), (5, 5, 5))
        for one in (master, source, weights)
    ]
    first, second, counts = (one.reshape(-1, 125) for one in windows)
    counts = counts * kernel.ravel()
    share = counts.sum(axis=1)

    def mean(values):
        return (counts * values).sum(axis=1) / np.maximum(share, 1e-12)

    first, second = first - mean(first)[:, None], second - mean(second)[:, None]
    correlation = mean(first * second) / np.sqrt(
        (mean(first**2) + window.floors[0]) * (mean(second**2) + window.floors[1])
    )
    return (share * np.where(window.either_sign | (correlation > 0), correlation, 0) ** 4).sum()


@pytest.mark.parametrize("window", WINDOWS)
def test_the_score_and_its_slope_follow_the_definition(backend, window):
    master, source, weights = images()
    metric = Metric(backend, level(backend, master, weights), level(backend, source), window)
    expected = score_by_definition(master, source, weights, window)
    assert metric.scores(STILL).total[0] == pytest.approx(expected, rel=1e-4)

    match = Match(metric.empty(1), metric.empty(1), metric.empty(3), None)
    metric.compare(STILL, None, match)
    slope = to_host(match.slope)[0]
    for voxel in ((0, 0, 0), (5, 4, 9), (10, 3, 18), (2, 9, 16)):
        nudge = np.zeros_like(source)
        nudge[voxel] = 1e-5
        above, below = (
            score_by_definition(master, source + sign * nudge, weights, window) for sign in (1, -1)
        )
        close(slope[voxel], (above - below) / 2e-5, 1e-3 * np.abs(slope).max())


@pytest.mark.parametrize("window", WINDOWS)
def test_the_gradient_by_the_pose_matches_finite_differences(backend, window):
    whole, source, _ = images((30, 31, 32), sigma=3)
    master = whole[7:-7, 7:-7, 7:-7]  # well inside the source, so that the overlap does not change
    weights = np.pad(np.ones(np.array(master.shape) - 2), 1)
    metric = Metric(backend, level(backend, master, weights), level(backend, source), window)
    # On whole voxels, the mean of the interpolant's slopes to either side is the image's central difference.
    pose = translation([8, 6, 8])
    from_middle = translation((np.array(master.shape[::-1]) - 1) / 2)
    differences = []
    for row, column in itertools.product(range(3), range(4)):
        change = np.zeros((4, 4))
        change[row, column] = 0.01 if column == 3 else 0.002
        poses = [
            pose @ from_middle @ (np.eye(4) + sign * change) @ np.linalg.inv(from_middle) for sign in (1, -1)
        ]
        above, below = metric.scores(np.array(poses)).total
        differences.append((above - below) / (2 * change[row, column]))
    gradient, differences = (
        metric.scores(pose[None]).gradient[0].reshape(3, 4),
        np.reshape(differences, (3, 4)),
    )
    for part in (np.s_[:, :3], np.s_[:, 3]):
        close(gradient[part], differences[part], 0.01 * np.abs(differences[part]).max())


def test_a_hole_in_a_mask_leaves_no_edge(backend):
    weights = np.ones((9, 9, 20), np.float32)
    weights[3:6, 3:6, 4:7] = 0
    image = backend.to_device(np.stack([0.7 * weights, weights]))
    values, kept = to_host(backend.weigh_voxels(image, (0.32, 0.32, 0.02), None))
    close(values, 0.7, 1e-5)
    close(kept, weights, 1e-6)


@pytest.mark.parametrize("build", runnable_builds())
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (2, 3, 16), (3, 2, 17), (19, 5, 32), (33, 21, 15), (9, 40, 330)]
)
def test_stages_are_right_at_every_end_of_a_row_and_a_strip(build, shape):
    rng = np.random.default_rng(0)
    warped, slope, field = (rng.standard_normal((count, *shape), np.float32) / 3 for count in (1, 1, 3))
    rule = StepRule((0.4, 0.2, 0.1), 0.5, 2, 0.5, (0.6, 0.15, 0.05))
    results = []
    for device in (NumpyBackend(1), CpuBackend(1, build), CpuBackend(3, build)):
        moved, match = np.empty_like(field), Match(warped, slope, field, None)
        device.step_field(field, match, Motion(np.zeros_like(field), np.zeros_like(slope)), rule, moved)
        match = Match(np.empty_like(slope), np.empty_like(slope), np.empty_like(field), None)
        source = np.pad(slope, [(0, 0), (1, 1), (1, 1), (1, 1)])
        device.correlate(
            warped, source, translation(1)[None], field, Window((0.2, 0.2, 0.2), (0.01, 0.01), True), match
        )
        results.append(np.concatenate([moved, match.slope]))
    close(results[1], results[0], 2e-4)
    np.testing.assert_array_equal(results[1], results[2])
