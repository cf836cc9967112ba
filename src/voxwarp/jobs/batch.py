"""batch: run a file of independent commands, here or on a cluster."""

import sys
from collections.abc import Collection, Iterator, Sequence
from dataclasses import KW_ONLY
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.jobs.options import FLAG, PATH, TEXT, WHOLE_NUMBER, Option
from voxwarp.jobs.request import DEVICE, THREADS, Request
from voxwarp.threads import MAX_THREADS

if TYPE_CHECKING:
    from voxwarp.cluster.batch import Ended
    from voxwarp.cluster.joblist import ListedJob

# The process that runs one job, and the one that keeps a GPU for many.
_ALONE = (sys.executable, "-P", "-m", "voxwarp.cli.batch_job")
_SHARED = (sys.executable, "-P", "-m", "voxwarp.cli.gpu_jobs")


@frozen_kw_only
class ManyJobsRequest(Request):
    """Where a list of jobs runs."""

    scheduler: Annotated[
        str | None, Option(TEXT, "A Dask scheduler. Default: use this machine.", "ADDRESS")
    ] = None
    workers: Annotated[
        int | None,
        Option(
            WHOLE_NUMBER,
            "Jobs at once on this machine. Default: one for each two CPUs, and at least three for each GPU.",
            "N",
        ),
    ] = None
    device: Annotated[str | None, DEVICE] = None
    threads: Annotated[int | None, THREADS] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.workers is not None and (self.scheduler or not 1 <= self.workers <= MAX_THREADS):
            raise VoxwarpError(
                f"`workers` must be between 1 and {MAX_THREADS}, and does not go with `scheduler`"
            )


@frozen
class BatchRequest(ManyJobsRequest):
    jobs: Annotated[
        str, Option(PATH, "A text file with one voxwarp command on each line.", "JOBS", is_argument=True)
    ]
    _: KW_ONLY
    skip_finished: Annotated[
        bool, Option(FLAG, "Skip jobs that an earlier run finished, while their files are unchanged.")
    ] = False


def plan(request: BatchRequest, commands: Collection[str]) -> "list[ListedJob]":
    """Read the list of jobs. `commands` are the first words that a job may have."""
    from voxwarp.cluster.joblist import read_jobs

    return read_jobs(Path(request.jobs), commands)


def run_listed(
    jobs: "Sequence[ListedJob]", file: Path, request: ManyJobsRequest, skip_finished: bool
) -> "Iterator[Ended]":
    """Yield each job as it ends. Their record is kept beside `file`."""
    from voxwarp.cluster.batch import run_batch

    return run_batch(
        jobs,
        file,
        (_ALONE, _SHARED),
        scheduler=request.scheduler,
        workers=request.workers,
        skip_finished=skip_finished,
        device=request.device,
        threads=request.threads,
    )
