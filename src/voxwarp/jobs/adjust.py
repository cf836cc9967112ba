"""Adjusting a group's files: one pass to find the mean warp, and one to adjust each member."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from voxwarp.backends.protocol import Backend
from voxwarp.backends.select import select
from voxwarp.errors import VoxwarpError, log, progress, warn
from voxwarp.grid import Grid
from voxwarp.io.dataset import Dataset
from voxwarp.io.names import DatasetFiles
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.transforms import TransformReader
from voxwarp.io.writer import claim_dataset, claim_files, write_dataset
from voxwarp.volume import Array, Header, Volume, to_host, whole
from voxwarp.warps.group import adjusted, common_grid, mean_length, total_displacement, warped_source
from voxwarp.warps.warp import Convention, Warp, as_volume


@dataclass(frozen=True)
class Member:
    warp: Dataset
    source: Dataset | None
    target: DatasetFiles


@dataclass(frozen=True)
class Plan:
    """What a worker needs, as plain data."""

    grid: Grid
    source_grid: Grid | None
    convention: Convention
    device: str | None
    threads: int | None
    command: str
    token: str

    @property
    def backend(self) -> Backend:
        return select(self.device, self.threads)


# Calls work(some members, shared) until all are covered, and yields the results in order.
Spread: TypeAlias = Callable[[Callable[..., Any], Sequence[Any], Any], Iterator[Any]]


def in_this_process(
    work: Callable[..., Any], members: Sequence[Member], shared: Array | None
) -> Iterator[Any]:
    yield work(members, shared)


def _read(plan: Plan, member: Member) -> Warp:
    return TransformReader(plan.backend, "afni").warp(member.warp)


def _sum_members(plan: Plan, members: Sequence[Member], _shared: None) -> Array:
    return to_host(total_displacement((_read(plan, member) for member in members), plan.grid, plan.backend))


def _with_extra_volumes(warp: Warp, original: Dataset) -> Volume:
    """Volumes past the third are not part of the warp, but overwriting must not lose them."""
    result = as_volume(warp)
    if original.header.count == 3:
        return result
    if not original.header.grid.snapped().matches(warp.grid.snapped()):
        warn(f"{warp.name}: its grid is extended, so its volumes past the third are dropped")
        return result
    stack = whole(original)
    stack[:3] = to_host(warp.field)
    return Volume(replace(original.header, grid=warp.grid), stack)


def _adjust_members(
    plan: Plan, members: Sequence[Member], inverse_field: Array
) -> tuple[Array, Array | None]:
    """Stage the adjusted warps. Returns their sum, and the sum of the warped sources."""
    backend = plan.backend
    outputs = Outputs(command=plan.command, threads=backend.threads, token=plan.token)
    inverse = Warp(plan.grid, backend.to_device(inverse_field), backend, "the inverse mean", plan.convention)
    total, image = backend.xp.zeros_like(inverse.field), None
    for number, member in enumerate(members, 1):
        warp = adjusted(_read(plan, member), inverse)
        write_dataset(outputs, member.target, _with_extra_volumes(warp, member.warp))
        total += warp.field
        if member.source and plan.source_grid:
            warped = warped_source(member.source, warp, plan.source_grid)
            image = warped if image is None else image + warped
        progress("adjusting", number / len(members))
    return to_host(total), None if image is None else to_host(image)


def _source_grid(sources: Sequence[Dataset], convention: Convention, warps: int) -> Grid | None:
    if sources and len(sources) != warps:
        raise VoxwarpError(f"there are {warps} warps but {len(sources)} sources; each warp needs one")
    for source in sources:
        header, first = source.header, sources[0].header
        if header.count != 1 or header.dtype != "float32":
            raise VoxwarpError(f"{header.name}: a source must be one volume of real values")
        if sorted(header.grid.shape) != sorted(first.grid.shape):
            raise VoxwarpError(
                f"{header.name}: its grid ({header.grid}) is not that of {first.name} ({first.grid})"
            )
    return convention.view(sources[0].header.grid) if sources else None


def _target(warp: Dataset, folder: Path | None, outputs: Outputs) -> DatasetFiles:
    if folder:
        return claim_files(
            outputs, DatasetFiles(folder / warp.files.header.name, folder / warp.files.data.name)
        )
    if list(warp.indices) != list(range(len(warp.layout.dtypes))):
        raise VoxwarpError(f"{warp.header.name}: cannot be overwritten through a selector")
    return claim_files(outputs, warp.files, replace=True)


def adjust_files(
    names: Sequence[str],
    source_names: Sequence[str],
    folder: Path | None,
    mean_prefix: str | None,
    outputs: Outputs,
    device: str | None,
    threads: int | None,
    spread: Spread = in_this_process,
) -> tuple[float, float]:
    """Without a folder the warps are overwritten. Returns the mean displacement before and after, in mm."""
    if len(names) < 2:
        raise VoxwarpError(f"adjusting needs at least two warps, not {len(names)}")
    if bool(source_names) != bool(mean_prefix):
        raise VoxwarpError("sources and a name for their mean go together; give both or neither")
    backend = select(device, threads)
    reader = TransformReader(backend)
    warps, sources = ([reader.open(name) for name in group] for group in (names, source_names))
    formats = [reader.warp_format(warp.header) for warp in warps]
    for name, format in zip(names, formats, strict=True):
        if format == "fsl" or format != formats[0]:
            raise VoxwarpError(f"{name}: a group must be all AFNI's or all ITK's; see voxwarp convert")
    convention = reader.convention(formats[0])
    grid = common_grid([convention.view(warp.header.grid) for warp in warps], names)
    source_grid = _source_grid(sources, convention, len(warps))
    if folder:
        outputs.make_folder(folder)
    members = [
        Member(
            _anywhere(warp),
            _anywhere(sources[n]) if sources else None,
            _absolute(_target(warp, folder, outputs)),
        )
        for n, warp in enumerate(warps)
    ]
    mean_files = (
        claim_dataset(outputs, mean_prefix, source_grid.space) if mean_prefix and source_grid else None
    )
    plan = Plan(grid, source_grid, convention, device, threads, outputs.command, outputs.token)
    share = np.float32(1 / len(members))

    mean = backend.to_device(sum(spread(partial(_sum_members, plan), members, None)) * share)
    before = mean_length(mean, backend)
    inverse = Warp(grid, mean, backend, "the mean warp", convention).invert().field
    del mean
    total: Array = 0
    image: Array = 0
    for warp_sum, image_sum in spread(partial(_adjust_members, plan), members, to_host(inverse)):
        total += warp_sum
        image += 0 if image_sum is None else image_sum
    if mean_files and source_grid:
        write_dataset(outputs, mean_files, Volume(Header("the mean", source_grid), image * share))
    after = mean_length(backend.to_device(total * share), backend)
    log.info(f"mean displacement of the group's mean warp: {before:.4g} mm before, {after:.4g} mm after")
    return before, after


def _absolute(files: DatasetFiles) -> DatasetFiles:
    return DatasetFiles(files.header.absolute(), files.data.absolute())


def _anywhere(dataset: Dataset) -> Dataset:
    """Readable from a worker in any folder."""
    return replace(dataset, source=dataset.source.absolute())
