"""inspect: a chain in a few figures, and in a picture."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from voxwarp.backends.protocol import FieldOutput, Points
from voxwarp.device_arrays import to_host
from voxwarp.io import pictures
from voxwarp.io.transforms.reader import ChainItem
from voxwarp.jobs.cat import CatSettings, join, read_chain
from voxwarp.jobs.session import Image, Session
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.warps.group import lengths
from voxwarp.warps.warp import WarpField


def _figures(warp: WarpField) -> dict[str, Any]:
    _, residual = warp.solve_inverse(Points.of(warp.grid), FieldOutput.total(), warp.kernel(None))
    grid, field = warp.grid, to_host(warp.field)
    bulk, folds = warp.backend.jacobian(warp.field, grid.to_voxel, ("bulk",), "afni")
    nx, ny, nz = (max(size - 1, 1) for size in grid.shape)  # the last faces have no cell to measure
    determinant, length = to_host(bulk)[0, :nz, :ny, :nx] + 1, lengths(field)
    return {
        "grid": {
            "shape": list(grid.shape),
            "spacing": grid.spacing.tolist(),
            "origin": grid.affine[:3, 3].tolist(),
            "orientation": grid.orientation,
            "space": grid.space,
            "summary": str(grid),
        },
        "displacement": {
            **{axis: [float(field[n].min()), float(field[n].max())] for n, axis in enumerate("xyz")},
            "mean": float(length.mean(dtype=np.float64)),
            "max": float(length.max()),
        },
        "jacobian": {"min": float(determinant.min()), "max": float(determinant.max())},
        "folded_voxels": folds,
        "inverse_residual": {"rms": residual.rms, "max": residual.worst, "missed_voxels": residual.misses},
    }


def inspect(
    session: Session,
    steps: Sequence[ChainItem],
    *,
    master: Image | None,
    plot: Path | None,
    underlay: Image | None,
) -> dict[str, Any]:
    """Plain data for JSON. Lengths are mm, and x, y and z are DICOM's."""
    background = None if underlay is None else session.first_volume(underlay)
    if plot:
        figure = pictures.new_figure(plot, 12, 4.6)
        session.outputs.claim(plot)
    settings = CatSettings(master=master)
    chain = read_chain(session, steps, settings, also="invert_warp quintic")
    identified = {step.name: step.identified for step in chain.steps if step.identified}
    found = {
        "name": chain.name,
        "files": [{"name": name, "taken_for": how} for name, how in identified.items()],
    }
    if not (chain.warps or master or plot):
        return found | {"matrices": chain.all_matrices()[:, :3].tolist()}
    warp = join(session, chain, settings)
    if warp.has_gaps and not plot:
        return found | {"unmapped_voxels": int((to_host(warp.field)[0] > MAX_MILLIMETRES).sum())}
    found |= _figures(warp)
    if plot:
        pictures.draw_warp(figure, warp, background)
        session.outputs.write(plot, [pictures.encode(figure, plot)])
    return found
