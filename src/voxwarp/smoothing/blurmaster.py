"""Making the blurmaster: a few volumes of noise, whose smoothness steers the blur."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.messages import warn
from voxwarp.smoothing.detrend import VOLUMES_PER_ORDER, Trend, reciprocal, table_median_and_mad
from voxwarp.smoothing.table import (
    Table,
    filled_volumes,
    some_volumes,
)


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
    was_detrended: bool = False  # and scaled to unit variance


def noise_of(
    table: Table,
    runs: Sequence[int],
    name: str,
    wanted: int,
    threads: int,
    *,
    detrend: bool,
    unif: bool,
    as_afni: bool,
) -> MasterNoise:
    """Return the noise in up to `wanted` volumes of a blurmaster. `name` is for messages.

    With `detrend`, a series that is long enough is detrended and scaled to unit variance. Otherwise each
    voxel loses each run's baseline and its median and, with `unif`, is divided by its MAD. A single volume is
    used as it is.

    Volumes that are all zero were censored, and take no part unless `as_afni`.
    """
    filled = filled_volumes(table)
    if not filled.any():
        raise VoxwarpError(f"{name}: is all zero inside the mask")
    chosen = chosen_volumes(filled, wanted)
    count = len(table) if as_afni else int(filled.sum())
    if count == 1:
        return MasterNoise(some_volumes(table, chosen), np.ones(table.shape[1], bool))
    order = count // VOLUMES_PER_ORDER if detrend else 0
    if as_afni and not filled.all():
        warn(
            f"{name}: {(~filled).sum()} volumes are all zero. As in AFNI they count as data and stop any "
            "detrending, which changes the blur; voxwarp blur leaves them out"
        )
    elif order:
        trend = Trend(table, None, threads, filled, runs)
        noise = trend.standardised(some_volumes(table, chosen), chosen)
        return MasterNoise(noise, to_host(trend.deviation > 0), was_detrended=True)
    if runs:
        table = Trend(table, 0, threads, filled, runs).add(table.copy(), -1)
    counted = table if count == len(table) else some_volumes(table, np.flatnonzero(filled))
    median, mad = table_median_and_mad(counted)
    varies = to_host(mad > 0 if as_afni else counted.max(axis=0) > counted.min(axis=0))
    scale = reciprocal(mad) if unif else np.float32(1)
    return MasterNoise((some_volumes(table, chosen) - median) * scale, varies)
