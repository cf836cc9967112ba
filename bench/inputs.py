"""The benchmark's inputs: the user's own, or stand-ins of the same size."""

import shutil
from collections.abc import Sequence
from pathlib import Path

import nibabel
import numpy as np

from bench import phantom

SUBJECTS = [f"s{number}_WARP.nii" for number in range(6)]
ATLAS = "atlas.nii.gz"  # labels on the anatomy; made up unless given
FILES = [
    *("WARP.nii", "anat.nii", "anat.aff12.1D", "mni_1mm.nii", "mni_2mm.nii"),
    *("bold.nii", "motion.aff12.1D", "blip_WARP.nii", "errts.nii", "mask_3mm.nii"),
    *(f"group/{name}" for name in SUBJECTS),
]


def write_stand_ins(folder: Path) -> None:
    phantom.save_warp(folder / "WARP.nii", (209, 245, 221), 1)
    for seed, name in enumerate(SUBJECTS):
        phantom.save_warp(folder / "group" / name, (105, 123, 111), 2, seed)
    for name, shape, spacing in (
        ("anat", (181, 217, 181), 1),
        ("mni_1mm", (197, 233, 189), 1),
        ("mni_2mm", (99, 117, 95), 2),
    ):
        phantom.save(
            folder / f"{name}.nii", phantom.head(phantom.points(shape, spacing)).astype(np.uint8), spacing
        )
    np.savetxt(folder / "anat.aff12.1D", phantom.ALIGNMENT.reshape(1, 12))
    mean = phantom.head(phantom.points((73, 87, 73), 2.5))
    phantom.save_bold(folder / "bold.nii", folder / "motion.aff12.1D", mean, 2.5, volumes=40)
    along_y = phantom.displacement(phantom.points((73, 87, 73), 2.5)) * np.float32([0, 1, 0]).reshape(
        3, 1, 1, 1
    )
    phantom.save(folder / "blip_WARP.nii", np.moveaxis(along_y, 0, -1)[:, :, :, None], 2.5)
    phantom.save_noise(folder / "errts.nii", folder / "mask_3mm.nii", (66, 78, 63), 3, volumes=120)


def prepare(given: Path | None, scratch: Path) -> None:
    """Link the inputs into `scratch`, so that the user's folder is only read."""
    (scratch / "group").mkdir()
    if given is None:
        write_stand_ins(scratch)
    elif missing := [name for name in FILES if not (given / name).is_file()]:
        raise SystemExit(f"{given}: lacks {', '.join(missing)}")
    for name in (*FILES, ATLAS) if given else ():
        if (given / name).is_file():
            (scratch / name).symlink_to((given / name).absolute())
    if not (scratch / ATLAS).exists():
        anat = nibabel.load(scratch / "anat.nii")
        nibabel.Nifti1Image(phantom.parcels(anat.get_fdata()), anat.affine).to_filename(scratch / ATLAS)


def restore_subjects(words: Sequence[str]) -> None:
    """3dNwarpAdjust overwrites its warps."""
    for name in set(SUBJECTS) & set(words):
        shutil.copyfile(f"group/{name}", name)
