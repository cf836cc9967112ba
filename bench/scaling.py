"""How time and memory grow with ten times the work."""

import argparse
import os
from pathlib import Path

import numpy as np

from bench import phantom
from bench.inputs import SUBJECTS
from bench.jobs import words_of
from bench.timing import cost_of, heading, row, voxwarp_command

TEN_TIMES = f"[{','.join(['0..$'] * 10)}]"


def pairs(coarseness: int) -> dict[str, tuple[list[str], list[str]]]:
    """For each row, a command and one with ten times its work."""
    Path("long.aff12.1D").write_text(Path("motion.aff12.1D").read_text() * 10)
    crowd = [f"member{number}.nii" for number in range(10 * len(SUBJECTS))]
    for number, name in enumerate(crowd):
        os.symlink(f"group/{SUBJECTS[number % len(SUBJECTS)]}", name)
    for name, spacing in (("coarse.nii", 2 * coarseness), ("fine.nii", 2 * coarseness / np.cbrt(10))):
        phantom.save_warp(Path(name), tuple(round(size / spacing) for size in (210, 246, 222)), spacing)

    def varied(job: str, old: str, *new: str) -> tuple[list[str], list[str]]:
        small, large = ([word.replace(old, text) for word in words_of(job)] for text in new)
        return small, large

    bold, long_bold = varied("apply-bold", "bold.nii", "bold.nii", f"bold.nii{TEN_TIMES}")
    anat, side = [*words_of("apply-anat"), "-dxyz"], 1.5 * coarseness
    return {
        "apply-bold, volumes": (bold, [word.replace("motion", "long") for word in long_bold]),
        "blur, volumes": varied("blur", "errts.nii", "errts.nii", f"errts.nii{TEN_TIMES}"),
        "adjust, subjects": tuple(
            ["adjust", *group, "--out-dir", "out"] for group in (crowd[: len(SUBJECTS)], crowd)
        ),
        "apply-anat, voxels": ([*anat, str(side)], [*anat, str(side / np.cbrt(10))]),
        "invert, voxels": varied("invert", "WARP.nii", "coarse.nii", "fine.nii"),
    }


def report(options: argparse.Namespace) -> None:
    device, threads, repeats = options.backend.name, options.threads, min(3, options.repeats)
    heading("Ten times the work", "Time", "Growth", "Peak")
    for name, commands in pairs(options.size.coarseness).items():
        if name.startswith(tuple(options.only)):
            small, large = (cost_of(voxwarp_command(device, threads, words), repeats) for words in commands)
            times = f"{small.seconds:.2f} to {large.seconds:.2f} s"
            peaks = f"{small.megabytes:.0f} to {large.megabytes:.0f} MB"
            row(name, times, f"{large.seconds / small.seconds:.1f}x", peaks)
