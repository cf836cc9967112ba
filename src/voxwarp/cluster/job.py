"""Running one job of a batch so that it takes effect once, however often it is started."""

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

# Runs the job and returns its exit status. Just before it commits, it calls its argument with its outputs.
Runner = Callable[[Callable[[Outputs], None]], int]


@dataclass(frozen=True)
class Order:
    """What a process needs to be told in order to run one job of a batch."""

    arguments: Sequence[str]  # the command line, after "voxwarp"
    record: str  # the path of JOBS.done
    attempt: str  # names this line of this run of the batch
    skip_finished: bool
    apply_request: str = ""  # as in `ListedJob`

    def as_text(self) -> str:
        """Return the order as one line of JSON."""
        return json.dumps(asdict(self))


def stop_with_worker() -> None:
    """Have this process terminate itself if the worker that started it dies.

    Standard input is a pipe from the worker, which closes then. The job gets an empty input in its place.
    """

    def watch(lifeline: int) -> None:
        os.read(lifeline, 1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)


def _needs_no_run(order: Order, earlier: list[record.Entry]) -> bool:
    """Return whether the job's `earlier` entries show that it has taken effect, or may be skipped."""
    # The scheduler starts a job again when its worker dies, and a job can outlive its batch.
    same_attempt = [entry for entry in earlier if entry["attempt"] == order.attempt]
    if same_attempt and not record.changed(same_attempt[-1]["written"]):
        return True
    if order.skip_finished and earlier:
        return record.is_finished(earlier[-1])
    return False


def run_once(order: Order, run: Runner) -> tuple[int, record.Entry | None]:
    """Run a job unless it has taken effect already. Return its exit status, and any entry left to add.

    A job that writes files adds its own entries to the record. One that only prints returns its entry, for
    the batch to add once the text has been shown.
    """
    with closed_quietly(open(order.record, "a+b")) as file, contextlib.ExitStack() as locks:
        done = record.Record(file)
        locks.enter_context(done.reserving(order.arguments))
        if _needs_no_run(order, done.entries(order.arguments)):
            return 0, None
        entry: record.Entry = {}

        def announce(outputs: Outputs) -> None:
            entry.update(record.entry_for(order.arguments, order.attempt, outputs))
            if entry["written"]:
                # A job that replaces its input must never run twice, so its entry has to survive a crash.
                done.add(entry, durable=bool(entry["in_place"]))

        status = run(announce)
        if status:
            return status, None
        if not entry:  # the command never came to a commit
            return 0, record.entry_for(order.arguments, "", Outputs())
        if not entry["written"]:
            return 0, entry
        with contextlib.suppress(OSError):  # this second entry only saves time later
            done.add(record.with_identities(entry))
        return 0, None
