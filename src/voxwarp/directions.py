"""How each tool stores tensors and vectors, and what their values look like."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.grid import RAS_TO_DICOM, Grid, Matrix

TENSOR_INTENT = 1005  # NIfTI's symmetric matrix, as ANTs writes a tensor
EIGENVECTOR_INTENT = 2003  # what FSL's dtifit gives its V1, V2 and V3
# For each tool, the volumes that hold a tensor's xx, yy, zz, xy, xz and yz.
ORDERS = {"ants": (0, 2, 5, 1, 3, 4), "fsl": (0, 3, 5, 1, 2, 4), "mrtrix": (0, 1, 2, 3, 4, 5)}
LAYOUTS = tuple(ORDERS)
LAYOUT_OF_INTENT = {(TENSOR_INTENT, 6): "ants", (EIGENVECTOR_INTENT, 3): "fsl"}  # by intent and volumes
LPS = "lps"  # ANTs' physical vectors, which only its own command line can name

SAMPLED_ROWS = 24  # along y and along z, in the part of an image that is judged
MOSTLY = 0.8  # of the voxels that hold anything; a real fit has some that are not positive definite
FEW_FLIPS = 0.002  # of neighbours; a field of true vectors has next to none that are nearly opposite


def nearest_rotation(matrices: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the orthogonal factor of each 3 x 3 matrix's polar decomposition. It may be a reflection."""
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def _axes_of(grid: Grid) -> NDArray[np.float64]:
    return nearest_rotation(grid.affine[:3, :3] / grid.spacing)


def frame_of(layout: str, grid: Grid, placed: Grid | None = None) -> Matrix:
    """Return the matrix from the components in a file on `grid` to DICOM's axes.

    `placed` is the grid as a chain sees it, if that may differ. Directions go with the voxels.
    """
    axes, frame = _axes_of(placed or grid), np.eye(4)
    if layout == "ants":
        frame[:3, :3] = axes
    elif layout == "fsl":  # FSL reverses x in a right-handed grid
        frame[:3, :3] = axes * [-np.sign(np.linalg.det(axes)), 1, 1]
    elif layout == "mrtrix":
        frame[:3, :3] = axes @ _axes_of(grid).T @ RAS_TO_DICOM[:3, :3]
    return frame


def sampled_rows(volumes: Any) -> Any:
    """Return a view of a few whole rows of volumes (volume, z, y, x), which is enough to judge them by."""
    _, nz, ny, _ = volumes.shape
    return volumes[:, :: max(1, nz // SAMPLED_ROWS), :: max(1, ny // SAMPLED_ROWS)]


def share_positive(rows: NDArray[Any], layout: str) -> float:
    """Return the share of six volumes' filled voxels that are positive definite tensors in a layout."""
    filled = rows[:, rows.any(axis=0)].astype(float)
    xx, yy, zz, xy, xz, yz = filled[list(ORDERS[layout])]
    determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    return float(((xx > 0) & (xx * yy > xy**2) & (determinant > 0)).mean()) if filled.size else 1.0


class VectorTraits(NamedTuple):
    """What shows that three volumes hold directions whose sign means nothing."""

    are_unit: bool
    flip: bool  # some neighbours are nearly opposite, though their axes agree


def vector_traits(rows: NDArray[Any]) -> VectorTraits:
    vectors = rows.astype(float)
    lengths = np.linalg.norm(vectors, axis=0)
    is_unit = np.abs(lengths[lengths > 0] - 1) < 1e-3
    # Only the longer vectors count, since a true field does reverse where it passes through zero.
    is_long = lengths > 0.3 * np.quantile(lengths[lengths > 0], 0.9) if is_unit.size else lengths > 0
    pairs = is_long[..., 1:] & is_long[..., :-1]
    products = (vectors[..., 1:] * vectors[..., :-1]).sum(axis=0)[pairs]
    cosines = products / (lengths[..., 1:] * lengths[..., :-1])[pairs]
    flip = cosines.size and (cosines < -0.9).mean() > FEW_FLIPS and (np.abs(cosines) > 0.8).mean() > 0.35
    return VectorTraits(bool(is_unit.size and is_unit.mean() > MOSTLY), bool(flip))


def look_like_directions(rows: NDArray[Any]) -> str:
    """Return "tensors" or "vectors" if some rows of all an image's volumes seem to be those, or else ""."""
    filled = rows[:, rows.any(axis=0)]
    if not filled.size:
        return ""
    if len(rows) == 3:
        is_mask_of_each_class = np.isin(filled, (0, 1)).all() and filled.any(axis=1).sum() > 1
        return "vectors" if any(vector_traits(rows)) and not is_mask_of_each_class else ""
    for layout, order in ORDERS.items():
        # Six echoes that fade can be positive definite too, but have no value that is negative or zero.
        if (filled[list(order[3:])] <= 0).mean() > 0.1 and share_positive(rows, layout) > MOSTLY:
            return "tensors"
    return ""
