"""Spreading a group's members over a cluster's workers."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from voxwarp.backends.cuda import probe
from voxwarp.cluster.client import connect, lost_errors, rank_on_node, ranks_on_nodes
from voxwarp.errors import VoxwarpError
from voxwarp.messages import progress, warn

PARTS_PER_WORKER = 2

# Takes some members, a value that all share, and the number of the GPU that it may use.
Work: TypeAlias = Callable[[Sequence[Any], Any, int], Any]
# Calls the work until all members are covered, and yields the results in order.
Spread: TypeAlias = Callable[[Work, Sequence[Any], Any], Iterator[Any]]


def in_this_process(work: Work, members: Sequence[Any], shared: Any) -> Iterator[Any]:
    yield work(members, shared, 0)


def _same(value: Any) -> Any:
    return value


def _on_worker(
    work: Work, members: Sequence[Any], shared: Any, ranks: dict[str, int]
) -> tuple[Any, list[str]]:
    """The workers of one node take its GPUs in turn."""
    gpu = rank_on_node(ranks) % max(1, probe.gpu_count())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(members, shared, gpu), [str(warning.message) for warning in caught]


@contextlib.contextmanager
def spread_over(scheduler: str) -> Iterator[Spread]:
    def spread(work: Work, members: Sequence[Any], shared: Any) -> Iterator[Any]:
        ranks = ranks_on_nodes(client)
        count = min(len(members), PARTS_PER_WORKER * max(1, len(ranks)))
        with warnings.catch_warnings():
            # Unlike scattered data, a task's result is rebuilt if its worker dies.
            warnings.filterwarnings("ignore", "Sending large graph")
            common = client.submit(_same, shared, pure=False)
        # Left to itself, the scheduler would start them all on the worker that holds `common`.
        pending = [
            client.submit(
                _on_worker,
                *(work, tuple(members[n::count]), common, ranks),
                workers=worker,
                allow_other_workers=bool(worker),
                pure=False,
            )
            for n, worker in zip(range(count), itertools.cycle(ranks or [None]))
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

    with connect(scheduler) as client:
        yield spread
