"""What the plans that follow a chain share: reading it, its default grid, its `interp`, and its cost."""

from voxwarp.backends.protocol import Points
from voxwarp.backends.workload import Workload
from voxwarp.grid import Grid
from voxwarp.jobs.session import Session
from voxwarp.messages import note, warn
from voxwarp.warps.chain import StepChain
from voxwarp.warps.coverage import starting_grid
from voxwarp.warps.steps import MatrixStep, SplineStep, WarpStep
from voxwarp.warps.warp import CHAIN_KERNELS

ROOT_STEPS = 4  # a square root costs about as much as this many at the full kernel


def only_first_matrices(chain: StepChain) -> StepChain:
    """Return the chain for the first volume, as AFNI and ANTs take it where there is no series."""
    for step in chain.varying:
        warn(f"{step.name} holds {len(step.matrices)} matrices, and only the first is used")
    return chain.at(0)


def ready_for_default_grid(forward: StepChain, inverse: bool) -> StepChain:
    """Return the chain with its square roots taken now, if its default grid depends on their values."""
    steps = (forward.inverse() if inverse else forward).steps
    first = next((step for step in steps if isinstance(step, WarpStep)), None)
    return forward.rooted() if first and first.inverted and first.roots else forward


def default_grid(chain: StepChain, usual: Grid, keep_usual: bool = False) -> Grid:
    """Return `usual`, which is a warp's own grid, unless the chain's points come from elsewhere."""
    covering = starting_grid(chain, usual)
    if covering is usual:
        return usual
    problem = f"the points of {chain.name} start outside its first warp's grid"
    if keep_usual:
        warn(f"{problem}; as in AFNI that grid is kept, so the result misses many of them")
        return usual
    note(f"{problem}, so the result lies on one that covers them: {covering}")
    return covering


def account_for_interp(
    session: Session, chain: StepChain, interp: str | None, grid: Grid | None = None
) -> None:
    """Record whether an `interp` for the warps alone has an effect, when `grid`'s voxels follow the chain."""
    if not interp:
        return
    fields = [step for step in chain.steps if isinstance(step, WarpStep) and not isinstance(step, SplineStep)]
    if not fields:
        session.usage.pass_over("interp", f"{chain.name} holds no field to interpolate")
        return
    if interp not in CHAIN_KERNELS:
        session.usage.pass_over("interp", f"{interp} is a kernel for images, and not for warps")
        return
    is_only_sampled = fields == [chain.steps[0]] and not chain.inverts
    if grid and is_only_sampled and Points.of(grid).lie_on_voxels(fields[0].grid.to_voxel):
        session.usage.pass_over("interp", f"the result lies on the voxels of {fields[0].name}")
    for step in fields:
        used = step.kernel_for(interp).removesuffix("-warp")
        if used != interp:
            note(f"{step.name} is interpolated with {used}, whatever `interp` says")


def add_inverse(cost: Workload, kernel: str, points: float) -> None:
    """Add the work of inverting a warp at so many points, and of counting its folds."""
    cost.add(f"invert_warp {kernel}", points)
    cost.add("sample_warp linear", 0)
    cost.add("jacobian afni", points)


def add_root(cost: Workload, kernel: str, voxels: int) -> None:
    """Add the work of a warp's square root."""
    cost.add(f"refine_root {kernel}", ROOT_STEPS * voxels)
    cost.add("sample_warp cubic", voxels)
    cost.add("jacobian afni", voxels)
    cost.held_values += 9 * voxels


def chain_cost(chain: StepChain, points: int, interp: str | None = None, volumes: int = 1) -> Workload:
    """Return the work of sending so many points through a chain, for each of so many volumes."""
    cost = Workload(moved_values=3 * points, held_values=6 * points)
    repeats = 1  # what comes after matrices that change with time is followed for each volume
    for step in chain.steps:
        if isinstance(step, MatrixStep):
            if len(step.matrices) > 1:
                repeats = volumes
            continue
        voxels, kernel = step.warp.grid.voxels, step.kernel_for(interp)
        if step.inverted:
            add_inverse(cost, kernel, points * repeats)
        else:
            cost.add(f"sample_warp {kernel}", points * repeats)
        for _ in range(step.roots):
            add_root(cost, step.warp.kernel(None), voxels)
        cost.moved_values += 3 * voxels
        cost.held_values += 3 * voxels
    return cost


def joining_cost(chain: StepChain, grid: Grid, interp: str | None = None) -> Workload:
    """Return the work of making a chain one warp on `grid`."""
    cost = chain_cost(chain, grid.voxels, interp)
    if chain.lone_warp(grid) and not chain.awaits_roots:
        cost.points.clear()  # it is used as it is
    return cost
