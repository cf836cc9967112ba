"""Adjusting a planned group.

One pass finds the mean warp, and one adjusts each member, here or on a cluster.
"""

import contextlib
from collections.abc import Sequence
from concurrent.futures import wait
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import FieldOutput, Points
from voxwarp.backends.select import select
from voxwarp.cluster.spread import Spread, in_this_process, spread_over
from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io.images.dataset import Dataset
from voxwarp.jobs.adjust.plan import AdjustPlan, Group, Member
from voxwarp.jobs.request import ComputingRequest
from voxwarp.jobs.session import Session
from voxwarp.messages import log, progress, warn, without_notes
from voxwarp.threads import in_background
from voxwarp.volume import Header, Stack, read_all
from voxwarp.warps.group import adjusted, lengths, mean_of_sources, total_displacement, warped_source
from voxwarp.warps.warp import WarpField

Field: TypeAlias = NDArray[np.float32]  # (3, z, y, x) on the host


@frozen
class _Share:
    """What a worker needs besides its members, as plain data."""

    group: Group
    request: ComputingRequest
    token: str  # its files are staged for the job's own commit

    def session(self, gpu: int) -> Session:
        """Return the worker's own session. `gpu` is the one that it is to use, if it uses any."""
        # A member keeps its files' names, so it is not gzipped for being small.
        session = Session(replace(self.request, afni=replace(self.request.afni, autogzip=False)), self.token)
        session.chosen = select(self.request.device, self.request.threads, gpu=gpu)
        return session


def _read(session: Session, member: Member) -> WarpField:
    with without_notes():  # the plan has said what was assumed
        return session.reader().warp(member.warp)


def _sum_members(
    share: _Share, members: Sequence[Member], _shared: None, gpu: int
) -> tuple[Field, list[str]]:
    """Return the sum of some members' fields, and the names of those that do not look like warps."""
    session = share.session(gpu)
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


def _adjust_members(
    share: _Share, members: Sequence[Member], inverse_field: Array, gpu: int
) -> tuple[Field, Array]:
    """Stage some members' adjusted warps. Return their sum, and the sum of the warped sources or 0."""
    session, group = share.session(gpu), share.group
    backend = session.backend
    inverse = WarpField(
        group.grid, backend.to_device(inverse_field), backend, "the inverse mean", group.convention
    )
    total = backend.xp.zeros(inverse.field.shape, np.float32)
    image: Array = 0
    for number, member in enumerate(members, 1):
        session.inputs.files.add(member.warp.source)
        warp = adjusted(_read(session, member), inverse)
        writing = in_background(partial(session.write, member.target, _with_extra_volumes(warp, member.warp)))
        try:
            backend.weighted_sum([total, warp.bridged.field], [1, 1], out=total)
            if member.source and group.source_grid:
                image += warped_source(member.source, warp, group.source_grid)
        finally:
            wait([writing])  # so that no file appears after a failure
        writing.result()
        del warp  # before the next is read
        progress("adjusting", number / len(members))
    return to_host(total), image


def _inverse_of_mean(session: Session, group: Group, mean_field: Field) -> Field:
    backend = session.backend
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


def run(plan: AdjustPlan, session: Session) -> tuple[float, float]:
    """Write the adjusted warps. Return the mean warp's mean displacement before and after, in mm."""
    request = session.request if plan.scheduler else replace(session.request, device=session.backend.name)
    share = _Share(plan.group, request, session.outputs.token)
    with spread_over(plan.scheduler) if plan.scheduler else contextlib.nullcontext(in_this_process) as spread:
        before, after, image = _both_passes(plan, session, share, spread)
    if plan.mean_files and plan.group.source_grid:
        # AFNI counts a source as zero where it does not cover the voxel.
        mean = image[:1] / len(plan.members) if request.dialect == "afni" else mean_of_sources(image)
        session.write(plan.mean_files, Stack(Header("the mean", plan.group.source_grid), mean))
    log.info(f"mean displacement of the group's mean warp: {before:.4g} mm before, {after:.4g} mm after")
    return before, after
