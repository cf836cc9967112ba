"""On a real scheduler with two worker processes, on loopback."""

import itertools
import json
import os
import shlex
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

from voxwarp.cli.main import run, run_until_signalled
from voxwarp.cluster import batch
from voxwarp.cluster.client import connect
from voxwarp.cluster.job import Order, run_once
from voxwarp.cluster.joblist import read_jobs
from voxwarp.cluster.spread import spread_over

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

DOUBLE = "calc --overwrite '&readnwarp(s0.nii) &scale(2) &write(s0.nii)'"
LAUNCHER = [sys.executable, "-m", "voxwarp.cli.batch_job"]


@pytest.fixture
def cluster():
    with connect(None, workers=2) as client:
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


def test_a_local_cluster_listens_on_loopback_only(cluster):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    listening = {c.laddr.ip for p in processes for c in p.net_connections() if c.status == psutil.CONN_LISTEN}
    assert listening == {"127.0.0.1"}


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
        assert batch.run_job(LAUNCHER, order, ".", {}, [])[0] == 0
    close(read(name), 2 * before, 0)


def test_a_job_killed_at_any_step_takes_effect_once_when_resumed():
    def attempt(name, hook=None):
        order = Order(shlex.split(DOUBLE), "jobs.done", name, skip_finished=True)
        return in_child(lambda: (hook and sys.addaudithook(hook)) or run_once(order, run_until_signalled)[0])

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


def test_a_node_shares_its_gpus_and_its_cores_among_the_workers(cluster):
    def on_each_worker(function, *arguments):
        futures = [
            cluster.submit(function, *arguments, workers=[at], pure=False) for at in cluster.nthreads()
        ]
        return sorted(cluster.gather(futures), key=repr)

    assert on_each_worker(batch.gpu_settings, ["3", "5"], "auto") == [
        {"CUDA_VISIBLE_DEVICES": "3"},
        {"CUDA_VISIBLE_DEVICES": "5"},
    ]
    assert {job.get("VOXWARP_DEVICE") for job in on_each_worker(batch.gpu_settings, ["3"], "auto")} == {
        None,
        "cpu",
    }


def test_workers_of_adjust_on_one_node_each_get_their_own_gpu(cluster):
    def with_two_gpus():
        from voxwarp.backends.cuda import probe

        probe.gpu_count = lambda: 2

    def report(_members, _shared, gpu):
        return time.sleep(0.2) or (os.getpid(), gpu)

    cluster.run(with_two_gpus)
    with spread_over(cluster.scheduler.address) as spread:
        assert sorted(gpu for _, gpu in set(spread(report, range(4), None))) == [0, 1]
