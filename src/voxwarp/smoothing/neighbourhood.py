"""AFNI's neighbourhoods: a sphere, a box, a rhombic dodecahedron (RHDD) and a truncated octahedron (TOHD).

Negative sizes count voxels, and positive ones mm.
A neighbourhood is kept as columns along z. Each is a row (dx, dy, h), for the offsets (dx, dy, -h..h).
"""

import re

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Shape
from voxwarp.limits import MAX_REACH

FEWEST_VOXELS = 19  # a local estimate needs this many
DEFAULT = "SPHERE(-4)"
DEFAULT_IN_PLANE = "SPHERE(-6)"
ANY_RADIUS = 1e18  # mm; a sphere this large holds any box, and its square still fits in float32
_SIZE_COUNTS = {"SPHERE": 1, "RECT": 3, "RHDD": 1, "TOHD": 1}


def sphere(radius: float, spacing: NDArray[np.float64], reach: NDArray[np.int64]) -> NDArray[np.int32]:
    """Return the offsets within `radius` mm, as rows of x, y and z in voxels, nearest first.

    Along each axis they go no further than `reach` voxels.
    """
    box_shape = (2 * reach[::-1] + 1).tolist()  # z, y, x
    from_corner = np.indices(box_shape, np.int32).reshape(3, -1)[::-1].T
    offsets = (from_corner - reach).astype(np.int32)
    # Single precision, as in AFNI, decides the voxels that lie exactly on the surface.
    squares = ((offsets.astype(np.float32) * spacing.astype(np.float32)) ** 2).sum(axis=1)
    inside = squares <= np.float32(radius) ** 2
    return offsets[inside][np.argsort(squares[inside], kind="stable")]


def _kind_and_sizes(text: str) -> tuple[str, NDArray[np.float64]]:
    """Parse a neighbourhood into its kind, and its signed size along each of x, y and z."""
    refusal = f"nbhd '{text[:80]}': write SPHERE(r), RECT(a,b,c), RHDD(r), TOHD(r) or NULL"
    match = re.fullmatch(r"\s*(SPHERE|RECT|RHDD|TOHD)\(([^()]*)\)\s*", text, re.I)
    if not match:
        raise VoxwarpError(refusal)
    kind = match[1].upper()
    try:
        sizes = np.array(match[2].split(","), float)
    except ValueError:
        raise VoxwarpError(refusal) from None
    if len(sizes) != _SIZE_COUNTS[kind] or not np.isfinite(sizes).all():
        raise VoxwarpError(refusal)
    return kind, np.broadcast_to(sizes, 3)


def _as_columns(offsets: NDArray[np.int32]) -> NDArray[np.int32]:
    """Return the columns of offsets that come nearest first. They are sorted by dy, then h, then dx."""
    # The offsets run outwards, so each column's last is its tallest.
    heights = {(dx, dy): abs(dz) for dx, dy, dz in offsets.tolist()}
    ordered = sorted((dy, height, dx) for (dx, dy), height in heights.items())
    return np.array([(dx, dy, height) for dy, height, dx in ordered], np.int32)


def parse_neighbourhood(
    text: str | None, spacing: NDArray[np.float64], across: int | None
) -> NDArray[np.int32] | None:
    """Return the columns of the neighbourhood that `text` names, or of the default one; None for NULL.

    `spacing` is the size of a voxel in mm. Given the axis `across` the slices, all but a box keep to one
    slice.
    """
    if not text:
        text = DEFAULT if across is None else DEFAULT_IN_PLANE
    if text.upper() == "NULL" or text.startswith("0"):
        return None
    kind, sizes = _kind_and_sizes(text)
    voxel_sizes = np.where(sizes < 0, 1, spacing)  # in the units of `sizes`
    extents = np.minimum(np.abs(sizes), 1e30).astype(np.float32)
    reach = np.floor(extents / voxel_sizes.astype(np.float32))
    if across is not None and kind != "RECT":
        reach[across] = 0
    if reach.max() > MAX_REACH:
        raise VoxwarpError(f"nbhd '{text}': reaches {reach.max():.3g} voxels; the limit is {MAX_REACH}")
    radius = abs(sizes[0]) if kind == "SPHERE" else ANY_RADIUS
    offsets = sphere(radius, voxel_sizes, reach.astype(np.int64))
    distances = np.sort(np.abs(offsets.astype(np.float32) * voxel_sizes.astype(np.float32)), axis=1)
    if kind == "RHDD":
        offsets = offsets[distances[:, 1:].sum(axis=1) <= extents[0]]
    elif kind == "TOHD":
        offsets = offsets[distances.sum(axis=1) <= 1.5 * extents[0]]
    if len(offsets) < FEWEST_VOXELS:
        raise VoxwarpError(f"nbhd '{text}': holds {len(offsets)} voxels; an estimate needs {FEWEST_VOXELS}")
    return _as_columns(offsets)


def voxel_count(columns: NDArray[np.int32]) -> int:
    """Return how many voxels a neighbourhood holds."""
    return int((2 * columns[:, 2] + 1).sum())


def within_box(columns: NDArray[np.int32], shape: Shape) -> NDArray[np.int32]:
    """Return a neighbourhood without the offsets that can never fall inside a region's box of that shape."""
    kept = columns[(np.abs(columns[:, :2]) < shape[:2]).all(axis=1)]
    tallest = shape[2] - 3  # from the mask's first plane to its last; the box has an empty one at each end
    kept[:, 2] = np.minimum(kept[:, 2], tallest)
    return kept
