"""What blur and fwhm share: their options for a mask, opening it, and the cost of work within it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend
from voxwarp.backends.workload import Workload
from voxwarp.exact import is_wide
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.io.images.dataset import with_exact_labels
from voxwarp.io.inputs import Inputs, MaskLike
from voxwarp.jobs.masks import open_mask
from voxwarp.jobs.options import FLAG, IMAGE, TEXT, Option
from voxwarp.kinds import mask_values, with_true_zeros
from voxwarp.smoothing.brain_extent import require_volume
from voxwarp.smoothing.region import Region, mask_of, voxel_for_voxel
from voxwarp.volume import Header, Series, Stack

IN_MASK = 0.3  # about this fraction of a grid is brain
HELD_VOLUMES = 40  # about so many are on a device at once

INPUT = Option(IMAGE, "An image or a series.", "INPUT", is_argument=True)
MASK = Option(IMAGE, "Work only where this is not zero.", "FILE")
AUTOMASK = Option(FLAG, "Instead, make a brain mask from the input.")
NEIGHBOURHOOD = Option(
    TEXT,
    "Where local smoothness is measured: SPHERE(r), RECT(a,b,c) or NULL. Sizes are mm, or voxels if they are "
    "negative. Default: SPHERE(-4), or SPHERE(-6) within slices.",
    "SHAPE",
)


def open_companion(
    inputs: Inputs, image: MaskLike, like: Header, as_afni: bool, *, whole: bool = False
) -> Series:
    """Open the first volume of an image that must share the input's voxels, or the `whole` of it.

    AFNI uses one of the input's dimensions wherever it lies.
    """
    grids: Sequence[Grid] = (like.grid,)
    series = inputs.open(image, grids) if whole else inputs.first_volume(image, grids)
    return voxel_for_voxel(series, like) if as_afni else with_true_zeros(series)


@frozen
class MaskedSeries:
    """An input with its mask, both open and unread."""

    series: Series
    mask: Series | None
    automask: bool

    @staticmethod
    def open(
        inputs: Inputs, image: Any, mask: MaskLike | None, automask: bool, as_afni: bool
    ) -> "MaskedSeries":
        series = inputs.open(image)
        require_volume(series.header, as_afni)
        opened = None
        if mask is not None:
            opened = open_mask(inputs, mask, (series.header.grid,))
            opened = voxel_for_voxel(opened, series.header) if as_afni else opened
        return MaskedSeries(series if as_afni else with_true_zeros(series), opened, automask)

    @property
    def is_masked(self) -> bool:
        return bool(self.mask or self.automask)

    def cost(self, passes: Mapping[str, float]) -> Workload:
        """Return the work of some primitives, each of which goes over so many volumes within the mask."""
        header = self.series.header
        voxels = header.grid.voxels * (IN_MASK if self.is_masked else 1)
        cost = Workload(2 * voxels * header.count, held_values=3 * voxels * min(header.count, HELD_VOLUMES))
        for primitive, volumes in passes.items():
            cost.add(primitive, volumes * voxels)
        return cost

    def mask_values(self, as_labels: bool = False) -> tuple[NDArray[Any], str]:
        """Read the mask, or make the automask. Return its values (z, y, x) and its name."""
        mask = None
        if self.mask:
            values = mask_values(with_exact_labels(self.mask), as_labels)
            if is_wide(values.dtype):  # float32 would merge large labels, so they are numbered
                values = np.where(values == 0, 0, 1 + np.searchsorted(np.unique(values), values)).astype(
                    np.float32
                )
            mask = Stack(self.mask.header, values[None])
        return mask_of(self.series, mask, self.automask)

    def region(self, backend: Backend) -> Region:
        values, name = self.mask_values()
        return Region(values != 0, self.series.header, backend, name)
