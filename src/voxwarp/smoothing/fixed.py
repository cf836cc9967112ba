"""Adding a fixed amount of blur, within a mask or within each of its labels, as 3dBlurInMask does."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend
from voxwarp.device_arrays import Array, beside, gpu_of, namespace_of, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.messages import log
from voxwarp.smoothing.blur_settings import MAX_STEPS
from voxwarp.smoothing.region import aligned_batches, box_shape, zeros_beside
from voxwarp.volume import Series
from voxwarp.work import Cut, Slab, Work

Voxels: TypeAlias = Array  # (z, y, x)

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
    neighbours = namespace_of(volume).zeros(volume.shape, volume.dtype)
    before = (slice(None),) * X_Y_Z[axis]
    neighbours[*before, :-1] = volume[*before, 1:]
    return neighbours


def _joined_to_next(labels: Voxels, axis: int) -> Voxels:
    """Return which voxels have a label, and share it with their next neighbour along a stored axis."""
    return (labels != 0) & (labels == _next_along(labels, axis))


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


def _bounding_box(inside: Voxels) -> tuple[slice, ...]:
    """Return the slices along z, y and x that hold all of a mask, which must not be empty."""
    spans = (np.flatnonzero(to_host(inside.any(axis=others))) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(int(span[0]), int(span[-1]) + 1) for span in spans)


class FixedDiffusion:
    """A blur of a given width within labels, as so many `steps` of diffusion that are all alike."""

    def __init__(
        self,
        labels: Voxels,
        add: Sequence[float],
        spacing: NDArray[np.float64],
        backend: Backend,
        name: str,
        widths: Voxels | None = None,
    ) -> None:
        """Work out the number of steps, and the conductance between neighbours.

        Voxels mix where their `labels` are equal and not 0. Those must lie where the volumes will. `add` is
        the FWHM along x, y and z, in the units of the voxels' `spacing`. `widths` gives each voxel its own in
        place of that.
        """
        self._backend = backend
        spacing32 = spacing.astype(np.float32)  # AFNI counts its steps in single precision

        # Only the labels' bounding box is worked on.
        self._crop = _bounding_box(labels != 0)
        labels = labels[self._crop]
        self._inside = labels != 0
        self._shape = box_shape(labels.shape)

        # For each axis, `pair_squares` has the squared FWHM in voxels, summed over a voxel and its next.
        if widths is None:
            squares = np.asarray(add, np.float32) ** 2 / spacing32**2
            self.steps = 2 + int(min(float(squares.max()), MAX_STEPS))
            pair_squares = [2 * square for square in squares]
        else:
            squares_mm = namespace_of(labels).where(self._inside, widths[self._crop], np.float32(0)) ** 2
            greatest_square = float(squares_mm.max() / spacing32.min() ** 2)
            self.steps = 1 + round(min(STEPS_PER_RATE * RATE * greatest_square, MAX_STEPS))
            pair_squares = [
                (squares_mm + _next_along(squares_mm, axis)) / spacing32[axis] ** 2 for axis in range(3)
            ]
        if self.steps > MAX_STEPS:
            raise VoxwarpError(f"{name}: so wide a blur would take over {MAX_STEPS} steps")
        links = zeros_beside(labels, (3, *self._shape[::-1]))
        for axis, link in enumerate(self._unpadded(links)):
            link[...] = _joined_to_next(labels, axis) * (RATE / self.steps * pair_squares[axis])
        self._conductance = backend.to_device(links)
        self._mask = backend.to_device(self._boxes(self._inside[None]))

    def _unpadded(self, boxes: Array) -> Array:
        """Return a view of boxes (volume, z, y, x) without their padding."""
        return boxes[:, 1:-1, 1:-1, : self._inside.shape[2]]

    def _boxes(self, volumes: Array) -> Array:
        """Return cropped volumes as the padded boxes that the kernels take, with zeros outside the labels."""
        boxes = zeros_beside(volumes, (len(volumes), *self._shape[::-1]))
        namespace_of(volumes).copyto(self._unpadded(boxes), volumes, where=self._inside)
        return boxes

    def blurred(self, volumes: Array, preserve: bool) -> Array:
        """Return blurred volumes (volume, z, y, x). Outside the labels they are 0, unless `preserve`."""
        xp = namespace_of(volumes)
        boxes = self._backend.to_device(self._boxes(volumes[:, *self._crop]))
        self._backend.diffuse(boxes, self._mask, [self._conductance] * self.steps)
        out = volumes.copy() if preserve else xp.zeros(volumes.shape, np.float32)
        xp.copyto(out[:, *self._crop], self._unpadded(beside(volumes, boxes)), where=self._inside)
        return out


class FixedBlur(Work):
    """The work of sending every volume of a series through a `FixedDiffusion`."""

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
        """`labels` and `widths` are on the grid of the series, and lie where that does."""
        self._series = series
        self._preserve = settings.preserve
        self._is_on_host = gpu_of(labels) is None
        header = series.header
        keeps_shorts = settings.as_afni and not settings.floats and header.stored_dtype == "int16"
        self.header = replace(header, dtype="int16" if keeps_shorts else "float32", stored_dtype=None)
        self.source = series
        self._diffusion = FixedDiffusion(
            labels, settings.add, header.grid.spacing, backend, header.name, widths
        )
        log.debug(f"{header.name}: {self._diffusion.steps} steps")

    def read(self, volumes: int) -> Iterator[Array]:
        for batch in aligned_batches(self._series, self._series.header):
            for first in range(0, len(batch), volumes):
                yield batch[first : first + volumes]

    def sample(self, prepared: tuple[int, Array], planes: range | None) -> Slab:
        first, batch = prepared
        return Slab(first, 0, self._diffusion.blurred(batch, self._preserve))

    @property
    def converts_on_host(self) -> bool:
        return self._is_on_host

    def convert(self, slab: Slab) -> Slab:
        if self.header.dtype == "float32":
            return slab
        return slab._replace(values=np.rint(slab.values).astype(self.header.dtype))
