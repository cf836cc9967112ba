"""One table of cases that holds a backend to the NumPy one. The tests, `doctor` and `auto` all use it.

Each case is a function that runs a primitive on small, fixed inputs, and returns a list of its results. It is
run on the backend and on NumPy, and the two lists are compared.
"""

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
    Beyond,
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
from voxwarp.backends.reference.backend import NumpyBackend
from voxwarp.backends.weights import TAPS, prefilter
from voxwarp.device_arrays import Array, to_host
from voxwarp.frozen import cached_property
from voxwarp.grid import Grid, Shape
from voxwarp.volume import SHORT_INTEGERS, Header, Stack, numbered
from voxwarp.work import Slab, Upload, Work

# The grids, under the words that they add to a case's name. The first is wider than a CUDA block and longer
# than its strips. The second is too thin for the taps of any interpolation.
SHAPES: dict[str, Shape] = {"": (37, 18, 11), " on a thin grid": (3, 70, 1)}
# The grids' matrix from voxels to mm, whose axes are swapped, flipped and oblique.
TURNED = np.array([[0, -1.1, 0.1, 9], [0.9, 0.1, 0, -4], [0, 0.1, 1.3, 2], [0, 0, 0, 1]])
# A small move, chosen so that no point lies within rounding of a face, or of midway between two voxels.
TILT = np.array(
    [[1, 0.02, -0.03, 0.3737], [-0.02, 0.98, 0.004, -0.6137], [0.003, 0, 1.02, 0.1137], [0, 0, 0, 1]]
)
_BOX_SHAPE: Shape = (48, 11, 9)  # of the padded box that the smoothness primitives take
_BOX_REFERENCE: Shape = (6, 5, 4)  # a voxel of that box which lies in its mask
_STORED_SHAPE: Shape = (13, 11, 9)  # of the volumes that are converted
_TAPS = (0.4, 0.2, 0.1)  # of registration's averages
_SERIES_LENGTH = 11  # volumes: one whole interleaved group, and part of another
# What is checked when a job does not say what it will use: one case for each kind of kernel.
_USUAL_CASES = (
    "sample_image wsinc5",
    "sample_warp quintic",
    "invert_warp quintic",
    "jacobian afni",
    "diffuse",
    "local_smoothness",
)


@dataclass(frozen=True)
class Case:
    """One check of a backend. `run` returns a list of arrays and numbers, which should match NumPy's."""

    name: str
    run: Callable[[Backend], list[Any]]
    tolerance: float = 2e-5  # as a share of each result's largest expected value

    @cached_property
    def _expected(self) -> list[Any]:
        return self.run(NumpyBackend(1))

    def error(self, backend: Backend) -> float:
        """Return the largest difference from NumPy, as a multiple of the tolerance. A NaN gives infinity."""
        shares = []
        for found, expected in zip(self.run(backend), self._expected, strict=True):
            scale = self.tolerance * max(np.abs(expected).max(), 1e-3)
            shares.append(np.abs(to_host(found) - expected).max() / scale)
        return float(np.nan_to_num(np.max(shares), nan=np.inf))


def _noise(count: int, shape: Shape) -> Array:
    """Return `count` volumes of white noise, which is the same on every call."""
    return np.random.default_rng(1).standard_normal((count, *shape[::-1]), np.float32)


def _waves(shape: Shape) -> Array:
    """Return three smooth volumes with values from -1 to 1, which can serve as a warp."""
    z, y, x = np.indices(shape[::-1])
    return np.array([np.sin(0.2 * x + 0.15 * y + c) * np.cos(0.25 * z - c) for c in range(3)], np.float32)


def _sampling_inputs(backend: Backend, shape: Shape) -> tuple[Any, Points, FieldOutput]:
    """Return a grid's `to_voxel`, points near its voxels, and an output that uses all its three matrices."""
    grid = Grid(shape, TURNED)
    points = Points.of(grid, backend.to_device(0.7 * _waves(shape)[::-1])).through(TILT)
    return grid.to_voxel, points, FieldOutput(TILT, TURNED, TILT - np.eye(4))


def _sample_image(shape: Shape, kernel: str, backend: Backend) -> list[Any]:
    """Resample two volumes at warped points, on their own voxels, and then with every option."""
    to_voxel, points, _ = _sampling_inputs(backend, shape)
    volumes = backend.to_device(_noise(2, shape) + 1)
    matrices = np.stack([to_voxel, TILT @ to_voxel])
    on_voxels = Points(shape, TURNED)
    every_option = ImageOptions(
        margin=ITK_MARGIN,
        fill=-3,
        limits=np.array([[0.5, 2], [-1, 1.5]]),
        gains=np.array([2, 0.5]),
        shifts=backend.to_device(_waves(shape)[0:1]),
        scale=backend.to_device(_waves(shape)[1:2]),
        shift_axis=1,
        sigma=(0.7, 1, 1.6),
        cutoff=2.1,
    )
    variants = (
        (points, ImageOptions(cutoff=1.01)),
        (on_voxels, ImageOptions(cutoff=1.01)),
        (points, every_option),
    )
    return [backend.sample_image(volumes, where, matrices, kernel, options) for where, options in variants]


def _sample_series(shape: Shape, kernel: str, backend: Backend) -> list[Any]:
    """Resample volumes that share one matrix into a slab, at points that run forwards, back and far apart."""
    to_voxel, points, _ = _sampling_inputs(backend, shape)
    count = _SERIES_LENGTH
    volumes = backend.interleaved(backend.to_device(_noise(count, shape)))
    forwards = np.eye(4)
    backwards = np.diag([-0.8, 1, 1, 1])
    backwards[0, 3] = shape[0] - 1.03
    far_apart = np.diag([2.3, 1, 1, 1])
    options = ImageOptions(
        fill=2, limits=np.arange(count)[:, None] / 9 + [-2, 1], gains=np.arange(1, count + 1) / count
    )
    slab = replace(points, first_plane=1)
    return [
        backend.sample_image(volumes, slab, np.stack([matrix @ to_voxel] * count), kernel, options)
        for matrix in (forwards, backwards, far_apart)
    ]


def _vote(shape: Shape, kernel: str, backend: Backend) -> list[Any]:
    """Resample labels that form smooth regions, with scattered voxels of other labels."""
    to_voxel, points, _ = _sampling_inputs(backend, shape)
    labels = backend.to_device(np.rint(2 * _waves(shape)[:1] + (_noise(1, shape) > 1.5)))
    options = ImageOptions(fill=9, sigma=(1, 0.6, 1.3), cutoff=4)
    return [backend.sample_image(labels, points, to_voxel[None], kernel, options)]


def _filter_axis(shape: Shape, backend: Backend) -> list[Any]:
    """Filter along each axis, with two lengths of filter, and with each kind of edge."""
    volumes = backend.to_device(_noise(2, shape))
    pads: list[Shape] = [(3, 1, 2), (0, 2, 0), (0, 0, 3)]
    edges: list[tuple[str, Beyond]] = [("bspline5", "mirror"), ("bspline5", 0.5), ("bspline3", "hold")]
    return [
        backend.filter_axis(volumes, axis, prefilter(kernel), pads[axis], beyond)
        for axis in range(3)
        for kernel, beyond in edges
    ]


def _listed_points(shape: Shape, backend: Backend) -> Iterator[tuple[Array, Bounds]]:
    """Yield points of each type with each rule. Many lie outside, on a face or midway between two voxels."""
    places = np.rint(4 * _noise(3, (1100, 1, 1)).reshape(3, -1) * np.array(shape)[:, None]) / 4
    places[:, :3] = np.diag([np.nan, np.inf, -np.inf])
    for dtype in (np.float32, np.float64):
        for rule, margin in (("fill", 0.5), ("hold", 0), ("mirror", 0), ("mirror", 1)):
            yield backend.to_device(places.astype(dtype)), Bounds(shape, rule, margin)


def _place_points(shape: Shape, backend: Backend) -> list[Any]:
    """Place points with room to spare. FAR_AWAY is brought near, or it would hide every other error."""
    placed = (backend.place_points(*points, (37, 10, 3)) for points in _listed_points(shape, backend))
    return [np.minimum(to_host(one), 100) for one in placed]


def _pick_voxels(shape: Shape, backend: Backend) -> list[Any]:
    """Pick from two volumes, with values of each size in turn."""
    values = np.abs(30 * _noise(2, shape)).reshape(2, -1)
    strides = (1, shape[0], shape[0] * shape[1])
    fills: list[Any] = 2 * [np.uint8(200), np.int16(-3), np.float32(0.3), np.float64(-0.7)]
    picked = (
        backend.pick_voxels(backend.to_device(values.astype(fill.dtype)), strides, *points, fill)
        for fill, points in zip(fills, _listed_points(shape, backend), strict=True)
    )
    return [to_host(one).astype(float) for one in picked]


_DIRECTIONS = (
    Directions("vectors", (0, 1, 2), (1, 2, 3)),
    Directions("axes", (0, 1, 2), (0, 0, 0)),
    Directions("tensors", (0, 3, 5, 1, 2, 4), (2, 2, 2, 0, 0, 0)),
    Directions("itk tensors", (0, 2, 5, 1, 3, 4), (0, 0, 0, 0, 0, 0), background=-1),
)


def _stored_directions(shape: Shape, directions: Directions) -> Array:
    """Return vectors, or tensors whose eigenvalues lie well apart and may be negative, with a background."""
    noise = _noise(6, shape)
    is_tissue = noise[5] > -0.8
    if len(directions.order) == 3:
        return noise[:3] * is_tissue
    tensors = noise / 8
    tensors[:3] += np.array([1, 6, 3], np.float32).reshape(3, 1, 1, 1)
    tensors[0] -= 2 * (noise[4] > 1)
    return tensors[np.argsort(directions.order)] * is_tissue


def _encode_directions(shape: Shape, backend: Backend) -> list[Any]:
    """Encode each kind that needs it."""
    return [
        backend.encode_directions(backend.to_device(_stored_directions(shape, one)), one)
        for one in _DIRECTIONS[1:]
    ]


def _turn_directions(shape: Shape, backend: Backend) -> list[Any]:
    """Turn each kind by a matrix that reflects, and as a slab within a larger field. A row lies outside."""
    nx, ny, nz = shape
    by_matrix = Turning(
        TURNED @ np.diag([-1, 1, 1, 1]), from_source=np.eye(4)[[1, 2, 0, 3]], to_output=np.diag([1, -1, 1, 1])
    )
    field = backend.to_device(_waves((nx + 1, ny + 2, nz + 1)))
    by_field = by_matrix._replace(field=field, to_voxel=Grid(shape, TURNED).to_voxel, start=(0, 1, 0))
    results = []
    for directions in _DIRECTIONS:
        blended = _stored_directions(shape, directions)
        if directions.kind != "vectors":
            blended = np.float32(0.8) * NumpyBackend(1).encode_directions(
                blended, directions._replace(background=0)
            )
        blended[:, 0, 1] = np.nan
        for turning, first_plane in ((by_matrix, 0), (by_field, 1)):
            results.append(
                backend.turn_directions(backend.to_device(blended), directions, turning, first_plane)
            )
    return results


def _medians(backend: Backend) -> list[Any]:
    """Find the medians of one row, and of odd and even numbers of them, among which some values are equal."""
    table = np.rint(4 * _noise(8, (150, 1, 1))).reshape(8, -1) / np.float32(3)
    return [backend.medians(backend.to_device(table[:rows])) for rows in (1, 7, 8)]


def _weighted_sum(shape: Shape, backend: Backend) -> list[Any]:
    """Scale one field, and add two in place."""
    first = backend.to_device(_waves(shape))
    second = backend.to_device(_noise(3, shape))
    return [
        *backend.weighted_sum([first], [-3]),
        *backend.weighted_sum([first, second], [2, -0.5], out=first),
    ]


def _sample_warp(shape: Shape, kernel: str, backend: Backend) -> list[Any]:
    """Sample a warp with and without a margin and on its own voxels; then one along y alone, in a slab."""
    to_voxel, points, output = _sampling_inputs(backend, shape)
    field = backend.to_device(_noise(3, shape))
    variants = ((points, ENDLESS), (points, ITK_MARGIN), (Points(shape, TURNED), ENDLESS))
    along_y = backend.to_device(_noise(3, shape) * np.array([0, 1, 0], np.float32).reshape(3, 1, 1, 1))
    return [
        *(backend.sample_warp(field, to_voxel, where, kernel, output, margin) for where, margin in variants),
        backend.sample_warp(along_y, to_voxel, replace(points, first_plane=2), kernel, output, lone_axis=1),
    ]


def _invert_warp(shape: Shape, kernel: str, backend: Backend) -> list[Any]:
    """Invert a smooth warp. Its worst residual need only be small, since backends take different steps."""
    to_voxel, points, output = _sampling_inputs(backend, shape)
    field = backend.to_device(_waves(shape))
    out, residual = backend.invert_warp(field, to_voxel, points, kernel, output, tolerance=1e-5)
    return [out, residual.misses, float(residual.worst < 1e-4)]


def _refine_root(shape: Shape, kernel: str, backend: Backend) -> list[Any]:
    """Refine half of a warp as its root. Adding 1 to the residuals gives them an absolute tolerance."""
    root = backend.to_device(_waves(shape) / 2)
    square = backend.to_device(_waves(shape))
    out, residual = backend.refine_root(root, square, Grid(shape, TURNED).to_voxel, kernel, tolerance=0.0)
    return [out, 1 + residual.rms, 1 + residual.worst, residual.misses]


def _jacobian(shape: Shape, stencil: str, backend: Backend) -> list[Any]:
    """Map every functional of a smooth warp, whole and in a slab, and count the folds of a noisy one."""
    to_voxel = Grid(shape, TURNED).to_voxel
    upper_half = range(shape[2] // 2, shape[2])
    whole, _ = backend.jacobian(backend.to_device(_waves(shape)), to_voxel, FUNCTIONALS, stencil)
    slab, _ = backend.jacobian(backend.to_device(_waves(shape)), to_voxel, FUNCTIONALS, stencil, upper_half)
    _, folds = backend.jacobian(backend.to_device(_noise(3, shape)), to_voxel, (), stencil)
    return [whole, slab, folds]


def _weighted_image(shape: Shape) -> Array:
    """Return a textured image and its weights, of which some are 0 and some are 1."""
    waves = _waves(shape)
    return np.stack([waves[0] + _noise(1, shape)[0] / 4, np.clip(0.7 + waves[1], 0, 1)])


def _smooth(shape: Shape, backend: Backend) -> list[Any]:
    """Smooth two volumes, with other taps along each axis."""
    return [backend.smooth(backend.to_device(_noise(2, shape)), [_TAPS, (1, 0, 0), (0.2, 0.2, 0.2)])]


def _weigh_voxels(shape: Shape, backend: Backend) -> list[Any]:
    """Weigh an image without weights by its tissue, and one with weights both so and not."""
    values, weights = _weighted_image(shape)
    plain = backend.to_device(values[None])
    weighted = backend.to_device(np.stack([values * weights, weights]))
    return [
        backend.weigh_voxels(image, _TAPS, tissue)
        for image, tissue in ((plain, 0.1), (weighted, 0.2), (weighted, None))
    ]


def _room(backend: Backend, poses: int, shape: Shape, scored: bool) -> Match:
    """Return the arrays that `correlate` fills."""
    warped, slope, spare, fit = (
        backend.xp.zeros((n * poses, *shape[::-1]), np.float32) for n in (1, 1, 3, 2)
    )
    return Match(warped, slope, spare, fit if scored else None)


def _correlate(shape: Shape, backend: Backend) -> list[Any]:
    """Compare weighted images in two poses, and then plain ones through a field, by positive correlation."""
    master = _weighted_image(shape)
    source = _weighted_image((shape[0] + 2, shape[1] - 1, shape[2] + 1))
    poses = np.stack([TILT, TILT @ TILT @ TILT])
    both = _room(backend, 2, shape, scored=True)
    backend.correlate(
        backend.to_device(master),
        backend.to_device(source),
        poses,
        None,
        Window(_TAPS, (0.01, 0.005), True),
        both,
    )
    one = _room(backend, 1, shape, scored=False)
    images = backend.to_device(master[:1]), backend.to_device(source[:1])
    backend.correlate(
        *images, poses[:1], backend.to_device(_waves(shape)), Window(_TAPS, (0.02, 0.02), False), one
    )
    return [both.warped, both.slope, both.fit, one.warped, one.slope]


def _pose_sums(shape: Shape, backend: Backend) -> list[Any]:
    """Add up the arrays of two poses."""
    arrays = _waves(shape)[:2], _noise(2, shape), _noise(6, shape), np.abs(_noise(4, shape))
    return [backend.pose_sums(Match(*map(backend.to_device, arrays)))]


def _step_field(shape: Shape, backend: Backend) -> list[Any]:
    """Take a step that is cut short in places, from a field whose pressure meets its bounds."""
    field = 2 * _waves(shape) + _noise(3, shape) / 2
    warped, slope, pressure = (backend.to_device(one[None]) for one in _noise(3, shape))
    match = Match(warped, slope, backend.xp.zeros(field.shape, np.float32), None)
    motion = Motion(backend.to_device(_waves(shape)[::-1]), pressure)
    rule = StepRule(force_taps=_TAPS, memory=0.7, gain=2, bulk=0.5, field_taps=(0.6, 0.15, 0.05))
    backend.step_field(backend.to_device(field), match, motion, rule, match.spare)
    return [*motion, match.spare]


def _box(backend: Backend, level: float = 0.0) -> tuple[Array, Array]:
    """Return three volumes of smooth noise about `level`, and their ragged mask, in a padded box."""
    volumes = _noise(3, _BOX_SHAPE)
    mask = np.zeros((1, *_BOX_SHAPE[::-1]), np.float32)
    mask[0, 1:-1, 1:-1, :-1] = volumes[0, 1:-1, 1:-1, :-1] > -1
    mask[0][_BOX_REFERENCE[::-1]] = 1
    for axis in (1, 2, 3):
        volumes = volumes + np.roll(volumes, 1, axis)
    return backend.to_device((volumes + np.float32(level)) * mask), backend.to_device(mask)


def _conductance(backend: Backend) -> list[Any]:
    """Find conductances from random local widths, and then at full rates. Nothing diffuses along z."""
    _, mask = _box(backend)
    totals = np.abs(_noise(6, _BOX_SHAPE)) * np.array([4, 4, 4, 2, 2, 2], np.float32).reshape(6, 1, 1, 1)
    rates = [
        AxisRate(rate=0.1, start=2, end=4, floor=0.2, limit=5, spacing=1.5),
        AxisRate(rate=0.05, start=1, end=3, floor=0, limit=3, spacing=2),
        AxisRate(),
    ]
    return [
        *backend.conductance(mask, backend.to_device(totals), rates),
        *backend.conductance(mask, None, rates),
    ]


def _diffuse(backend: Backend) -> list[Any]:
    """Diffuse three volumes by three steps, and then a single volume by one."""
    volumes, mask = _box(backend)
    inside = to_host(mask)[0]
    pairs_inside = np.stack([inside * np.roll(inside, -1, axis) for axis in (2, 1, 0)])
    links = pairs_inside * np.abs(_noise(3, _BOX_SHAPE)) / 30
    backend.diffuse(volumes, mask, [backend.to_device(links / n) for n in (1, 2, 3)])
    fresh, _ = _box(backend)
    backend.diffuse(fresh[:1], mask, [backend.to_device(links)])  # too few to give each thread its own
    return [volumes, fresh]


def _difference_moments(backend: Backend) -> list[Any]:
    """Sum the moments under a large mean, which would swamp plain float32 sums."""
    volumes, mask = _box(backend, level=1e4)
    return [backend.difference_moments(volumes, mask, _BOX_REFERENCE)]


def _local_smoothness(level: float, reach: int, backend: Backend) -> list[Any]:
    """Estimate local widths about a mean of `level`, with columns of every height within `reach` voxels."""
    volumes, mask = _box(backend, level)
    steps = range(-reach, reach + 1)
    columns = [(dx, dy, max(0, 3 - abs(dx) - abs(dy) // 2)) for dx in steps[1:-1] for dy in steps]
    totals = backend.xp.zeros((6, *mask.shape[1:]), np.float32)
    backend.local_smoothness(volumes, mask, mask, np.array(columns, np.int32), totals)
    return [totals]


def _autocorrelation(backend: Backend) -> list[Any]:
    """Sum the products at random offsets, which point every way."""
    volumes, mask = _box(backend, level=50)
    means = np.array([0, -0.5, 0.25])
    offsets = np.random.default_rng(2).integers(-9, 10, (21, 3), np.int32)
    return [backend.autocorrelation(volumes, mask, _BOX_REFERENCE, means, offsets)]


def _draw_spectra(shape: Shape, backend: Backend) -> list[Any]:
    """Draw three spectra, with a seed that needs both its words and amplitudes of which many are 0."""
    amplitudes = backend.to_device(np.maximum(_waves(shape)[:1], 0))
    return [backend.draw_spectra(amplitudes, 0xF00D_0000_BEEF_0001, range(70_000, 70_003))]


def _grade_fields(shape: Shape, backend: Backend) -> list[Any]:
    """Grade two pairs of fields in a corner of their box, and find their largest clusters."""
    nx, ny, nz = shape
    fields = np.rint(4 * _noise(2, (2 * nx + 6, ny + 1, nz + 2)))  # few values, so none is near a threshold
    mask = (_waves(shape)[:1] > -0.5).astype(np.float32)
    thresholds = np.array([0.37, 0.87, 1.37, 2.12], np.float32)
    grading = Grading(backend.to_device(mask), backend.to_device(thresholds), 0.87, rescales=True)
    grades = backend.grade_fields(backend.to_device(fields), grading)
    return [grades, backend.largest_clusters(grades, len(thresholds))]


class _ThereAndBack(Work):
    """Moves a series to the device, and does nothing to it there."""

    def __init__(self, series: Stack) -> None:
        self.header, self.source = series.header, series

    def prepare(self, first: int, batch: Any, upload: Upload) -> Slab:
        return Slab(first, 0, upload(batch))

    def sample(self, prepared: Slab, planes: range | None) -> Slab:
        return prepared


def _stream(backend: Backend) -> list[Any]:
    """Stream a series to the device and back, two volumes at a time."""
    shape = SHAPES[""]
    work = _ThereAndBack(Stack(Header("check", Grid(shape, TURNED), 5), _noise(5, shape)))
    return [slab.values for slab in backend.sample_batches(work, numbered(work.read(2)), 2, download=True)]


def _to_floats(backend: Backend) -> list[Any]:
    """Convert each stored type to float32, and find each volume's range."""
    signed = 30 * _noise(3, _STORED_SHAPE)
    results: list[Any] = []
    for dtype in (*SHORT_INTEGERS, "float32"):
        values = np.abs(signed) if dtype.startswith("uint") else signed
        results.extend(backend.as_floats(backend.to_device(values.astype(dtype)), ranges=True))
    return results


def _to_integers(backend: Backend) -> list[Any]:
    """Convert to each short integer type, by rounding and by truncating.

    The values are whole quarters, so some are ties. Some do not fit their type.
    """
    values = backend.to_device(np.rint(600 * _noise(3, _STORED_SHAPE)) / np.float32(4))
    roundings = [
        *(Rounding(dtype) for dtype in SHORT_INTEGERS),
        Rounding("int8", symmetric=True, slack=4e-7),
        Rounding("int16", symmetric=False, slack=0),
    ]
    results = []
    for rounding in roundings:
        integers, was_clipped = backend.as_integers(values, rounding)
        results += [to_host(integers).astype(float), to_host(was_clipped).astype(float)]
    return results


def _all_cases() -> Iterator[Case]:
    """Yield every case. A case's name starts with that of its primitive."""
    # A name with a dash differs from another interpolation only in its table of weights.
    image_kernels = [name for name in TAPS if "-" not in name]
    for where, shape in SHAPES.items():
        for kernel in (*image_kernels, "gaussian"):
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
        yield Case(f"encode_directions{where}", partial(_encode_directions, shape))
        yield Case(f"turn_directions{where}", partial(_turn_directions, shape))
        yield Case(f"place_points{where}", partial(_place_points, shape))
        yield Case(f"pick_voxels{where}", partial(_pick_voxels, shape))
        yield Case(f"weighted_sum{where}", partial(_weighted_sum, shape))
        yield Case(f"smooth{where}", partial(_smooth, shape))
        yield Case(f"weigh_voxels{where}", partial(_weigh_voxels, shape))
        yield Case(f"correlate{where}", partial(_correlate, shape), tolerance=2e-4)  # variances lose digits
        yield Case(f"pose_sums{where}", partial(_pose_sums, shape))
        yield Case(f"step_field{where}", partial(_step_field, shape))
        yield Case(f"draw_spectra{where}", partial(_draw_spectra, shape))
        yield Case(f"grade_fields{where}", partial(_grade_fields, shape))
    for kernel in ("NN", "linear", "cubic", "lanczos", "wsinc5"):
        yield Case(f"sample_image {kernel} of a still series", partial(_sample_series, (21, 6, 4), kernel))
    yield Case("conductance", _conductance)
    yield Case("diffuse", _diffuse)
    yield Case("difference_moments", _difference_moments)
    yield Case("local_smoothness", partial(_local_smoothness, 0.0, 3))
    yield Case("local_smoothness in a wide neighbourhood", partial(_local_smoothness, 0.0, 6))
    yield Case("local_smoothness under a large mean", partial(_local_smoothness, 1e4, 3), tolerance=1e-3)
    yield Case("autocorrelation", _autocorrelation)
    yield Case("medians", _medians)
    yield Case("to_floats", _to_floats)
    yield Case("to_integers", _to_integers)
    yield Case("stream", _stream)


@cache
def cases() -> tuple[Case, ...]:
    """Return every case. They are made once, so that each keeps NumPy's answer for the next device."""
    return tuple(_all_cases())


def cases_for(primitives: Collection[str] | None) -> list[Case]:
    """Return the cases with these names, or one for each kind of kernel for None, and always "stream"."""
    names = _USUAL_CASES if primitives is None else primitives
    return [case for case in cases() if case.name in names or case.name == "stream"]


def failures(backend: Backend, chosen: Iterable[Case] | None = None) -> list[str]:
    """Return a line for each case that the backend gets wrong or cannot run. By default all are tried."""
    if chosen is None:
        chosen = cases()
    found = []
    for case in chosen:
        try:
            error = case.error(backend)
        except Exception as problem:  # a kernel that does not compile or launch is a finding
            found.append(f"{case.name}: {type(problem).__name__}: {str(problem).strip()[:300]}")
            continue
        if error > 1:
            found.append(f"{case.name}: off by {error:.3g} times the tolerance")
    return found
