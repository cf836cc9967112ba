"""The commands about where voxwarp runs: doctor, shims and batch."""

import os
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from voxwarp import __version__
from voxwarp.backends.select import select
from voxwarp.cli.afni_table import PROGRAMS
from voxwarp.cli.session import Device, Threads, argument, option
from voxwarp.errors import VoxwarpError, log
from voxwarp.io.atomic.outputs import Outputs

SHIM_START = "#!/bin/sh\n# Written by voxwarp shims.\n"


def _examine(name: str, threads: int | None) -> bool | None:
    """Print one device's state. Returns whether it is right, or None if it cannot be used."""
    from voxwarp.backends import cuda_probe, selfcheck

    try:
        backend = select(name, threads)
    except VoxwarpError as error:
        print(f"{name}: not usable: {str(error).partition('is not usable: ')[2] or error}")
        return None
    if backend.name == "numpy":
        print("numpy: usable; it is slow, and defines the right answers")
        return True
    if backend.name == "cpu":
        from voxwarp.backends.cpu import runnable_builds

        details, marker = f"{runnable_builds()[-1]} kernels, {backend.threads} threads", None
    else:
        index = int(backend.name.partition(":")[2])
        details, marker = cuda_probe.gpu_name(backend.xp, index), cuda_probe.trust_marker(backend.xp, index)
    wrong, count = selfcheck.failures(backend), len(list(selfcheck.cases()))
    print(
        f"{backend.name}: usable ({details}); {count - len(wrong)} of {count} cases agree with numpy",
        flush=True,
    )
    for line in wrong:
        print(f"  FAILED {line}")
    if wrong and marker:
        marker.unlink(missing_ok=True)  # auto must check again before it trusts this GPU
    return not wrong


def doctor(device: Device = None, threads: Threads = None) -> None:
    """Say which backends work here and how to mend the rest, and hold each to NumPy.

    The status is 1 if a usable device is wrong, or the one named by --device cannot be used.

    \b
    Example:
      voxwarp doctor
    """
    from voxwarp.backends.cuda_probe import gpu_count

    print(f"voxwarp {__version__}, Python {sys.version.split()[0]}")
    gpus = [f"cuda:{index}" for index in range(gpu_count())] or ["cuda"]
    states = [_examine(name, threads) for name in ([device] if device else [*gpus, "cpu", "numpy"])]
    if False in states or not any(states):
        raise typer.Exit(1)


def is_shim(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(SHIM_START)) == SHIM_START.encode()


def shims(folder: Annotated[Path, argument("DIR", "Where to write them; put it first on PATH.")]) -> None:
    """Write executables with AFNI's eight names that run voxwarp, so that scripts need no change.

    \b
    Example:
      voxwarp shims afni-shims
    """
    with Outputs(overwrite=True) as outputs:
        outputs.make_folder(folder)
        for name in PROGRAMS:
            if os.path.exists(folder / name) and not is_shim(folder / name):
                raise VoxwarpError(
                    f"{folder / name}: exists and is not a shim, so it may be AFNI's own; use another folder"
                )
            outputs.claim(folder / name)
            # -P keeps the working folder off Python's path.
            script = f'{SHIM_START}exec {shlex.quote(sys.executable)} -P -m voxwarp {name} "$@"\n'
            outputs.write(folder / name, [os.fsencode(script)], mode=0o777)
    log.info(
        f'wrote {len(PROGRAMS)} shims; to use them: export PATH={shlex.quote(str(folder.absolute()))}:"$PATH"'
    )


def batch(
    jobs: Annotated[Path, argument("JOBS", "A text file with one voxwarp command on each line.")],
    scheduler: Annotated[
        str | None,
        option(
            "--scheduler", metavar="ADDRESS", help="A Dask scheduler. Default: a cluster on this machine."
        ),
    ] = None,
    workers: Annotated[
        int | None,
        option("--workers", metavar="N", help="Local workers. Default: one for each GPU, or each two CPUs."),
    ] = None,
    skip_finished: Annotated[
        bool,
        option(
            "--skip-finished", help="Skip jobs that an earlier run finished, if their outputs still exist."
        ),
    ] = False,
    device: Device = None,
    threads: Threads = None,
) -> None:
    """Run a file of independent voxwarp commands on a Dask cluster, carrying on past failures.

    \b
    Example:
      voxwarp batch jobs.txt --workers 2 --skip-finished
    """
    from voxwarp.cli.app import app
    from voxwarp.cluster.batch import run_batch
    from voxwarp.cluster.joblist import read_jobs

    commands = {
        *PROGRAMS,
        *(entry.callback.__name__ for entry in app.registered_commands if entry.callback),
    } - {"batch"}
    counts = {"ok": 0, "skipped": 0, "failed": 0}
    for job, state, report in run_batch(
        read_jobs(jobs, commands),
        jobs,
        [sys.executable, "-P", "-m", "voxwarp.cli.batch_job"],
        scheduler=scheduler,
        workers=workers,
        skip_finished=skip_finished,
        device=device,
        threads=threads,
    ):
        counts[state] += 1
        print(f"{state:<7} line {job.line}: {shlex.join(job.arguments)}")
        print("".join(f"        {line}\n" for line in report.splitlines()), end="", flush=True)
    print(", ".join(f"{count} {state}" for state, count in counts.items()))
    if counts["failed"]:
        raise VoxwarpError(f"{jobs}: {counts['failed']} of {sum(counts.values())} jobs failed")
