"""Voxels that a warp marks as unmapped. Fields are (3, z, y, x) in mm, on the host."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.limits import MAX_MILLIMETRES

Field: TypeAlias = NDArray[np.float32]
Voxels: TypeAlias = NDArray[np.bool_]  # (z, y, x)

# The displacement of a voxel that maps nowhere. Even with a small weight it carries a point out of every
# image, yet it cannot overflow.
UNMAPPED = 1e18
FITTED_VOXELS = 4000  # about so many are used to find a field's affine part


def gaps_in(field: Field) -> Voxels:
    """Return where a displacement is impossibly large, because it is a gap or was interpolated from one."""
    return np.asarray(~(np.abs(field) < MAX_MILLIMETRES).all(axis=0))


def marked(field: Field, gaps: Voxels) -> Field:
    """Return a field with those voxels unmapped."""
    return np.where(gaps, np.float32(UNMAPPED), field)


def bridged(field: Field, gaps: Voxels) -> Field:
    """Return a field that runs on through its gaps, so that an iteration can pass over them.

    A gap takes the displacement of the nearest mapped voxel, carried on by the field's mean slopes.
    """
    from scipy import ndimage

    if gaps.all():
        return np.zeros_like(field)
    mapped = np.flatnonzero(~gaps)
    sample = np.random.default_rng(0).choice(mapped, FITTED_VOXELS)
    places = np.column_stack(np.unravel_index(sample, gaps.shape))
    values = field.reshape(3, -1)[:, sample].T
    slopes = np.linalg.lstsq(places - places.mean(axis=0), values - values.mean(axis=0))[0]
    nearest = ndimage.distance_transform_edt(gaps, return_distances=False, return_indices=True)[:, gaps]
    whole = field.copy()
    whole[:, gaps] = field[:, *nearest] + slopes.T @ (np.nonzero(gaps) - nearest)
    return whole


def beside(gaps: Voxels) -> Voxels:
    """Return the gaps and the voxels that touch one, even at a corner."""
    from scipy import ndimage

    return np.asarray(ndimage.maximum_filter(gaps, size=3))
