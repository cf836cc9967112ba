"""Other people, other runs and slips of the hand."""

import fcntl
import os
import signal
import stat
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from faults import in_child
from fields import SHAPE, noise, read, write, write_group, write_matrices, write_pattern, write_warp

import voxwarp
from voxwarp.cli.main import run, run_until_signalled
from voxwarp.io.inputs import Inputs

MARKER = Path(".warp.nii.voxwarp-journal")


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "make",
    [
        MARKER.touch,
        lambda: MARKER.write_bytes(b"\xff\xfe\x80"),
        lambda: MARKER.write_text('{"version": 2, "token": "t", "files": 7}'),
        lambda: MARKER.symlink_to("gone"),
        lambda: MARKER.symlink_to(MARKER.name),
        lambda: (MARKER.touch(), os.utime(MARKER, (time.time() + 3600,) * 2)),
        lambda: os.mkfifo(MARKER),
        MARKER.mkdir,
    ],
)
def test_an_odd_marker_beside_an_untouched_file_does_not_stop_a_read(cli, make):
    write_warp(), make()
    assert "folded voxels" in cli("inspect warp.nii").out


def test_a_reader_waits_for_a_live_run(cli):
    write_warp()
    with MARKER.open("w") as marker:
        fcntl.flock(marker, fcntl.LOCK_EX)
        marker.write('{"version": 2, "token": "t", "files": ["warp.nii"]}'), marker.flush()

        def finish():
            write_warp(function=np.zeros_like), MARKER.unlink(), fcntl.flock(marker, fcntl.LOCK_UN)

        threading.Timer(0.3, finish).start()
        assert not voxwarp.load_warp("warp.nii").numpy().any()


@pytest.mark.parametrize("name", ["x.nii", "x+orig.HEAD"])
def test_a_reader_never_gets_new_data_under_an_old_header(name):
    voxwarp.save(voxwarp.load((np.ones((4, 5, 6)), np.eye(4))), name)
    opened = Inputs().open(name)
    voxwarp.save(voxwarp.load((np.full((6, 5, 4), 2), np.eye(4))), name, overwrite=True)
    with pytest.raises(voxwarp.VoxwarpError, match="while it was being read"):
        next(opened.batches(1))


def test_a_file_replaced_in_place_keeps_its_mode_and_group(cli):
    names, group = write_group(2), 12345 if os.getuid() == 0 else os.getgid()
    for name, mode in zip(names, (0o600, 0o664), strict=True):
        os.chmod(name, mode), os.chown(name, -1, group)
    cli("adjust s0.nii s1.nii --in-place")
    found = [(stat.S_IMODE(status.st_mode), status.st_gid) for status in map(os.stat, names)]
    assert found == [(0o600, group), (0o664, group)]


@pytest.mark.skipif(os.getuid() != 0, reason="needs root, to act as two users")
def test_a_colleagues_failed_run_in_a_sticky_folder_locks_nobody_out(cli, tmp_path):
    names = write_group(2)
    cli("adjust s0.nii s1.nii --out-dir warm"), cli("inspect s0.nii")  # another user may be unable to import
    os.chmod(".", 0o1777)
    for name in names:
        os.chown(name, 60001, 60000), os.chmod(name, 0o664)

    def status_as(user, line):
        def call():
            os.chroot(tmp_path), os.chdir("/"), os.setgid(60000), os.setuid(user)
            return run(line.split())

        return in_child(call)

    before = contents()
    assert status_as(60002, "adjust s0.nii s1.nii --in-place") == 1 and contents() == before
    assert [status_as(user, "inspect s1.nii") for user in (60001, 60002)] == [0, 0]


def test_a_signal_past_the_point_of_undoing_lets_the_commit_succeed():
    names = write_group(2)
    before = contents()

    def signal_at_the_backups(event, arguments):
        if event == "os.remove" and str(arguments[0]).endswith(".old"):
            signal.raise_signal(signal.SIGTERM)

    line = ["adjust", *names, "--in-place"]
    assert in_child(lambda: sys.addaudithook(signal_at_the_backups) or run_until_signalled(line)) == 0
    assert contents().keys() == before.keys() and not set(contents().values()) & set(before.values())


@pytest.mark.parametrize("data", [1000 + noise(0, SHAPE, 3), noise(1, SHAPE, 20)], ids=["raw", "long"])
def test_a_time_series_is_doubted_as_a_warp_and_replaces_nothing(cli, data):
    write_group(2), write_pattern(), write("bold.nii", data, space=4)
    cli("cat bold.nii -o copy.nii", warns="bold.nii: does not look like a warp")
    before = contents()
    cli("adjust bold.nii s0.nii s1.nii --in-place", fails="bold.nii")
    cli("cat bold.nii -o copy.nii --overwrite", fails="no file was replaced")
    assert contents() == before


def test_nothing_is_replaced_when_the_mean_warp_has_no_inverse(cli):
    for name in ("a.nii", "b.nii"):
        write_warp(name, lambda at: 14 * np.sin(at[..., [1, 2, 0]] / 2.5 + at / 3))
    before = contents()
    cli("adjust a.nii b.nii --in-place", fails="invert")
    assert contents() == before


@pytest.mark.parametrize(
    ("option", "spelling"),
    [("-overwrite", "--overwrite"), ("-master anat.nii", "--master"), ("-quiet", "--quiet")],
)
def test_a_long_option_with_one_dash_is_a_usage_error(cli, option, spelling):
    cli(f"apply {write_pattern()} -w {write_matrices()} -o out.nii {option}", fails=spelling)
    cli("apply anat.nii -qwm.1D -oout.nii")  # short options still run onto their values
    assert read("out.nii").shape == SHAPE


def test_out_dir_keeps_the_folders_that_tell_members_apart(cli):
    for name in write_group(2):
        os.renames(name, f"study/sub-{name[1]}/warp.nii")
    cli("adjust study/sub-0/warp.nii study/sub-1/warp.nii --out-dir new")
    assert sorted(map(str, Path("new").rglob("*.nii"))) == ["new/sub-0/warp.nii", "new/sub-1/warp.nii"]
