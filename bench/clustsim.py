"""Cluster thresholds beside AFNI's 3dClustSim: the time, and how far the nine tables differ."""

import argparse
from pathlib import Path

import numpy as np
from scipy import ndimage

from bench import phantom
from bench.jobs import afni_program
from bench.timing import beside, cost_of, heading, peak_text, row, time_text, voxwarp_command

ACFS = ("0.6 3.5 10", "0.9 5 6", "0.4 3 7")
TIMED = {
    "defaults": f"-acf {ACFS[0]}",
    "afni_proc.py": f"-both -mask mask_3mm.nii -acf {ACFS[0]} -cmd out.cmd -iter 2000",
    "small grid": f"-mask brain.nii -acf {ACFS[0]}",
    "small grid, smooth": f"-mask brain.nii -acf {ACFS[1]}",
    "small grid, -fwhm 7": "-BALL -nxyz 40 40 32 -fwhm 7",
}
COMPARED = {f"{mask}, {acf}": f"-mask {mask}.nii -acf {acf}" for mask in ("brain", "ribbon") for acf in ACFS}
AFNIS_FIELDS, OUR_FIELDS = 30_000, 90_000  # so that a bias of 1.5% stands out from chance
COARSE_SHAPE, COARSE_MM = (40, 48, 40), 4
SMALLEST_COMPARED = 5  # voxels; a smaller size is written with too few digits


def _write_masks() -> None:
    """Write a brain's mask, and a folded sheet within it that is like grey matter. AFNI needs them coarse."""
    brain = phantom.head(phantom.points(COARSE_SHAPE, COARSE_MM)) > 0
    folds = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(brain.shape), 2)
    for name, inside in (("brain", brain), ("ribbon", brain & (np.abs(folds) < 0.6 * folds.std()))):
        phantom.save(Path(f"{name}.nii"), inside.astype(np.uint8), COARSE_MM)


def _tables() -> np.ndarray:
    return np.array([np.loadtxt(path, ndmin=2)[:, 1:] for path in sorted(Path().glob("out.NN*.1D"))])


def _words(line: str) -> list[str]:
    return ["-quiet", *line.split(), "-prefix", "out"]


def _ours(options: argparse.Namespace, line: str) -> list[str]:
    return voxwarp_command(options.device, options.threads, ["3dClustSim", *_words(line)])


def _time(options: argparse.Namespace, afni: str | None, jobs: dict[str, str]) -> None:
    heading("Job", "voxwarp", "AFNI", "Ratio", "Peak", "AFNI peak")
    for job, line in jobs.items():
        cost = cost_of(_ours(options, line), options.repeats)
        peer = cost_of([afni, *_words(line)], options.afni_repeats) if afni else None
        row(job, time_text(cost.seconds), *beside(peer, cost), peak_text(cost), peak_text(peer))


def _compare(options: argparse.Namespace, afni: str, jobs: dict[str, str]) -> None:
    heading("Job", "Bias", "Worst table's bias", "Scatter")
    for job, line in jobs.items():
        cost_of(_ours(options, f"{line} -iter {OUR_FIELDS}"), 1)
        ours = _tables()
        cost_of([afni, *_words(f"{line} -iter {AFNIS_FIELDS}")], 1)
        ratios = np.ma.masked_where(ours < SMALLEST_COMPARED, np.log(ours / _tables()))
        worst = max(ratios.mean(axis=(1, 2)), key=abs)
        row(job, f"{ratios.mean():+.2%}", f"{worst:+.2%}", f"{ratios.std():.2%}")


def report(options: argparse.Namespace) -> None:
    def chosen(jobs: dict[str, str]) -> dict[str, str]:
        return {job: line for job, line in jobs.items() if job.startswith(tuple(options.only))}

    _write_masks()
    afni = afni_program("3dClustSim", options)
    if timed := chosen(TIMED):
        _time(options, afni, {"afni_proc.py": TIMED["afni_proc.py"]} if options.tiny else timed)
    if afni and (compared := chosen(COMPARED)):
        _compare(options, afni, compared)
