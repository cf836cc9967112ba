"""On this machine, and on a real scheduler with two worker processes, on loopback."""

import itertools
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from faults import in_child
from fields import close, read, write_group, write_pattern, write_warp

from voxwarp.backends.cuda import probe
from voxwarp.cli.invocation import Invocation
from voxwarp.cli.main import run, run_until_signalled
from voxwarp.cluster import processes
from voxwarp.cluster.client import connect, rank_among_gpu_sharers
from voxwarp.cluster.job import Order, run_once
from voxwarp.cluster.joblist import read_jobs
from voxwarp.cluster.spread import spread_over
from voxwarp.io.atomic.contents import fingerprint

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

DOUBLE = "calc --overwrite '&readnwarp(s0.nii) &scale(2) &write(s0.nii)'"
LAUNCH = processes.Launch((sys.executable, "-m", "voxwarp.cli.batch_job"), (), ".", {}, "token")


@pytest.fixture
def cluster():
    nowhere = "127.0.0.1:0"
    options = {"scheduler_kwargs": {"dashboard_address": nowhere}, "worker_dashboard_address": nowhere}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address=None,
            **options,
        ) as local,
        connect(local.scheduler_address) as client,
    ):
        yield client


def kill_a_worker_when(client, condition):
    workers = client.run(os.getpid).values()

    def watch():
        deadline = time.time() + 60
        while time.time() < deadline:
            for pid in filter(condition, workers):
                killed.append(pid)
                return os.kill(pid, signal.SIGKILL)
            time.sleep(0.002)
        return None

    killed = []
    threading.Thread(target=watch, daemon=True).start()
    return killed


def test_job_lines_are_parsed_and_never_expanded():
    text = (
        "My jobs\r\n# note\r\n\r\nvoxwarp cat 'a b.nii' $(ls) \\\r\n  -o x#1.nii # why\r\nrm -rf "
        ".\r\ncat 'open\r\n"
    )
    Path("jobs.txt").write_text(text, encoding="utf-16", newline="")
    good, foreign, unclosed = read_jobs(Path("jobs.txt"), {"cat"})
    assert (good.line, good.arguments, good.problem) == (4, ("cat", "a b.nii", "$(ls)", "-o", "x#1.nii"), "")
    assert "line 6" in foreign.problem and "line 7" in unclosed.problem


def test_a_batch_carries_on_past_a_failure_and_skips_what_is_finished(cli, capfd):
    write_group(2)
    Path("jobs.txt").write_text(
        "funcs s0.nii -o a.nii\nfuncs 'x.nii; touch owned' -o b.nii\n3dNwarpFuncs s1.nii -prefix c\n"
    )
    assert run(["batch", "jobs.txt", "--workers", "2"]) == 1
    said = capfd.readouterr().out
    assert "failed  line 2" in said and "no such file" in said and "2 ok, 0 skipped, 1 failed" in said
    assert not os.path.exists("owned") and os.path.exists("c+tlrc.HEAD")
    os.remove("a.nii"), Path("jobs.txt").write_text("funcs s0.nii -o a.nii\n3dNwarpFuncs s1.nii -prefix c\n")
    assert "1 ok, 1 skipped, 0 failed" in cli("batch jobs.txt --skip-finished").out


def test_a_batch_survives_losing_a_worker(cli, cluster):
    write_group(1)
    Path("jobs.txt").write_text("".join(f"cat INV(s0.nii) -o {n}.nii\n" for n in range(6)))
    killed = kill_a_worker_when(
        cluster, lambda pid: any(Path().glob("?.nii")) and psutil.Process(pid).children()
    )
    assert "6 ok" in cli(f"batch jobs.txt --scheduler {cluster.scheduler.address}").out
    assert killed and all(np.array_equal(read(f"{n}.nii"), read("0.nii")) for n in range(6))


def test_a_job_that_is_started_again_takes_effect_once():
    (name,), before = write_group(1), read("s0.nii")
    order = Order(shlex.split(DOUBLE), os.path.abspath("jobs.done"), "attempt", skip_finished=False)
    for _ in range(2):
        assert processes.run_alone(LAUNCH, order, {})[0] == 0
    close(read(name), 2 * before, 0)


def test_a_job_killed_at_any_step_takes_effect_once_when_resumed(cli):
    def attempt(name, hook=None):
        order = Order(shlex.split(DOUBLE), "jobs.done", name, skip_finished=True)

        def job(announce):
            return run_until_signalled(order.arguments, Invocation(announce))

        return in_child(lambda: (hook and sys.addaudithook(hook)) or run_once(order, job)[0])

    write_group(1)
    cli(DOUBLE)  # so that the children open no modules, each of which would be a step
    for step in range(99):
        before, events = read(write_group(1)[0]), itertools.count()
        Path("jobs.done").unlink(missing_ok=True)

        def kill(event, _, step=step, events=events):
            if event.startswith(("os.re", "os.link", "fcntl", "open")) and next(events) == step:
                signal.raise_signal(signal.SIGKILL)

        status = attempt("first", kill)
        assert attempt("second") == 0
        close(read("s0.nii"), 2 * before, 0)
        if status == 0:
            break
    assert 5 < step < 98


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_batch_stopped_in_the_middle_of_a_job_resumes(cli, number):
    before = read(write_warp("s0.nii", shape=(90, 90, 90)))
    Path("jobs.txt").write_text(DOUBLE)
    with subprocess.Popen(
        [sys.executable, "-m", "voxwarp", "batch", "jobs.txt"], stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not any(Path().glob(".*.new")):
            time.sleep(0.001)
        process.send_signal(number)
    cli("batch jobs.txt --skip-finished")
    close(read("s0.nii"), 2 * before, 0)


def test_a_job_is_skipped_only_while_its_files_are_as_it_left_them(cli):
    write_group(3)
    Path("jobs.txt").write_text("".join(f"funcs s{n}.nii -o {n}.nii --overwrite\n" for n in range(3)))
    cli("batch jobs.txt")
    os.utime("s0.nii"), os.utime("0.nii")  # only the contents count
    times = os.stat("s1.nii")
    write_warp("s1.nii"), os.utime("s1.nii", ns=(times.st_atime_ns, times.st_mtime_ns))
    write_pattern("2.nii")
    assert "2 ok, 1 skipped" in cli("batch jobs.txt --skip-finished").out


def test_a_version_1_record_is_honoured_while_its_outputs_exist(cli):
    write_group(1), Path("a.nii").touch()
    jobs = [["funcs", "s0.nii", "-o", name] for name in ("a.nii", "b.nii")]
    entries = [
        {"folder": os.getcwd(), "arguments": job, "outputs": [os.path.abspath(job[-1])]} for job in jobs
    ]
    Path("jobs.txt").write_text("\n".join(map(shlex.join, jobs)))
    Path("jobs.txt.done").write_text("".join(f"\n{json.dumps(entry)}" for entry in entries))
    assert "1 ok, 1 skipped" in cli("batch jobs.txt --skip-finished").out and os.path.exists("b.nii")


def test_a_comment_never_swallows_the_next_line():
    Path("jobs.txt").write_text("# cat old.nii \\\ncat a -o b # why \\\ncat c -o d\n")
    assert [job.arguments[1] for job in read_jobs(Path("jobs.txt"), {"cat"})] == ["a", "c"]


def test_adjust_on_a_cluster_survives_losing_a_worker(cli, cluster):
    names = write_group(8)
    line = f"adjust {' '.join(names)} {f'--source {write_pattern()} ' * 8}"
    cli(f"{line} --out-dir here --mean here.nii")
    killed = kill_a_worker_when(cluster, lambda _: any(Path("there").glob(".*.new")))
    cli(f"{line} --out-dir there --mean there.nii --scheduler {cluster.scheduler.address}")
    assert killed and sorted(os.listdir("there")) == names
    close([read(f"there/{name}") for name in names], [read(f"here/{name}") for name in names], 1e-3)
    close(read("there.nii"), read("here.nii"), 0.01, (slice(2, -2),) * 3)


def test_a_job_runs_again_when_its_words_name_something_else(cli):
    write_pattern("a1.nii"), write_warp("w1.nii"), write_warp("w2.nii", lambda at: 0.01 * at)
    shutil.copy("w1.nii", "same.nii"), os.symlink("w1.nii", "link.nii")
    Path("jobs.txt").write_text("apply 'a*.nii' -w link.nii --overwrite -o all.nii\n")

    def is_skipped():
        return "1 skipped" in cli("batch jobs.txt --skip-finished").out

    assert not is_skipped() and is_skipped()  # its own output matches the wildcard too
    os.remove("link.nii"), os.symlink("same.nii", "link.nii")
    assert is_skipped()
    Path("jobs.txt").write_text("apply 'a?.nii' -w link.nii --overwrite -o out.nii\n"), is_skipped()
    os.remove("link.nii"), os.symlink("w2.nii", "link.nii")
    assert not is_skipped()
    write_pattern("a2.nii")
    assert not is_skipped() and read("out.nii").shape[3] == 2 and is_skipped()


def test_a_version_2_record_is_honoured(cli):
    (
        write_group(1),
        Path("jobs.txt").write_text("funcs s0.nii -o a.nii --overwrite"),
        cli("funcs s0.nii -o a.nii"),
    )
    noted = {
        name: {os.path.realpath(file): [fingerprint(Path(file)), os.stat(file).st_ctime_ns]}
        for name, file in (("read", "s0.nii"), ("written", "a.nii"))
    }
    entry = {"version": 2, "folder": os.getcwd(), "arguments": Path("jobs.txt").read_text().split()}
    Path("jobs.txt.done").write_text("\n" + json.dumps(entry | noted | {"attempt": "a:1", "in_place": []}))
    assert "1 skipped" in cli("batch jobs.txt --skip-finished").out
    write_warp("s0.nii", lambda at: 0.01 * at)
    assert "1 ok" in cli("batch jobs.txt --skip-finished").out


@pytest.fixture
def two_gpus(monkeypatch):
    """They exist only for the batch, and its jobs say --device cpu.

    Each process notes its GPU as it starts.
    """
    monkeypatch.setattr(probe, "gpu_count", lambda: 2)
    Path("sitecustomize.py").write_text(
        "import os, sys\n"
        "print(sys.orig_argv[3], os.environ['VOXWARP_BATCH_GPU'], file=open('started', 'a'), flush=True)\n"
        "sys.addaudithook(lambda event, words: event == 'open' and 'killer' in str(words[0]) and "
        "os._exit(9))\n"
    )
    os.environ.update(PYTHONPATH=os.getcwd(), CUDA_VISIBLE_DEVICES="3,5")
    write_group(1)


def test_one_process_keeps_each_gpu_and_its_jobs_stay_apart(two_gpus, capfd):
    write_pattern("taken.nii")
    jobs = [f"funcs s0.nii -o {n}.nii {'-q' if n % 2 else ''}" for n in range(10)]
    jobs += [
        "3dNwarpFuncs -DAFNI_DECONFLICT=OVERWRITE -prefix a.nii s0.nii",
        "funcs s0.nii -o taken.nii",
        "inspect s0.nii --json",
    ]
    Path("jobs.txt").write_text("".join(f"{job} --device cpu\n" for job in jobs))
    assert run(["batch", "jobs.txt", "--device", "cuda"]) == 1
    reports = dict(re.findall(r"line (\d+):.*\n((?: {8}.*\n)*)", capfd.readouterr().out))
    assert all(("voxels fold" in reports[str(n + 1)]) != n % 2 for n in range(10))
    assert "already exists" in reports["12"] and [line for line in reports if '{"' in reports[line]] == ["13"]
    assert sorted(Path("started").read_text().splitlines()) == [f"voxwarp.cli.gpu_jobs {n}" for n in (0, 1)]


def test_a_job_that_kills_the_gpus_process_costs_no_other_its_result(two_gpus, capfd):
    before = read("s0.nii")
    shutil.copy("s0.nii", "killer.nii"), shutil.copy("s0.nii", "s1.nii")
    jobs = [DOUBLE, "funcs s1.nii -o a.nii", "funcs killer.nii -o no.nii", "cat INV(s1.nii) -o b.nii"]
    Path("jobs.txt").write_text("".join(f"{job} --device cpu\n" for job in jobs))
    assert run(["batch", "jobs.txt", "--device", "cuda:0"]) == 1
    assert "3 ok, 0 skipped, 1 failed" in capfd.readouterr().out and os.path.exists("b.nii")
    close(read("s0.nii"), 2 * before, 0)


def test_workers_of_adjust_on_one_node_each_get_their_own_gpu(cluster):
    def with_two_gpus():
        probe.gpu_count = lambda: 2

    def report(_members, _shared, gpu):
        return time.sleep(0.2) or (os.getpid(), gpu)

    cluster.run(with_two_gpus)
    with spread_over(cluster.scheduler.address) as spread:
        assert sorted(gpu for _, gpu in set(spread(report, range(4), None))) == [0, 1]


def test_a_line_that_names_a_gpu_runs_in_the_process_that_keeps_that_one(two_gpus, capfd):
    Path("jobs.txt").write_text("funcs s0.nii -o a.nii --device=CUDA:1\n3dNwarpFuncs -device cuda:1 s0.nii\n")
    run(["batch", "jobs.txt", "--workers", "1"])
    assert Path("started").read_text().splitlines()[0] == "voxwarp.cli.gpu_jobs 1"
    assert "gpu_jobs 0" not in Path("started").read_text()


def test_a_second_try_has_the_gpu_to_itself(monkeypatch):
    events = []

    class Shared:
        is_alive = True

        def __init__(self, *_):
            events.append("opened")

        def run(self, order):
            time.sleep(0.1 if order == "fails" else 0.3)
            events.append(order)
            return None if order == "fails" else (0, "", None)

        def close(self):
            events.append("closed")

    monkeypatch.setattr(processes, "_GpuProcess", Shared)
    monkeypatch.setattr(processes, "run_alone", lambda *_: events.append("alone"))
    gpu = processes._Gpu(LAUNCH, 0)
    other = threading.Thread(target=gpu.run, args=("slow",))
    other.start(), gpu.run("fails"), other.join(), gpu.run("later")
    assert sorted(events[:3]) == ["fails", "opened", "slow"]
    assert events[3:] == ["closed", "alone", "opened", "later"]


def test_workers_are_numbered_as_they_come_among_those_that_see_the_same_gpus(cluster):
    def rank_of(worker, gpus):
        cluster.run(lambda: setattr(probe, "visible_gpus", lambda: gpus), workers=[worker])
        return cluster.submit(rank_among_gpu_sharers, workers=worker, pure=False).result()

    early, late = sorted(cluster.nthreads(), reverse=True)
    assert [rank_of(worker, ["0 a"]) for worker in (early, late, early)] == [0, 1, 0]
    assert rank_of(late, ["0 b"]) == 0
    cluster.retire_workers([early], close_workers=True)
    assert rank_of(late, ["0 a"]) == 0
