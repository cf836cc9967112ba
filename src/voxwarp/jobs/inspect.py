"""A warp in a few figures."""

from typing import Any

import numpy as np

from voxwarp.backends.protocol import Mix, Points
from voxwarp.warps.warp import Warp, kernel_for, solve_inverse


def summary(warp: Warp) -> dict[str, Any]:
    """Plain data for JSON. Lengths are mm, and x, y and z are DICOM's."""
    grid, field, backend = warp.grid, warp.field, warp.backend
    length = backend.xp.sqrt(field[0] ** 2 + field[1] ** 2 + field[2] ** 2)
    bulk, folds = backend.jacobian(field, grid.to_voxel, ("bulk",), False)
    _, residual = solve_inverse(warp, Points.of(grid), Mix.displacement(), kernel_for(warp, None))
    return {
        "name": warp.name,
        "grid": {
            "shape": list(grid.shape),
            "spacing": grid.spacing.tolist(),
            "origin": grid.affine[:3, 3].tolist(),
            "orientation": grid.orientation,
            "space": grid.space,
        },
        "displacement": {
            **{axis: [float(field[n].min()), float(field[n].max())] for n, axis in enumerate("xyz")},
            "mean": float(length.mean(dtype=np.float64)),
            "max": float(length.max()),
        },
        "jacobian": {"min": float(bulk.min()) + 1, "max": float(bulk.max()) + 1},
        "folded_voxels": folds,
        "inverse_residual": {"rms": residual.rms, "max": residual.worst, "missed_voxels": residual.misses},
    }
