"""A made-up head, warp and noise, for the demo and the benchmark: python -m bench.phantom DIR.

Points are arrays (3, x, y, z) in DICOM mm.
"""

import json
import shutil
import sys
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

Shape = tuple[int, int, int]

BRAIN = (72, 88, 70)  # half-axes in mm
WARP_REACH = (104, 122, 110)  # the warp is zero from here outwards, as 3dQwarp's is on its faces
ALIGNMENT = np.array([[0.985, 0.02, -0.01, -0.5], [-0.02, 0.973, 0.01, 1.5], [0.02, 0.005, 0.994, 0.75]])
MNI, SCANNER = 4, 1  # NIfTI's codes for a space
# How AFNI marks its files: a warp by the labels in its header's extension, and matrices by a comment.
AFNI_EXTENSION = 4
WARP_LABELS = b"""<?xml version='1.0' ?>
<AFNI_attributes ni_form="ni_group" >
<AFNI_atr ni_type="String" ni_dimen="1" atr_name="BRICK_LABS" >
 "x_delta~y_delta~z_delta"
</AFNI_atr>
</AFNI_attributes>
"""
MATRIX_COMMENT = "3dAllineate matrices (DICOM-to-DICOM, row-by-row):"


def points(shape: Shape, spacing: float) -> np.ndarray:
    centre = (np.array(shape, np.float32).reshape(3, 1, 1, 1) - 1) / 2
    return (np.indices(shape, np.float32) - centre) * np.float32([-spacing, -spacing, spacing]).reshape(
        3, 1, 1, 1
    )


def save(path: Path, data: np.ndarray, spacing: float, space: int = MNI, extension: bytes = b"") -> None:
    affine = np.diag([spacing, spacing, spacing, 1.0])
    affine[:3, 3] = -spacing * (np.array(data.shape[:3]) - 1) / 2
    image = nibabel.Nifti1Image(data, affine)
    image.set_sform(affine, space)
    image.set_qform(affine, space)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = 2
    if extension:
        image.header.extensions.append(nibabel.nifti1.Nifti1Extension(AFNI_EXTENSION, extension))
    image.to_filename(path)


def _radius(at: np.ndarray, centre: tuple[float, ...], half_axes: tuple[float, ...]) -> np.ndarray:
    return np.sqrt(sum(((at[n] - centre[n]) / half_axes[n]) ** 2 for n in range(3)))


def head(at: np.ndarray) -> np.ndarray:
    """A folded cortex, two ventricles, and a bright spot that marks the left. Zero outside."""
    x, y, z = at
    radius = _radius(at, (0, 0, 0), BRAIN)
    folds = 0.09 * np.sin(x / 4 + np.sin(y / 9)) * np.sin(y / 5) * np.cos(z / 4.5 + np.sin(x / 8))
    texture = 6 * np.sin(x / 2.5 + y / 3.5 - z / 3)
    value = 110 + texture + 70 * np.clip((0.78 + folds - radius) * 25, 0, 1)
    for side in (-11, 11):
        value -= 140 * np.clip((1 - _radius(at, (side, 4, 4), (8, 30, 13))) * 6, 0, 1)
    value += 70 * np.clip((1 - _radius(at, (40, 0, 0), (7, 7, 7))) * 4, 0, 1)
    return np.clip(value * np.clip((1 - radius) * 40, 0, 1), 0, 255)


def parcels(anatomy: np.ndarray) -> np.ndarray:
    """Labels for an atlas: 125 blocks, where there is anatomy."""
    blocks = np.indices(anatomy.shape) * 5 // np.reshape(anatomy.shape, (3, 1, 1, 1))
    return ((1 + np.ravel_multi_index(tuple(blocks), (5, 5, 5))) * (anatomy > 0)).astype(np.int16)


def displacement(at: np.ndarray, seed: int = 0) -> np.ndarray:
    """Waves of 30 to 130 mm: about 2 mm rms in all, and nowhere folded."""
    rng, field = np.random.default_rng(seed), np.zeros_like(at)
    for component in field:
        for wavelength in (130, 90, 65, 45, 36, 30):
            direction = rng.normal(size=3)
            kx, ky, kz = (2 * np.pi / wavelength * direction / np.linalg.norm(direction)).tolist()
            component += wavelength / 48 * np.sin(kx * at[0] + ky * at[1] + kz * at[2] + rng.uniform(0, 7))
    for along, reach in zip(at, WARP_REACH, strict=True):
        field *= np.sin(np.pi / 2 * np.clip((reach - np.abs(along)) / 60, 0, 1)) ** 2
    return field


def save_warp(path: Path, shape: Shape, spacing: float, seed: int = 0) -> None:
    field = np.moveaxis(displacement(points(shape, spacing), seed), 0, -1)
    save(path, field[:, :, :, None], spacing, extension=WARP_LABELS)


def subject(shape: Shape, spacing: float, rounds: int = 12) -> np.ndarray:
    """The head that the warp, and then ALIGNMENT, pull onto the template."""
    back = np.linalg.inv(np.vstack([ALIGNMENT, [0, 0, 0, 1]]))[:3].astype(np.float32)
    at = target = np.tensordot(back[:, :3], points(shape, spacing), 1) + back[:, 3].reshape(3, 1, 1, 1)
    for _ in range(rounds):
        at = target - displacement(at)
    return head(at)


def member(shape: Shape, spacing: float, seed: int) -> np.ndarray:
    """One of a group: the head with a bend and a size of its own."""
    at = points(shape, spacing) * np.float32(np.random.default_rng(seed).uniform(1, 1.1))
    return head(at + displacement(at, seed))


def save_bold(path: Path, motion: Path, mean: np.ndarray, spacing: float, volumes: int) -> None:
    rng = np.random.default_rng(1)
    series = np.empty((*mean.shape, volumes), np.int16, order="F")
    for volume in series.T:
        volume[...] = (10 * mean + np.abs(rng.normal(0, 15, mean.shape))).T
    save(path, series, spacing, SCANNER)
    drift = np.cumsum(rng.normal(0, 0.1, (volumes, 6)), axis=0)
    turns = Rotation.from_rotvec(drift[:, :3], degrees=True).as_matrix()
    rows = np.concatenate([turns, drift[:, 3:, None]], axis=2).reshape(-1, 12)
    np.savetxt(motion, rows, "%.7f", header=MATRIX_COMMENT)


def save_noise(path: Path, mask_path: Path, shape: Shape, spacing: float, volumes: int) -> None:
    """Residuals inside the brain, smoother at the front than at the back."""
    mask = head(points(shape, spacing)) > 0
    rng, series = np.random.default_rng(2), np.empty((*shape, volumes), np.float32, order="F")
    front = np.linspace(0, 1, shape[1])[:, None]
    for volume in series.T:
        white = rng.standard_normal(shape)
        back_noise, front_noise = (ndimage.gaussian_filter(white, sigma) for sigma in (0.5, 0.9))
        volume[...] = (
            mask * ((1 - front) * back_noise / back_noise.std() + front * front_noise / front_noise.std())
        ).T
    save(path, series, spacing)
    save(mask_path, mask.astype(np.uint8), spacing)


def write_itk_matrices(path: Path, rows: np.ndarray) -> None:
    """ITK's LPS matrices are DICOM's, and pull as AFNI's do."""
    text = "#Insight Transform File V1.0\n"
    for number, matrix in enumerate(rows.reshape(-1, 3, 4)):
        parameters = " ".join(map(str, [*matrix[:, :3].ravel(), *matrix[:, 3]]))
        text += f"#Transform {number}\nTransform: AffineTransform_double_3_3\n"
        text += f"Parameters: {parameters}\nFixedParameters: 0 0 0\n"
    path.write_text(text)


def write_derivatives(folder: Path) -> None:
    """The same transforms as ANTs and fMRIPrep would leave them, with a fieldmap and a sidecar."""
    warp = nibabel.load(folder / "anat_WARP.nii")
    warp.header.set_intent("vector")
    warp.header.extensions.clear()
    warp.to_filename(folder / "ants_1Warp.nii.gz")
    write_itk_matrices(folder / "ants_0Affine.txt", ALIGNMENT)
    write_itk_matrices(folder / "coreg_xfm.txt", np.eye(4)[:3])
    write_itk_matrices(folder / "fmap_xfm.txt", np.eye(4)[:3])
    write_itk_matrices(folder / "motion_xfm.txt", np.loadtxt(folder / "motion.aff12.1D"))
    save(folder / "hz.nii", 10 * displacement(points((41, 49, 41), 4), 5)[1], 4, SCANNER)
    (folder / "bold.json").write_text('{"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.04}\n')


def write_study(folder: Path) -> None:
    """The series as a BIDS dataset, with the least that fMRIPrep would derive from it."""
    run, func, anat = "sub-01_task-rest", "derivatives/sub-01/func", "derivatives/sub-01/anat"
    copies = {
        "bold.nii": f"raw/sub-01/func/{run}_bold.nii",
        "motion_xfm.txt": f"{func}/{run}_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt",
        "coreg_xfm.txt": f"{func}/{run}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt",
        "hz.nii": f"{func}/{run}_desc-coreg_boldref.nii",  # only its grid matters
        "anat.nii": f"{anat}/sub-01_desc-preproc_T1w.nii",
    }
    for name, copy in copies.items():
        (folder / copy).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(folder / name, folder / copy)
    brain = nibabel.load(folder / "anat.nii").get_fdata() > 0
    save(folder / anat / "sub-01_desc-brain_mask.nii", brain.astype(np.uint8), 2, SCANNER)
    described = {"Name": "A phantom", "BIDSVersion": "1.9.0"}
    for name, entries in {
        "raw/dataset_description.json": described,
        "raw/task-rest_bold.json": {"TaskName": "rest", "RepetitionTime": 2},
        "derivatives/dataset_description.json": described
        | {"GeneratedBy": [{"Name": "fMRIPrep", "Version": "25.2.7"}]},
    }.items():
        (folder / name).write_text(json.dumps(entries))


def write_demo(folder: Path) -> None:
    """The files that the examples in the manual and in --help use."""
    folder.mkdir(parents=True, exist_ok=True)
    save(folder / "template.nii", head(points((85, 101, 85), 2)).astype(np.uint8), 2)
    save(folder / "anat.nii", subject((81, 97, 81), 2).astype(np.uint8), 2, SCANNER)
    for seed, name in enumerate(("anat", "sub1", "sub2")):
        save_warp(folder / f"{name}_WARP.nii", (53, 62, 56), 4, seed)
    np.savetxt(folder / "anat.aff12.1D", ALIGNMENT.reshape(1, 12), "%g", header=MATRIX_COMMENT)
    save_bold(folder / "bold.nii", folder / "motion.aff12.1D", subject((41, 49, 41), 4), 4, volumes=8)
    save_noise(folder / "errts.nii", folder / "mask.nii", (40, 48, 40), 4, volumes=30)
    save(folder / "atlas.nii", parcels(head(points((85, 101, 85), 2))), 2)
    (folder / "electrodes.tsv").write_text("name\tx\ty\tz\tsize\nA1\t-40\t0\t0\t4.2\nA2\t12.5\t-30\t8\t4.2\n")
    (folder / "scans").mkdir(exist_ok=True)
    for seed in (1, 2, 3):
        save(folder / f"scans/sub-0{seed}.nii.gz", member((42, 50, 42), 4, seed).astype(np.uint8), 4, SCANNER)
    write_derivatives(folder)
    write_study(folder)
    (folder / "points.1D").write_text("40 0 0\n-12.5 30 8\n")
    (folder / "jobs.txt").write_text("".join(f"funcs sub{n}_WARP.nii -o sub{n}_bulk.nii\n" for n in (1, 2)))


if __name__ == "__main__":
    write_demo(Path(sys.argv[1]))
