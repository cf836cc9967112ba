"""template, on phantoms whose true mean shape is known."""

import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import heads
import nibabel
import numpy as np
import pytest
from fields import FLIP, centred, close, places, read, through, waves, write
from heads import BRAIN_POINTS, as_scanned, rigid, rms, t1
from scipy.spatial.transform import Rotation

import voxwarp
from voxwarp.jobs.template import passes
from voxwarp.templates.group import outliers

NAMES = [f"s{n}.nii" for n in range(4)]
SIZES = (1.08, 1 / 1.08, 1.03, 1 / 1.03)
POSES = (rigid(6, (4, 0, -3)), rigid(-6, (-4, 0, 3)), np.eye(4), np.eye(4))


def in_true_head(number, points):
    """Where a subject's points lie in the true mean head. The bends and the sizes cancel in pairs."""
    points = through(POSES[number], points) * SIZES[number]
    return points + (-1) ** number * 2 * waves(points / 2.5, number // 2)


def write_subject(number, name=None, shape=(46, 50, 44), spacing=(4, 4, 4), turn=POSES[2]):
    affine = centred(shape, spacing)
    values = as_scanned(t1(in_true_head(number, places(shape, affine))), number) * (1 + 3 * number)
    return write(name or NAMES[number], values, FLIP @ turn @ FLIP @ affine)


@pytest.fixture
def group():
    (
        write_subject(0),
        write_subject(1, shape=(50, 56, 40), spacing=(3.7, 3.7, 4.6)),
        write_subject(2),
        write_subject(3),
    )
    return NAMES


def chain_of(name, folder="out"):
    return [f"{folder}/{name[:-4]}_1Warp.nii.gz", f"{folder}/{name[:-4]}_0GenericAffine.mat"]


def errors(folder="out", numbers=range(4)):
    """How far the template is from the true mean shape, and the subjects from one another, in mm rms."""
    found = np.array(
        [in_true_head(n, voxwarp.xyz(chain_of(NAMES[n], folder), BRAIN_POINTS)) for n in numbers]
    )
    mean = found.mean(axis=0)
    return rms(mean - BRAIN_POINTS), rms((found - mean).reshape(-1, 3))


def table(folder="out"):
    with open(f"{folder}/subjects.tsv") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_scans_become_their_mean_shape_and_smoothed_jacobians(cli, group):
    cli("template s?.nii -o out --jacobians")
    bias, scatter = errors()
    assert bias < 1 and scatter < 1
    mask, template = read("out/mask.nii.gz") > 0, nibabel.load("out/template.nii.gz")
    at = places(mask.shape, template.affine)
    assert np.corrcoef(template.get_fdata().ravel(), t1(at).ravel())[0, 1] > 0.98
    assert mask[heads.depth(at) < 0.9].all() and not mask[heads.depth(at) > 1.15].any()
    assert rms(np.mean([read(chain_of(name)[0]) for name in group], axis=0)[mask]) < 0.01
    volumes = np.array([float(row["volume_ratio"]) for row in table()])
    assert abs(np.log(volumes).mean()) < 1e-3 and [row["outlier"] for row in table()] == ["no"] * 4
    close(volumes, np.power(SIZES, -3), 0.07)  # the bends have a little volume of their own

    cli(
        f"apply s1.nii -w '{' '.join(chain_of('s1.nii'))}' "
        "-r out/template.nii.gz --ainterp linear -o again.nii"
    )
    close(read("again.nii"), read("out/s1_Warped.nii.gz"), 0.01)
    there = voxwarp.xyz("out/s1_1Warp.nii.gz", BRAIN_POINTS)
    assert rms(voxwarp.xyz("out/s1_1InverseWarp.nii.gz", there) - BRAIN_POINTS) < 0.1
    cli("funcs out/s?_1Warp.nii.gz --each --log-jacobian --stencil central -o maps")
    close(read("out/s2_logJacobian.nii.gz"), read("maps/s2_1Warp_log_jacobian.nii.gz"), 1e-5)
    cli("blur out/s?_logJacobian.nii.gz --mask out/mask.nii.gz --add 8 -o smooth.nii")
    assert read("smooth.nii").shape == (*mask.shape, 4) and abs(read("smooth.nii")[mask].mean()) < 0.02
    assert sorted(os.listdir("out"))[:3] == ["mask.nii.gz", "rounds.png", "s0_0GenericAffine.mat"]


def test_neither_the_order_nor_the_workers_change_it(cli, group):
    report = voxwarp.template(group, output="out", threads=1)
    cli(f"template {' '.join(reversed(group))} -o other --threads 2")
    for name in ("template.nii.gz", "s1_1Warp.nii.gz"):
        np.testing.assert_array_equal(read(f"out/{name}"), read(f"other/{name}"))
    assert [row["correlation"] for row in report["subjects"]] == [
        float(row["correlation"]) for row in table("other")
    ][::-1]


def test_a_bad_scan_is_marked_and_a_turned_one_does_not_tilt_the_rest(cli, group):
    turn = nibabel.affines.from_matvec(Rotation.from_euler("x", 90, degrees=True).as_matrix(), [0, 200, 0])
    write_subject(2, "turned.nii", turn=turn)
    at = places(heads.SHAPE, heads.AFFINE)
    write(
        "bad.nii", (heads.depth(at) < 1) * np.random.default_rng(0).uniform(0, 900, heads.SHAPE), heads.AFFINE
    )
    cli(f"template {' '.join(group)} turned.nii bad.nii -o out", warns="bad.nii: is an outlier")
    assert [row["outlier"] for row in table()] == ["no"] * 5 + ["yes"]
    bias, scatter = errors()
    assert bias < 1.5 and scatter < 1
    turned = through(np.linalg.inv(turn), voxwarp.xyz(chain_of("turned.nii"), BRAIN_POINTS))
    assert rms(turned - voxwarp.xyz(chain_of("s2.nii"), BRAIN_POINTS)) < 0.5


def test_an_image_to_start_from_gives_its_pose_and_grid_but_not_its_size(cli, group):
    pose, shape = rigid(20, (10, 5, 0)), (50, 54, 48)
    affine = centred(shape, 4)
    write("start.nii", t1(0.9 * through(pose, places(shape, affine))), affine, space=4)
    cli(f"template {' '.join(group)} -o out --start-from start.nii")
    template = nibabel.load("out/template.nii.gz")
    assert (
        template.shape == shape
        and np.allclose(template.affine, affine)
        and template.header["sform_code"] == 4
    )
    in_template = through(np.linalg.inv(pose), BRAIN_POINTS)
    found = np.mean([in_true_head(n, voxwarp.xyz(chain_of(NAMES[n]), in_template)) for n in range(4)], axis=0)
    assert rms(found - BRAIN_POINTS) < 1.5


def test_a_partial_scan_a_copy_and_a_tight_grid_are_all_named(cli, group):
    whole = nibabel.load("s3.nii")
    write("part.nii", whole.get_fdata()[:, :, :25], whole.affine)
    os.symlink("s2.nii", "copy.nii")
    shape = (50, 26, 48)
    write("start.nii", t1(places(shape, centred(shape, 4))), centred(shape, 4))
    said = cli("template s0.nii s2.nii copy.nii part.nii -o out --start-from start.nii", warns="cuts off").err
    assert "copy.nii: is the same image as s2.nii" in said and "part.nii: has no data in" in said
    at = places(read("out/mask.nii.gz").shape, centred(shape, 4))[read("out/mask.nii.gz") > 0]
    top = places(whole.shape, whole.affine)[0, 0, 24, 2] + 2
    close([float(row["coverage"]) for row in table()], [1, 1, 1, np.mean(at[:, 2] < top)], 0.06)


def test_rescans_of_one_person_do_not_make_outliers_of_the_others():
    poses = np.tile(np.eye(4), (6, 1, 1))
    correlations = np.array([0.93, 0.932, 0.931, 0.933, 0.78, 0.4])
    assert outliers(correlations, poses, are_warped=False).tolist() == [False] * 5 + [True]


def test_an_unlikely_pair_and_what_is_left_of_an_earlier_template_are_named(cli):
    write_subject(0), write_subject(2)
    write("small.nii", read("s0.nii"), centred((46, 50, 44), 2.6))
    cli("template s0.nii small.nii -o out --dxyz 4 --jacobians", warns="times the template's volume")
    cli("template s0.nii s2.nii -o out --dxyz 5 --overwrite", warns="6 earlier results")


def test_scans_of_one_name_are_told_apart_by_their_folders(cli):
    for number in range(2):
        os.makedirs(f"study/sub-{number}/anat"), write_subject(number, f"study/sub-{number}/anat/T1.nii.gz")
    cli("template study/*/anat/T1.nii.gz -o out --dxyz 5")
    assert [row["prefix"] for row in table()] == ["sub-0/anat/T1_", "sub-1/anat/T1_"]
    assert nibabel.load("out/sub-1/anat/T1_Warped.nii.gz").header.get_zooms() == (5, 5, 5)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("s0.nii", "at least two"),
        ("s0.nii s1.nii s0.nii", "given twice"),
        ("s0.nii s1.nii empty.nii --threads 2", "empty.nii: is empty"),
        ("s0.nii s1.nii short.nii.gz", "short.nii.gz"),
        ("s0.nii series.nii", "series.nii[0]"),
        ("s0.nii s1.nii --dxyz 20", "too coarse"),
        ("s0.nii s1.nii --start-from empty.nii", "empty.nii: is empty"),
        ("s0.nii s1.nii --start-from mouse.nii --dxyz 4", "mouse.nii: shows something"),
    ],
)
def test_a_scan_that_fails_is_named_and_nothing_is_left(cli, group, words, message):
    write("empty.nii", np.zeros((30, 30, 30))), write("series.nii", np.ones((30, 30, 30, 2)))
    write("mouse.nii", read("s0.nii"), centred((46, 50, 44), 0.4))
    Path("short.nii.gz").write_bytes(Path(write_subject(2, "whole.nii.gz")).read_bytes()[:200_000])
    cli(f"template {words} -o out", fails=message)


def test_a_killed_run_goes_on_from_what_it_finished(cli, group, monkeypatch):
    line = f"template {' '.join(group)} --threads 2 -o"
    cli(f"{line} whole")
    with subprocess.Popen([sys.executable, "-m", "voxwarp", *f"{line} out".split()]) as process:
        while not list(Path("out/.voxwarp-template").glob("step-[6-9]-subject-*")):
            assert process.poll() is None
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert os.listdir("out") == [".voxwarp-template"]
    rounds = []
    monkeypatch.setattr(
        passes, "fitted", lambda *given, fitted=passes.fitted: rounds.append(given[4].model) or fitted(*given)
    )
    assert "going on" in cli(f"{line} out --threads 1".replace("--threads 2 ", "")).err
    assert set(rounds) == {"warp"} and sorted(os.listdir("out")) == sorted(os.listdir("whole"))
    np.testing.assert_array_equal(read("out/template.nii.gz"), read("whole/template.nii.gz"))


def test_work_on_other_scans_is_not_resumed(cli, group, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(passes, "write_results", interrupted)
        voxwarp.template(group[:2], output="out", threads=1)
    write_subject(3, "s1.nii")
    assert "its work is discarded" in cli("template s0.nii s1.nii -o out").err
    close(float(table()[1]["volume_ratio"]), (SIZES[0] / SIZES[3]) ** 1.5, 0.04)


def test_a_cluster_gives_the_same_template(cli, group):
    distributed = pytest.importorskip("distributed")
    cli("template s0.nii s1.nii s2.nii -o here --threads 1")
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster:
        cli(f"template s0.nii s1.nii s2.nii -o out --scheduler {cluster.scheduler_address}")
    np.testing.assert_array_equal(read("out/template.nii.gz"), read("here/template.nii.gz"))


def test_a_gpu_gives_nearly_the_same_template(gpu, cli):
    for number in range(2):
        write_subject(number, shape=(32, 36, 30), spacing=(5.5, 5.5, 5.5))
    (
        cli("template s0.nii s1.nii -o out --jacobians"),
        cli("template s0.nii s1.nii -o cpu --device cpu --threads 1"),
    )
    assert gpu.counts["launches"] and not gpu.own_kernels
    assert (
        rms(
            voxwarp.xyz(chain_of("s0.nii"), BRAIN_POINTS)
            - voxwarp.xyz(chain_of("s0.nii", "cpu"), BRAIN_POINTS)
        )
        < 0.2
    )
