"""Making the blurmaster: a few volumes of noise, whose smoothness steers the blur."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.messages import note, warn
from voxwarp.smoothing.brain_extent import FEW_VOLUMES, foreground, head_among_air
from voxwarp.smoothing.detrend import VOLUMES_PER_ORDER, Trend, reciprocal, table_median_and_mad
from voxwarp.smoothing.region import FEWEST_VOXELS, Region, Table

UNEVEN = 0.1  # the spread of standard deviations, as a share, above which it bears on a blur


def chosen_volumes(filled: NDArray[np.bool_], wanted: int) -> list[int]:
    """Return the numbers of up to `wanted` evenly spaced volumes, among those that are `filled`.

    An empty volume gives way to the nearest filled one before it that was passed over. If that finds none at
    all, the first filled volume is chosen.
    """
    wanted = min(wanted, len(filled))
    step = len(filled) // wanted
    first = (len(filled) - 1 - step * (wanted - 1)) // 2  # this centres them in the series
    chosen = []
    for preferred in range(first, len(filled), step):
        for number in range(preferred, max(preferred - step, -1), -1):
            if filled[number]:
                chosen.append(number)
                break
    return chosen[:wanted] or [int(filled.argmax())]


class MasterNoise(NamedTuple):
    """The noise in a blurmaster's chosen volumes, and what was learnt in taking it out."""

    table: Table  # a copy of the chosen volumes, without their steady part
    varies: NDArray[np.bool_]  # which voxels vary in time
    freedom: int = 0  # degrees of freedom of the standard deviation that each voxel was divided by, if it was
    uneven: bool = False  # whether those standard deviations differ by more than chance


def _is_uneven(trend: Trend, varies: NDArray[np.bool_]) -> bool:
    """Return whether the standard deviations of the voxels that vary differ by UNEVEN more than by chance."""
    log_variance = np.log(trend.deviation[varies]).var() if varies.any() else 0
    by_chance = 0.5 / trend.freedom  # the variance of the logarithm of a sample's standard deviation
    return bool(log_variance - by_chance > UNEVEN**2)


def noise_of(
    table: Table, name: str, wanted: int, threads: int, *, detrend: bool, unif: bool, as_afni: bool
) -> MasterNoise:
    """Return the noise in up to `wanted` volumes of a blurmaster. `name` is for messages.

    With `detrend`, a series that is long enough is detrended and scaled to unit variance. Otherwise each
    voxel loses its median and, with `unif`, is divided by its MAD. A single volume is used as it is.

    Volumes that are all zero were censored, and take no part unless `as_afni`.
    """
    filled = np.asarray(table.any(axis=1))
    if not filled.any():
        raise VoxwarpError(f"{name}: is all zero inside the mask")
    chosen = chosen_volumes(filled, wanted)
    count = len(table) if as_afni else int(filled.sum())
    if count == 1:
        return MasterNoise(table[chosen], np.ones(table.shape[1], bool))
    order = count // VOLUMES_PER_ORDER if detrend else 0
    if as_afni and not filled.all():
        warn(
            f"{name}: {(~filled).sum()} volumes are all zero. As in AFNI they count as data and stop any "
            "detrending, which changes the blur; voxwarp blur leaves them out"
        )
    elif order:
        trend = Trend(table, order, threads, filled)
        varies = trend.deviation > 0
        uneven = _is_uneven(trend, varies)
        return MasterNoise(trend.standardised(table, chosen), varies, trend.freedom, uneven)
    counted = table if count == len(table) else table[filled]
    median, mad = table_median_and_mad(counted)
    varies = mad > 0 if as_afni else np.ptp(counted, axis=0) > 0
    scale = reciprocal(mad) if unif else np.float32(1)
    return MasterNoise((table[chosen] - median) * scale, varies)


def voxels_to_measure(
    table: Table, varies: NDArray[np.bool_], region: Region, name: str, masked: bool
) -> NDArray[np.bool_]:
    """Return which voxels of the blurmaster's table have their smoothness measured. All are blurred.

    They are those that vary in time or, with too few volumes to tell, those that hold data. Unless the user
    `masked` the image, the air around the head is left out too.
    """
    filled_volumes = np.asarray(table.any(axis=1)).sum()
    measured = foreground(table, region) if filled_volumes <= FEW_VOLUMES else varies
    if min(measured.sum(), varies.sum()) < FEWEST_VOXELS:
        raise VoxwarpError(f"{name}: only {varies.sum()} voxels vary in time, so it has no noise to measure")
    if not masked:
        measured = head_among_air(table, measured)
    if not measured.all():
        left_out = (~measured).sum()
        note(f"{name}: {left_out} voxels are air or have no noise; they are blurred, but not measured")
    return measured
