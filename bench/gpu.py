"""What a GPU's first run costs, as far as that can be found without one: NVRTC's time, and the launches."""

import argparse
import importlib.util
import os
import sys
import time
from pathlib import Path
from unittest import mock

from bench.jobs import words_of
from bench.timing import heading, row, run_in_this_process
from voxwarp import device_arrays
from voxwarp.backends import select
from voxwarp.backends.cuda import probe, source

ARCHITECTURE = 80
QUICKEST = "funcs warp.nii --all"  # the only command that --tiny compiles for
# Each command, with every kernel that it and auto's check of it make NVRTC compile; a number is the taps.
# The tests hold the commands to this list.
COMPILED = {
    "apply anat.nii -w warp.nii -w m.1D": "sample_image:10 sample_warp:10 sample_warp:2 to_floats",
    "apply series.nii -w m.1D --ainterp bspline3": "filter_axis sample_image:4",
    "apply atlas.nii -w m.1D --ainterp label": "vote_labels",
    "cat warp.nii warp.nii": "sample_warp:10",
    "cat INV(warp.nii)": "invert_warp:6 jacobian sample_warp:2 totals",
    "cat SQRT(warp.nii)": "jacobian refine_root:4 refine_root:6 sample_warp:10 sample_warp:4 totals",
    "funcs warp.nii --all": "jacobian totals",
    "xyz points.1D -w warp.nii": "sample_warp:10 sample_warp:6",
    "calc": "invert_warp:6 jacobian sample_warp:2 sample_warp:6 totals weighted_sum",
    "adjust s0.nii s1.nii": "invert_warp:6 jacobian sample_warp:10 sample_warp:2 totals weighted_sum",
    "blur series.nii --fwhm 6": "conductance difference_moments diffuse filter_axis local_smoothness totals",
    "blur series.nii --fwhm 9 --acf": "autocorrelation conductance difference_moments diffuse totals",
    "fwhm series.nii": "autocorrelation difference_moments totals",
    "convert warp.nii --to itk": "sample_warp:10",
    "inspect warp.nii": "invert_warp:6 jacobian sample_warp:2 totals",
}


def compile_seconds(kernels: str) -> float:
    from voxwarp.backends.cuda.precompile import compile_text

    start = time.perf_counter()
    for name, _, taps in (kernel.partition(":") for kernel in kernels.split()):
        compile_text(source.text(name), source.options(int(taps) if taps else None), ARCHITECTURE)
    return time.perf_counter() - start


def launches(words: list[str]) -> int:
    """Counted by the tests' stand-in for CuPy, which runs the CUDA kernels on the CPU."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    gpu = importlib.import_module("standin.gpu").Gpu()
    found = {"driver_version": lambda: 12090, "gpu_count": lambda: 1, "import_cupy": lambda: gpu}
    select.forget()  # or a real GPU that is in use would get the job
    try:
        with (
            mock.patch.multiple(probe, **found),
            mock.patch.object(device_arrays, "loaded_cupy", lambda: gpu),
        ):
            run_in_this_process([*words, "--device", "cuda"])
    finally:
        select.forget()
    return gpu.counts["launches"]


def report(options: argparse.Namespace) -> None:
    if not importlib.util.find_spec("cupy"):
        print("\nCuPy is not installed, so NVRTC is not timed.")
        return
    os.environ["CUDA_CACHE_DISABLE"] = "1"  # NVRTC can keep a cache of its own
    heading("Command", "Kernels", f"NVRTC for sm_{ARCHITECTURE}, on one thread")
    for line, kernels in COMPILED.items():
        if line == QUICKEST or not options.tiny:
            row(f"`{line}`", len(kernels.split()), f"{compile_seconds(kernels):.1f} s")
    job = "funcs" if options.tiny else "blur"  # the stand-in compiles each kernel too
    print(f"\nThe {job} job makes {launches(words_of(job))} launches, on the stand-in for CuPy.")
    if options.backend.on_host:
        print("No GPU was used. With one, `--device cuda` times the other sections on it.")
