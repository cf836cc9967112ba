"""Whole commands, from start-up to the closed file, beside AFNI."""

import argparse
import gzip
import os
import shlex
import shutil
import statistics

import nibabel
import numpy as np

import voxwarp
from bench.inputs import SUBJECTS
from bench.timing import (
    beside,
    cost_of,
    heading,
    in_turns,
    peak_text,
    real_program,
    row,
    time_text,
    voxwarp_command,
)

BLUR = "3dBlurToFWHM -quiet -input errts.nii -mask mask_3mm.nii"
JOBS = {
    "apply-anat": "3dNwarpApply -nwarp 'WARP.nii anat.aff12.1D' -source anat.nii -master mni_1mm.nii",
    "apply-bold": "3dNwarpApply -nwarp 'WARP.nii anat.aff12.1D motion.aff12.1D' -source bold.nii "
    "-master mni_2mm.nii",
    "compose": "3dNwarpCat -interp wsinc5 -warp1 WARP.nii -warp2 WARP.nii",
    "invert": "3dNwarpCat -warp1 INV(WARP.nii)",
    "sqrt": "3dNwarpCat -warp1 SQRT(WARP.nii)",
    "funcs": "3dNwarpFuncs -nwarp WARP.nii -all",
    "adjust": f"3dNwarpAdjust -nwarp {' '.join(SUBJECTS)} -source{' mni_2mm.nii' * len(SUBJECTS)}",
    "blur": f"{BLUR} -FWHM 8",
    "blur-acf": f"{BLUR} -FWHM 10 -acf",
}
SERIES_JOBS = {  # these are left out of the mean
    "apply-blip": JOBS["apply-bold"].replace("motion.aff12.1D", "motion.aff12.1D blip_WARP.nii"),
    "apply-still": JOBS["apply-bold"].replace(" motion.aff12.1D", ""),
}
GZIPPED = ("apply-bold", "invert")


def words_of(name: str) -> list[str]:
    line = f"{(JOBS | SERIES_JOBS)[name.removesuffix('.gz')]} -prefix out.nii"
    for file in ("WARP.nii", "bold.nii", "out.nii") if name.endswith(".gz") else ():
        line = line.replace(file, f"{file}.gz")
        if file != "out.nii" and not os.path.exists(f"{file}.gz"):
            with open(file, "rb") as plain, gzip.open(f"{file}.gz", "wb", compresslevel=6) as packed:
                shutil.copyfileobj(plain, packed)
    return shlex.split(line)


def afni_program(name: str, options: argparse.Namespace) -> str | None:
    if not options.slow_peers:
        return None
    found = real_program(name, options.afni)
    if options.afni and not found:
        raise RuntimeError(f"{options.afni}: has no {name} of AFNI's")
    return found


def residual(name: str, output: str) -> str:
    """How far a result is from its definition, over every voxel, by quintic interpolation on the CPU."""
    result, warp = (voxwarp.load_warp(file, device="cpu") for file in (output, "WARP.nii"))
    error = result.then(result).numpy() - warp.numpy() if name == "sqrt" else result.then(warp).numpy()
    sizes = np.linalg.norm(error, axis=-1)
    return f"{np.sqrt(np.mean(sizes**2, dtype=float)):.2g} mm rms, {sizes.max():.2g} worst"


def outcome(name: str, output: str) -> str | np.ndarray:
    if name.startswith(("invert", "sqrt")):
        return residual(name, output)
    return np.asarray(nibabel.load(output, mmap=False).dataobj, np.float32).ravel("F")


def error_text(ours: str | np.ndarray, theirs: str | np.ndarray | None) -> str:
    if isinstance(ours, str):
        return f"residual {ours}" + (f" (AFNI {theirs})" if theirs else "")
    if theirs is None:
        return "nothing to compare with"
    difference = np.sqrt(np.mean((ours - theirs) ** 2, dtype=float))
    return f"{difference / theirs.std(dtype=float):.1e} of AFNI's spread"


def report(options: argparse.Namespace) -> None:
    baseline_titles = ("Baseline", "Its ratio") if options.baseline else ()
    heading("Job", "voxwarp", *baseline_titles, "AFNI", "Ratio", "Peak", "AFNI peak", "Error")
    ratios = {}
    for name in [*JOBS, *SERIES_JOBS, *(f"{name}.gz" for name in GZIPPED)]:
        if not name.startswith(tuple(options.only)):
            continue
        words = words_of(name)
        command = voxwarp_command(options.backend.name, options.threads, words)
        costs = {"ours": cost_of(command, 1)}  # fills the file cache, and on a GPU the kernel cache
        found = outcome(name, words[-1])
        earlier = {"baseline": [options.baseline, *command[3:]]} if options.baseline else {}
        if earlier or not options.tiny:
            costs = in_turns({"ours": command} | earlier, options.repeats)
        ours, afni, error = costs["ours"], None, error_text(found, None)
        if program := afni_program(words[0], options):
            afni = cost_of([program, *words[1:]], options.afni_repeats)
            ratios[name], error = afni.seconds / ours.seconds, error_text(found, outcome(name, words[-1]))
        baseline = beside(costs["baseline"], ours) if options.baseline else ()
        row(
            name,
            time_text(ours.seconds),
            *baseline,
            *beside(afni, ours),
            peak_text(ours),
            peak_text(afni),
            error,
        )
    if plain := [ratios[name] for name in JOBS if name in ratios]:
        print(f"\nGeometric mean of the first {len(plain)} jobs: {statistics.geometric_mean(plain):.1f}x.")
