"""What an image's header and zeros say: whether it is a volume, how its slices lie, where its brain is."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import Array, namespace_of, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.messages import note, warn
from voxwarp.smoothing.region import FEWEST_VOXELS, Region
from voxwarp.smoothing.table import (
    Table,
    filled_volumes,
    filled_voxels,
    some_volumes,
    some_voxels,
    varying_voxels,
)
from voxwarp.volume import Header

CIFTI_INTENTS = range(3000, 3100)
# A grid whose longest axis is over this many times the next is a list of vertices. FreeSurfer folds a long
# one into a shape such as 27307 x 1 x 6.
LIST_RATIO = 200
THICK_SLICES = 1.25  # a slice is thick if it is over this many times the size of a voxel within it
FEW_VOLUMES = 3  # with more, a voxel of the brain is not constant by chance
AIR = 0.2  # air is at most this share as bright as the brightest tissue
LEAST_AIR = 0.1  # a series from the scanner has more than this share of air
RAW_SNR = 6  # and most of its bright voxels have a mean of over this many standard deviations
SIGNED = 0.01  # a map is signed if at least this share of its values lies on each side of zero
THRESHOLDED = 0.3  # and thresholded if its least magnitude is over this share of its median one
LITTLE_BACKGROUND = 0.01  # a share of empty voxels that is too small to warn of


def require_volume(header: Header, as_afni: bool) -> None:
    """Refuse an image that is a list of surface vertices. With `as_afni`, only warn of it."""
    _, middle, longest = sorted(header.grid.shape)
    if middle == 1 or longest > LIST_RATIO * middle or header.intent in CIFTI_INTENTS:
        shape = "x".join(map(str, header.grid.shape))
        problem = (
            f"{header.name}: is shaped {shape}, like a list of surface vertices and not a volume, "
            "so its neighbours in the file are not neighbours in the brain"
        )
        if not as_afni:
            raise VoxwarpError(f"{problem}; use a tool for surfaces, such as wb_command")
        warn(f"{problem}; as in AFNI it is treated as a volume, which voxwarp blur and fwhm refuse to do")


def slice_axis(header: Header) -> tuple[int, str]:
    """Return the stored axis that runs across the slices, and words that say how that is known."""
    grid = header.grid
    for axis in (2, 1, 0):
        if grid.shape[axis] == 1:
            return axis, "it has one slice"
    # Bits 4 and 5 of NIfTI's dim_info number that axis from 1, and are 0 if it is unknown.
    stated = (int(header.acquisition.get("dim_info", 0)) >> 4) & 3
    if stated:
        return stated - 1, "its header says so"
    _, second, thickest = np.argsort(grid.spacing)
    if grid.spacing[thickest] > THICK_SLICES * grid.spacing[second] and not header.slice_times:
        return int(thickest), "its voxels are thickest along that axis"
    return 2, "that is the usual order"


def _count(flags: Array) -> int:
    return int(namespace_of(flags).count_nonzero(flags))


def _least(values: Array, among: Array) -> float:
    """Return the least of the values that `among` marks, or infinity if there are none."""
    return float(namespace_of(values).where(among, values, np.float32(np.inf)).min())


def _are_quantised(sizes: Array) -> bool:
    """Return whether positive values, which are not all equal, look like small multiples of the least.

    They do if the least is common, and the next is about twice as large or more.
    """
    least = float(sizes.min())
    is_least = sizes <= 1.05 * least  # scaled storage moves 1 and -1 apart
    count = _count(is_least)
    return max(2, len(sizes) / 500) < count < len(sizes) and _least(sizes, ~is_least) >= 1.9 * least


def is_signed(values: Array) -> bool:
    """Return whether values lie on both sides of zero, as those of a contrast or a z map do."""
    above, below = _count(values > 0), _count(values < 0)
    return bool(min(above, below) > SIGNED * (above + below))


def foreground(table: Table, region: Region) -> NDArray[np.bool_]:
    """Return which voxels of a table hold data, as against background.

    Background is zero in every volume, as a NaN is once it has been read. With few volumes, though, some
    zeros are data.
    """
    filled = filled_voxels(table)
    if filled.all() or len(table) > FEW_VOLUMES:
        return filled
    sizes = abs(some_voxels(table, filled)).max(axis=0)
    if len(sizes) < FEWEST_VOXELS or sizes.min() == sizes.max():  # a point or a mask: its zeros are its data
        return np.ones_like(filled)
    are_quantised = _are_quantised(sizes)
    if not (are_quantised or is_signed(table)):
        return filled
    # Zero is then a value like any other, so only solid blocks of zeros are background.
    from scipy import ndimage

    empty = region.volumes(filled[None].astype(np.float32))[0] == 0
    cube = np.ones((3, 3, 3), bool)
    solid = ndimage.binary_dilation(ndimage.binary_erosion(empty, cube, border_value=1), cube)
    if are_quantised:
        return region.inside(~solid)
    # The background also runs into the sulci. A few zeros at the mask's edge are not part of it.
    patches = region.inside(ndimage.label(empty & region.grid_mask)[0])
    is_background = np.bincount(patches, region.inside(solid)) >= cube.size / 2
    return filled | ~is_background[patches]


def _head_among_air(table: Table, volumes: list[int], among: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which of the voxels `among` those of a table are the bright head, in a series from the scanner.

    For any other series, such as residuals, all of them are returned. `volumes` were not censored.
    """
    sample = some_voxels(some_volumes(table, volumes[:: max(1, len(volumes) // 8)]), among)
    sample = some_volumes(sample, np.flatnonzero(filled_volumes(sample))).astype(float)
    if len(sample) < 2:
        return among
    mean = sample.mean(axis=0)
    is_above_noise = mean > RAW_SNR * sample.std(axis=0)
    may_have_air = _count(mean <= AIR * mean.max()) > LEAST_AIR * len(mean)
    if not (may_have_air and 2 * _count(is_above_noise) > FEWEST_VOXELS):
        return among
    levels = to_host(mean.astype(np.float32))
    bright = levels > AIR * np.quantile(levels, 0.98)
    head = among.copy()
    is_head = FEWEST_VOXELS < bright.sum() < (1 - LEAST_AIR) * len(mean)
    if is_head and to_host(is_above_noise)[bright].mean() > 0.5:
        head[among] = bright
    return head


def _warn_if_thresholded(table: Table, name: str) -> None:
    """Warn of a signed map whose values leave a gap about zero."""
    sizes = abs(table)
    is_filled = sizes > 0
    count, least = _count(is_filled), _least(sizes, is_filled)
    has_gap = FEWEST_VOXELS < count < 2 * _count(is_filled & (THRESHOLDED * sizes < least))
    if has_gap and is_signed(table) and not _are_quantised(to_host(sizes)[to_host(is_filled)]):
        warn(
            f"{name}: seems to be thresholded at {least:.3g}, so its smoothness cannot be measured; "
            "use the map from before that; a fixed blur by `add` needs no measurement"
        )


def voxels_with_noise(table: Table, region: Region, name: str, fate: str) -> NDArray[np.bool_]:
    """Return which voxels of a table have their smoothness measured, by `fwhm` and by `blur`.

    They are those that vary in time or, with too few volumes to tell, those that hold data. Without a mask,
    the air around the head is left out too. `fate` ends the note about the others.
    """
    volumes = np.flatnonzero(filled_volumes(table)).tolist()
    if len(volumes) <= FEW_VOLUMES:
        few = some_volumes(table, volumes)
        keep, kind = foreground(few, region), "zero or NaN"
        if volumes:
            _warn_if_thresholded(few, name)
    else:
        keep, kind = varying_voxels(table, volumes), "constant in time"
    if not region.is_masked and keep.any():
        head = _head_among_air(table, volumes, keep)
        if head.sum() < keep.sum():
            keep, kind = head, f"air or {kind}"
    if not keep.all():
        note(f"{name}: {(~keep).sum()} voxels are {kind}, and {fate}")
    return keep


def warn_of_background(name: str, data: NDArray[np.bool_], command: str) -> None:
    """Warn that AFNI's spellings measure the voxels that are not `data`, unless those are very few.

    `command` is the native one that leaves them out.
    """
    if data.mean() < 1 - LITTLE_BACKGROUND:
        warn(
            f"{name}: {(~data).sum()} voxels are zero or NaN. As in AFNI they count as data, so the brain's "
            f"edge is measured too; give a mask, or use voxwarp {command}, which leaves them out"
        )
