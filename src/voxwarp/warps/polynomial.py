"""Warps from 3dAllineate's parameters: twelve affine ones, then polynomial terms.

The affine ones are three each of shifts in mm, angles in degrees, scales and shears. A polynomial warp goes
on with three weights for each term, for x, y and z. It ends with the box that the polynomials span: three
coordinates of its centre, and one over its half-width.
"""

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid, Matrix, translation
from voxwarp.limits import MAX_MILLIMETRES

DEGREE_OF_COUNT = {12: 1, 64: 3, 172: 5, 364: 7, 664: 9}  # from the number of parameters
# AFNI's basis is Legendre's, scaled to these leading coefficients.
LEADING_COEFFICIENTS = (1, 1, 1, 1.5, 2, 3, 6, 10, 18, 32)
EASING_START = 0.8  # of the box's half-width

# Where each kind of parameter lies.
_SHIFTS = slice(0, 3)
_ANGLES = slice(3, 6)
_SCALES = slice(6, 9)
_SHEARS = slice(9, 12)
_WEIGHTS = slice(12, -4)
_BOX_CENTRE = slice(-4, -1)
_BOX_SCALE = -1


def check_parameters(parameters: NDArray[np.float64], name: str) -> None:
    """Refuse parameters that cannot be those of a warp. `name` is their file's, for messages."""
    if len(parameters) not in DEGREE_OF_COUNT:
        raise VoxwarpError(f"{name}: {len(parameters)} parameters, where a warp has 12, 64, 172, 364 or 664")
    scales, shears = parameters[_SCALES], parameters[_SHEARS]
    if not ((scales > 0.1) & (scales < 10)).all() or (np.abs(shears) > 0.3333).any():
        raise VoxwarpError(
            f"{name}: parameters 7-9 (scales) must lie between 0.1 and 10, and 10-12 (shears) within 1/3; "
            "a matrix is read by &read4x4"
        )
    has_box = DEGREE_OF_COUNT[len(parameters)] > 1
    if (np.abs(parameters) >= MAX_MILLIMETRES).any() or (has_box and abs(parameters[_BOX_SCALE]) < 1e-9):
        raise VoxwarpError(
            f"{name}: a parameter is too large, or the last (one over the box's half-width) is zero"
        )


def affine_from_parameters(parameters: NDArray[np.float64]) -> Matrix:
    """Return the matrix of the first twelve parameters, in DICOM mm.

    It turns about z, x and y in that order, then scales, then shears, then shifts.
    """
    rotation = np.eye(4)
    for axis, angle in zip((2, 0, 1), np.radians(parameters[_ANGLES]), strict=True):
        first, second = (axis + 1) % 3, (axis + 2) % 3
        turn = np.eye(4)
        turn[first, first] = turn[second, second] = np.cos(angle)
        turn[first, second] = np.sin(angle)
        turn[second, first] = -np.sin(angle)
        rotation = turn @ rotation
    shear = np.eye(4)
    shear[1, 0], shear[2, 0], shear[2, 1] = parameters[_SHEARS]
    return translation(parameters[_SHIFTS]) @ shear @ np.diag([*parameters[_SCALES], 1]) @ rotation


def _exponents(degree: int) -> list[tuple[int, int, int]]:
    """Return the degrees in x, y and z of each term from the quadratic ones up, in AFNI's order.

    Within one total degree the order is alphabetical (xx, xy, ...), except that x..xzz comes before x..xyz.
    """
    terms = []
    for total in range(2, degree + 1):
        group = [(i, j, total - i - j) for i in range(total, -1, -1) for j in range(total - i, -1, -1)]
        if total > 2:
            group[4], group[5] = group[5], group[4]
        terms += group
    return terms


def _basis(position: NDArray[np.float64], degree: int) -> NDArray[np.float64]:
    """Return the basis functions (degree + 1, point) at positions along one axis, where the box is -1 to 1.

    Beyond EASING_START a position eases towards 1, so the functions stay bounded outside the box.
    """
    beyond = np.maximum(np.abs(position) - EASING_START, 0)
    eased = np.clip(position, -EASING_START, EASING_START) + np.sign(position) * beyond / (1 + 5 * beyond)
    functions = []
    for order in range(degree + 1):
        legendre = Legendre.basis(order).convert(kind=Polynomial)
        functions.append(legendre(eased) * LEADING_COEFFICIENTS[order] / legendre.coef[-1])
    return np.array(functions)


def polynomial_field(parameters: NDArray[np.float64], grid: Grid) -> NDArray[np.float32]:
    """Return the warp's displacements (3, z, y, x) on `grid`, in DICOM mm, on the host."""
    degree = DEGREE_OF_COUNT[len(parameters)]
    linear = affine_from_parameters(parameters) - np.eye(4)
    if degree > 1:
        centre, scale = parameters[_BOX_CENTRE], parameters[_BOX_SCALE]
    else:
        centre, scale = np.zeros(3), 1.0
    coefficients = np.zeros((3, degree + 1, degree + 1, degree + 1))  # (component, degree in x, in y, in z)
    for (i, j, k), weights in zip(_exponents(degree), parameters[_WEIGHTS].reshape(-1, 3), strict=True):
        coefficients[:, i, j, k] = weights / scale
    nx, ny, nz = grid.shape
    field = np.empty((3, nz, ny, nx), np.float32)
    y, x = np.indices((ny, nx)).reshape(2, -1)
    for z in range(nz):
        world = grid.affine @ np.array([x, y, np.full_like(x, z), np.ones_like(x)])
        basis_x, basis_y, basis_z = (
            _basis((world[axis] - centre[axis]) * scale, degree) for axis in range(3)
        )
        # The terms are summed over their degree in z, then in y, then in x.
        curved = ((coefficients @ basis_z * basis_y).sum(axis=2) * basis_x).sum(axis=1)
        field[:, z] = (linear[:3] @ world + curved).reshape(3, ny, nx)
    return field
