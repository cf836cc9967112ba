"""Tensors beside ANTs, streamlines beside MRtrix3, and points in text."""

import argparse
from pathlib import Path

import nibabel
import numpy as np
from nibabel.affines import apply_affine

from bench import phantom
from bench.peers import compare, comparison_heading, lps_field, program, save, write_itk_transforms

STREAMLINES, STEPS, POINTS = 200_000, 100, 1_000_000  # at full size


def write_tensors(shape: phantom.Shape, spacing: float) -> None:
    """Write ANTs' tensors that fill the phantom's head, with axes that turn from place to place."""
    points = phantom.points(shape, spacing)
    axis = np.moveaxis(phantom.displacement(points), 0, -1) + 0.1
    axis /= np.linalg.norm(axis, axis=-1, keepdims=True)
    rows, columns = np.tril_indices(3)
    tensors = 1.4e-3 * axis[..., rows] * axis[..., columns] + np.diag([2e-4, 3e-4, 4e-4])[rows, columns]
    tensors *= (phantom.head(points) > 1)[..., None]
    phantom.save(Path("tensors.nii"), tensors[..., 0].astype(np.float32), spacing)
    affine = nibabel.load("tensors.nii").affine
    save("tensors.nii", tensors[:, :, :, None].astype(np.float32), affine, "symmetric matrix")


def write_points(share: float) -> None:
    """Write random walks as a .tck, the warp as tcktransform takes it, and some of the points as a table."""
    rng = np.random.default_rng(0)
    count = round(share * STREAMLINES)
    steps = 0.4 * rng.standard_normal((count, 1, 3)) + 0.1 * rng.standard_normal((count, STEPS, 3))
    lines = np.clip(rng.uniform(-45, 45, (count, 1, 3)) + steps.cumsum(axis=1), -85, 85).astype(np.float32)
    nibabel.streamlines.save(nibabel.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), "tracks.tck")
    table = lines.reshape(-1, 3)[: round(share * POINTS)]
    np.savetxt("points.csv", table, "%.4f", ",", header="x,y,z", comments="")
    lps, affine = lps_field()
    places = apply_affine(affine, np.moveaxis(np.indices(lps.shape[:3]), 0, -1))
    save("positions.nii", (places + lps * [-1, -1, 1]).astype(np.float32), affine)


def streamlines() -> np.ndarray:
    return nibabel.streamlines.load("out.tck").streamlines.get_data()


def report(options: argparse.Namespace) -> None:
    write_itk_transforms()
    write_tensors(*options.size.grid((145, 174, 145), 1.25))
    write_points(options.size.coarseness**-4)
    ants, mrtrix = program("antsApplyTransforms", options), program("tcktransform", options)
    comparison_heading()
    for job, chain in (("tensors, a matrix", "-t itk.txt"), ("tensors, a warp too", "-t itk.nii -t itk.txt")):
        theirs = f"-d 3 -e 2 --float 1 -f 0.0007 -i tensors.nii -r mni_1mm.nii {chain} -o out.nii".split()
        ours = "apply tensors.nii --reorient --fill 0.0007 --master mni_1mm.nii -o out.nii "
        ours += chain.replace("-t ", "-w ")
        compare(job, ours.split(), {"antsApplyTransforms": ants + theirs} if ants else {}, options)
    theirs = f"tracks.tck positions.nii out.tck -quiet -nthreads {options.threads}".split()
    peers = {"tcktransform": mrtrix + theirs} if mrtrix else {}
    ours = "xyz tracks.tck -w itk.nii -o out.tck"
    compare("streamlines", ours.split(), peers, options, streamlines)
    ours = "xyz points.csv -w itk.nii -o out.csv"
    compare("points in text", ours.split(), {}, options, lambda: np.empty(0))
