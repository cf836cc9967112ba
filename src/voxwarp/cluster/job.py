"""One job of a batch: python -m voxwarp.cluster.job DESCRIPTOR ARGUMENTS...

It lists the files it wrote on DESCRIPTOR. It stops when its worker dies and standard input
closes, so that it never runs beside the copy that the scheduler starts in its place.
"""

import json
import os
import signal
import sys
import threading

from voxwarp.cli.main import leave, run_until_signalled


def _stop_with_worker(lifeline: int) -> None:
    os.read(lifeline, 1)
    os.kill(os.getpid(), signal.SIGTERM)


def main() -> None:
    threading.Thread(target=_stop_with_worker, args=(os.dup(0),), daemon=True).start()
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    status = run_until_signalled(sys.argv[2:])
    from voxwarp.io.outputs import committed

    os.write(int(sys.argv[1]), json.dumps(list(map(str, committed))).encode())
    leave(status)


if __name__ == "__main__":
    main()
