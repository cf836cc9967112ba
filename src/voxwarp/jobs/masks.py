"""Reading a mask."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.io.inputs import Inputs, MaskLike
from voxwarp.kinds import mask_values
from voxwarp.messages import note
from voxwarp.volume import Header, Series


def open_mask(inputs: Inputs, mask: MaskLike, grids: Sequence[Grid]) -> Series:
    """Open a mask's first volume. A bare array lies on the first of `grids` that has its shape."""
    series = inputs.open(mask, grids)
    if series.header.count > 1:
        note(f"{series.header.name}: only its first volume is used as the mask")
    return inputs.first_volume(series)


def read_mask(inputs: Inputs, mask: MaskLike, grids: Sequence[Grid]) -> tuple[Header, NDArray[np.bool_]]:
    """Return a mask's header, and where it is not zero, (z, y, x) on its own grid. Refuse an empty one."""
    series = open_mask(inputs, mask, grids)
    header, inside = series.header, mask_values(series) != 0
    if not inside.any():
        raise VoxwarpError(f"{header.name}: the mask is empty")
    return header, inside
