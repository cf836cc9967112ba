"""Warps from 3dAllineate's parameters: twelve affine ones, then polynomial terms."""

import numpy as np
from numpy.polynomial import Legendre, Polynomial
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid, Matrix, translation
from voxwarp.limits import MAX_MILLIMETRES

DEGREE_OF_COUNT = {12: 1, 64: 3, 172: 5, 364: 7, 664: 9}
# AFNI's basis is Legendre's, scaled to these leading coefficients.
LEADING_COEFFICIENTS = (1, 1, 1, 1.5, 2, 3, 6, 10, 18, 32)


def check_parameters(parameters: NDArray[np.float64], name: str) -> None:
    if len(parameters) not in DEGREE_OF_COUNT:
        raise VoxwarpError(f"{name}: {len(parameters)} parameters, where a warp has 12, 64, 172, 364 or 664")
    scales, shears = parameters[6:9], parameters[9:12]
    if not ((scales > 0.1) & (scales < 10)).all() or (np.abs(shears) > 0.3333).any():
        raise VoxwarpError(
            f"{name}: parameters 7-9 (scales) must lie between 0.1 and 10, and 10-12 (shears) within 1/3; "
            "a matrix is read by &read4x4"
        )
    if (np.abs(parameters) >= MAX_MILLIMETRES).any() or (len(parameters) > 12 and abs(parameters[-1]) < 1e-9):
        raise VoxwarpError(
            f"{name}: a parameter is too large, or the last (one over the box's half-width) is zero"
        )


def affine_from_parameters(parameters: NDArray[np.float64]) -> Matrix:
    """Turn about z, x and y (degrees), scale, shear, then shift."""
    rotation = np.eye(4)
    for axis, angle in zip((2, 0, 1), np.radians(parameters[3:6]), strict=True):
        turn, a, b = np.eye(4), (axis + 1) % 3, (axis + 2) % 3
        turn[[a, b, a, b], [a, b, b, a]] = np.cos(angle), np.cos(angle), np.sin(angle), -np.sin(angle)
        rotation = turn @ rotation
    shear = np.eye(4)
    shear[[1, 2, 2], [0, 0, 1]] = parameters[9:12]
    return translation(parameters[:3]) @ shear @ np.diag([*parameters[6:9], 1]) @ rotation


def _exponents(degree: int) -> list[tuple[int, int, int]]:
    """Terms in AFNI's order: alphabetical (xx, xy, ...), but for x..xzz coming before x..xyz."""
    terms = []
    for total in range(2, degree + 1):
        group = [(i, j, total - i - j) for i in range(total, -1, -1) for j in range(total - i, -1, -1)]
        if total > 2:
            group[4], group[5] = group[5], group[4]
        terms += group
    return terms


def _basis(u: NDArray[np.float64], degree: int) -> NDArray[np.float64]:
    """Basis functions (degree + 1, ...). Beyond 0.8 the argument eases towards 1."""
    beyond = np.maximum(np.abs(u) - 0.8, 0)
    u = np.clip(u, -0.8, 0.8) + np.sign(u) * beyond / (1 + 5 * beyond)
    powers = [Legendre.basis(n).convert(kind=Polynomial) for n in range(degree + 1)]
    return np.array([p(u) * LEADING_COEFFICIENTS[n] / p.coef[-1] for n, p in enumerate(powers)])


def polynomial_field(parameters: NDArray[np.float64], grid: Grid) -> NDArray[np.float32]:
    """Displacements (3, z, y, x) on the host."""
    degree, linear = DEGREE_OF_COUNT[len(parameters)], affine_from_parameters(parameters) - np.eye(4)
    centre, scale = (parameters[-4:-1], parameters[-1]) if degree > 1 else (np.zeros(3), 1.0)
    coefficients = np.zeros((3, degree + 1, degree + 1, degree + 1))
    for exponents, weights in zip(_exponents(degree), parameters[12:-4].reshape(-1, 3), strict=True):
        coefficients[(slice(None), *exponents)] = weights / scale
    field = np.empty((3, *grid.shape[::-1]), np.float32)
    y, x = np.indices(grid.shape[1::-1]).reshape(2, -1)
    for z in range(grid.shape[2]):
        world = grid.affine @ np.array([x, y, np.full_like(x, z), np.ones_like(x)])
        bx, by, bz = (_basis((world[axis] - centre[axis]) * scale, degree) for axis in range(3))
        curved = ((coefficients @ bz * by).sum(axis=2) * bx).sum(axis=1)
        field[:, z] = (linear[:3] @ world + curved).reshape(field[:, z].shape)
    return field
