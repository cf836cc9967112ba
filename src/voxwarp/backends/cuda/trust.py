"""Whether `auto` may use a GPU: it must be free, and its kernels must have given NumPy's answers."""

import contextlib
import hashlib
import os
from collections.abc import Collection
from pathlib import Path

from voxwarp import __version__
from voxwarp.backends import selfcheck
from voxwarp.backends.cuda import probe, source
from voxwarp.backends.cuda.backend import CudaBackend
from voxwarp.backends.cuda.stream import free_bytes
from voxwarp.backends.kernels import GPU_KERNELS
from voxwarp.cache import cache_folder
from voxwarp.errors import VoxwarpError


def record_of(backend: CudaBackend) -> Path | None:
    """The file that lists the cases which these very kernels have passed, on this GPU and driver."""
    kernel_module = Path("/proc/driver/nvidia/version")
    release = kernel_module.read_text() if os.access(kernel_module, os.R_OK) else ""
    software = __version__, source.digest(*GPU_KERNELS), backend.xp.__version__
    setting = (software, probe.gpu_name(backend.xp, backend.index), probe.driver_version(), release)
    folder = cache_folder()
    return folder and folder / f"checked-{hashlib.sha256(repr(setting).encode()).hexdigest()[:16]}"


def require_trusted(backend: CudaBackend, primitives: Collection[str] | None, needed_bytes: float) -> None:
    """Checks only the primitives that a job will use, or a few of each kind for None.

    So the check compiles nothing that the job would not.
    """
    if (free := free_bytes(backend.xp)) < needed_bytes:
        raise VoxwarpError(
            f"{backend.name} has {free / 1e6:.0f} MB free, and {needed_bytes / 1e6:.0f} MB are needed"
        )
    record = record_of(backend)
    passed = record.read_text().splitlines() if record and record.is_file() else []
    cases = [case for case in selfcheck.cases_for(primitives) if case.name not in passed]
    if wrong := selfcheck.failures(backend, cases):
        raise VoxwarpError(f"{backend.name} failed its check ({wrong[0]}); run voxwarp doctor")
    if record and cases:
        with contextlib.suppress(OSError), record.open("a") as file:
            file.write("".join(f"{case.name}\n" for case in cases))
