"""Each compiled kernel, declared once: what it takes, and how its work is divided on a CPU and on a GPU.

A kernel's name is that of its file in kernels/cuda, and of its function in kernels/cpu/binding.cpp.
Throughout, `p` is the record of a kernel's parameters, as params.py lays it out.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from voxwarp.backends import params
from voxwarp.frozen import frozen

Params: TypeAlias = Any  # one record of the kernel's struct
Extent: TypeAlias = tuple[int, int, int]  # GPU threads along x, y and the rest, as in kernels/cuda/launch.h

# Pieces of work this size return in a fraction of a second, so that Ctrl-C is answered.
PIECE_POINTS = 1 << 18  # output voxels, for the kernels that interpolate
PIECE_TERMS = 1 << 27  # terms of a sum, for the smoothness kernels
_PIECE_PRODUCTS = 32 * PIECE_TERMS  # for the autocorrelation, whose terms cost much less
BLOCK = (32, 4)  # of GPU threads: a warp along x, in four rows that share most of their taps
_MOST_LANES = 16  # in a CPU's vector


class Tasks(NamedTuple):
    """How many tasks a CPU kernel has, and how threads share them. A piece is a range of tasks."""

    total: int
    longest_piece: int  # the most tasks that a thread takes at once
    pieces_per_thread: int = 8


@frozen
class Kernel:
    """A compiled kernel. `cpu_tasks` or `gpu_threads` is None if that kind of device does not have it."""

    name: str
    struct: np.dtype[Any]  # the layout of its parameters
    arrays: str  # the names of its arrays, in order; those that end in ? may be None
    cpu_tasks: Callable[[Params], Tasks] | None
    gpu_threads: Callable[[Params], Extent] | None
    by_taps: bool = False  # a GPU compiles it once for each number of taps
    channels: int = 0  # for a stage of kernels/common/stage.h, how many values it averages


def _divide_up(count: int, size: int) -> int:
    """Return how many parts of `size` it takes to hold `count` things."""
    return -(-int(count) // int(size))


def strip_count(shape: Any, rows: int, planes: int) -> int:
    """Return how many strips cover a grid of `shape` (x, y, z), if each has so many rows and planes."""
    return _divide_up(shape[1], rows) * _divide_up(shape[2], planes)


# How the work is divided on a CPU.


def _strips(p: Params, volumes: int = 1) -> Tasks:
    """Return a task for each strip of the output, in each of so many volumes."""
    shape, rows, planes, _ = p["out"].item()
    voxels_per_strip = int(shape[0]) * rows * planes
    return Tasks(strip_count(shape, rows, planes) * volumes, longest_piece=PIECE_POINTS // voxels_per_strip)


def _strips_of_each_volume(p: Params) -> Tasks:
    return _strips(p, int(p["volumes"]))


def stage_of(p: Params) -> Params:
    """Return the record `StageParams`, from the parameters of any stage of registration."""
    return p["stage"] if "stage" in p.dtype.names else p


def _series_groups(p: Params) -> int:
    """Return how many groups the volumes make when they are interleaved."""
    return _divide_up(p["volumes"], params.SERIES_GROUP)


def _box_planes(p: Params, pieces_per_thread: int = 8) -> Tasks:
    """Return a task for each plane of a smoothness kernel's box."""
    nx, ny, nz = p["box"].tolist()
    volumes = max(int(p["volumes"]), _MOST_LANES)  # fewer may cost as much as a full vector
    terms_per_plane = nx * ny * volumes * max(int(p["entries"]), 1)
    return Tasks(nz, longest_piece=PIECE_TERMS // terms_per_plane, pieces_per_thread=pieces_per_thread)


def _planes_of_each_group(p: Params) -> Tasks:
    """Return the autocorrelation's tasks: one for each plane of each group of volumes.

    A piece must also read the planes within its reach, so pieces are few and long.
    """
    nx, ny, nz = p["box"].tolist()
    groups = _divide_up(p["volumes"], params.ACF_GROUP)
    products_per_task = nx * ny * params.ACF_GROUP * max(int(p["entries"]), 1)
    return Tasks(nz * groups, longest_piece=_PIECE_PRODUCTS // products_per_task, pieces_per_thread=1)


def _planes_of_each_pair(p: Params, shape: Any) -> Tasks:
    """Return a task for each plane of each pair of random fields."""
    nx, ny, nz = shape.tolist()
    return Tasks(nz * int(p["pairs"]), longest_piece=PIECE_TERMS // (nx * ny))


def _parts_of_list(count: int) -> Tasks:
    """Return a task for each part of a caller's list of points."""
    return Tasks(_divide_up(count, params.POINTS_PER_TASK), PIECE_POINTS // params.POINTS_PER_TASK)


# How the work is divided on a GPU.


def _one_list(count: int) -> Extent:
    """Return whole blocks with a thread for each of so many things."""
    return (*BLOCK, _divide_up(count, math.prod(BLOCK)))


def _local_tiles(p: Params) -> Extent:
    """Return a block for each tile of each plane of a box."""
    nx, ny, nz = p["box"].tolist()
    return (*BLOCK, nx // params.LOCAL_TILE[0] * _divide_up(ny, params.LOCAL_TILE[1]) * nz)


def _voxels(shape: Any, volumes: int = 1) -> Extent:
    """Return a thread for each voxel of so many volumes, which are stacked along z."""
    nx, ny, nz = shape.tolist()
    return nx, ny, nz * int(volumes)


def _output_voxels(p: Params) -> Extent:
    """Return a thread for each output voxel of each volume."""
    return _voxels(p["out"]["shape"], p["volumes"])


def _strip_columns(p: Params) -> Extent:
    """Return a thread for each x of each strip. It walks along y through the strip's rows."""
    return int(p["out"]["shape"][0]), _strips(p).total, 1


def _padded_voxels(p: Params) -> Extent:
    """Return a thread for each voxel of a filter's padded result."""
    return _voxels(p["source"] + 2 * p["pad"], p["volumes"])


def _converters(p: Params) -> Extent:
    """Return the fixed number of threads that convert each volume."""
    return params.CONVERTERS, int(p["volumes"]), 1


def _stage(name: str, struct: np.dtype[Any], arrays: str, channels: int) -> Kernel:
    """Declare a stage of registration. On a GPU it takes one more array, which the backend adds."""
    return Kernel(
        name,
        struct,
        arrays,
        cpu_tasks=lambda p: Tasks(_strips_of_each_volume(stage_of(p)).total, longest_piece=64),
        gpu_threads=lambda p: _output_voxels(stage_of(p)),
        channels=channels,
    )


_IMAGE_ARRAYS = "source per_volume offsets? shifts? scale? out"

SAMPLE_IMAGE = Kernel(
    "sample_image",
    params.IMAGE,
    _IMAGE_ARRAYS,
    cpu_tasks=_strips_of_each_volume,
    gpu_threads=_output_voxels,
    by_taps=True,
)
# A GPU's threads gain nothing from sharing weights among volumes, so these two are the CPU's alone.
INTERLEAVE = Kernel(
    "interleave",
    params.IMAGE,
    "source out",
    cpu_tasks=lambda p: Tasks(_series_groups(p) * int(p["source"][2]), longest_piece=16),
    gpu_threads=None,
)
SAMPLE_SERIES = Kernel(
    "sample_series",
    params.IMAGE,
    _IMAGE_ARRAYS,
    cpu_tasks=lambda p: _strips(p, _series_groups(p)),
    gpu_threads=None,
)
VOTE_LABELS = Kernel(
    "vote_labels",
    params.IMAGE,
    _IMAGE_ARRAYS,
    cpu_tasks=_strips_of_each_volume,
    gpu_threads=_output_voxels,
)
SAMPLE_GAUSSIAN = Kernel(
    "sample_gaussian",
    params.IMAGE,
    _IMAGE_ARRAYS,
    cpu_tasks=lambda p: Tasks(_strips_of_each_volume(p).total, longest_piece=1),
    gpu_threads=_output_voxels,
)
FILTER_AXIS = Kernel(
    "filter_axis",
    params.FILTER,
    "source out",
    cpu_tasks=lambda p: Tasks(_padded_voxels(p)[2], longest_piece=64),  # the planes of all its volumes
    gpu_threads=_padded_voxels,
)
ENCODE_DIRECTIONS = Kernel(
    "encode_directions",
    params.DIRECTIONS,
    "stored out",
    cpu_tasks=_strips,
    gpu_threads=lambda p: _voxels(p["out"]["shape"]),
)
TURN_DIRECTIONS = Kernel(
    "turn_directions",
    params.DIRECTIONS,
    "blended field? out",
    cpu_tasks=_strips,
    gpu_threads=lambda p: _voxels(p["out"]["shape"]),
)
PLACE_POINTS = Kernel(
    "place_points",
    params.POINTS,
    "coordinates out",
    cpu_tasks=lambda p: _parts_of_list(math.prod(p["room"].tolist())),
    gpu_threads=lambda p: _one_list(math.prod(p["room"].tolist())),
)
PICK_VOXELS = Kernel(
    "pick_voxels",
    params.POINTS,
    "coordinates volumes out",
    cpu_tasks=lambda p: _parts_of_list(p["count"]),
    gpu_threads=lambda p: _one_list(p["count"]),
)
SAMPLE_WARP = Kernel(
    "sample_warp",
    params.WARP,
    "field offsets? out",
    cpu_tasks=_strips,
    gpu_threads=lambda p: _voxels(p["out"]["shape"]),
    by_taps=True,
)
INVERT_WARP = Kernel(
    "invert_warp",
    params.WARP,
    "field offsets? out partial",
    cpu_tasks=_strips,
    gpu_threads=_strip_columns,
    by_taps=True,
)
REFINE_ROOT = Kernel(
    "refine_root",
    params.WARP,
    "root square out partial",
    cpu_tasks=_strips,
    gpu_threads=_strip_columns,
    by_taps=True,
)
WEIGHTED_SUM = Kernel(
    "weighted_sum",
    params.SUM,
    "first second? out partial",
    cpu_tasks=_strips,
    gpu_threads=_strip_columns,
)
JACOBIAN = Kernel(
    "jacobian",
    params.JACOBIAN,
    "field out partial",
    cpu_tasks=_strips,
    gpu_threads=_strip_columns,
)
CONDUCTANCE = Kernel(
    "conductance",
    params.RATES,
    "mask totals? out wanted partial",
    cpu_tasks=lambda p: Tasks(int(p["box"][2]), longest_piece=64, pieces_per_thread=2),
    gpu_threads=lambda p: (int(p["box"][0]), int(p["box"][2]), 1),
)
DIFFUSE = Kernel(
    "diffuse",
    params.BOX,
    "volumes mask conductance out",
    cpu_tasks=_box_planes,
    gpu_threads=lambda p: _voxels(p["box"], p["volumes"]),
)
DIFFUSE_IN_PLACE = Kernel(
    "diffuse_in_place",
    params.BOX,
    "volumes runs conductance",
    cpu_tasks=lambda p: Tasks(int(p["volumes"]), longest_piece=64, pieces_per_thread=1),
    gpu_threads=None,
)
DIFFERENCE_MOMENTS = Kernel(
    "difference_moments",
    params.BOX,
    "volumes mask partial",
    cpu_tasks=_box_planes,
    gpu_threads=lambda p: (int(p["box"][0]), int(p["box"][2]), int(p["volumes"])),
)
LOCAL_SMOOTHNESS = Kernel(
    "local_smoothness",
    params.BOX,
    "volumes mask wanted columns totals",
    cpu_tasks=lambda p: _box_planes(p, pieces_per_thread=2),  # each piece also reads the planes around it
    gpu_threads=_local_tiles,
)
AUTOCORRELATION = Kernel(
    "autocorrelation",
    params.BOX,
    "volumes mask means offsets partial",
    cpu_tasks=_planes_of_each_group,
    gpu_threads=lambda p: (int(p["box"][0]), int(p["entries"]), int(p["volumes"])),
)
SMOOTH = _stage("smooth", params.STAGE, "source out", channels=1)
WEIGH_VOXELS = _stage("weigh_voxels", params.WEIGH, "image out", channels=3)
PULL_SOURCE = Kernel(
    "pull_source",
    params.PULL,
    "master source poses field? warped weights",
    cpu_tasks=_strips_of_each_volume,
    gpu_threads=_output_voxels,
)
CORRELATE_WINDOWS = _stage(
    "correlate_windows", params.CORRELATION, "master warped weights terms fit?", channels=6
)
CORRELATION_SLOPE = _stage("correlation_slope", params.CORRELATION, "master warped terms slope", channels=3)
STEER_FIELD = _stage("steer_field", params.DEFORM, "warped slope field momentum pressure", channels=3)
ADVANCE_FIELD = _stage("advance_field", params.DEFORM, "field momentum pressure out", channels=3)
POSE_SUMS = Kernel(
    "pose_sums",
    params.STAGE,
    "warped slope fit partial",
    cpu_tasks=_strips_of_each_volume,
    gpu_threads=lambda p: (*_strip_columns(p)[:2], int(p["volumes"])),
)
DRAW_SPECTRA = Kernel(
    "draw_spectra",
    params.NOISE,
    "amplitudes out",
    cpu_tasks=lambda p: _planes_of_each_pair(p, p["box"]),
    gpu_threads=lambda p: _voxels(p["box"], p["pairs"]),
)
FIELD_SQUARES = Kernel(
    "field_squares",
    params.NOISE,
    "fields partial",
    cpu_tasks=lambda p: _planes_of_each_pair(p, p["grid"]),
    gpu_threads=lambda p: (int(p["grid"][0]), int(p["grid"][2]), int(p["pairs"])),
)
GRADE_FIELDS = Kernel(
    "grade_fields",
    params.NOISE,
    "fields scales mask thresholds out",
    cpu_tasks=lambda p: _planes_of_each_pair(p, p["grid"]),
    gpu_threads=lambda p: _voxels(p["grid"], p["pairs"]),
)
# A union-find adds one voxel after another, so a GPU leaves this to the host.
LARGEST_CLUSTERS = Kernel(
    "largest_clusters",
    params.NOISE,
    "grades out",
    cpu_tasks=lambda p: Tasks(2 * int(p["pairs"]), longest_piece=16, pieces_per_thread=2),
    gpu_threads=None,
)
# A CPU's kernels leave few enough partial sums for NumPy to add.
TOTALS = Kernel(
    "totals",
    params.TOTALS,
    "partial out",
    cpu_tasks=None,
    gpu_threads=lambda p: (int(p["groups"] * p["inner"]), int(p["outer"]), 1),
)

# NumPy does these three on a CPU.
MEDIANS = Kernel(
    "medians",
    params.TABLE,
    "table out",
    cpu_tasks=None,
    gpu_threads=lambda p: _one_list(p["columns"]),
)
TO_FLOATS = Kernel(
    "to_floats",
    params.CONVERT,
    "stored out? ranges",
    cpu_tasks=None,
    gpu_threads=_converters,
)
TO_INTEGERS = Kernel(
    "to_integers",
    params.CONVERT,
    "values out clipped",
    cpu_tasks=None,
    gpu_threads=_converters,
)

# Every kernel above that a GPU has, by name.
GPU_KERNELS = {
    kernel.name: kernel
    for kernel in list(globals().values())
    if isinstance(kernel, Kernel) and kernel.gpu_threads
}
