"""The register command: its files in the real tools, its report, its devices, and its failures."""

import json
import pickle
import shlex
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import centred, close, noise, places, read, through, write, write_matrices, write_warp
from heads import (
    AFFINE,
    BRAIN_POINTS,
    SHAPE,
    STRETCHED,
    bent,
    depth,
    error_of,
    master_image,
    rigid,
    rms,
    source_image,
    t1,
    write_pair,
)
from peers import ants_apply_transforms

import voxwarp
from bench.timing import real_program
from voxwarp.registration import estimate

REGISTER = "register source.nii --master master.nii -o r"
FORWARD = ["r1Warp.nii.gz", "r0GenericAffine.mat"]


def write_oblique_pair():
    """The master is bent, and both grids are oblique."""
    affine = centred((44, 50, 44), (4, -4, 4), (12, 0, -9))
    write("master.nii", t1(bent(places((44, 50, 44), affine))), affine)
    affine = centred((48, 52, 40), (4, 4, 4.5), (0, 20, 100))
    write("source.nii", t1(through(np.linalg.inv(STRETCHED), places((48, 52, 40), affine))) + 5, affine)


def names():
    return sorted(path.name for path in Path().iterdir() if path.name not in ("master.nii", "source.nii"))


def test_ants_gives_our_image_from_our_files(cli):
    write_oblique_pair()
    cli(REGISTER)
    assert names() == ["r0GenericAffine.mat", "r1InverseWarp.nii.gz", "r1Warp.nii.gz", "rWarped.nii.gz"]
    steps = "-t r1Warp.nii.gz -t r0GenericAffine.mat"
    ants_apply_transforms(f"-d 3 -i source.nii -r master.nii {steps} -o there.nii".split())
    # Rounding decides whether a point on the source's very face is inside it.
    assert np.count_nonzero(np.abs(read("rWarped.nii.gz") - read("there.nii")) > 0.01) <= 2
    steps = "-t [r0GenericAffine.mat,1] -t r1InverseWarp.nii.gz"
    ants_apply_transforms(f"-d 3 -i master.nii -r source.nii {steps} -o back.nii".split())
    assert np.corrcoef(read("back.nii").ravel(), read("source.nii").ravel())[0, 1] > 0.995


def test_itk_sends_points_to_the_truth_and_back(cli):
    sitk = pytest.importorskip("SimpleITK")
    write_oblique_pair()
    cli(REGISTER)
    fields = (sitk.ReadImage(f"r1{name}.nii.gz", sitk.sitkVectorFloat64) for name in ("Warp", "InverseWarp"))
    warp, inverse = map(sitk.DisplacementFieldTransform, fields)

    def sent(*transforms):
        points = BRAIN_POINTS.tolist()
        for transform in transforms:
            points = list(map(transform.TransformPoint, points))
        return np.array(points)

    assert (
        rms(sent(warp, sitk.ReadTransform("r0GenericAffine.mat")) - through(STRETCHED, bent(BRAIN_POINTS)))
        < 1.2
    )
    assert rms(sent(warp, inverse) - BRAIN_POINTS) < 0.1 and rms(sent(inverse, warp) - BRAIN_POINTS) < 0.1


def test_afnis_files_move_the_same_voxels(cli):
    write_oblique_pair()
    cli(REGISTER)
    cli("register source.nii --master master.nii -o a --to afni")
    assert names()[:4] == ["a.aff12.1D", "aWarped.nii.gz", "a_WARP.nii.gz", "a_WARPINV.nii.gz"]
    moved = voxwarp.apply("a_WARP.nii.gz a.aff12.1D", "source.nii", like="master.nii", ainterp="linear")
    close(moved.numpy(), read("rWarped.nii.gz"), 0.05, np.s_[8:-8, 8:-8, 8:-8])
    assert error_of("a_WARP.nii.gz a_WARPINV.nii.gz", np.eye(4)) < 0.05


@pytest.mark.skipif(not real_program("3dNwarpApply"), reason="AFNI is not installed")
def test_afni_gives_our_image_from_our_files(cli):
    write_oblique_pair()
    cli(f"{REGISTER} --to afni")
    words = "-source source.nii -master master.nii -nwarp 'r_WARP.nii.gz r.aff12.1D' -prefix there.nii"
    subprocess.run(["3dNwarpApply", *shlex.split(words)], check=True)
    ours, theirs = (read(name)[3:-3, 3:-3, 3:-3] for name in ("rWarped.nii.gz", "there.nii"))
    least = read("source.nii").min()  # the manual lists that AFNI puts this outside the source, and not 0
    close(np.where(ours == 0, least, ours), theirs, 0.05)


@pytest.mark.parametrize("prefix", ["r", "my folder/sub (1)_", "my folder/"])
@pytest.mark.parametrize("model", ["affine", "warp"])
def test_the_printed_commands_work_in_both_directions(cli, prefix, model):
    write_pair()
    Path("my folder").mkdir()
    out = cli(["register", "source.nii", "--master", "master.nii", "-o", prefix, "--model", model]).out
    there, back = (shlex.split(line)[1:] for line in out.splitlines() if line.startswith("  voxwarp apply"))
    cli(there), cli(back)
    close(read(there[-1]), read(f"{prefix}Warped.nii.gz"), 1e-3)
    assert np.corrcoef(read(back[-1]).ravel(), read("source.nii").ravel())[0, 1] > 0.97
    assert Path(f"{prefix}1Warp.nii.gz").exists() == (model == "warp") and "local correlation" in out


def test_python_returns_what_the_command_writes_and_prints(cli):
    write_pair()
    report = json.loads(cli(f"{REGISTER} --json --plot r.png").out)
    assert report["forward"] == FORWARD and report["warnings"] == [] and Path("r.png").stat().st_size > 1000
    found = pickle.loads(pickle.dumps(voxwarp.register("source.nii", like="master.nii")))
    assert found.report == report | {"forward": [], "backward": [], "commands": []}
    close(voxwarp.xyz(found, BRAIN_POINTS), voxwarp.xyz(FORWARD, BRAIN_POINTS), 1e-4)
    assert voxwarp.check(found, "source.nii", like="master.nii")["verdict"] == "right"


def test_the_files_appear_together_or_not_at_all(cli, monkeypatch):
    write_pair()
    Path("r1InverseWarp.nii.gz").write_text("mine")
    cli(REGISTER, fails="r1InverseWarp.nii.gz")

    def full(warp):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("voxwarp.jobs.register.writing.stored_inverse", full)
    cli(f"{REGISTER} --overwrite", fails="No space")
    assert Path("r1InverseWarp.nii.gz").read_text() == "mine"


def test_options_and_names_are_accounted_for(cli):
    write_pair(rigid())
    cli(REGISTER)
    err = cli(f"{REGISTER}.nii.gz --model rigid --smoothness 2 --overwrite", warns="another registration").err
    assert "--smoothness has no effect" in err and ".nii.gz is left out" in err
    cli(f"{REGISTER} --smoothness 0", fails="must be from")
    cli("register source.nii --master master.nii -o ./ --to afni", fails="hidden")


@pytest.mark.parametrize("to", ["afni", "itk"])
def test_an_initial_matrix_is_read_by_its_own_tools_rules(cli, to):
    write_oblique_pair()
    cli(f"{REGISTER} --model affine --to {to}")
    matrix = "r.aff12.1D" if to == "afni" else "r0GenericAffine.mat"
    cli("register source.nii --master master.nii -o searched --model affine")
    cli(f"register source.nii --master master.nii -o started --model rigid --initial {matrix}")
    started, searched = (
        voxwarp.xyz(f"{name}0GenericAffine.mat", BRAIN_POINTS) for name in ("started", "searched")
    )
    assert rms(started - searched) < 0.5


def test_a_gpu_agrees_and_reads_back_at_most_one_small_array_for_each_step(gpu):
    affine = centred((20, 23, 19), (8, 8, 8))
    master = t1(places((20, 23, 19), affine)), affine
    source = t1(bent(places((20, 23, 19), affine))), affine
    found = voxwarp.register(source, like=master, initial=np.eye(4))
    assert found.backend.name == "cuda:0" and max(gpu.downloads) < 1000
    with_warp = len(gpu.downloads)
    on_cpu = voxwarp.register(source, like=master, initial=np.eye(4), device="cpu")
    assert rms(voxwarp.xyz(found, BRAIN_POINTS) - voxwarp.xyz(on_cpu, BRAIN_POINTS)) < 0.1
    gpu.downloads.clear()
    voxwarp.register(source, like=master, initial=np.eye(4), model="affine")
    assert with_warp - 1 <= len(gpu.downloads)  # the warp's steps read nothing back


def test_each_compiled_device_finds_the_pose_and_writes_the_files(compiled, cli):
    shape, affine = (20, 23, 19), centred((20, 23, 19), (8, 8, 8))
    write("master.nii", t1(bent(places(shape, affine))), affine)
    write("source.nii", t1(through(np.linalg.inv(rigid(60)), places(shape, affine))), affine)
    cli(REGISTER)
    cli("register source.nii --master master.nii -o cpu --device cpu --threads 1")
    assert rms(voxwarp.xyz(FORWARD, BRAIN_POINTS) - through(rigid(60), bent(BRAIN_POINTS))) < 2.5
    for name in ("1Warp.nii.gz", "1InverseWarp.nii.gz"):
        assert rms(read(f"r{name}") - read(f"cpu{name}")) < 0.1


def test_numpy_agrees():
    affine = centred((20, 23, 19), (8, 8, 8))
    master, source = ((t1(moved(places((20, 23, 19), affine))), affine) for moved in (np.array, bent))
    first, second = (
        voxwarp.register(source, like=master, initial=np.eye(4), device=one) for one in ("cpu", "numpy")
    )
    assert rms(voxwarp.xyz(first, BRAIN_POINTS) - voxwarp.xyz(second, BRAIN_POINTS)) < 0.1


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.zeros(SHAPE), "empty or constant"),
        (np.full(SHAPE, 7.0), "empty or constant"),
        (np.full(SHAPE, np.nan), "empty or constant"),
        (np.pad(np.ones((2, 2, 2)), 10), "all but empty"),
        (noise(1, (30, 30, 2), 1)[..., 0], "too thin"),
        (noise(1, (9, 9, 9), 3), "register one of them, as 'source.nii[0]'"),
        (noise(1, (9, 9, 9), 1)[..., 0].astype(np.complex64), "complex"),
    ],
)
def test_a_source_with_nothing_to_register_is_refused_at_once(cli, monkeypatch, values, cause):
    monkeypatch.setattr(estimate.Registration, "fit", None)
    write("master.nii", *master_image())
    write("source.nii", values, AFFINE)
    cli(REGISTER, fails=cause)


def test_a_wrong_mask_or_initial_is_refused(cli):
    write_pair()
    write("air.nii", (depth(places(SHAPE, AFFINE)) > 1.3).astype(np.uint8), AFFINE)
    write("empty.nii", np.zeros(SHAPE), AFFINE)
    cli(f"{REGISTER} --mask air.nii", fails="air.nii: the mask misses the head")
    cli(f"{REGISTER} --mask empty.nii", fails="the mask is empty")
    cli(f"{REGISTER} --source-mask air.nii", fails="--mask is for the master")
    cli(f"{REGISTER} --initial {write_warp()}", fails="only matrices")
    cli(f"{REGISTER} --initial {write_matrices('far.1D', rigid(0, (900, 0, 0)))}", fails="near --initial")


def test_images_that_share_nothing_are_refused(cli):
    write("master.nii", *master_image())
    inside = depth(places(SHAPE, AFFINE)) < 1
    write("source.nii", inside * (100 + 20 * noise(0.7, SHAPE, 1)[..., 0]), AFFINE)
    cli(f"{REGISTER} --model rigid", fails="share nothing")


def test_a_wrong_voxel_size_is_named(cli):
    write("master.nii", *master_image())
    values, affine = source_image(rigid())
    write("source.nii", values, np.diag([10, 10, 10, 1]) @ affine)
    cli(REGISTER, fails="a voxel size may be wrong")
    write("source.nii", values, np.diag([2, 2, 2, 1]) @ affine)
    report = json.loads(cli(f"{REGISTER} --model affine --json", warns="the scale is implausible").out)
    assert len(report["warnings"]) == 1 and report["scales"] == pytest.approx([2, 2, 2], abs=0.15)


def test_a_rigid_fit_names_a_wrong_slice_thickness(cli):
    write("master.nii", *master_image())
    values, affine = source_image(rigid())
    write("source.nii", values, affine @ np.diag([1, 1, 1.5, 1]))
    cli(f"{REGISTER} --model rigid", warns="a voxel size may be wrong")


def test_an_input_is_never_replaced(cli):
    write_pair(rigid())
    assert cli(f"{REGISTER} --model rigid --quiet").out == ""
    cli("register rWarped.nii.gz --master master.nii -o r --overwrite", fails="would be lost")


def test_a_left_right_flip_is_named(cli):
    def nearly_symmetric(points):
        return t1(np.abs(points[..., :1]) * [1, 0, 0] + points * [0, 1, 1]) + 0.6 * t1(points)

    write("master.nii", nearly_symmetric(places(SHAPE, AFFINE)), AFFINE)
    values, affine = source_image(rigid(20), nearly_symmetric)
    write("source.nii", values, affine)
    cli(f"{REGISTER} --model rigid")
    write("source.nii", values[::-1], affine)
    cli(f"{REGISTER} --model rigid --overwrite", warns="left and right are probably flipped")


def test_a_symmetric_image_stays_upright_and_is_doubted():
    def symmetric(points):
        return t1(np.abs(points))

    master = symmetric(places(SHAPE, AFFINE)), AFFINE
    with pytest.warns(voxwarp.VoxwarpWarning, match="another pose"):
        found = voxwarp.register(source_image(rigid(), symmetric), like=master, model="rigid")
    assert error_of(found, rigid()) < 0.5


def test_a_fit_that_has_not_converged_says_so(cli, monkeypatch):
    for name in ("CLOSE", "PRECISE"):
        monkeypatch.setattr(estimate, name, estimate.PRECISE._replace(iterations=0))
    write_pair()
    cli(f"{REGISTER} --model affine", warns="did not converge")


def test_the_matrix_file_is_what_scipy_would_write(cli):
    from scipy.io import loadmat

    write_pair(rigid())
    cli(f"{REGISTER} --model rigid")
    stored = loadmat("r0GenericAffine.mat")
    close(stored["AffineTransform_double_3_3"][:9, 0], rigid()[:3, :3].ravel(), 0.01)
    assert stored["fixed"].tolist() == [[0], [0], [0]]
    close(nibabel.load("rWarped.nii.gz").affine, AFFINE, 1e-5)
