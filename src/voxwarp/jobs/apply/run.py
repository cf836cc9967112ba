"""Following a planned chain, and streaming each source through it."""

import json
from dataclasses import replace

from voxwarp.backends.protocol import Turning
from voxwarp.io.images.dataset import as_stored, with_exact_labels
from voxwarp.jobs.apply.directions import write_gradients
from voxwarp.jobs.apply.plan import ApplyPlan, Target
from voxwarp.jobs.session import Session
from voxwarp.kinds import watched
from voxwarp.messages import log
from voxwarp.pipeline import gather
from voxwarp.volume import Series, Stack
from voxwarp.warps.chain import StepChain
from voxwarp.warps.composition import composed
from voxwarp.warps.footprint import oversampled
from voxwarp.warps.reorient import Reorienter, turning_for
from voxwarp.warps.resample import Resampler
from voxwarp.warps.slice_timing import corrected
from voxwarp.warps.source_map import SourceMap
from voxwarp.work import Work


def run(plan: ApplyPlan, session: Session) -> Stack | None:
    """Write each result, holding only a few volumes at a time. One that has no file is returned."""
    chain: StepChain | None = plan.chain.take().on(session.backend).rooted()
    assert chain
    convention = chain.steps[0].convention
    _save_warps(plan, session, chain)
    groups, result = _sharing_a_map(plan.targets), None
    for group in groups:
        assert chain
        source_map = _source_map(plan, chain, group)
        turning = None
        if any(target.reorientation for target in group):
            turning = turning_for(chain, source_map.grid, plan.interp)
        for target in group:
            if target.gradients:
                write_gradients(target.gradients, session, chain, target.source, source_map.grid)
        if group is groups[-1]:
            chain = None  # its warps are most of the memory, and the map keeps those that it still needs
        for target in group:
            result = _resample(plan, session, target, _work(plan, session, target, source_map, turning))
    if plan.picture:
        overlay, master = plan.picture
        files = plan.targets[0].files
        first = session.inputs.open(files.header) if files else result
        assert first
        overlay.write_result(first, master, convention)
    return result


def _sharing_a_map(targets: list[Target]) -> list[list[Target]]:
    """Group the targets that follow one another onto one grid, and so can share a source map."""
    groups = [targets[:1]]
    for target in targets[1:]:
        last = groups[-1][-1]
        is_alike = target.grid.matches(last.grid, 1e-9) and target.oversampling == last.oversampling
        if is_alike and not target.correction:
            groups[-1].append(target)
        else:
            groups.append([target])
    return groups


def _source_map(plan: ApplyPlan, chain: StepChain, group: list[Target]) -> SourceMap:
    target, distortion = group[0], None
    if target.correction:
        samples = oversampled(target.grid, target.oversampling)
        distortion = target.correction.distortion(chain, samples, target.source.header.grid, plan.interp)
    return SourceMap(
        chain,
        target.grid,
        plan.interp,
        modulate=plan.modulate,
        distortion=distortion,
        sources=[one.source.header for one in group],
        oversampling=target.oversampling,
        mask=target.mask,
    )


def _values(plan: ApplyPlan, session: Session, target: Target) -> Series:
    """Return a target's source in the type that its interpolation needs, with its slice timing corrected."""
    series = with_exact_labels(target.source) if plan.interpolation.keeps_labels else target.source
    series = as_stored(series)
    if not target.timing:
        return series
    series = watched(series, "labels", "a mask", harm="which `slice_timing` will blend over time")
    return corrected(series, target.timing, session.backend.threads)


def _work(
    plan: ApplyPlan, session: Session, target: Target, source_map: SourceMap, turning: Turning | None
) -> Work:
    if not (target.reorientation and turning):
        return Resampler(source_map, _values(plan, session, target), plan.interpolation, plan.storage)
    asked = target.source.header.stored_dtype if plan.storage.dtype == "same" else plan.storage.dtype
    dtype = "float64" if asked == "float64" else "float32"
    return Reorienter(source_map, target.source, turning, target.reorientation, plan.interpolation, dtype)


def _resample(plan: ApplyPlan, session: Session, target: Target, resampler: Work) -> Stack | None:
    is_aligned = plan.is_derivative and target.grid.space == "ORIG"
    resampler.header = replace(
        resampler.header, grid=target.grid, is_aligned=is_aligned, tr=target.tr or resampler.header.tr
    )
    if not target.files:
        return gather(resampler, session.backend)
    session.write(target.files, resampler)
    if target.sidecar:
        path, entries = target.sidecar
        session.outputs.write_text(path, json.dumps(entries, indent=2, sort_keys=True) + "\n")
    log.info(f"{target.files.header}: {target.grid}, in {target.grid.space} space")
    return None


def _save_warps(plan: ApplyPlan, session: Session, chain: StepChain) -> None:
    if not plan.saved_warps:
        return
    grid, source = plan.saved_warps.grid, plan.targets[0].source.header.grid
    correction = plan.targets[0].correction
    distortion = correction.distortion(chain, grid, source, plan.interp) if correction else None
    for volume, files in enumerate(plan.saved_warps.files):
        if distortion:
            session.write(files, distortion.added_to(chain.at(volume), grid, source, plan.interp))
        else:
            session.write(files, composed(chain.at(volume), grid, plan.interp))
