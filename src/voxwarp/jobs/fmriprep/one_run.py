"""The job for one run of a study in one space: its `apply`, and the files that go beside it."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.io import bids
from voxwarp.io.fmriprep.confounds import TITLES, confounds_table, motion_parameters
from voxwarp.io.fmriprep.files import COMPANION_MARK, is_companion
from voxwarp.jobs import apply
from voxwarp.jobs.apply.plan import ApplyPlan, HandedOver, Target
from voxwarp.jobs.running import Job, Plan
from voxwarp.jobs.session import Session
from voxwarp.messages import hushed, note, warn
from voxwarp.volume import read_all
from voxwarp.warps.chain import StepChain
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.resample import Storage
from voxwarp.warps.steps import MatrixStep


class Companion(NamedTuple):
    """An image that goes onto the run's new grid."""

    source: str
    output: str
    is_mask: bool
    coregistration: str = ""  # if it lies on the anatomy, and not on the run's reference


class Beside(NamedTuple):
    """What a run gets besides its `apply`, as plain data."""

    entries: dict[str, Any]  # added to the series' sidecar
    companions: list[Companion]
    confounds: str = ""  # the table's name, unless another job of this run writes that
    motion_reference: str = ""
    looked_for: str = ""  # the run's own mask, which would change the result if it appeared


@frozen_kw_only
class RunPlan(Plan):
    series: ApplyPlan
    companions: list[ApplyPlan]
    confounds: tuple[Path, str] | None  # its name and text


def _plan_companion(
    companion: Companion, session: Session, series: ApplyPlan, chain: StepChain
) -> ApplyPlan | None:
    """Plan an image's way through the run's chain, in which something else takes the place of the motion."""
    main, sidecar = series.targets[0], bids.sidecar_of(Path(companion.output))
    if os.path.lexists(companion.output) and not is_companion(Path(companion.output)):
        note(f"{companion.output}: is not voxwarp's, and is left as it is")
        return None
    if os.path.lexists(companion.output) and not session.outputs.overwrite:
        note(
            f"{companion.output}: is left as it is; use `overwrite=True` if it is out of date", doubtful=True
        )
        return None
    *to_reference, motion = chain.steps
    assert isinstance(motion, MatrixStep) and main.sidecar
    onward = StepChain((replace(motion, matrices=np.eye(4)[None]),), chain.backend)
    if companion.coregistration:
        onward = session.reader().chain(companion.coregistration).inverse()
    shared = ("Resolution", "SpatialReference", "TaskName")
    entries = {key: value for key, value in main.sidecar[1].items() if key in shared}
    entries |= {"Type": "Brain"} if companion.is_mask else {"SkullStripped": False}
    entries |= COMPANION_MARK
    session.outputs.claim(sidecar, replace=is_companion(sidecar))
    target = Target(
        source=session.inputs.first_volume(companion.source),
        grid=main.grid,
        files=session.writer.claim(companion.output, main.grid),
        timing=None,
        oversampling=(1, 1, 1),
        mask=main.mask if companion.is_mask else None,  # nothing is computed outside that
        correction=None,  # the reference is corrected already
        sidecar=(sidecar, entries),
    )
    return replace(
        series,
        chain=HandedOver(replace(chain, steps=(*to_reference, *onward.steps))),
        targets=[target],
        interp=None,
        interpolation=Interpolation("label" if companion.is_mask else "lanczos"),
        storage=Storage("uint8" if companion.is_mask else None),
        picture=None,
    )


def _plan_confounds(
    beside: Beside, session: Session, chain: StepChain, count: int
) -> tuple[Path, str] | None:
    """Return the table of motion. One with other columns, such as fMRIPrep's own, is never replaced."""
    path, motion = Path(beside.confounds), chain.steps[-1]
    assert isinstance(motion, MatrixStep)
    if os.path.lexists(path) and not (
        path.is_file() and path.read_bytes().startswith(f"{TITLES}\n".encode())
    ):
        note(f"{path}: exists with other columns, so it is left as it is, and may be out of date")
        return None
    reference = session.inputs.first_volume(beside.motion_reference)
    grid, values = motion.convention.view(reference.header.grid), to_host(read_all(reference))[0]
    text = confounds_table(motion_parameters(np.broadcast_to(motion.matrices, (count, 4, 4)), grid, values))
    # The run's jobs in other spaces write the same, perhaps at this moment.
    session.outputs.claim(path, replace=not path.exists() or path.read_text() == text)
    return path, text


def _plan(beside: Beside, request: apply.ApplyRequest, session: Session) -> RunPlan:
    if os.path.exists(str(request.output)) and not request.overwrite:
        raise VoxwarpError(
            f"{request.output}: already exists, but its inputs, its options or the files beside it have "
            "changed since; use `overwrite=True` to redo the runs that are out of date"
        )
    series = apply.JOB.plan(request, session)
    # So that the run is not finished once one of these files appears.
    for path in bids.possible_sidecars(Path(str(request.image))):
        session.inputs.files.add(path)
    if beside.looked_for:
        session.inputs.files.add(beside.looked_for)
    [main], chain = series.targets, series.chain.take()
    count = main.source.header.count
    if count > 1 and not chain.varying:
        warn(f"{chain.steps[-1].name}: holds one matrix for {count} volumes, so no motion is corrected")
    assert main.sidecar
    path, entries = main.sidecar
    main = replace(main, sidecar=(path, entries | beside.entries))
    series = replace(series, targets=[main], chain=HandedOver(chain))
    companions = [_plan_companion(Companion(*one), session, series, chain) for one in beside.companions]
    return RunPlan(
        cost=series.cost,
        series=series,
        companions=list(filter(None, companions)),
        confounds=_plan_confounds(beside, session, chain, count) if beside.confounds else None,
    )


def _run(plan: RunPlan, session: Session) -> None:
    with hushed():  # what there is to say of the chain and the grid is said of the series
        for companion in plan.companions:
            apply.JOB.run(companion, session)
    apply.JOB.run(plan.series, session)
    if plan.confounds:
        session.outputs.write_text(*plan.confounds)


def job_with(beside: Beside) -> Job[apply.ApplyRequest, None]:
    return Job(partial(_plan, beside), _run)
