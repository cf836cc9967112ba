"""How often `check` is wrong on real scans, with transforms that another program estimated.

An EPI goes to its anatomy and on to a template, and the template comes back. Each chain is checked as it is,
and with each of the usual mistakes.
"""

import argparse
import logging
import os
import subprocess
import warnings
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np
from nibabel.affines import apply_affine

import voxwarp
from bench import landing, phantom
from bench.timing import real_program

WARP, INVERSE_WARP, AFFINE, RIGID = (
    "anat_1Warp.nii.gz",
    "anat_1InverseWarp.nii.gz",
    "anat_0GenericAffine.mat",
    "epi_0GenericAffine.mat",
)


def inverted(step: str) -> str:
    return f"INV({step})"


TO_TEMPLATE = {
    None: [WARP, AFFINE, RIGID],
    "the order reversed": [RIGID, AFFINE, WARP],
    "the affine before the warp": [AFFINE, WARP, RIGID],
    "the matrices exchanged": [WARP, RIGID, AFFINE],
    "the inverse warp's file": [INVERSE_WARP, AFFINE, RIGID],
    "the affine inverted": [WARP, inverted(AFFINE), RIGID],
    "the rigid matrix inverted": [WARP, AFFINE, inverted(RIGID)],
    "the whole chain inverted": [inverted(RIGID), inverted(AFFINE), INVERSE_WARP],
    "the affine twice": [WARP, AFFINE, AFFINE, RIGID],
    "the warp missing": [AFFINE, RIGID],
    "the affine missing": [WARP, RIGID],
    "the rigid matrix missing": [WARP, AFFINE],
}
TO_EPI = {
    None: [inverted(RIGID), inverted(AFFINE), INVERSE_WARP],
    "the forward chain": [WARP, AFFINE, RIGID],
    "the order not reversed": [INVERSE_WARP, inverted(AFFINE), inverted(RIGID)],
    "the matrices not inverted": [RIGID, AFFINE, INVERSE_WARP],
    "the forward warp's file": [inverted(RIGID), inverted(AFFINE), WARP],
    "the rigid matrix missing": [inverted(AFFINE), INVERSE_WARP],
}
ALONE = {None: [RIGID], "the matrix inverted": [inverted(RIGID)], "the matrix missing": ["identity"]}


def estimate(epi: str, anatomy: str, template: str, with_ants: bool) -> None:
    """Write the four transforms into the working folder: by ANTs if it is installed, or else by voxwarp."""
    quick = real_program("antsRegistrationSyNQuick.sh") if with_ants else None
    if not quick:
        voxwarp.register(epi, like=anatomy, output="epi_", model="rigid", overwrite=True)
        voxwarp.register(anatomy, like=template, output="anat_", overwrite=True)
        return
    # The quick script's own rigid fit of an EPI can end a centimetre off, so this one uses every voxel.
    rigid = (
        f"-d 3 -o epi_ -t Rigid[0.1] -m MI[{anatomy},{epi},1,32] -w [0.005,0.995] "
        f"-r [{anatomy},{epi},1] -c [1000x500x250,1e-7,10] -f 4x2x1 -s 2x1x0vox"
    )
    for command in (
        [real_program("antsRegistration"), *rigid.split()],
        [quick, "-d", "3", "-f", template, "-m", anatomy, "-o", "anat_"],
    ):
        subprocess.run(command, check=True, capture_output=True, env=os.environ | {"ANTS_RANDOM_SEED": "1"})


def _brain_points(epi: str) -> np.ndarray:
    """Some places in the EPI's brain, in DICOM mm."""
    image = nibabel.load(epi)
    values = image.get_fdata().reshape(*image.shape[:3], -1)[::3, ::3, ::3, 0]
    inside = np.argwhere(values > 0.4 * np.percentile(values, 98)) * 3
    return apply_affine(landing.FLIP @ image.affine, inside)


def trials(epi: str, anatomy: str, template: str) -> Iterator[landing.Result]:
    """In the working folder, after `estimate`."""
    in_epi = _brain_points(epi)
    for title, source, master, chains in (
        ("to the template", epi, template, TO_TEMPLATE),
        ("from the template", template, epi, TO_EPI),
        ("to the anatomy", epi, anatomy, ALONE),
    ):
        points = in_epi if master == epi else voxwarp.xyz(chains[None], in_epi, inverse=True)
        right = voxwarp.xyz(chains[None], points)

        def distance(chain: list[str], points: np.ndarray = points, right: np.ndarray = right) -> float:
            return float(np.sqrt(np.mean(np.sum((voxwarp.xyz(chain, points) - right) ** 2, axis=1))))

        for mistake, chain in chains.items():
            found = voxwarp.check(chain, source, like=master)
            left = distance(found["better"]) if found["better"] else None
            yield landing.Result(
                f"{os.path.basename(epi)} {title}", mistake, distance(chain), dict(found), left
            )


def report(options: argparse.Namespace) -> None:
    sets = options.scans
    if not sets:
        shape, spacing = options.size.grid((91, 109, 91), 2)
        phantom.save(Path("subject.nii"), phantom.subject(shape, spacing), spacing)
        sets = [("subject.nii", "subject.nii", "mni_1mm.nii")]
    results: list[landing.Result] = []
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore", category=voxwarp.VoxwarpWarning):
            for scans in sets:
                estimate(*scans, with_ants=options.slow_peers)
                results += trials(*scans)
    finally:
        logging.disable(logging.NOTSET)
    landing.print_rates(results)
