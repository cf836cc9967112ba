"""One job of a batch, taking effect once however often it is started."""

import contextlib
import json
import os
import signal
import threading
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

from voxwarp.cluster import record
from voxwarp.io.atomic.journal import closed_quietly
from voxwarp.io.atomic.outputs import Outputs

# Runs the job and returns its status. It calls its argument just before it commits.
Runner = Callable[[Callable[[Outputs], None]], int]


@dataclass(frozen=True)
class Order:
    arguments: Sequence[str]
    record: str  # the path of JOBS.done
    attempt: str  # names this line of this run of the batch
    skip_finished: bool
    apply_request: str = ""  # as in `ListedJob`

    def as_text(self) -> str:
        return json.dumps(asdict(self))


def stop_with_worker() -> None:
    """Standard input is a pipe from the worker, so it closes when the worker dies."""

    def watch(lifeline: int) -> None:
        os.read(lifeline, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)


def run_once(order: Order, run: Runner) -> tuple[int, record.Entry | None]:
    """Returns the status and, for a job that only prints, the entry to add once its words have been shown."""
    with (
        closed_quietly(open(order.record, "a+b")) as file,
        (done := record.Record(file)).reserving(order.arguments),
    ):
        earlier = done.entries(order.arguments)
        # The scheduler starts a job again when its worker dies, and a job can outlive its batch.
        mine = [entry for entry in earlier if entry["attempt"] == order.attempt]
        if mine and not record.changed(mine[-1]["written"]):
            return 0, None
        if order.skip_finished and earlier and record.is_finished(earlier[-1]):
            return 0, None
        entry: record.Entry = {}

        def announce(outputs: Outputs) -> None:
            entry.update(record.entry_for(order.arguments, order.attempt, outputs))
            if entry["written"]:
                done.add(entry, durable=bool(entry["in_place"]))

        status = run(announce)
        if status or not entry or not entry["written"]:
            return status, None if status else entry or record.entry_for(order.arguments, "", Outputs())
        with contextlib.suppress(OSError):
            done.add(record.with_identities(entry))
        return 0, None
