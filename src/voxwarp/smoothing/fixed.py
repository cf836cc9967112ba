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

RATE = (
    0.045084  # 1 / (32 ln 2): a voxel's rates over all steps add up to this times its FWHM in voxels, squared
)
AFNIS_FEWEST = 9  # voxels in a mask or label
X_Y_Z = (2, 1, 0)


@frozen_kw_only
class FixedSettings:
    add: tuple[float, float, float] = (0, 0, 0)  # FWHM in mm along each stored axis
    each_label: bool = False
    preserve: bool = False  # the input's values where nothing is blurred, in place of zeros
    as_afni: bool = False  # lone voxels and small labels leave the mask, and int16 stays so
    floats: bool = False  # even then


def _next(volume: Voxels, axis: int) -> Voxels:
    """Each voxel's neighbour along a stored axis; zero past the last."""
    out = np.roll(volume, -1, X_Y_Z[axis])
    np.moveaxis(out, X_Y_Z[axis], 0)[-1] = 0
    return out


def _joined(labels: Voxels, axis: int) -> Voxels:
    return np.asarray((labels != 0) & (labels == _next(labels, axis)))


def without_specks(labels: Voxels) -> Voxels:
    """AFNI drops the voxels that touch no other of their label, and then the labels that are too small."""
    links = [_joined(labels, axis) for axis in range(3)]
    touching = np.any([*links, *(np.roll(link, 1, X_Y_Z[axis]) for axis, link in enumerate(links))], axis=0)
    names, counts = np.unique(labels[touching], return_counts=True)
    return np.where(touching & np.isin(labels, names[counts >= AFNIS_FEWEST]), labels, labels.dtype.type(0))


class FixedBlur(Work):
    """A series, diffused by the same steps in every volume."""

    cut = Cut.VOLUMES
    shows_progress = False  # reading does

    def __init__(
        self,
        series: Series,
        labels: Voxels,
        settings: FixedSettings,
        backend: Backend,
        widths: Voxels | None = None,
    ) -> None:
        """Voxels mix where their `labels` are equal and not 0. `widths` gives each its own FWHM in mm."""
        self._series, self._settings, self._backend = series, settings, backend
        keeps_shorts = settings.as_afni and not settings.floats and series.header.stored_dtype == "int16"
        self.header = replace(series.header, dtype="int16" if keeps_shorts else "float32", stored_dtype=None)
        self.source = series
        spacing = series.header.grid.spacing.astype(np.float32)  # AFNI counts its steps in single precision
        self._crop = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(labels))
        labels = labels[self._crop]
        self._inside, self._shape = labels != 0, box_shape(labels.shape)
        if widths is None:
            squares = np.asarray(settings.add, np.float32) ** 2 / spacing**2
            self.steps = 2 + int(min(float(squares.max()), MAX_STEPS))
            pairs = [2 * square for square in squares]
        else:
            own = np.where(self._inside, widths[self._crop], 0) ** 2
            self.steps = 1 + round(min(40 * RATE * float(own.max() / spacing.min() ** 2), MAX_STEPS))
            pairs = [(own + _next(own, axis)) / spacing[axis] ** 2 for axis in range(3)]
        if self.steps > MAX_STEPS:
            raise VoxwarpError(f"{series.header.name}: so wide a blur would take over {MAX_STEPS} steps")
        links = [RATE / self.steps * pair * _joined(labels, axis) for axis, pair in enumerate(pairs)]
        self._conductance = backend.to_device(self._boxes(np.array(links, np.float32)))
        self._mask = backend.to_device(self._boxes(self._inside[None]))
        log.debug(f"{series.header.name}: {self.steps} steps within {self._inside.sum()} voxels")

    def _core(self, boxes: Voxels) -> Voxels:
        return boxes[:, 1:-1, 1:-1, : self._inside.shape[2]]

    def _boxes(self, volumes: Voxels) -> Voxels:
        boxes = aligned(np.zeros, (len(volumes), *self._shape[::-1]))
        np.copyto(self._core(boxes), volumes, where=self._inside)
        return boxes

    def read(self, volumes: int) -> Iterator[Voxels]:
        for batch in aligned_batches(self._series, self._series.header):
            yield from (batch[first : first + volumes] for first in range(0, len(batch), volumes))

    def sample(self, prepared: tuple[int, Voxels], planes: range | None) -> Slab:
        first, batch = prepared
        boxes = self._backend.to_device(self._boxes(batch[:, *self._crop]))
        self._backend.diffuse(boxes, self._mask, [self._conductance] * self.steps)
        out = batch.copy() if self._settings.preserve else np.zeros(batch.shape, np.float32)
        np.copyto(out[:, *self._crop], self._core(to_host(boxes)), where=self._inside)
        return Slab(first, 0, out)

    @property
    def converts_on_host(self) -> bool:
        return True

    def convert(self, slab: Slab) -> Slab:
        if self.header.dtype == "float32":
            return slab
        return slab._replace(values=np.rint(slab.values).astype(self.header.dtype))
