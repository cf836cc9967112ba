"""Where a dataset's volumes lie in its data file, and how they are stored."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from voxwarp.frozen import frozen


@frozen
class Layout:
    """Volumes follow one another from `offset`. A stored value v means v * slope + intercept."""

    offset: int
    dtypes: Sequence[np.dtype[Any]]
    slopes: Sequence[float]
    intercept: float = 0.0

    def starts(self, voxels: int) -> list[int]:
        """The first byte of each volume, and last the end of the data."""
        starts = [self.offset]
        for dtype in self.dtypes:
            starts.append(starts[-1] + voxels * dtype.itemsize)
        return starts
