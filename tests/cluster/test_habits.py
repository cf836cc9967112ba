"""What clusters and containers do: quotas, annexed files, locks that hold on one node, and no home."""

import errno
import fcntl
import io
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
from fields import read, write_group, write_pattern, write_warp

from voxwarp.cli.main import run
from voxwarp.cluster.processes import Launch
from voxwarp.io.atomic import hidden, journal, recovery
from voxwarp.limits import cpu_quota
from voxwarp.threads import thread_count


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        ({"cpu.max": "200000 100000"}, 2),
        ({"cpu.max": "max 100000"}, 64),
        ({"slurm/cpu.max": "250000 100000", "slurm/job/cpu.max": "max 100000"}, 3),
        ({"cpu/docker/cpu.cfs_quota_us": "50000", "cpu/docker/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_threads_obey_a_cpu_quota(monkeypatch, files, threads):
    texts = {f"/sys/fs/cgroup/{name}": text for name, text in files.items()}
    texts["/proc/self/cgroup"] = "4:cpu,cpuacct:/docker\n0::/slurm/job\n"
    monkeypatch.setattr(Path, "read_text", lambda path: texts.get(str(path)) or os.stat("absent"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("voxwarp.threads.cpu_quota", cpu_quota.__wrapped__)
    assert thread_count() == threads


def test_a_link_to_a_read_only_file_is_not_written_through(cli):
    before = Path(write_pattern("object.nii")).read_bytes()
    os.symlink("object.nii", "link.nii"), os.chmod("object.nii", 0o444)
    cli(f"funcs {write_warp()} --overwrite -o link.nii", fails="datalad unlock")
    assert Path("object.nii").read_bytes() == before
    os.chmod("object.nii", 0o644), cli("funcs warp.nii --overwrite -o link.nii")
    assert os.path.islink("link.nii") and Path("object.nii").read_bytes() != before


@pytest.mark.filterwarnings("ignore:.*cut off")
@pytest.mark.parametrize("step", range(6))
def test_a_run_that_another_node_undoes_fails_and_leaves_the_originals(monkeypatch, step):
    names, calls = write_group(3), []
    before = [Path(name).read_bytes() for name in names]

    def with_a_stall(change):
        def changed(*paths, **options):
            change(*paths, **options)
            calls.append(paths)
            if len(calls) == step + 1:
                recovery.settle("s1.nii")

        return changed

    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    (
        monkeypatch.setattr(os, "link", with_a_stall(os.link)),
        monkeypatch.setattr(os, "replace", with_a_stall(os.replace)),
    )
    assert run(["adjust", *names, "--in-place"]) == 1
    assert [Path(name).read_bytes() for name in names] == before and sorted(os.listdir()) == names


@pytest.mark.parametrize(("host", "waits"), [("another-node", True), (os.uname().nodename, False)])
def test_a_fresh_marker_from_another_host_belongs_to_a_live_run(monkeypatch, host, waits):
    marker, naps = hidden.marker_of(Path(write_warp()).absolute()), []
    marker.write_text(json.dumps({"version": 2, "token": "a-1-b", "files": ["warp.nii"], "host": host}))
    monkeypatch.setattr(time, "sleep", lambda seconds: naps.append(marker.unlink()))
    recovery.settle("warp.nii")
    assert bool(naps) == waits
    marker.write_text(json.dumps({"version": 2, "token": "a-1-b", "files": ["warp.nii"], "host": host}))
    os.utime(marker, (time.time() - journal.PATIENCE_SECONDS,) * 2), naps.clear(), recovery.settle("warp.nii")
    assert not naps and not marker.exists()


def test_a_quota_error_at_the_journals_close_does_not_hide_a_success(cli, monkeypatch):
    class Journal(io.TextIOWrapper):
        def close(self):
            if not self.closed:
                super().close()
                raise OSError(errno.EDQUOT, "Disk quota exceeded")

    def opened(path, mode="r", *arguments, real=Path.open, **options):
        is_journal = path.name == ".s0.nii.voxwarp-journal" and mode == "x"
        return Journal(real(path, "xb")) if is_journal else real(path, mode, *arguments, **options)

    names, before = write_group(2), read("s0.nii")
    monkeypatch.setattr(Path, "open", opened)
    cli(["adjust", *names, "--in-place"])
    assert (read("s0.nii") != before).any() and sorted(os.listdir()) == names


def test_with_no_home_a_picture_is_drawn_without_complaint_or_litter(tmp_path_factory):
    settings = os.environ | {"HOME": os.devnull, "TMPDIR": str(tmp_path_factory.mktemp("scratch"))}
    words = [sys.executable, "-m", "voxwarp", "inspect", write_warp(), "--plot", "warp.png"]
    said = subprocess.run(words, env=settings, capture_output=True, text=True, check=True).stderr
    assert all(line.startswith("voxwarp:") for line in said.splitlines())
    assert sorted(os.listdir()) == ["warp.nii", "warp.png"]


def test_threads_follow_slurm_unless_openmp_says_otherwise():
    assert thread_count(environment={"SLURM_CPUS_PER_TASK": "1"}) == 1
    both = {"SLURM_CPUS_PER_TASK": "1", "OMP_NUM_THREADS": "1000"}
    assert thread_count(environment=both) == thread_count(environment={"HOME": ""})


def test_a_job_does_not_inherit_the_nannys_trimming():
    os.environ["MALLOC_TRIM_THRESHOLD_"] = "65536"
    environment = Launch((), (), ".", {"VOXWARP_DEVICE": "cpu"}, "token").environment
    assert "MALLOC_TRIM_THRESHOLD_" not in environment and environment["PATH"] == os.environ["PATH"]
