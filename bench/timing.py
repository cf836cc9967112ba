"""Timing whole processes, and printing tables."""

import shutil
import statistics
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from bench.inputs import restore_subjects

# A child's peak memory starts from its parent's, so a small process launches it.
LAUNCHER = """
import os, resource, sys, time
if cap := int(sys.argv.pop(1)):
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
if cores := int(sys.argv.pop(1)):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
start = time.perf_counter()
child = os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, file_actions=[(os.POSIX_SPAWN_DUP2, 2, 1)])
_, status, usage = os.wait4(child, 0)
print(status, time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def voxwarp_command(device: str, threads: int, words: Sequence[str]) -> list[str]:
    return [sys.executable, "-m", "voxwarp", *words, "--device", device, "--threads", str(threads)]


def run_in_this_process(words: Sequence[str]) -> None:
    """Run a command line of voxwarp's here, where its backend can be watched."""
    from voxwarp.cli.main import run

    restore_subjects(words)
    if run([*words, "-overwrite"]):
        raise RuntimeError(f"{' '.join(words)} failed")


def real_program(name: str, folder: Path | None = None) -> str | None:
    """Return the path of another tool's program, unless it is missing or is one of voxwarp's shims."""
    found = shutil.which(name, path=folder)
    if found is None:
        return None
    with open(found, "rb") as file:
        is_shim = b"voxwarp shims" in file.read(100)
    return None if is_shim else found


def _summed_up(runs: list[Cost]) -> Cost:
    return Cost(statistics.median(run.seconds for run in runs), max(run.megabytes for run in runs))


def cost_of(command: Sequence[str], repeats: int, cores: int = 0, cap: int = 0) -> Cost:
    """The median time and the greatest memory. Outputs are named out*, and the last run's are left.

    `cores` confines the command to that many, with the threads that read and write for it. `cap` limits
    its address space, in bytes.
    """
    runs = []
    for _ in range(repeats):
        for old in Path().glob("out*"):
            shutil.rmtree(old) if old.is_dir() else old.unlink()
        restore_subjects(command)
        done = subprocess.run(
            [sys.executable, "-S", "-c", LAUNCHER, str(cap), str(cores), *command],
            capture_output=True,
            text=True,
        )
        status, seconds, peak = map(float, done.stdout.split() or (1, 0, 0))
        if status:
            raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
        runs.append(Cost(seconds, peak / 1e6))
    return _summed_up(runs)


def in_turns(commands: dict[str, list[str]], repeats: int) -> dict[str, Cost]:
    """As `cost_of` for each. They take turns, forwards and then backwards, so that a drift favours none."""
    runs = {key: [] for key in commands}
    for repeat in range(repeats):
        for key in list(commands)[:: -1 if repeat % 2 else 1]:
            runs[key].append(cost_of(commands[key], 1))
    return {key: _summed_up(own) for key, own in runs.items()}


def time_text(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds < 10 else f"{seconds:.1f} s"


def beside(other: Cost | None, ours: Cost) -> tuple[str, str]:
    """Two cells: another program's time, and how many times ours that is."""
    if other is None:
        return "-", "-"
    ratio = other.seconds / ours.seconds
    return time_text(other.seconds), f"{ratio:.2f}x" if ratio < 2 else f"{ratio:.1f}x"


def peak_text(cost: Cost | None) -> str:
    return f"{cost.megabytes:.0f} MB" if cost else "-"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))
