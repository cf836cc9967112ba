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
    """Return the 3x3 rotation of a quaternion, times the quaternion's squared length."""
    cross = np.cross(np.eye(3), vector)
    return (scalar**2 - vector @ vector) * np.eye(3) + 2 * np.outer(vector, vector) + 2 * scalar * cross


def _versor(parameters: Numbers) -> Numbers:
    """Return the 3x3 rotation whose unit quaternion has the first three parameters as its vector."""
    vector = parameters[:3] / max(1.0, float(np.linalg.norm(parameters[:3])))
    scalar = max(0.0, 1 - float(vector @ vector)) ** 0.5
    return _quaternion(vector, scalar)


def _euler(angles: Numbers, about_x_first: bool) -> Numbers:
    """Return the 3x3 rotation for angles about x, y and z, in radians. By default ITK turns about y first."""
    about_x, about_y, about_z = (
        _quaternion(np.sin(angle / 2) * axis, np.cos(angle / 2))
        for angle, axis in zip(angles, np.eye(3), strict=True)
    )
    if about_x_first:
        return about_z @ about_y @ about_x
    return about_z @ about_x @ about_y


def _versor_plus_scales(parameters: Numbers) -> Numbers:
    """Return a rotation with three scales added to its diagonal. ITK does not multiply by them here."""
    return _versor(parameters) + np.diag(parameters[6:9] - 1)


def _versor_plus_scales_and_skews(parameters: Numbers) -> Numbers:
    """Return a rotation with three scales added to its diagonal, and six skews added to its other entries."""
    skews = np.insert(parameters[9:], [0, 3, 6], 0).reshape(3, 3)
    return _versor_plus_scales(parameters) + skews


def _versor_times_scales_and_skews(parameters: Numbers) -> Numbers:
    """Return the product of a rotation, three scales, and an upper triangle of three skews."""
    xy, xz, yz = parameters[9:12]
    return _versor(parameters) @ np.diag(parameters[6:9]) @ np.array([[1, xy, xz], [0, 1, yz], [0, 0, 1]])


class _Kind(NamedTuple):
    """How one of ITK's linear transforms lays out its parameters."""

    length: int  # the number of parameters
    linear: Callable[[Numbers], Numbers] | None  # makes the 3x3 part from them; None for Euler's angles
    shift: int | None = None  # the index at which the translation starts; None if there is none
    centre: int | None = None  # the index at which the centre starts; None if it is in the fixed parameters


_AFFINE = _Kind(12, lambda parameters: parameters[:9].reshape(3, 3), shift=9)
LINEAR_KINDS = {
    "AffineTransform": _AFFINE,
    "MatrixOffsetTransformBase": _AFFINE,
    "Rigid3DTransform": _AFFINE,
    "ScalableAffineTransform": _AFFINE,
    "FixedCenterOfRotationAffineTransform": _AFFINE,
    "CenteredAffineTransform": _Kind(15, _AFFINE.linear, shift=12, centre=9),
    "Euler3DTransform": _Kind(6, None, shift=3),
    "CenteredEuler3DTransform": _Kind(9, None, shift=6, centre=3),
    "VersorTransform": _Kind(3, _versor),
    "VersorRigid3DTransform": _Kind(6, _versor, shift=3),
    "QuaternionRigidTransform": _Kind(
        7, lambda parameters: _quaternion(parameters[:3], parameters[3]), shift=4
    ),
    "Similarity3DTransform": _Kind(7, lambda parameters: _versor(parameters) * parameters[6], shift=3),
    "ScaleVersor3DTransform": _Kind(9, _versor_plus_scales, shift=3),
    "ScaleSkewVersor3DTransform": _Kind(15, _versor_plus_scales_and_skews, shift=3),
    "ComposeScaleSkewVersor3DTransform": _Kind(12, _versor_times_scales_and_skews, shift=3),
    "ScaleTransform": _Kind(3, np.diag),
    "ScaleLogarithmicTransform": _Kind(3, lambda parameters: np.diag(np.exp(parameters))),
    "TranslationTransform": _Kind(3, lambda _: np.eye(3), shift=0),
    "IdentityTransform": _Kind(0, lambda _: np.eye(3)),
}
_WITHOUT_CENTRE = ("TranslationTransform", "IdentityTransform")


@np.errstate(all="ignore")
def linear_matrix(kind: str, parameters: Numbers, fixed: Numbers, name: str) -> Matrix:
    """Return the matrix (1, 4, 4), in LPS mm, of a transform of one of the LINEAR_KINDS.

    `fixed` holds ITK's fixed parameters. `name` is the file's, for messages.
    """
    layout = LINEAR_KINDS[kind]
    centre: Numbers
    if kind in _WITHOUT_CENTRE:
        centre = np.zeros(3)
    elif layout.centre is None:
        centre = fixed[:3]
    else:
        centre = parameters[layout.centre : layout.centre + 3]
    if len(parameters) != layout.length or len(centre) < 3 or not np.isfinite(parameters).all():
        raise VoxwarpError(f"{name}: its {kind} does not have {layout.length} finite parameters and a centre")

    matrix = np.eye(4)
    if layout.shift is not None:
        matrix[:3, 3] = parameters[layout.shift : layout.shift + 3]
    if layout.linear:
        matrix[:3, :3] = layout.linear(parameters)
    else:
        # A fourth fixed parameter, if there is one, chooses the order of the rotations.
        matrix[:3, :3] = _euler(parameters[:3], about_x_first=bool(fixed[3:4].any()))
    return as_matrices(translation(centre) @ matrix @ translation(-centre), name)
