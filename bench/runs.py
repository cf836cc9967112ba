"""Whole runs as a study stores them: hundreds of volumes, gzipped in and out.

With `--baseline`, another version of voxwarp takes turns with this one.
"""

import argparse
import contextlib
import importlib.util
import os
import shlex
import subprocess
import time
from pathlib import Path

import nibabel
import numpy as np

from bench import phantom
from bench.jobs import afni_program
from bench.peers import fmriprep_command
from bench.timing import beside, cost_of, heading, in_turns, row, voxwarp_command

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
FILES = ("run.nii.gz", "run.aff12.1D", "WARP_z.nii.gz", "hz.nii.gz")
MANY_THREADS = 16


def prepare(given: Path | None) -> None:
    """The user's files if they have them all, and otherwise stand-ins of the same size."""
    master = nibabel.load("mni_2mm.nii")
    brain = np.asarray(master.dataobj) > 0
    nibabel.Nifti1Image(brain.astype(np.uint8), master.affine, master.header, dtype="u1").to_filename(
        "brain.nii"
    )
    if given and all((given / name).is_file() for name in FILES):
        for name in FILES:
            Path(name).symlink_to(given / name)
        return
    mean = phantom.head(phantom.points((90, 90, 60), 2.4))
    phantom.save_bold(Path("run.nii.gz"), Path("run.aff12.1D"), mean, 2.4, volumes=383)
    nibabel.load("WARP.nii").to_filename("WARP_z.nii.gz")
    hz = 30 * np.sin(np.indices(master.shape, np.float32) / 15).prod(axis=0)
    nibabel.Nifti1Image(hz, master.affine).to_filename("hz.nii.gz")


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
        time.sleep(0.1)
    if ended[1]:
        raise SystemExit(f"{' '.join(command)} failed")
    process.returncode, seconds = 0, ended[2].ru_utime + ended[2].ru_stime
    return seconds, max(ticks.values()) / os.sysconf("SC_CLK_TCK") / seconds, peak * 1024 / 1e6


def peer_command(job: str, options: argparse.Namespace) -> tuple[str, list[str]] | None:
    """The installed tool that does the same job, and its command."""
    if job in AFNI_JOBS and (afni := afni_program("3dNwarpApply", options)):
        return "AFNI", [afni, *shlex.split(AFNI_JOBS[job]), "-prefix", "out.nii.gz"]
    if job == "run-fieldmap" and not options.no_afni and importlib.util.find_spec("fmriprep"):
        return "fMRIPrep", fmriprep_command("run.nii.gz", "run.aff12.1D", "hz.nii.gz", 0.05, "out.nii.gz")
    return None


def last_volume() -> np.ndarray:
    return np.asarray(nibabel.load("out.nii.gz").dataobj[..., -1], float)


def report(options: argparse.Namespace) -> None:
    prepare(options.inputs)
    heading(
        *("Job", "voxwarp", "Baseline", "With `--mask`", "Peer", "Difference in the last volume"),
        *(f"CPU time on {MANY_THREADS} threads", "Busiest thread", "Peak there"),
    )
    for name in (name for name in JOBS if name.startswith(tuple(options.only))):
        device, words = options.backend.name, JOBS[name].split()
        ours = voxwarp_command(device, options.threads, words)
        commands = {"masked": [*ours, "--mask", "brain.nii"], "ours": ours}
        commands |= {"baseline": [options.baseline, *ours[3:]]} if options.baseline else {}
        costs = in_turns(commands, options.repeats)
        cpu, busiest, peak = thread_times(voxwarp_command(device, MANY_THREADS, words))
        own, masked, theirs, difference = costs["ours"], costs["masked"].seconds, "-", "-"
        if peer := peer_command(name, options):
            mine, cost = last_volume(), cost_of(peer[1], options.afni_repeats)
            theirs = f"{peer[0]}: {beside(cost, own)}, {cost.megabytes:.0f} MB"
            difference = f"{np.sqrt(np.mean((last_volume() - mine) ** 2)) / mine.std():.0e}"
        row(
            *(name, f"{own.seconds:.1f} s", beside(costs.get("baseline"), own)),
            *(f"{masked:.1f} s, {own.seconds / masked:.2f}x", theirs, difference),
            *(f"{cpu:.1f} s", f"{busiest:.1%}", f"{peak:.0f} MB"),
        )
