"""cat: a chain as one warp, or as one matrix when it holds only matrices."""

import os
from dataclasses import KW_ONLY, replace
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np

from voxwarp.backends.workload import Workload
from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.foreign import has_foreign_ending
from voxwarp.io.images.brik import view_of
from voxwarp.io.images.names import DatasetFiles
from voxwarp.io.inputs import ImageLike, PathLike
from voxwarp.io.text import STANDARD_OUTPUT
from voxwarp.io.transforms import afni, itk_files
from voxwarp.io.transforms.given import ChainLike
from voxwarp.jobs.chains import (
    account_for_interp,
    default_grid,
    joining_cost,
    only_first_matrices,
    ready_for_default_grid,
)
from voxwarp.jobs.options import PATH, REQUIRED, TEXT, WHOLE_NUMBER, Option
from voxwarp.jobs.request import (
    CHAIN_ARGUMENT,
    CHAIN_GRID,
    DATASET_NAMES,
    INVERSE,
    OUTPUT_FLAGS,
    TransformRequest,
    warp_interp_option,
)
from voxwarp.jobs.running import Job, Plan
from voxwarp.jobs.session import Session
from voxwarp.messages import note, warn
from voxwarp.volume import Stack
from voxwarp.warps.chain import StepChain
from voxwarp.warps.composition import composed
from voxwarp.warps.warp import AFNI_CONVENTION, CHAIN_KERNELS, Convention, WarpField

_IS_A_MATRIX = "the result is a matrix; `like` makes it a warp"


@frozen
class CatRequest(TransformRequest):
    chain: Annotated[ChainLike, CHAIN_ARGUMENT]
    _: KW_ONLY
    output: Annotated[
        PathLike | None,
        Option(PATH, f"The file to write. {DATASET_NAMES}", "NAME", OUTPUT_FLAGS, command_default=REQUIRED),
    ] = None
    like: Annotated[ImageLike | None, CHAIN_GRID] = None
    pad: Annotated[
        int,
        Option(WHOLE_NUMBER, "Extend the grid by so many voxels on every side.", "N", unused=_IS_A_MATRIX),
    ] = 0
    space: Annotated[
        str | None, Option(TEXT, "The template space to record.", "NAME", unused=_IS_A_MATRIX)
    ] = None
    inverse: Annotated[bool, INVERSE] = False
    interp: Annotated[str | None, warp_interp_option("wsinc5")._replace(unused=_IS_A_MATRIX)] = None

    dtype: str = "float32"  # of a warp's file

    def __post_init__(self) -> None:
        super().__post_init__()
        self._choose("interp", CHAIN_KERNELS, "interpolation for warps")
        if not 0 <= self.pad < 1 << 31:
            raise VoxwarpError(f"pad (expad) {self.pad}: must be a small number of voxels, 0 or more")


class Joining(NamedTuple):
    """A chain, and the grid that it becomes one warp on."""

    chain: StepChain
    grid: Grid

    def as_warp(self, session: Session, interp: str | None = None) -> WarpField:
        return self.chain.on(session.backend).rooted().as_warp(self.grid, interp)


def read_chain(request: TransformRequest, session: Session, chain: ChainLike) -> StepChain:
    """Read the chain of a job that has no series. AFNI and ANTs then take the first of several matrices."""
    forward = session.reader().chain(chain)
    return only_first_matrices(forward) if request.is_borrowed else forward


def plan_joining(
    session: Session,
    forward: StepChain,
    like: ImageLike | None,
    *,
    inverse: bool = False,
    as_afni: bool = False,
) -> Joining:
    """Settle the grid of a chain as one warp. AFNI keeps the first warp's, wherever the points start."""
    forward.require_fixed()
    if like is not None:
        return Joining(forward.inverse() if inverse else forward, session.inputs.header(like).grid)
    forward = ready_for_default_grid(forward, inverse)
    chain = forward.inverse() if inverse else forward
    return Joining(chain, default_grid(chain, forward.grid(), keep_usual=as_afni))


@frozen_kw_only
class WarpPlan(Plan):
    joining: Joining
    interp: str | None
    space: tuple[str, str | None] | None  # with its view, in place of the grid's own
    files: DatasetFiles | None  # None where the result stays in memory
    dtype: str


@frozen_kw_only
class MatrixPlan(Plan):
    contents: bytes
    path: Path | None  # None for standard output


def plan(request: CatRequest, session: Session) -> WarpPlan | MatrixPlan:
    forward = read_chain(request, session, request.chain)
    session.result_is_transform = True
    wants_matrix = request.dialect == "ants" or not forward.warps  # ANTs asks for a field by its reference
    if request.output is not None and request.like is None and wants_matrix:
        return _plan_matrix(request, session, forward.inverse() if request.inverse else forward)
    as_afni = request.dialect == "afni"
    chain, grid = plan_joining(session, forward, request.like, inverse=request.inverse, as_afni=as_afni)
    convention = chain.steps[0].convention
    if convention.true_coordinates != chain.steps[-1].convention.true_coordinates and not request.is_borrowed:
        warn(
            f"{chain.name}: joins AFNI's transforms to another tool's, so the result holds only for a source "
            "that is not oblique; for one that is, use voxwarp convert with that source"
        )
    if request.pad:
        pad = np.full(3, request.pad)
        grid = convention.view(grid).padded(pad, pad, f"pad (expad) {request.pad}")
    account_for_interp(session, chain, request.interp, convention.view(grid))
    space = (request.space, view_of(grid) if as_afni else None) if request.space else None
    files = None
    if request.output is not None:
        files = session.writer.claim(request.output, grid.in_space(*space) if space else grid)
    return WarpPlan(
        cost=joining_cost(chain, grid, request.interp),
        joining=Joining(chain, grid),
        interp=request.interp,
        space=space,
        files=files,
        dtype=request.dtype,
    )


def _matrix_convention(chain: StepChain) -> Convention:
    """Return the rules by which the product of a chain's matrices places images."""
    first, last = chain.steps[0].convention, chain.steps[-1].convention
    if first.true_coordinates == last.true_coordinates:
        return first
    warn(
        f"{chain.name}: joins AFNI's matrices to another tool's, "
        "so the result holds only for images that are not oblique"
    )
    return AFNI_CONVENTION


def _plan_matrix(request: CatRequest, session: Session, chain: StepChain) -> MatrixPlan:
    """Multiply a chain's matrices, and claim their file. ITK's stay in its format if the name allows."""
    assert request.output is not None
    name = os.fspath(request.output)
    path: Path | None = Path(name)
    has_itk_name = Path(name).suffix.lower() in itk_files.MATRIX_SUFFIXES
    if request.dialect == "ants":
        if chain.warps:
            raise VoxwarpError(f"{name}: cannot be a matrix, since {chain.warps[0].name} is not linear")
        if not has_itk_name:
            raise Unsupported(f"{name}: a matrix can be written only as .mat, .txt or .tfm")
        contents = itk_files.encode_matrices(chain.all_matrices(), Path(name))
    elif request.dialect == "afni":
        text = afni.format_matrices(chain.all_matrices(), _matrix_convention(chain), digits=6, width=13)
        contents = text.encode()
        if name == "-" or name.startswith("stdout"):
            path = None
        elif ".1D" not in name:
            path = Path(f"{name}.aff12.1D")
    elif (convention := _matrix_convention(chain)).placement == "itk" and has_itk_name:
        contents = itk_files.encode_matrices(chain.all_matrices(), Path(name))
    else:
        contents = afni.format_matrices(chain.all_matrices(), convention).encode()
        path = _path_for_afni_matrix(name, may_print=request.dialect == "native")
    if path:
        session.outputs.claim(path, replace=request.dialect == "afni")  # AFNI does not ask first
    return MatrixPlan(cost=Workload(), contents=contents, path=path)


def _path_for_afni_matrix(name: str, may_print: bool) -> Path | None:
    """Return the file for a matrix, or None for standard output. As in AFNI, a name may gain .aff12.1D."""
    if may_print and name in STANDARD_OUTPUT:
        return None
    if ".1D" in Path(name).name or name.endswith(".txt"):
        return Path(name)
    if has_foreign_ending(name):
        raise VoxwarpError(
            f"{name}: the result is AFNI's kind of matrix; name it .1D, or use voxwarp convert"
        )
    note(f"the chain holds only matrices, so it is written as one, to {name}.aff12.1D")
    return Path(f"{name}.aff12.1D")


def run(plan: WarpPlan | MatrixPlan, session: Session) -> WarpField | bytes | None:
    """Write the result. A warp that has no file is returned, and so is a matrix for standard output."""
    if isinstance(plan, MatrixPlan):
        if plan.path is None:
            return plan.contents
        session.outputs.write(plan.path, [plan.contents])
        return None
    if plan.files is None:
        warp = plan.joining.as_warp(session, plan.interp)
        return replace(warp, grid=warp.grid.in_space(*plan.space)) if plan.space else warp
    result = composed(plan.joining.chain.on(session.backend).rooted(), plan.joining.grid, plan.interp)
    header = replace(result.header, dtype=plan.dtype)
    if plan.space:
        header = replace(header, grid=header.grid.in_space(*plan.space))
    if isinstance(result, Stack):
        result = Stack(header, result.array)
    else:
        result.header = header
    session.write(plan.files, result)
    return None


JOB = Job(plan, run)
