"""Options that would change nothing for a chain. Each is said, so that none is dropped in silence."""

from collections.abc import Iterable

from voxwarp.backends.protocol import Points
from voxwarp.grid import Grid
from voxwarp.jobs.session import Session
from voxwarp.warps.chain import StepChain
from voxwarp.warps.steps import SplineStep, WarpStep
from voxwarp.warps.warp import WARP_KERNELS


def check_interp(session: Session, chain: StepChain, interp: str | None, grid: Grid | None = None) -> None:
    """For a value that is meant for the warps alone. The chain is followed from the voxels of `grid`."""
    fields = [step for step in chain.steps if isinstance(step, WarpStep) and not isinstance(step, SplineStep)]
    if not interp:
        return
    if not fields:
        session.ignoring("interp", f"{chain.name} holds no field to interpolate")
    elif interp not in (*WARP_KERNELS, "bspline3"):
        session.ignoring("interp", f"{interp} is a kernel for images, and not for warps")
    elif (
        grid
        and fields == [chain.steps[0]]
        and not chain.inverts
        and Points.of(grid).lie_on_voxels(fields[0].grid.to_voxel)
    ):
        session.ignoring("interp", f"the result lies on the voxels of {fields[0].name}")
    for step in fields if interp in (*WARP_KERNELS, "bspline3") else ():
        if (used := step.kernel_for(interp).removesuffix("-warp")) != interp:
            session.options.note(f"{step.name} is interpolated with {used}, whatever `interp` says")


def check_coordinates(session: Session, chain: StepChain, grids: Iterable[Grid] = ()) -> None:
    """`grids` are those of the job's images."""
    if session.options.coordinates and not (
        (session.report and session.report.oblique) or any(grid.is_oblique for grid in grids)
    ):
        session.ignoring("coordinates", f"neither {chain.name} nor any image here is oblique")
