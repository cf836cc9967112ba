"""funcs: maps of a chain's Jacobian functionals."""

from dataclasses import KW_ONLY
from typing import Annotated

from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.io.images.names import DatasetFiles
from voxwarp.io.inputs import ImageLike, PathLike
from voxwarp.io.transforms.given import ChainLike
from voxwarp.jobs.cat import Joining, plan_joining, read_chain
from voxwarp.jobs.chains import joining_cost
from voxwarp.jobs.options import FLAG, PATH, TEXT, Option
from voxwarp.jobs.request import (
    CHAIN_ARGUMENT,
    CHAIN_GRID,
    DATASET_NAMES,
    FOUR_D,
    OUTPUT_FLAGS,
    TransformRequest,
)
from voxwarp.jobs.running import Job, Plan
from voxwarp.jobs.session import Session
from voxwarp.warps.coverage import surround_for
from voxwarp.warps.derivatives import Surround
from voxwarp.warps.functionals import STENCILS, JacobianMaps


@frozen
class FuncsRequest(TransformRequest):
    chain: Annotated[ChainLike, CHAIN_ARGUMENT]
    _: KW_ONLY
    output: Annotated[PathLike, Option(PATH, f"The file to write. {DATASET_NAMES}", "NAME", OUTPUT_FLAGS)]
    bulk: Annotated[bool, Option(FLAG, "The Jacobian determinant, less 1. The default.")] = False
    shear: Annotated[bool, Option(FLAG, "Shear energy.")] = False
    vorticity: Annotated[bool, Option(FLAG, "Vorticity energy.")] = False
    all: Annotated[bool, Option(FLAG, "Bulk, shear and vorticity.")] = False
    log_jacobian: Annotated[bool, Option(FLAG, "The determinant's logarithm.")] = False
    jacobian: Annotated[
        bool, Option(FLAG, "The determinant itself, det J.", flags=("--jacobian", "--det"))
    ] = False
    stencil: Annotated[
        str,
        Option(
            TEXT,
            "Where the derivatives are taken: afni (the default), half a voxel further along each axis, or "
            "central, at the voxel's centre.",
            "KIND",
        ),
    ] = "afni"
    like: Annotated[ImageLike | None, CHAIN_GRID] = None
    four_d: Annotated[bool, FOUR_D] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._choose("stencil", STENCILS, "stencil")


@frozen_kw_only
class FuncsPlan(Plan):
    joining: Joining  # on the outer grid of `around`
    around: Surround
    functionals: list[str]
    stencil: str
    flat_faces: bool  # no derivative crosses a last face, as in AFNI
    files: DatasetFiles


def plan(request: FuncsRequest, session: Session) -> FuncsPlan:
    as_afni, all_three = request.dialect == "afni", request.all
    joining = plan_joining(
        session, read_chain(request, session, request.chain), request.like, as_afni=as_afni
    )
    asked = {
        "bulk": request.bulk or all_three,
        "shear": request.shear or all_three,
        "vorticity": request.vorticity or all_three,
        "log_jacobian": request.log_jacobian,
        "jacobian": request.jacobian,
    }
    chain = joining.chain
    around = Surround(joining.grid, joining.grid)
    if not as_afni and not chain.lone_warp(joining.grid):
        around = surround_for(chain, chain.joined_convention.view(joining.grid))
        joining = Joining(chain, around.outer)
    cost = joining_cost(joining.chain, joining.grid)
    cost.add("jacobian afni", joining.grid.voxels)
    return FuncsPlan(
        cost=cost,
        joining=joining,
        around=around,
        functionals=[name for name in asked if asked[name]] or ["bulk"],
        stencil=request.stencil,
        flat_faces=as_afni,
        files=session.writer.claim(request.output, around.inner),
    )


def run(plan: FuncsPlan, session: Session) -> None:
    warp = plan.joining.as_warp(session)
    session.write(
        plan.files, JacobianMaps(warp, plan.functionals, plan.stencil, plan.flat_faces, plan.around)
    )


JOB = Job(plan, run)
