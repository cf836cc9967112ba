"""FSL's transforms: FLIRT's matrices, and FNIRT's fields (NIfTI intent 2006) and coefficients (2007, 2009).

They work in scaled voxels of their two images: indices times pixdim, with x always running leftwards.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import to_host
from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.grid import RAS_TO_DICOM, Grid, Matrix, inverse, translation
from voxwarp.io.images.nifti import FNIRT_INTENT
from voxwarp.io.images.nifti_forms import COEFFICIENT_INTENTS
from voxwarp.io.transforms.fields import NO_ORIGIN, distortion_of, overall_slopes, recast
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.messages import log, warn
from voxwarp.volume import Header, Stack
from voxwarp.warps.steps import SplineStep, Step
from voxwarp.warps.warp import SFORM_CONVENTION, WarpField

TOOL, CONVENTION = "FSL", SFORM_CONVENTION
VERSION = r"FSL|\d+\.\d+[-.:]"  # how its programs describe what they write
UNDERSTOOD = rf"intent: (200[6-9]|201[67])|description: ({VERSION})"
_SPLINE_KERNELS = {2007: "bspline3", 2009: "bspline2"}
TOPUP_KERNELS, TOPUP_HERTZ = {2016: "bspline3", 2017: "bspline2"}, 2018  # by intent
CLEAR_DIFFERENCE = 0.6  # between the distortions that a field would have as positions and as displacements
KNOT_PAD = 3  # zeros, since FSL adds only the splines that the file holds


def mark(file: TransformFile) -> str | None:
    marked = file.header and file.header.intent in (FNIRT_INTENT, *COEFFICIENT_INTENTS)
    return f"NIfTI intent {file.header.intent}" if file.header and marked else None


def _pixdim(grid: Grid) -> NDArray[np.float64]:
    return grid.spacing if grid.others.pixdim is None else grid.others.pixdim


def _voxel_to_fsl(grid: Grid) -> Matrix:
    matrix = np.diag([*_pixdim(grid), 1])
    if np.linalg.det(grid.affine) > 0 and not grid.others.formless:
        matrix[0] = -matrix[0, 0], 0, 0, (grid.shape[0] - 1) * matrix[0, 0]
    return matrix


def _dicom_to_fsl(grid: Grid) -> Matrix:
    return _voxel_to_fsl(grid) @ grid.to_voxel


def _images(file: TransformFile) -> list[Grid]:
    view = file.convention(CONVENTION).view
    return [replace(view(grid), others=grid.others) for grid in file.require_images("FSL")]


def _pulling(flirt: Matrix, source: Grid, reference: Grid) -> Matrix:
    """FLIRT pushes source to reference; the result pulls, in DICOM mm."""
    return inverse(flirt @ _dicom_to_fsl(source)) @ _dicom_to_fsl(reference)


def as_flirt(matrices: Matrix, source: Grid, reference: Grid) -> Matrix:
    return _dicom_to_fsl(reference) @ inverse(_dicom_to_fsl(source) @ matrices)


def _holds_positions(name: str, field: NDArray[np.float32], grid: Grid) -> bool:
    """Both kinds carry the same mark, so take the reading that makes the more plausible registration."""
    slopes = overall_slopes(field, _voxel_to_fsl(grid))
    advantage = distortion_of(slopes + np.eye(3)) - distortion_of(slopes)
    kind = "positions (an absolute warp)" if advantage > 0 else "displacements (a relative warp)"
    if abs(advantage) < CLEAR_DIFFERENCE:
        warn(
            f"{name}: is taken to hold {kind}, but could be either; "
            "say which with FSL-POSITIONS() or FSL-DISPLACEMENTS() (voxwarp check can tell)"
        )
    elif advantage > 0:
        log.info(f"{name}: holds {kind}")
    return advantage > 0


def read_field(file: TransformFile, positions: bool | None) -> list[Step]:
    """With None, the values decide between positions and displacements."""
    grid, (source, _) = file.require_field(TOOL).grid, _images(file)
    values, to_dicom = to_host(file.values()), inverse(_dicom_to_fsl(source))
    positions = _holds_positions(file.name, values, grid) if positions is None else positions
    origin = NO_ORIGIN if positions else _voxel_to_fsl(grid)
    start = file.convention(CONVENTION).view(grid).affine
    return file.warp_step(grid, recast(values, to_dicom, to_dicom @ origin - start), CONVENTION)


def _knots_to_dicom(header: Header, image: Grid, pad: int) -> Matrix:
    """For coefficients that were fitted on `image`, once `pad` knots are added before them.

    pixdim is the knots' spacing, in voxels. They run along FSL's own x, so for an image in neurological order
    they run against its stored voxels.
    """
    knot_voxels = np.rint(_pixdim(header.grid))
    voxel_mm = np.array(header.intent_parameters) if min(header.intent_parameters) > 0 else _pixdim(image)
    if knot_voxels.min() < 1:
        raise VoxwarpError(f"{header.name}: its pixdim does not give a spacing of knots")
    first_knot = -(knot_voxels > 1).astype(float) - pad
    return inverse(_dicom_to_fsl(image)) @ np.diag([*(knot_voxels * voxel_mm), 1]) @ translation(first_knot)


def topup_knots(header: Header, images: Sequence[Grid]) -> tuple[Grid, Grid]:
    """The knots of topup's coefficients, and the first of `images` with the voxels they were fitted on."""
    shape, sizes = header.grid.others.fitted_shape, header.intent_parameters
    for image in images:
        if image.shape == shape and np.allclose(_pixdim(image), sizes, rtol=0.01):
            return header.grid.placed(_knots_to_dicom(header, image, 0)), image
    raise VoxwarpError(
        f"{header.name}: topup fitted these coefficients on {'x'.join(f'{n:g}' for n in shape)} voxels of "
        f"{'x'.join(f'{mm:.4g}' for mm in sizes)} mm, and neither the source nor the output has such a grid; "
        "give the map in Hz that topup --fout writes"
    )


def _read_coefficients(file: TransformFile, header: Header) -> list[Step]:
    """The spline is added to the FLIRT matrix in the sform."""
    if header.intent not in _SPLINE_KERNELS:
        raise Unsupported(f"{file.name}: holds DCT coefficients; make a field with fnirtfileutils --withaff")
    source, reference = _images(file)
    affine = _knots_to_dicom(header, reference, KNOT_PAD)
    flirt = RAS_TO_DICOM @ header.grid.affine
    # Displacements are in the source's units; moved before the matrix, they are an ordinary spline step.
    coefficients = recast(file.values(), inverse(_dicom_to_fsl(reference)) @ flirt, np.zeros((4, 4)))
    coefficients = np.pad(coefficients, [(0, 0), *[(KNOT_PAD, KNOT_PAD)] * 3])
    own = file.convention(replace(CONVENTION, kernel=_SPLINE_KERNELS[header.intent]))
    knots = Grid.checked(coefficients.shape[:0:-1], affine, reference.space, file.name)
    spline = WarpField(knots, file.backend.to_device(coefficients), file.backend, file.name, own)
    return [
        SplineStep(spline, domain=reference),
        *file.matrix_step(_pulling(flirt[None], source, reference), CONVENTION),
    ]


def read(file: TransformFile) -> list[Step]:
    if not file.header:
        return file.matrix_step(_pulling(file.matrices(), *_images(file)), CONVENTION)
    if file.header.intent in COEFFICIENT_INTENTS:
        return _read_coefficients(file, file.require_field(TOOL))
    return read_field(file, None)


def as_fnirt(warp: WarpField, source: Grid) -> Stack:
    """A relative field, on the warp's grid."""
    warp.require_no_gaps("form as an FSL warp")
    if warp.grid.others.formless:
        raise VoxwarpError(
            f"{warp.name}: FSL's field cannot be written for a reference with no sform or qform"
        )
    to_fsl = _dicom_to_fsl(source)
    values = recast(warp.field, to_fsl, to_fsl @ warp.grid.affine - _voxel_to_fsl(warp.grid))
    return Stack(Header(warp.name, warp.grid, 3, intent=FNIRT_INTENT), values)
