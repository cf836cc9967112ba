"""Timing each primitive alone, on a cube of data that is on the device already."""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from voxwarp.backends.protocol import (
    FUNCTIONALS,
    AxisRate,
    Backend,
    Bounds,
    Directions,
    FieldOutput,
    Grading,
    ImageOptions,
    Match,
    Motion,
    Points,
    Rounding,
    StepRule,
    Turning,
    Window,
)
from voxwarp.backends.weights import prefilter
from voxwarp.device_arrays import Array

SIDES = (
    16,
    48,
    128,
)  # voxels; the largest that a device is quick enough for is timed. Each is whole vectors.
PATIENCE = 0.5  # seconds that one call may take
RUNS = 3  # the quickest counts, since the first may compile a kernel
BOX_VOLUMES = 8  # for the smoothness primitives
_TAPS = (0.4, 0.2, 0.1)
_TILT = np.array([[1, 0.02, 0, 0.3], [-0.02, 1, 0.01, 0.2], [0, -0.01, 1, 0.4], [0, 0, 0, 1]])


class Timed(NamedTuple):
    """A call of a primitive, and how many points a `Workload` would count for it."""

    run: Callable[[], Any]
    points: int


def smooth_field(side: int) -> Array:
    """Return a warp (3, z, y, x) that moves points by up to a voxel or two, and does not fold."""
    z, y, x = np.ogrid[:side, :side, :side]
    return np.array(
        [1.5 * np.sin(0.1 * x + 0.15 * y + c) * np.cos(0.12 * z - c) for c in range(3)], np.float32
    )


def _noise(count: int, side: int) -> Array:
    return np.random.default_rng(0).random((count, side, side, side), np.float32) - np.float32(0.5)


def _sampling(backend: Backend, side: int) -> Iterator[tuple[str, Callable[[], Any]]]:
    shape, eye, total = (side, side, side), np.eye(4), FieldOutput.total()
    waves = smooth_field(side)
    field, half, labels = map(backend.to_device, (waves, waves / 2, np.rint(waves[:1] / 2)))
    image, moved = backend.to_device(_noise(1, side)), Points(shape, eye, field)
    sample = partial(backend.sample_image, points=moved, to_voxel=_TILT[None])
    for kernel in ("linear", "bspline3", "quintic", "wsinc5", "gaussian"):
        yield f"sample_image {kernel}", partial(sample, image, kernel=kernel)
    for kernel in ("label", "multilabel"):
        yield f"sample_image {kernel}", partial(sample, labels, kernel=kernel, options=ImageOptions(cutoff=4))
    for kernel in ("linear", "cubic", "quintic", "wsinc5-warp"):
        yield f"sample_warp {kernel}", partial(backend.sample_warp, field, eye, moved, kernel, total)
    for kernel in ("linear", "quintic"):
        invert = partial(backend.invert_warp, field, eye, Points(shape, eye), kernel, total, 1e-4)
        yield f"invert_warp {kernel}", invert
        yield f"refine_root {kernel}", partial(backend.refine_root, half, field, eye, kernel, 0.2)
    yield "jacobian", partial(backend.jacobian, field, eye, FUNCTIONALS[:3], "afni")
    yield "weighted_sum", partial(backend.weighted_sum, [field, half], [1, 2])
    yield "filter_axis", partial(backend.filter_axis, image, 1, prefilter("bspline3"), (0, 0, 0), "mirror")
    yield "to_floats", partial(backend.as_floats, image, ranges=True)
    yield "to_integers", partial(backend.as_integers, image, Rounding("int16"))
    tensors = Directions("tensors", (0, 1, 2, 3, 4, 5), (0, 0, 0, 0, 0, 0))
    stored = backend.to_device(np.concatenate([waves + 3, waves / 4]))
    yield "encode_directions", partial(backend.encode_directions, stored, tensors)
    logarithms = backend.encode_directions(stored, tensors)
    yield "turn_directions", partial(backend.turn_directions, logarithms, tensors, Turning(eye, field))
    listed = backend.to_device((np.indices(shape) + waves).reshape(3, -1))
    bounds, strides = Bounds(shape, "fill", 0), (side * side, side, 1)
    yield "place_points", partial(backend.place_points, listed, bounds, shape)
    yield (
        "pick_voxels",
        partial(backend.pick_voxels, image.reshape(1, -1), strides, listed, bounds, np.float32(0)),
    )


def _registration(backend: Backend, side: int) -> Iterator[tuple[str, Callable[[], Any]]]:
    def zeros(channels: int) -> Array:
        return backend.xp.zeros((channels, side, side, side), np.float32)

    image, field = backend.to_device(_noise(1, side)), backend.to_device(smooth_field(side))
    match, motion = Match(zeros(1), zeros(1), zeros(3), zeros(2)), Motion(zeros(3), zeros(1))
    window, rule = Window(_TAPS, (0.01, 0.01), False), StepRule(_TAPS, 0.5, 1, 0.1, _TAPS)
    yield "smooth", partial(backend.smooth, image, [_TAPS] * 3)
    yield "weigh_voxels", partial(backend.weigh_voxels, image, _TAPS, 0.1)
    yield "correlate", partial(backend.correlate, image, image, _TILT[None], field, window, match)
    yield "pose_sums", partial(backend.pose_sums, match)
    yield "step_field", partial(backend.step_field, field, match, motion, rule, match.spare)


def _simulation(backend: Backend, side: int) -> Iterator[tuple[str, Callable[[], Any]]]:
    """As a `Workload` counts them, the first includes the Fourier transform, and the second the clusters."""
    ones = backend.to_device(np.ones((1, side, side, side), np.float32))
    thresholds = backend.to_device(np.array([2.0, 2.5, 3.0], np.float32))
    fields, grading = backend.draw_spectra(ones, 0, range(1)), Grading(ones, thresholds, 0, rescales=True)
    yield "draw_spectra", lambda: backend.fourier_transform(backend.draw_spectra(ones, 0, range(1)))
    yield "grade_fields", lambda: backend.largest_clusters(backend.grade_fields(fields, grading), 3)


def _smoothness(backend: Backend, side: int) -> dict[str, Timed]:
    inside = np.zeros((1, side, side, side), np.float32)
    inside[0, 1:-1, 1:-1, :-1] = 1
    volumes, mask = backend.to_device(_noise(BOX_VOLUMES, side) * inside), backend.to_device(inside)
    links, totals = (backend.xp.zeros((count, side, side, side), np.float32) for count in (3, 6))
    cube = np.indices((9, 9, 9), np.int32).reshape(3, -1)[::-1].T - 4
    sphere = np.ascontiguousarray(cube[(cube**2).sum(axis=1) <= 16])
    heights = {(dx, dy): dz for dx, dy, dz in sphere.tolist()}  # the last of each column is its top
    columns = np.array(
        [(dx, dy, h) for dy, h, dx in sorted((y, h, x) for (x, y), h in heights.items())], np.int32
    )
    reference, means, voxels = (1, 1, 1), np.zeros(BOX_VOLUMES), int(inside.sum())
    calls: dict[str, Callable[[], Any]] = {
        "diffuse": partial(backend.diffuse, volumes, mask, [links] * 8),
        "difference_moments": partial(backend.difference_moments, volumes, mask, reference),
        "local_smoothness": partial(backend.local_smoothness, volumes, mask, mask, columns, totals),
        "autocorrelation": partial(backend.autocorrelation, volumes, mask, reference, means, sphere),
        "medians": partial(backend.medians, volumes.reshape(BOX_VOLUMES, -1)),
    }
    timed = {name: Timed(run, BOX_VOLUMES * voxels) for name, run in calls.items()}
    timed["diffuse"] = Timed(calls["diffuse"], 8 * BOX_VOLUMES * voxels)
    timed["conductance"] = Timed(partial(backend.conductance, mask, totals, [AxisRate(0.1)] * 3), voxels)
    return timed


def primitives(backend: Backend, side: int) -> dict[str, Timed]:
    """Return a call of each primitive on a cube of that `side`, under its name in a `Workload`."""
    timed = {
        name: Timed(run, side**3) for name, run in (*_sampling(backend, side), *_registration(backend, side))
    }
    timed |= {name: Timed(run, 2 * side**3) for name, run in _simulation(backend, side)}  # a pair of fields
    return timed | _smoothness(backend, side)


def seconds(run: Callable[[], Any], backend: Backend) -> float:
    """Return the shortest time that a call takes, with the wait for the device."""
    times = []
    for _ in range(RUNS):
        backend.synchronize()
        start = time.perf_counter()
        run()
        backend.synchronize()
        times.append(time.perf_counter() - start)
    return min(times)


def affordable_side(backend: Backend) -> int:
    """Return the largest of SIDES on which one of the slower primitives should keep within PATIENCE."""
    for side, larger in itertools.pairwise(SIDES):
        slow = dict(_sampling(backend, side))["invert_warp quintic"]
        if seconds(slow, backend) * (larger / side) ** 3 > PATIENCE:
            return side
    return SIDES[-1]
