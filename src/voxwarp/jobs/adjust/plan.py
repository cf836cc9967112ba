"""From a group's headers to its common grid, and the files that its adjusted warps go to."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.images.dataset import Dataset
from voxwarp.io.images.names import DatasetFiles
from voxwarp.io.inputs import PathLike
from voxwarp.io.transforms import afni, itk
from voxwarp.io.transforms.interface import with_coordinates
from voxwarp.jobs.adjust.request import AdjustRequest
from voxwarp.jobs.chains import add_inverse
from voxwarp.jobs.running import Plan
from voxwarp.jobs.session import Session
from voxwarp.warps.grammar import Link
from voxwarp.warps.group import common_grid
from voxwarp.warps.warp import Convention


@frozen
class Member:
    """One subject's files. A worker in any folder can open them."""

    warp: Dataset
    source: Dataset | None
    target: DatasetFiles


@frozen
class Group:
    """What the members share."""

    grid: Grid
    source_grid: Grid | None
    convention: Convention


@frozen_kw_only
class AdjustPlan(Plan):
    group: Group
    members: list[Member]
    mean_files: DatasetFiles | None
    scheduler: str | None


def plan(request: AdjustRequest, session: Session) -> AdjustPlan:
    warps = [_open(session, name) for name in request.warps]
    sources = [_open(session, name) for name in request.sources]
    convention = _convention(session, warps)
    session.result_is_transform = True
    grid = common_grid(
        [convention.view(warp.header.grid) for warp in warps], [warp.header.name for warp in warps]
    )
    source_grid = _source_grid(sources, convention)
    targets = _claim_targets(session, warps, None if request.in_place else Path(request.out_dir or ""))
    mean_files = None
    if source_grid and request.mean:
        mean_files = session.writer.claim(request.mean, source_grid)
        session.tell_of_wsinc5()
    return AdjustPlan(
        cost=_cost(grid, convention, len(warps), source_grid),
        group=Group(grid, source_grid, convention),
        members=[Member(warp, sources[n] if sources else None, targets[n]) for n, warp in enumerate(warps)],
        mean_files=mean_files,
        scheduler=request.scheduler,
    )


def _open(session: Session, name: PathLike) -> Dataset:
    dataset = session.inputs.open(name)
    if not isinstance(dataset, Dataset):
        raise VoxwarpError(
            f"{name}: matches several datasets; list them one by one, or leave the wildcard unquoted"
        )
    return replace(dataset, source=dataset.source.absolute())


def _convention(session: Session, warps: Sequence[Dataset]) -> Convention:
    """Return the rules of the one tool that made all the warps."""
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
    return with_coordinates(identities[0].format.CONVENTION, reader.coordinates)


def _source_grid(sources: Sequence[Dataset], convention: Convention) -> Grid | None:
    """Return the grid that the sources are averaged on, which is the first one's."""
    if not sources:
        return None
    first = sources[0].header
    for header in (source.header for source in sources):
        if header.count != 1 or header.is_complex:
            raise VoxwarpError(f"{header.name}: a source must be one volume of real values")
        if sorted(header.grid.shape) != sorted(first.grid.shape):
            raise VoxwarpError(
                f"{header.name}: its grid ({header.grid}) is not that of {first.name} ({first.grid})"
            )
    return convention.view(first.grid)


def _folders_under(out_dir: Path, warps: Sequence[Dataset]) -> list[Path]:
    """Return each warp's folder. Where names repeat, as in sub-*/warp.nii, what tells them apart is kept."""
    if len({warp.files.header.name for warp in warps}) == len(warps):
        return [out_dir] * len(warps)
    folders = [Path(os.path.abspath(warp.files.header.parent)) for warp in warps]
    common = os.path.commonpath(folders)
    return [out_dir / folder.relative_to(common) for folder in folders]


def _claim_targets(session: Session, warps: Sequence[Dataset], out_dir: Path | None) -> list[DatasetFiles]:
    """Claim the adjusted warps' files: under `out_dir` or, for None, the warps' own."""
    targets = []
    if out_dir is None:
        for warp in warps:
            if not warp.is_whole_file:
                raise VoxwarpError(f"{warp.header.name}: cannot be overwritten through a selector")
            targets.append(warp.files)
    else:
        for warp, folder in zip(warps, _folders_under(out_dir, warps), strict=True):
            session.outputs.make_folder(folder)
            targets.append(DatasetFiles(folder / warp.files.header.name, folder / warp.files.data.name))
    for files in targets:
        session.writer.claim_files(files, replace=out_dir is None)
    return [DatasetFiles(files.header.absolute(), files.data.absolute()) for files in targets]


def _cost(grid: Grid, convention: Convention, members: int, source_grid: Grid | None) -> Workload:
    cost = Workload(moved_values=9 * grid.voxels * members, held_values=15 * grid.voxels)
    add_inverse(cost, convention.kernel or "quintic", grid.voxels)
    cost.add(f"sample_warp {convention.kernel or 'wsinc5-warp'}", grid.voxels * members)
    cost.add("weighted_sum", 6 * grid.voxels * members)
    if source_grid:
        cost.add("sample_image wsinc5", source_grid.voxels * members)
        cost.add("to_floats", source_grid.voxels * members)
    return cost
