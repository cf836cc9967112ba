"""Adding a fixed amount of blur, within a mask or within each of its labels, as 3dBlurInMask does."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend
from voxwarp.device_arrays import aligned, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.messages import log
from voxwarp.smoothing.blur_settings import MAX_STEPS
from voxwarp.smoothing.region import aligned_batches, box_shape
from voxwarp.volume import Series
from voxwarp.work import Cut, Slab, Work

Voxels = NDArray[Any]  # (z, y, x)

# 1 / (32 ln 2). A voxel's rates over all steps add up to this times the square of its FWHM in voxels.
RATE = 0.045084
STEPS_PER_RATE = 40  # with a map of widths, the steps for each unit of the greatest such sum
AFNIS_FEWEST = 9  # voxels; AFNI drops a mask or label that has fewer
X_Y_Z = (2, 1, 0)  # the axes of a volume's array that run along x, y and z


@frozen_kw_only
class FixedSettings:
    """How to add a fixed amount of blur to one image."""

    add: tuple[float, float, float] = (0, 0, 0)  # FWHM in mm along each stored axis
    each_label: bool = False  # blur within each of the mask's values separately
    preserve: bool = False  # keep the input's values where nothing is blurred, in place of zeros
    as_afni: bool = False  # lone voxels and small labels leave the mask, and int16 input gives int16
    floats: bool = False  # give float32 even then


def _next_along(volume: Voxels, axis: int) -> Voxels:
    """Return the value of each voxel's next neighbour along a stored axis, or zero past the last."""
    neighbours = np.roll(volume, -1, X_Y_Z[axis])
    np.moveaxis(neighbours, X_Y_Z[axis], 0)[-1] = 0
    return neighbours


def _joined_to_next(labels: Voxels, axis: int) -> Voxels:
    """Return which voxels have a label, and share it with their next neighbour along a stored axis."""
    return np.asarray((labels != 0) & (labels == _next_along(labels, axis)))


def without_specks(labels: Voxels) -> Voxels:
    """Return the labels with 0 for the voxels that AFNI drops.

    It drops those that touch no other of their label, and then the labels that have too few voxels left.
    """
    touching = np.zeros(labels.shape, bool)
    for axis in range(3):
        joined = _joined_to_next(labels, axis)
        touching |= joined
        touching |= np.roll(joined, 1, X_Y_Z[axis])  # the voxels at the other end of those links
    values, counts = np.unique(labels[touching], return_counts=True)
    large_labels = values[counts >= AFNIS_FEWEST]
    return np.where(touching & np.isin(labels, large_labels), labels, labels.dtype.type(0))


class FixedBlur(Work):
    """The work of diffusing every volume of a series by the same `steps`, which are all alike."""

    cut = Cut.VOLUMES
    shows_progress = False  # `read` shows it

    def __init__(
        self,
        series: Series,
        labels: Voxels,
        settings: FixedSettings,
        backend: Backend,
        widths: Voxels | None = None,
    ) -> None:
        """Work out the number of steps, and the conductance between neighbours.

        Voxels mix where their `labels` are equal and not 0. `widths` gives each voxel its own FWHM in mm, in
        place of `settings.add`. Both are (z, y, x) on the grid of the series.
        """
        self._series = series
        self._settings = settings
        self._backend = backend
        keeps_shorts = settings.as_afni and not settings.floats and series.header.stored_dtype == "int16"
        self.header = replace(series.header, dtype="int16" if keeps_shorts else "float32", stored_dtype=None)
        self.source = series
        spacing = series.header.grid.spacing.astype(np.float32)  # AFNI counts its steps in single precision

        # Only the labels' bounding box is worked on.
        self._crop = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(labels))
        labels = labels[self._crop]
        self._inside = labels != 0
        self._shape = box_shape(labels.shape)

        # For each axis, `pair_squares` has the squared FWHM in voxels, summed over a voxel and its next.
        if widths is None:
            squares = np.asarray(settings.add, np.float32) ** 2 / spacing**2
            self.steps = 2 + int(min(float(squares.max()), MAX_STEPS))
            pair_squares = [2 * square for square in squares]
        else:
            squares_mm = np.where(self._inside, widths[self._crop], 0) ** 2
            greatest_square = float(squares_mm.max() / spacing.min() ** 2)
            self.steps = 1 + round(min(STEPS_PER_RATE * RATE * greatest_square, MAX_STEPS))
            pair_squares = [
                (squares_mm + _next_along(squares_mm, axis)) / spacing[axis] ** 2 for axis in range(3)
            ]
        if self.steps > MAX_STEPS:
            raise VoxwarpError(f"{series.header.name}: so wide a blur would take over {MAX_STEPS} steps")
        links = [RATE / self.steps * pair_squares[axis] * _joined_to_next(labels, axis) for axis in range(3)]
        self._conductance = backend.to_device(self._boxes(np.array(links, np.float32)))
        self._mask = backend.to_device(self._boxes(self._inside[None]))
        log.debug(f"{series.header.name}: {self.steps} steps within {self._inside.sum()} voxels")

    def _unpadded(self, boxes: Voxels) -> Voxels:
        """Return a view of boxes (volume, z, y, x) without their padding."""
        return boxes[:, 1:-1, 1:-1, : self._inside.shape[2]]

    def _boxes(self, volumes: Voxels) -> Voxels:
        """Return cropped volumes as the padded boxes that the kernels take, with zeros outside the labels."""
        boxes = aligned(np.zeros, (len(volumes), *self._shape[::-1]))
        np.copyto(self._unpadded(boxes), volumes, where=self._inside)
        return boxes

    def read(self, volumes: int) -> Iterator[Voxels]:
        for batch in aligned_batches(self._series, self._series.header):
            for first in range(0, len(batch), volumes):
                yield batch[first : first + volumes]

    def sample(self, prepared: tuple[int, Voxels], planes: range | None) -> Slab:
        first, batch = prepared
        boxes = self._backend.to_device(self._boxes(batch[:, *self._crop]))
        self._backend.diffuse(boxes, self._mask, [self._conductance] * self.steps)
        out = batch.copy() if self._settings.preserve else np.zeros(batch.shape, np.float32)
        np.copyto(out[:, *self._crop], self._unpadded(to_host(boxes)), where=self._inside)
        return Slab(first, 0, out)

    @property
    def converts_on_host(self) -> bool:
        return True

    def convert(self, slab: Slab) -> Slab:
        if self.header.dtype == "float32":
            return slab
        return slab._replace(values=np.rint(slab.values).astype(self.header.dtype))
