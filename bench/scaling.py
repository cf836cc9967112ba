"""How each command's time and memory grow with ten times the work, under a cap on memory."""

import argparse
import itertools
import json
import os
import shlex
import shutil
from pathlib import Path

import nibabel
import numpy as np

import voxwarp
from bench import phantom
from bench.inputs import SUBJECTS
from bench.timing import cost_of, heading, row, voxwarp_command

CAP_GB = 8  # on the address space
POINTS, FIELDS, JOBS, SCANS = 100_000, 2000, 4, 4  # at the usual size
TINY_ROWS = ("apply --slice-timing", "apply --inverse --modulate", "adjust", "xyz")

_ONTO_TEMPLATE = "-w WARP.nii -w anat.aff12.1D -w motion{n}.1D --master mni_2mm.nii -o out.nii"
_NOISE = "noise{n}.nii --mask mask_3mm.nii"
# For each thing that grows, its commands. {n} is 1 at the usual size, and then 10.
COMMANDS = {
    "volumes": {
        "apply": f"apply run{{n}}.nii {_ONTO_TEMPLATE} --ainterp linear",
        "apply --slice-timing": f"apply run{{n}}.nii {_ONTO_TEMPLATE} --ainterp linear --slice-timing",
        "blur --add": f"blur {_NOISE} --add 6 -o out.nii",
        "blur --fwhm": f"blur {_NOISE} --fwhm 8 -o out.nii",
        "fwhm --detrend": f"fwhm {_NOISE} --detrend",
    },
    "output voxels": {
        "apply": "apply anat.nii -w WARP.nii --master head{n}.nii -o out.nii",
        "apply --inverse --modulate": "apply anat.nii -w WARP.nii --master head{n}.nii --inverse --modulate "
        "-o out.nii",
    },
    "voxels of every input": {
        "apply": "apply head{n}.nii -w warp{n}.nii -o out.nii",
        "cat --inverse": "cat warp{n}.nii --inverse -o out.nii",
        "calc &sqrt": "calc '&readnwarp(warp{n}.nii) &sqrt &write(out.nii)'",
        "funcs": "funcs warp{n}.nii --all -o out.nii",
        "convert": "convert warp{n}.nii --to itk -o out.nii",
        "inspect": "inspect warp{n}.nii",
        "check": "check head{n}.nii -w warp{n}.nii --master moved{n}.nii",
        "register": "register head{n}.nii --master moved{n}.nii -o out_",
    },
    "subjects": {
        "adjust": "adjust 'warps{n}/*.nii' --out-dir out",
        "template": "template 'scans{n}/*.nii' -o out",
    },
    "points": {"xyz": "xyz points{n}.1D -w WARP.nii -o out.1D"},
    "fields": {"clustsim": "clustsim --mask mask_3mm.nii --acf 0.6 3.5 9 --iterations {fields}"},
    "jobs": {
        "batch": "batch jobs{n}.txt",
        "fmriprep": "fmriprep study{n}/raw study{n}/derivatives out --space T1w",
    },
}


def _write_repeated(given: str, name: str, times: int) -> None:
    """Write a series so many times over."""
    image = nibabel.load(given)
    values = np.asarray(image.dataobj)
    parts = [values] * times
    nibabel.Nifti1Image(np.concatenate(parts, axis=3), image.affine, image.header).to_filename(name)


def _write_study(folder: Path, subjects: int) -> None:
    """Write the demo's study, with its one subject repeated."""
    if not Path("demo").exists():
        phantom.write_demo(Path("demo"))
    for part in ("raw", "derivatives"):
        shutil.copytree(f"demo/{part}", folder / part, ignore=shutil.ignore_patterns("sub-*"))
        for file, number in itertools.product(Path("demo", part).glob("sub-01/*/*"), range(subjects)):
            copy = folder / str(file.relative_to("demo")).replace("sub-01", f"sub-{number:02d}")
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)


def write_inputs(n: int, options: argparse.Namespace) -> None:
    """Write the inputs with n times the usual work. A usual run has five times the volumes of bold.nii."""
    _write_repeated("bold.nii", f"run{n}.nii", 5 * n)
    Path(f"motion{n}.1D").write_text(Path("motion.aff12.1D").read_text() * 5 * n)
    times = np.linspace(0, 1.9, nibabel.load("bold.nii").shape[2]).tolist()
    Path(f"run{n}.json").write_text(json.dumps({"RepetitionTime": 2, "SliceTiming": times}))
    _write_repeated("errts.nii", f"noise{n}.nii", n)

    head, warp, side = f"head{n}.nii", f"warp{n}.nii", options.size.coarseness / np.cbrt(n)
    voxwarp.apply("identity", "anat.nii", like="mni_1mm.nii", dxyz=side, ainterp="linear", output=head)
    cost_of(voxwarp_command("cpu", options.threads, ["cat", "WARP.nii", "--master", head, "-o", warp]), 1)
    voxwarp.apply(warp, head, ainterp="linear", format="afni", output=f"moved{n}.nii")

    Path(f"warps{n}").mkdir(), Path(f"scans{n}").mkdir()
    for number in range(n * len(SUBJECTS)):
        os.symlink(f"../group/{SUBJECTS[number % len(SUBJECTS)]}", f"warps{n}/member{number:02d}.nii")
    for number in range(n * SCANS):
        own = f"group/{SUBJECTS[number % len(SUBJECTS)]}"
        shift = np.eye(4) + number / 10 * np.eye(4, k=3)
        voxwarp.apply(
            [own, shift],
            "mni_2mm.nii",
            ainterp="linear",
            format="afni",
            output=f"scans{n}/scan{number:02d}.nii",
        )
    count = n * POINTS // options.size.coarseness**3
    np.savetxt(f"points{n}.1D", np.random.default_rng(0).uniform(-60, 60, (count, 3)), "%.4f")
    lines = (f"funcs group/{SUBJECTS[0]} -o out{number}.nii\n" for number in range(n * JOBS))
    Path(f"jobs{n}.txt").write_text("".join(lines))
    if not options.tiny:
        _write_study(Path(f"study{n}"), n * JOBS)


def report(options: argparse.Namespace) -> None:
    for n in (1, 10):
        write_inputs(n, options)
    # A GPU's driver reserves far more address space than it uses.
    cap = CAP_GB * 10**9 if options.backend.on_host else 0
    heading("Ten times the work", "Command", "Time", "Growth", "Peak")
    for what, commands in COMMANDS.items():
        for name, line in commands.items():
            if not name.startswith(tuple(options.only)) or (options.tiny and name not in TINY_ROWS):
                continue
            costs = []
            for n in (1, 10):
                words = shlex.split(line.format(n=n, fields=n * FIELDS))
                command = voxwarp_command(options.backend.name, options.threads, words)
                costs.append(cost_of(command, min(3, options.repeats), cap=cap))
            small, large = costs
            times = f"{small.seconds:.2f} to {large.seconds:.2f} s"
            peaks = f"{small.megabytes:.0f} to {large.megabytes:.0f} MB"
            row(what.capitalize(), name, times, f"{large.seconds / small.seconds:.1f}x", peaks)
