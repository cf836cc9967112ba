"""Where a NIfTI header puts its image: the sform, the qform, and each tool's choice between them.

`fields` is always a header as a NumPy record, with the names that `nifti` gives its fields. Both forms take
voxel indices to RAS coordinates, whereas a `Grid` takes them to DICOM mm.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voxwarp.grid import RAS_TO_DICOM, Grid, Matrix, OtherPlacements, is_invertible, translation
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.messages import warn

# The codes of a form, which say what space it leads to. A form whose code is not positive is unset.
_SCANNER = 1
ALIGNED = 2
_TALAIRACH = 3
_MNI = 4
_OTHER_TEMPLATE = 5
_SPACES = {_TALAIRACH: "TLRC", _MNI: "MNI", _OTHER_TEMPLATE: "OTHER"}  # any other code gives ORIG
_SPACE_UNIT_BITS = 0b111  # of xyzt_units
_MILLIMETRES_PER_UNIT = {1: 1e3, 3: 1e-3}  # by the code in those bits
_HALF_TURN = 1e-7  # a quaternion's first part counts as 0 if its square is no more than this
_ITK_TOLERANCE = 1e-4  # for shear, and for a difference between the forms
_SAME_SIZE = 1e-6  # voxel sizes are the same if their ratio is this near to 1
_SAME_PLACE = 0.5  # voxels; placements that differ by more are reported
# FSL's files of coefficients keep a FLIRT matrix in the sform, and sizes in the qform.
COEFFICIENT_INTENTS = (2007, 2008, 2009, 2016, 2017)


class _Form(NamedTuple):
    """One of a header's ways to place its image."""

    name: str
    code: int
    affine: Matrix  # from voxel indices to RAS, in the header's units


def _space_code(space: str) -> int:
    """Return the code of a form that leads to the space with that AFNI name."""
    if space in ("ORIG", "ACPC"):
        return _SCANNER
    if space == "TLRC" or space.startswith("TT_"):
        return _TALAIRACH
    if space.startswith("MNI") and space not in ("MNI_ANAT", "MNIa"):
        return _MNI
    return _OTHER_TEMPLATE


def _qform(fields: Any) -> Matrix:
    """Return the matrix (4, 4) that the quaternion, voxel sizes and offset make, whatever its code."""
    # The header holds three parts of a unit quaternion, from which the first follows.
    vector = fields["quatern"].astype(float)
    scalar_squared = 1 - vector @ vector
    if scalar_squared > _HALF_TURN:
        scalar = math.sqrt(scalar_squared)
    else:
        scalar = 0.0
        vector = vector / np.linalg.norm(vector)
    cross = np.cross(np.eye(3), vector)  # the matrix of the cross product with `vector`
    rotation = np.eye(3) + 2 * scalar * cross + 2 * cross @ cross
    handedness = -1 if fields["pixdim"][0] < 0 else 1
    steps = _voxel_sizes(fields) * [1, 1, handedness]
    affine = translation(fields["qoffset"])
    affine[:3, :3] = rotation * steps
    return affine


def _voxel_sizes(fields: Any) -> Any:
    """Return the three sizes in pixdim, in the header's units, with 1 for any that is not positive."""
    return np.where(fields["pixdim"][1:4] > 0, fields["pixdim"][1:4], 1.0)


def _directions(affine: Matrix) -> Matrix:
    """Return the unit vector along each voxel axis, as the columns of a matrix (3, 3)."""
    return affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)


def _as_itk_places_it(fields: Any, sform: Matrix) -> Matrix:
    """Return the matrix by which ITK takes voxel indices to RAS, in the header's units.

    ITK prefers the qform, unless the sform is a scanner's and is not sheared. Its voxel sizes are always
    those in pixdim.
    """
    has_sform = fields["sform_code"] > 0
    has_qform = fields["qform_code"] > 0
    if not has_sform and not has_qform:
        return RAS_TO_DICOM @ np.diag([*_voxel_sizes(fields), 1])  # along LPS, from the origin
    directions = _directions(sform)
    is_unsheared = np.allclose(directions @ directions.T, np.eye(3), rtol=0, atol=_ITK_TOLERANCE)
    if has_qform and not (is_unsheared and fields["sform_code"] == _SCANNER):
        qform = _qform(fields)
        if has_sform and np.allclose(qform, sform, rtol=0, atol=_ITK_TOLERANCE):
            return sform  # where they agree, it is the more precise
        return qform
    pixdim = fields["pixdim"][1:4]
    stretch = np.where(pixdim > 0, pixdim / np.linalg.norm(sform[:3, :3], axis=0), 1)
    stretch = np.where(np.abs(stretch - 1) < _SAME_SIZE, 1, stretch)
    return sform @ np.diag([*stretch, 1])


def read_grid(fields: Any, shape: list[int], name: str, qform_first: bool) -> Grid:
    """Return an image's grid as AFNI takes it, with the places that other tools give it in `others`.

    Where both forms are set the sform is used, unless `qform_first`. It warns if they disagree, or if neither
    is set.
    """
    sform = np.vstack([fields["srow"].reshape(3, 4), [0, 0, 0, 1]])
    unit = _MILLIMETRES_PER_UNIT.get(int(fields["xyzt_units"]) & _SPACE_UNIT_BITS, 1.0)
    to_dicom = RAS_TO_DICOM @ np.diag([unit, unit, unit, 1])
    pixdim = unit * _voxel_sizes(fields).astype(float)
    if fields["intent_code"] in COEFFICIENT_INTENTS:
        knots = Grid.checked(shape, RAS_TO_DICOM @ sform, "ORIG", name)
        others = OtherPlacements(pixdim=pixdim / unit, fitted_shape=tuple(fields["qoffset"].tolist()))
        return replace(knots, others=others)

    forms = [
        _Form("sform", int(fields["sform_code"]), sform),
        _Form("qform", int(fields["qform_code"]), _qform(fields)),
    ]
    if qform_first:
        forms.reverse()
    forms = [form for form in forms if form.code > 0]
    if forms:
        used = forms[0]
    else:
        warn(
            f"{name}: has neither sform nor qform; "
            "as in AFNI, its axes are taken to run from left, back and bottom"
        )
        used = _Form("", 0, np.diag([*_voxel_sizes(fields), 1]))
    grid = Grid.checked(shape, to_dicom @ used.affine, _SPACES.get(used.code, "ORIG"), name)
    itk = to_dicom @ _as_itk_places_it(fields, sform)
    others = OtherPlacements(
        itk=itk if is_invertible(itk) else None,
        pixdim=pixdim if (pixdim < MAX_MILLIMETRES).all() else None,
        formless=not forms,
    )

    if len(forms) == 2:
        unused = to_dicom @ forms[1].affine
        if is_invertible(unused) and not grid.placed(unused).matches(grid, _SAME_PLACE):
            message = f"{name}: its sform and qform disagree; as in AFNI, the {used.name} is used"
            if not grid.placed(itk).matches(grid, _SAME_PLACE):
                message += ", except that ITK's transforms go by the other unless there is a fieldmap"
            warn(message)
    return replace(grid, others=others)


def _quaternion(rotation: Matrix) -> Any:
    """Return the last three parts of a rotation's unit quaternion, whose first part is not negative."""
    # This is 4 q q^T for the quaternion q. Its largest row gives q with the least rounding.
    outer = np.empty((4, 4))
    outer[0, 0] = 1 + np.trace(rotation)
    outer[0, 1:] = outer[1:, 0] = (rotation - rotation.T)[[2, 0, 1], [1, 2, 0]]
    outer[1:, 1:] = rotation + rotation.T + (1 - np.trace(rotation)) * np.eye(3)
    row = outer[outer.diagonal().argmax()]
    sign = -1 if row[0] < 0 else 1
    return row[1:] / np.linalg.norm(row) * sign


def write_grid(fields: Any, grid: Grid, keep_pixdim: bool) -> None:
    """Put a grid into both forms, as AFNI does. A qform cannot hold shear, so it gets the nearest rotation.

    With `keep_pixdim` the voxel sizes are those of the header that the grid was read from, if it had any.
    """
    affine = RAS_TO_DICOM @ grid.affine + 0.0  # adding 0 turns -0 into 0
    handedness = np.sign(np.linalg.det(affine))
    sizes = grid.others.pixdim if keep_pixdim and grid.others.pixdim is not None else grid.spacing
    left, _, right = np.linalg.svd(_directions(affine) * [1, 1, handedness])
    nearest_rotation = left @ right
    fields["quatern"] = _quaternion(nearest_rotation)
    fields["pixdim"][:4] = (handedness, *sizes)
    fields["qoffset"] = affine[:3, 3]
    fields["srow"] = affine[:3].ravel()
    fields["sform_code"] = fields["qform_code"] = _space_code(grid.space)
