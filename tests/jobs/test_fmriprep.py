"""A whole study, against fMRIPrep's own interfaces in the order of its workflow, and against 3dTshift."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import AFFINE, SHAPE, close, image, noise, read, write
from peers import ants_apply_transforms, fmriprep_confounds, fmriprep_resampling

import voxwarp
from bench import study
from voxwarp.cli.main import run
from voxwarp.io import bids
from voxwarp.io.atomic.outputs import Outputs

COMMAND = "fmriprep raw derivatives out"
TOPUP = "sub-01/ses-a/func/sub-01_ses-a_task-topup_run-01"


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    fmriprep_resampling()
    root = tmp_path_factory.mktemp("study")
    return root, *study.write(root, spacing=9, volumes=8)


@pytest.fixture
def here(written, tmp_path):
    """A copy, in a folder whose name has a space."""
    shutil.copytree(written[0], tmp_path / "my study")
    os.chdir("my study")
    os.environ["TEMPLATEFLOW_HOME"] = os.path.abspath("templateflow")
    return written[1:]


def planned(cli, options):
    return [shlex.split(line)[1:] for line in cli(f"{COMMAND} {options} --dry-run").out.splitlines()]


def set_version(version):
    Path("derivatives/dataset_description.json").write_text(
        json.dumps({"GeneratedBy": [{"Version": version}]})
    )


def by_fmriprep(name, files, anatomy, target, mode="grid-constant", jacobian=None):
    from niworkflows.interfaces.header import ValidateImage
    from niworkflows.interfaces.nibabel import GenerateSamplingReference

    resampling, series = (
        fmriprep_resampling(),
        ValidateImage(in_file=files["bold_file"]).run().outputs.out_file,
    )
    images = {
        "fixed_image": anatomy[target],
        "fov_mask": anatomy[f"{target} mask"],
        "moving_image": files["bold_ref_file"],
    }
    grid = GenerateSamplingReference(**images, keep_native=target != "res2").run().outputs.out_file
    onward, field = [files["boldref2anat_xfm"], *[anatomy["xfm"]] * (target != "T1w")], {}
    if "fmap_ref" in files:
        encoding = resampling.DistortionParameters(metadata=files["metadata"], in_file=series).run().outputs
        hertz = resampling.ReconstructFieldmap(
            in_coeffs=files["fmap_coeff"],
            fmap_ref_file=files["fmap_ref"],
            target_ref_file=grid,
            transforms=[files["boldref2fmap_xfm"], *onward],
            inverse=[True, *[False] * len(onward)],
        )
        field = {
            "fieldmap": hertz.run().outputs.out_file,
            "ro_time": encoding.readout_time,
            "pe_dir": encoding.pe_direction,
        }
    jacobian = study.KINDS[name].fieldmap == "epi" if jacobian is None else jacobian
    job = resampling.ResampleSeries(
        in_file=series,
        ref_file=grid,
        transforms=[files["motion_xfm"], *onward],
        jacobian=jacobian,
        mode=mode,
        **field,
    )
    return job.run().outputs.out_file


@pytest.mark.parametrize(
    ("target", "space"), [("T1w", "T1w"), ("res1", study.TEMPLATE), ("res2", f"{study.TEMPLATE}:res-2")]
)
def test_each_kind_of_run_is_fmripreps(cli, here, target, space):
    anatomy, runs = here
    commands = planned(cli, f"--space {space} --no-slice-timing")
    assert len(commands) == len(runs)
    for words in commands:
        name = bids.entities_of(Path(words[1]))["task"]
        assert run(words) == 0
        assert study.error_of(words[-1], by_fmriprep(name, runs[name], anatomy, target)) < 1e-3, name


@pytest.mark.parametrize(
    ("version", "mode", "jacobian"), [("23.2.3", "constant", True), ("25.1.4", "nearest", False)]
)
def test_an_older_version_has_its_own_edges_and_jacobian(cli, here, version, mode, jacobian):
    set_version(version)
    (words,) = planned(cli, "--space T1w --task slab")
    cli(words)
    assert (
        study.error_of(words[-1], by_fmriprep("slab", here[1]["slab"], here[0], "T1w", mode, jacobian)) < 1e-3
    )


def test_a_study_is_written_as_a_derivative_and_resumes(cli, here):
    line = f"{COMMAND} --space {study.TEMPLATE}:res-2 --task topup --task plain --mask --plot"
    line += " --participant-label 01"
    assert "2 ok" in cli(line).out
    stem = f"out/{TOPUP}_space-{study.TEMPLATE}_res-2_desc-preproc_bold"
    sidecar, times = json.loads(Path(f"{stem}.json").read_text()), here[1]["topup"]["metadata"]["SliceTiming"]
    assert sidecar["StartTime"] == pytest.approx(max(times) / 2, abs=6e-4) and sidecar[
        "DelayTime"
    ] == pytest.approx(0.2, abs=1e-3)
    assert (
        sidecar.items()
        >= {
            "TaskName": "topup",
            "RepetitionTime": 2,
            "SkullStripped": True,
            "SliceTimingCorrected": True,
        }.items()
    )
    assert (
        "Resolution" in sidecar
        and bids.read_sidecar(Path("out", bids.DESCRIPTION))["DatasetType"] == "derivative"
    )
    assert np.array_equal(read(f"{stem}.nii.gz").any(-1), read(here[0]["res2 mask"]) > 0)
    assert len(list(Path("out/sub-01/figures").glob("*.png"))) == 2
    os.remove(f"{stem}.json"), os.remove(f"{stem}.nii.gz"), os.remove(next(Path("out").rglob("*topup*.png")))
    os.chdir("raw")
    assert "1 ok, 1 skipped" in cli(line.replace("raw derivatives out", ". ../derivatives ../out")).out


def test_a_run_that_cannot_be_done_is_named_and_the_others_go_on(here, capfd):
    def one(pattern):
        return next(Path().rglob(pattern))

    shutil.copy(bold := one("*task-timed*_bold.nii.gz"), str(bold).removesuffix(".gz"))
    (annexed := one("*task-slab*_bold.nii.gz")).unlink(), annexed.symlink_to("absent")
    one("*task-forms*desc-coreg_xfm.txt").unlink()
    shutil.copy(level := one("*desc-coeff0*"), str(level).replace("acq-levels", "acq-again"))
    one("*task-topup*_bold.nii.gz").unlink()
    assert run([*COMMAND.split(), "--space", "T1w"]) == 1
    said = capfd.readouterr().out
    causes = (
        "task-timed_run-01_bold.nii, ",
        "datalad get",
        "coregistration (desc-coreg_xfm.txt) is missing",
        "could be any of",
        "its raw series",
    )
    assert all(cause in said for cause in causes) and "1 ok, 0 skipped, 5 failed" in said
    assert [path.name for path in Path("out").rglob("*_bold.nii.gz")] == [
        "sub-01_ses-a_task-plain_run-01_space-T1w_desc-preproc_bold.nii.gz"
    ]


def test_fmripreps_log_is_obeyed_and_options_overrule_it(cli, here):
    def options(more=""):
        return " ".join(planned(cli, f"--space T1w --task topup {more}")[0])

    assert "--jacobian fmriprep" in options() and "--slice-time-ref 0.5 --dummy-scans 0" in options()
    assert "dummy scans" in cli(f"{COMMAND} --space T1w --dry-run").err
    (log := Path("derivatives/sub-01/log/20260101-000000_a/fmriprep.toml")).parent.mkdir(parents=True)
    log.write_text('[workflow]\nignore = ["fmap-jacobian"]\nslice_time_ref = 0.0\ndummy_scans = 2\n')
    assert "--jacobian none" in options() and "--slice-time-ref 0.0 --dummy-scans 2" in options()
    assert "--jacobian fmriprep" in options("--jacobian") and "--dummy-scans 1" in options("--dummy-scans 1")
    log.write_text('[workflow]\nignore = ["slicetiming"]\n')
    assert "--slice-timing" not in options()


@pytest.mark.parametrize("flip", [1, -1])
def test_the_motion_and_the_displacement_are_fmripreps(cli, here, flip):
    confounds, files = fmriprep_confounds(), here[1]["topup"]
    reference = nibabel.load(name := f"derivatives/{TOPUP}_desc-coreg_boldref.nii.gz")
    reference.slicer[::flip].to_filename(name := name.replace("coreg", "hmc"))
    cli(f"{COMMAND} --space T1w --space func --task topup")
    ours = np.genfromtxt(f"out/{TOPUP}_desc-confounds_timeseries.tsv", names=True, delimiter="\t")
    motion = confounds.FSLMotionParams(xfm_file=files["motion_xfm"], boldref_file=name).run().outputs.out_file
    theirs = np.genfromtxt(motion, names=True, delimiter="\t")
    for title in theirs.dtype.names:
        close(ours[title], theirs[title], 1e-4 if "trans" in title else 1e-6)
        close(ours[f"{title}_derivative1_power2"][1:], np.diff(theirs[title]) ** 2, 1e-4)
    displacement = confounds.FramewiseDisplacement(in_file=motion).run().outputs.out_file
    close(ours["framewise_displacement"][1:], np.loadtxt(displacement, skiprows=2), 1e-3)
    assert np.isnan(ours["framewise_displacement"][0])


@pytest.mark.parametrize("space", ["T1w", f"{study.TEMPLATE}:res-2"])
def test_the_mask_and_the_reference_are_on_the_runs_grid(cli, here, space):
    cli(f"{COMMAND} --space {space} --task topup")
    series, mask, reference = (
        next(Path("out").rglob(f"*_{ending}.nii.gz")) for ending in ("bold", "mask", "boldref")
    )
    chain = [here[0]["xfm"]] * (space != "T1w")
    for ours, source, onward, kernel in (
        (mask, here[0]["T1w mask"], [], "GenericLabel"),
        (reference, here[1]["topup"]["bold_ref_file"], [here[1]["topup"]["boldref2anat_xfm"]], "Lanczos"),
    ):
        steps = [word for step in (*chain, *onward) for word in ("-t", str(step))]
        kernel = kernel.replace("Lanczos", "LanczosWindowedSinc")
        ants_apply_transforms(["-i", str(source), "-r", str(mask), "-n", kernel, "-o", "ants.nii", *steps])
        close(nibabel.load(ours).affine, nibabel.load(series).affine, 1e-5)
        assert read(ours).any() and np.isclose(read(ours), read("ants.nii"), atol=0.1).mean() > 0.999


def test_each_echo_is_written_on_the_runs_own_grid_as_by_fmriprep(cli, here):
    files, resampling = here[1]["plain"], fmriprep_resampling()
    bold = next(Path("raw").rglob("*task-plain*_bold.nii.gz"))
    for echo in (1, 2, 3):
        shutil.copy(bold, name := Path(str(bold).replace("_bold", f"_echo-{echo}_bold")))
        bids.sidecar_of(name).write_text(json.dumps(files["metadata"] | {"EchoTime": echo / 100}))
    bold.unlink()
    assert "3 ok" in cli(f"{COMMAND} --space func --task plain --no-slice-timing").out
    theirs = resampling.ResampleSeries(
        in_file=name, ref_file=files["bold_ref_file"], transforms=[files["motion_xfm"]], jacobian=False
    )
    ours = next(Path("out").rglob("*_run-01_echo-3_desc-preproc_bold.nii.gz"))
    assert study.error_of(ours, theirs.run().outputs.out_file) < 1e-3
    assert bids.metadata_of(ours)["EchoTime"] == 0.03 and len(list(Path("out").rglob("*boldref.nii.gz"))) == 1


def test_a_run_is_finished_until_what_went_into_it_changes(cli, here):
    line = f"{COMMAND} --space T1w --task plain --task topup"
    assert "2 ok" in cli(f"{line} --overwrite").out and "2 skipped" in cli(line).out
    Path("raw/sub-01/sub-01_task-plain_bold.json").write_text('{"DelayTime": 0.1}')
    assert "1 ok, 1 skipped" in cli(f"{line} --overwrite").out and "2 skipped" in cli(line).out


def test_the_files_beside_a_run_are_kept_up_to_date(cli, here):
    line, mask = (
        f"{COMMAND} --space T1w --task topup --mask",
        Path(f"out/{TOPUP}_space-T1w_desc-brain_mask.nii.gz"),
    )
    cli(line)
    reference = nibabel.load(f"derivatives/{TOPUP}_desc-coreg_boldref.nii.gz")
    write(f"derivatives/{TOPUP}_desc-brain_mask.nii.gz", np.ones(reference.shape), reference.affine)
    assert run(line.split()) == 1 and "1 ok" in cli(f"{line} --overwrite").out
    series = read(f"out/{TOPUP}_space-T1w_desc-preproc_bold.nii.gz")
    assert read(mask).any() and series[read(mask) > 0].any(-1).all()
    mask.unlink()
    assert "1 ok" in cli(f"{line} --overwrite").out and mask.exists()


def test_fmripreps_own_files_are_never_replaced(cli, here):
    names = [
        f"derivatives/{TOPUP}_{end}" for end in ("desc-confounds_timeseries.tsv", "space-T1w_boldref.nii.gz")
    ]
    for name in names:
        Path(name).write_text("csf\n1\n")
    cli("fmriprep raw derivatives derivatives --space T1w --task topup --overwrite")
    assert [Path(name).read_text() for name in names] == ["csf\n1\n"] * 2


def test_calls_that_start_together_share_a_new_folder(here):
    line = [sys.executable, "-m", "voxwarp", *COMMAND.split(), "--space", "T1w", "--task"]
    calls = [
        subprocess.Popen([*line, task], stdout=subprocess.DEVNULL) for task in ("plain", "topup", "timed")
    ]
    assert [call.wait() for call in calls] == [0, 0, 0]
    assert sorted(os.listdir("out")) == [".bidsignore", "dataset_description.json", "logs", "sub-01"]


def test_a_folder_that_a_failed_neighbour_removes_is_made_again():
    failing, sound, path = Outputs(), Outputs(), Path("out/func/a.txt")
    failing.make_folder(path.parent)
    with sound:
        sound.make_folder(path.parent), sound.claim(path)
        failing.remove_staged()
        assert not os.path.exists("out")
        sound.write_text(path, "sound")
    assert path.read_text() == "sound"


@pytest.mark.skipif(not shutil.which("bids-validator-deno"), reason="the BIDS validator is not installed")
def test_the_bids_validator_finds_no_error(cli, here):
    cli(f"{COMMAND} --space T1w --space func --space {study.TEMPLATE}:res-2 --task topup --plot")
    subprocess.run(["bids-validator-deno", "out"], check=True)


def test_nilearn_fits_a_model_from_the_folder(cli, here):
    first_level = pytest.importorskip("nilearn.glm.first_level")
    cli("fmriprep raw derivatives raw/derivatives/out --space T1w --task topup")
    Path(f"raw/{TOPUP}_events.tsv").write_text("onset\tduration\ttrial_type\n2\t4\ttap\n")
    with warnings.catch_warnings(action="ignore"):
        [model], [images], [events], [confounds] = first_level.first_level_from_bids(
            "raw",
            "topup",
            "T1w",
            derivatives_folder="derivatives/out",
            mask_img="derivatives",
            slice_time_ref=None,
        )
        table = confounds[0] if isinstance(confounds, list) else confounds
        scores = model.fit(images, events, [table[["trans_x"]]]).compute_contrast("tap").get_fdata()
    assert np.array_equal(scores != 0, read(next(Path("raw").rglob("*mask.nii.gz"))) > 0)


def test_a_template_is_given_or_found_and_never_downloaded(cli, here):
    grid = str(here[0]["res1"])
    (words,) = planned(cli, f"--space {study.TEMPLATE} --template {grid} --task plain")
    assert grid in words and "--crop-to" not in words
    next(Path("templateflow").rglob("*res-02_T1w*")).write_bytes(b"")
    cli(f"{COMMAND} --space {study.TEMPLATE}:res-2 --dry-run", fails="downloads nothing")
    set_version("22.1.0"), cli(f"{COMMAND} --space T1w", fails="23.2 or newer")


@pytest.mark.parametrize(
    "sidecar",
    [
        {"EffectiveEchoSpacing": 5e-4},
        {"EchoSpacing": 1e-3, "ParallelReductionFactorInPlane": 2},
        {"WaterFatShift": 9.2, "EPIFactor": 35, "ImagingFrequency": 127.8},
        {"WaterFatShift": 9.2, "EPIFactor": 35, "MagneticFieldStrength": 3},
        {"EstimatedEffectiveEchoSpacing": 5e-4},
    ],
)
def test_the_readout_time_is_derived_as_by_sdcflows(sidecar):
    get_trt = pytest.importorskip("sdcflows.utils.epimanip").get_trt
    expected = get_trt(
        sidecar | {"PhaseEncodingDirection": "j"}, write("a.nii", np.zeros(SHAPE)), use_estimate=True
    )
    assert bids.readout_time(sidecar, SHAPE[1], estimated=True) == pytest.approx(expected)
    assert (bids.readout_time(sidecar, SHAPE[1]) is None) == ("Estimated" in str(sidecar))


def test_sidecars_are_inherited_and_slice_times_are_mentioned(cli, here):
    Path("raw/sub-01/sub-01_task-topup_bold.json").write_text(
        '{"RepetitionTime": 3, "PhaseEncodingDirection": "i"}'
    )
    Path("raw/task-topup_run-2_bold.json").write_text('{"TaskName": "another"}')
    found = bids.metadata_of(Path(f"raw/{TOPUP}_bold.nii.gz"))
    assert (found["TaskName"], found["RepetitionTime"], found["PhaseEncodingDirection"]) == ("topup", 3, "j-")
    (words,) = planned(cli, "--space T1w --task topup --no-slice-timing")
    words.remove("--bids")
    assert "slice timing is not corrected" in cli([*words[:-1], "mine.nii"]).err


def timed_series(data, times, **more):
    Path("bold.json").write_text(json.dumps({"RepetitionTime": 2, "SliceTiming": list(times)} | more))
    series = image(data, AFFINE)
    series.header["pixdim"][4] = 2
    series.to_filename("bold.nii")
    return "bold.nii"


@pytest.mark.parametrize("direction", ["k", "k-", "j"])
def test_slice_timing_brings_a_wave_to_one_time(direction):
    axis = "ijk".index(direction[0])
    times = np.random.default_rng(0).permutation(SHAPE[axis]) * 1.9 / SHAPE[axis]
    taken = np.moveaxis(
        np.broadcast_to(times[:: -1 if "-" in direction else 1], (*np.delete(SHAPE, axis), len(times))),
        2,
        axis,
    )
    name = timed_series(
        np.sin(2 * np.pi * (2 * np.arange(60) + taken[..., None]) / 31),
        times,
        SliceEncodingDirection=direction,
    )
    out = voxwarp.apply(np.eye(4), name, ainterp="NN", slice_timing=True, slice_time_ref=0).numpy()
    close(out[..., 10:50], np.sin(2 * np.pi * 2 * np.arange(10, 50) / 31), 0.04)


@pytest.mark.skipif(not shutil.which("3dTshift"), reason="needs AFNI")
@pytest.mark.parametrize(
    ("volumes", "dummies", "dtype"), [(76, 0, "f4"), (41, 3, "f4"), (11, 0, "f4"), (20, 1, "i2")]
)
@pytest.mark.parametrize("method", ["Fourier", "quintic"])
def test_slice_timing_gives_3dtshifts_numbers(volumes, dummies, dtype, method):
    times = (np.random.default_rng(1).permutation(SHAPE[2]) * 0.1).round(3)
    (
        timed_series((900 + 50 * noise(0, SHAPE, volumes) + np.arange(volumes)).astype(dtype), times),
        np.savetxt("times.1D", times),
    )
    line = f"3dTshift -TR 2s -tzero {times.max() / 2:.3f} -ignore {dummies} -tpattern @times.1D"
    line += f" -{method} -prefix afni.nii bold.nii"
    subprocess.run(line.split(), check=True, capture_output=True)
    options = {"slice_timing": True, "slice_interp": method.lower(), "dummy_scans": dummies}
    out = voxwarp.apply(np.eye(4), "bold.nii", ainterp="NN", **options).numpy()
    gaps = np.abs(out - read("afni.nii"))
    assert gaps.max() <= 1 and (gaps > 0.01).mean() <= 1e-3 * (dtype == "i2")


@pytest.mark.parametrize(
    ("times", "options", "said"),
    [
        ([], "--slice-timing", "no slice times"),
        ([0, 1], "--slice-timing", "but 2 slice times"),
        ([500] * SHAPE[2], "--slice-timing", "within it"),
        ([0] * SHAPE[2], "--slice-timing --dummy-scans 4", "needs 5"),
        ([0] * SHAPE[2], "--dummy-scans 1", "without --slice-timing"),
    ],
)
def test_slice_timing_that_cannot_be_done_is_refused(cli, times, options, said):
    cli(
        f"apply {timed_series(noise(0, SHAPE, 8), times)} -w IDENT(bold.nii) {options} -o out.nii", fails=said
    )


def test_quintic_slice_timing_is_exact_for_a_polynomial():
    """The series has no linear trend, which would be put back unshifted."""
    times, steps = np.arange(SHAPE[2]) * 0.1, np.arange(21) - 10
    timed_series(np.broadcast_to(steps**4.0, (*SHAPE, 21)), times)
    options = {"slice_timing": True, "slice_interp": "quintic", "slice_time_ref": 0}
    out = voxwarp.apply(np.eye(4), "bold.nii", ainterp="NN", **options).numpy()
    close(out[0, 0, :, 3:-3], (steps[3:-3] - times[:, None] / 2) ** 4, 0.01)
