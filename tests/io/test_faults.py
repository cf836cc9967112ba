"""Whatever goes wrong during a write, each output is whole or absent, and each input is as it was."""

import contextlib
import os
import resource
import shutil
import signal
import stat
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from faults import run_with_fault
from fields import close, places, read, waves, write_warp

import voxwarp
from voxwarp.io.atomic.outputs import Outputs

FIELD = waves(places())
VOXWARP = [sys.executable, "-m", "voxwarp"]


def factor_in(name):
    """How many times FIELD a file holds, or None if it is absent."""
    try:
        with warnings.catch_warnings(action="ignore"):
            field = voxwarp.load_warp(name).numpy()
    except voxwarp.VoxwarpError as error:
        assert "no such file" in str(error)
        return None
    factor = round(field.max() / FIELD.max())
    close(field, factor * FIELD, 1e-5)
    return factor


@pytest.mark.parametrize("fault", ["ENOSPC", "EROFS", "SIGINT", "SIGTERM", "SIGKILL"])
@pytest.mark.parametrize("output", ["out.nii.gz", "out+tlrc.HEAD", "in.nii", "in+tlrc.HEAD"])
def test_a_fault_at_any_step(output, fault):
    source, before, seen = ("in.nii", None, set()) if output.startswith("out") else (output, 1, set())
    warp = voxwarp.load_warp(write_warp())
    for step in range(99):
        shutil.rmtree("work", ignore_errors=True), os.mkdir("work")
        with contextlib.chdir("work"):
            voxwarp.save(warp, source)
            line = f"calc '&readnwarp({source}) &scale(2) &write({output})'" + " --overwrite" * bool(before)
            struck = run_with_fault(line, fault, step)
            if output.endswith("HEAD") and os.path.exists(output):  # as another tool would find it
                assert round(np.abs(read(output)).max() / FIELD.max()) in (before, 2)
            seen.add(factor_in(output))
            assert before or factor_in(source) == 1
        if not struck:
            break
    assert seen == {before, 2} and not any(name.startswith(".") for name in os.listdir("work"))


@pytest.mark.parametrize("output", ["out.nii", "out.nii.gz", "out", "warp.nii"])
def test_a_disk_that_fills_in_the_middle_of_a_file(output):
    original = Path(write_warp()).read_bytes()
    done = subprocess.run(
        [*VOXWARP, "cat", "INV(warp.nii)", "-o", output, "--overwrite"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and f"{output}" in done.stderr
    assert os.listdir() == ["warp.nii"] and Path("warp.nii").read_bytes() == original


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_in_the_middle_of_a_long_write(cli, number):
    write_warp()
    line = [
        "apply",
        f"warp.nii[{','.join(['0..2'] * 500)}]",
        "-w",
        "warp.nii",
        "--dxyz",
        "0.3",
        "-o",
        "out.nii",
    ]
    with subprocess.Popen([*VOXWARP, *line], stderr=subprocess.PIPE, text=True) as process:
        while len(os.listdir()) < 2 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(number)
        assert process.wait() in (128 + number, -number) and "Traceback" not in process.stderr.read()
    assert len(os.listdir()) == 1 + (number == signal.SIGKILL)
    cli("funcs warp.nii -o out.nii")  # the next run clears what a kill left
    assert sorted(os.listdir()) == ["out.nii", "warp.nii"]


def test_a_read_only_folder_is_refused_before_any_work(cli, monkeypatch):
    write_warp(), os.mkdir("locked", 0o555)
    if os.getuid() == 0:  # root may write anywhere
        monkeypatch.setattr(os, "access", lambda path, _mode: bool(os.stat(path).st_mode & stat.S_IWUSR))
    cli(
        "funcs warp.nii -o locked/out.nii", fails="locked/out.nii: cannot be written: its folder is read-only"
    )


@pytest.mark.parametrize("names", [["x"], ["x", "y"]])
def test_the_loser_of_a_race_leaves_the_winners_files(names):
    def stage(outputs, text):
        for name in names:
            outputs.claim(Path(name)), outputs.write(Path(name), [text])

    with pytest.raises(voxwarp.VoxwarpError, match="another job"), Outputs() as loser:
        stage(loser, b"loser")
        with Outputs() as winner:
            stage(winner, b"winner")
    assert {path.name: path.read_bytes() for path in Path().iterdir()} == dict.fromkeys(names, b"winner")


def test_jobs_that_overwrite_one_pair_never_mix_it():
    script = """
import sys, numpy, voxwarp
size = int(sys.argv[1])
volume = voxwarp.load((numpy.full((size, 4, 4), size), numpy.eye(4)))
for _ in range(60):
    voxwarp.save(volume, "shared", overwrite=True)
"""
    jobs = [subprocess.Popen([sys.executable, "-c", script, size]) for size in "357"]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    data = read("shared+orig.HEAD")
    assert (data == len(data)).all() and sorted(os.listdir()) == ["shared+orig.BRIK", "shared+orig.HEAD"]


def test_outputs_take_the_umask_and_are_written_through_links(cli):
    write_warp(), os.symlink(write_warp("real.nii"), "link.nii")
    old = os.umask(0o007)
    try:
        cli("calc '&readnwarp(warp.nii) &scale(2) &write(pair) &write(link.nii)' --overwrite")
    finally:
        os.umask(old)
    assert {stat.S_IMODE(os.stat(name).st_mode) for name in ("pair+tlrc.HEAD", "pair+tlrc.BRIK")} == {0o660}
    assert os.path.islink("link.nii") and factor_in("real.nii") == 2
