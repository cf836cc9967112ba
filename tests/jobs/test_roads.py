"""One job gives one result: into any file or memory, in any pieces, on any threads, build and device."""

import itertools
import os
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import (
    AFFINE,
    MATRIX,
    SHAPE,
    close,
    image,
    noise,
    read,
    waves,
    write,
    write_matrices,
    write_pattern,
    write_warp,
)

import voxwarp
from voxwarp.backends.cpu import CpuBackend
from voxwarp.backends.host import HostMemory
from voxwarp.backends.library import default_build, runnable_builds
from voxwarp.backends.params import SERIES_GROUP
from voxwarp.backends.protocol import ImageOptions, Points
from voxwarp.backends.select import forget, select
from voxwarp.grid import Grid, translation
from voxwarp.volume import Header, Stack
from voxwarp.work import Cut, Work


@pytest.fixture(autouse=True)
def inputs(monkeypatch):
    monkeypatch.setattr("voxwarp.work.SLAB_VOXELS", 1)
    write_warp(), write_pattern(), write_matrices(), write("series.nii", noise(1, SHAPE, 21))
    write_warp("blip.nii", lambda points: waves(points) * [0, 1, 0]), write("hz.nii", 9 * noise(3, SHAPE, 1))
    write_matrices("motion.1D", [np.linalg.matrix_power(MATRIX, n % 3) for n in range(21)])


def pieces_of(source, grid, threads, interleaves=False):
    """Return the volumes in a piece, its slabs, and the workers, for a series that is resampled
    onto a grid.
    """
    work = Work()
    work.source, work.header = Stack(source, None), Header("", grid, source.count)
    work.cut, work.interleaves = Cut.SLABS, interleaves
    pieces = HostMemory(threads).pieces(work)
    return pieces.volumes, pieces.slabs, pieces.workers


def written(cli, line, name):
    cli(f"{line} --overwrite -o {name}")
    found = next(Path().glob(f"{name}+*.HEAD"), name)
    return np.squeeze(read(found))


@pytest.mark.parametrize(
    "line",
    [
        "apply anat.nii -w warp.nii -w m.1D",
        "apply anat.nii -w INV(warp.nii) --dtype int16 --modulate",
        "apply series.nii -w warp.nii -w motion.1D -w blip.nii",
        "apply series.nii -w motion.1D --fieldmap hz.nii --pe-dir j --readout-time 0.05 --modulate",
        "cat warp.nii m.1D warp.nii",
        "cat INV(warp.nii)",
        "funcs warp.nii --all --stencil central",
    ],
)
def test_every_file_and_thread_count_holds_the_very_same_values(cli, line, monkeypatch):
    results = [
        written(cli, f"{line} --threads {n}", name) for n, name in ((1, "a.nii"), (3, "b.nii.gz"), (64, "c"))
    ]
    monkeypatch.setattr("voxwarp.work.SLAB_VOXELS", 1 << 30)
    assert all(np.array_equal(result, written(cli, line, "whole.nii")) for result in results)


@pytest.mark.parametrize("seed", range(6))
def test_every_road_agrees_with_numpy(gpu, seed):
    rng = np.random.default_rng(seed)
    source = 100 + 20 * noise(1, SHAPE, 11, seed)
    write("in.nii.gz", [source, np.int16(source), np.complex64(source + 1j * source[::-1])][seed % 3])
    job = {
        "chain": ["warp.nii m.1D", "warp.nii motion.1D{0..10}", "motion.1D{0..10} blip.nii"][seed // 2],
        "image": "in.nii.gz",
        "ainterp": ["lanczos", "wsinc5", "cubic", "bspline3", "bspline3", "linear"][seed],
        "mask": (noise(2, SHAPE, 1, seed)[..., 0] > 0, AFFINE) if seed % 2 else None,
        "fill": 3,
    }
    expected = voxwarp.apply(**job, device="numpy").numpy()
    for road, name in itertools.product([*runnable_builds(), "cuda"], ("a.nii", "b.nii.gz", "c.img", None)):
        os.environ["VOXWARP_CPU_BUILD"] = "baseline" if road == "cuda" else road
        forget()
        device, threads = "cuda" if road == "cuda" else "cpu", int(rng.choice([1, 2, 5, 33]))
        result = voxwarp.apply(**job, output=name, overwrite=True, device=device, threads=threads)
        close(read(name) if name else result.numpy(), expected, 2e-3)


@pytest.mark.parametrize(
    "options",
    [
        "-w warp.nii --ainterp lanczos",
        "-w warp.nii -w motion.1D",
        "-w motion.1D -w blip.nii --ainterp linear --modulate",
        "-w motion.1D --fieldmap hz.nii --pe-dir j --readout-time 0.05 --ainterp bspline3",
        "-w m.1D --dxyz 6 --average",
    ],
)
def test_a_mask_changes_nothing_inside_it_and_fills_the_rest(cli, options):
    line = f"apply series.nii {options} --fill 9"
    whole = written(cli, line, "whole.nii")
    inside = noise(2, whole.shape[:3], 1)[..., 0] > 0.3
    image(np.uint8(inside), nibabel.load("whole.nii").affine).slicer[::-1].to_filename("mask.nii")
    # With AVX-512, the order in which a voxel's planes are added depends on its neighbours.
    rounding = 4e-6 if default_build() == "avx512" else 1e-6
    masked = written(cli, f"{line} --mask mask.nii", "out.nii.gz")
    close(masked, np.where(inside[..., None], whole, 9), rounding)


def test_a_mask_that_is_empty_or_elsewhere_is_refused(cli):
    cli(f"apply anat.nii -w m.1D --mask {write('empty.nii', np.zeros(SHAPE))} -o out.nii", fails="is empty")
    cli(
        f"apply anat.nii -w m.1D --mask {write('small.nii', np.ones((5, 5, 5)))} -o out.nii",
        fails="output's grid",
    )


@pytest.mark.parametrize("threads", [1, 8, 64, 1024])
@pytest.mark.parametrize("interleaved", [False, True])
def test_more_threads_hold_no_more_memory(threads, interleaved, monkeypatch):
    monkeypatch.setattr("voxwarp.work.SLAB_VOXELS", 1 << 17)
    source, grid = Header("", Grid((64, 64, 30), np.eye(4)), 999), Grid((91, 109, 91), np.eye(4))
    size, slabs, workers = pieces_of(source, grid, threads, interleaved)
    assert 4 * size * 91 * 109 * len(slabs[0]) * workers <= 48 << 20 and workers >= min(threads, 32)


@pytest.mark.parametrize("build", runnable_builds())
@pytest.mark.parametrize("kernel", ["NN", "linear", "bspline2", "bspline3", "bspline5", "cubic", "wsinc5"])
def test_scattered_points_in_and_far_past_the_source_agree_with_numpy(build, kernel):
    """Neighbours lie up to four voxels apart, and cross every face."""
    rng = np.random.default_rng(0)
    volumes = rng.random((2, 13, 14, 15), np.float32)
    offsets = rng.uniform(-2, 2, (3, 22, 23, 27)).astype(np.float32)
    points = Points((27, 23, 22), translation(-5), offsets)
    options = ImageOptions(4.0 if "spline" in kernel else 0.9, fill=-7)
    ours, expected = (
        backend.sample_image(volumes, points, np.stack([np.eye(4)] * 2), kernel, options)
        for backend in (CpuBackend(2, build), select("numpy", 1))
    )
    assert 0.1 < np.mean(expected == -7) < 0.9
    np.testing.assert_allclose(ours, expected, atol=2e-5)


@pytest.mark.parametrize("device", ["cpu", "numpy"])
@pytest.mark.parametrize(("shift", "face"), [(-25, -1), (25, 0)])
def test_a_spline_that_repeats_its_edge_does_so_however_far_away(device, shift, face):
    values = np.random.default_rng(0).random((8, 8, 8), np.float32)
    matrix = write_matrices("far.1D", [translation([shift, 0, 0])])
    result = voxwarp.apply(matrix, (values, np.eye(4)), ainterp="bspline3", edge="nearest", device=device)
    close(result.numpy(), np.broadcast_to(values[face], values.shape), 1e-5)


def test_a_linear_spline_keeps_a_huge_background_to_its_own_voxels():
    values = np.full((20, 20, 20), np.finfo(np.float32).min)
    values[8:12, 8:12, 8:12] = 5
    matrix = write_matrices("small.1D", [translation([0.25, 0.25, 0.25])])
    with warnings.catch_warnings(action="ignore"):
        result = voxwarp.apply(matrix, (values, np.eye(4)), ainterp="bspline1").numpy()
    close(result[9:11, 9:11, 9:11], 5, 1e-5)


def test_a_long_series_goes_in_whole_volumes_and_a_short_one_to_every_thread(monkeypatch):
    monkeypatch.setattr("voxwarp.work.SLAB_VOXELS", 1 << 17)
    source, grid = Grid((90, 90, 60), np.eye(4)), Grid((99, 117, 95), np.eye(4))
    volumes, slabs, workers = pieces_of(Header("", source, 383), grid, 4)
    assert volumes >= 1 and slabs == [range(95)] and workers == 4
    size, slabs, workers = pieces_of(Header("", source, 2), grid, 4)
    assert workers == 4 and len(slabs) * 2 // size >= 8


@pytest.mark.parametrize("interleaved", [False, True])
def test_small_volumes_go_many_to_a_piece_and_agree_with_numpy(interleaved):
    grid = Grid((7, 6, 5), np.eye(4))
    size, _, _ = pieces_of(Header("", grid, 333), grid, 2, interleaved)
    assert 1 < size < 333 and (not interleaved or size % SERIES_GROUP == 0)
    series = np.random.default_rng(0).random((*grid.shape, 333), np.float32)
    shifts = [translation([0.3 + n / 999, 0.2, 0.1]) for n in range(1 if interleaved else 333)]
    job = write_matrices("shifts.1D", shifts), write("small.nii", series)
    close(*(voxwarp.apply(*job, device=device, threads=2).numpy() for device in ("cpu", "numpy")), 2e-5)


def test_a_warp_along_one_axis_gives_what_any_other_would(cli):
    write_warp("nearly.nii", lambda points: waves(points) * [1e-9, 1, 1e-9])
    for name in ("blip", "nearly"):
        cli(f"apply series.nii -w motion.1D -w {name}.nii -o by_{name}.nii")
    close(read("by_blip.nii"), read("by_nearly.nii"), 1e-5)


def test_an_inverse_and_folds_are_reported_once_for_all_slabs(cli, monkeypatch):
    write_warp("folded.nii", lambda points: 12 * waves(points))
    for line in ("cat INV(folded.nii)", "funcs folded.nii"):
        said = []
        for voxels in (1, 1 << 30):
            monkeypatch.setattr("voxwarp.work.SLAB_VOXELS", voxels)
            said.append(cli(f"{line} --overwrite -o a.nii", warns="fold").err)
        assert said[0] == said[1] and said[0].count("warning") == 1
