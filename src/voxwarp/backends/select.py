"""Turning a device name into a backend."""

import functools
import os
import re
from dataclasses import replace

from voxwarp.backends.cuda import probe
from voxwarp.backends.library import NotCompiled, runnable_builds
from voxwarp.backends.protocol import Backend
from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError
from voxwarp.messages import log, note, warn
from voxwarp.threads import thread_count

start_is_shared = False  # set where one process keeps a GPU for many jobs, so that none pays for its start
LEAST_FREE_BYTES = 64 << 20  # a GPU with less is full, whatever the job
OWN_GPU = "VOXWARP_BATCH_GPU"  # the variable in which a batch tells a process which GPU is its own
_started_gpus: list[Backend] = []


def own_gpu() -> int:
    """Return the GPU that `auto` and a plain `cuda` mean: the first, unless a batch has dealt out another."""
    return int(os.environ.get(OWN_GPU) or 0)


def device_name(device: str | None, gpu: int | None = None) -> str:
    """Return the name of the device that is asked for: `device`, or else VOXWARP_DEVICE, or else "auto".

    It is in lower case, and a plain "cuda" gets the number `gpu`, which is by default `own_gpu`.
    """
    name = (device or os.environ.get("VOXWARP_DEVICE") or "auto").strip().lower()
    if name != "cuda":
        return name
    return f"cuda:{own_gpu() if gpu is None else gpu}"


def select(
    device: str | None = None,
    threads: int | None = None,
    cost: Workload | None = None,
    *,
    gpu: int | None = None,
) -> Backend:
    """Return the backend of a device. One that is asked for by name never falls back.

    `auto` takes a GPU that works and has room; given a job's `cost`, only if the job should be faster there.
    `gpu` is the one that `auto` and a plain `cuda` mean.
    """
    gpu = own_gpu() if gpu is None else gpu
    name = device_name(device, gpu)
    threads = thread_count(threads)
    if name == "auto":
        if not probe.may_have_gpu():
            name = host_device()
        elif cost:
            name = _faster_device(gpu, cost, threads)
        else:
            name = _preferred_device(gpu)
    return _backend(name, threads)


def select_before_cost(device: str | None, threads: int | None) -> Backend:
    """Return the backend to plan a job on: the host's, if `auto` has yet to choose by the job's cost."""
    if device_name(device) != "auto" or not probe.may_have_gpu():
        return select(device, threads)
    try:
        runnable_builds()
    except NotCompiled:
        return select("numpy", threads)
    return select("cpu", threads)


def forget() -> None:
    """Drop the backends and choices that are remembered, so that the devices are looked at afresh."""
    _backend.cache_clear()
    host_device.cache_clear()
    _preferred_device.cache_clear()
    _started_gpus.clear()


os.register_at_fork(after_in_child=forget)  # a child cannot use its parent's GPUs


@functools.cache
def _backend(name: str, threads: int) -> Backend:
    """Return the backend of a device other than `auto`. Its module is imported only when it is needed."""
    if name == "numpy":
        from voxwarp.backends.reference.backend import NumpyBackend

        return NumpyBackend(threads)
    if name == "cpu":
        from voxwarp.backends.cpu import CpuBackend

        try:
            return CpuBackend(threads)
        except NotCompiled as error:
            raise VoxwarpError(f"cpu is not usable: {error}") from None
    if match := re.fullmatch(r"cuda:(\d{1,4})", name):
        from voxwarp.backends.cuda.backend import CudaBackend

        index = int(match[1])
        gpu = CudaBackend(probe.usable_cupy(index), index, threads)
        _started_gpus.append(gpu)
        return gpu
    raise VoxwarpError(f"unknown device '{name}': choose auto, cuda, cuda:N, cpu or numpy")


@functools.cache
def host_device() -> str:
    """Return the device that `auto` uses in place of a GPU: "cpu" or, without compiled kernels, "numpy"."""
    try:
        runnable_builds()
    except NotCompiled as error:
        warn(f"running on numpy, which is slow, because {error}")
        return "numpy"
    return "cpu"


def _gpu_if_trusted(first: int, workload: Workload | None) -> str:
    """Return the name of a GPU that is free, has room for the workload and gives right answers.

    GPU number `first` is tried first, and then the others in turn. If none will do, warn and name the host.
    """
    from voxwarp.backends.cuda.backend import CudaBackend
    from voxwarp.backends.cuda.trust import require_trusted

    held_bytes = 4 * workload.held_values if workload else 0
    needed_bytes = max(LEAST_FREE_BYTES, held_bytes)
    primitives = workload.points if workload else None
    count = probe.gpu_count()
    problems = []
    for index in (first, *range(first + 1, count), *range(min(first, count))):
        try:
            gpu = _backend(f"cuda:{index}", 1)
            assert isinstance(gpu, CudaBackend)
            gpu.run(functools.partial(require_trusted, gpu, primitives, needed_bytes))
        except Exception as error:  # whatever is wrong with the GPU, another device can still do the job
            problems.append(str(error))
        else:
            if problems:
                note(f"using {gpu.name}, because {problems[0]}")
            return gpu.name
    warn(f"using the CPU, because {problems[0]}")
    return host_device()


def gpus_still_work() -> bool:
    """Return whether every GPU that this process has started still takes work.

    After some errors a GPU refuses all further work from the process.
    """
    try:
        for backend in list(_started_gpus):
            backend.run(backend.synchronize)
    except Exception:
        return False
    return True


@functools.cache
def _preferred_device(index: int) -> str:
    """Return the device that `auto` uses for a job of unknown cost: a GPU, if one can be trusted."""
    return _gpu_if_trusted(index, None)


def _faster_device(index: int, workload: Workload, threads: int) -> str:
    """Return the device that `auto` uses for a workload: a GPU only if it should be faster than the CPU."""
    from voxwarp.backends.speeds import speeds

    try:
        runnable_builds()
    except NotCompiled:
        return _gpu_if_trusted(index, workload)
    figures = speeds()
    if start_is_shared:
        figures = replace(figures, gpu_start=0)
    on_cpu, on_gpu = figures.seconds(workload, threads)
    basis = "the speeds that doctor measured" if figures.measured else "assumed speeds, until doctor is run"
    if figures.timed:
        basis = "the time that doctor --speed measured for each primitive"
    log.debug(
        f"auto: the {'CPU' if on_cpu <= on_gpu else 'GPU'} should be faster: an estimated {on_cpu:.2g} s on "
        f"{threads} threads, against {on_gpu:.2g} s on the GPU with its start-up, from {basis}"
    )
    return "cpu" if on_cpu <= on_gpu else _gpu_if_trusted(index, workload)
