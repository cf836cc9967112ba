"""Connecting to a cluster, and spreading a group's members over it."""

import contextlib
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from voxwarp.errors import VoxwarpError, log, missing_extra, progress, warn
from voxwarp.jobs.adjust import Spread

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 30
PARTS_PER_WORKER = 2


@contextlib.contextmanager
def connect(address: str | None, workers: int = 1) -> Iterator[Any]:
    """A client of the scheduler at `address`, or of a new cluster that only this machine can reach."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("running on a cluster", "cluster") from None
    with contextlib.ExitStack() as stack:
        cluster = address or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=0,
                host=LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
                worker_dashboard_address=f"{LOOPBACK}:0",
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = stack.enter_context(
                distributed.Client(cluster, timeout=CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise VoxwarpError(f"{address}: no Dask scheduler answers there ({error})") from None
        if not client.nthreads():
            log.info(f"{address}: waiting for a worker to join")
            client.wait_for_workers(1)
        yield client


def lost_errors() -> tuple[type[BaseException], ...]:
    """What a task's result raises when the cluster, and not the task, has failed."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    return KilledWorker, CancelledError, OSError


def _same(value: Any) -> Any:
    return value


def _with_warnings(work: Callable[..., Any], members: Sequence[Any], shared: Any) -> tuple[Any, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(members, shared), [str(warning.message) for warning in caught]


def spread_over(client: Any) -> Spread:
    def spread(work: Callable[..., Any], members: Sequence[Any], shared: Any) -> Iterator[Any]:
        count = min(len(members), PARTS_PER_WORKER * max(1, len(client.nthreads())))
        with warnings.catch_warnings():
            # Unlike scattered data, a task's result is rebuilt if its worker dies.
            warnings.filterwarnings("ignore", "Sending large graph")
            common = client.submit(_same, shared, pure=False)
        pending = [
            client.submit(_with_warnings, work, tuple(members[n::count]), common, pure=False)
            for n in range(count)
        ]
        while pending:
            try:
                result, messages = pending.pop(0).result()
            except lost_errors() as error:
                raise VoxwarpError(f"the cluster lost part of the group: {error}") from None
            for message in messages:
                warn(message)
            progress("on the cluster", 1 - len(pending) / count)
            yield result

    return spread
