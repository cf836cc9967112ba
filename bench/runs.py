"""Whole runs as a study stores them: hundreds of volumes, gzipped in and out.

With `--baseline`, another version of voxwarp takes turns with this one.
"""

import argparse
import contextlib
import os
import shlex
import subprocess
import time
from pathlib import Path

import nibabel
import numpy as np

from bench import phantom
from bench.jobs import afni_program
from bench.peers import compare, comparison_heading, fmriprep_command, has_slow_peer, write_fieldmap
from bench.timing import beside, heading, in_turns, row, time_text, voxwarp_command

RUN = "apply run.nii.gz -w WARP_z.nii.gz -w anat.aff12.1D --master mni_2mm.nii -o out.nii.gz"
DISTORTION = "--ainterp bspline3 --fieldmap hz.nii.gz --pe-dir j --readout-time 0.05"
JOBS = {
    "run-wsinc5": f"{RUN} -w run.aff12.1D",
    "run-fieldmap": f"{RUN} -w run.aff12.1D {DISTORTION}",
    "run-still": f"{RUN} --ainterp lanczos",
    "run-linear": f"{RUN} -w run.aff12.1D --ainterp linear",
}
AFNI = "-nwarp 'WARP_z.nii.gz anat.aff12.1D run.aff12.1D' -source run.nii.gz -master mni_2mm.nii"
AFNI_JOBS = {"run-wsinc5": AFNI, "run-linear": f"{AFNI} -ainterp linear"}
RUN_FILES = ("run.nii.gz", "run.aff12.1D")
OTHER_FILES = ("WARP_z.nii.gz", "hz.nii.gz")
MANY_THREADS = 16


def given_folder(options: argparse.Namespace) -> Path | None:
    """Return the user's folder if it has all of a run's files. Otherwise stand-ins take their place."""
    if options.inputs and all((options.inputs / name).is_file() for name in RUN_FILES + OTHER_FILES):
        return options.inputs
    return None


def write_other_files(given: Path | None) -> None:
    """Put the mask, the gzipped warp and the fieldmap in the working folder."""
    master = nibabel.load("mni_2mm.nii")
    brain = (np.asarray(master.dataobj) > 0).astype(np.uint8)
    nibabel.Nifti1Image(brain, master.affine, master.header, dtype="u1").to_filename("brain.nii")
    if given:
        for name in OTHER_FILES:
            Path(name).symlink_to(given / name)
    else:
        nibabel.load("WARP.nii").to_filename("WARP_z.nii.gz")
        write_fieldmap("hz.nii.gz")


def write_run(volumes: int | None, options: argparse.Namespace) -> str:
    """Put a run of at most so many volumes, and its motion, in the working folder. Returns what it is."""
    series, motion = map(Path, RUN_FILES)
    for path in (series, motion):
        path.unlink(missing_ok=True)  # or writing would follow a link into the user's folder
    given = given_folder(options)
    if given is None:
        volumes = volumes or options.size.run_volumes
        shape, spacing = options.size.grid((90, 90, 60), 2.4)
        phantom.save_bold(series, motion, phantom.head(phantom.points(shape, spacing)), spacing, volumes)
        return f"A stand-in for a run, of {volumes} volumes"
    whole = nibabel.load(given / series)
    if volumes is None or volumes >= whole.shape[3]:
        for path in (series, motion):
            path.symlink_to(given / path)
        return f"The given run, of {whole.shape[3]} volumes"
    whole.slicer[..., :volumes].to_filename(series)
    np.savetxt(motion, np.loadtxt(given / motion)[:volumes], "%.7f")
    return f"The first {volumes} volumes of the given run's {whole.shape[3]}"


def thread_times(command: list[str]) -> tuple[float, float, float]:
    """The CPU seconds, the busiest thread's share of them, and the peak in MB. It needs Linux."""
    Path("out.nii.gz").unlink(missing_ok=True)
    process, ticks, peak = subprocess.Popen(command, stderr=subprocess.DEVNULL), {}, 0
    while not (ended := os.wait4(process.pid, os.WNOHANG))[0]:
        with contextlib.suppress(OSError, IndexError):  # a thread may end while it is looked at
            peak = int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0])
            for thread in Path(f"/proc/{process.pid}/task").iterdir():
                ticks[thread.name] = sum(
                    map(int, (thread / "stat").read_text().rpartition(")")[2].split()[11:13])
                )
        time.sleep(0.05)
    if ended[1]:
        raise RuntimeError(f"{' '.join(command)} failed")
    process.returncode, seconds = 0, ended[2].ru_utime + ended[2].ru_stime
    return seconds, max(ticks.values(), default=0) / os.sysconf("SC_CLK_TCK") / seconds, peak * 1024 / 1e6


def peers_of(job: str, options: argparse.Namespace) -> dict[str, list[str]]:
    """Return the command of the installed tool that does the same job, by that tool's name."""
    if job in AFNI_JOBS and (afni := afni_program("3dNwarpApply", options)):
        return {"AFNI": [afni, *shlex.split(AFNI_JOBS[job]), "-prefix", "out.nii.gz"]}
    if job == "run-fieldmap" and has_slow_peer("fmriprep", options):
        return {"fMRIPrep": fmriprep_command("run.nii.gz", "run.aff12.1D", "hz.nii.gz", 0.05, "out.nii.gz")}
    return {}


def last_volume() -> np.ndarray:
    return np.asarray(nibabel.load("out.nii.gz").dataobj[..., -1], float)


def report_with_peers(names: list[str], options: argparse.Namespace) -> None:
    run = write_run(options.peer_volumes or options.volumes, options)
    with_peers = {name: peers for name in names if (peers := peers_of(name, options))}
    if with_peers:
        print(f"\n{run}, beside the peers:")
        comparison_heading("Difference in the last volume")
    for name, peers in with_peers.items():
        compare(name, JOBS[name].split(), peers, options, last_volume)


def report_alone(names: list[str], options: argparse.Namespace) -> None:
    print(f"\n{write_run(options.volumes, options)}. The last three columns are with {MANY_THREADS} threads.")
    baseline_titles = ("Baseline", "Its ratio") if options.baseline else ()
    heading(
        *("Job", "Time", *baseline_titles, "With `--mask`", "Gain"),
        *("CPU time", "Busiest thread's share of the CPU time", "Peak"),
    )
    for name in names:
        device, words = options.backend.name, JOBS[name].split()
        ours = voxwarp_command(device, options.threads, words)
        commands = {"masked": [*ours, "--mask", "brain.nii"], "ours": ours}
        commands |= {"baseline": [options.baseline, *ours[3:]]} if options.baseline else {}
        costs = in_turns(commands, options.repeats)
        cpu, busiest, peak = thread_times(voxwarp_command(device, MANY_THREADS, words))
        own, masked = costs["ours"], costs["masked"].seconds
        baseline = beside(costs["baseline"], own) if options.baseline else ()
        row(
            *(name, time_text(own.seconds), *baseline, time_text(masked), f"{own.seconds / masked:.2f}x"),
            *(time_text(cpu), f"{busiest:.1%}", f"{peak:.0f} MB"),
        )


def report(options: argparse.Namespace) -> None:
    names = [name for name in JOBS if name.startswith(tuple(options.only))]
    if not names:
        return
    write_other_files(given_folder(options))
    if options.slow_peers:
        report_with_peers(names, options)
    report_alone(names, options)
