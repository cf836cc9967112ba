"""convert: rewrite a transform for another tool."""

import os
from dataclasses import KW_ONLY, replace
from pathlib import Path
from typing import Annotated

import numpy as np

from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.grid import RAS_TO_DICOM, Grid
from voxwarp.io.images.names import DatasetFiles, names_dataset
from voxwarp.io.images.nifti_forms import COEFFICIENT_INTENTS
from voxwarp.io.inputs import ImageLike, PathLike
from voxwarp.io.text import format_table
from voxwarp.io.transforms import afni, freesurfer, fsl, itk_files
from voxwarp.io.transforms.formats import FORMATS
from voxwarp.io.transforms.given import ChainLike, items_of
from voxwarp.io.transforms.interface import with_coordinates
from voxwarp.io.transforms.stated import Stated
from voxwarp.jobs.cat import Joining, MatrixPlan
from voxwarp.jobs.chains import chain_cost, default_grid, ready_for_default_grid
from voxwarp.jobs.options import CHAIN, IMAGE, PATH, TEXT, Option
from voxwarp.jobs.request import OUTPUT_FLAGS, TransformRequest
from voxwarp.jobs.running import Job, Plan
from voxwarp.jobs.session import Session
from voxwarp.messages import note, warn
from voxwarp.volume import Series
from voxwarp.warps.chain import StepChain
from voxwarp.warps.steps import MatrixStep, WarpStep
from voxwarp.warps.warp import Convention, WarpField

TARGETS = ("afni", "itk", "fsl", "lta", "ras-positions", "ras-displacements")


@frozen
class ConvertRequest(TransformRequest):
    transform: Annotated[
        ChainLike,
        Option(CHAIN, "A warp or matrix of any tool, or a whole chain.", "TRANSFORM", is_argument=True),
    ]
    output: Annotated[PathLike, Option(PATH, "The file to write.", "FILE", OUTPUT_FLAGS)]
    _: KW_ONLY
    to: Annotated[str, Option(TEXT, "afni, itk, fsl, lta, ras-positions or ras-displacements.", "FORMAT")]
    source: Annotated[ImageLike | None, Option(IMAGE, "The image that it moves.", "FILE")] = None
    reference: Annotated[ImageLike | None, Option(IMAGE, "The image that it moves that onto.", "FILE")] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.to.lower() == "freesurfer":
            self._set("to", "lta")
        self._choose("to", TARGETS, "format")


@frozen_kw_only
class FieldPlan(Plan):
    joining: Joining  # on the reference's grid, and in the new tool's coordinates
    to: str
    source: Grid | None
    files: DatasetFiles


def plan(request: ConvertRequest, session: Session) -> FieldPlan | MatrixPlan:
    """Plan a transform that does in the new tool what the old one did in its own."""
    to = request.to
    source = None if request.source is None else session.inputs.header(request.source).grid
    reference = None if request.reference is None else session.inputs.header(request.reference).grid
    own = reference or _own_grid(session, request.transform)
    session.report.refuses_guesses = True  # a guess would be written down as a fact
    chain = session.reader((source, own) if source and own else None).chain(request.transform)
    if not reference and own and [type(step) for step in chain.steps] == [WarpStep]:
        reference = own
    elif not reference and chain.warps:
        chain = ready_for_default_grid(chain, inverse=False)
        reference = default_grid(chain, chain.grid())
    is_ras_matrix = to == "ras-positions" and not names_dataset(os.fspath(request.output))
    as_field = bool(chain.warps) or (to.startswith("ras") and not is_ras_matrix)
    if (to == "fsl" and not (source and reference)) or (as_field and not reference):
        raise VoxwarpError(f"{chain.name}: as {to} it depends on its images; give `source` and `reference`")
    if as_field and to == "lta":
        raise VoxwarpError(f"{chain.name}: holds a warp, and an LTA file holds only a matrix")

    new = with_coordinates(
        FORMATS["freesurfer" if to == "lta" else to].CONVENTION, session.reader().coordinates
    )
    first, last = chain.steps[0].convention, chain.steps[-1].convention
    _report_obliquity(chain.name, "source", source, last, new)
    _report_obliquity(chain.name, "reference", reference, first, new)
    bridged = replace(
        chain,
        steps=(
            _bridge(chain.steps[0].name, reference, new, first),
            *chain.steps,
            _bridge(chain.steps[-1].name, source, last, new),
        ),
    )
    if not (as_field and reference):
        path = Path(request.output)
        contents = _matrix_contents(bridged, to, source, reference, path)
        session.outputs.claim(path)
        return MatrixPlan(cost=Workload(), contents=contents, path=path)
    files = session.writer.claim(request.output, reference)
    if ("afni" if to == "afni" else "other") not in files.format.warps:
        raise VoxwarpError(f"{os.fspath(request.output)}: the result is a field; name it .nii or .nii.gz")
    cost = chain_cost(bridged, reference.voxels)
    return FieldPlan(cost=cost, joining=Joining(bridged, reference), to=to, source=source, files=files)


def _own_grid(session: Session, transform: ChainLike) -> Grid | None:
    """Return the grid of a lone field's file, which is its reference's. Coefficients do not lie there."""
    name, *others = items_of(transform) or [None]
    if others or not (isinstance(name, str) and names_dataset(name)):
        return None
    header = session.inputs.open(name).header
    return None if header.intent in COEFFICIENT_INTENTS else header.grid


def _bridge(name: str, grid: Grid | None, start: Convention, end: Convention) -> MatrixStep:
    """Return the step from where one tool places a dataset's voxels to where another does."""
    matrix = end.view(grid).affine @ start.view(grid).to_voxel if grid else np.eye(4)
    return MatrixStep(name, matrix[None], start)


def _report_obliquity(name: str, role: str, grid: Grid | None, old: Convention, new: Convention) -> None:
    if old.true_coordinates == new.true_coordinates:
        return
    if not grid:
        note(f"{name}: its {role} is taken not to be oblique; if it is, give `{role}`")
    elif grid.is_oblique:
        note(f"{name}: its {role} is oblique, which is allowed for")


def _matrix_contents(
    chain: StepChain, to: str, source: Grid | None, reference: Grid | None, path: Path
) -> bytes:
    """Return the file of a chain of matrices, in that tool's format."""
    if names_dataset(str(path)) or (to == "itk" and path.suffix.lower() not in itk_files.MATRIX_SUFFIXES):
        raise VoxwarpError(
            f"{path}: the result is a matrix; name it .1D for AFNI, .mat, .txt or .tfm for ITK, "
            ".mat for FSL, or .lta"
        )
    matrices, name = chain.all_matrices(), path.name.lower()
    if to == "itk":
        return itk_files.encode_matrices(matrices, path)
    # Neither AFNI's matrices nor FSL's have a mark, so only the name tells voxwarp which one it is reading.
    is_named_afni = ".1d" in name or name.endswith(".txt")
    is_named_fsl = name.endswith(".mat") and ".1d" not in name
    if (to == "afni" and not is_named_afni) or (to == "fsl" and not is_named_fsl):
        warn(
            f"{path}: this name does not say whose matrix it is, so write {to.upper()}({path}) to use it, "
            f"or name it {'.1D' if to == 'afni' else '.mat'}"
        )
    if to == "afni":
        return afni.format_matrices(matrices).encode()
    chain.require_fixed()
    if to == "ras-positions":
        note(f"{path}: a matrix in RAS has no mark, so to use it here write RAS-POSITIONS({path})")
        return format_table(RAS_TO_DICOM @ matrices[0] @ RAS_TO_DICOM, digits=10).encode()
    if to == "lta":
        return freesurfer.format_lta(matrices[0], source, reference).encode()
    assert source and reference
    return format_table(fsl.as_flirt(matrices, source, reference)[0], digits=10).encode()


def _field_volumes(warp: WarpField, to: str, source: Grid | None, reference: Grid) -> Series:
    """Return the three volumes of a warp's file, in that tool's format."""
    if to == "fsl" and source:
        return fsl.as_fnirt(
            replace(warp, grid=replace(warp.grid, others=reference.others)),
            replace(warp.convention.view(source), others=source.others),
        )
    if to in ("afni", "itk"):
        return replace(warp, convention=FORMATS[to].CONVENTION).as_series()
    return Stated(to).as_series(warp)


def run(plan: FieldPlan | MatrixPlan, session: Session) -> None:
    if isinstance(plan, MatrixPlan):
        assert plan.path
        session.outputs.write(plan.path, [plan.contents])
    else:
        warp = plan.joining.as_warp(session)
        session.write(plan.files, _field_volumes(warp, plan.to, plan.source, plan.joining.grid))


JOB = Job(plan, run)
