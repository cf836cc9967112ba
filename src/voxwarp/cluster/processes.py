"""Where a batch's job runs: in a process of its own, or in the one that keeps its GPU."""

import contextlib
import json
import os
import subprocess
import tempfile
import threading
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from voxwarp.backends.cuda import probe
from voxwarp.cluster.job import Order
from voxwarp.cluster.record import Entry

Outcome = tuple[
    int, str, Entry | None
]  # the status, what was printed, and any entry left for the batch to add


@dataclass(frozen=True)
class Launch:
    """How every job of one run of a batch is started."""

    alone: tuple[str, ...]  # takes an order and a descriptor to reply on, and calls `job.run_once`
    shared: tuple[str, ...]  # takes orders on its standard input
    folder: str
    settings: dict[str, str]  # for the environment
    token: str

    @property
    def device(self) -> str:
        return (self.settings.get("VOXWARP_DEVICE") or "auto").strip().lower()


def gpus_for(device: str) -> list[dict[str, str]]:
    """For each GPU of this machine that the device's name allows, the settings that give it to a process."""
    count = probe.gpu_count() if device == "auto" or device.startswith("cuda") else 0
    if count and device.startswith("cuda:"):
        return [{}]
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return [
        {"CUDA_VISIBLE_DEVICES": str(gpu)}
        for gpu in (visible.split(",")[:count] if visible else range(count))
    ]


def run_alone(launch: Launch, order: Order, settings: dict[str, str]) -> Outcome:
    with tempfile.TemporaryFile("w+", errors="replace") as printed, tempfile.TemporaryFile("w+") as reply:
        with subprocess.Popen(
            [*launch.alone, order.as_text(), str(reply.fileno())],
            cwd=launch.folder,
            env=os.environ | launch.settings | settings,
            stdin=subprocess.PIPE,
            stdout=printed,
            stderr=printed,
            pass_fds=[reply.fileno()],
        ) as process:
            status = process.wait()
        printed.seek(0)
        reply.seek(0)
        report = printed.read() + (f"killed by signal {-status}" if status < 0 else "")
        return status, report, None if status else json.load(reply)


class _GpuProcess:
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
        self._lock, self.lives = threading.Lock(), True
        self._waiting: dict[str, Future[Any]] = {}
        self.second_try = threading.Lock()  # its jobs take those one at a time
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout, contextlib.suppress(ValueError):  # a kill may cut a line short
            for attempt, reply in map(json.loads, self._process.stdout):
                self._waiting.pop(attempt).set_result(reply)
        self.close()
        with self._lock:
            self.lives = False
            for future in self._waiting.values():
                future.set_result(None)

    def run(self, order: Order) -> Outcome | None:
        """None if the process or its GPU failed first."""
        with self._lock:
            if not self.lives:
                return None
            future = self._waiting[order.attempt] = Future()
            with contextlib.suppress(OSError, ValueError):  # then the listener answers
                print(order.as_text(), file=self._process.stdin, flush=True)
        return (reply := future.result()) and tuple(reply)

    def close(self) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._process.wait()


_gpu_processes: dict[tuple[str, str], _GpuProcess] = {}  # by the batch's token and the GPU
_starting = threading.Lock()


def run_order(launch: Launch, order: Order, rank: int, slots_per_gpu: int = 1) -> Outcome:
    """`rank` numbers the workers of this machine. The first ones take its GPUs in turn.

    Under `auto` the rest keep to the CPU, but still see a GPU, for a job that asks for one by name.
    """
    gpus = gpus_for(launch.device)
    settings = gpus[rank % len(gpus)] if gpus else {}
    if gpus and launch.device == "auto" and rank >= slots_per_gpu * len(gpus):
        return run_alone(launch, order, settings | {"VOXWARP_DEVICE": "cpu"})
    if not gpus:
        return run_alone(launch, order, settings)
    with _starting:
        key = launch.token, repr(settings)
        if key not in _gpu_processes or not _gpu_processes[key].lives:
            _gpu_processes[key] = _GpuProcess(launch, settings)
        process = _gpu_processes[key]
    if outcome := process.run(order):
        return outcome
    # Any of its jobs may be to blame. The record sees to it that each takes effect only once.
    with process.second_try:
        return run_alone(launch, order, settings)


def release_gpus(token: str) -> None:
    with _starting:
        for key in [key for key in _gpu_processes if key[0] == token]:
            _gpu_processes.pop(key).close()
