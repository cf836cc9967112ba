"""The process that runs one job of a batch: python -m voxwarp.cli.batch_job ORDER REPLY_FD."""

import json
import sys

from voxwarp.cli import console
from voxwarp.cli.main import leave, run_until_signalled
from voxwarp.cluster.job import Order, run_once, stop_with_worker
from voxwarp.errors import VoxwarpError


def main() -> None:
    stop_with_worker()
    try:
        status, entry = run_once(Order(**json.loads(sys.argv[1])), run_until_signalled)
    except (VoxwarpError, OSError) as error:
        console.MessagePrinter().say(f"error: {error}")
        status, entry = 1, None
    with open(int(sys.argv[2]), "w") as reply:
        json.dump(entry, reply)
    leave(status)


if __name__ == "__main__":
    main()
