"""One job of a batch: python -m voxwarp.cluster.job RECEIPT ARGUMENTS...

The scheduler starts a job again if its worker dies, yet a job must take effect only once. So it
stops when its worker's pipe closes, unless it has committed; and once finished it lists its
outputs in RECEIPT, where a second copy finds them and does nothing.
"""

import contextlib
import fcntl
import json
import os
import signal
import sys
import threading

from voxwarp.cli.main import leave, run_until_signalled
from voxwarp.io import outputs


def _stop_with_worker(lifeline: int) -> None:
    os.read(lifeline, 1)
    outputs.committing.acquire()
    if not outputs.committed:
        os.kill(os.getpid(), signal.SIGTERM)


def main() -> None:
    threading.Thread(target=_stop_with_worker, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.makedirs(os.path.dirname(sys.argv[1]), exist_ok=True)
    with open(sys.argv[1], "a") as receipt:
        with contextlib.suppress(OSError):  # not every file system has locks
            fcntl.flock(receipt, fcntl.LOCK_EX)
        status = 0
        if not os.fstat(receipt.fileno()).st_size and not (status := run_until_signalled(sys.argv[2:])):
            json.dump(list(map(str, outputs.committed)), receipt)
    leave(status)


if __name__ == "__main__":
    main()
