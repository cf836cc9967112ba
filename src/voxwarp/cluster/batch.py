"""Running a list of jobs, on this machine or on a Dask cluster."""

import contextlib
import os
import queue
import tempfile
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

from voxwarp.cluster.client import connect, lost_errors, rank_on_node, ranks_on_nodes
from voxwarp.cluster.job import Order
from voxwarp.cluster.joblist import ListedJob
from voxwarp.cluster.processes import Launch, Outcome, gpus_for, release_gpus, run_order
from voxwarp.cluster.record import Entry, Record, is_finished
from voxwarp.errors import VoxwarpError
from voxwarp.io.atomic.hidden import new_token
from voxwarp.messages import warn
from voxwarp.threads import thread_count

JOBS_PER_GPU = 3  # at once, so that one computes while the others read and write


Ended: TypeAlias = tuple[ListedJob, str, str]  # with "ok", "skipped" or "failed", and what it printed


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


def _verdict(job: ListedJob, latest: Entry | None) -> tuple[str, str] | None:
    """The state and report of a job that is not to be started."""
    try:
        return ("failed", job.problem) if job.problem else ("skipped", "") if is_finished(latest) else None
    except VoxwarpError as error:
        return "failed", str(error)


def _on_this_machine(
    launch: Launch, orders: dict[ListedJob, Order], workers: int
) -> Iterator[tuple[ListedJob, Outcome]]:
    todo, ended = deque(orders), queue.SimpleQueue[tuple[ListedJob, Outcome]]()

    def work(rank: int) -> None:
        with contextlib.suppress(IndexError):
            while job := todo.popleft():
                try:
                    ended.put((job, run_order(launch, orders[job], rank, JOBS_PER_GPU)))
                except Exception as error:
                    ended.put((job, (1, f"it could not be started: {error}", None)))

    for rank in range(workers):
        threading.Thread(target=work, args=(rank,), daemon=True).start()
    try:
        yield from (ended.get() for _ in orders)
    finally:
        todo.clear()
        release_gpus(launch.token)


def _on_worker(launch: Launch, order: Order, ranks: dict[str, int]) -> Outcome:
    return run_order(launch, order, rank_on_node(ranks))


def _on_cluster(
    launch: Launch, orders: dict[ListedJob, Order], scheduler: str
) -> Iterator[tuple[ListedJob, Outcome]]:
    with connect(scheduler) as client:
        from distributed import as_completed

        ranks = ranks_on_nodes(client)
        running = {
            client.submit(_on_worker, launch, order, ranks, pure=False): job for job, order in orders.items()
        }
        for future in as_completed(list(running), loop=client.loop):
            try:
                outcome = future.result()
            except lost_errors() as error:
                outcome = 1, f"the cluster could not run it: {error}", None
            future.release()  # or a lost worker's finished jobs would be run again
            yield running.pop(future), outcome
        with contextlib.suppress(*lost_errors()):
            client.run(release_gpus, launch.token, on_error="ignore")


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

    `programs` are the `alone` and `shared` of a `Launch`.
    """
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
    launch = Launch(
        *programs, os.getcwd(), settings | ({"VOXWARP_DEVICE": device} if device else {}), new_token()
    )
    on_gpus = 0 if scheduler else JOBS_PER_GPU * len(gpus_for(launch.device))
    on_cpus = 0 if on_gpus and launch.device != "auto" else thread_count() // 2
    workers = min(len(todo), workers or max(1, on_gpus, on_cpus))
    if threads or not scheduler:
        launch.settings["OMP_NUM_THREADS"] = str(thread_count(threads or max(1, thread_count() // workers)))
    else:
        launch.settings["OMP_NUM_THREADS"] = ""  # Dask sets it to 1; a job should use its worker's CPUs
    with _writable_record(record_path) as record:
        orders = {
            job: Order(
                job.arguments, str(record), f"{launch.token}:{job.line}", skip_finished, job.apply_request
            )
            for job in todo
        }
        ended = (
            _on_cluster(launch, orders, scheduler) if scheduler else _on_this_machine(launch, orders, workers)
        )
        for job, (status, report, entry) in ended:
            yield job, "failed" if status else "ok", report
            if entry:
                with record.open("ab") as file:
                    Record(file).add(entry)
