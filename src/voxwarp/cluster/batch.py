"""Running a list of jobs on a cluster, each in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from voxwarp.backends.cuda_probe import gpu_count
from voxwarp.cluster.client import connect, lost_errors
from voxwarp.cluster.joblist import Job, Record
from voxwarp.errors import VoxwarpError
from voxwarp.threads import MAX_THREADS, thread_count


def gpu_of_this_worker(gpus: Sequence[str]) -> str:
    """A local cluster numbers its workers, and a restarted one keeps its number."""
    from distributed import get_worker

    return gpus[int(str(get_worker().name)) % len(gpus)]


def run_job(
    arguments: Sequence[str], receipt: Path, folder: str, settings: dict[str, str], gpus: Sequence[str]
) -> tuple[int, str, list[str]]:
    """On a worker. Returns the job's status, what it printed, and the files it wrote."""
    environment = os.environ | settings | ({"CUDA_VISIBLE_DEVICES": gpu_of_this_worker(gpus)} if gpus else {})
    command = [sys.executable, "-P", "-m", "voxwarp.cluster.job", str(receipt), *arguments]
    with tempfile.TemporaryFile("w+", errors="replace") as printed:
        with subprocess.Popen(
            command, cwd=folder, env=environment, stdin=subprocess.PIPE, stdout=printed, stderr=printed
        ) as process:
            status = process.wait()
        printed.seek(0)
        report = printed.read() + (f"killed by signal {-status}" if status < 0 else "")
    return status, report, [] if status else json.loads(receipt.read_text())


def _receipt_folder(jobs_file: Path) -> tempfile.TemporaryDirectory[str]:
    """Where every worker can see it, if any such place can be written."""
    shared = (folder.absolute() for folder in (jobs_file.parent, Path()) if os.access(folder, os.W_OK))
    return tempfile.TemporaryDirectory(prefix=".voxwarp-", dir=next(shared, None), ignore_cleanup_errors=True)


def _local_gpus(device: str) -> list[str]:
    count = gpu_count() if device in ("auto", "cuda") else 0
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return visible.split(",")[:count] if visible else [str(index) for index in range(count)]


def run_batch(
    jobs: Sequence[Job],
    jobs_file: Path,
    scheduler: str | None,
    workers: int | None,
    skip_finished: bool,
    device: str | None,
    threads: int | None,
) -> Iterator[tuple[Job, str, str]]:
    """Yield each job as it ends, with "ok", "skipped" or "failed", and what it printed."""
    if workers is not None and (scheduler or not 1 <= workers <= MAX_THREADS):
        raise VoxwarpError(f"--workers must be between 1 and {MAX_THREADS}, and is only for a local cluster")
    record, todo = Record(jobs_file), []
    for job in jobs:
        if job.problem:
            yield job, "failed", job.problem
        elif skip_finished and record.is_finished(job):
            yield job, "skipped", ""
        else:
            todo.append(job)
    if not todo:
        return
    settings = {name: value for name, value in os.environ.items() if name.startswith(("AFNI_", "VOXWARP_"))}
    settings |= {"VOXWARP_DEVICE": device} if device else {}
    gpus = [] if scheduler else _local_gpus(settings.get("VOXWARP_DEVICE", "auto"))
    workers = min(len(todo), workers or len(gpus) or max(1, thread_count() // 2))
    if threads or not scheduler:
        settings["OMP_NUM_THREADS"] = str(thread_count(threads or max(1, thread_count() // workers)))
    else:
        settings["OMP_NUM_THREADS"] = ""  # Dask sets it to 1; a job should use its worker's CPUs
    with _receipt_folder(jobs_file) as receipts, connect(scheduler, workers) as client:
        from distributed import as_completed

        running = {
            client.submit(
                run_job, job.arguments, Path(receipts, str(job.line)), os.getcwd(), settings, gpus, pure=False
            ): job
            for job in todo
        }
        for future in as_completed(list(running), loop=client.loop):
            job = running.pop(future)
            try:
                status, report, outputs = future.result()
            except lost_errors() as error:
                status, report, outputs = 1, f"the cluster could not run it: {error}", []
            future.release()  # or a lost worker's finished jobs would be run again
            if status == 0:
                record.add(job, outputs)
            yield job, "failed" if status else "ok", report
