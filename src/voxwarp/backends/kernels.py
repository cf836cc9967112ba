"""Each compiled kernel, declared once: what it takes, and how its work is divided on a CPU and on a GPU.

A kernel's name is that of its file in kernels/cuda, and of its function in kernels/cpu/binding.cpp.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from voxwarp.backends import params
from voxwarp.frozen import frozen

Params: TypeAlias = Any  # one record of the kernel's struct
Extent: TypeAlias = tuple[int, int, int]

# Pieces of work this size return in a fraction of a second, so that Ctrl-C is answered.
PIECE_POINTS, PIECE_TERMS = 1 << 18, 1 << 27


class Tasks(NamedTuple):
    total: int
    longest_piece: int  # the most that a thread takes at once
    pieces_per_thread: int = 8


@frozen
class Kernel:
    name: str
    struct: np.dtype[Any]
    arrays: str  # their names, in order; those that end in ? may be None
    cpu_tasks: Callable[[Params], Tasks] | None
    gpu_threads: Callable[[Params], Extent] | None  # along x, y and the rest, as in kernels/cuda/launch.h
    by_taps: bool = False  # a GPU compiles it once for each number of taps


def strip_count(shape: Any, rows: int, planes: int) -> int:
    return -(-int(shape[1]) // int(rows)) * -(-int(shape[2]) // int(planes))


def _strips(p: Params, volumes: int = 1) -> Tasks:
    shape, rows, planes, _ = p["out"].item()
    return Tasks(strip_count(shape, rows, planes) * volumes, PIECE_POINTS // (int(shape[0]) * rows * planes))


def _strips_of_each_volume(p: Params) -> Tasks:
    return _strips(p, int(p["volumes"]))


def _groups(p: Params) -> int:
    return -(-int(p["volumes"]) // params.SERIES_GROUP)


def _voxels(shape: Any, volumes: int = 1) -> Extent:
    nx, ny, nz = shape.tolist()
    return nx, ny, nz * int(volumes)


def _output_voxels(p: Params) -> Extent:
    return _voxels(p["out"]["shape"], p["volumes"])


def _strip_columns(p: Params) -> Extent:
    return int(p["out"]["shape"][0]), _strips(p).total, 1


def _box_planes(p: Params, pieces_per_thread: int = 8) -> Tasks:
    nx, ny, nz = p["box"].tolist()
    terms = nx * ny * max(int(p["volumes"]), 16) * max(int(p["entries"]), 1)
    return Tasks(nz, PIECE_TERMS // terms, pieces_per_thread)


def _planes_of_each_group(p: Params) -> Tasks:
    """Each piece also reads the planes within its reach, so they are few and long."""
    nx, ny, nz = p["box"].tolist()
    longest = PIECE_TERMS * 32 // (nx * ny * params.ACF_GROUP * max(int(p["entries"]), 1))
    return Tasks(nz * -(-int(p["volumes"]) // params.ACF_GROUP), longest, 1)


def _padded_voxels(p: Params) -> Extent:
    return _voxels(p["source"] + 2 * p["pad"], p["volumes"])


def _converters(p: Params) -> Extent:
    return params.CONVERTERS, int(p["volumes"]), 1


_IMAGE_ARRAYS = "source per_volume offsets? shifts? scale? out"

SAMPLE_IMAGE = Kernel(
    "sample_image", params.IMAGE, _IMAGE_ARRAYS, _strips_of_each_volume, _output_voxels, True
)
# A GPU's threads gain nothing from sharing weights among volumes, so these two are the CPU's alone.
INTERLEAVE = Kernel(
    "interleave", params.IMAGE, "source out", lambda p: Tasks(_groups(p) * int(p["source"][2]), 16), None
)
SAMPLE_SERIES = Kernel("sample_series", params.IMAGE, _IMAGE_ARRAYS, lambda p: _strips(p, _groups(p)), None)
VOTE_LABELS = Kernel("vote_labels", params.IMAGE, _IMAGE_ARRAYS, _strips_of_each_volume, _output_voxels)
SAMPLE_GAUSSIAN = Kernel(
    "sample_gaussian",
    params.IMAGE,
    _IMAGE_ARRAYS,
    lambda p: Tasks(_strips_of_each_volume(p).total, 1),
    _output_voxels,
)
FILTER_AXIS = Kernel(
    "filter_axis", params.FILTER, "source out", lambda p: Tasks(_padded_voxels(p)[2], 64), _padded_voxels
)
SAMPLE_WARP = Kernel(
    "sample_warp", params.WARP, "field offsets? out", _strips, lambda p: _voxels(p["out"]["shape"]), True
)
INVERT_WARP = Kernel("invert_warp", params.WARP, "field offsets? out partial", _strips, _strip_columns, True)
REFINE_ROOT = Kernel("refine_root", params.WARP, "root square out partial", _strips, _strip_columns, True)
WEIGHTED_SUM = Kernel("weighted_sum", params.SUM, "first second? out partial", _strips, _strip_columns)
JACOBIAN = Kernel("jacobian", params.JACOBIAN, "field out partial", _strips, _strip_columns)
CONDUCTANCE = Kernel(
    "conductance",
    params.RATES,
    "mask totals? out wanted partial",
    lambda p: Tasks(int(p["box"][2]), 64, 2),
    lambda p: (int(p["box"][0]), int(p["box"][2]), 1),
)
DIFFUSE = Kernel(
    "diffuse",
    params.BOX,
    "volumes mask conductance out",
    _box_planes,
    lambda p: _voxels(p["box"], p["volumes"]),
)
DIFFUSE_IN_PLACE = Kernel(
    "diffuse_in_place",
    params.BOX,
    "volumes runs conductance",
    lambda p: Tasks(int(p["volumes"]), 64, 1),
    None,
)
DIFFERENCE_MOMENTS = Kernel(
    "difference_moments",
    params.BOX,
    "volumes mask partial",
    _box_planes,
    lambda p: (int(p["box"][0]), int(p["box"][2]), int(p["volumes"])),
)
LOCAL_SMOOTHNESS = Kernel(
    "local_smoothness",
    params.BOX,
    "volumes mask wanted columns totals",
    lambda p: _box_planes(p, pieces_per_thread=2),  # each piece also reads a halo of planes
    lambda p: _voxels(p["box"]),
)
AUTOCORRELATION = Kernel(
    "autocorrelation",
    params.BOX,
    "volumes mask means offsets partial",
    _planes_of_each_group,
    lambda p: (int(p["box"][0]), int(p["entries"]), int(p["volumes"])),
)
# A CPU's kernels leave few enough partial sums for NumPy to add.
TOTALS = Kernel(
    "totals",
    params.TOTALS,
    "partial out",
    None,
    lambda p: (int(p["groups"] * p["inner"]), int(p["outer"]), 1),
)

# NumPy does these two on a CPU.
TO_FLOATS = Kernel("to_floats", params.CONVERT, "stored out? ranges", None, _converters)
TO_INTEGERS = Kernel("to_integers", params.CONVERT, "values out clipped", None, _converters)

GPU_KERNELS = {
    kernel.name: kernel
    for kernel in list(globals().values())
    if isinstance(kernel, Kernel) and kernel.gpu_threads
}
