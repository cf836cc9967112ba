"""Where a batch's job runs: in a process of its own, or in the one that keeps its GPU."""

import contextlib
import json
import os
import subprocess
import tempfile
import threading
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, TypeAlias

from voxwarp.backends.cuda import probe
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
    def device(self) -> str:
        """The name of the device for jobs that do not choose their own, in lower case."""
        return (self.settings.get("VOXWARP_DEVICE") or "auto").strip().lower()


def gpus_for(device: str) -> list[dict[str, str]]:
    """Return, for each GPU of this machine that `device` allows, the variables that give it to a process."""
    if device != "auto" and not device.startswith("cuda"):
        return []
    count = probe.gpu_count()
    if count and device.startswith("cuda:"):
        return [{}]  # the name chooses the GPU, and hiding the others would change its number
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    gpus = visible.split(",")[:count] if visible else range(count)
    return [{"CUDA_VISIBLE_DEVICES": str(gpu)} for gpu in gpus]


def run_alone(launch: Launch, order: Order, settings: dict[str, str]) -> Outcome:
    """Run a job in a process of its own, with `settings` added to its environment, and wait for it."""
    with tempfile.TemporaryFile("w+", errors="replace") as printed, tempfile.TemporaryFile("w+") as reply:
        with subprocess.Popen(
            [*launch.alone, order.as_text(), str(reply.fileno())],
            cwd=launch.folder,
            env=os.environ | launch.settings | settings,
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
            env=os.environ | launch.settings | settings,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        self._lock = threading.Lock()  # held to send an order, or to mark the process as ended
        self.is_alive = True
        self._waiting: dict[str, Future[Any]] = {}  # the reply to come for each order, by its attempt
        self.second_try = threading.Lock()  # held while a job that failed here runs again by itself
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


_gpu_processes: dict[tuple[str, str], _GpuProcess] = {}  # by the batch's token and the GPU's variables
_gpu_processes_lock = threading.Lock()


def _gpu_process_for(launch: Launch, settings: dict[str, str]) -> _GpuProcess:
    """Return this batch's process for the GPU that `settings` choose. Start one if none is alive."""
    key = launch.token, repr(settings)
    with _gpu_processes_lock:
        if key not in _gpu_processes or not _gpu_processes[key].is_alive:
            _gpu_processes[key] = _GpuProcess(launch, settings)
        return _gpu_processes[key]


def run_order(launch: Launch, order: Order, rank: int, slots_per_gpu: int = 1) -> Outcome:
    """Run a job in the process that keeps its GPU or, if it gets no GPU, in a process of its own.

    `rank` numbers the workers of this machine, which take its GPUs in turn. Under `auto` each GPU serves only
    `slots_per_gpu` workers. The rest keep to the CPU, but still see a GPU, for a job that names one.
    """
    gpus = gpus_for(launch.device)
    if not gpus:
        return run_alone(launch, order, {})
    settings = gpus[rank % len(gpus)]
    if launch.device == "auto" and rank >= slots_per_gpu * len(gpus):
        return run_alone(launch, order, settings | {"VOXWARP_DEVICE": "cpu"})
    process = _gpu_process_for(launch, settings)
    outcome = process.run(order)
    if outcome is not None:
        return outcome
    # Any of the process's jobs may be to blame, so they run again one at a time. The record sees to it that
    # each takes effect only once.
    with process.second_try:
        return run_alone(launch, order, settings)


def release_gpus(token: str) -> None:
    """End this machine's processes that keep GPUs for the run of a batch that `token` names."""
    with _gpu_processes_lock:
        for key in list(_gpu_processes):
            owner, _ = key
            if owner == token:
                _gpu_processes.pop(key).close()
