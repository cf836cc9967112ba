"""doctor: which devices work, whether they are right, and how fast each is."""

import time
from collections.abc import Iterator
from functools import partial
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
from voxwarp.jobs.options import FLAG, Option
from voxwarp.jobs.request import DEVICE, THREADS, Request
from voxwarp.jobs.running import gpu_failure


@frozen_kw_only
class DoctorRequest(Request):
    """Which devices to examine."""

    device: Annotated[str | None, DEVICE._replace(help="Only this one: cuda, cuda:N, cpu or numpy.")] = None
    threads: Annotated[int | None, THREADS] = None
    speed: Annotated[
        bool, Option(FLAG, "Also time each primitive and a job of each kind. auto then goes by those times.")
    ] = False


class Finding(NamedTuple):
    """What was found out about one device."""

    lines: list[str]  # to print
    right: bool | None  # whether it agrees with NumPy; None for a device that cannot be used


def _compare_with_numpy(backend: Backend, details: str) -> Finding:
    """Run every case of the self-check on a backend. `details` describe the device in the first line."""
    wrong = selfcheck.failures(backend)
    count = len(list(selfcheck.cases()))
    summary = f"{backend.name}: usable ({details}); {count - len(wrong)} of {count} cases agree with numpy"
    return Finding([summary, *(f"  FAILED {line}" for line in wrong)], right=not wrong)


def _speed_table(gpu: CudaBackend, start_up: float) -> list[str]:
    """Time the GPU against the CPU for auto, and return the lines of a Markdown table.

    The table holds all that someone else needs to judge this machine. `start_up` is the GPU's, in seconds.
    """
    cpu = select("cpu", gpu.threads)
    speeds = measure_speeds(cpu, gpu, start_up)
    name = probe.gpu_name(gpu.xp, gpu.index)
    software = f"sm_{probe.compute_capability(gpu.xp, gpu.index)}, CUDA driver {probe.driver_version()}"
    rows = [
        (
            "measured for auto",
            f"{name} ({software}, CuPy {gpu.xp.__version__})",
            f"{processors()}, {cpu.threads} threads",
        ),
        ("---", "---", "---"),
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
    """Check a GPU against NumPy and, if it is right and its start-up can be timed, measure its speed.

    `started` is the `time.perf_counter` at which CuPy began to load, or None if it loaded for another GPU.
    """
    try:
        can_pin = pinned_bytes(gpu.xp, BUFFER_BYTES) is not None
        start_up = None if started is None else time.perf_counter() - started
        found = _compare_with_numpy(gpu, probe.gpu_name(gpu.xp, gpu.index))
        if not found.right:
            record = trust.record_of(gpu)
            if record:
                record.unlink(missing_ok=True)  # auto must check again before it trusts this GPU
        if not can_pin:
            found.lines.append(
                "  no memory can be pinned, so copies will not overlap the work; see ulimit -l"
            )
        if found.right and start_up and host_device() == "cpu":
            found.lines.extend(_speed_table(gpu, start_up))
    except Exception as error:
        failure = gpu_failure(gpu, error)
        if not failure:
            raise
        return Finding([f"{gpu.name}: not usable: {failure}"], right=None)
    return found


def _examine_device(name: str, threads: int | None, is_first: bool) -> Finding:
    """Start the device of that name, and check it. Only the first device's start-up can be timed."""
    started = time.perf_counter() if is_first else None
    try:
        backend = select(name, threads)
    except VoxwarpError as error:
        cause = str(error).partition("is not usable: ")[2] or str(error)
        return Finding([f"{name}: not usable: {cause}"], right=None)
    if isinstance(backend, CudaBackend):
        return backend.run(partial(_examine_gpu, backend, started))
    if isinstance(backend, CpuBackend):
        return _compare_with_numpy(backend, f"{backend.build} kernels, {backend.threads} threads")
    return Finding(["numpy: usable; it is slow, and defines the right answers"], right=True)


def examine(request: DoctorRequest) -> Iterator[Finding]:
    """Yield the finding for the device that was asked for, or else for every one in turn."""
    if request.device:
        names = [request.device]
    else:
        gpus = [f"cuda:{index}" for index in range(probe.gpu_count())]
        if not gpus:
            gpus = ["cuda"]  # its finding says why there is none
        names = [*gpus, "cpu", "numpy"]
    sound = []
    for number, name in enumerate(names):
        finding = _examine_device(name, request.threads, is_first=number == 0)
        yield finding
        if finding.right:
            sound.append(name)
    if request.speed and sound:
        yield from _timings(select(sound[0], request.threads))


def _timings(first: Backend) -> Iterator[Finding]:
    """Yield the tables of a device's times, a line at a time. A GPU's have the CPU's beside them."""
    from voxwarp.jobs.doctor_speed import speed_tables  # late, since it imports every job

    backends = [first]
    if not first.on_host and host_device() == "cpu":
        backends.append(select("cpu", first.threads))
    yield Finding(
        [f"{first.name} is timed, on a machine with {processors()} and {first.threads} threads"], True
    )
    for line in speed_tables(backends):
        yield Finding([line], right=not line.lstrip().startswith("FAILED"))
