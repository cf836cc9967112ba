"""Connecting to a cluster, and telling its workers apart."""

import contextlib
from collections.abc import Iterator
from typing import Any

from voxwarp.backends.cuda import probe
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


def rank_among_gpu_sharers() -> int:
    """Return the calling Dask worker's number, from 0, among those of its node that see the same GPUs.

    Workers sign a list on the scheduler, and are numbered in that order. So one may join at any time.
    """
    from distributed import get_client, get_worker

    gpus = probe.visible_gpus()
    if not gpus:
        return 0
    client, address = get_client(), get_worker().address
    node = address.rpartition(":")[0]
    sharers = ["voxwarp", f"{node} {gpus}"]
    client.set_metadata([*sharers, address], True)
    alive = client.nthreads()
    return [one for one in client.get_metadata(sharers) if one in alive or one == address].index(address)
