"""The process that runs one job of a batch: python -m voxwarp.cli.batch_job ORDER REPLY_FD.

ORDER is an `Order` as JSON. Any entry that the batch should add to its record is written, as JSON, to the
descriptor REPLY_FD. The exit status is the job's.
"""

import json
import sys
from collections.abc import Callable

from voxwarp.cli import console
from voxwarp.cli.invocation import Invocation
from voxwarp.cli.main import leave, run_until_signalled
from voxwarp.cluster.job import Order, run_once, stop_with_worker
from voxwarp.errors import VoxwarpError
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.threads import explaining_refused_threads


def main() -> None:
    order = Order(**json.loads(sys.argv[1]))
    reply_descriptor = int(sys.argv[2])

    def run(announce: Callable[[Outputs], None]) -> int:
        return run_until_signalled(order.arguments, Invocation(announce, apply_request=order.apply_request))

    try:
        with explaining_refused_threads():
            stop_with_worker()
        status, entry = run_once(order, run)
    except (VoxwarpError, OSError) as error:
        console.MessagePrinter().say(f"error: {error}")
        status = 1
        entry = None
    with open(reply_descriptor, "w") as reply:
        json.dump(entry, reply)
    leave(status)


if __name__ == "__main__":
    main()
