"""Running a list of jobs on a cluster, each in a process of its own."""

import contextlib
import json
import os
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from voxwarp.backends.cuda import probe
from voxwarp.cluster.client import connect, lost_errors, rank_on_node
from voxwarp.cluster.job import Order
from voxwarp.cluster.joblist import Job
from voxwarp.cluster.record import Entry, Record, is_finished
from voxwarp.errors import VoxwarpError, warn
from voxwarp.io.atomic.hidden import new_token
from voxwarp.threads import MAX_THREADS, thread_count


def gpu_settings(gpus: Sequence[str], device: str) -> dict[str, str]:
    """For this worker of a local cluster.

    The first ones get a GPU each; under `auto` the rest keep to the CPU.
    """
    if not gpus:
        return {}
    rank = rank_on_node({})
    # They still see a GPU, for a job that asks for one by name.
    on_cpu = {"VOXWARP_DEVICE": "cpu"} if rank >= len(gpus) and device == "auto" else {}
    return {"CUDA_VISIBLE_DEVICES": gpus[rank % len(gpus)]} | on_cpu


def run_job(
    launcher: Sequence[str], order: Order, folder: str, settings: dict[str, str], gpus: Sequence[str]
) -> tuple[int, str, Entry | None]:
    """On a worker. Returns the job's status, what it printed, and any entry left for the batch to add."""
    environment = os.environ | settings | gpu_settings(gpus, _device_of(settings))
    with tempfile.TemporaryFile("w+", errors="replace") as printed, tempfile.TemporaryFile("w+") as reply:
        with subprocess.Popen(
            [*launcher, order.as_text(), str(reply.fileno())],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=printed,
            stderr=printed,
            pass_fds=[reply.fileno()],
        ) as process:
            status = process.wait()
        printed.seek(0)
        reply.seek(0)
        report = printed.read() + (f"killed by signal {-status}" if status < 0 else "")
        return status, report, None if status else json.load(reply)


@contextlib.contextmanager
def _writable_record(path: Path) -> Iterator[Path]:
    """`path`, or else a record that lasts for this run, where every worker can see it if possible."""
    try:
        path.open("ab").close()
    except OSError as error:
        warn(f"{path}: cannot be written ({error.strerror}), so finished jobs cannot be skipped later")
        shared = os.getcwd() if os.access(".", os.W_OK) else None
        with tempfile.TemporaryDirectory(
            prefix=".voxwarp-", dir=shared, ignore_cleanup_errors=True
        ) as folder:
            yield Path(folder, path.name)
    else:
        yield path.absolute()


def _latest_entries(path: Path) -> dict[tuple[str, ...], Entry]:
    if not path.exists():
        return {}
    with path.open("rb") as file:
        return {entry["arguments"]: entry for entry in Record(file).entries()}


def _verdict(job: Job, latest: Entry | None) -> tuple[str, str] | None:
    """The state and report of a job that is not to be started."""
    try:
        return ("failed", job.problem) if job.problem else ("skipped", "") if is_finished(latest) else None
    except VoxwarpError as error:
        return "failed", str(error)


def _device_of(settings: dict[str, str]) -> str:
    return (settings.get("VOXWARP_DEVICE") or "auto").strip().lower()


def _local_gpus(device: str) -> list[str]:
    count = probe.gpu_count() if device in ("auto", "cuda") else 0
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return visible.split(",")[:count] if visible else [str(index) for index in range(count)]


def run_batch(
    jobs: Sequence[Job],
    jobs_file: Path,
    launcher: Sequence[str],
    *,
    scheduler: str | None,
    workers: int | None,
    skip_finished: bool,
    device: str | None,
    threads: int | None,
) -> Iterator[tuple[Job, str, str]]:
    """Yield each job as it ends, with "ok", "skipped" or "failed", and what it printed.

    `launcher` starts a process that takes an order and a descriptor to reply on, and calls `job.run_once`.
    """
    if workers is not None and (scheduler or not 1 <= workers <= MAX_THREADS):
        raise VoxwarpError(f"--workers must be between 1 and {MAX_THREADS}, and is only for a local cluster")
    record_path, todo = Path(f"{jobs_file}.done"), []
    latest = _latest_entries(record_path) if skip_finished else {}
    for job in jobs:
        if verdict := _verdict(job, latest.get(job.arguments)):
            yield job, *verdict
        else:
            todo.append(job)
    if not todo:
        return
    settings = {name: value for name, value in os.environ.items() if name.startswith(("AFNI_", "VOXWARP_"))}
    settings |= {"VOXWARP_DEVICE": device} if device else {}
    gpus = [] if scheduler else _local_gpus(_device_of(settings))
    on_cpus = 0 if gpus and _device_of(settings) == "cuda" else thread_count() // 2
    workers = min(len(todo), workers or max(1, len(gpus), on_cpus))
    if threads or not scheduler:
        settings["OMP_NUM_THREADS"] = str(thread_count(threads or max(1, thread_count() // workers)))
    else:
        settings["OMP_NUM_THREADS"] = ""  # Dask sets it to 1; a job should use its worker's CPUs
    with _writable_record(record_path) as record, connect(scheduler, workers) as client:
        from distributed import as_completed

        running, token = {}, new_token()
        for job in todo:
            order = Order(job.arguments, str(record), f"{token}:{job.line}", skip_finished)
            running[client.submit(run_job, launcher, order, os.getcwd(), settings, gpus, pure=False)] = job
        for future in as_completed(list(running), loop=client.loop):
            job = running.pop(future)
            try:
                status, report, entry = future.result()
            except lost_errors() as error:
                status, report, entry = 1, f"the cluster could not run it: {error}", None
            future.release()  # or a lost worker's finished jobs would be run again
            yield job, "failed" if status else "ok", report
            if entry:
                with record.open("ab") as file:
                    Record(file).add(entry)
