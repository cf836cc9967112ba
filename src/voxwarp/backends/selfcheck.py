"""One table of cases that holds a backend to the NumPy one. The tests, `doctor` and `auto` all use it."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from voxwarp.backends.protocol import (
    ENDLESS,
    FUNCTIONALS,
    ITK_MARGIN,
    STENCILS,
    AxisRate,
    Backend,
    FieldOutput,
    ImageOptions,
    Points,
    Rounding,
    Stages,
)
from voxwarp.backends.reference.backend import NumpyBackend
from voxwarp.backends.weights import TAPS, prefilter
from voxwarp.device_arrays import Array, to_host
from voxwarp.frozen import cached_property
from voxwarp.grid import Grid, Shape
from voxwarp.volume import SHORT_INTEGERS, Header, Slab, Sliced, Stack, read_all

# Wider than a CUDA block and longer than its strips; a second grid is shorter than every kernel.
SHAPES: dict[str, Shape] = {"": (37, 18, 11), " on a thin grid": (3, 70, 1)}
TURNED = np.array([[0, -1.1, 0.1, 9], [0.9, 0.1, 0, -4], [0, 0.1, 1.3, 2], [0, 0, 0, 1]])
# Chosen so that no point lies within rounding of a face, or of midway between two voxels.
TILT = np.array(
    [[1, 0.02, -0.03, 0.3737], [-0.02, 0.98, 0.004, -0.6137], [0.003, 0, 1.02, 0.1137], [0, 0, 0, 1]]
)


@dataclass(frozen=True)
class Case:
    name: str
    run: Callable[[Backend], list[Any]]
    tolerance: float = 2e-5  # of the largest expected value

    @cached_property
    def _expected(self) -> list[Any]:
        return self.run(NumpyBackend(1))

    def error(self, backend: Backend) -> float:
        """The largest difference from NumPy, as a share of the tolerance."""
        shares = []
        for found, expected in zip(self.run(backend), self._expected, strict=True):
            scale = self.tolerance * max(np.abs(expected).max(), 1e-3)
            shares.append(np.abs(to_host(found) - expected).max() / scale)
        return float(np.nan_to_num(np.max(shares), nan=np.inf))


def _noise(count: int, shape: Shape) -> Array:
    return np.random.default_rng(1).standard_normal((count, *shape[::-1]), np.float32)


def _waves(shape: Shape) -> Array:
    z, y, x = np.indices(shape[::-1])
    return np.array([np.sin(0.2 * x + 0.15 * y + c) * np.cos(0.25 * z - c) for c in range(3)], np.float32)


def _setting(backend: Backend, shape: Shape) -> tuple[Any, Points, FieldOutput]:
    grid = Grid(shape, TURNED)
    points = Points.of(grid, backend.to_device(0.7 * _waves(shape)[::-1])).through(TILT)
    return grid.to_voxel, points, FieldOutput(TILT, TURNED, TILT - np.eye(4))


def _sample_image(shape: Shape, kernel: str, backend: Backend) -> list[Any]:
    to_voxel, points, _ = _setting(backend, shape)
    volumes, matrices = backend.to_device(_noise(2, shape) + 1), np.stack([to_voxel, TILT @ to_voxel])
    aligned = Points(shape, TURNED)
    shifts, scale = (backend.to_device(_waves(shape)[n : n + 1]) for n in (0, 1))
    limits, gains = np.array([[0.5, 2], [-1, 1.5]]), np.array([2, 0.5])
    everything = ImageOptions(
        ITK_MARGIN, -3, limits, gains, scale, shifts, shift_axis=1, sigma=(0.7, 1, 1.6), cutoff=2.1
    )
    variants = (
        (points, ImageOptions(cutoff=1.01)),
        (aligned, ImageOptions(cutoff=1.01)),
        (points, everything),
    )
    return [backend.sample_image(volumes, where, matrices, kernel, options) for where, options in variants]


def _sample_series(shape: Shape, kernel: str, backend: Backend) -> list[Any]:
    """Volumes with one matrix, in a slab. The points run forwards, backwards, and far apart."""
    to_voxel, points, _ = _setting(backend, shape)
    volumes, mirror = backend.interleaved(backend.to_device(_noise(11, shape))), np.diag([-0.8, 1, 1, 1])
    mirror[0, 3] = shape[0] - 1.03
    options = ImageOptions(fill=2, limits=np.arange(11)[:, None] / 9 + [-2, 1], gains=np.arange(1, 12) / 11)
    slab = replace(points, first_plane=1)
    return [
        backend.sample_image(volumes, slab, np.stack([matrix @ to_voxel] * 11), kernel, options)
        for matrix in (np.eye(4), mirror, np.diag([2.3, 1, 1, 1]))
    ]


def _vote(shape: Shape, kernel: str, backend: Backend) -> list[Any]:
    to_voxel, points, _ = _setting(backend, shape)
    labels = backend.to_device(np.rint(2 * _waves(shape)[:1] + (_noise(1, shape) > 1.5)))
    return [
        backend.sample_image(
            labels, points, to_voxel[None], kernel, ImageOptions(fill=9, sigma=(1, 0.6, 1.3), cutoff=4)
        )
    ]


def _filter_axis(shape: Shape, backend: Backend) -> list[Any]:
    volumes = backend.to_device(_noise(2, shape))
    pads: list[Shape] = [(3, 1, 2), (0, 2, 0), (0, 0, 3)]
    return [
        backend.filter_axis(volumes, axis, prefilter(kernel), pads[axis], fill)
        for axis in range(3)
        for kernel, fill in (("bspline5", None), ("bspline5", 0.5), ("bspline3", None))
    ]


def _weighted_sum(shape: Shape, backend: Backend) -> list[Any]:
    first, second = backend.to_device(_waves(shape)), backend.to_device(_noise(3, shape))
    return [
        *backend.weighted_sum([first], [-3]),
        *backend.weighted_sum([first, second], [2, -0.5], out=first),
    ]


def _sample_warp(shape: Shape, kernel: str, backend: Backend) -> list[Any]:
    to_voxel, points, output = _setting(backend, shape)
    field = backend.to_device(_noise(3, shape))
    variants = ((points, ENDLESS), (points, ITK_MARGIN), (Points(shape, TURNED), ENDLESS))
    along_y = backend.to_device(_noise(3, shape) * np.array([0, 1, 0], np.float32).reshape(3, 1, 1, 1))
    return [
        *(backend.sample_warp(field, to_voxel, where, kernel, output, margin) for where, margin in variants),
        backend.sample_warp(along_y, to_voxel, replace(points, first_plane=2), kernel, output, lone_axis=1),
    ]


def _invert_warp(shape: Shape, kernel: str, backend: Backend) -> list[Any]:
    to_voxel, points, output = _setting(backend, shape)
    out, residual = backend.invert_warp(
        backend.to_device(_waves(shape)), to_voxel, points, kernel, output, 1e-5
    )
    return [out, residual.misses, float(residual.worst < 1e-4)]


def _refine_root(shape: Shape, kernel: str, backend: Backend) -> list[Any]:
    root, square = backend.to_device(_waves(shape) / 2), backend.to_device(_waves(shape))
    out, residual = backend.refine_root(root, square, Grid(shape, TURNED).to_voxel, kernel, 0.0)
    return [out, 1 + residual.rms, 1 + residual.worst, residual.misses]


def _jacobian(shape: Shape, stencil: str, backend: Backend) -> list[Any]:
    to_voxel = Grid(shape, TURNED).to_voxel
    out, _ = backend.jacobian(backend.to_device(_waves(shape)), to_voxel, FUNCTIONALS, stencil)
    slab, _ = backend.jacobian(
        backend.to_device(_waves(shape)), to_voxel, FUNCTIONALS, stencil, range(shape[2] // 2, shape[2])
    )
    return [out, slab, backend.jacobian(backend.to_device(_noise(3, shape)), to_voxel, (), stencil)[1]]


def _box(backend: Backend, level: float = 0.0) -> tuple[Array, Array]:
    """Smooth noise and a ragged mask, in a padded box."""
    shape = (48, 11, 9)
    volumes, mask = _noise(3, shape), np.zeros((1, *shape[::-1]), np.float32)
    mask[0, 1:-1, 1:-1, :-1] = volumes[0, 1:-1, 1:-1, :-1] > -1
    mask[0, 4, 5, 6] = 1
    for axis in (1, 2, 3):
        volumes = volumes + np.roll(volumes, 1, axis)
    return backend.to_device((volumes + np.float32(level)) * mask), backend.to_device(mask)


def _conductance(backend: Backend) -> list[Any]:
    _, mask = _box(backend)
    totals = np.abs(_noise(6, (48, 11, 9))) * np.array([4, 4, 4, 2, 2, 2], np.float32).reshape(6, 1, 1, 1)
    rates = [AxisRate(0.1, 2, 4, 0.2, 5, 1.5), AxisRate(0.05, 1, 3, 0, 3, 2), AxisRate()]
    return [
        *backend.conductance(mask, backend.to_device(totals), rates),
        *backend.conductance(mask, None, rates),
    ]


def _diffuse(backend: Backend) -> list[Any]:
    volumes, mask = _box(backend)
    inside = to_host(mask)[0]
    links = [inside * np.roll(inside, -1, axis) for axis in (2, 1, 0)] * np.abs(_noise(3, (48, 11, 9))) / 30
    backend.diffuse(volumes, mask, [backend.to_device(links / n) for n in (1, 2, 3)])
    one, _ = _box(backend)
    backend.diffuse(one[:1], mask, [backend.to_device(links)])  # too few to give each thread its own
    return [volumes, one]


def _difference_moments(backend: Backend) -> list[Any]:
    return [backend.difference_moments(*_box(backend, level=1e4), (6, 5, 4))]


def _local_smoothness(level: float, backend: Backend) -> list[Any]:
    volumes, mask = _box(backend, level)
    columns = [(dx, dy, 3 - abs(dx) - abs(dy) // 2) for dx in range(-2, 3) for dy in range(-3, 4)]
    totals = backend.xp.zeros((6, *mask.shape[1:]), np.float32)
    backend.local_smoothness(volumes, mask, mask, np.array(columns, np.int32), totals)
    return [totals]


def _autocorrelation(backend: Backend) -> list[Any]:
    offsets = np.random.default_rng(2).integers(-9, 10, (21, 3), np.int32)
    return [backend.autocorrelation(*_box(backend, level=50), (6, 5, 4), np.array([0, -0.5, 0.25]), offsets)]


def _stream(backend: Backend) -> list[Any]:
    series = Stack(Header("check", Grid(SHAPES[""], TURNED), 5), _noise(5, SHAPES[""]))
    stages = Stages(
        lambda first, batch, upload: Slab(first, 0, upload(batch)), lambda slab, _: slab, series.header.grid
    )
    return [read_all(Sliced(series.header, lambda finish: backend.stream(series, stages, finish)))]


def _to_floats(backend: Backend) -> list[Any]:
    values = 30 * _noise(3, (13, 11, 9))
    stored = [
        (values if kind[0] != "u" else np.abs(values)).astype(kind) for kind in (*SHORT_INTEGERS, "float32")
    ]
    return [part for one in stored for part in backend.as_floats(backend.to_device(one), ranges=True)]


def _to_integers(backend: Backend) -> list[Any]:
    values = backend.to_device(np.rint(600 * _noise(3, (13, 11, 9))) / np.float32(4))
    ways = [*map(Rounding, SHORT_INTEGERS), Rounding("int8", True, 4e-7), Rounding("int16", False, 0)]
    return [to_host(part).astype(float) for way in ways for part in backend.as_integers(values, way)]


def _all_cases() -> Iterator[Case]:
    for where, shape in SHAPES.items():
        for kernel in (*(name for name in TAPS if "-" not in name), "gaussian"):
            yield Case(f"sample_image {kernel}{where}", partial(_sample_image, shape, kernel))
        for kernel in ("label", "multilabel"):
            yield Case(f"sample_image {kernel}{where}", partial(_vote, shape, kernel))
        for kernel in ("linear", "cubic", "quintic", "wsinc5-warp", "bspline3"):
            yield Case(f"sample_warp {kernel}{where}", partial(_sample_warp, shape, kernel))
            yield Case(f"invert_warp {kernel}{where}", partial(_invert_warp, shape, kernel))
            yield Case(f"refine_root {kernel}{where}", partial(_refine_root, shape, kernel))
        for stencil in STENCILS:
            yield Case(f"jacobian {stencil}{where}", partial(_jacobian, shape, stencil))
        yield Case(f"filter_axis{where}", partial(_filter_axis, shape))
        yield Case(f"weighted_sum{where}", partial(_weighted_sum, shape))
    for kernel in ("NN", "linear", "cubic", "lanczos", "wsinc5"):
        yield Case(f"sample_image {kernel} of a still series", partial(_sample_series, (21, 6, 4), kernel))
    yield Case("conductance", _conductance)
    yield Case("diffuse", _diffuse)
    yield Case("difference_moments", _difference_moments)
    yield Case("local_smoothness", partial(_local_smoothness, 0.0))
    yield Case("local_smoothness under a large mean", partial(_local_smoothness, 1e4), 1e-3)
    yield Case("autocorrelation", _autocorrelation)
    yield Case("to_floats", _to_floats)
    yield Case("to_integers", _to_integers)
    yield Case("stream", _stream)


@cache
def cases() -> tuple[Case, ...]:
    """Each keeps NumPy's answer, for the next device."""
    return tuple(_all_cases())


def cases_for(primitives: Collection[str] | None) -> list[Case]:
    """One case for each primitive named; for None, one of each kind of kernel."""
    usual = (
        "sample_image wsinc5",
        "sample_warp quintic",
        "invert_warp quintic",
        "jacobian afni",
        "diffuse",
        "local_smoothness",
    )
    return [
        case for case in cases() if case.name in (*(usual if primitives is None else primitives), "stream")
    ]


def failures(backend: Backend, chosen: Iterable[Case] | None = None) -> list[str]:
    """A line for each case that the backend gets wrong or cannot run."""
    found = []
    for case in cases() if chosen is None else chosen:
        try:
            if (error := case.error(backend)) > 1:
                found.append(f"{case.name}: off by {error:.3g} times the tolerance")
        except Exception as problem:  # a kernel that does not compile or launch is a finding
            found.append(f"{case.name}: {type(problem).__name__}: {str(problem).strip()[:300]}")
    return found
