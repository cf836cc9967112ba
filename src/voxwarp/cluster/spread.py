"""Spreading the work on a group's members, such as the warps of `adjust`, over a cluster's workers."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeAlias

from voxwarp.backends.cuda import probe
from voxwarp.backends.select import own_gpu
from voxwarp.cluster.client import connect, lost_errors, rank_among_gpu_sharers
from voxwarp.errors import VoxwarpError
from voxwarp.messages import Message, gathering, repeat

PARTS_PER_WORKER = 2

# Takes some members, a value that all share, and the number of the GPU that it may use.
Work: TypeAlias = Callable[[Sequence[Any], Any, int], Any]
# Takes the work, all the members and the shared value. It cuts the members into parts, calls the work on
# each, and yields the parts' results in order.
Spread: TypeAlias = Callable[[Work, Sequence[Any], Any], Iterator[Any]]


def in_this_process(work: Work, members: Sequence[Any], shared: Any) -> Iterator[Any]:
    """Yield the result of the work on all the members at once. This is the `Spread` that needs no cluster."""
    yield work(members, shared, own_gpu())


def _same(value: Any) -> Any:
    """Return `value`. Running this as a task puts the value on the cluster."""
    return value


def with_messages(work: Work, members: Sequence[Any], shared: Any, gpu: int) -> tuple[Any, list[Message]]:
    """Return the result of the work on one part, and its warnings and notes."""
    with gathering() as messages:
        return work(members, shared, gpu), messages


def _on_worker(work: Work, members: Sequence[Any], shared: Any) -> tuple[Any, list[Message]]:
    """Do one part on the Dask worker that calls this. The workers of one node take its GPUs in turn."""
    return with_messages(work, members, shared, rank_among_gpu_sharers() % max(1, probe.gpu_count()))


def _on_cluster(client: Any, work: Work, members: Sequence[Any], shared: Any) -> Iterator[Any]:
    """Deal the members into parts for the client's workers, and yield the parts' results in order.

    The workers' warnings and notes are repeated here.
    """
    workers = sorted(client.nthreads())
    part_count = min(len(members), PARTS_PER_WORKER * max(1, len(workers)))
    with warnings.catch_warnings():
        # Dask advises scattering a large value, but only a task's result is rebuilt if its worker dies.
        warnings.filterwarnings("ignore", "Sending large graph")
        shared_on_cluster = client.submit(_same, shared, pure=False)
    # Left to itself, the scheduler would start every part on the worker that holds the shared value.
    addresses = itertools.cycle(workers or [None])
    pending = []
    for number in range(part_count):
        part = tuple(members[number::part_count])
        address = next(addresses)
        placement = {"workers": address, "allow_other_workers": address is not None}
        pending.append(client.submit(_on_worker, work, part, shared_on_cluster, pure=False, **placement))
    while pending:
        try:
            # Keeping no reference to the future lets the cluster free its result.
            result, messages = pending.pop(0).result()
        except lost_errors() as error:
            raise VoxwarpError(f"the cluster lost part of the group: {error}") from None
        repeat(messages)
        yield result


@contextlib.contextmanager
def spread_over(scheduler: str) -> Iterator[Spread]:
    """Connect to a Dask scheduler for a block, and yield a `Spread` that uses its workers."""
    with connect(scheduler) as client:
        yield partial(_on_cluster, client)
