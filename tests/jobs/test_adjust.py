import os
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pytest
from faults import run_with_fault
from fields import (
    AFFINE,
    INNER,
    centred,
    close,
    moved,
    pattern,
    places,
    read,
    waves,
    write,
    write_group,
    write_pattern,
    write_warp,
)

import voxwarp

AT = places()


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_adjusted_warps_average_to_the_identity(backend):
    names = write_group()
    before, after = voxwarp.adjust(names, out_dir="new", sources=[write_pattern()] * 3, mean="mean.nii")
    fields = [read(f"new/{name}") for name in names]
    close(np.mean(fields, axis=0), 0, 0.01, INNER)
    close(before, np.linalg.norm(np.mean([waves(AT, n) for n in range(3)], axis=0), axis=-1).mean(), 1e-4)
    assert after < before / 100

    back = AT  # the inverse of the mean warp, by fixed-point steps on the analytic fields
    for _ in range(20):
        back = AT - np.mean([waves(back, n) for n in range(3)], axis=0)
    close(AT + fields[1], moved(back, 1), 0.01, INNER)
    close(read("mean.nii"), np.mean([pattern(moved(back, n)) for n in range(3)], axis=0), 0.06, INNER)


def test_grids_are_extended_to_their_common_box(cli):
    shifted = AFFINE.copy()
    shifted[0, 3] += 6
    cli(f"adjust {write_warp()} {write_warp('shifted.nii', affine=shifted)} --out-dir new")
    assert read("new/shifted.nii").shape == (25, 19, 17, 3)
    close(nibabel.load("new/shifted.nii").affine, AFFINE, 1e-5)


def test_only_afnis_spelling_overwrites_unasked(cli):
    write_group(2)
    original = read("s0.nii")
    cli("adjust s0.nii s1.nii", fails="--out-dir")
    assert "before" in cli("3dNwarpAdjust -nwarp s0.nii s1.nii").err
    assert np.abs(read("s0.nii") - original).max() > 0.5 and sorted(os.listdir()) == ["s0.nii", "s1.nii"]


@pytest.mark.parametrize("bad", ["cut.nii.gz", "nan.nii", "coarse.nii", "s0.nii"])
def test_a_bad_member_changes_nothing(cli, bad):
    write_group(2), write_warp("coarse.nii", affine=centred(spacing=2.2))
    write("nan.nii", np.where(np.equal(AT, AT.max()), np.nan, 0)[:, :, :, None])
    os.truncate(write_warp("cut.nii.gz"), 2000)
    before = contents()
    cli(f"adjust s0.nii s1.nii {bad} --in-place", fails=bad)
    assert contents() == before


def test_a_kill_at_any_step_leaves_the_group_whole(cli):
    names = write_group(2)
    old = [read(name) for name in names]
    cli("adjust s0.nii s1.nii --out-dir new")
    new, outcomes = [read(f"new/{name}") for name in names], set()
    for step in range(100):
        write_group(2)
        killed = run_with_fault("adjust s0.nii s1.nii --in-place", "SIGKILL", step)
        with warnings.catch_warnings(record=True, action="always") as caught:
            voxwarp.load_warp(names[step % 2])  # reading any member first settles the whole group
        now = [read(name) for name in names]
        assert np.array_equal(now, old) or (np.array_equal(now, new) and not caught)
        outcomes.add((np.array_equal(now, new), bool(caught)))
        if not killed:
            break
    assert outcomes == {(False, False), (False, True), (True, False)}
    assert sorted(os.listdir()) == ["new", *names]
