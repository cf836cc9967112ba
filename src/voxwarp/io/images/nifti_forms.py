"""Where a NIfTI header puts its image: the sform, the qform, and each tool's choice between them."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from voxwarp.grid import RAS_TO_DICOM, Grid, Matrix, OtherPlacements, is_invertible, translation
from voxwarp.messages import warn

_SPACES = {3: "TLRC", 4: "MNI", 5: "OTHER"}
_MILLIMETRES = {1: 1e3, 3: 1e-3}  # by their code in xyzt_units
_SCANNER, ALIGNED = 1, 2
# FSL's files of coefficients keep a FLIRT matrix in the sform, and sizes in the qform.
COEFFICIENT_INTENTS = (2007, 2008, 2009, 2016, 2017)


def _space_code(space: str) -> int:
    if space in ("ORIG", "ACPC"):
        return 1
    if space == "TLRC" or space.startswith("TT_"):
        return 3
    return 4 if space.startswith("MNI") and space not in ("MNI_ANAT", "MNIa") else 5


def _qform(fields: Any) -> Matrix:
    vector = fields["quatern"].astype(float)
    rest = 1 - vector @ vector
    scalar, vector = (math.sqrt(rest), vector) if rest > 1e-7 else (0.0, vector / np.linalg.norm(vector))
    cross = np.cross(np.eye(3), vector)
    steps = _voxel_sizes(fields) * [1, 1, -1 if fields["pixdim"][0] < 0 else 1]
    affine = translation(fields["qoffset"])
    affine[:3, :3] = (np.eye(3) + 2 * scalar * cross + 2 * cross @ cross) * steps
    return affine


def _voxel_sizes(fields: Any) -> Any:
    return np.where(fields["pixdim"][1:4] > 0, fields["pixdim"][1:4], 1.0)


def _directions(affine: Matrix) -> Matrix:
    return affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)


def _as_itk_places_it(fields: Any, sform: Matrix) -> Matrix:
    """ITK takes a scanner's sform unless it is sheared, and otherwise the qform.

    Voxel sizes are always pixdim.
    """
    if fields["sform_code"] <= 0 and fields["qform_code"] <= 0:
        return RAS_TO_DICOM @ np.diag([*_voxel_sizes(fields), 1])  # along LPS, from the origin
    unsheared = np.allclose(_directions(sform) @ _directions(sform).T, np.eye(3), rtol=0, atol=1e-4)
    if fields["qform_code"] > 0 and not (unsheared and fields["sform_code"] == _SCANNER):
        qform = _qform(fields)
        # The sform is the more precise where they agree.
        return sform if fields["sform_code"] > 0 and np.allclose(qform, sform, rtol=0, atol=1e-4) else qform
    sized = np.where(
        fields["pixdim"][1:4] > 0, fields["pixdim"][1:4] / np.linalg.norm(sform[:3, :3], axis=0), 1
    )
    return sform @ np.diag([*np.where(np.abs(sized - 1) < 1e-6, 1, sized), 1])


def read_grid(fields: Any, shape: list[int], name: str, qform_first: bool) -> Grid:
    """The grid as AFNI takes it, with the other tools' views of it."""
    sform = np.vstack([fields["srow"].reshape(3, 4), [0, 0, 0, 1]])
    unit = _MILLIMETRES.get(int(fields["xyzt_units"]) & 7, 1.0)
    to_dicom = RAS_TO_DICOM @ np.diag([unit, unit, unit, 1])
    pixdim = unit * _voxel_sizes(fields).astype(float)
    if fields["intent_code"] in COEFFICIENT_INTENTS:
        knots = Grid.checked(shape, RAS_TO_DICOM @ sform, "ORIG", name)
        others = OtherPlacements(pixdim=pixdim / unit, fitted_shape=tuple(fields["qoffset"].tolist()))
        return replace(knots, others=others)
    forms = [
        ("sform", int(fields["sform_code"]), sform),
        ("qform", int(fields["qform_code"]), _qform(fields)),
    ]
    if qform_first:
        forms.reverse()
    forms = [form for form in forms if form[1] > 0]
    if not forms:
        warn(
            f"{name}: has neither sform nor qform; as in AFNI, its axes are taken to run from left, "
            "back and bottom"
        )
        forms = [("", 0, np.diag([*_voxel_sizes(fields), 1]))]
    affines = [to_dicom @ affine for _, _, affine in forms]
    grid = Grid.checked(shape, affines[0], _SPACES.get(forms[0][1], "ORIG"), name)
    itk = to_dicom @ _as_itk_places_it(fields, sform)
    others = OtherPlacements(
        itk=itk if is_invertible(itk) else None,
        pixdim=pixdim if (pixdim < 1e9).all() else None,
        formless=not forms[0][1],
    )
    if len(forms) == 2 and is_invertible(affines[1]) and not grid.placed(affines[1]).matches(grid, 0.5):
        exception = (
            ""
            if grid.placed(itk).matches(grid, 0.5)
            else ", except that ITK's transforms go by the other unless there is a fieldmap"
        )
        warn(f"{name}: its sform and qform disagree; as in AFNI, the {forms[0][0]} is used{exception}")
    return replace(grid, others=others)


def write_grid(fields: Any, grid: Grid, keep_pixdim: bool) -> None:
    """Both forms, as AFNI writes them. A qform cannot hold shear, so it gets the nearest rotation."""
    affine, code = RAS_TO_DICOM @ grid.affine + 0.0, _space_code(grid.space)
    handedness = np.sign(np.linalg.det(affine))
    sizes = grid.others.pixdim if keep_pixdim and grid.others.pixdim is not None else grid.spacing
    left, _, right = np.linalg.svd(_directions(affine) * [1, 1, handedness])
    rotation = left @ right
    # 4 q q^T for the quaternion q; its largest row gives q with the least rounding.
    outer = np.empty((4, 4))
    outer[0, 0] = 1 + np.trace(rotation)
    outer[0, 1:] = outer[1:, 0] = (rotation - rotation.T)[[2, 0, 1], [1, 2, 0]]
    outer[1:, 1:] = rotation + rotation.T + (1 - np.trace(rotation)) * np.eye(3)
    row = outer[outer.diagonal().argmax()]
    fields["quatern"] = row[1:] / np.linalg.norm(row) * (-1 if row[0] < 0 else 1)
    fields["pixdim"][:4] = (handedness, *sizes)
    fields["qoffset"] = affine[:3, 3]
    fields["srow"] = affine[:3].ravel()
    fields["sform_code"] = fields["qform_code"] = code
