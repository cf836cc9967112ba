"""AFNI's neighbourhoods, SPHERE(r) and RECT(a,b,c). Negative sizes count voxels, positive ones mm."""

import re

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.grid import Shape
from voxwarp.limits import MAX_REACH

FEWEST_VOXELS = 19


def sphere(radius: float, spacing: NDArray[np.float64], reach: NDArray[np.int64]) -> NDArray[np.int32]:
    """Offsets (n, 3) within `radius` mm and `reach` voxels, nearest first."""
    offsets = (np.indices((2 * reach[::-1] + 1).tolist(), np.int32).reshape(3, -1)[::-1].T - reach).astype(
        np.int32
    )
    # Single precision, as in AFNI, decides the voxels that lie exactly on the surface.
    squares = ((offsets.astype(np.float32) * spacing.astype(np.float32)) ** 2).sum(axis=1)
    inside = squares <= np.float32(radius) ** 2
    return offsets[inside][np.argsort(squares[inside], kind="stable")]


def _sizes(text: str) -> tuple[str, NDArray[np.float64]]:
    match = re.fullmatch(r"\s*(SPHERE|RECT)\(([^()]*)\)\s*", text, re.I)
    try:
        sizes = np.array(match[2].split(",") if match else [], float)
    except ValueError:
        sizes = np.zeros(0)
    if not match or len(sizes) != (1 if match[1].upper() == "SPHERE" else 3) or not np.isfinite(sizes).all():
        kind = Unsupported if re.match(r"(?i)\s*(RHDD|TOHD)\(", text) else VoxwarpError  # AFNI's other shapes
        raise kind(f"nbhd '{text[:80]}': write SPHERE(r), RECT(a,b,c) or NULL")
    return match[1].upper(), np.broadcast_to(sizes, 3)


def parse_neighbourhood(
    text: str | None, spacing: NDArray[np.float64], across: int | None
) -> NDArray[np.int32] | None:
    """Rows (dx, dy, h), each a column from -h to h along z; None for NULL.

    Given the axis `across` the slices, a sphere is a disc within the slice.
    """
    text = text or ("SPHERE(-6)" if across is not None else "SPHERE(-4)")
    if text.upper() == "NULL" or text.startswith("0"):
        return None
    kind, sizes = _sizes(text)
    steps = np.where(sizes < 0, 1, spacing)
    reach = np.floor(np.minimum(np.abs(sizes), 1e30).astype(np.float32) / steps.astype(np.float32))
    if across is not None and kind == "SPHERE":
        reach[across] = 0
    if reach.max() > MAX_REACH:
        raise VoxwarpError(f"nbhd '{text}': reaches {reach.max():.3g} voxels; the limit is {MAX_REACH}")
    offsets = sphere(abs(sizes[0]) if kind == "SPHERE" else 1e18, steps, reach.astype(np.int64))
    if len(offsets) < FEWEST_VOXELS:
        raise VoxwarpError(f"nbhd '{text}': holds {len(offsets)} voxels; an estimate needs {FEWEST_VOXELS}")
    # The offsets run outwards, so each column's last is its tallest.
    heights = {(dx, dy): abs(dz) for dx, dy, dz in offsets.tolist()}
    return np.array(
        sorted(((dx, dy, h) for (dx, dy), h in heights.items()), key=lambda c: (c[1], c[2], c[0])), np.int32
    )


def voxel_count(columns: NDArray[np.int32]) -> int:
    return int((2 * columns[:, 2] + 1).sum())


def within_box(columns: NDArray[np.int32], shape: Shape) -> NDArray[np.int32]:
    """The same neighbourhood, less what can never fall inside the box."""
    kept = columns[(np.abs(columns[:, :2]) < shape[:2]).all(axis=1)]
    kept[:, 2] = np.minimum(kept[:, 2], shape[2] - 3)
    return kept
