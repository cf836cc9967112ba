"""Voxel grids. World coordinates are DICOM mm throughout: +x left, +y back, +z up.

A grid's shape and its indices run x, y, z, where x is the axis that is stored fastest. An array of values on
a grid is shaped the other way round, (..., z, y, x).
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import cached_property, frozen
from voxwarp.limits import MAX_AXIS, MAX_MILLIMETRES

Matrix: TypeAlias = NDArray[np.float64]  # 4x4, or a stack of them
Shape: TypeAlias = tuple[int, int, int]  # x, y, z

RAS_TO_DICOM = np.diag([-1.0, -1.0, 1.0, 1.0])  # it is its own inverse
SAME_GRID = 0.05  # voxels; a mask may lie this far from its image
SAME_PLACE = 0.01  # voxels; grids this close are the same, since headers hold only six or seven digits
_SIDES = (("R", "L"), ("A", "P"), ("I", "S"))  # the low and the high side of each DICOM axis


def is_invertible(matrix: Matrix) -> bool:
    """Return whether a matrix, or each of a stack, is finite, of sane size and far from singular."""
    if not (np.abs(matrix) < MAX_MILLIMETRES).all():
        return False
    singular_values = np.linalg.svd(matrix[..., :3, :3], compute_uv=False)
    largest, smallest = singular_values[..., 0], singular_values[..., -1]
    return bool((smallest > np.maximum(1e-6 * largest, 1e-9)).all())


def translation(offset: Any) -> Matrix:
    """Return the matrix that shifts by `offset`: three numbers, or one for all axes."""
    matrix = np.eye(4)
    matrix[:3, 3] = offset
    return matrix


def inverse(matrix: Matrix) -> Matrix:
    """Return the inverse of a matrix, or of each of a stack, in float64."""
    return np.asarray(np.linalg.inv(matrix), np.float64)


def transformed(matrix: Matrix, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return points (..., 3) sent through a matrix."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


# Stored pickles hold the field names of the next two classes, so those must not change.
@frozen
class OtherPlacements:
    """What other tools make of a header, where they disagree on an image's place.

    Matrices go from voxel indices to DICOM mm.
    """

    afni: Matrix | None = None  # a HEAD file's ORIGIN and DELTA, where they are not its snapped affine
    itk: Matrix | None = None  # where ITK puts a NIfTI image
    pixdim: NDArray[np.float64] | None = None  # NIfTI's voxel sizes in mm, which FSL goes by
    formless: bool = False  # it has neither sform nor qform, so FSL takes it to be in radiological order
    fitted_shape: tuple[float, ...] = ()  # for FSL's coefficients, that of the image they were fitted on


@frozen
class Grid:
    """A box of voxels, and where it lies in the world. Compare two with `matches`, since == is identity."""

    shape: Shape
    affine: Matrix  # voxel index to DICOM mm
    space: str = "ORIG"  # AFNI's name for the template space
    view: str | None = None  # AFNI's orig, acpc or tlrc, where that does not follow from the space
    others: OtherPlacements = OtherPlacements()

    @staticmethod
    def checked(shape: Sequence[float], affine: Matrix, space: str, name: str) -> "Grid":
        """Return a grid, or refuse an impossible shape or a singular affine. `name` is for messages."""
        if not all(1 <= size <= MAX_AXIS for size in shape):
            sizes = " x ".join(f"{size:.0f}" for size in shape)
            raise VoxwarpError(f"{name}: a grid of {sizes} voxels; each axis must have 1 to {MAX_AXIS}")
        if not is_invertible(affine):
            raise VoxwarpError(f"{name}: the voxel-to-world affine is singular or not finite")
        return Grid((int(shape[0]), int(shape[1]), int(shape[2])), affine, space)

    @property
    def voxels(self) -> int:
        """The number of voxels."""
        return math.prod(self.shape)

    @property
    def spacing(self) -> NDArray[np.float64]:
        """The length of a voxel along each of its axes, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def to_voxel(self) -> Matrix:
        """The matrix from DICOM mm to voxel indices."""
        return inverse(self.affine)

    @cached_property
    def world_axes(self) -> tuple[int, ...]:
        """The coordinate axis nearest to each voxel axis. No two voxel axes get the same one."""
        cosines = np.abs(self.affine[:3, :3]) / self.spacing
        return max(itertools.permutations(range(3)), key=lambda axes: cosines[axes, range(3)].sum())

    @property
    def is_oblique(self) -> bool:
        """Whether the grid lies elsewhere than its `snapped` self."""
        return not self.matches(self.snapped())

    def placed(self, affine: Matrix, shape: Shape | None = None) -> "Grid":
        """Return a grid in the same space with another affine, and by default the same shape.

        It has no other placements, so all tools agree on where it lies.
        """
        return Grid(shape or self.shape, affine, self.space, self.view)

    def in_space(self, space: str, view: str | None = None) -> "Grid":
        """Return the same voxels, labelled with another space and view."""
        return replace(self, space=space, view=view)

    def snapped(self) -> "Grid":
        """Return the grid as AFNI sees it, with each axis turned onto the nearest coordinate axis.

        Voxel (0, 0, 0) stays in its place. If a HEAD file states AFNI's placement, that is used instead.
        """
        if self.others.afni is not None:
            return self.placed(self.others.afni)
        nearest = (self.world_axes, range(3))  # the element of each column that is kept
        affine = translation(self.affine[:3, 3])
        affine[:3, :3] = 0
        affine[nearest] = np.copysign(self.spacing, self.affine[nearest])
        return self.placed(affine)

    def corners_in(self, other: "Grid") -> NDArray[np.float64]:
        """Return the eight corner voxels as indices (8, 3) of `other`. An axis of one voxel counts as two."""
        ends = [(0, max(size - 1, 1)) for size in self.shape]
        corners = np.array([(*corner, 1) for corner in itertools.product(*ends)])
        return (corners @ (other.to_voxel @ self.affine).T)[:, :3]

    def matches(self, other: "Grid", within: float = SAME_PLACE) -> bool:
        """Return whether two grids have the same shape, and their corners agree to `within` voxels."""
        if self.shape != other.shape:
            return False
        return bool(np.abs(self.corners_in(other) - self.corners_in(self)).max() <= within)

    def shares_voxels(self, other: "Grid") -> bool:
        """Return whether two grids have the same voxels, in any order and direction of their axes.

        AFNI's programs often drop obliquity from a header, so it is enough that the snapped grids match.
        """
        if self.turned_like(other).matches(other, SAME_GRID):
            return True
        snapped_other = other.snapped()
        return self.snapped().turned_like(snapped_other).matches(snapped_other, SAME_GRID)

    def _axes_along(self, other: "Grid") -> list[int]:
        """Return which of this grid's axes lies along each of the x, y and z axes of `other`."""
        return [self.world_axes.index(axis) for axis in other.world_axes]

    def turned_like(self, other: "Grid") -> "Grid":
        """Return a grid of the same voxels, with its axes in the order and direction of those of `other`."""
        order = self._axes_along(other)
        affine = self.affine[:, [*order, 3]]
        nx, ny, nz = (self.shape[axis] for axis in order)
        for axis, size in enumerate((nx, ny, nz)):
            if affine[:3, axis] @ other.affine[:3, axis] < 0:
                affine[:, 3] += affine[:, axis] * (size - 1)
                affine[:, axis] *= -1
        return self.placed(affine, (nx, ny, nz))

    def turn(self, array: Any, like: "Grid") -> Any:
        """Return a view of an array (..., z, y, x) on this grid, as one on `self.turned_like(like)`."""
        order = self._axes_along(like)
        step_x, step_y, step_z = (
            1 if self.affine[:3, own_axis] @ like.affine[:3, axis] > 0 else -1
            for axis, own_axis in enumerate(order)
        )
        # Axis 0 of a grid is the last of its array.
        from_x, from_y, from_z = (array.ndim - 1 - own_axis for own_axis in order)
        array = array.transpose(*range(array.ndim - 3), from_z, from_y, from_x)
        return array[..., ::step_z, ::step_y, ::step_x]

    def padded(self, before: Any, after: Any, name: str) -> "Grid":
        """Return the grid with voxels added `before` and `after` each axis, or cut off for negative counts.

        Each is an array of three counts. `name` is for messages.
        """
        shape = np.array(self.shape, float) + before + after
        grid = Grid.checked(shape.tolist(), self.affine @ translation(-before), self.space, name)
        return replace(grid, view=self.view)

    def thinned(self, most: int) -> "Grid":
        """Return a grid over the same field of view, with at most `most` voxels along each axis."""
        nx, ny, nz = (min(size, most) for size in self.shape)
        step = np.divide(self.shape, (nx, ny, nz))
        return self.placed(self.affine @ translation((step - 1) / 2) @ np.diag([*step, 1]), (nx, ny, nz))

    def centres(self) -> NDArray[np.float64]:
        """Return the centres of all voxels, (point, 3) in DICOM mm, with x running fastest."""
        indices = np.indices(self.shape[::-1], float).reshape(3, -1)[::-1].T
        return transformed(self.affine, indices)

    def holds(self, points: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Return whether each point (point, 3), in DICOM mm, lies within the outer faces of the voxels."""
        index = transformed(self.to_voxel, points)
        return np.asarray(((index >= -0.5) & (index <= np.array(self.shape) - 0.5)).all(axis=1))

    def resampled(self, size: float) -> "Grid":
        """Return a grid of cubic voxels of `size` mm over the same field of view, about the same centre."""
        if not 1e-6 < size < MAX_MILLIMETRES:
            raise VoxwarpError(f"dxyz {size:g}: the voxel size must be a positive number of mm")
        old_shape = np.array(self.shape)
        step = size / self.spacing  # a new voxel, in old ones
        new_shape = np.floor(old_shape / step + 0.499)
        first_voxel = (old_shape - 1) / 2 - step * (new_shape - 1) / 2
        affine = self.affine @ translation(first_voxel) @ np.diag([*step, 1])
        grid = Grid.checked(new_shape.tolist(), affine, self.space, f"dxyz {size:g}")
        return replace(grid, view=self.view)

    @property
    def orientation(self) -> str:
        """AFNI's code, such as "RAI", which names the side that each axis starts from."""
        code = ""
        for axis, world_axis in enumerate(self.world_axes):
            low_side, high_side = _SIDES[world_axis]
            code += high_side if self.affine[world_axis, axis] < 0 else low_side
        return code

    def __str__(self) -> str:
        shape = "x".join(map(str, self.shape))
        spacing = "x".join(f"{size:.4g}" for size in self.spacing)
        ras_origin = (RAS_TO_DICOM @ self.affine)[:3, 3]
        origin = ", ".join(f"{value + 0:.5g}" for value in ras_origin)  # adding 0 turns -0 into 0
        towards = self.orientation.translate(str.maketrans("RLAPIS", "LRPASI"))
        return (
            f"{shape} voxels of {spacing} mm, with axes towards {towards} (AFNI's {self.orientation}), "
            f"the first at RAS ({origin})"
        )
