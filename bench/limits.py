"""How much of each job is serial, and how far its time is from what this machine could do at best."""

import argparse
import math
import os
import shutil
import sys
import time
from pathlib import Path
from unittest import mock

import nibabel
import numpy as np

from bench.inputs import SUBJECTS
from bench.jobs import JOBS, SERIES_JOBS, words_of
from bench.kernels import machine_limits
from bench.timing import cost_of, heading, row, run_in_this_process, voxwarp_command
from voxwarp.backends.cpu import CpuBackend

# Multiply-adds for each voxel of the mask in one volume, from the kernel's count of entries.
ON_MASK = {
    "diffuse": lambda entries: 12,
    "diffuse_in_place": lambda entries: 12,
    "difference_moments": lambda entries: 16,
    "local_smoothness": lambda entries: 10 * entries + 9 * 16,
    "autocorrelation": lambda entries: entries,
}
TINY_JOBS = ("apply-bold", "invert", "blur-acf")  # one for each way of counting
CHANNELS = {"sample_warp": 3, "refine_root": 3, "invert_warp": 6}  # the last takes a step, and checks it


def least_operations(name: str, p: np.void, mask_voxels: int) -> int:
    """The multiply-adds that a launch's definition needs. Points outside an image count too."""
    if name in ON_MASK:
        return mask_voxels * int(p["volumes"]) * ON_MASK[name](int(p["entries"]))
    if name not in ("jacobian", "sample_image", "sample_series", *CHANNELS):
        return 0
    voxels = math.prod(p["out"]["shape"].tolist())
    if name == "jacobian":
        return 100 * voxels
    channels = int(p["volumes"]) if name not in CHANNELS else 1 if p["lone_channel"] else CHANNELS[name]
    return voxels * channels * int(p["weights"]["taps"]) ** 3


def work_of(words: list[str], mask_voxels: int) -> tuple[int, int]:
    """A job's multiply-adds, and the bytes that it reads and writes."""
    counts, launch = [], CpuBackend.launch

    def counting(backend, kernel, block, *arrays):
        counts.append(least_operations(kernel.name, block[0], mask_voxels))
        launch(backend, kernel, block, *arrays)

    with mock.patch.object(CpuBackend, "launch", counting):
        run_in_this_process([*words, "-quiet", "--device", "cpu"])
    files = [
        name
        for name in set(" ".join(words).replace("(", " ").replace(")", " ").split())
        if os.path.isfile(name)
    ]
    moved = sum(
        os.path.getsize(name) * (3 if name in SUBJECTS else 1) for name in files
    )  # two passes, and a write
    return sum(counts), moved


def file_rate() -> float:
    """Bytes a second that one thread reads and writes, in the page cache."""
    rates = []
    for _ in range(5):
        start = time.perf_counter()
        with open("WARP.nii", "rb") as source, open("copy", "wb") as copy:
            shutil.copyfileobj(source, copy, 1 << 20)
        rates.append(2 * os.path.getsize("copy") / (time.perf_counter() - start))
        Path("copy").unlink()
    return max(rates)


def report(options: argparse.Namespace) -> None:
    """One core and all take turns. Each one's best time counts, since a shared machine only adds to it."""
    if options.backend.name != "cpu" or (threads := options.threads) < 2:
        print("\nThis section needs the cpu device, and two threads or more.")
        return
    idle = [sys.executable, "-m", "voxwarp", "3dNwarpCat", "-help"]
    start_up = min(cost_of(idle, 1).seconds for _ in range(options.repeats))
    arithmetic, per_thread = machine_limits(options.backend, options.size.coarseness)[0], file_rate()
    print(
        f"\nMeasured: {start_up:.2f} s of start-up, {arithmetic / 1e9:.0f} G multiply-adds/s, "
        f"and {per_thread / 1e9:.1f} GB/s of files on each thread."
    )
    mask_voxels = np.count_nonzero(nibabel.load("mask_3mm.nii").dataobj)
    heading(
        "Job", "Gain over one core", "Serial share", "G multiply-adds", "MB of files", "Time over the limit"
    )
    names = TINY_JOBS if options.tiny else JOBS | SERIES_JOBS
    for name in (name for name in names if name.startswith(tuple(options.only))):
        alone, together = (voxwarp_command("cpu", count, words_of(name)) for count in (1, threads))
        pairs = [
            (cost_of(alone, 1, cores=1).seconds, cost_of(together, 1).seconds) for _ in range(options.repeats)
        ]
        one, many = map(min, zip(*pairs, strict=True))
        serial = (threads * many / one - 1) / (threads - 1)  # Amdahl's law
        operations, moved = work_of(words_of(name), mask_voxels)
        limit = start_up + operations / arithmetic + moved / (per_thread * threads)
        row(
            name,
            f"{one / many:.2f}x",
            f"{serial:.0%}",
            f"{operations / 1e9:.0f}",
            f"{moved / 1e6:.0f}",
            f"{many / limit:.1f}x",
        )
