"""From a group's headers to its common grid, and the files that its adjusted warps go to."""

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path

from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.grid import Grid, Matrix
from voxwarp.io.groups import each_of, folders_apart, one_for_each
from voxwarp.io.images.dataset import Dataset
from voxwarp.io.images.names import DatasetFiles
from voxwarp.io.images.opening import dataset_exists
from voxwarp.io.transforms import afni, itk
from voxwarp.io.transforms.interface import with_coordinates
from voxwarp.io.transforms.raw_files import transform_exists
from voxwarp.jobs.adjust.matrices import Matrices, read_matrices
from voxwarp.jobs.adjust.request import AdjustRequest
from voxwarp.jobs.chains import add_inverse
from voxwarp.jobs.running import Plan
from voxwarp.jobs.session import Session
from voxwarp.messages import note, warn
from voxwarp.warps.grammar import Link
from voxwarp.warps.group import common_grid, moved_grid
from voxwarp.warps.warp import Convention

INVERSE_ENDINGS = {"Warp": "InverseWarp", "_WARP": "_WARPINV"}  # as ANTs and AFNI name a warp and its inverse


@frozen
class Member:
    """One subject's files. A worker in any folder can open them."""

    warp: Dataset | None  # None in a group of matrices alone
    source: Dataset | None
    target: DatasetFiles | None
    matrix: Matrix | None = None  # that follows its warp, once adjusted


@frozen
class Group:
    """What the members share."""

    grid: Grid | None  # of their warps
    source_grid: Grid | None  # that their sources are averaged on
    convention: Convention
    mean_matrix: Matrix | None = None


@frozen_kw_only
class AdjustPlan(Plan):
    group: Group
    members: list[Member]
    matrix_files: dict[Path, bytes]  # with their contents
    mean_files: DatasetFiles | None
    scheduler: str | None


def plan(request: AdjustRequest, session: Session) -> AdjustPlan:
    inputs, out_dir = session.inputs, None if request.in_place else Path(request.out_dir or "")
    names = each_of(request.warps, inputs)
    if len(names) < 2:
        raise VoxwarpError(f"adjusting needs at least two warps, not {len(names)}")
    has_warps = request.is_borrowed or any(map(dataset_exists, names)) or not transform_exists(names[0])
    warps = [inputs.open_apart(name) for name in names] if has_warps else []
    if request.sources:
        _refuse_stray_sources(warps)
    _account_for_inverses(request, warps)
    if request.matrices and not warps:
        raise VoxwarpError(f"{names[0]}: is not a warp, and `matrices` are those that follow warps")
    matrix_names = [] if warps else names
    if request.matrices:
        matrix_names = one_for_each(names, request.matrices, inputs, "matrices")
    matrices = read_matrices(session, matrix_names) if matrix_names else None
    sources = []
    if request.sources:
        sources = [
            inputs.open_apart(name) for name in one_for_each(names, request.sources, inputs, "sources")
        ]
    group = _group(session, warps, matrices, sources, request.dialect == "afni")
    session.result_is_transform = True

    targets = _claim_targets(session, warps, out_dir)
    matrix_files = {}
    if matrices:
        paths = _claim_matrices(session, list(map(Path, matrix_names)), out_dir)
        matrix_files = {
            path: matrices.encoded(matrix, path)
            for path, matrix in zip(paths, matrices.adjusted, strict=True)
        }
        if request.mean_matrix:
            session.outputs.claim(path := Path(request.mean_matrix))
            matrix_files[path] = matrices.encoded(matrices.mean, path)
    mean_files = None
    if group.source_grid and request.mean:
        mean_files = session.writer.claim(request.mean, group.source_grid)
        session.tell_of_wsinc5()
    members = itertools.zip_longest(warps, sources, targets, matrices.adjusted if matrices else ())
    return AdjustPlan(
        cost=_cost(group, len(names)),
        group=group,
        members=[Member(*parts) for parts in members],
        matrix_files=matrix_files,
        mean_files=mean_files,
        scheduler=request.scheduler if warps else None,
    )


def _refuse_stray_sources(warps: Sequence[Dataset]) -> None:
    """Refuse an image among the warps, which is where a shell puts all but the first match of a wildcard."""
    for warp in warps:
        if warp.header.count == 1:
            raise VoxwarpError(
                f"{warp.header.name}: is not a warp; if it is a source, repeat `sources` for each, "
                "or put its wildcard in quotes"
            )


def _account_for_inverses(request: AdjustRequest, warps: Sequence[Dataset]) -> None:
    """Say if a warp's inverse, known by its name, is among the group or is about to be outdated."""
    paths = {os.path.abspath(warp.files.header): warp.header.name for warp in warps}
    inverses = {
        name: re.sub(f"{ending}(?=[.+][^/]*$)", inverse_ending, path)
        for path, name in paths.items()
        for ending, inverse_ending in INVERSE_ENDINGS.items()
        if re.search(f"{ending}[.+][^/]*$", path)
    }
    for name, inverse in inverses.items():
        if inverse in paths:
            problem = f"{paths[inverse]}: is by its name the inverse of {name}, but both are in the group"
            if request.in_place and not request.is_borrowed:
                raise VoxwarpError(f"{problem}; narrow the wildcard, or give `out_dir`")
            warn(problem)
            return
    outdated = [inverse for inverse in inverses.values() if os.path.exists(inverse)]
    if outdated and request.in_place:
        warn(f"{outdated[0]} and any others like it will not be the inverses of the adjusted warps")


def _group(
    session: Session,
    warps: Sequence[Dataset],
    matrices: Matrices | None,
    sources: Sequence[Dataset],
    as_afni: bool,
) -> Group:
    if not warps:
        assert matrices
        return Group(
            None, _source_grid(sources, matrices.convention, as_afni), matrices.convention, matrices.mean
        )
    convention = _convention(session, warps)
    grid = common_grid(
        [convention.view(warp.header.grid) for warp in warps], [warp.header.name for warp in warps]
    )
    source_grid = _source_grid(sources, convention, as_afni, is_used=not matrices)
    if not matrices:
        return Group(grid, source_grid, convention)
    if matrices.convention.placement != convention.placement:
        raise VoxwarpError(f"{warps[0].header.name}: its matrices are another tool's; see voxwarp convert")
    return Group(grid, source_grid and moved_grid(grid, matrices.mean), convention, matrices.mean)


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


def _source_grid(
    sources: Sequence[Dataset], convention: Convention, as_afni: bool, is_used: bool = True
) -> Grid | None:
    """Return the first source's grid, and name any source that is on another, if that grid `is_used`."""
    if not sources:
        return None
    first = sources[0].header
    for header in (source.header for source in sources):
        if header.count != 1 or header.is_complex:
            raise VoxwarpError(f"{header.name}: a source must be one volume of real values")
        if header.grid.shares_voxels(first.grid) or not is_used:
            continue
        problem = f"{header.name}: its grid ({header.grid}) is not that of {first.name} ({first.grid})"
        if not as_afni:
            note(f"{problem}, where the mean lies; it counts only where it reaches", doubtful=True)
        elif sorted(header.grid.shape) == sorted(first.grid.shape):
            warn(f"{problem}; as in AFNI, it counts as zero where it does not reach")
        else:
            raise VoxwarpError(problem)
    return convention.view(first.grid)


def _claim_matrices(session: Session, paths: list[Path], out_dir: Path | None) -> list[Path]:
    """Claim the adjusted matrices' files: under `out_dir` or, for None, their own."""
    if out_dir is not None:
        folders = folders_apart(out_dir, paths, [path.name for path in paths])
        paths = [folder / path.name for folder, path in zip(folders, paths, strict=True)]
    for path in paths:
        session.outputs.make_folder(path.parent)
        session.outputs.claim(path, replace=out_dir is None)
    return paths


def _claim_targets(session: Session, warps: Sequence[Dataset], out_dir: Path | None) -> list[DatasetFiles]:
    """Claim the adjusted warps' files: under `out_dir` or, for None, the warps' own."""
    targets = []
    if out_dir is None:
        for warp in warps:
            if not warp.is_whole_file:
                raise VoxwarpError(f"{warp.header.name}: cannot be overwritten through a selector")
            targets.append(warp.files)
    else:
        paths = [warp.files.header for warp in warps]
        for warp, folder in zip(
            warps, folders_apart(out_dir, paths, [path.name for path in paths]), strict=True
        ):
            session.outputs.make_folder(folder)
            targets.append(DatasetFiles(folder / warp.files.header.name, folder / warp.files.data.name))
    for files in targets:
        session.writer.claim_files(files, replace=out_dir is None)
    return [DatasetFiles(files.header.absolute(), files.data.absolute()) for files in targets]


def _cost(group: Group, members: int) -> Workload:
    grid, source_grid, kernel = group.grid, group.source_grid, group.convention.kernel
    cost = Workload()
    if grid:
        cost = Workload(moved_values=9 * grid.voxels * members, held_values=15 * grid.voxels)
        add_inverse(cost, kernel or "quintic", grid.voxels)
        cost.add(f"sample_warp {kernel or 'wsinc5-warp'}", grid.voxels * members)
        cost.add("weighted_sum", 6 * grid.voxels * members)
    if source_grid:
        cost.add("sample_image wsinc5", source_grid.voxels * members)
        cost.add("to_floats", source_grid.voxels * members)
    return cost
