"""A made-up head under known transforms, for registration. Points are DICOM mm, shaped (..., 3)."""

import numpy as np
from fields import FLIP, centred, places, through, write
from scipy.spatial.transform import Rotation

import voxwarp

SHAPE = (40, 46, 38)
AFFINE = centred(SHAPE, (4, 4, 4))
BRAIN = np.array([62, 76, 56])  # half-axes
_RNG = np.random.default_rng(0)
_DIRECTIONS = _RNG.normal(size=(24, 3))
_WAVES = _DIRECTIONS / np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True) * _RNG.uniform(0.1, 0.26, (24, 1))
_PHASES = _RNG.uniform(0, 7, 24)


def depth(points):
    """0 in the middle of the brain, and 1 on its surface."""
    return np.linalg.norm(points / BRAIN, axis=-1)


def t1(points, skull=False):
    """Two tissues that wind through an ellipsoid, with no symmetry."""
    white = 0.5 + 0.5 * np.tanh(np.cos(points @ _WAVES.T + _PHASES).sum(axis=-1) / 2.5)
    brain = (60 + 50 * white) * np.clip((1 - depth(points)) * 15 + 0.5, 0, 1)
    return brain + skull * 150 * np.clip(1 - np.abs(depth(points) - 1.22) / 0.1, 0, 1)


def t2(points):
    """The same head, with the two tissues' brightness the other way round."""
    inside = np.clip((1 - depth(points)) * 15 + 0.5, 0, 1)
    return 190 * inside - 1.4 * t1(points)


def rigid(degrees=10, shift=(5, -7, 3)):
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(np.radians(degrees) * np.array([0.6, 0.64, 0.48])).as_matrix()
    matrix[:3, 3] = shift
    return matrix


STRETCHED = rigid() @ np.array([[1.06, 0.04, 0, 0], [0, 0.94, -0.03, 0], [0, 0, 1.02, 0], [0, 0, 0, 1]])


def bent(points):
    """A smooth warp of up to 4 mm along each axis."""
    x, y, z = np.moveaxis(points, -1, 0)
    return points + 4 * np.stack([np.sin(y / 22 + 1), np.cos(z / 19 + x / 30), np.sin(x / 21 - y / 40)], -1)


def as_scanned(values, seed=1):
    """With a bias field of a factor of two, and Rician noise."""
    rng = np.random.default_rng(seed)
    biased = values * np.linspace(0.7, 1.4, values.shape[1])[:, None]
    return np.hypot(biased + rng.normal(0, 2, values.shape), rng.normal(0, 2, values.shape))


def master_image(affine=AFFINE, shape=SHAPE):
    return t1(places(shape, affine)), affine


def source_image(pose, head=t1, shape=(50, 52, 48), spacing=(4, 4, 4)):
    """The head that `pose` pulls onto the master, on a grid about its middle."""
    affine = centred(shape, spacing)
    affine[:3, 3] += (FLIP @ pose)[:3, 3]
    return as_scanned(head(through(np.linalg.inv(pose), places(shape, affine)))), affine


def write_pair(pose=STRETCHED):
    write("master.nii", *master_image())
    write("source.nii", *source_image(pose))


BRAIN_POINTS = places((9, 9, 9), centred((9, 9, 9), (14, 17, 13))).reshape(-1, 3)
BRAIN_POINTS = BRAIN_POINTS[depth(BRAIN_POINTS) < 0.85]


def rms(offsets):
    return np.sqrt((offsets**2).sum(axis=-1).mean())


def error_of(chain, pose):
    """How far, in mm rms, a chain sends the brain's points from where `pose` does."""
    return rms(voxwarp.xyz(chain, BRAIN_POINTS) - through(pose, BRAIN_POINTS))
