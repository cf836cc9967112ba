"""The batch command."""

import shlex
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from voxwarp.cli import console
from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.cli.names import AFNI_PROGRAMS, ANTS_PROGRAM, COMMANDS
from voxwarp.errors import VoxwarpError
from voxwarp.jobs.batch import BatchRequest, plan, run_listed

if TYPE_CHECKING:
    from voxwarp.cluster.batch import Ended
    from voxwarp.cluster.joblist import ListedJob


def report(ended: "Iterable[Ended]", title: "Callable[[ListedJob], str]") -> int:
    """Print each job as it ends, with what it said, and return how many failed."""
    counts = {"ok": 0, "skipped": 0, "failed": 0}
    for job, state, said in ended:
        counts[state] += 1
        if job.problem:
            said = console.printer().worded(said)
        print(f"{state:<7} {title(job)}")
        print("".join(f"        {line}\n" for line in said.splitlines()), end="", flush=True)
    print(", ".join(f"{count} {state}" for state, count in counts.items()))
    return counts["failed"]


@command_for(BatchRequest)
def batch(request: BatchRequest, invocation: Invocation) -> None:
    """Run a file of independent commands, here or on a cluster.

    It carries on past failures, and each job takes effect only once.

    \b
    Example:
      voxwarp batch jobs.txt --workers 2 --skip-finished
    """
    jobs = plan(request, {*COMMANDS, *AFNI_PROGRAMS, ANTS_PROGRAM} - {"batch", "fmriprep"})
    ended = run_listed(jobs, Path(request.jobs), request, request.skip_finished)
    if failed := report(ended, lambda job: f"line {job.line}: {shlex.join(job.arguments)}"):
        raise VoxwarpError(f"{request.jobs}: {failed} of {len(jobs)} jobs failed")
