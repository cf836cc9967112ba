"""FSL's transforms: FLIRT's matrices, and FNIRT's fields (NIfTI intent 2006) and coefficients (2007, 2009).

They work in FSL's coordinates, which each of their two images has for itself: voxel indices times pixdim,
with x reversed for an image that is stored in neurological order.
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
from voxwarp.messages import note, warn
from voxwarp.volume import Header, Stack
from voxwarp.warps.steps import SplineStep, Step
from voxwarp.warps.warp import SFORM_CONVENTION, WarpField

TOOL = "FSL"
CONVENTION = SFORM_CONVENTION
VERSION = r"FSL|\d+\.\d+[-.:]"  # matches the description that FSL's programs put in a header
UNDERSTOOD = rf"intent: (200[6-9]|201[67])|description: ({VERSION})"
_SPLINE_KERNELS = {2007: "bspline3", 2009: "bspline2"}  # of FNIRT's coefficients, by NIfTI intent
TOPUP_KERNELS = {2016: "bspline3", 2017: "bspline2"}  # of topup's coefficients, by NIfTI intent
TOPUP_HERTZ = 2018  # the NIfTI intent of topup's fieldmap
CLEAR_DIFFERENCE = 0.6  # between the distortions that a field would have as positions and as displacements
KNOT_PAD = 3  # knots of zero that are added on every side, since FSL sums only the splines in the file


def mark(file: TransformFile) -> str | None:
    """Return the NIfTI intent that shows a dataset to be FNIRT's, or None. FLIRT's matrices have no mark."""
    if file.header and file.header.intent in (FNIRT_INTENT, *COEFFICIENT_INTENTS):
        return f"NIfTI intent {file.header.intent}"
    return None


def _pixdim(grid: Grid) -> NDArray[np.float64]:
    """Return the voxel sizes in mm that FSL goes by: NIfTI's pixdim, or else those of the affine."""
    return grid.spacing if grid.others.pixdim is None else grid.others.pixdim


def voxel_to_fsl(grid: Grid) -> Matrix:
    """Return the matrix from an image's voxel indices to its FSL coordinates."""
    matrix = np.diag([*_pixdim(grid), 1])
    is_neurological = np.linalg.det(grid.affine) > 0 and not grid.others.formless
    if is_neurological:
        size_x = matrix[0, 0]
        matrix[0] = -size_x, 0, 0, (grid.shape[0] - 1) * size_x
    return matrix


def _dicom_to_fsl(grid: Grid) -> Matrix:
    """Return the matrix from DICOM mm to an image's FSL coordinates."""
    return voxel_to_fsl(grid) @ grid.to_voxel


def _images(file: TransformFile) -> list[Grid]:
    """Return the grids of the file's source and reference, placed by its convention but with their pixdim."""
    convention = file.convention(CONVENTION)
    return [replace(convention.view(grid), others=grid.others) for grid in file.require_images("FSL")]


def _pulling(flirt: Matrix, source: Grid, reference: Grid) -> Matrix:
    """Return FLIRT's matrices, which push the source onto the reference, as ones that pull in DICOM mm."""
    return inverse(flirt @ _dicom_to_fsl(source)) @ _dicom_to_fsl(reference)


def as_flirt(matrices: Matrix, source: Grid, reference: Grid) -> Matrix:
    """Return FLIRT's form of matrices (n, 4, 4) that pull in DICOM mm."""
    return _dicom_to_fsl(reference) @ inverse(_dicom_to_fsl(source) @ matrices)


def _holds_positions(name: str, field: NDArray[np.float32], grid: Grid) -> bool:
    """Return whether a FNIRT field (3, z, y, x) holds positions rather than displacements.

    Both kinds carry the same mark, so this takes the reading that makes the more plausible registration. It
    warns if the two are close.
    """
    slopes = overall_slopes(field, voxel_to_fsl(grid))
    advantage = distortion_of(slopes + np.eye(3)) - distortion_of(slopes)  # of positions over displacements
    kind = "positions (an absolute warp)" if advantage > 0 else "displacements (a relative warp)"
    if abs(advantage) < CLEAR_DIFFERENCE:
        warn(
            f"{name}: is taken to hold {kind}, but could be either; "
            "say which with FSL-POSITIONS() or FSL-DISPLACEMENTS() (voxwarp check can tell)"
        )
    elif advantage > 0:
        note(f"{name}: holds {kind}")
    return advantage > 0


def read_field(file: TransformFile, positions: bool | None) -> list[Step]:
    """Return the step of a FNIRT field. If `positions` is None, its values decide which kind it is."""
    grid = file.require_field(TOOL).grid
    source, _ = _images(file)
    values = to_host(file.values())
    to_dicom = inverse(_dicom_to_fsl(source))
    if positions is None:
        positions = _holds_positions(file.name, values, grid)
    origin = NO_ORIGIN if positions else voxel_to_fsl(grid)
    voxel_to_dicom = file.convention(CONVENTION).view(grid).affine
    displacements = recast(values, to_dicom, to_dicom @ origin - voxel_to_dicom)
    return file.warp_step(grid, displacements, CONVENTION)


def _knots_to_dicom(header: Header, image: Grid, pad: int) -> Matrix:
    """Return the matrix from knot indices to DICOM mm, for coefficients that were fitted on `image`.

    The indices count `pad` knots that are added before those of the file. In `header`, pixdim is the knots'
    spacing in voxels, and the intent's parameters are the voxel's sizes. The knots run along FSL's own x, so
    for an image in neurological order they run against its stored voxels.
    """
    knot_voxels = np.rint(_pixdim(header.grid))
    voxel_mm = np.array(header.intent_parameters) if min(header.intent_parameters) > 0 else _pixdim(image)
    if knot_voxels.min() < 1:
        raise VoxwarpError(f"{header.name}: its pixdim does not give a spacing of knots")
    # The file's first knot lies one spacing before the first voxel, unless there is a knot at every voxel.
    first_knot = -(knot_voxels > 1).astype(float) - pad
    return inverse(_dicom_to_fsl(image)) @ np.diag([*(knot_voxels * voxel_mm), 1]) @ translation(first_knot)


def topup_knots(header: Header, images: Sequence[Grid]) -> tuple[Grid, Grid]:
    """Return the grid of topup's knots, and the first of `images` that has the voxels they were fitted on."""
    shape = header.grid.others.fitted_shape
    sizes = header.intent_parameters
    for image in images:
        if image.shape == shape and np.allclose(_pixdim(image), sizes, rtol=0.01):
            return header.grid.placed(_knots_to_dicom(header, image, 0)), image
    shape_text = "x".join(f"{count:g}" for count in shape)
    sizes_text = "x".join(f"{mm:.4g}" for mm in sizes)
    raise VoxwarpError(
        f"{header.name}: topup fitted these coefficients on {shape_text} voxels of {sizes_text} mm, "
        "and neither the source nor the output has such a grid; "
        "give the map in Hz that topup --fout writes"
    )


def _read_coefficients(file: TransformFile, header: Header) -> list[Step]:
    """Return the two steps of FNIRT's coefficients: a spline, and then a matrix.

    FNIRT keeps a FLIRT matrix in the file's sform, and adds the spline's displacements to what that gives.
    """
    if header.intent not in _SPLINE_KERNELS:
        raise Unsupported(f"{file.name}: holds DCT coefficients; make a field with fnirtfileutils --withaff")
    source, reference = _images(file)
    knots_to_dicom = _knots_to_dicom(header, reference, KNOT_PAD)
    flirt = RAS_TO_DICOM @ header.grid.affine
    # The displacements are in the source's FSL coordinates. Moved before the matrix, they are a plain spline.
    coefficients = recast(file.values(), inverse(_dicom_to_fsl(reference)) @ flirt, np.zeros((4, 4)))
    padding = (KNOT_PAD, KNOT_PAD)
    coefficients = np.pad(coefficients, [(0, 0), padding, padding, padding])
    convention = file.convention(replace(CONVENTION, kernel=_SPLINE_KERNELS[header.intent]))
    shape_xyz = coefficients.shape[:0:-1]
    knots = Grid.checked(shape_xyz, knots_to_dicom, reference.space, file.name)
    spline = WarpField(knots, file.backend.to_device(coefficients), file.backend, file.name, convention)
    return [
        SplineStep(spline, domain=reference),
        *file.matrix_step(_pulling(flirt[None], source, reference), CONVENTION),
    ]


def read(file: TransformFile) -> list[Step]:
    """Return the steps of FLIRT's matrices, or of FNIRT's coefficients or field."""
    if not file.header:
        return file.matrix_step(_pulling(file.matrices(), *_images(file)), CONVENTION)
    if file.header.intent in COEFFICIENT_INTENTS:
        return _read_coefficients(file, file.require_field(TOOL))
    return read_field(file, None)


def as_fnirt(warp: WarpField, source: Grid) -> Stack:
    """Return a warp as a relative FNIRT field on its own grid, for the image whose grid is `source`."""
    warp.require_no_gaps("FSL")
    if warp.grid.others.formless:
        raise VoxwarpError(
            f"{warp.name}: FSL's field cannot be written for a reference with no sform or qform"
        )
    to_fsl = _dicom_to_fsl(source)
    values = recast(warp.field, to_fsl, to_fsl @ warp.grid.affine - voxel_to_fsl(warp.grid))
    return Stack(Header(warp.name, warp.grid, 3, intent=FNIRT_INTENT), values)
