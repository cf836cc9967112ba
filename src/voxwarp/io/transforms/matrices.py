"""Matrices and parameters as rows of numbers, whichever tool they are for."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Matrix, is_invertible
from voxwarp.io.text import read_table

MOTION_COLUMNS = (6, 9)  # shifts and angles; 3dvolreg's -dfile adds an index and two errors
MOST_STRETCH = 4  # the largest plausible ratio of the stretch along one direction to that along another


def are_plausible(table: NDArray[np.float64]) -> bool:
    """Return whether a table (row, column) could hold the matrices of a registration.

    Each matrix may be a row of 12 or 16 numbers, or a 4x4 block. A lone one may be 12 numbers in any shape.
    """
    if table.shape[1] == 4 and table.size % 16 == 0:
        rows = table.reshape(-1, 16)
    elif table.size == 12:
        rows = table.reshape(1, 12)
    else:
        rows = table
    if rows.shape[1] not in (12, 16):
        return False
    linear_parts = rows[:, :12].reshape(-1, 3, 4)[:, :, :3]
    stretch = np.linalg.svd(linear_parts, compute_uv=False)  # the largest comes first
    return bool((stretch[:, 0] < MOST_STRETCH * stretch[:, 2]).all())


def as_matrices(table: NDArray[np.float64], name: str) -> Matrix:
    """Return a table of numbers as matrices (n, 4, 4), or refuse it if they are not invertible affines.

    The table is one 3x4 or 4x4 block or a stack of them, 12 numbers, or rows of 12 or 16. `name` is its
    file's, for messages.
    """
    if table.shape[-2:] in ((3, 4), (4, 4)) and table.ndim <= 3:
        table = table.reshape(-1, table.shape[-2] * 4)
    elif table.shape in ((12,), (12, 1)):
        table = table.reshape(1, 12)
    if table.ndim != 2 or table.shape[1] not in (12, 16) or not table.size:
        sizes = " by ".join(map(str, table.shape))
        if table.ndim == 2 and table.shape[1] in MOTION_COLUMNS:
            raise VoxwarpError(
                f"{name}: holds {sizes} numbers, like motion parameters, whose order and units differ "
                "among tools; use the matrices that 3dvolreg -1Dmatrix_save or mcflirt -mats writes"
            )
        raise VoxwarpError(f"{name}: holds {sizes} numbers; a matrix is a row of 12, or a 3x4 or 4x4 block")
    matrices = np.tile(np.eye(4), (len(table), 1, 1))
    matrices[:, :3] = table[:, :12].reshape(-1, 3, 4)
    if table.shape[1] == 16 and not np.allclose(table[:, 12:], [0, 0, 0, 1], atol=1e-6):
        raise VoxwarpError(f"{name}: the last row of a 4x4 matrix must be 0 0 0 1")
    if not is_invertible(matrices):
        number = next(n for n, matrix in enumerate(matrices, 1) if not is_invertible(matrix))
        raise VoxwarpError(f"{name}: matrix {number} is singular or not finite")
    return matrices


def read_parameters(name: str) -> NDArray[np.float64]:
    """Return the numbers of a table that has one row or one column, as a flat array."""
    table = read_table(name)
    if min(table.shape) > 1:
        raise VoxwarpError(f"{name}: holds {len(table)} rows, where one row of parameters is needed")
    return table.ravel()
