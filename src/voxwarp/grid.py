"""Voxel grids. World coordinates are DICOM mm throughout: +x left, +y back, +z up."""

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

RAS_TO_DICOM = np.diag([-1.0, -1.0, 1.0, 1.0])
SAME_GRID = 0.05  # voxels, between a mask and its image
SAME_PLACE = 0.01  # voxels; headers hold only six or seven digits


def is_invertible(matrix: Matrix) -> bool:
    """Whether a matrix, or each of a stack, is finite, of sane size and far from singular."""
    if not (np.abs(matrix) < MAX_MILLIMETRES).all():
        return False
    stretch = np.linalg.svd(matrix[..., :3, :3], compute_uv=False)
    return bool((stretch[..., -1] > np.maximum(1e-6 * stretch[..., 0], 1e-9)).all())


def translation(offset: Any) -> Matrix:
    matrix = np.eye(4)
    matrix[:3, 3] = offset
    return matrix


def inverse(matrix: Matrix) -> Matrix:
    return np.asarray(np.linalg.inv(matrix), np.float64)


def transformed(matrix: Matrix, points: NDArray[np.float64]) -> NDArray[np.float64]:
    """Points (..., 3) sent through a matrix."""
    return points @ matrix[:3, :3].T + matrix[:3, 3]


@frozen
class OtherPlacements:
    """Where a header leaves the tools to disagree on an image's place. Matrices are voxel to DICOM mm."""

    afni: Matrix | None = None  # a HEAD file's ORIGIN and DELTA, where they are not its snapped affine
    itk: Matrix | None = None
    pixdim: NDArray[np.float64] | None = None  # NIfTI's voxel sizes in mm, which FSL goes by
    formless: bool = False  # it has neither sform nor qform, so FSL takes it to be in radiological order
    fitted_shape: tuple[float, ...] = ()  # for FSL's coefficients, that of the image they were fitted on


@frozen
class Grid:
    shape: Shape
    affine: Matrix  # voxel index to DICOM mm
    space: str = "ORIG"
    view: str | None = None  # AFNI's orig, acpc or tlrc, where that does not follow from the space
    others: OtherPlacements = OtherPlacements()

    @staticmethod
    def checked(shape: Sequence[float], affine: Matrix, space: str, name: str) -> "Grid":
        if not all(1 <= size <= MAX_AXIS for size in shape):
            sizes = " x ".join(f"{size:.0f}" for size in shape)
            raise VoxwarpError(f"{name}: a grid of {sizes} voxels; each axis must have 1 to {MAX_AXIS}")
        if not is_invertible(affine):
            raise VoxwarpError(f"{name}: the voxel-to-world affine is singular or not finite")
        return Grid((int(shape[0]), int(shape[1]), int(shape[2])), affine, space)

    @property
    def voxels(self) -> int:
        return math.prod(self.shape)

    @property
    def spacing(self) -> NDArray[np.float64]:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def to_voxel(self) -> Matrix:
        return inverse(self.affine)

    @cached_property
    def world_axes(self) -> tuple[int, ...]:
        """The coordinate axis nearest to each voxel axis."""
        cosines = np.abs(self.affine[:3, :3]) / self.spacing
        return max(itertools.permutations(range(3)), key=lambda axes: cosines[axes, range(3)].sum())

    @property
    def is_oblique(self) -> bool:
        return not self.matches(self.snapped())

    def placed(self, affine: Matrix, shape: Shape | None = None) -> "Grid":
        """Another grid in the same space."""
        return Grid(shape or self.shape, affine, self.space, self.view)

    def in_space(self, space: str, view: str | None = None) -> "Grid":
        return replace(self, space=space, view=view)

    def snapped(self) -> "Grid":
        """AFNI's view: each axis turned onto the nearest coordinate axis, about voxel (0, 0, 0)."""
        if self.others.afni is not None:
            return self.placed(self.others.afni)
        affine, nearest = translation(self.affine[:3, 3]), (self.world_axes, range(3))
        affine[:3, :3] = 0
        affine[nearest] = np.copysign(self.spacing, self.affine[nearest])
        return self.placed(affine)

    def corners_in(self, other: "Grid") -> NDArray[np.float64]:
        """The eight corner voxels as indices of `other`. An axis of one voxel counts as two."""
        corners = np.array([(*c, 1) for c in itertools.product(*((0, max(n - 1, 1)) for n in self.shape))])
        return (corners @ (other.to_voxel @ self.affine).T)[:, :3]

    def matches(self, other: "Grid", within: float = SAME_PLACE) -> bool:
        if self.shape != other.shape:
            return False
        return bool(np.abs(self.corners_in(other) - self.corners_in(self)).max() <= within)

    def shares_voxels(self, other: "Grid") -> bool:
        """In any order of axes.

        AFNI's programs often drop obliquity from a header, so either view may match.
        """
        views = ((self, other), (self.snapped(), other.snapped()))
        return any(one.turned_like(like).matches(like, SAME_GRID) for one, like in views)

    def turned_like(self, other: "Grid") -> "Grid":
        """The same voxels, with the axes in the order and direction of `other`."""
        order = [self.world_axes.index(axis) for axis in other.world_axes]
        affine = self.affine[:, [*order, 3]]
        nx, ny, nz = (self.shape[axis] for axis in order)
        for axis, size in enumerate((nx, ny, nz)):
            if affine[:3, axis] @ other.affine[:3, axis] < 0:
                affine[:, 3] += affine[:, axis] * (size - 1)
                affine[:, axis] *= -1
        return self.placed(affine, (nx, ny, nz))

    def turn(self, array: Any, like: "Grid") -> Any:
        """View an array (..., z, y, x) on this grid as one on `self.turned_like(like)`."""
        order = [self.world_axes.index(axis) for axis in like.world_axes][::-1]
        steps = [
            1 if self.affine[:3, own] @ like.affine[:3, 2 - n] > 0 else -1 for n, own in enumerate(order)
        ]
        lead = array.ndim - 3
        array = array.transpose(*range(lead), *(lead + 2 - axis for axis in order))
        return array[..., :: steps[0], :: steps[1], :: steps[2]]

    def padded(self, before: Any, after: Any, name: str) -> "Grid":
        """With more voxels, or fewer, before and after each axis. `name` is for messages."""
        shape = np.array(self.shape, float) + before + after
        return replace(
            Grid.checked(shape.tolist(), self.affine @ translation(-before), self.space, name), view=self.view
        )

    def thinned(self, most: int) -> "Grid":
        """At most that many voxels along each axis, evenly over the same field of view."""
        nx, ny, nz = (min(size, most) for size in self.shape)
        step = np.divide(self.shape, (nx, ny, nz))
        return self.placed(self.affine @ translation((step - 1) / 2) @ np.diag([*step, 1]), (nx, ny, nz))

    def centres(self) -> NDArray[np.float64]:
        """Of all voxels, (point, 3) in DICOM mm, with x running fastest."""
        return transformed(self.affine, np.indices(self.shape[::-1], float).reshape(3, -1)[::-1].T)

    def holds(self, points: NDArray[np.float64]) -> NDArray[np.bool_]:
        """Whether each point (point, 3) lies within the grid's faces."""
        index = transformed(self.to_voxel, points)
        return np.asarray(((index >= -0.5) & (index <= np.array(self.shape) - 0.5)).all(axis=1))

    def resampled(self, size: float) -> "Grid":
        """Cubic voxels of `size` mm over the same field of view, about the same centre."""
        if not 1e-6 < size < MAX_MILLIMETRES:
            raise VoxwarpError(f"dxyz {size:g}: the voxel size must be a positive number of mm")
        old, step = np.array(self.shape), size / self.spacing
        new = np.floor(old / step + 0.499)
        affine = self.affine @ translation((old - 1) / 2 - step * (new - 1) / 2) @ np.diag([*step, 1])
        return replace(Grid.checked(new.tolist(), affine, self.space, f"dxyz {size:g}"), view=self.view)

    @property
    def orientation(self) -> str:
        """AFNI's code, which names the side each axis starts from."""
        sides = ("RL", "AP", "IS")
        return "".join(sides[w][int(self.affine[w, n] < 0)] for n, w in enumerate(self.world_axes))

    def __str__(self) -> str:
        size, spacing = "x".join(map(str, self.shape)), "x".join(f"{s:.4g}" for s in self.spacing)
        origin = ", ".join(f"{value + 0:.5g}" for value in (RAS_TO_DICOM @ self.affine)[:3, 3])
        towards = self.orientation.translate(str.maketrans("RLAPIS", "LRPASI"))
        return (
            f"{size} voxels of {spacing} mm, with axes towards {towards} (AFNI's {self.orientation}), "
            f"the first at RAS ({origin})"
        )
