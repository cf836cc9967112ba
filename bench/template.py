"""A group's template: how well its subjects' labels agree, and its time and memory. `pipelines` has ANTs'."""

import argparse
import itertools
import statistics
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

import voxwarp
from bench import phantom, registration
from bench.timing import cost_of, heading, row, time_text, voxwarp_command

GROUP_SIZES, GROUP_MM = (10, 100), 2  # subjects and their voxels, for the memory


def phantom_group(options: argparse.Namespace) -> list[str]:
    """Write bent phantoms as labelled brains, and return their prefixes."""
    shape, spacing = options.size.grid((171, 203, 171), 1)
    prefixes = [f"member{seed}" for seed in range(2 if options.tiny else 10)]
    for seed, prefix in enumerate(prefixes):
        head = phantom.member(shape, spacing, seed)
        phantom.save(Path(f"{prefix}_scan.nii.gz"), head.astype(np.uint8), spacing)
        phantom.save(Path(f"{prefix}_labels.nii.gz"), np.digitize(head, (20, 145)).astype(np.uint8), spacing)
    return prefixes


def agreement(prefixes: list[str], chains: list[list[str]], template: str) -> float:
    """The mean Dice between each two subjects' labels, carried into the template by nearest neighbour.

    They are compared on the scans' own size of voxel, whatever the template's.
    """
    size = float(min(nibabel.load(f"{prefixes[0]}_scan.nii.gz").header.get_zooms()))
    carried = [
        voxwarp.apply(chain, f"{prefix}_labels.nii.gz", like=template, dxyz=size, ainterp="NN", device="cpu")
        .numpy()
        .astype(np.uint16)
        .ravel()
        for prefix, chain in zip(prefixes, chains, strict=True)
    ]
    counts = [np.bincount(labels, minlength=1 << 16)[1:] for labels in carried]
    scores = []
    for (first, in_first), (second, in_second) in itertools.combinations(
        zip(carried, counts, strict=True), 2
    ):
        in_both = np.bincount(first[first == second], minlength=1 << 16)[1:]
        scored = np.minimum(in_first, in_second) >= registration.FEWEST_VOXELS
        scores.append(np.mean(2 * in_both[scored] / (in_first + in_second)[scored]))
    return float(np.mean(scores))


def write_scans(prefixes: list[str], count: int, size: float | None) -> list[str]:
    """Write so many scans, averaged to voxels of about `size` mm. Repeats of a brain lie elsewhere."""
    names = []
    for number, prefix in zip(range(count), itertools.cycle(prefixes)):
        scan = nibabel.load(f"{prefix}_scan.nii.gz")
        values, affine = scan.get_fdata(dtype=np.float32), scan.affine.copy()
        step = max(1, round(size / min(scan.header.get_zooms()))) if size else 1
        if step > 1:
            values = ndimage.gaussian_filter(values, 0.4 * step)[::step, ::step, ::step]
            affine[:3, :3] *= step
        affine[:3, 3] += number // len(prefixes) * 0.7
        names.append(f"scan{number:03d}.nii.gz")
        nibabel.Nifti1Image(values, affine).to_filename(names[-1])
    return names


def _ours(options: argparse.Namespace, scans: list[str], threads: int) -> list[str]:
    return voxwarp_command(options.device, threads, ["template", *scans, "-o", "out"])


def our_agreement(prefixes: list[str], scans: list[str], folder: str = "out") -> float:
    stems = [f"{folder}/{scan.removesuffix('.nii.gz')}_" for scan in scans]
    chains = [[f"{stem}1Warp.nii.gz", f"{stem}0GenericAffine.mat"] for stem in stems]
    return agreement(prefixes, chains, f"{folder}/template.nii.gz")


def ants_line(script: str, scans: list[str], jobs: int) -> str:
    """The line for the shell that builds ANTs' template, in a folder beside the scans."""
    return (
        "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS=1 ANTS_RANDOM_SEED=1 "
        f"{script} -d 3 -r 1 -c 2 -j {jobs} -o ants_ {' '.join(f'../{scan}' for scan in scans)}"
    )


def ants_agreement(prefixes: list[str], scans: list[str], folder: str = "out") -> float:
    chains = [
        [
            str(next(Path(folder).glob(f"ants_*{scan.split('.')[0]}*{ending}")))
            for ending in ("1Warp.nii.gz", "Affine.mat")
        ]
        for scan in scans
    ]
    return agreement(prefixes, chains, f"{folder}/ants_template0.nii.gz")


def _beside_register(options: argparse.Namespace, prefixes: list[str]) -> None:
    direct = [
        registration.measure(registration.ours(options), master, source, 1)
        for master, source in zip(prefixes[::2], prefixes[1::2], strict=False)
    ]
    one = statistics.mean(figures.seconds for figures in direct)
    scans = write_scans(prefixes, len(prefixes), None)
    heading("Job", "Dice", "Time", "Registrations for each subject", "Peak")
    peak = max(figures.megabytes for figures in direct)
    row(
        "register, one core",
        f"{statistics.mean(figures.dice for figures in direct):.3f}",
        time_text(one),
        "-",
        f"{peak:.0f} MB",
    )
    for cores in dict.fromkeys((1, options.threads)):
        cost = cost_of(_ours(options, scans, cores), 1, cores)
        dice, each = our_agreement(prefixes, scans), cost.seconds / len(scans) / one
        job = f"template of {len(scans)}, {'one core' if cores == 1 else f'{cores} cores'}"
        row(job, f"{dice:.3f}", time_text(cost.seconds), f"{each:.1f}", f"{cost.megabytes:.0f} MB")


def report(options: argparse.Namespace) -> None:
    prefixes = options.group or phantom_group(options)
    _beside_register(options, prefixes)
    if not options.tiny:
        heading("Subjects", "Time", "Peak")
        for count in GROUP_SIZES:
            cost = cost_of(_ours(options, write_scans(prefixes, count, GROUP_MM), options.threads), 1)
            row(count, time_text(cost.seconds), f"{cost.megabytes:.0f} MB")
