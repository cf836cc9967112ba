"""Where a dataset's volumes lie in its data file, and how they are stored."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from voxwarp.frozen import frozen


@frozen
class Layout:
    """The place, type and scaling of each volume in a data file.

    Volumes follow one another from `offset`. A stored value v means v * slope + intercept.
    """

    offset: int  # bytes
    dtypes: Sequence[np.dtype[Any]]  # one for each volume
    slopes: Sequence[float]  # one for each volume
    intercept: float = 0.0

    def starts(self, voxels: int) -> list[int]:
        """Return the offset of each volume of so many `voxels`, and then that of the end of the data."""
        starts = [self.offset]
        for dtype in self.dtypes:
            starts.append(starts[-1] + voxels * dtype.itemsize)
        return starts
