"""The grid that a chain is put on when the user names none."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.arrays import to_host
from voxwarp.errors import VoxwarpError, log, warn
from voxwarp.grid import Grid
from voxwarp.jobs.session import Image, Session
from voxwarp.warps.chain import Chain
from voxwarp.warps.coverage import starting_grid


def default_grid(chain: Chain, usual: Grid, keep_usual: bool = False) -> Grid:
    """`usual`, which is a warp's own grid, unless the chain's points come from elsewhere."""
    covering = starting_grid(chain, usual)
    if covering is usual:
        return usual
    problem = f"the points of {chain.name} start outside its first warp's grid"
    if keep_usual:
        warn(f"{problem}; as in AFNI that grid is kept, so the result misses many of them")
        return usual
    log.info(f"{problem}, so the result lies on one that covers them: {covering}")
    return covering


def mask_on(session: Session, mask: Image, grid: Grid) -> NDArray[np.bool_]:
    """Where its first volume is not zero, (z, y, x). It must have the grid's voxels, in any order."""
    series = session.open(mask)
    name, own = series.header.name, series.header.grid
    if not own.shares_voxels(grid):
        raise VoxwarpError(
            f"{name}: a mask must be on the output's grid ({grid}), and this is on {own}; resample it first "
            "with `ainterp='NN'`"
        )
    if series.header.count > 1:
        log.info(f"{name}: only its first volume is used as the mask")
    inside = own.turn(to_host(next(session.first_volume(series).batches(1))[0]), grid) != 0
    if not inside.any():
        raise VoxwarpError(f"{name}: the mask is empty")
    return np.ascontiguousarray(inside)
