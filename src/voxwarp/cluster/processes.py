"""Where a batch's job runs: in a process of its own, or in the one that keeps its GPU."""

import contextlib
import json
import os
import re
import subprocess
import tempfile
import threading
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, TypeAlias

from voxwarp.backends.cuda import probe
from voxwarp.backends.select import OWN_GPU
from voxwarp.cluster.job import Order
from voxwarp.cluster.record import Entry

# A job's exit status, what it printed, and any entry that it left for the batch to add to the record.
Outcome: TypeAlias = tuple[int, str, Entry | None]


@dataclass(frozen=True)
class Launch:
    """How every job of one run of a batch is started."""

    # The command line of a process for one job. It takes an order and a descriptor to reply on, and calls
    # `job.run_once`.
    alone: tuple[str, ...]
    # The command line of a process that keeps a GPU. It takes orders on its standard input.
    shared: tuple[str, ...]
    folder: str  # the jobs' working folder
    settings: dict[str, str]  # added to their environment
    token: str  # names this run of the batch

    @property
    def environment(self) -> dict[str, str]:
        """The jobs' variables. Dask's nanny has glibc give freed memory back at once, which slows a job."""
        inherited = {name: value for name, value in os.environ.items() if name != "MALLOC_TRIM_THRESHOLD_"}
        return inherited | self.settings

    @property
    def device(self) -> str:
        """The name of the device for jobs that do not choose their own, in lower case."""
        return (self.settings.get("VOXWARP_DEVICE") or "auto").strip().lower()


def gpus_for(device: str) -> list[int]:
    """Return the numbers of this machine's GPUs that `device` allows."""
    if device != "auto" and not device.startswith("cuda"):
        return []
    count = probe.gpu_count()
    number = device.removeprefix("cuda:")
    if count and number.isdecimal():
        return [int(number)]  # if there is no such GPU, each job says so
    return list(range(count))


def _gpu_named_in(arguments: Sequence[str]) -> int | None:
    """Return N for a command line that says --device cuda:N, in any spelling, if there is such a GPU."""
    named = re.search(r"(?i)(?:^| )--?device[ =]cuda:(\d+)", " ".join(arguments))
    if named and int(named[1]) < probe.gpu_count():
        return int(named[1])
    return None


def run_alone(launch: Launch, order: Order, settings: dict[str, str]) -> Outcome:
    """Run a job in a process of its own, with `settings` added to its environment, and wait for it."""
    with tempfile.TemporaryFile("w+", errors="replace") as printed, tempfile.TemporaryFile("w+") as reply:
        with subprocess.Popen(
            [*launch.alone, order.as_text(), str(reply.fileno())],
            cwd=launch.folder,
            env=launch.environment | settings,
            stdin=subprocess.PIPE,  # the job stops if this closes
            stdout=printed,
            stderr=printed,
            pass_fds=[reply.fileno()],
        ) as process:
            status = process.wait()
        printed.seek(0)
        reply.seek(0)
        report = printed.read()
        if status < 0:
            report += f"killed by signal {-status}"
        entry = json.load(reply) if status == 0 else None
        return status, report, entry


class _GpuProcess:
    """The batch's connection to a process that keeps a GPU. Several threads may run jobs on it at once."""

    def __init__(self, launch: Launch, settings: dict[str, str]) -> None:
        self._process = subprocess.Popen(
            launch.shared,
            cwd=launch.folder,
            env=launch.environment | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        self._lock = threading.Lock()  # held to send an order, or to mark the process as ended
        self.is_alive = True
        self._waiting: dict[str, Future[Any]] = {}  # the reply to come for each order, by its attempt
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        """Pass each reply to the thread that waits for it. When the process ends, pass None to the rest."""
        assert self._process.stdout
        with self._process.stdout, contextlib.suppress(ValueError):  # a kill may cut a line short
            for line in self._process.stdout:
                attempt, reply = json.loads(line)
                self._waiting.pop(attempt).set_result(reply)
        self.close()
        with self._lock:
            self.is_alive = False
            for future in self._waiting.values():
                future.set_result(None)

    def run(self, order: Order) -> Outcome | None:
        """Run a job and return its outcome, or None if the process or its GPU failed first."""
        future: Future[Any] = Future()
        with self._lock:
            if not self.is_alive:
                return None
            self._waiting[order.attempt] = future
            with contextlib.suppress(OSError, ValueError):  # the process has ended, so `_listen` will answer
                print(order.as_text(), file=self._process.stdin, flush=True)
        reply = future.result()
        if reply is None:
            return None
        status, report, entry = reply
        return status, report, entry

    def close(self) -> None:
        """Close the process's input, which ends it, and wait until it has ended."""
        assert self._process.stdin
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._process.wait()


class _Gpu:
    """One GPU's part in a batch. Jobs share a process on it, and one that fails there gets it to itself."""

    def __init__(self, launch: Launch, index: int) -> None:
        self._launch = launch
        self._settings = {OWN_GPU: str(index)}
        self._process: _GpuProcess | None = None
        self._door = threading.Lock()  # held to let a job in, and for the whole of a second try
        self._changing = threading.Condition()
        self._sharing = 0  # how many jobs are in the process

    def run(self, order: Order) -> Outcome:
        outcome = self._run_shared(order)
        if outcome is not None:
            return outcome
        # Any of the process's jobs may be to blame, so they run again one at a time. The record sees to it
        # that each takes effect only once.
        with self._door:
            with self._changing:
                self._changing.wait_for(lambda: not self._sharing)
            self.release()  # or it would keep its memory, and an exclusive GPU would refuse the second try
            return run_alone(self._launch, order, self._settings)

    def _run_shared(self, order: Order) -> Outcome | None:
        with self._door, self._changing:
            if not (self._process and self._process.is_alive):
                self._process = _GpuProcess(self._launch, self._settings)
            process = self._process
            self._sharing += 1
        try:
            return process.run(order)
        finally:
            with self._changing:
                self._sharing -= 1
                self._changing.notify_all()

    def release(self) -> None:
        """End the process that keeps the GPU, if there is one."""
        with self._changing:
            process, self._process = self._process, None
        if process:
            process.close()


_gpus: dict[tuple[str, int], _Gpu] = {}  # by the batch's token and the GPU's number


def run_order(launch: Launch, order: Order, rank: int, slots_per_gpu: int = 1) -> Outcome:
    """Run a job in the process that keeps its GPU or, if it gets no GPU, in a process of its own.

    `rank` numbers the workers of this machine, which take its GPUs in turn. Under `auto` each GPU serves only
    `slots_per_gpu` workers, and the rest keep to the CPU. A job that names a GPU goes to that one.
    """
    index = _gpu_named_in(order.arguments)
    if index is None:
        gpus = gpus_for(launch.device)
        if not gpus:
            return run_alone(launch, order, {})
        index = gpus[rank % len(gpus)]
        if launch.device == "auto" and rank >= slots_per_gpu * len(gpus):
            return run_alone(launch, order, {OWN_GPU: str(index), "VOXWARP_DEVICE": "cpu"})
    return _gpus.setdefault((launch.token, index), _Gpu(launch, index)).run(order)


def release_gpus(token: str) -> None:
    """End this machine's processes that keep GPUs for the run of a batch that `token` names."""
    for owner, index in list(_gpus):
        if owner == token:
            _gpus.pop((owner, index)).release()
