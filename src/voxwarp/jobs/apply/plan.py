"""From a request and its sources' headers to each output's grid and files."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.weights import SPLINE_ORDERS
from voxwarp.backends.workload import Workload
from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid, Shape
from voxwarp.io import bids
from voxwarp.io.facts import Facts
from voxwarp.io.images.dataset import Dataset
from voxwarp.io.images.names import DatasetFiles, with_suffix
from voxwarp.jobs.apply.directions import Gradients, plan_gradients, plan_reorientation, require_turnable
from voxwarp.jobs.apply.masks import mask_on, sampling_grid
from voxwarp.jobs.apply.request import ApplyRequest
from voxwarp.jobs.apply.sources import check_for_phase, open_sources, output_names
from voxwarp.jobs.apply.timing import mention_slice_times, plan_slice_timing
from voxwarp.jobs.chains import account_for_interp, chain_cost, default_grid, only_first_matrices
from voxwarp.jobs.options import as_list, is_number
from voxwarp.jobs.running import Plan
from voxwarp.jobs.session import Session
from voxwarp.messages import note
from voxwarp.volume import SHORT_INTEGERS, Series
from voxwarp.warps.chain import StepChain
from voxwarp.warps.coverage import starts_on
from voxwarp.warps.footprint import footprint, oversampling_for, share_sampled
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.reorient import Reorientation
from voxwarp.warps.resample import Storage
from voxwarp.warps.slice_timing import SliceTiming
from voxwarp.warps.source_map import check_matrix_counts, output_grid
from voxwarp.warps.warp import CHAIN_KERNELS

if TYPE_CHECKING:
    from voxwarp.jobs.apply.fieldmap import Correction
    from voxwarp.jobs.overlay import Overlay

LITTLE_SAMPLED = 0.5  # of the source's voxels
KEPT_BY_AFNI = {"uint8": "uint8", "int8": "int16", "int16": "int16"}  # it reads other types as float32


@frozen_kw_only
class Target:
    """One source, and where its result goes."""

    source: Series
    grid: Grid  # of the output
    files: DatasetFiles | None  # None where the result stays in memory
    timing: SliceTiming | None
    oversampling: Shape  # samples along each axis of an output voxel
    mask: NDArray[np.bool_] | None  # (z, y, x) on the output
    correction: "Correction | None"
    sidecar: tuple[Path, dict[str, Any]] | None  # its name and entries
    reorientation: Reorientation | None = None
    gradients: Gradients | None = None
    tr: float | None = None  # that the sidecar states, and so the header must


class SavedWarps(NamedTuple):
    grid: Grid
    files: list[DatasetFiles]  # one for each volume


class HandedOver:
    """Holds the chain until the run takes it.

    Its warps are most of the memory, and a plan must not keep them.
    """

    def __init__(self, chain: StepChain) -> None:
        self._held = [chain]

    def take(self) -> StepChain:
        return self._held.pop()


@frozen_kw_only
class ApplyPlan(Plan):
    chain: HandedOver  # from the output to the source
    targets: list[Target]
    interp: str | None  # for the warps
    interpolation: Interpolation  # for the images
    storage: Storage
    modulate: bool
    is_derivative: bool  # of BIDS, which marks a result in the subject's anatomy as aligned
    saved_warps: SavedWarps | None
    picture: "tuple[Overlay, Series] | None"  # with the master, whose edges it shows


class _Grids(NamedTuple):
    master: Grid | None  # None where each source is its own
    output: Grid | None  # the master's, or one that is made from it


def plan(request: ApplyRequest, session: Session) -> ApplyPlan:
    """Open the sources, read the chain, settle each output's grid, and claim the outputs' names."""
    sources = open_sources(request, session.inputs)
    names = [] if request.stays_in_memory else output_names(request, sources)
    if request.bids:
        for name in filter(None, (*names, request.plot)):
            session.outputs.make_folder(Path(name).parent)
    picture = _picture(request, session)
    turns = [plan_reorientation(request, session, source) if request.reorient else None for source in sources]
    interp, storage = _warp_kernel(request), _storage(request, sources[0])
    interpolation = _interpolation(request, any(turns))

    master = (
        None if request.like is None or request.lies_on_warp else session.inputs.header(request.like).grid
    )
    forward = _read_chain(request, session, sources, master)
    chain = forward.inverse() if request.inverse else forward
    grids = _Grids(master, master and _sampling_grid(request, session, chain, master))
    if request.lies_on_warp:
        on_warp = _chain_grid(request, forward, None)
        grids = _Grids(on_warp, on_warp)
    targets = _targets(request, session, chain, sources, names, grids, interpolation)
    if any(turns):
        require_turnable(request, chain, interpolation, storage)
    targets = [
        replace(target, reorientation=turn)
        if turn
        else replace(target, gradients=plan_gradients(request, session, target.source, target.files))
        for target, turn in zip(targets, turns, strict=True)
    ]

    if request.ainterp:  # otherwise `interp` serves for the images too
        _account_for_interp(request, session, chain, targets)
    has_afni_warp = any(warp.convention.kernel is None for warp in chain.warps)
    if interpolation.kernel == "wsinc5" or interp == "wsinc5" or (interp is None and has_afni_warp):
        session.tell_of_wsinc5()
    return ApplyPlan(
        cost=_cost(chain, targets, interp, interpolation, storage),
        chain=HandedOver(chain),
        targets=targets,
        interp=interp,
        interpolation=interpolation,
        storage=storage,
        modulate=request.modulate,
        is_derivative=request.bids,
        saved_warps=_saved_warps(request, session, forward, targets) if request.save_warp else None,
        picture=picture,
    )


def _account_for_interp(
    request: ApplyRequest, session: Session, chain: StepChain, targets: Sequence[Target]
) -> None:
    """Record whether `interp` has an effect on any of the points that are sent through a warp."""
    first = targets[0]
    if first.correction and first.correction.route.warps:
        return
    only_its_voxels = not request.save_warp and all(
        target.oversampling == (1, 1, 1) and target.grid.matches(first.grid, 1e-9) for target in targets
    )
    account_for_interp(session, chain, request.interp, first.grid if only_its_voxels else None)


def _picture(request: ApplyRequest, session: Session) -> "tuple[Overlay, Series] | None":
    if not request.plot:
        return None
    from voxwarp.jobs.overlay import Overlay

    assert request.like is not None
    return Overlay(session, Path(request.plot)), session.inputs.first_volume(request.like)


def _warp_kernel(request: ApplyRequest) -> str | None:
    """Return the kernel for the warps, or None for each tool's own. A fieldmap brings fMRIPrep's."""
    if request.interp in CHAIN_KERNELS:
        return request.interp
    return "bspline3" if as_list(request.fieldmap) else None


def _interpolation(request: ApplyRequest, holds_directions: bool) -> Interpolation:
    if request.interpolation:
        return request.interpolation
    kernel = request.ainterp or request.interp or ("linear" if holds_directions else "wsinc5")
    edge = "zero" if as_list(request.fieldmap) else "mirror"
    if kernel in SPLINE_ORDERS:
        edge = request.edge or edge
    return Interpolation(kernel, request.fill, edge)


def _storage(request: ApplyRequest, source: Series) -> Storage:
    if request.keeps_short_integers:
        # AFNI keeps the fractions if the source has any scale factor, by giving its result one too.
        is_whole = request.ainterp == "NN" or not source.header.states_scale
        return Storage(
            KEPT_BY_AFNI.get(source.header.stored_dtype or "") if is_whole else None, symmetric=True
        )
    if request.short:
        return Storage("int16", symmetric=True)
    return Storage(None if request.dtype is None else str(request.dtype), truncate=request.dialect == "ants")


def _sampling_grid(request: ApplyRequest, session: Session, chain: StepChain, master: Grid) -> Grid:
    """Return the master's grid, or the one that is made from it where the chain takes the master to lie."""
    if request.voxel_size_of is None and request.crop_to is None:
        return master
    convention = chain.steps[0].convention
    if master.is_oblique and not convention.true_coordinates:
        note(f"the master is oblique, and {chain.steps[0].name} is used with its axes snapped, as AFNI does")
    return sampling_grid(session.inputs, master, convention, request.voxel_size_of, request.crop_to)


def _read_chain(
    request: ApplyRequest, session: Session, sources: Sequence[Series], master: Grid | None
) -> StepChain:
    """Read the chain as it is written, whatever `inverse` says."""
    first, ends = sources[0].header.grid, None
    if not request.lies_on_warp and all(source.header.grid.matches(first) for source in sources):
        ends = (master or first, first) if request.inverse else (first, master or first)
    forward = session.reader(ends).chain(request.chain)
    if request.spare_matrices == "first":
        forward = only_first_matrices(forward)
    if request.lies_on_warp or request.save_warp or request.average:
        return forward.rooted()  # these make a grid from the warps' values
    return forward


def _chain_grid(request: ApplyRequest, forward: StepChain, output: Grid | None) -> Grid:
    """Return the grid of the saved warps for that `output` or, with none, the grid of WARP as the master."""
    if request.chain_grid:
        return request.chain_grid(forward, output)
    if output and not forward.warps:
        return output
    return default_grid(forward.inverse() if request.inverse else forward, forward.grid())


def _targets(
    request: ApplyRequest,
    session: Session,
    chain: StepChain,
    sources: Sequence[Series],
    names: Sequence[str],
    grids: _Grids,
    interpolation: Interpolation,
) -> list[Target]:
    inputs, route = session.inputs, None
    if as_list(request.fieldmap):
        from voxwarp.jobs.apply import fieldmap

        route = fieldmap.plan_route(request, session, chain)
    targets: list[Target] = []
    for number, source in enumerate(sources):
        grid = _output_grid(request, chain, source, grids)
        master = grids.master or source.header.grid
        if not interpolation.keeps_labels and not source.header.is_complex:
            check_for_phase(inputs, source, interpolation.kernel)
        timing = plan_slice_timing(request, inputs, source) if request.slice_timing else None
        correction = (
            fieldmap.plan_correction(request, session, source, route, grid, master) if route else None
        )
        if route and not (timing or request.bids):
            mention_slice_times(inputs, source)
        mask = None
        if targets and grid.matches(targets[-1].grid, 1e-9):
            mask = targets[-1].mask
        elif request.mask is not None:
            mask = mask_on(inputs, request.mask, grid, master, chain.steps[0].convention)
        target = Target(
            source=source,
            grid=grid,
            files=session.writer.claim(names[number], grid) if names else None,
            timing=timing,
            oversampling=_oversampling(request, chain, source, grid, interpolation),
            mask=mask,
            correction=correction,
            sidecar=None,
        )
        targets.append(_with_sidecar(session, target) if request.bids else target)
    if all(target.oversampling == (1, 1, 1) for target in targets):
        session.usage.pass_over("average", "the output's voxels are no larger than the source's")
    return targets


def _output_grid(request: ApplyRequest, chain: StepChain, source: Series, grids: _Grids) -> Grid:
    header, as_afni = source.header, request.dialect == "afni"
    check_matrix_counts(chain, header, lenient=request.spare_matrices == "lenient")
    is_own_master = not grids.master and not as_afni
    if is_own_master and chain.warps and not starts_on(chain, chain.steps[0].convention.view(header.grid)):
        note(
            f"no `like` was given, so the result lies on the grid of {header.name}, which is not where "
            f"{chain.name} starts; part of the image may be cut off",
            doubtful=True,
        )
    # Without a master, AFNI keeps the source's space. Otherwise the result is in the first warp's.
    output = grids.output or (header.grid if as_afni else None)
    return output_grid(chain, header, output, request.dxyz, snapping_expected=as_afni)


def _oversampling(
    request: ApplyRequest, chain: StepChain, source: Series, grid: Grid, interpolation: Interpolation
) -> Shape:
    """Return the samples along each axis of an output voxel. Without `average`, say if one is far too few."""
    if not request.average and (request.is_borrowed or interpolation.keeps_labels):
        return 1, 1, 1
    lengths = footprint(chain, grid, chain.steps[-1].convention.view(source.header.grid))
    if request.average:
        return oversampling_for(lengths)
    if share_sampled(lengths) < LITTLE_SAMPLED:
        note(
            f"the output's voxels are up to {lengths.max():.2g} times as long as those of "
            f"{source.header.name}, so most of it is skipped and its noise aliases; "
            "`average=True` takes the mean over each voxel",
            doubtful=True,
        )
    return 1, 1, 1


def _with_sidecar(session: Session, target: Target) -> Target:
    """Return a target with the BIDS sidecar of its file, whose name is claimed here."""
    if not target.files:
        return target
    facts = Facts(session.inputs, target.source)
    tr = facts.settle("RepetitionTime")
    start_time = target.timing.reference if target.timing else None
    entries = bids.derived_sidecar(facts.sidecar, start_time, masked=target.mask is not None)
    if "res" in bids.entities_of(target.files.header):
        entries["Resolution"] = f"{' x '.join(f'{size:.4g}' for size in target.grid.spacing)} mm"
    is_series = target.source.header.tr is not None
    path = bids.sidecar_of(target.files.header)
    session.outputs.claim(path)
    return replace(
        target,
        sidecar=(path, entries),
        tr=tr if is_series and is_number(tr) else None,
    )


def _saved_warps(
    request: ApplyRequest, session: Session, forward: StepChain, targets: Sequence[Target]
) -> SavedWarps:
    """Claim a file for each volume's warp. A fieldmap's shift is known only on the output's grid."""
    assert request.save_warp
    grid = targets[0].grid if targets[0].correction else _chain_grid(request, forward, targets[0].grid)
    volumes = max(target.source.header.count for target in targets)
    count = min(volumes, max((len(step.matrices) for step in forward.varying), default=1))
    names = (with_suffix(os.fspath(request.save_warp), f"_{number:04d}") for number in range(count))
    return SavedWarps(grid, [session.writer.claim(name, grid) for name in names])


def _cost(
    chain: StepChain,
    targets: Sequence[Target],
    interp: str | None,
    interpolation: Interpolation,
    storage: Storage,
) -> Workload:
    volumes = sum(target.source.header.count for target in targets)
    cost = chain_cost(chain, max(target.grid.voxels for target in targets), interp, volumes)
    cost.held_values += 3 * max(target.source.header.grid.voxels for target in targets)
    for target in targets:
        header = target.source.header
        read, written = header.count * header.grid.voxels, header.count * target.grid.voxels
        for primitive in interpolation.primitives:
            cost.add(primitive, written * np.prod(target.oversampling).item())
        if target.reorientation:
            cost.add("encode_directions", header.grid.voxels)
            cost.add("turn_directions", target.grid.voxels)
        cost.moved_values += read + written
        if isinstance(target.source, Dataset) and target.source.compression:
            cost.zipped_values += read
        if target.files and target.files.data.name.endswith((".gz", ".mgz")):
            cost.zipped_values += written
        if header.stored_dtype in SHORT_INTEGERS:
            cost.add("to_floats", 0)
        if (header.stored_dtype if storage.dtype == "same" else storage.dtype) in SHORT_INTEGERS:
            cost.add("to_integers", 0)
    return cost
