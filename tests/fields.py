"""Analytic images and warps, written and read with nibabel. Points are DICOM mm, shaped (..., 3)."""

import itertools

import nibabel
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])  # RAS to DICOM, and back
SHAPE = (22, 19, 17)
INNER = (slice(6, -6),) * 3
MATRIX = np.array([[0.99, 0.04, 0, 0.7], [-0.04, 1.01, 0.02, -0.4], [0.01, -0.02, 0.98, 0.3], [0, 0, 0, 1]])
ORIENTATIONS = [
    np.column_stack([axes, signs])
    for axes in itertools.permutations(range(3))
    for signs in itertools.product((1, -1), repeat=3)
]


def centred(shape=SHAPE, spacing=(2, 2.5, 3), degrees=(0, 0, 0)):
    """A RAS affine."""
    affine = np.eye(4)
    affine[:3, :3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix() * spacing
    affine[:3, 3] = -affine[:3, :3] @ (np.array(shape) - 1) / 2
    return affine


AFFINE = centred()


def through(matrix, points):
    return nibabel.affines.apply_affine(matrix, points)


def places(shape=SHAPE, affine=AFFINE):
    return through(FLIP @ affine, np.moveaxis(np.indices(shape[:3]), 0, -1))


def waves(points, phase=0.0):
    """A smooth displacement of up to 1.5 mm."""
    x, y, z = np.moveaxis(points, -1, 0)
    return 1.5 * np.stack(
        [np.sin(y / 12 + z / 15 + phase), np.cos(x / 11 - z / 14 + phase), np.sin(x / 13 + z / 16 - phase)],
        -1,
    )


def moved(points, phase=0.0):
    return points + waves(points, phase)


def pattern(points):
    x, y, z = np.moveaxis(points, -1, 0)
    return 100 + 40 * np.sin(x / 7) * np.cos(y / 9) + 25 * np.sin(z / 10 + x / 12)


def image(data, affine=AFFINE, space=1):
    data = np.asarray(data)
    made = nibabel.Nifti1Image(data.astype(np.float32) if data.dtype == float else data, affine)
    made.set_sform(affine, space)
    made.set_qform(affine, space)
    made.header["pixdim"][4] = 2.5
    return made


def write(name, data, affine=AFFINE, space=1):
    nibabel.save(image(data, affine, space), name)
    return name


def write_warp(name="warp.nii", function=waves, shape=SHAPE, affine=AFFINE, space=4):
    return write(name, function(places(shape, affine))[:, :, :, None], affine, space)


def write_pattern(name="anat.nii", shape=SHAPE, affine=AFFINE):
    return write(name, pattern(places(shape, affine)), affine)


def write_matrices(name="m.1D", matrices=MATRIX):
    np.savetxt(name, np.reshape(matrices, (-1, 16))[:, :12])
    return name


def write_group(count=3):
    return [write_warp(f"s{n}.nii", lambda at, n=n: waves(at, n)) for n in range(count)]


def noise(sigma, shape=(26, 24, 22), volumes=6, seed=0):
    """Stationary Gaussian noise (x, y, z, volume) of unit variance. `sigma` is in voxels."""
    white = np.random.default_rng(seed).standard_normal((*shape, volumes))
    smooth = ndimage.gaussian_filter(white, (*np.broadcast_to(sigma, 3), 0), mode="wrap")
    return smooth / smooth.std()


def read(name):
    data = np.asanyarray(nibabel.load(name, mmap=False).dataobj)
    return data[:, :, :, 0] if data.ndim == 5 else data


def close(found, expected, within, where=()):
    np.testing.assert_allclose(
        np.asarray(found)[where],
        np.broadcast_to(expected, np.shape(found))[where],
        0,
        within,
        equal_nan=False,
    )
