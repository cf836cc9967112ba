"""funcs: maps of a chain's Jacobian functionals."""

from collections.abc import Callable
from dataclasses import KW_ONLY, replace
from functools import partial
from pathlib import Path
from typing import Annotated

from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.groups import each_of, folders_apart, matches_of, one_for_each, stem_of
from voxwarp.io.images.names import DatasetFiles
from voxwarp.io.inputs import ImageLike, Inputs, PathLike
from voxwarp.io.transforms.given import ChainLike
from voxwarp.io.transforms.raw_files import transform_exists
from voxwarp.jobs.cat import Joining, plan_joining, read_chain
from voxwarp.jobs.chains import joining_cost
from voxwarp.jobs.options import FLAG, PATH, TEXT, Option, as_list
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
from voxwarp.messages import note, warn
from voxwarp.warps.coverage import surround_for
from voxwarp.warps.derivatives import Surround
from voxwarp.warps.functionals import STENCILS, JacobianMaps
from voxwarp.warps.grammar import Link, parse_chain

USUAL_WARPS = 2  # a chain with more is probably a group's


@frozen
class FuncsRequest(TransformRequest):
    chain: Annotated[ChainLike, CHAIN_ARGUMENT]
    _: KW_ONLY
    output: Annotated[
        PathLike,
        Option(PATH, f"The file to write, or with `each` the folder. {DATASET_NAMES}", "NAME", OUTPUT_FLAGS),
    ]
    each: Annotated[
        bool, Option(FLAG, "Take each argument, or each match of a wildcard, for one subject's own chain.")
    ] = False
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
class MapsPlan(Plan):
    """The maps of one chain."""

    joining: Joining  # on the outer grid of `around`
    around: Surround
    functionals: list[str]
    stencil: str
    flat_faces: bool  # no derivative crosses a last face, as in AFNI


@frozen_kw_only
class FuncsPlan(Plan):
    # For each subject, its files and what plans its maps. A group's warps are read one at a time.
    subjects: list[tuple[DatasetFiles, Callable[[], MapsPlan]]]


def _functionals(request: FuncsRequest) -> list[str]:
    all_three = request.all
    asked = {
        "bulk": request.bulk or all_three,
        "shear": request.shear or all_three,
        "vorticity": request.vorticity or all_three,
        "log_jacobian": request.log_jacobian,
        "jacobian": request.jacobian,
    }
    return [name for name in asked if asked[name]] or ["bulk"]


def _plan_maps(request: FuncsRequest, session: Session, given: ChainLike) -> MapsPlan:
    as_afni = request.dialect == "afni"
    chain, grid = plan_joining(session, read_chain(request, session, given), request.like, as_afni=as_afni)
    around = Surround(grid, grid)
    if not as_afni and not chain.lone_warp(grid):
        around = surround_for(chain, chain.joined_convention.view(grid))
    cost = joining_cost(chain, around.outer)
    cost.add("jacobian afni", around.outer.voxels)
    return MapsPlan(
        cost=cost,
        joining=Joining(chain, around.outer),
        around=around,
        functionals=_functionals(request),
        stencil=request.stencil,
        flat_faces=as_afni,
    )


def _chains_in(text: str, inputs: Inputs) -> dict[str, list[Link]]:
    """Return a chain for each subject that the wildcards in `text` stand for, by the file that names it.

    That is the first wildcard's match, or else the first step. A step without a wildcard is everyone's.
    """
    links = parse_chain(text, lambda name: transform_exists(name) or bool(matches_of(name, inputs)))
    leading = next((link for link in links if matches_of(link.name, inputs)), links[0])
    subjects = each_of([leading.name], inputs)
    steps = []
    for link in links:
        if link is leading:
            names = subjects
        elif each_of([link.name], inputs) == [link.name]:
            names = [link.name] * len(subjects)
        else:
            names = one_for_each(subjects, [link.name], inputs, f"matches of {link.name}")
        steps.append([replace(link, name=name, word=link.word.replace(link.name, name)) for name in names])
    return dict(zip(subjects, map(list, zip(*steps, strict=True)), strict=True))


def _plan_each(request: FuncsRequest, session: Session) -> FuncsPlan:
    """Claim a file for each subject, which is named after its first transform of its own."""
    named = [one for text in as_list(request.chain) for one in _chains_in(text, session.inputs).items()]
    paths, chains = [Path(name) for name, _ in named], [chain for _, chain in named]
    first = _plan_maps(request, session, chains[0])
    ending = first.functionals[0] if len(first.functionals) == 1 else "funcs"
    names = [f"{stem_of(path)}_{ending}.nii.gz" for path in paths]
    subjects: list[tuple[DatasetFiles, Callable[[], MapsPlan]]] = []
    for chain, name, folder in zip(
        chains, names, folders_apart(Path(request.output), paths, names), strict=True
    ):
        session.outputs.make_folder(folder)
        files = session.writer.claim(folder / name, first.around.inner)
        subjects.append((files, partial(_plan_maps, request, session, chain)))
    return FuncsPlan(cost=first.cost.repeated(len(chains)), subjects=subjects)


def plan(request: FuncsRequest, session: Session) -> FuncsPlan:
    if request.each:
        return _plan_each(request, session)
    maps = _plan_maps(request, session, request.chain)
    if len(maps.joining.chain.warps) > USUAL_WARPS and not request.is_borrowed:
        note("the warps are composed into one chain; for a map of each, give `each=True`")
    return FuncsPlan(
        cost=maps.cost, subjects=[(session.writer.claim(request.output, maps.around.inner), lambda: maps)]
    )


def run(plan: FuncsPlan, session: Session) -> None:
    grids: list[Grid] = []
    for files, planned in plan.subjects:
        maps = planned()
        work = JacobianMaps(
            maps.joining.as_warp(session), maps.functionals, maps.stencil, maps.flat_faces, maps.around
        )
        grids.append(work.header.grid)
        if not grids[-1].matches(grids[0]):
            warn(
                f"{files.header}: is on another grid than {plan.subjects[0][0].header}; "
                "give the template as `like`"
            )
        session.write(files, work)
        del maps, work  # before the next warp is read


JOB = Job(plan, run)
