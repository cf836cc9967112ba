"""The offsets at which an ACF is measured. They must be AFNI's very own, as the fit depends on the choice.

AFNI sorts a sphere's offsets by length, keeps the nearest, and takes every nth of the rest. Many offsets
are equally long, so which are kept depends on the order in which its unstable sort leaves them.
"""

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.limits import MAX_REACH

NEAREST_OFFSETS, ENOUGH_OFFSETS = 111, 666
SHORT_RUN = 10  # its quicksort leaves runs this short to a stable sort


def _partition(keys: NDArray[np.float32], order: NDArray[np.intp]) -> int:
    """One step of Hoare's quicksort about the median of three, on `order` in place.

    Returns the pivot's place.
    """
    middle, last = (len(order) - 1) // 2, len(order) - 1
    for low, high in ((0, middle), (0, last), (middle, last)):
        if keys[order[low]] > keys[order[high]]:
            order[low], order[high] = order[high], order[low]
    pivot, order[middle] = order[middle], order[last]
    values = keys[order]
    from_left = 1 + np.flatnonzero(values[1:] >= keys[pivot])
    from_right = np.flatnonzero(values[:last] <= keys[pivot])[::-1]
    pairs = min(len(from_left), len(from_right))
    swaps = int(np.count_nonzero(from_left[:pairs] < from_right[:pairs]))
    left, right = from_left[:swaps], from_right[:swaps]
    order[left], order[right] = order[right], order[left]
    place = int(min(from_left[swaps], right[-1] if swaps else last))
    order[last], order[place] = order[place], pivot
    return place


def _ranked(keys: NDArray[np.float32], ranks: NDArray[np.intp]) -> NDArray[np.intp]:
    """The items that AFNI's sort would leave at those ranks. Runs that hold none are not worked on."""
    order, runs = np.arange(len(keys)), [(0, len(keys))]
    while runs:
        first, end = runs.pop()
        if end - first > SHORT_RUN and ranks.searchsorted(first) < ranks.searchsorted(end):
            place = first + _partition(keys, order[first:end])
            runs += [(first, place), (place + 1, end)]
    return order[np.argsort(keys[order], kind="stable")][ranks]


def acf_offsets(grid: Grid, radius: float) -> NDArray[np.int32]:
    """(offset, 3) in voxels, within `radius` mm, nearest first.

    A single slice has only those in its plane.
    """
    # Single precision, summed in AFNI's order, decides the offsets on the surface and which lengths tie.
    spacing = grid.spacing.astype(np.float32)
    limit = np.float32(min(radius, 1e18))
    sizes = np.array(grid.shape)
    reach = np.where(sizes > 1, np.floor(limit / spacing), 0)
    if reach.max() > 2 * MAX_REACH:
        reach = np.minimum(reach, sizes - 1)
    if reach.max() > 2 * MAX_REACH:
        raise VoxwarpError(f"an ACF radius of {radius:.3g} mm is over the limit of {2 * MAX_REACH} voxels")
    box = np.indices((2 * reach[::-1] + 1).astype(int).tolist(), np.int32).reshape(3, -1)[
        ::-1
    ].T - reach.astype(np.int32)
    x, y, z = ((box.astype(np.float32) * spacing) ** 2).T
    around = np.flatnonzero((z + y + x <= limit * limit) & box.any(axis=1))
    listed = np.append(around, len(box) // 2)  # the centre comes last
    offsets, lengths = box[listed], np.sqrt((x + y + z)[listed])
    if len(offsets) < ENOUGH_OFFSETS:
        return offsets[np.argsort(lengths, kind="stable")]
    step = round((len(offsets) - NEAREST_OFFSETS) / (ENOUGH_OFFSETS - NEAREST_OFFSETS))
    return offsets[_ranked(lengths, np.r_[:NEAREST_OFFSETS, NEAREST_OFFSETS : len(offsets) : step])]
