"""Adjusting a planned group.

One pass finds the mean warp, and one adjusts each member, here or on a cluster.
"""

import contextlib
import itertools
from collections.abc import Sequence
from concurrent.futures import wait
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend, FieldOutput, Points
from voxwarp.cluster.spread import Spread, in_this_process, spread_over
from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Matrix, transformed
from voxwarp.io.images.dataset import Dataset
from voxwarp.jobs.adjust.plan import AdjustPlan, Group, Member
from voxwarp.jobs.session import Delegation, Session
from voxwarp.messages import log, progress, warn, without_notes
from voxwarp.threads import in_background
from voxwarp.volume import Header, Stack, read_all
from voxwarp.warps.chain import StepChain
from voxwarp.warps.group import (
    adjusted,
    lengths,
    mean_matrix,
    mean_of_sources,
    moved_with,
    total_displacement,
    warped_source,
)
from voxwarp.warps.steps import MatrixStep, Step, WarpStep
from voxwarp.warps.warp import WarpField

Field: TypeAlias = NDArray[np.float32]  # (3, z, y, x) on the host
HEAD_REACH = 50  # mm


@frozen
class _Share:
    """What a worker needs besides its members, as plain data."""

    group: Group
    delegation: Delegation


def _read(session: Session, member: Member) -> WarpField:
    assert member.warp
    with without_notes():  # the plan has said what was assumed
        return session.reader().warp(member.warp)


def _sum_members(
    share: _Share, members: Sequence[Member], _shared: None, gpu: int
) -> tuple[Field, list[str]]:
    """Return the sum of some members' fields, and the names of those that do not look like warps."""
    session = share.delegation.session(gpu)
    assert share.group.grid
    warps = (_read(session, member) for member in members)
    return to_host(total_displacement(warps, share.group.grid, session.backend)), session.report.doubts


def _with_extra_volumes(warp: WarpField, original: Dataset) -> Stack:
    """Return the volumes of an adjusted warp's file. Any past the third must not be lost by overwriting."""
    if original.header.count == 3:
        return warp.as_series()
    if not original.header.grid.snapped().matches(warp.grid.snapped()):
        warn(f"{warp.name}: its grid is extended, so its volumes past the third are dropped")
        return warp.as_series()
    stack = read_all(original)
    stack[:3] = to_host(warp.field)
    return Stack(replace(original.header, grid=warp.grid), stack)


def _share_of_mean(group: Group, member: Member, warp: WarpField | None, backend: Backend) -> Array:
    """Return a member's `warped_source` through its adjusted transforms, or 0 if it has no source."""
    if not (member.source and group.source_grid):
        return 0
    steps: list[Step] = [WarpStep(warp)] if warp else []
    if member.matrix is not None:
        steps.append(MatrixStep("its matrix", member.matrix[None], group.convention))
    return warped_source(member.source, StepChain(tuple(steps), backend), group.source_grid)


def _adjust_members(
    share: _Share, members: Sequence[Member], inverse_field: Array, gpu: int
) -> tuple[Field, Array]:
    """Stage some members' adjusted warps. Return their sum, and the sum of the warped sources or 0."""
    session, group = share.delegation.session(gpu), share.group
    backend = session.backend
    assert group.grid
    inverse = WarpField(
        group.grid, backend.to_device(inverse_field), backend, "the inverse mean", group.convention
    )
    total = backend.xp.zeros(inverse.field.shape, np.float32)
    image: Array = 0
    for number, member in enumerate(members, 1):
        assert member.warp and member.target
        session.inputs.files.add(member.warp.source)
        warp = adjusted(_read(session, member), inverse)
        backend.weighted_sum([total, warp.bridged.field], [1, 1], out=total)
        if group.mean_matrix is not None:
            warp = moved_with(warp, group.mean_matrix)
        writing = in_background(partial(session.write, member.target, _with_extra_volumes(warp, member.warp)))
        try:
            image += _share_of_mean(group, member, warp, backend)
        finally:
            wait([writing])  # so that no file appears after a failure
        writing.result()
        del warp  # before the next is read
        progress("adjusting", number / len(members))
    return to_host(total), image


def _inverse_of_mean(session: Session, group: Group, mean_field: Field) -> Field:
    backend = session.backend
    assert group.grid
    mean = WarpField(group.grid, backend.to_device(mean_field), backend, "the mean warp", group.convention)
    mean.show_iterations(mean.kernel(None))
    field, residual = mean.solve_inverse(Points.of(mean.grid), FieldOutput.total(), mean.kernel(None))
    problems = mean.inverse_problems(residual)
    if problems and session.outputs.replaces_files:
        raise VoxwarpError(f"the group's mean warp cannot be inverted, so no file was replaced: {problems}")
    if problems:
        warn(f"{mean.name}: {problems}")
    return to_host(field)


def _both_passes(
    plan: AdjustPlan, session: Session, share: _Share, spread: Spread
) -> tuple[float, float, Array]:
    """Return the mean warp's mean displacement before and after, and the sum of the warped sources."""
    count = len(plan.members)
    total: Array = 0
    for field, doubts in spread(partial(_sum_members, share), plan.members, None):
        total += field
        session.report.doubts.extend(doubts)
        del field  # before the next arrives
    session.require_no_doubts()
    total /= count
    before = float(lengths(total).mean(dtype=np.float64))
    inverse = _inverse_of_mean(session, plan.group, total)
    total, image = 0, np.float32(0)
    for field, image_sum in spread(partial(_adjust_members, share), plan.members, inverse):
        total += field
        image += image_sum
    return before, float(lengths(total).mean(dtype=np.float64)) / count, image


def _mean_move(matrix: Matrix) -> float:
    """Return how far a matrix moves the corners of a head's box about the origin, on average, in mm."""
    corners = np.array(list(itertools.product((-HEAD_REACH, HEAD_REACH), repeat=3)), float)
    return float(np.linalg.norm(transformed(matrix, corners) - corners, axis=1).mean())


def run(plan: AdjustPlan, session: Session) -> tuple[float, float]:
    """Write the adjusted transforms. Return the mean one's mean displacement before and after, in mm."""
    request, group = session.request, plan.group
    if group.grid:
        device = request.device if plan.scheduler else session.backend.name
        share = _Share(group, session.delegation(device, request.threads))
        with (
            spread_over(plan.scheduler)
            if plan.scheduler
            else contextlib.nullcontext(in_this_process) as spread
        ):
            before, after, image = _both_passes(plan, session, share, spread)
    else:
        assert group.mean_matrix is not None
        before = _mean_move(group.mean_matrix)
        after = _mean_move(mean_matrix(np.array([member.matrix for member in plan.members])))
        image = sum(_share_of_mean(group, member, None, session.backend) for member in plan.members)
    for path, contents in plan.matrix_files.items():
        session.outputs.write(path, [contents])
    if plan.mean_files and group.source_grid:
        # AFNI counts a source as zero where it does not cover the voxel.
        mean = image[:1] / len(plan.members) if request.dialect == "afni" else mean_of_sources(image)
        session.write(plan.mean_files, Stack(Header("the mean", group.source_grid), mean))
    kind = "warp" if group.grid else "matrix"
    log.info(f"mean displacement of the group's mean {kind}: {before:.4g} mm before, {after:.4g} mm after")
    return before, after
