"""Reading a mask."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.io.inputs import Inputs, MaskLike
from voxwarp.messages import note
from voxwarp.volume import Header


def read_mask(inputs: Inputs, mask: MaskLike, grids: Sequence[Grid]) -> tuple[Header, NDArray[np.bool_]]:
    """Return a mask's header, and where it is not zero, (z, y, x) on its own grid. Refuse an empty one.

    A bare array lies on the first of `grids` that has its shape.
    """
    series = inputs.open(mask, grids)
    header = series.header
    inside = to_host(next(inputs.first_volume(series).batches(1))[0]) != 0
    if header.count > 1:
        note(f"{header.name}: only its first volume is used as the mask")
    if not inside.any():
        raise VoxwarpError(f"{header.name}: the mask is empty")
    return header, inside
