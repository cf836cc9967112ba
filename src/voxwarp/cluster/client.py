"""Connecting to a cluster, and telling its workers apart."""

import contextlib
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import Any

from voxwarp.errors import VoxwarpError, missing_extra
from voxwarp.messages import log

CONNECT_SECONDS = 30


@contextlib.contextmanager
def connect(address: str) -> Iterator[Any]:
    """Yield a Dask client of the scheduler at `address`, once that has at least one worker."""
    try:
        import distributed
    except ImportError:
        raise missing_extra("running on a cluster", "cluster") from None
    with contextlib.ExitStack() as stack:
        try:
            client = stack.enter_context(
                distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
            )
        except (OSError, ValueError) as error:
            raise VoxwarpError(f"{address}: no Dask scheduler answers there ({error})") from None
        if not client.nthreads():
            log.info(f"{address}: waiting for a worker to join")
            client.wait_for_workers(1)
        yield client


def lost_errors() -> tuple[type[BaseException], ...]:
    """Return the errors that a task's result raises when the cluster, and not the task, has failed."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    return KilledWorker, CancelledError, OSError


def ranks_on_nodes(client: Any) -> dict[str, int]:
    """Return each worker's number among the workers of its own node, from 0, keyed by its address."""
    counts: Counter[str] = Counter()
    ranks = {}
    for address in sorted(client.nthreads()):
        node = address.rpartition(":")[0]
        ranks[address] = counts[node]
        counts[node] += 1
    return ranks


def rank_on_node(ranks: dict[str, int]) -> int:
    """Return the number on its node of the worker that calls this, given the result of `ranks_on_nodes`.

    A worker that has joined since then gets an arbitrary number.
    """
    from distributed import get_worker

    worker = get_worker()
    return ranks.get(worker.address, zlib.crc32(str(worker.name).encode()))
