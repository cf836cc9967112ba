"""adjust: make a group's mean warp the identity. One pass finds the mean, and one adjusts each member."""

import contextlib
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend, FieldOutput, Points
from voxwarp.backends.select import select
from voxwarp.backends.workload import Workload
from voxwarp.cluster.spread import Spread, in_this_process, spread_over
from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.images.dataset import Dataset
from voxwarp.io.images.names import DatasetFiles
from voxwarp.io.images.writer import Writer
from voxwarp.io.transforms import afni, itk
from voxwarp.io.transforms.interface import with_coordinates
from voxwarp.io.transforms.reader import TransformReader
from voxwarp.io.transforms.report import Report
from voxwarp.jobs.estimates import add_inverse
from voxwarp.jobs.session import Session
from voxwarp.messages import log, progress, warn
from voxwarp.volume import Header, Stack, read_all
from voxwarp.warps.grammar import Link
from voxwarp.warps.group import adjusted, common_grid, lengths, total_displacement, warped_source
from voxwarp.warps.warp import Convention, WarpField

Field = NDArray[np.float32]


@frozen
class Member:
    warp: Dataset
    source: Dataset | None
    target: DatasetFiles


@frozen
class Plan:
    """What a worker needs, as plain data."""

    grid: Grid
    source_grid: Grid | None
    convention: Convention
    format: str | None
    coordinates: str | None
    device: str | None
    threads: int | None
    command: str
    token: str

    def reader(self, gpu: int) -> TransformReader:
        """`gpu` is the one that this worker is to use, if it uses any."""
        backend = select(self.device, self.threads, gpu=gpu)
        outputs = Outputs(command=self.command, threads=backend.threads, token=self.token)
        return TransformReader(
            backend, outputs, self.format, self.coordinates, report=Report(log.debug, log.debug)
        )


def _sum_members(plan: Plan, members: Sequence[Member], _shared: None, gpu: int) -> tuple[Field, list[str]]:
    """The sum of their fields, and the names of those that do not look like warps."""
    reader = plan.reader(gpu)
    warps = (reader.warp(member.warp) for member in members)
    return to_host(total_displacement(warps, plan.grid, reader.backend)), reader.report.doubts


def _with_extra_volumes(warp: WarpField, original: Dataset) -> Stack:
    """Volumes past the third are not part of the warp, but overwriting must not lose them."""
    if original.header.count == 3:
        return warp.as_series()
    if not original.header.grid.snapped().matches(warp.grid.snapped()):
        warn(f"{warp.name}: its grid is extended, so its volumes past the third are dropped")
        return warp.as_series()
    stack = read_all(original)
    stack[:3] = to_host(warp.field)
    return Stack(replace(original.header, grid=warp.grid), stack)


def _adjust_members(
    plan: Plan, members: Sequence[Member], inverse_field: Array, gpu: int
) -> tuple[Field, Field | int]:
    """Stage the adjusted warps. Returns their sum, and the sum of the warped sources."""
    reader = plan.reader(gpu)
    backend, writer = reader.backend, Writer(reader.outputs)
    inverse = WarpField(
        plan.grid, backend.to_device(inverse_field), backend, "the inverse mean", plan.convention
    )
    total, image = backend.xp.zeros(inverse.field.shape, np.float32), 0
    for number, member in enumerate(members, 1):
        reader.outputs.note_input(member.warp.source)
        warp = adjusted(reader.warp(member.warp), inverse)
        with ThreadPoolExecutor(1) as thread:  # it is waited for, so no file appears after a failure
            writing = thread.submit(writer.write, member.target, _with_extra_volumes(warp, member.warp))
            backend.weighted_sum([total, warp.field], [1, 1], out=total)
            if member.source and plan.source_grid:
                image += warped_source(member.source, warp, plan.source_grid)  # type: ignore[assignment]
        writing.result()
        del warp  # before the next is read
        progress("adjusting", number / len(members))
    return to_host(total), image


def _open(session: Session, name: str) -> Dataset:
    """Readable from a worker in any folder."""
    dataset = session.open(name)
    if not isinstance(dataset, Dataset):
        raise VoxwarpError(
            f"{name}: matches several datasets; list them one by one, or leave the wildcard unquoted"
        )
    return replace(dataset, source=dataset.source.absolute())


def _convention(session: Session, warps: Sequence[Dataset]) -> Convention:
    reader = session.reader()
    files = [reader.open(Link(warp.header.name), warp) for warp in warps]
    identities = [reader.identify(file) for file in files]
    for warp, identity in zip(warps, identities, strict=True):
        if identity.format not in (afni, itk) or identity.format is not identities[0].format:
            raise VoxwarpError(
                f"{warp.header.name}: a group must be all AFNI's or all ITK's; see voxwarp convert"
            )
    for file, identity in zip(files, identities, strict=True):
        reader.report.tell(file, identity, None, reader.assumed)
    return with_coordinates(identities[0].format.CONVENTION, session.options.coordinates)


def _source_grid(sources: Sequence[Dataset], convention: Convention, warps: int) -> Grid | None:
    if sources and len(sources) != warps:
        raise VoxwarpError(f"there are {warps} warps but {len(sources)} sources; each warp needs one")
    for source in sources:
        header, first = source.header, sources[0].header
        if header.count != 1 or header.is_complex:
            raise VoxwarpError(f"{header.name}: a source must be one volume of real values")
        if sorted(header.grid.shape) != sorted(first.grid.shape):
            raise VoxwarpError(
                f"{header.name}: its grid ({header.grid}) is not that of {first.name} ({first.grid})"
            )
    return convention.view(sources[0].header.grid) if sources else None


def _folders_under(out_dir: Path, warps: Sequence[Dataset]) -> list[Path]:
    """Where names repeat, as in sub-*/warp.nii, the folders that tell them apart are kept."""
    if len({warp.files.header.name for warp in warps}) == len(warps):
        return [out_dir] * len(warps)
    folders = [Path(os.path.abspath(warp.files.header.parent)) for warp in warps]
    common = os.path.commonpath(folders)
    return [out_dir / folder.relative_to(common) for folder in folders]


def _claim_targets(session: Session, warps: Sequence[Dataset], out_dir: Path | None) -> list[DatasetFiles]:
    if out_dir is None:
        for warp in (warp for warp in warps if not warp.is_whole_file):
            raise VoxwarpError(f"{warp.header.name}: cannot be overwritten through a selector")
        targets = [warp.files for warp in warps]
    else:
        folders = _folders_under(out_dir, warps)
        targets = [
            DatasetFiles(to / w.files.header.name, to / w.files.data.name)
            for w, to in zip(warps, folders, strict=True)
        ]
        for folder in dict.fromkeys(folders):
            session.outputs.make_folder(folder)
    for files in targets:
        session.writer.claim_files(files, replace=out_dir is None)
    return [DatasetFiles(files.header.absolute(), files.data.absolute()) for files in targets]


def _workload(warps: Sequence[Dataset], sources: Sequence[Dataset]) -> Workload:
    voxels, linear = warps[0].header.grid.voxels, bool(warps[0].header.intent)
    workload = Workload(moved_values=9 * voxels * len(warps), held_values=15 * voxels)
    add_inverse(workload, "linear" if linear else "quintic", voxels)
    workload.add("sample_warp linear" if linear else "sample_warp wsinc5-warp", voxels * len(warps))
    workload.add("weighted_sum", 6 * voxels * len(warps))
    for source in sources:
        for primitive in ("sample_image wsinc5", "to_floats"):
            workload.add(primitive, source.header.grid.voxels)
    return workload


def _inverse_of_mean(session: Session, mean: WarpField) -> Field:
    field, residual = mean.solve_inverse(Points.of(mean.grid), FieldOutput.total(), mean.kernel(None))
    if (problems := mean.inverse_problems(residual)) and session.outputs.replaces_files:
        raise VoxwarpError(f"the group's mean warp cannot be inverted, so no file was replaced: {problems}")
    if problems:
        warn(f"{mean.name}: {problems}")
    return to_host(field)


def _both_passes(
    session: Session, plan: Plan, members: Sequence[Member], spread: Spread, backend: Backend
) -> tuple[float, float, Array]:
    """The mean warp's mean displacement before and after, and the mean of the warped sources."""
    mean: Array = 0
    for field, doubts in spread(partial(_sum_members, plan), members, None):
        mean += field
        session.reader().report.doubts.extend(doubts)
        del field
    session.require_no_doubts()
    mean /= len(members)
    before = float(lengths(mean).mean(dtype=np.float64))
    inverse = _inverse_of_mean(
        session, WarpField(plan.grid, backend.to_device(mean), backend, "the mean warp", plan.convention)
    )
    mean, image = 0, np.float32(0)
    for field, image_sum in spread(partial(_adjust_members, plan), members, inverse):
        mean += field
        image += image_sum
    return before, float(lengths(mean).mean(dtype=np.float64)) / len(members), image / len(members)


def adjust(
    session: Session,
    names: Sequence[str],
    *,
    out_dir: Path | None,
    in_place: bool,
    sources: Sequence[str] = (),
    mean: str | None = None,
    scheduler: str | None = None,
) -> tuple[float, float]:
    """`mean` names the average of the warped `sources`.

    Returns the mean displacement before and after, in mm.
    """
    if (out_dir is None) != in_place:
        raise VoxwarpError("give either `out_dir` or `in_place=True`")
    if len(names) < 2:
        raise VoxwarpError(f"adjusting needs at least two warps, not {len(names)}")
    if bool(sources) != bool(mean):
        raise VoxwarpError("sources and a name for their mean go together; give both or neither")
    warps, images = ([_open(session, name) for name in group] for group in (names, sources))
    backend, options = session.choose_device(lambda: _workload(warps, images)), session.options
    convention = _convention(session, warps)
    grid = common_grid([convention.view(warp.header.grid) for warp in warps], names)
    source_grid = _source_grid(images, convention, len(warps))
    targets = _claim_targets(session, warps, out_dir)
    members = [Member(warp, images[n] if images else None, targets[n]) for n, warp in enumerate(warps)]
    mean_files = session.writer.claim(mean, source_grid) if mean and source_grid else None
    plan = Plan(
        grid,
        source_grid,
        convention,
        format=options.format,
        coordinates=options.coordinates,
        device=options.device if scheduler else backend.name,
        threads=options.threads,
        command=options.command,
        token=session.outputs.token,
    )
    with spread_over(scheduler) if scheduler else contextlib.nullcontext(in_this_process) as spread:
        before, after, image = _both_passes(session, plan, members, spread, backend)
    if mean_files and source_grid:
        session.writer.write(mean_files, Stack(Header("the mean", source_grid), image))
    log.info(f"mean displacement of the group's mean warp: {before:.4g} mm before, {after:.4g} mm after")
    return before, after
