"""On a real scheduler with two worker processes, on loopback."""

import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from fields import close, read, write_group, write_pattern

from voxwarp.cli.main import run
from voxwarp.cluster import batch
from voxwarp.cluster.client import connect
from voxwarp.cluster.joblist import read_jobs

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")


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
    job = ["calc", "--overwrite", f"&readnwarp({name}) &scale(2) &write({name})"]
    for _ in range(2):
        assert batch.run_job(job, Path("receipt").absolute(), ".", {}, []) == (
            0,
            "",
            [os.path.realpath(name)],
        )
    close(read(name), 2 * before, 0)


def test_adjust_on_a_cluster_survives_losing_a_worker(cli, cluster):
    names = write_group(8)
    line = f"adjust {' '.join(names)} {f'--source {write_pattern()} ' * 8}"
    cli(f"{line} --out-dir here --mean here.nii")
    killed = kill_a_worker_when(cluster, lambda _: any(Path("there").glob(".*.new")))
    cli(f"{line} --out-dir there --mean there.nii --scheduler {cluster.scheduler.address}")
    assert killed and sorted(os.listdir("there")) == names
    close([read(f"there/{name}") for name in names], [read(f"here/{name}") for name in names], 1e-3)
    close(read("there.nii"), read("here.nii"), 0.01, (slice(2, -2),) * 3)


def test_each_local_worker_gets_a_gpu_of_its_own(cli, monkeypatch):
    def seen_by_a_job(_arguments, _receipt, _folder, _settings, gpus):
        time.sleep(0.3)
        return 0, f"GPU {batch.gpu_of_this_worker(gpus)}", []

    monkeypatch.setattr(batch, "gpu_count", lambda: 2)
    monkeypatch.setattr(batch, "run_job", seen_by_a_job)
    os.environ.update(VOXWARP_DEVICE="auto", CUDA_VISIBLE_DEVICES="3,5")
    Path("jobs.txt").write_text("doctor\n" * 4)
    said = cli("batch jobs.txt").out
    assert "GPU 3" in said and "GPU 5" in said
