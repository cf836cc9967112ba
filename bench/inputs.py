"""The benchmark's inputs: the user's own, or stand-ins of the same size."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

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


class Size(NamedTuple):
    """How large the stand-ins are."""

    name: str
    coarseness: int  # every voxel's side is multiplied by this, except in the noise that is blurred
    series_volumes: int
    run_volumes: int
    noise_shape: phantom.Shape
    noise_volumes: int

    def grid(self, shape: phantom.Shape, spacing: float) -> tuple[phantom.Shape, float]:
        """Return the shape and spacing that cover the same box as those of the full size."""
        x, y, z = (round(length / self.coarseness) for length in shape)
        return (x, y, z), spacing * self.coarseness


FULL = Size("stand-ins", 1, series_volumes=40, run_volumes=383, noise_shape=(66, 78, 63), noise_volumes=120)
TINY = Size("tiny stand-ins", 6, series_volumes=3, run_volumes=4, noise_shape=(14, 15, 13), noise_volumes=24)


def write_stand_ins(size: Size) -> None:
    phantom.save_warp(Path("WARP.nii"), *size.grid((209, 245, 221), 1))
    for seed, name in enumerate(SUBJECTS):
        phantom.save_warp(Path("group", name), *size.grid((105, 123, 111), 2), seed)
    for name, (shape, spacing) in {
        "anat.nii": size.grid((181, 217, 181), 1),
        "mni_1mm.nii": size.grid((197, 233, 189), 1),
        "mni_2mm.nii": size.grid((99, 117, 95), 2),
    }.items():
        phantom.save(Path(name), phantom.head(phantom.points(shape, spacing)).astype(np.uint8), spacing)
    np.savetxt("anat.aff12.1D", phantom.ALIGNMENT.reshape(1, 12))
    shape, spacing = size.grid((73, 87, 73), 2.5)
    points = phantom.points(shape, spacing)
    mean = phantom.head(points)
    phantom.save_bold(Path("bold.nii"), Path("motion.aff12.1D"), mean, spacing, size.series_volumes)
    along_y = np.moveaxis(phantom.displacement(points), 0, -1) * np.float32([0, 1, 0])
    phantom.save(Path("blip_WARP.nii"), along_y[:, :, :, None], spacing)
    phantom.save_noise(Path("errts.nii"), Path("mask_3mm.nii"), size.noise_shape, 3, size.noise_volumes)


def prepare(given: Path | None, size: Size) -> None:
    """Put the inputs in the working folder. The user's are linked, so that their folder is only read."""
    Path("group").mkdir()
    if given is None:
        write_stand_ins(size)
    elif missing := [name for name in FILES if not (given / name).is_file()]:
        raise SystemExit(f"{given}: lacks {', '.join(missing)}")
    else:
        for name in (*FILES, ATLAS):
            if (given / name).is_file():
                Path(name).symlink_to(given / name)
    if not Path(ATLAS).exists():
        anat = nibabel.load("anat.nii")
        nibabel.Nifti1Image(phantom.parcels(anat.get_fdata()), anat.affine).to_filename(ATLAS)


def restore_subjects(words: Sequence[str]) -> None:
    """3dNwarpAdjust overwrites its warps."""
    for name in set(SUBJECTS) & set(words):
        shutil.copyfile(f"group/{name}", name)
