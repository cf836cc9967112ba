"""The grid that a chain is put on when the user names none."""

from voxwarp.errors import log, warn
from voxwarp.grid import Grid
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
