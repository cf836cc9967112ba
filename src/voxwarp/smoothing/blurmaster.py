"""Making the blurmaster: a few volumes of noise, whose smoothness steers the blur."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.messages import log, warn
from voxwarp.smoothing.brain_extent import FEW_VOLUMES, foreground, head_among_air
from voxwarp.smoothing.detrend import VOLUMES_PER_ORDER, Trend, reciprocal, table_median_and_mad
from voxwarp.smoothing.region import FEWEST_VOXELS, Region, Table

UNEVEN = 0.1  # the spread of standard deviations, as a share, above which it bears on a blur


def chosen_volumes(filled: NDArray[np.bool_], wanted: int) -> list[int]:
    """Evenly spaced volumes. An empty one gives way to the nearest before it that was passed over."""
    wanted = min(wanted, len(filled))
    step = len(filled) // wanted
    first = (len(filled) - 1 - step * (wanted - 1)) // 2
    stretches = (range(last, max(last - step, -1), -1) for last in range(first, len(filled), step))
    firsts = (next((n for n in stretch if filled[n]), None) for stretch in stretches)
    return [n for n in firsts if n is not None][:wanted] or [int(filled.argmax())]


class MasterNoise(NamedTuple):
    table: Table  # a copy of the chosen volumes, without their steady part
    varies: NDArray[np.bool_]  # which voxels do, in time
    freedom: int = 0  # of the standard deviation that each voxel was divided by, if it was detrended
    uneven: bool = False  # those differ by more than chance


def noise_of(
    table: Table, name: str, wanted: int, threads: int, *, detrend: bool, unif: bool, as_afni: bool
) -> MasterNoise:
    """Volumes that are all zero were censored, and take no part unless `as_afni`."""
    filled = np.asarray(table.any(axis=1))
    if not filled.any():
        raise VoxwarpError(f"{name}: is all zero inside the mask")
    chosen, count = chosen_volumes(filled, wanted), len(table) if as_afni else int(filled.sum())
    if count == 1:
        return MasterNoise(table[chosen], np.ones(table.shape[1], bool))
    order = count // VOLUMES_PER_ORDER * detrend
    if order and count == filled.sum():
        trend = Trend(table, order, threads, filled)
        varies = trend.deviation > 0
        scatter = np.log(trend.deviation[varies]).var() if varies.any() else 0
        uneven = bool(scatter - 0.5 / trend.freedom > UNEVEN**2)
        return MasterNoise(trend.standardised(table, chosen), varies, trend.freedom, uneven)
    if as_afni and not filled.all():
        warn(
            f"{name}: {(~filled).sum()} volumes are all zero. As in AFNI they count as data and stop any "
            "detrending, which changes the blur; voxwarp blur leaves them out"
        )
    counted = table if count == len(table) else table[filled]
    centre, spread = table_median_and_mad(counted)
    varies = spread > 0 if as_afni else np.ptp(counted, axis=0) > 0
    return MasterNoise((table[chosen] - centre) * (reciprocal(spread) if unif else np.float32(1)), varies)


def voxels_to_measure(
    table: Table, varies: NDArray[np.bool_], region: Region, name: str, masked: bool
) -> NDArray[np.bool_]:
    """Where smoothness is measured. The other voxels are blurred all the same."""
    few = np.asarray(table.any(axis=1)).sum() <= FEW_VOLUMES
    telling = foreground(table, region) if few else varies
    if min(telling.sum(), varies.sum()) < FEWEST_VOXELS:
        raise VoxwarpError(f"{name}: only {varies.sum()} voxels vary in time, so it has no noise to measure")
    telling = telling if masked else telling & head_among_air(table)
    if not telling.all():
        log.info(
            f"{name}: {(~telling).sum()} voxels are air or have no noise; they are blurred, but not measured"
        )
    return telling
