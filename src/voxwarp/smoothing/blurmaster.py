"""Making the blurmaster: a few volumes of noise, whose smoothness steers the blur."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError, warn
from voxwarp.smoothing.detrend import VOLUMES_PER_ORDER, Trend, reciprocal, table_median_and_mad
from voxwarp.smoothing.region import Table


def chosen_volumes(filled: NDArray[np.bool_], wanted: int) -> list[int]:
    """Evenly spaced volumes. An empty one gives way to the nearest before it that was passed over."""
    wanted = min(wanted, len(filled))
    step = len(filled) // wanted
    first = (len(filled) - 1 - step * (wanted - 1)) // 2
    stretches = (range(last, max(last - step, -1), -1) for last in range(first, len(filled), step))
    firsts = (next((n for n in stretch if filled[n]), None) for stretch in stretches)
    return [n for n in firsts if n is not None][:wanted] or [int(filled.argmax())]


def noise_of(
    table: Table, name: str, wanted: int, detrend: bool, unif: bool, threads: int
) -> tuple[Table, NDArray[np.bool_]]:
    """A copy of the chosen volumes without their steady part, and which voxels vary at all."""
    filled = np.asarray(table.any(axis=1))
    if not filled.any():
        raise VoxwarpError(f"{name}: is all zero inside the mask")
    if len(table) == 1:
        return table.copy(), np.ones(table.shape[1], bool)
    chosen, order = chosen_volumes(filled, wanted), len(table) // VOLUMES_PER_ORDER * detrend
    if order and filled.all():
        trend = Trend(table, order, threads)
        return trend.standardised(table, chosen), trend.deviation > 0
    if order:
        warn(f"{name}: {(~filled).sum()} volumes are all zero, so it loses its median and is not detrended")
    centre, spread = table_median_and_mad(table)
    return (table[chosen] - centre) * (reciprocal(spread) if unif else np.float32(1)), spread > 0
