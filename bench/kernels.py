"""Each primitive alone, on data already on the device, against this machine's limits and NumPy."""

import argparse
import math
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import nibabel
import numpy as np

from bench import libraries
from bench.timing import heading, row
from voxwarp.backends import selfcheck, timings
from voxwarp.backends.protocol import FUNCTIONALS, Backend, FieldOutput, Points
from voxwarp.backends.weights import TAPS
from voxwarp.device_arrays import aligned
from voxwarp.threads import run_in_pieces

TO_DICOM = np.diag([-1.0, -1.0, 1.0, 1.0])
NOISE_VOLUMES = 32
RADIUS = 4  # voxels: that of the blur's neighbourhood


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


def machine_limits(backend: Backend, coarseness: int) -> tuple[float, float]:
    """Multiply-adds a second in a matrix product, and bytes a second read and written by a copy."""
    square = np.ones((3000 // coarseness,) * 2, np.float32)
    source, copy = np.ones((2, 64, (1 << 21) // coarseness**3), np.float32)

    def copy_rows() -> None:
        run_in_pieces(
            lambda first, end: np.copyto(copy[first:end], source[first:end]), len(copy), backend.threads
        )

    product = min(seconds(lambda: square @ square, backend) for _ in range(5))
    return len(square) ** 3 / product, 2 * source.nbytes / min(seconds(copy_rows, backend) for _ in range(5))


def read(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return a file's values as a backend takes them, (channel, z, y, x), and its affine to DICOM mm."""
    image = nibabel.load(name)
    values = image.get_fdata(dtype=np.float32).T.reshape(-1, *image.shape[2::-1])
    return values, TO_DICOM @ image.affine


def on_device(values: np.ndarray, backend: Backend) -> Any:
    """Return a copy on the device. On the host it is aligned, as a command's arrays are."""
    copy = aligned(np.empty, values.shape)
    copy[...] = values
    return backend.to_device(copy)


def warp_kernels(backend: Backend) -> dict[str, Kernel]:
    (displacements, affine), (anatomy, anat_affine) = read("WARP.nii"), read("anat.nii")
    field, half, image = (on_device(one, backend) for one in (displacements, displacements / 2, anatomy))
    shape, to_voxel, mix = displacements.shape[:0:-1], np.linalg.inv(affine), FieldOutput.total()
    moved = Points(shape, affine, field)
    matrix = np.vstack([np.loadtxt("anat.aff12.1D").reshape(3, 4), [0, 0, 0, 1]])
    to_anat = np.linalg.inv(anat_affine) @ matrix[None]

    def kernel(operations: int, floats: int, primitive: Callable[..., Any], *arguments: Any) -> Kernel:
        return Kernel(lambda: primitive(*arguments), math.prod(shape), operations, 4 * floats)

    table = {}
    for name in ("linear", "cubic", "quintic", "wsinc5"):
        table[f"sample_image {name}"] = kernel(
            TAPS[name] ** 3, 5, backend.sample_image, image, moved, to_anat, name
        )
    for name in ("linear", "quintic", "wsinc5-warp"):
        arguments = field, to_voxel, moved, name, mix
        table[f"sample_warp {name}"] = kernel(3 * TAPS[name] ** 3, 6, backend.sample_warp, *arguments)
    arguments = field, to_voxel, Points(shape, affine), "quintic", mix, 1e-4
    return table | {
        # The inverse takes a step, and checks it.
        "invert_warp quintic": kernel(2 * 3 * 6**3, 6, backend.invert_warp, *arguments),
        "refine_root quintic": kernel(3 * 6**3, 9, backend.refine_root, half, field, to_voxel, "quintic", 1),
        "jacobian afni": kernel(100, 6, backend.jacobian, field, to_voxel, FUNCTIONALS[:3], "afni"),
    }


def boxed(values: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Cut (channel, z, y, x) to a mask's box, with the zeros around it that the smoothness kernels need."""
    z, y, x = (slice(index.min(), index.max() + 1) for index in np.nonzero(inside))
    box = (values * inside)[:, z, y, x]
    return np.pad(box, [(0, 0), (1, 1), (1, 1), (0, 16 - box.shape[3] % 16)])


def sphere() -> tuple[np.ndarray, np.ndarray]:
    """Return the voxels within RADIUS as offsets (dx, dy, dz), and as columns (dx, dy, half the height)."""
    cube = np.indices((2 * RADIUS + 1,) * 3).reshape(3, -1)[::-1].T - RADIUS
    offsets = cube[(cube**2).sum(axis=1) <= RADIUS**2]
    columns = [(dx, dy, math.isqrt(RADIUS**2 - dx**2 - dy**2)) for dx, dy, dz in offsets.tolist() if dz == 0]
    columns.sort(key=lambda column: (column[1], column[2], column[0]))  # the order that the blur gives them
    return np.array(offsets, np.int32, order="C"), np.array(columns, np.int32)


def smoothness_kernels(backend: Backend) -> dict[str, Kernel]:
    inside = read("mask_3mm.nii")[0][0] != 0
    box = boxed(inside[None], inside)
    volumes = on_device(boxed(read("errts.nii")[0][:NOISE_VOLUMES], inside), backend)
    mask = on_device(box, backend)
    links, totals = (on_device(np.zeros((count, *box.shape[1:])), backend) for count in (3, 6))
    voxels = np.argwhere(box[0])
    reference = tuple(voxels[len(voxels) // 2, ::-1].tolist())
    offsets, columns = sphere()

    def kernel(operations: int, floats: int, primitive: Callable[..., Any], *arguments: Any) -> Kernel:
        return Kernel(
            lambda: primitive(volumes, mask, *arguments), len(volumes) * len(voxels), operations, 4 * floats
        )

    ten_steps = kernel(12, 2, backend.diffuse, [links] * 10)
    return {
        "diffuse": replace(ten_steps, points=10 * ten_steps.points),
        "difference_moments": kernel(16, 1, backend.difference_moments, reference),
        "local_smoothness": kernel(
            10 * len(columns) + 9 * 16, 1, backend.local_smoothness, mask, columns, totals
        ),
        "autocorrelation": kernel(
            len(offsets), 1, backend.autocorrelation, reference, np.zeros(len(volumes)), offsets
        ),
    }


def report(options: argparse.Namespace) -> None:
    backend, rates = options.backend, {}
    if backend.on_host:
        arithmetic, bandwidth = machine_limits(backend, options.size.coarseness)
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
    side = min(timings.affordable_side(backend), timings.SIDES[0] if options.tiny else math.inf)
    heading("Primitive", f"Million points/s on a cube of {side}")
    for name, (run, points) in timings.primitives(backend, side).items():
        if name not in rates and name.startswith(tuple(options.only)):
            row(name, f"{points / timings.seconds(run, backend) / 1e6:.1f}")
    heading("Kernel", "Peer", "Its million points/s", "Ratio")
    for name, peer, points, run in libraries.peers(options.threads):
        if name in rates:
            rate = points / statistics.median(seconds(run, backend) for _ in range(min(3, options.repeats)))
            row(name, peer, f"{rate / 1e6:.3g}", f"{rates[name] / rate:.1f}x")
