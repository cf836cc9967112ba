"""What an image's header and zeros say: whether it is a volume, how its slices lie, where its brain is."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.messages import warn
from voxwarp.smoothing.region import FEWEST_VOXELS, Region, Table
from voxwarp.volume import Header

CIFTI_INTENTS = range(3000, 3100)
LIST_RATIO = 200  # FreeSurfer folds a long list of vertices into a shape such as 27307 x 1 x 6
THICK_SLICES = 1.25  # times the size of a voxel within the slice
AIR = 0.2  # of the brightest tissue, at most
FEW_VOLUMES = 3  # with more, a voxel of the brain is not constant by chance


def require_volume(header: Header, as_afni: bool) -> None:
    _, middle, longest = sorted(header.grid.shape)
    if middle == 1 or longest > LIST_RATIO * middle or header.intent in CIFTI_INTENTS:
        problem = (
            f"{header.name}: is shaped {'x'.join(map(str, header.grid.shape))}, like a list of surface "
            "vertices and not a volume, so its neighbours in the file are not neighbours in the brain"
        )
        if not as_afni:
            raise VoxwarpError(f"{problem}; use a tool for surfaces, such as wb_command")
        warn(f"{problem}; as in AFNI it is treated as a volume, which voxwarp blur and fwhm refuse to do")


def slice_axis(header: Header) -> tuple[int, str]:
    """The stored axis that runs across the slices, and how that is known."""
    grid = header.grid
    if 1 in grid.shape:
        return 2 - grid.shape[::-1].index(1), "it has one slice"
    if stated := int(header.acquisition.get("dim_info", 0)) >> 4 & 3:
        return stated - 1, "its header says so"
    _, second, thickest = np.argsort(grid.spacing)
    if grid.spacing[thickest] > THICK_SLICES * grid.spacing[second] and not header.slice_times:
        return int(thickest), "its voxels are thickest along that axis"
    return 2, "that is the usual order"


def foreground(table: Table, region: Region) -> NDArray[np.bool_]:
    """Which voxels hold data. The rest are zero in every volume, as a NaN is once it has been read."""
    filled = np.asarray(table.any(axis=0))
    if filled.all() or len(table) > FEW_VOLUMES:
        return filled
    sizes = np.abs(table[:, filled]).max(axis=0)
    if len(sizes) < FEWEST_VOXELS or sizes.min() == sizes.max():  # a point or a mask: its zeros are its data
        return np.ones_like(filled)
    least = sizes.min()
    if (sizes == least).sum() <= max(2, len(sizes) / 500) or sizes[sizes > least].min() < 1.9 * least:
        return filled
    # Whole numbers near zero are zero by chance too, so only solid blocks of zeros are background.
    from scipy import ndimage

    empty, cube = region.volumes(filled[None].astype(np.float32))[0] == 0, np.ones((3, 3, 3), bool)
    solid = ndimage.binary_dilation(ndimage.binary_erosion(empty, cube, border_value=1), cube)
    return region.inside(~solid)


def head_among_air(table: Table) -> NDArray[np.bool_]:
    """The bright voxels of a series as it comes from the scanner. For any other series, all of them."""
    some = table[:: max(1, len(table) // 8)]
    some = some[some.any(axis=1)].astype(float)
    if len(some) > 1:
        level = some.mean(axis=0)
        bright = level > AIR * np.quantile(level, 0.98)
        if (
            FEWEST_VOXELS < bright.sum() < 0.9 * len(level)
            and np.median((level - 6 * some.std(axis=0))[bright]) > 0
        ):
            return bright
    return np.ones(table.shape[1], bool)


def warn_of_background(name: str, data: NDArray[np.bool_], command: str) -> None:
    """For AFNI's spellings, which count the voxels that are not `data`."""
    if data.mean() < 0.99:
        warn(
            f"{name}: {(~data).sum()} voxels are zero or NaN. As in AFNI they count as data, so the brain's "
            f"edge is measured too; give a mask, or use voxwarp {command}, which leaves them out"
        )
