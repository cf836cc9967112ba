"""convert: rewrite a transform for another tool."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError, one_of
from voxwarp.grid import Grid
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.images.names import names_dataset
from voxwarp.io.images.nifti_forms import COEFFICIENT_INTENTS
from voxwarp.io.text import format_table
from voxwarp.io.transforms import afni, freesurfer, fsl, itk_files
from voxwarp.io.transforms.formats import FORMATS
from voxwarp.io.transforms.interface import with_coordinates
from voxwarp.io.transforms.reader import ChainItem
from voxwarp.io.transforms.stated import Stated
from voxwarp.jobs.estimates import chain_workload
from voxwarp.jobs.grids import default_grid
from voxwarp.jobs.session import Image, Session
from voxwarp.messages import log, warn
from voxwarp.volume import Series
from voxwarp.warps.chain import StepChain
from voxwarp.warps.steps import MatrixStep, WarpStep
from voxwarp.warps.warp import Convention, WarpField

TARGETS = ("afni", "itk", "fsl", "lta", "ras-positions", "ras-displacements")


def _bridge(grid: Grid | None, start: Convention, end: Convention) -> MatrixStep:
    """From where one tool places a dataset's voxels to where another does."""
    matrix = end.view(grid).affine @ start.view(grid).to_voxel if grid else np.eye(4)
    return MatrixStep("obliquity", matrix[None], start)


def _report_obliquity(name: str, role: str, grid: Grid | None, old: Convention, new: Convention) -> None:
    if old.true_coordinates != new.true_coordinates and (not grid or grid.is_oblique):
        note = (
            "is oblique, which is allowed for"
            if grid
            else f"is taken not to be oblique; if it is, give `{role}`"
        )
        log.info(f"{name}: its {role} {note}")


def _matrix_contents(
    chain: StepChain, to: str, source: Grid | None, reference: Grid | None, path: Path
) -> bytes:
    matrices, name = chain.all_matrices(), path.name.lower()
    if to == "itk":
        return itk_files.encode_matrices(matrices, path)
    # Neither AFNI's matrices nor FSL's have a mark, so only the name tells voxwarp which one it is reading.
    if (to == "afni" and ".1d" not in name and not name.endswith(".txt")) or (
        to == "fsl" and (".1d" in name or not name.endswith(".mat"))
    ):
        warn(
            f"{path}: this name does not say whose matrix it is, so write {to.upper()}({path}) to use it, "
            f"or name it {'.1D' if to == 'afni' else '.mat'}"
        )
    if to == "afni":
        return afni.format_matrices(matrices).encode()
    chain.require_fixed()
    if to == "lta":
        return freesurfer.format_lta(matrices[0], source, reference).encode()
    assert source and reference
    return format_table(fsl.as_flirt(matrices, source, reference)[0], digits=10).encode()


def _write_matrices(
    chain: StepChain, to: str, source: Grid | None, reference: Grid | None, path: Path, outputs: Outputs
) -> None:
    if names_dataset(str(path)) or (to == "itk" and path.suffix.lower() not in itk_files.MATRIX_SUFFIXES):
        raise VoxwarpError(
            f"{path}: the result is a matrix; name it .1D for AFNI, .mat, .txt or .tfm for ITK, "
            ".mat for FSL, or .lta"
        )
    outputs.claim(path)
    outputs.write(path, [_matrix_contents(chain, to, source, reference, path)])


def _field_series(warp: WarpField, to: str, source: Grid | None, reference: Grid) -> Series:
    if to == "fsl" and source:
        return fsl.as_fnirt(
            replace(warp, grid=replace(warp.grid, others=reference.others)),
            replace(warp.convention.view(source), others=source.others),
        )
    return (
        replace(warp, convention=FORMATS[to].CONVENTION).as_series()
        if to in ("afni", "itk")
        else Stated(to).as_series(warp)
    )


def _own_grid(session: Session, transform: ChainItem) -> Grid | None:
    """A field lies on its reference's grid. Coefficients do not."""
    if not (isinstance(transform, str) and names_dataset(transform)):
        return None
    header = session.open(transform).header
    return None if header.intent in COEFFICIENT_INTENTS else header.grid


def convert(
    session: Session,
    steps: list[ChainItem],
    output: str,
    *,
    to: str,
    source: Image | None,
    reference: Image | None,
) -> None:
    """The result moves `source` onto `reference` in the new tool as the original does in its own."""
    to = one_of(TARGETS, "lta" if to.lower() == "freesurfer" else to, "format")
    moving, fixed = (None if image is None else session.grid(image) for image in (source, reference))
    own = fixed or (_own_grid(session, steps[0]) if len(steps) == 1 else None)

    def estimate() -> Workload:
        return chain_workload(session, steps, points=own.voxels if own else None)

    session.choose_device(estimate)
    reader = session.reader((moving, own) if moving and own else None)
    reader.report.advise = None  # a guess would be written down as a fact
    chain = reader.chain(steps)
    if not fixed and chain.warps:
        fixed = (
            own
            if own and [type(step) for step in chain.steps] == [WarpStep]
            else default_grid(chain, chain.grid())
        )
    as_field = bool(chain.warps) or to.startswith("ras")
    if (to == "fsl" and not (moving and fixed)) or (as_field and not fixed):
        raise VoxwarpError(f"{chain.name}: as {to} it depends on its images; give `source` and `reference`")
    if as_field and to == "lta":
        raise VoxwarpError(f"{chain.name}: holds a warp, and an LTA file holds only a matrix")
    new = with_coordinates(
        FORMATS["freesurfer" if to == "lta" else to].CONVENTION, session.options.coordinates
    )
    first, last = chain.steps[0].convention, chain.steps[-1].convention
    _report_obliquity(chain.name, "source", moving, last, new)
    _report_obliquity(chain.name, "reference", fixed, first, new)
    bridged = replace(chain, steps=(_bridge(fixed, new, first), *chain.steps, _bridge(moving, last, new)))
    if not (as_field and fixed):
        _write_matrices(bridged, to, moving, fixed, Path(output), session.outputs)
        return
    files = session.writer.claim(output, fixed)
    if (files.is_brik and to != "afni") or files.is_mgh:
        raise VoxwarpError(f"{output}: the result is a field; name it .nii or .nii.gz")
    session.writer.write(files, _field_series(bridged.as_warp(fixed), to, moving, fixed))
