"""Each primitive alone, on data already on the device, against this machine's limits and NumPy."""

import argparse
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import voxwarp
from bench import libraries
from bench.timing import heading, row
from voxwarp.backends import selfcheck
from voxwarp.backends.protocol import FUNCTIONALS, Backend, FieldOutput, Points
from voxwarp.backends.weights import TAPS
from voxwarp.io.transforms.matrices import read_matrices
from voxwarp.smoothing.neighbourhood import parse_neighbourhood, sphere
from voxwarp.smoothing.region import region_of
from voxwarp.threads import run_in_pieces


@dataclass(frozen=True)
class Kernel:
    """Its least work for each point: multiply-adds or additions, and bytes that must cross to memory."""

    run: Callable[[], Any]
    points: int
    operations: int
    traffic: int


def seconds(run: Callable[[], Any], backend: Backend) -> float:
    backend.synchronize()
    start = time.perf_counter()
    run()
    backend.synchronize()
    return time.perf_counter() - start


def thread_gain(kernel: Kernel, backend: Backend, repeats: int) -> float:
    """Timed in pairs, so that a machine whose speed drifts still gives a fair ratio."""
    threads, ratios = backend.threads, []
    for _ in range(repeats):
        backend.threads = 1
        alone = seconds(kernel.run, backend)
        backend.threads = threads
        ratios.append(alone / seconds(kernel.run, backend))
    return statistics.median(ratios)


def machine_limits(backend: Backend) -> tuple[float, float]:
    """Multiply-adds a second in a matrix product, and bytes a second read and written by a copy."""
    square, (source, copy) = np.ones((3000, 3000), np.float32), np.ones((2, 64, 1 << 21), np.float32)

    def copy_rows() -> None:
        run_in_pieces(
            lambda first, end: np.copyto(copy[first:end], source[first:end]), len(copy), backend.threads
        )

    product = min(seconds(lambda: square @ square, backend) for _ in range(5))
    return len(square) ** 3 / product, 2 * source.nbytes / min(seconds(copy_rows, backend) for _ in range(5))


def warp_kernels(backend: Backend) -> dict[str, Kernel]:
    warp = voxwarp.load_warp("WARP.nii", device=backend.name).unwrapped()
    anat = voxwarp.load("anat.nii", device=backend.name)
    grid, field, mix = warp.grid, warp.field, FieldOutput.total()
    moved, to_anat = Points.of(grid, field), anat.header.grid.to_voxel @ read_matrices("anat.aff12.1D")
    image, half = next(anat.batches(1)), field * np.float32(0.5)

    def kernel(operations: int, floats: int, primitive: Callable[..., Any], *arguments: Any) -> Kernel:
        return Kernel(lambda: primitive(*arguments), grid.voxels, operations, 4 * floats)

    table = {}
    for name in ("linear", "cubic", "quintic", "wsinc5"):
        table[f"sample_image {name}"] = kernel(
            TAPS[name] ** 3, 5, backend.sample_image, image, moved, to_anat, name
        )
    for name in ("linear", "quintic", "wsinc5-warp"):
        arguments = field, grid.to_voxel, moved, name, mix
        table[f"sample_warp {name}"] = kernel(3 * TAPS[name] ** 3, 6, backend.sample_warp, *arguments)
    arguments = field, grid.to_voxel, Points.of(grid), "quintic", mix, 1e-4
    return table | {
        # The inverse takes a step, and checks it.
        "invert_warp quintic": kernel(2 * 3 * 6**3, 6, backend.invert_warp, *arguments),
        "refine_root quintic": kernel(
            3 * 6**3, 9, backend.refine_root, half, field, grid.to_voxel, "quintic", 1
        ),
        "jacobian afni": kernel(100, 6, backend.jacobian, field, grid.to_voxel, FUNCTIONALS[:3], False),
    }


def smoothness_kernels(backend: Backend) -> dict[str, Kernel]:
    series = voxwarp.load("errts.nii[0..31]", device="numpy")
    region = region_of(series, voxwarp.load("mask_3mm.nii", device="numpy"), False, backend)
    volumes, mask, xp = backend.to_device(region.boxes(region.read(series))), region.mask, backend.xp
    links, totals = xp.zeros((3, *mask.shape[1:]), np.float32), xp.concatenate([mask] * 6)
    columns, offsets = parse_neighbourhood(None, np.ones(3), False), sphere(4, np.ones(3), np.full(3, 4))

    def kernel(operations: int, floats: int, primitive: Callable[..., Any], *arguments: Any) -> Kernel:
        return Kernel(
            lambda: primitive(volumes, mask, *arguments), len(volumes) * region.count, operations, 4 * floats
        )

    ten_steps = kernel(12, 2, backend.diffuse, [links] * 10)
    return {
        "diffuse": replace(ten_steps, points=10 * ten_steps.points),
        "difference_moments": kernel(16, 1, backend.difference_moments, region.reference),
        "local_smoothness": kernel(
            10 * len(columns) + 9 * 16, 1, backend.local_smoothness, mask, columns, totals
        ),
        "autocorrelation": kernel(
            len(offsets), 1, backend.autocorrelation, region.reference, np.zeros(len(volumes)), offsets
        ),
    }


def report(options: argparse.Namespace) -> None:
    backend, rates = options.backend, {}
    if backend.on_host:
        arithmetic, bandwidth = machine_limits(backend)
        print(f"\nMeasured limits: {arithmetic / 1e9:.0f} G multiply-adds/s, {bandwidth / 1e9:.0f} GB/s.")
    checks = {case.name: case for case in selfcheck.cases()}
    heading(
        "Kernel",
        "Million points/s",
        "First call",
        "Later calls",
        "Over one thread",
        "Share of the nearer limit",
        "Error",
    )
    for name, kernel in (warp_kernels(backend) | smoothness_kernels(backend)).items():
        if not name.startswith(tuple(options.only)):
            continue
        first = seconds(kernel.run, backend)  # on a GPU this includes compiling
        later = statistics.median(seconds(kernel.run, backend) for _ in range(options.repeats))
        rate = rates[name] = kernel.points / later
        nearness = gain = "-"
        if backend.on_host:
            gain = f"{thread_gain(kernel, backend, options.repeats):.2f}x"
            shares = (
                (rate * kernel.operations / arithmetic, "arithmetic"),
                (rate * kernel.traffic / bandwidth, "memory"),
            )
            nearness = "{:.0%} of {}".format(*max(shares))
        error = checks[name].error(backend) * checks[name].tolerance
        row(
            name,
            f"{rate / 1e6:.1f}",
            f"{first * 1e3:.0f} ms",
            f"{later * 1e3:.1f} ms",
            gain,
            nearness,
            f"{error:.0e}",
        )
    heading("Kernel", "Peer", "Its million points/s", "Ratio")
    for name, peer, points, run in libraries.peers(options.threads):
        if name in rates:
            rate = points / statistics.median(seconds(run, backend) for _ in range(min(3, options.repeats)))
            row(name, peer, f"{rate / 1e6:.3g}", f"{rates[name] / rate:.1f}x")
