"""Cluster thresholds beside AFNI's 3dClustSim: the time, and how far the nine tables differ."""

import argparse
from pathlib import Path

import numpy as np
from scipy import ndimage

from bench import phantom
from bench.jobs import afni_program
from bench.timing import beside, cost_of, heading, peak_text, row, time_text, voxwarp_command

ACFS = ("0.6 3.5 10", "0.9 5 6", "0.4 3 7")
JOBS = {
    "defaults": f"-acf {ACFS[0]}",
    "afni_proc.py": f"-both -mask mask_3mm.nii -acf {ACFS[0]} -cmd out.cmd -iter 2000",
    **{f"{mask}, {acf}": f"-mask {mask}.nii -acf {acf}" for mask in ("brain", "ribbon") for acf in ACFS},
    "ball, -fwhm 7": "-BALL -nxyz 40 40 32 -fwhm 7",
}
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


def report(options: argparse.Namespace) -> None:
    _write_masks()
    afni = afni_program("3dClustSim", options)
    small = ["-iter", "2000", "-nxyz", "16", "16", "16"] if options.tiny else []
    heading(
        "Job",
        "voxwarp",
        "AFNI",
        "Ratio",
        "Peak",
        "AFNI peak",
        "Worst table's bias",
        "Scatter",
        "Scatter between seeds",
    )
    for job, line in list(JOBS.items())[: 2 if options.tiny else None]:
        if not job.startswith(tuple(options.only)):
            continue
        words = ["-quiet", *line.split(), *small, "-prefix", "out"]
        command = voxwarp_command(options.device, options.threads, ["3dClustSim", *words])
        cost, ours = cost_of(command, options.repeats), _tables()
        cost_of([*command, "-seed", "2"], 1)
        compared = ours >= SMALLEST_COMPARED
        between_seeds = np.log(ours / _tables())[compared]
        peer, bias, scatter = None, "-", "-"
        if afni:
            peer = cost_of([afni, *words], options.afni_repeats)
            ratios = np.log(ours / _tables())
            differences = ratios[compared]
            worst = max((table[cells].mean() for table, cells in zip(ratios, compared, strict=True)), key=abs)
            bias, scatter = f"{worst:+.2%}", f"{differences.std():.2%}"
        times = time_text(cost.seconds), *beside(peer, cost)
        row(job, *times, peak_text(cost), peak_text(peer), bias, scatter, f"{between_seeds.std():.2%}")
