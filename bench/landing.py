"""How often `check` calls a right chain wrong, and how often it misses a mistake.

Each seeded trial puts the anatomy in a new pose, with another contrast, voxel size and coverage, using SciPy.
Its chain is then checked as it is, and with each mistake. The tests run a few on the demo's phantom.
"""

import argparse
import logging
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

import voxwarp
from bench import phantom
from bench.timing import heading, row

FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])
# Each tissue's brightness against that in a T1 image, from 0 to 1; then blur in mm, and noise.
CONTRASTS = {
    "T1": ([0, 0.2, 0.7, 1], 0, 0.02),
    "T2": ([0, 1, 0.55, 0.3], 0, 0.03),
    "EPI": ([0, 1, 0.75, 0.55], 1.2, 0.04),
    "PET": ([0, 0.15, 1, 0.35], 2.5, 0.05),
}
TISSUES = [0, 0.25, 0.68, 0.95]  # background, CSF, grey and white, over the T1's 98th percentile
MATTERS_MM = 3  # a mistake that moves the brain less, rms, need not be found
MENDED_MM = 2  # a suggestion must come this near the right chain
TRIALS = 32


class Registration(NamedTuple):
    anatomy: str
    template: str
    warp: str  # AFNI's, from the template; then the matrix leads to the anatomy
    matrix: np.ndarray  # 4x4, DICOM


class Result(NamedTuple):
    trial: str
    mistake: str | None
    moves: float  # mm rms from the right chain
    verdict: dict
    left: float | None  # the same for the chain that was suggested


def _with_skull(values: np.ndarray, spacing: float, brightness: float) -> np.ndarray:
    outside = spacing * ndimage.distance_transform_edt(~ndimage.binary_fill_holes(values > 0.1))
    return values + brightness * np.exp(-(((outside - 9) / 3) ** 2))


def _write_source(registration: Registration, pose: np.ndarray, rng: np.random.Generator, kind: str) -> str:
    """The anatomy as another scan would show it. Returns what that scan is like."""
    anatomy, (levels, blur, noise) = nibabel.load(registration.anatomy), CONTRASTS[kind]
    values, own = anatomy.get_fdata(dtype=np.float32), abs(anatomy.affine[0, 0])
    values = np.interp(values / np.percentile(values[values > 0], 98), TISSUES, levels)
    spacing, cover = rng.uniform(2, 3.5), rng.choice(["whole", "skull", "slab", "series"])
    values = ndimage.gaussian_filter(values, np.hypot(blur, spacing / 3) / own)
    shape = np.rint(np.array([220, 250, 45 if cover == "slab" else 210]) / spacing).astype(int)
    centre = apply_affine(FLIP @ pose @ FLIP @ anatomy.affine, np.array(values.shape) / 2)
    centre[2] += rng.uniform(-20, 30) * (cover == "slab")
    steps = spacing * np.array([rng.choice([-1, 1]), 1, 1])
    affine = from_matvec(np.diag(steps), centre - steps * shape / 2)
    to_anatomy = np.linalg.inv(FLIP @ pose @ FLIP @ anatomy.affine) @ affine
    # No registration is perfect, so the scan is bent by about a millimetre that the chain does not know of.
    bend = ndimage.zoom(rng.normal(0, 0.8 / own, (3, 5, 5, 5)), (1, *shape / 5), order=1)
    index = np.moveaxis(apply_affine(to_anatomy, np.moveaxis(np.indices(shape), 0, -1)), -1, 0) + bend
    scan = ndimage.map_coordinates(values, index, order=1)
    scan = _with_skull(scan, spacing, 0.9) if cover == "skull" else scan
    scan = scan * np.exp(ndimage.zoom(rng.normal(0, 0.2, (3, 3, 3)), shape / 3, order=1))
    scan = np.abs(scan[..., None] + rng.normal(0, noise, (*shape, 3 if cover == "series" else 1)))
    nibabel.Nifti1Image((1000 * scan).astype(np.int16), affine).to_filename("scan.nii")
    return f"{kind}, {cover}, {spacing:.1f} mm"


def _scaled_voxels(name: str) -> np.ndarray:
    """From DICOM mm to FSL's coordinates."""
    image = nibabel.load(name)
    scale = np.diag([*image.header.get_zooms()[:3], 1.0])
    if np.linalg.det(image.affine) > 0:
        scale[0] = -scale[0, 0], 0, 0, scale[0, 0] * (image.shape[0] - 1)
    return scale @ np.linalg.inv(FLIP @ image.affine)


def write_fields(registration: Registration) -> None:
    """The warp as other tools would hold it, with no mark."""
    warp = nibabel.load(registration.warp)
    ras = warp.get_fdata(dtype=np.float32)[:, :, :, 0, :3] * np.float32([-1, -1, 1])
    places = apply_affine(warp.affine, np.moveaxis(np.indices(ras.shape[:3]), 0, -1)).astype(np.float32)
    for name, values in (("ras.nii", ras), ("positions.nii", places + ras)):
        nibabel.Nifti1Image(values, warp.affine).to_filename(name)


def _chains(registration: Registration, pose: np.ndarray) -> dict[str | None, list[str]]:
    whole, warp = pose @ registration.matrix, registration.warp
    np.savetxt("m.1D", whole[:3].reshape(1, 12))
    np.savetxt("pose.1D", pose[:3].reshape(1, 12))
    np.savetxt("ras.txt", FLIP @ whole @ FLIP)
    np.savetxt("pushing.txt", FLIP @ np.linalg.inv(whole) @ FLIP)
    np.savetxt(
        "flirt.txt", _scaled_voxels(registration.template) @ np.linalg.inv(_scaled_voxels("scan.nii") @ whole)
    )
    return {
        None: [warp, "m.1D"],
        "another order": ["m.1D", warp],
        "the whole chain inverted": ["INV(m.1D)", f"INV({warp})"],
        "the matrix inverted": [warp, "INV(m.1D)"],
        "the warp inverted": [f"INV({warp})", "m.1D"],
        "a step too many": [warp, "m.1D", "pose.1D"],
        "a step missing": [warp],
        "a matrix in RAS": [warp, "ras.txt"],
        "a pushing matrix in RAS": [warp, "pushing.txt"],
        "a FLIRT matrix": [warp, "flirt.txt"],
        "a field in RAS": ["ras.nii", "m.1D"],
        "a field of positions": ["positions.nii", "m.1D"],
    }


def trial(registration: Registration, seed: int) -> Iterator[Result]:
    """In the working folder, after `write_fields`."""
    rng = np.random.default_rng(seed)
    # Some poses are near the identity, where a false alarm is likeliest.
    size = rng.choice([0.15, 0.5, 1, 1.5])
    pose = from_matvec(
        Rotation.from_rotvec(rng.normal(0, 7 * size, 3), degrees=True).as_matrix(), rng.normal(0, 9 * size, 3)
    )
    scan = _write_source(registration, pose, rng, list(CONTRASTS)[seed % len(CONTRASTS)])
    template = nibabel.load(registration.template)
    inside = np.argwhere(np.asarray(template.dataobj)[::8, ::8, ::8] > 0) * 8
    points, chains = apply_affine(FLIP @ template.affine, inside), _chains(registration, pose)
    right = voxwarp.xyz(chains[None], points)
    seen = apply_affine(np.linalg.inv(FLIP @ nibabel.load("scan.nii").affine), right)
    seen = ((seen > 0) & (seen < nibabel.load("scan.nii").shape[:3])).all(axis=1)

    def distance(chain: list[str]) -> float:
        return float(np.sqrt(np.mean(np.sum((voxwarp.xyz(chain, points) - right)[seen] ** 2, axis=1))))

    for mistake, chain in chains.items():
        with warnings.catch_warnings(action="ignore", category=voxwarp.VoxwarpWarning):
            found = voxwarp.check(chain, "scan.nii", like=registration.template)
            left = distance(found["better"]) if found["better"] else None
            result = Result(f"{seed}: {scan}", mistake, distance(chain), dict(found), left)
        yield result


def tally(results: list[Result]) -> Counter[str]:
    counts: Counter[str] = Counter()
    for result in results:
        verdict, stands = result.verdict["verdict"], result.verdict["stands"]
        if result.mistake is None:
            counts.update({"right": 1, "false alarms": int(not stands), "doubted": verdict == "cannot tell"})
        elif result.moves > MATTERS_MM:
            counts.update({"mistakes": 1, "missed": stands, "called right": verdict == "right"})
            if "missing" not in result.mistake and not stands:
                counts.update({"mendable": 1, "mended": result.left is not None and result.left < MENDED_MM})
        if result.left is not None:
            counts.update({"suggested": 1, "misled": result.left >= MENDED_MM})
            counts["made worse"] += result.left > result.moves
    return counts


def print_rates(results: list[Result]) -> None:
    counts = tally(results)
    shares = {
        "Right chains that failed": ("false alarms", "right"),
        "Right chains in doubt": ("doubted", "right"),
        "Mistakes called right": ("called right", "mistakes"),
        "Mistakes that stood": ("missed", "mistakes"),
        "Found, and mended": ("mended", "mendable"),
        "Suggestions that were off": ("misled", "suggested"),
    }
    heading(*shares)
    row(*(f"{counts[part]} of {counts[whole]}" for part, whole in shares.values()))


def report(options: argparse.Namespace) -> None:
    matrix = np.vstack([np.loadtxt("anat.aff12.1D").reshape(3, 4), [0, 0, 0, 1]])
    anatomy = "anat.nii"
    if not options.inputs:  # the other stand-ins are not registered to each other
        anatomy = "subject.nii"
        shape, spacing = options.size.grid((181, 217, 181), 1)
        phantom.save(Path(anatomy), phantom.subject(shape, spacing), spacing)
    registration = Registration(anatomy, "mni_1mm.nii", "WARP.nii", matrix)
    write_fields(registration)
    seeds = range(1 if options.tiny else TRIALS)
    logging.disable(logging.WARNING)
    try:
        results = [result for seed in seeds for result in trial(registration, seed)]
    finally:
        logging.disable(logging.NOTSET)
    print_rates(results)
