"""The batch command, and its report."""

import shlex
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from voxwarp.cli.names import AFNI_PROGRAMS, ANTS_PROGRAM, COMMANDS
from voxwarp.cli.options import Device, Threads, argument, option
from voxwarp.errors import VoxwarpError

if TYPE_CHECKING:
    from voxwarp.cluster.joblist import Job

Scheduler = Annotated[
    str | None, option("--scheduler", metavar="ADDRESS", help="A Dask scheduler. Default: use this machine.")
]
Workers = Annotated[
    int | None,
    option(
        "--workers",
        metavar="N",
        help="Jobs at once on this machine. Default: one for each two CPUs, and at least three for each GPU.",
    ),
]
_PROGRAMS = tuple((sys.executable, "-P", "-m", f"voxwarp.cli.{name}") for name in ("batch_job", "gpu_jobs"))


def run_and_report(jobs: "Sequence[Job]", file: Path, title: "Callable[[Job], str]", **options: Any) -> int:
    """Returns how many failed. `file` is the one whose record is kept."""
    from voxwarp.cluster.batch import run_batch

    counts = {"ok": 0, "skipped": 0, "failed": 0}
    for job, state, report in run_batch(jobs, file, (_PROGRAMS[0], _PROGRAMS[1]), **options):
        counts[state] += 1
        print(f"{state:<7} {title(job)}")
        print("".join(f"        {line}\n" for line in report.splitlines()), end="", flush=True)
    print(", ".join(f"{count} {state}" for state, count in counts.items()))
    return counts["failed"]


def batch(
    jobs: Annotated[Path, argument("JOBS", "A text file with one voxwarp command on each line.")],
    scheduler: Scheduler = None,
    workers: Workers = None,
    skip_finished: Annotated[
        bool,
        option(
            "--skip-finished", help="Skip jobs that an earlier run finished, while their files are unchanged."
        ),
    ] = False,
    device: Device = None,
    threads: Threads = None,
) -> None:
    """Run a file of independent commands, here or on a cluster.

    It carries on past failures, and each job takes effect only once.

    \b
    Example:
      voxwarp batch jobs.txt --workers 2 --skip-finished
    """
    from voxwarp.cluster.joblist import read_jobs

    listed = read_jobs(jobs, {*COMMANDS, *AFNI_PROGRAMS, ANTS_PROGRAM} - {"batch", "fmriprep"})
    if failed := run_and_report(
        listed,
        jobs,
        lambda job: f"line {job.line}: {shlex.join(job.arguments)}",
        scheduler=scheduler,
        workers=workers,
        skip_finished=skip_finished,
        device=device,
        threads=threads,
    ):
        raise VoxwarpError(f"{jobs}: {failed} of {len(listed)} jobs failed")
