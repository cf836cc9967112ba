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
    """Return the file that lists the cases which these very kernels have passed, on this GPU and driver.

    It may not exist yet. Return None if there is no cache folder.
    """
    driver_file = Path("/proc/driver/nvidia/version")
    driver_release = driver_file.read_text() if os.access(driver_file, os.R_OK) else ""
    software = (__version__, source.digest(*GPU_KERNELS), backend.xp.__version__)
    setting = (software, probe.gpu_name(backend.xp, backend.index), probe.driver_version(), driver_release)
    folder = cache_folder()
    if folder is None:
        return None
    setting_hash = hashlib.sha256(repr(setting).encode()).hexdigest()[:16]
    return folder / f"checked-{setting_hash}"


def require_trusted(backend: CudaBackend, primitives: Collection[str] | None, needed_bytes: float) -> None:
    """Refuse a GPU that has less than `needed_bytes` free, or whose kernels do not give NumPy's answers.

    Only the `primitives` that a job will use are checked, so the check compiles nothing that the job would
    not. None checks one of each kind. Cases that pass are recorded, and are not run again.
    """
    free = free_bytes(backend.xp)
    if free < needed_bytes:
        raise VoxwarpError(
            f"{backend.name} has {free / 1e6:.0f} MB free, and {needed_bytes / 1e6:.0f} MB are needed"
        )
    record = record_of(backend)
    passed = record.read_text().splitlines() if record and record.is_file() else []
    cases = [case for case in selfcheck.cases_for(primitives) if case.name not in passed]
    failures = selfcheck.failures(backend, cases)
    if failures:
        raise VoxwarpError(f"{backend.name} failed its check ({failures[0]}); run voxwarp doctor")
    if record and cases:
        # If the record cannot be written, the only cost is that the check runs again.
        with contextlib.suppress(OSError), record.open("a") as file:
            file.write("".join(f"{case.name}\n" for case in cases))
