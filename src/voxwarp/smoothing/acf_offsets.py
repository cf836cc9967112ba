"""The offsets at which an ACF is measured. They must be exactly AFNI's, as the fit depends on the choice.

AFNI sorts a sphere's offsets by length, keeps the nearest, and takes every nth of the rest. Many offsets
are equally long, so which are kept depends on the order in which its unstable sort leaves them.
"""

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.limits import MAX_REACH

NEAREST_OFFSETS = 111  # these are all kept
ENOUGH_OFFSETS = 666  # a sphere that has more is thinned to about this many
SHORT_RUN = 10  # AFNI's quicksort leaves runs this short to a stable sort
MAX_ACF_REACH = 2 * MAX_REACH  # voxels


def _partition(keys: NDArray[np.float32], order: NDArray[np.intp]) -> int:
    """Do one step of Hoare's quicksort about the median of three, and return the pivot's new place.

    `order` holds indices of `keys`, and is rearranged in place.
    """
    last = len(order) - 1
    middle = last // 2
    for low, high in ((0, middle), (0, last), (middle, last)):
        if keys[order[low]] > keys[order[high]]:
            order[low], order[high] = order[high], order[low]
    pivot = order[middle]
    order[middle] = order[last]
    # Two scans run inwards. Each stops at the keys that may belong on the other side, and those are swapped
    # in pairs until the scans cross. Here all the stops are found at once.
    values = keys[order]
    left_stops = 1 + np.flatnonzero(values[1:] >= keys[pivot])
    right_stops = np.flatnonzero(values[:last] <= keys[pivot])[::-1]
    pairs = min(len(left_stops), len(right_stops))
    swaps = int(np.count_nonzero(left_stops[:pairs] < right_stops[:pairs]))
    left, right = left_stops[:swaps], right_stops[:swaps]
    order[left], order[right] = order[right], order[left]
    # The left scan ends at its next stop, or sooner at the last key that it swapped to the right.
    last_swapped = right[-1] if swaps else last
    place = int(min(left_stops[swaps], last_swapped))
    order[last] = order[place]
    order[place] = pivot
    return place


def _ranked(keys: NDArray[np.float32], ranks: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return the indices of the keys that AFNI's sort would leave at `ranks`, which must be rising.

    A run that holds none of the ranks is not partitioned further.
    """
    order = np.arange(len(keys))
    runs = [(0, len(keys))]
    while runs:
        first, end = runs.pop()
        if end - first <= SHORT_RUN:
            continue
        holds_a_rank = ranks.searchsorted(first) < ranks.searchsorted(end)
        if holds_a_rank:
            place = first + _partition(keys, order[first:end])
            runs += [(first, place), (place + 1, end)]
    return order[np.argsort(keys[order], kind="stable")][ranks]


def acf_offsets(grid: Grid, radius: float, across: int | None = None) -> NDArray[np.int32]:
    """Return AFNI's choice of the offsets within `radius` mm, as rows of x, y and z in voxels, nearest first.

    A single slice has only those in its plane, and so has any grid if the axis `across` its slices is given.
    """
    # Single precision, summed in AFNI's order, decides the offsets on the surface and which lengths tie.
    spacing = grid.spacing.astype(np.float32)
    limit = np.float32(min(radius, 1e18))  # so that its square is finite
    sizes = np.array(grid.shape)
    if across is not None:
        sizes[across] = 1
    reach = np.where(sizes > 1, np.floor(limit / spacing), 0)
    if reach.max() > MAX_ACF_REACH:
        reach = np.minimum(reach, sizes - 1)
    if reach.max() > MAX_ACF_REACH:
        raise VoxwarpError(f"an ACF radius of {radius:.3g} mm is over the limit of {MAX_ACF_REACH} voxels")
    box_shape = (2 * reach[::-1] + 1).astype(int).tolist()  # z, y, x
    box = np.indices(box_shape, np.int32).reshape(3, -1)[::-1].T - reach.astype(np.int32)
    xx, yy, zz = ((box.astype(np.float32) * spacing) ** 2).T
    around_centre = np.flatnonzero((zz + yy + xx <= limit * limit) & box.any(axis=1))
    listed = np.append(around_centre, len(box) // 2)  # the centre comes last
    offsets = box[listed]
    lengths = np.sqrt((xx + yy + zz)[listed])
    if len(offsets) < ENOUGH_OFFSETS:
        return offsets[np.argsort(lengths, kind="stable")]
    step = round((len(offsets) - NEAREST_OFFSETS) / (ENOUGH_OFFSETS - NEAREST_OFFSETS))
    ranks = np.concatenate([np.arange(NEAREST_OFFSETS), np.arange(NEAREST_OFFSETS, len(offsets), step)])
    return offsets[_ranked(lengths, ranks)]
