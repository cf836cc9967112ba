"""What the stored pickles were made from, and the script that made them.

To add those of a release, install it and run `python tests/stored/make.py FOLDER DEVICE` with `tests` on
PYTHONPATH. Never write over a stored file: each stands for those that users keep.
"""

import contextlib
import pickle
import sys
import tempfile
from pathlib import Path

import nibabel
import numpy as np
from fields import MATRIX, centred, image, noise, pattern, places, through, write_matrices, write_warp

import voxwarp

SHAPE = (6, 5, 5)
STRAIGHT = centred(SHAPE, (4, 5, 6))
OBLIQUE = centred(SHAPE, (4, 5, 6), (9, -14, 21))
# Each warp holds a linear map, so that its inverse and its values between voxels are known exactly.
FIRST = np.array([[1.05, 0.02, 0, 0.3], [-0.03, 1.04, 0.01, -0.2], [0.02, 0, 1.06, 0.4], [0, 0, 0, 1]])
SECOND = np.array([[1.02, 0, -0.04, -0.5], [0.01, 1.06, 0, 0.3], [0, 0.03, 1.03, 0.2], [0, 0, 0, 1]])
MOTION = np.array([centred((2 + n, 1, 2), 1, (n, -2 * n, 1.5)) for n in range(3)])
SERIES = pattern(places(SHAPE, OBLIQUE))[..., None] + [0, 10, 20]
NOISE_SHAPE, NOISE_VOLUMES = (8, 8, 8), 40
NOISE_AFFINE = centred(NOISE_SHAPE, (2, 3, 4))
NOISE_SIGMA = 0.9  # voxels


def displacements(matrix):
    return lambda points: through(matrix, points) - points


def write_itk_warp(name):
    field = image(displacements(FIRST)(places(SHAPE, OBLIQUE))[:, :, :, None], OBLIQUE)
    field.header.set_intent("vector")
    nibabel.save(field, name)


def write_itk_spline(name):
    """A cubic B-spline whose coefficients are linear in their places is that same linear map."""
    knots = np.moveaxis(np.indices((5, 5, 5)), 0, -1) * 12.0 - 24
    coefficients = " ".join(map(str, displacements(SECOND)(knots).T.ravel()))
    Path(name).write_text(
        "#Insight Transform File V1.0\n#Transform 0\nTransform: BSplineTransform_double_3_3\n"
        f"Parameters: {coefficients}\nFixedParameters: 5 5 5 -24 -24 -24 12 12 12 1 0 0 0 1 0 0 0 1\n"
    )


def results(device):
    """Write the inputs into the working folder, and return each result by the name of its file."""
    on = {"device": device, "threads": 1}
    nibabel.save(image(SERIES, OBLIQUE), "series.nii")
    write_warp("first.nii", displacements(FIRST), SHAPE, STRAIGHT)
    write_warp("second.nii", displacements(SECOND), SHAPE, STRAIGHT)
    write_matrices("matrix.1D", MATRIX)
    write_matrices("motion.1D", MOTION)
    write_itk_warp("itk.nii")
    write_itk_spline("spline.txt")

    used = voxwarp.load_warp("first.nii", **on)  # and used, as a kept warp would have been
    assert used.folds == 0
    used.invert()
    used.jacobian()
    rough = noise(NOISE_SIGMA, (20, 20, 20), NOISE_VOLUMES)[:8, :8, :8]
    return {
        "volume": voxwarp.load("series.nii", **on),
        "warp": used,
        "itk_warp": voxwarp.load_warp("itk.nii", **on),
        "chain": voxwarp.load_chain("matrix.1D first.nii INV(second.nii) motion.1D", **on),
        "spline_chain": voxwarp.load_chain("spline.txt", **on),
        "smoothness": voxwarp.fwhm((rough, NOISE_AFFINE), local=True, **on),
    }


def main(folder, device):
    folder = Path(folder).absolute()
    folder.mkdir()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name, result in results(device).items():
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
