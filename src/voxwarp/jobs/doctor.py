"""doctor: which devices work, whether they are right, and how fast each is."""

import time
from collections.abc import Iterator
from typing import Annotated, NamedTuple

from voxwarp.backends import selfcheck
from voxwarp.backends.cpu import CpuBackend
from voxwarp.backends.cuda import probe, trust
from voxwarp.backends.cuda.backend import CudaBackend
from voxwarp.backends.cuda.stream import BUFFER_BYTES, pinned_bytes
from voxwarp.backends.protocol import Backend
from voxwarp.backends.select import host_device, select
from voxwarp.backends.speeds import measure_speeds, processors
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.jobs.request import DEVICE, THREADS, Request
from voxwarp.jobs.running import gpu_failure


@frozen_kw_only
class DoctorRequest(Request):
    device: Annotated[str | None, DEVICE._replace(help="Only this one: cuda, cuda:N, cpu or numpy.")] = None
    threads: Annotated[int | None, THREADS] = None


class Finding(NamedTuple):
    lines: list[str]
    right: bool | None  # None for a device that cannot be used


def _checked(backend: Backend, details: str) -> Finding:
    wrong, count = selfcheck.failures(backend), len(list(selfcheck.cases()))
    summary = f"{backend.name}: usable ({details}); {count - len(wrong)} of {count} cases agree with numpy"
    return Finding([summary, *(f"  FAILED {line}" for line in wrong)], not wrong)


def _measurements(gpu: CudaBackend, start_up: float) -> list[str]:
    """A table that holds all that someone else needs to judge this machine."""
    cpu = select("cpu", gpu.threads)
    speeds, name = measure_speeds(cpu, gpu, start_up), probe.gpu_name(gpu.xp, gpu.index)
    software = f"sm_{probe.compute_capability(gpu.xp, gpu.index)}, CUDA driver {probe.driver_version()}"
    rows = [
        (
            "measured for auto",
            f"{name} ({software}, CuPy {gpu.xp.__version__})",
            f"{processors()}, {cpu.threads} threads",
        ),
        ("---",) * 3,
        ("Start-up, s", f"{speeds.gpu_start:.2f}", "0"),
        ("Copies, GB/s", f"{speeds.gpu_bytes / 1e9:.3g}", f"{speeds.host_bytes / 1e9:.3g} on one thread"),
        (
            "wsinc5, G multiply-adds/s",
            f"{speeds.gpu_operations / 1e9:.4g}",
            f"{speeds.cpu_operations * cpu.threads / 1e9:.4g}",
        ),
    ]
    return [f"  | {' | '.join(row)} |" for row in rows]


def _examine_gpu(gpu: CudaBackend, started: float | None) -> Finding:
    """`started` is when CuPy began to load, if it was for this GPU. Only then can the start-up be timed."""
    try:
        can_pin = pinned_bytes(gpu.xp, BUFFER_BYTES) is not None
        start_up = started and time.perf_counter() - started
        found = _checked(gpu, probe.gpu_name(gpu.xp, gpu.index))
        if not found.right and (record := trust.record_of(gpu)):
            record.unlink(missing_ok=True)  # auto must check again before it trusts this GPU
        if not can_pin:
            found.lines.append(
                "  no memory can be pinned, so copies will not overlap the work; see ulimit -l"
            )
        if found.right and start_up and host_device() == "cpu":
            found.lines.extend(_measurements(gpu, start_up))
    except Exception as error:
        if not (failure := gpu_failure(gpu, error)):
            raise
        return Finding([f"{gpu.name}: not usable: {failure}"], None)
    return found


def _examine(name: str, threads: int | None, first: bool) -> Finding:
    started = time.perf_counter() if first else None
    try:
        backend = select(name, threads)
    except VoxwarpError as error:
        return Finding([f"{name}: not usable: {str(error).partition('is not usable: ')[2] or error}"], None)
    if isinstance(gpu := backend, CudaBackend):
        return gpu.run(lambda: _examine_gpu(gpu, started))
    if isinstance(backend, CpuBackend):
        return _checked(backend, f"{backend.build} kernels, {backend.threads} threads")
    return Finding(["numpy: usable; it is slow, and defines the right answers"], True)


def examine(request: DoctorRequest) -> Iterator[Finding]:
    """Check the device that was asked for, or else every one."""
    if request.device:
        names = [request.device]
    else:
        gpus = [f"cuda:{index}" for index in range(probe.gpu_count())]
        names = [*(gpus or ["cuda"]), "cpu", "numpy"]
    return (_examine(name, request.threads, first=number == 0) for number, name in enumerate(names))
