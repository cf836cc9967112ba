"""Turning a device name into a backend."""

import contextlib
import functools
import os
import re

from voxwarp.backends.protocol import Backend
from voxwarp.errors import VoxwarpError, warn
from voxwarp.threads import thread_count

NOT_COMPILED = (
    "the CPU kernels were not compiled. To mend it, install a C++ compiler (g++ or clang++) "
    "and run pip install --force-reinstall --no-cache-dir . in voxwarp's source"
)


def select(device: str | None = None, threads: int | None = None) -> Backend:
    """`auto` takes the first backend that works. A device asked for by name never falls back."""
    name = (device or os.environ.get("VOXWARP_DEVICE") or "auto").strip().lower()
    return _backend("cuda:0" if name == "cuda" else name, thread_count(threads))


def forget() -> None:
    """Look at the devices afresh next time."""
    _backend.cache_clear()
    _automatic_choice.cache_clear()


@functools.cache
def _backend(name: str, threads: int) -> Backend:
    if name == "auto":
        return _backend(_automatic_choice(), threads)
    if name == "numpy":
        from voxwarp.backends.reference import NumpyBackend

        return NumpyBackend(threads)
    if name == "cpu":
        from voxwarp.backends.cpu import CpuBackend

        try:
            return CpuBackend(threads)
        except ImportError:
            raise VoxwarpError(f"cpu is not usable: {NOT_COMPILED}") from None
    if match := re.fullmatch(r"cuda:(\d{1,4})", name):
        from voxwarp.backends.cuda import CudaBackend
        from voxwarp.backends.cuda_probe import usable_cupy

        return CudaBackend(usable_cupy(int(match[1])), int(match[1]), threads)
    raise VoxwarpError(f"unknown device '{name}': choose auto, cuda, cuda:N, cpu or numpy")


@functools.cache
def _automatic_choice() -> str:
    if _gpu_is_trusted():
        return "cuda:0"
    try:
        return _backend("cpu", 1).name
    except VoxwarpError:
        warn(f"running on numpy, which is slow, because {NOT_COMPILED}")
        return "numpy"


def _gpu_is_trusted() -> bool:
    from voxwarp.backends import cuda_probe

    if not cuda_probe.driver_version() or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    try:
        backend = _backend("cuda:0", 1)
        marker = cuda_probe.trust_marker(backend.xp, 0)
        if marker and marker.exists():
            return True
        from voxwarp.backends.selfcheck import failures

        wrong = failures(backend, quick=True)
    except Exception as error:  # whatever is wrong with the GPU, the CPU can still do the job
        warn(f"using the CPU, because {error}")
        return False
    if wrong:
        warn(f"using the CPU, because the GPU failed its check ({wrong[0]}); run voxwarp doctor")
    elif marker:
        with contextlib.suppress(OSError):
            marker.touch()
    return not wrong
