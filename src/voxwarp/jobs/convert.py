"""Rewriting a transform for another tool."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from voxwarp.errors import VoxwarpError, log
from voxwarp.grid import Grid
from voxwarp.io import fsl, itk
from voxwarp.io.matrices import format_matrices
from voxwarp.io.nifti import FNIRT_INTENT
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.text import format_table
from voxwarp.io.transforms import TransformReader, names_dataset
from voxwarp.io.writer import claim_dataset, write_dataset
from voxwarp.volume import Header, Volume, to_host
from voxwarp.warps.chain import Chain, MatrixStep
from voxwarp.warps.grammar import FORMATS
from voxwarp.warps.warp import Convention, as_volume


def _bridge(grid: Grid | None, start: Convention, end: Convention) -> MatrixStep:
    """From where one tool places a dataset's voxels to where another does."""
    matrix = end.view(grid).affine @ start.view(grid).to_voxel if grid else np.eye(4)
    return MatrixStep("obliquity", matrix[None], start)


def _write_matrices(
    chain: Chain, to: str, images: tuple[Grid, Grid] | None, path: Path, outputs: Outputs
) -> None:
    matrices = chain.all_matrices()
    if names_dataset(str(path)) or (to == "itk" and path.suffix.lower() not in itk.MATRIX_SUFFIXES):
        raise VoxwarpError(
            f"{path}: the result is a matrix; name it .1D for AFNI, .mat, .txt or .tfm for ITK, .mat for FSL"
        )
    outputs.claim(path)
    if to == "itk":
        outputs.write(path, [itk.encode_matrices(matrices, path)])
    elif to == "fsl" and images:
        chain.require_fixed()
        outputs.write(path, [format_table(fsl.to_flirt(matrices, *images)[0], digits=10).encode()])
    else:
        outputs.write(path, [format_matrices(matrices).encode()])


def convert_file(
    name: str,
    output: str,
    to: str,
    reader: TransformReader,
    source: Grid | None,
    reference: Grid | None,
    outputs: Outputs,
) -> None:
    """The result moves `source` onto `reference` in the new tool as the original does in its own."""
    if to not in FORMATS:
        raise VoxwarpError(f"unknown format '{to}': choose from {', '.join(FORMATS)}")
    if names_dataset(name) and not reference:
        reference = reader.open(name).header.grid
    images = (source, reference) if source and reference else None
    chain = replace(reader, strict=True, fsl_images=images).chain([name])
    if to == "fsl" and not images:
        raise VoxwarpError(f"{name}: FSL's transforms depend on their images; give --source and --reference")
    new, first, last = reader.convention(to), chain.steps[0].convention, chain.steps[-1].convention
    if chain.warps and not reference:
        reference = chain.grid()
    for role, grid, old in (("source", source, last), ("reference", reference, first)):
        if old.true_coordinates != new.true_coordinates and (not grid or grid.is_oblique):
            note = (
                "is oblique, which is allowed for"
                if grid
                else f"is taken not to be oblique; if it is, give --{role}"
            )
            log.info(f"{name}: its {role} {note}")
    steps = (_bridge(reference, new, first), *chain.steps, _bridge(source, last, new))
    bridged = replace(chain, steps=steps)
    if not chain.warps:
        _write_matrices(bridged, to, images, Path(output), outputs)
        return
    assert reference
    files = claim_dataset(outputs, output, reference.space)
    if files.is_brik and to != "afni":
        raise VoxwarpError(f"{output}: the result is a displacement field; name it .nii or .nii.gz")
    warp = bridged.as_warp(reference)
    result = as_volume(replace(warp, convention=Convention(to == "itk")))
    if to == "fsl" and source:
        field = fsl.to_fnirt(to_host(warp.field), warp.grid, new.view(source))
        result = Volume(Header(name, warp.grid, 3, intent=FNIRT_INTENT), field)
    write_dataset(outputs, files, result)
