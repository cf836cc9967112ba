"""ITK's linear transforms, from their parameters to a matrix. Each acts about its centre, and then shifts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Matrix, translation
from voxwarp.io.transforms.matrices import as_matrices

Numbers = NDArray[np.float64]


def _quaternion(vector: Numbers, scalar: float) -> Numbers:
    """A rotation, times the quaternion's squared length."""
    cross = np.cross(np.eye(3), vector)
    return (scalar**2 - vector @ vector) * np.eye(3) + 2 * np.outer(vector, vector) + 2 * scalar * cross


def _versor(p: Numbers) -> Numbers:
    vector = p[:3] / max(1.0, float(np.linalg.norm(p[:3])))
    return _quaternion(vector, max(0.0, 1 - float(vector @ vector)) ** 0.5)


def _euler(angles: Numbers, about_x_first: bool) -> Numbers:
    x, y, z = (
        _quaternion(np.sin(a / 2) * axis, np.cos(a / 2)) for a, axis in zip(angles, np.eye(3), strict=True)
    )
    return z @ y @ x if about_x_first else z @ x @ y


def _off_diagonal(six: Numbers) -> Numbers:
    return np.insert(six, [0, 3, 6], 0).reshape(3, 3)


def _sheared(p: Numbers) -> Numbers:
    return _versor(p) @ np.diag(p[6:9]) @ np.array([[1, p[9], p[10]], [0, 1, p[11]], [0, 0, 1]])


class _Kind(NamedTuple):
    length: int  # of its parameters
    linear: Callable[[Numbers], Numbers] | None  # the 3x3 part, from them; None for Euler's angles
    shift: int | None = None  # where among them that starts
    centre: int | None = None  # likewise; by default it is the fixed parameters


_AFFINE = _Kind(12, lambda p: p[:9].reshape(3, 3), 9)
LINEAR_KINDS = {
    **dict.fromkeys(("AffineTransform", "MatrixOffsetTransformBase", "Rigid3DTransform"), _AFFINE),
    **dict.fromkeys(("ScalableAffineTransform", "FixedCenterOfRotationAffineTransform"), _AFFINE),
    "CenteredAffineTransform": _AFFINE._replace(length=15, shift=12, centre=9),
    "Euler3DTransform": _Kind(6, None, 3),
    "CenteredEuler3DTransform": _Kind(9, None, 6, 3),
    "VersorTransform": _Kind(3, _versor),
    "VersorRigid3DTransform": _Kind(6, _versor, 3),
    "QuaternionRigidTransform": _Kind(7, lambda p: _quaternion(p[:3], p[3]), 4),
    "Similarity3DTransform": _Kind(7, lambda p: _versor(p) * p[6], 3),
    # These two add their scales and skews to the rotation, and do not multiply by them.
    "ScaleVersor3DTransform": _Kind(9, lambda p: _versor(p) + np.diag(p[6:] - 1), 3),
    "ScaleSkewVersor3DTransform": _Kind(
        15, lambda p: _versor(p) + np.diag(p[6:9] - 1) + _off_diagonal(p[9:]), 3
    ),
    "ComposeScaleSkewVersor3DTransform": _Kind(12, _sheared, 3),
    "ScaleTransform": _Kind(3, np.diag),
    "ScaleLogarithmicTransform": _Kind(3, lambda p: np.diag(np.exp(p))),
    "TranslationTransform": _Kind(3, lambda _: np.eye(3), 0),
    "IdentityTransform": _Kind(0, lambda _: np.eye(3)),
}
_WITHOUT_CENTRE = ("TranslationTransform", "IdentityTransform")


@np.errstate(all="ignore")
def linear_matrix(kind: str, parameters: Numbers, fixed: Numbers, name: str) -> Matrix:
    """(1, 4, 4) in LPS mm, for one of LINEAR_KINDS. `name` is its file's."""
    count, linear, shift, own_centre = LINEAR_KINDS[kind]
    centre = fixed[:3] if own_centre is None else parameters[own_centre:][:3]
    centre = np.zeros(3) if kind in _WITHOUT_CENTRE else centre
    if len(parameters) != count or len(centre) < 3 or not np.isfinite(parameters).all():
        raise VoxwarpError(f"{name}: its {kind} does not have {count} finite parameters and a centre")
    matrix = translation(0 if shift is None else parameters[shift:][:3])
    matrix[:3, :3] = linear(parameters) if linear else _euler(parameters[:3], bool(fixed[3:4].any()))
    return as_matrices(translation(centre) @ matrix @ translation(-centre), name)
