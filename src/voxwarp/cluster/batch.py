"""Running a list of jobs, on this machine or on a Dask cluster."""

import contextlib
import os
import queue
import tempfile
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import TypeAlias

from voxwarp.cluster.client import connect, lost_errors, rank_among_gpu_sharers
from voxwarp.cluster.job import Order
from voxwarp.cluster.joblist import ListedJob
from voxwarp.cluster.processes import Launch, Outcome, gpus_for, release_gpus, run_order
from voxwarp.cluster.record import Entry, Record, is_finished, job_key
from voxwarp.errors import VoxwarpError
from voxwarp.io.atomic.hidden import new_token
from voxwarp.messages import warn
from voxwarp.threads import thread_count

JOBS_PER_GPU = 3  # at once, so that one computes while the others read and write
CPUS_PER_JOB = 2  # where the user does not say how many jobs run at once

# A job, its state ("ok", "skipped" or "failed"), and what it printed or why it was not started.
Ended: TypeAlias = tuple[ListedJob, str, str]


@contextlib.contextmanager
def _writable_record(path: Path) -> Iterator[Path]:
    """Yield the absolute path of the record, or of a temporary one if that cannot be written.

    The temporary one lasts for the block. If possible it is under the working folder, which all workers see.
    """
    try:
        path.open("ab").close()
    except OSError as error:
        warn(f"{path}: cannot be written ({error.strerror}), so finished jobs cannot be skipped later")
        parent = os.getcwd() if os.access(".", os.W_OK) else None
        with tempfile.TemporaryDirectory(
            prefix=".voxwarp-", dir=parent, ignore_cleanup_errors=True
        ) as folder:
            yield Path(folder, path.name)
    else:
        yield path.absolute()


def _latest_entries(path: Path) -> dict[tuple[str, ...], Entry]:
    """Return the newest entry of each job in the record at `path`, by its `job_key`."""
    if not path.exists():
        return {}
    with path.open("rb") as file:
        return {job_key(entry["arguments"]): entry for entry in Record(file).entries()}


def _reason_not_to_start(job: ListedJob, latest: Entry | None) -> Ended | None:
    """Return how a job ends without being started, or None if it should run.

    `latest` is its newest entry in the record, if finished jobs are being skipped.
    """
    if job.problem:
        return job, "failed", job.problem
    try:
        if is_finished(latest):
            return job, "skipped", ""
    except VoxwarpError as error:
        return job, "failed", str(error)
    return None


def _on_this_machine(
    launch: Launch, orders: dict[ListedJob, Order], workers: int
) -> Iterator[tuple[ListedJob, Outcome]]:
    """Run the jobs here, `workers` at a time, and yield each with its outcome as it ends."""
    todo = deque(orders)
    ended = queue.SimpleQueue[tuple[ListedJob, Outcome]]()

    def work(rank: int) -> None:
        while True:
            try:
                job = todo.popleft()
            except IndexError:  # asking first would race with the other workers
                return
            try:
                outcome = run_order(launch, orders[job], rank, JOBS_PER_GPU)
            except Exception as error:
                outcome = 1, f"it could not be started: {error}", None
            ended.put((job, outcome))

    for rank in range(workers):
        threading.Thread(target=work, args=(rank,), daemon=True).start()
    try:
        for _ in orders:
            yield ended.get()
    finally:
        todo.clear()  # if the batch is stopped, no more jobs start
        release_gpus(launch.token)


def _on_worker(launch: Launch, order: Order) -> Outcome:
    """Run one job on the Dask worker that calls this."""
    return run_order(launch, order, rank_among_gpu_sharers())


def _on_cluster(
    launch: Launch, orders: dict[ListedJob, Order], scheduler: str
) -> Iterator[tuple[ListedJob, Outcome]]:
    """Run the jobs on a scheduler's workers, and yield each with its outcome as it ends."""
    with connect(scheduler) as client:
        from distributed import as_completed

        running = {client.submit(_on_worker, launch, order, pure=False): job for job, order in orders.items()}
        for future in as_completed(list(running), loop=client.loop):
            try:
                outcome = future.result()
            except lost_errors() as error:
                outcome = 1, f"the cluster could not run it: {error}", None
            future.release()  # or a lost worker's finished jobs would be run again
            yield running.pop(future), outcome
        with contextlib.suppress(*lost_errors()):
            client.run(release_gpus, launch.token, on_error="ignore")


def _settings_for_jobs(device: str | None) -> dict[str, str]:
    """Return AFNI's and voxwarp's variables from this environment, and the one that chooses `device`."""
    settings = {name: value for name, value in os.environ.items() if name.startswith(("AFNI_", "VOXWARP_"))}
    if device:
        settings["VOXWARP_DEVICE"] = device
    return settings


def _default_workers(device: str) -> int:
    """Return how many jobs keep this machine busy. Only under auto do jobs use its CPUs beside its GPUs."""
    on_gpus = JOBS_PER_GPU * len(gpus_for(device))
    if on_gpus and device != "auto":
        return on_gpus
    return max(1, on_gpus, thread_count() // CPUS_PER_JOB)


def run_batch(
    jobs: Sequence[ListedJob],
    jobs_file: Path,
    programs: tuple[tuple[str, ...], tuple[str, ...]],
    *,
    scheduler: str | None,
    workers: int | None,
    skip_finished: bool,
    device: str | None,
    threads: int | None,
) -> Iterator[Ended]:
    """Run the jobs, and yield each as it ends.

    Their record is beside `jobs_file`, with .done added to the name. `programs` are the `alone` and `shared`
    of a `Launch`. With no `scheduler`, the jobs run on this machine, `workers` at a time. `device` and
    `threads` are each job's, unless its own command line says otherwise.
    """
    record_path = Path(f"{jobs_file}.done")
    latest = _latest_entries(record_path) if skip_finished else {}
    todo = []
    for job in jobs:
        not_started = _reason_not_to_start(job, None if job.must_run else latest.get(job_key(job.arguments)))
        if not_started:
            yield not_started
        else:
            todo.append(job)
    if not todo:
        return

    launch = Launch(*programs, folder=os.getcwd(), settings=_settings_for_jobs(device), token=new_token())
    if scheduler:
        # Dask sets this to 1. Emptied, it lets a job use its worker's CPUs.
        launch.settings["OMP_NUM_THREADS"] = str(thread_count(threads)) if threads else ""
        run_orders = partial(_on_cluster, scheduler=scheduler)
    else:
        workers = min(len(todo), workers or _default_workers(launch.device))
        threads = threads or max(1, thread_count() // workers)
        launch.settings["OMP_NUM_THREADS"] = str(thread_count(threads))
        run_orders = partial(_on_this_machine, workers=workers)

    with _writable_record(record_path) as record:
        orders = {}
        for job in todo:
            attempt = f"{launch.token}:{job.line}"
            may_skip = skip_finished and not job.must_run
            orders[job] = Order(job.arguments, str(record), attempt, may_skip, job.apply_request)
        for job, (status, report, entry) in run_orders(launch, orders):
            state = "failed" if status else "ok"
            yield job, state, report
            # A job that only prints is finished once its text has been shown, which the caller has now done.
            if entry:
                with record.open("ab") as file:
                    Record(file).add(entry)
