"""From a request and its images' headers to the masks, the starting matrix and the claimed names."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid, Matrix
from voxwarp.io.inputs import ImageLike, MaskLike
from voxwarp.jobs.masks import read_mask
from voxwarp.jobs.register import files
from voxwarp.jobs.register.request import RegisterRequest
from voxwarp.jobs.running import Plan
from voxwarp.jobs.session import Session
from voxwarp.limits import require_memory
from voxwarp.messages import note
from voxwarp.registration.scan import Mask
from voxwarp.volume import Header, Series
from voxwarp.warps.warp import SFORM_CONVENTION, Convention

if TYPE_CHECKING:
    from voxwarp.jobs.overlay import Overlay

# For the choice of a device: about how much of a grid is registered, and how many passes go over that.
CROPPED = 0.6
WARP_PASSES = 13
LINEAR_POINTS = 2e7
HELD_VOLUMES = 26  # on a GPU, where the stages need room of their own
HOST_VOLUMES = 9


class Side(NamedTuple):
    """One of the two images, whose voxels are not read yet."""

    series: Series
    grid: Grid  # where it lies while it is registered
    mask: Mask | None = None
    path: str | None = None  # as it was given, unless the image is in memory


@frozen_kw_only
class RegisterPlan(Plan):
    master: Side
    source: Side
    model: str
    smoothness: float
    initial: Matrix | None  # from the DICOM mm of the master's `grid` to those of the source's
    style: files.Style
    files: files.Files | None
    picture: "Overlay | None"


def require_plain_image(header: Header) -> None:
    """Refuse a file whose values are no brightness."""
    if header.is_complex:
        raise VoxwarpError(
            f"{header.name}: is complex; register its magnitude, and then apply the transforms to it"
        )
    if header.is_warp:
        raise VoxwarpError(f"{header.name}: is a warp, and not an image")


def _side(session: Session, series: Series, mask: MaskLike | None, placing: Convention) -> Side:
    """Return an image with its mask, which must have the same voxels."""
    header = series.header
    require_plain_image(header)
    grid = placing.view(header.grid)
    if mask is None:
        return Side(series, grid)
    own, inside = read_mask(session.inputs, mask, (header.grid,))
    if not own.grid.shares_voxels(header.grid):
        raise VoxwarpError(
            f"{own.name}: a mask must be on the grid of {header.name} ({header.grid}), "
            f"and this is on {own.grid}; `mask` is for the master and `source_mask` for the source"
        )
    return Side(series, grid, Mask(own.name, np.ascontiguousarray(own.grid.turn(inside, header.grid))))


def _path_of(image: ImageLike) -> str | None:
    return os.fspath(image) if isinstance(image, str | os.PathLike) else None


def _initial(request: RegisterRequest, session: Session, master: Side, source: Side) -> Matrix | None:
    """Return the user's matrix, for the images where they lie while they are registered."""
    if request.initial is None:
        session.usage.pass_over("coordinates", "it is for the matrix of `initial`")
        return None
    own_master, own_source = master.series.header.grid, source.series.header.grid
    chain = session.reader((own_source, own_master)).chain(request.initial)
    if chain.warps:
        raise VoxwarpError(
            f"{chain.name}: `initial` takes only matrices; to start from a warp, apply it, "
            "register the result, and put the new transforms before it in the chain"
        )
    chain.require_fixed()
    first, last = chain.steps[0].convention, chain.steps[-1].convention
    in_voxels = last.view(own_source).to_voxel @ chain.matrices()[0] @ first.view(own_master).affine
    matrix = source.grid.affine @ in_voxels @ master.grid.to_voxel
    if np.linalg.det(matrix) < 0:
        note(f"{chain.name} exchanges left and right, and so do the results")
    if request.model == "rigid" and not np.allclose(matrix[:3, :3].T @ matrix[:3, :3], np.eye(3), atol=1e-3):
        note(f"{chain.name} is not rigid, and the result keeps its scales and shears")
    return matrix


def cost_of_registering(master: Grid, source: Grid, has_warp: bool, style: files.Style) -> Workload:
    """Return the work of one registration."""
    fields = 6 * master.voxels if has_warp else 0
    cost = Workload(
        moved_values=2 * (master.voxels + source.voxels) + fields,
        held_values=(HELD_VOLUMES * CROPPED if has_warp else 4) * master.voxels + 3 * source.voxels,
        zipped_values=master.voxels + fields,
    )
    cost.add("smooth", master.voxels + source.voxels)
    cost.add("sample_image linear", master.voxels + source.voxels)
    cost.add(f"sample_image {style.interpolation.kernel}", master.voxels)
    cost.add("weigh_voxels", 0)
    for primitive in ("correlate", "pose_sums"):
        cost.add(primitive, LINEAR_POINTS)
    if has_warp:
        for primitive in ("correlate", "step_field"):
            cost.add(primitive, WARP_PASSES * CROPPED * master.voxels)
        for primitive in (
            "jacobian inward",
            "sample_warp linear",
            f"invert_warp {style.convention.kernel or 'quintic'}",
        ):
            cost.add(primitive, master.voxels)
    return cost


def plan(request: RegisterRequest, session: Session) -> RegisterPlan:
    """Open the images, read the masks and the starting matrix, and claim the outputs' names."""
    style = files.STYLES[request.to]
    # AFNI's view of an oblique image is not where it lies, and would not keep a rigid fit rigid for other
    # tools.
    placing = style.convention if style.convention.true_coordinates else SFORM_CONVENTION
    moving, fixed = session.inputs.open(request.image), session.inputs.open(request.like)
    source = _side(session, moving, request.source_mask, placing)._replace(path=_path_of(request.image))
    master = _side(session, fixed, request.mask, placing)._replace(path=_path_of(request.like))
    if moving.header.count > 1:
        name = moving.header.name
        raise VoxwarpError(
            f"{name}: is a series of {moving.header.count} volumes; register one of them, "
            f"as '{name}[0]', or their mean, and then give the whole series to apply"
        )
    if fixed.header.count > 1:
        note(f"{fixed.header.name}: only its first volume is used as the master")
    oblique = [side.series.header.name for side in (source, master) if side.grid.is_oblique]
    if oblique and not style.convention.true_coordinates:
        note(
            f"{oblique[0]} is oblique, so the transforms are in AFNI's coordinates, "
            "and not the scanner's; that matters for points, and `to='itk'` avoids it"
        )
    has_warp = request.model == "warp"
    require_memory((HOST_VOLUMES if has_warp else 3) * master.grid.voxels, fixed.header.name)

    claimed = picture = None
    images = set(session.inputs.files.real_paths)
    if request.output is not None:
        claimed = files.claim(session, os.fspath(request.output), style, has_warp, master.grid)
        if Path(os.path.realpath(claimed.warped.header)) in images:
            raise VoxwarpError(
                f"{claimed.warped.header}: is an input, and would be lost; choose another `output`"
            )
    if request.plot:
        from voxwarp.jobs.overlay import Overlay

        picture = Overlay(session, Path(request.plot))
    return RegisterPlan(
        cost=cost_of_registering(master.grid, source.grid, has_warp, style),
        master=master,
        source=source,
        model=request.model,
        smoothness=request.smoothness if has_warp else 1,
        initial=_initial(request, session, master, source),
        style=style,
        files=claimed,
        picture=picture,
    )
