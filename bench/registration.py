"""Registration beside its peers: how well labels overlap, how rough the warp is, and the time and memory.

Every program gets one core. The slowest peers get only the last set of pairs.
"""

import argparse
import importlib.util
import statistics
import sys
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
from scipy import ndimage

import voxwarp
from bench import phantom
from bench.timing import cost_of, heading, in_turns, real_program, row, time_text, voxwarp_command

FEWEST_VOXELS = 100  # of a label that is scored, in both brains
SMOOTHER = (1.2, 1.4, 1.7, 2, 2.5, 3, 4)  # are tried in turn, until the warp has no more shear than greedy's
ANTS_FILES = ["out_1Warp.nii.gz", "out_0GenericAffine.mat"]
TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])


class Program(NamedTuple):
    """A way to register source.nii onto master.nii."""

    name: str
    command: list[str]
    chain: list[str]  # its results, as voxwarp reads them


class Figures(NamedTuple):
    dice: float
    log_jacobian_spread: float
    shear: float
    folded_percent: float
    seconds: float
    megabytes: float


def dice(fixed: np.ndarray, moving: np.ndarray, places: np.ndarray) -> float:
    """The labels' mean overlap, if each fixed voxel takes the moving one nearest its place (3, x, y, z)."""
    moved = ndimage.map_coordinates(moving, places, order=0, mode="grid-constant")
    arrays = [one.astype(int).ravel() for one in (fixed, moved, moving, fixed[fixed == moved])]
    in_fixed, in_moved, in_moving, in_both = (np.bincount(one, minlength=1 << 16)[1:] for one in arrays)
    scored = np.minimum(in_fixed, in_moving) >= FEWEST_VOXELS
    return float(np.mean(2 * in_both[scored] / (in_fixed + in_moved)[scored]))


def roughness(places: np.ndarray, brain: np.ndarray) -> tuple[float, float, float]:
    """In the brain: the s.d. of log det J, the mean of log(|J|^2 / 3 det^(2/3)), and the % that folds.

    `places` (3, x, y, z) are where the voxels land, in their own units.
    """
    voxels = np.argwhere(brain[1:-1, 1:-1, 1:-1]) + 1

    def at(step: np.ndarray) -> np.ndarray:
        return places[:, *(voxels + step).T].T

    here = at(np.zeros(3, int))
    ahead, behind = (
        np.stack([sign * (at(sign * axis) - here) for axis in np.eye(3, dtype=int)], 2) for sign in (1, -1)
    )
    central = (ahead + behind) / 2
    log_volume = np.log(np.maximum(np.linalg.det(central), 0.01))
    shear = np.log((central**2).sum(axis=(1, 2)) / 3) - 2 / 3 * log_volume
    folds = np.minimum(np.linalg.det(ahead), np.linalg.det(behind)) <= 0
    return float(log_volume.std()), float(shear.mean()), float(100 * folds.mean())


def _labels_on(prefix: str, scan: nibabel.Nifti1Image) -> np.ndarray:
    labels = nibabel.load(f"{prefix}_labels.nii.gz")
    to_labels = np.linalg.inv(labels.affine) @ scan.affine
    return ndimage.affine_transform(np.asarray(labels.dataobj), to_labels, output_shape=scan.shape, order=0)


def _write_pair(master: str, source: str) -> list[nibabel.Nifti1Image]:
    scans = [nibabel.load(f"{prefix}_scan.nii.gz") for prefix in (master, source)]
    for scan, name in zip(scans, ("master.nii", "source.nii"), strict=True):
        nibabel.Nifti1Image(scan.get_fdata(dtype=np.float32), scan.affine).to_filename(name)
    return scans


def measure(program: Program, master: str, source: str, repeats: int) -> Figures:
    """Register one pair, and score the transform that the program wrote."""
    fixed, moving = _write_pair(master, source)
    cost = cost_of(program.command, repeats, cores=1)
    shifts = voxwarp.cat(program.chain, like="master.nii", device="cpu").numpy()
    indices = np.moveaxis(np.indices(fixed.shape), 0, -1)
    landing = nibabel.affines.apply_affine(TO_LPS @ fixed.affine, indices) + shifts
    in_moving, in_fixed = (
        np.moveaxis(nibabel.affines.apply_affine(np.linalg.inv(TO_LPS @ scan.affine), landing), -1, 0)
        for scan in (moving, fixed)
    )
    labels, tissue = _labels_on(master, fixed), np.asarray(fixed.dataobj) > 0
    has_skull = tissue.sum() > 2.5 * np.count_nonzero(labels)
    overlap = dice(labels, _labels_on(source, moving), in_moving)
    return Figures(overlap, *roughness(in_fixed, labels > 0 if has_skull else tissue), *cost)


def ours(options: argparse.Namespace, smoothness: float = 1, threads: int = 1) -> Program:
    words = f"register source.nii --master master.nii -o out_ --smoothness {smoothness}".split()
    name = "voxwarp" if smoothness == 1 else f"voxwarp --smoothness {smoothness}"
    return Program(name, voxwarp_command(options.device, threads, words), ANTS_FILES)


def _in_python(name: str, package: str, chain: list[str]) -> Program | None:
    if not importlib.util.find_spec(package):
        return None
    script = str(Path(__file__).with_name("registration_peers.py"))
    return Program(name, [sys.executable, script, name, "master.nii", "source.nii"], chain)


def _in_shell(name: str, script: str, chain: list[str]) -> Program:
    one_thread = "export OMP_NUM_THREADS=1 ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS=1 ANTS_RANDOM_SEED=1"
    return Program(name, ["/bin/sh", "-ec", f"{one_thread}; {script}"], chain)


def slow_peers(options: argparse.Namespace) -> list[Program]:
    """Those that are installed."""
    programs = [_in_python("FireANTs", "fireants", ["ITK(out_warp.nii.gz)"])]
    if quick := real_program("antsRegistrationSyNQuick.sh"):
        programs.append(
            _in_shell(
                "antsRegistrationSyNQuick.sh",
                f"{quick} -d 3 -n 1 -f master.nii -m source.nii -o out_",
                ANTS_FILES,
            )
        )
    allineate, qwarp = (real_program(name, options.afni) for name in ("3dAllineate", "3dQwarp"))
    if allineate and qwarp:
        script = (
            f"{allineate} -base master.nii -source source.nii -prefix out_affine.nii "
            "-1Dmatrix_save out.aff12.1D -cost ls -onepass -cmass -conv 0.1; "
            f"{qwarp} -base master.nii -source out_affine.nii -prefix out.nii -blur 0 3"
        )
        programs.append(_in_shell("3dAllineate and 3dQwarp", script, ["out_WARP.nii", "out.aff12.1D"]))
    return [program for program in programs if program]


def _phantom_pair(options: argparse.Namespace) -> list[str]:
    """Write a phantom and its bent copy as labelled brains, and return their prefixes."""
    shape, spacing = options.size.grid((171, 203, 171), 1)
    for name, head in (
        ("straight", phantom.head(phantom.points(shape, spacing))),
        ("bent", phantom.subject(shape, spacing)),
    ):
        phantom.save(Path(f"{name}_scan.nii.gz"), head.astype(np.uint8), spacing)
        phantom.save(Path(f"{name}_labels.nii.gz"), np.digitize(head, (20, 145)).astype(np.uint8), spacing)
    return ["straight", "bent"]


def _report_set(options: argparse.Namespace, prefixes: list[str], is_last: bool) -> None:
    pairs = list(zip(prefixes[::2], prefixes[1::2], strict=True))
    title = f"{Path(prefixes[0]).parent.name or 'phantom'}, {len(pairs)}"

    def means(program: Program, repeats: int = 1) -> Figures:
        found = [measure(program, *pair, repeats) for pair in pairs]
        return Figures(*map(statistics.mean, zip(*found, strict=True)))

    def show(program: Program, found: Figures) -> None:
        quality = (f"{figure:.3f}" for figure in found[:3])
        cost = time_text(found.seconds), f"{found.seconds / own.seconds:.1f}x", f"{found.megabytes:.0f} MB"
        row(title, program.name, *quality, f"{found.folded_percent:.4f}%", *cost)

    own = means(ours(options), options.repeats)
    show(ours(options), own)
    if not options.slow_peers:
        return
    greedy = _in_python("greedy", "picsl_greedy", ["out_warp.nii.gz", "NIFTYREG(out_matrix.txt)"])
    if greedy:
        theirs = means(greedy)
        show(greedy, theirs)
        for smoothness in SMOOTHER:
            found = means(ours(options, smoothness))
            if found.shear <= theirs.shear:
                show(ours(options, smoothness), found)
                break
    if is_last:
        for program in slow_peers(options):
            show(program, means(program))


def report(options: argparse.Namespace) -> None:
    sets = options.pairs or [_phantom_pair(options)]
    heading("Pairs", "Program", "Dice", "S.d. of log J", "Shear", "Folded", "Time", "Ratio", "Peak")
    for prefixes in sets:
        _report_set(options, prefixes, is_last=prefixes is sets[-1])

    _write_pair(*sets[0][:2])
    commands = {str(threads): ours(options, threads=threads).command for threads in (1, options.threads)}
    costs = in_turns(commands, 2 * options.repeats - 1)
    heading("Threads", "Time for the first pair", "Gain")
    for threads, cost in costs.items():
        row(threads, time_text(cost.seconds), f"{costs['1'].seconds / cost.seconds:.2f}x")
