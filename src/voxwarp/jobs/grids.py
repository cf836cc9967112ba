"""The grid that a chain is put on when the user names none."""

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.jobs.session import Image, Session
from voxwarp.messages import log, warn
from voxwarp.volume import Header
from voxwarp.warps.chain import StepChain
from voxwarp.warps.coverage import starting_grid
from voxwarp.warps.sampling_grid import cropped, nearest_on, with_voxels_of


def default_grid(chain: StepChain, usual: Grid, keep_usual: bool = False) -> Grid:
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


def _mask(session: Session, mask: Image) -> tuple[NDArray[np.bool_], Header]:
    series = session.open(mask)
    header, inside = series.header, to_host(next(session.first_volume(series).batches(1))[0]) != 0
    if header.count > 1:
        log.info(f"{header.name}: only its first volume is used as the mask")
    if not inside.any():
        raise VoxwarpError(f"{header.name}: the mask is empty")
    return inside, header


def mask_on(session: Session, mask: Image, grid: Grid, master: Grid | None) -> NDArray[np.bool_]:
    """Where it is not zero, (z, y, x).

    It must have the voxels of `grid`, or of the `master` that that covers.
    """
    inside, header = _mask(session, mask)
    if header.grid.shares_voxels(grid):
        return np.ascontiguousarray(header.grid.turn(inside, grid))
    if master and header.grid.shares_voxels(master):
        return np.ascontiguousarray(nearest_on(grid, header.grid.turn(inside, master), master))
    raise VoxwarpError(
        f"{header.name}: a mask must be on the output's grid ({grid}) or the master's, and this is on "
        f"{header.grid}; resample it first with `ainterp='NN'`"
    )


def sampling_grid(session: Session, master: Grid, voxels_of: Image | None, crop_to: Image | None) -> Grid:
    """The master's grid, with another image's voxel sizes and cut down to a mask, if those are given."""
    grid = master if voxels_of is None else with_voxels_of(session.grid(voxels_of), master, "the output")
    if crop_to is None:
        return grid
    if not (inside := mask_on(session, crop_to, grid, master)).any():
        raise VoxwarpError("the mask to crop to lies between the output's voxels")
    return cropped(grid, inside, "the output")
