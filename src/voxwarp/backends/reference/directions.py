"""The primitives of `protocol.Backend` for tensors and vectors, in NumPy. Voxels are rows here."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Directions, Turning
from voxwarp.device_arrays import Array

Floats = NDArray[np.float64]

# As in kernels/common/directions.h.
LEAST_EIGENVALUE = 1e-6
LEAST_TISSUE = 0.4999
STEEPEST = 1e4
ROWS, COLUMNS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]  # of xx, yy, zz, xy, xz and yz
SQUARE = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]  # those six, as a matrix


def _rebuilt(values: Floats, vectors: Floats) -> Floats:
    """Return the six values of the matrices that have these eigenvalues, and these columns for vectors."""
    return np.einsum("nk,nik,njk->nij", values, vectors, vectors)[:, ROWS, COLUMNS]


def _with_length(vectors: Floats, lengths: Floats | float) -> Floats:
    own = np.linalg.norm(vectors, axis=1)
    return vectors * np.divide(lengths, own, out=np.zeros_like(own), where=own > 0)[:, None]


def encode_directions(stored: Array, directions: Directions) -> Array:
    rows = stored.reshape(len(stored), -1).T.astype(float)
    if directions.kind == "axes":
        unit = _with_length(rows, 1)
        channels = np.column_stack([unit[:, ROWS] * rows[:, COLUMNS], rows.any(axis=1), rows])
    else:
        values, vectors = np.linalg.eigh(rows[:, directions.order][:, SQUARE])
        values = np.where(
            values > -LEAST_EIGENVALUE * np.maximum(values[:, 2:], 0), values, np.abs(values[:, 1:2])
        )
        is_tissue = values[:, 2] > 1e-30
        logs = _rebuilt(np.log(np.maximum(values, LEAST_EIGENVALUE * values[:, 2:] + 1e-36)), vectors)
        logs[~is_tissue] = directions.background * np.eye(3)[ROWS, COLUMNS]
        channels = np.column_stack([logs, is_tissue])[:, : directions.channels]
    return np.ascontiguousarray(channels.T, np.float32).reshape(-1, *stored.shape[1:])


def _jacobians(turning: Turning, shape: tuple[int, ...], first_plane: int) -> Floats:
    """Return the chain's Jacobian (voxel, 3, 3) on a slab of the output, which is shaped (z, y, x)."""
    if turning.field is None:
        return np.tile(turning.jacobian[:3, :3], (int(np.prod(shape)), 1, 1))
    x, y, z = turning.start
    z += first_plane
    below = min(z, 1)  # planes, that the differences need
    field = turning.field[:, z - below : z + shape[0] + 1].astype(float)
    slopes = np.stack(
        [np.gradient(field, axis=axis) if field.shape[axis] > 1 else 0 * field for axis in (3, 2, 1)], -1
    )
    slopes = slopes[:, below : below + shape[0], y : y + shape[1], x : x + shape[2]].reshape(3, -1, 3)
    return np.eye(3) + slopes.transpose(1, 0, 2) @ turning.to_voxel[:3, :3]


def _carried(vectors: Floats, jacobians: Floats, turning: Turning) -> Floats:
    """Return the directions that vectors of the source have in the output, with any length."""
    first, second, third = jacobians.transpose(2, 0, 1)
    adjugates = np.stack([np.cross(second, third), np.cross(third, first), np.cross(first, second)], 1)
    before = vectors @ turning.from_source[:3, :3].T
    after = (
        np.einsum("nij,nj->ni", adjugates, before) * np.where(np.linalg.det(jacobians) < 0, -1, 1)[:, None]
    )
    return np.where(after.any(axis=1, keepdims=True), after, before) @ turning.to_output[:3, :3].T


def _turned(rows: Floats, jacobians: Floats, kind: str, turning: Turning) -> Floats:
    if kind == "vectors":
        return _with_length(_carried(rows, jacobians, turning), np.linalg.norm(rows, axis=1))
    weights = rows[:, 6:7] if rows.shape[1] > 6 else 1
    values, vectors = np.linalg.eigh((rows[:, :6] / weights)[:, SQUARE])
    principal = vectors[..., 2]
    if kind == "axes":
        principal = principal * np.where((principal * rows[:, 7:]).sum(axis=1) < 0, -1, 1)[:, None]
        return _with_length(_carried(principal, jacobians, turning), np.maximum(values.sum(axis=1), 0))
    first = _with_length(_carried(principal, jacobians, turning), 1)
    second = _carried(vectors[..., 1], jacobians, turning)
    second = _with_length(second - (first * second).sum(axis=1, keepdims=True) * first, 1)
    return _rebuilt(np.exp(np.clip(values, -87, 87)), np.stack([np.cross(first, second), second, first], -1))


def turn_directions(blended: Array, directions: Directions, turning: Turning, first_plane: int = 0) -> Array:
    rows = blended.reshape(len(blended), -1).T.astype(float)
    jacobians = _jacobians(turning, blended.shape[1:], first_plane)
    is_tissue = ~np.isnan(rows[:, 0]) & (np.abs(jacobians) < STEEPEST).all(axis=(1, 2))
    if directions.kind == "itk tensors":
        is_tissue &= np.abs(rows).sum(axis=1) > 1e-12
    elif directions.kind != "vectors":
        is_tissue &= rows[:, 6] >= LEAST_TISSUE
    turned = np.tile(np.array(directions.fill, float), (len(rows), 1))
    turned[is_tissue] = _turned(rows[is_tissue], jacobians[is_tissue], directions.kind, turning)
    stored = turned[:, np.argsort(directions.order)]
    return np.ascontiguousarray(stored.T, np.float32).reshape(-1, *blended.shape[1:])
