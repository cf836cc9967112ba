"""inspect: a chain in a few figures, and in a picture."""

from dataclasses import KW_ONLY
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from voxwarp.backends.protocol import FieldOutput, Points
from voxwarp.backends.workload import Workload
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.io import pictures
from voxwarp.io.inputs import ImageLike, PathLike
from voxwarp.io.transforms.given import ChainLike
from voxwarp.jobs.cat import Joining, plan_joining
from voxwarp.jobs.chains import add_inverse, joining_cost
from voxwarp.jobs.options import IMAGE, PATH, Option
from voxwarp.jobs.request import CHAIN_ARGUMENT, CHAIN_GRID, TransformRequest
from voxwarp.jobs.running import Job, Plan
from voxwarp.jobs.session import Session
from voxwarp.messages import hushed
from voxwarp.volume import Series
from voxwarp.warps.chain import StepChain
from voxwarp.warps.coverage import surround_for
from voxwarp.warps.derivatives import functionals
from voxwarp.warps.group import lengths
from voxwarp.warps.warp import WarpField


@frozen
class InspectRequest(TransformRequest):
    chain: Annotated[ChainLike, CHAIN_ARGUMENT]
    _: KW_ONLY
    plot: Annotated[
        PathLike | None,
        Option(PATH, "Draw the deformed grid and the log-Jacobian, as .png, .pdf, .svg or .jpg.", "PNG"),
    ] = None
    underlay: Annotated[
        ImageLike | None, Option(IMAGE, "An image to draw them over.", "FILE", unused="it is only for `plot`")
    ] = None
    like: Annotated[ImageLike | None, CHAIN_GRID] = None


@frozen_kw_only
class InspectPlan(Plan):
    chain: StepChain
    joining: Joining | None  # None where only its matrices are shown
    picture: tuple[Path, Any] | None  # with its figure
    underlay: Series | None


def plan(request: InspectRequest, session: Session) -> InspectPlan:
    picture = underlay = joining = None
    if request.plot:
        picture = Path(request.plot), pictures.new_figure(Path(request.plot), 12, 4.6)
        session.outputs.claim(picture[0])
        if request.underlay is not None:
            underlay = session.inputs.first_volume(request.underlay)
    chain, cost = session.reader().chain(request.chain), Workload()
    if chain.warps or request.like is not None or picture:
        joining = plan_joining(session, chain, request.like)
        cost = joining_cost(joining.chain, joining.grid)
        add_inverse(cost, chain.joined_convention.kernel or "quintic", joining.grid.voxels)
    return InspectPlan(cost=cost, chain=chain, joining=joining, picture=picture, underlay=underlay)


def _figures(warp: WarpField, chain: StepChain) -> dict[str, Any]:
    """Return a warp's grid, its range of displacements and Jacobians, its folds, and how well it inverts."""
    grid, field = warp.grid, to_host(warp.field).reshape(3, 1, 1, -1)
    _, residual = warp.solve_inverse(Points.of(grid), FieldOutput.total(), warp.kernel(None))
    around = surround_for(chain, grid)
    with hushed():  # what there is to say was said of `warp`
        wider = chain.as_warp(around.outer) if around.is_larger else warp
    maps, folds = functionals(wider, ("jacobian",), "inward", around)
    determinant = to_host(maps)
    if warp.has_gaps:
        field, determinant = field[..., ~warp.unmapped.ravel()], determinant[~np.isnan(determinant)]
        if not determinant.size:
            raise VoxwarpError(f"{warp.name}: marks all its voxels as unmapped, or nearly all")
    length = lengths(field)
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


def run(plan: InspectPlan, session: Session) -> dict[str, Any]:
    """Return the description as plain data for JSON. Lengths are mm, and x, y and z are DICOM's."""
    identified = {step.name: step.identified for step in plan.chain.steps if step.identified}
    found: dict[str, Any] = {
        "name": plan.chain.name,
        "files": [{"name": name, "taken_for": how} for name, how in identified.items()],
    }
    if not plan.joining:
        return found | {"matrices": plan.chain.all_matrices()[:, :3].tolist()}
    warp = plan.joining.as_warp(session)
    if warp.has_gaps:
        found["unmapped_voxels"] = int(warp.unmapped.sum())
    found |= _figures(warp, plan.joining.chain.on(session.backend).rooted())
    if plan.picture:
        path, figure = plan.picture
        pictures.draw_warp(figure, warp, plan.underlay)
        session.outputs.write(path, [pictures.encode(figure, path)])
    return found


JOB = Job(plan, run)
