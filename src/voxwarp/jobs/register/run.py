"""Reading the two images, registering them, and writing the results."""

from typing import NamedTuple, TypedDict

import numpy as np

from voxwarp.backends.protocol import Backend
from voxwarp.grid import Matrix, inverse
from voxwarp.jobs.register.plan import RegisterPlan, Side
from voxwarp.jobs.register.writing import read_volume, without_gaps, write_results
from voxwarp.jobs.session import Session
from voxwarp.messages import note, warn
from voxwarp.registration import doubts
from voxwarp.registration.deformable import Field
from voxwarp.registration.estimate import LinearFit, Registration
from voxwarp.registration.intensity import Values
from voxwarp.registration.scan import Scan, prepare
from voxwarp.threads import map_in_parallel
from voxwarp.volume import Stack
from voxwarp.warps.chain import StepChain
from voxwarp.warps.steps import MatrixStep, Step, WarpStep
from voxwarp.warps.warp import WarpField

SMALL_MASK = 0.15  # a mask that keeps less of its image's tissue shows too little to find a pose by
SMALL_PART = 0.3  # of the other image's tissue


class Report(TypedDict):
    """What `register` says of its result."""

    model: str
    metric: str  # in plain words
    same_contrast: bool  # by which the metric was chosen
    correlation: float  # of a typical window, after the rigid or affine fit
    scales: list[float]  # how many times larger the source is, along the matrix's three principal axes
    warnings: list[str]  # the reasons to doubt the result
    forward: list[str]  # the files that pull the source onto the master, as values for -w
    backward: list[str]  # and the master onto the source
    commands: list[str]  # the apply commands for those two


class Result(NamedTuple):
    chain: StepChain  # pulls the source onto the master
    report: Report


class _Image(NamedTuple):
    """An image that has been read."""

    volume: Values  # with zeros where it was not finite
    scan: Scan
    unmasked: Scan | None  # only where its mask is small


class _Estimate(NamedTuple):
    """A registration, with the images that its outputs need."""

    chain: StepChain
    fit: LinearFit
    doubts: list[str]
    source: Stack
    master: Stack | None  # only for a picture


def _read(side: Side, affine: Matrix) -> _Image:
    """Read an image's first volume, and prepare it as if its voxels lay where `affine` says."""
    name, volume = side.series.header.name, read_volume(side.series)
    scan = prepare(name, volume, affine, side.mask)
    unmasked = prepare(name, volume, affine) if scan.masked_share < SMALL_MASK else None
    if side.mask and unmasked:
        note(
            f"{side.mask.name} keeps only {scan.masked_share:.1%} of {name}, and the rest does not count; "
            "to leave a lesion out, make the mask 0 there and 1 elsewhere",
            doubtful=True,
        )
    return _Image(without_gaps(volume), scan, unmasked)


def _linear_fit(plan: RegisterPlan, registration: Registration, master: _Image, source: _Image) -> LinearFit:
    """Return the rigid or affine fit, or refuse one that found nothing."""
    is_rigid = plan.model == "rigid"
    if plan.initial is not None:
        fit = registration.fit(is_rigid, start=np.eye(4))
        doubts.require_something_shared(fit, master.scan, source.scan, was_started=True)
        return fit
    searched = master.unmasked or master.scan, source.unmasked or source.scan
    doubts.require_like_sizes(*searched)
    has_small_mask = bool(master.unmasked or source.unmasked)
    fit = (Registration(registration.backend, *searched) if has_small_mask else registration).fit(is_rigid)
    doubts.require_something_shared(fit, *searched, was_started=False)
    if not has_small_mask:
        return fit
    # The whole images are the better evidence of the pose and of a flip.
    return registration.fit(is_rigid, start=fit.pose)._replace(
        lead=fit.lead, mirror_advantage=fit.mirror_advantage
    )


def _note_small_share(master: Scan, source: Scan, fit: LinearFit) -> None:
    """Say if one image shows so little of the other that scales and shears are poorly determined."""
    ratio = source.tissue_volume / (master.tissue_volume * abs(np.linalg.det(fit.pose)))
    part, whole = (source, master) if ratio < 1 else (master, source)
    if min(ratio, 1 / ratio) < SMALL_PART and part.masked_share == 1 and not part.is_blank.all():
        note(
            f"{part.name} shows only about {min(ratio, 1 / ratio):.0%} of {whole.name}, "
            "so their affine fit is uncertain; a rigid fit to a whole image of the same head is safer"
        )


def _as_chain(plan: RegisterPlan, backend: Backend, pose: Matrix, field: Field | None) -> StepChain:
    """Return a warp and the pose after it as the tool has them, which may place the images elsewhere."""
    convention = plan.style.convention
    master, source = (convention.view(side.series.header.grid) for side in (plan.master, plan.source))
    matrix = source.affine @ plan.source.grid.to_voxel @ pose @ plan.master.grid.affine @ master.to_voxel
    name = f"{plan.source.series.header.name} onto {plan.master.series.header.name}"
    steps: list[Step] = [MatrixStep(f"the matrix of {name}", matrix[None], convention)]
    if field:
        shifts = field.on(backend, plan.master.grid, master.affine @ plan.master.grid.to_voxel)
        steps.insert(0, WarpStep(WarpField(master, shifts, backend, f"the warp of {name}", convention)))
    return StepChain(tuple(steps), backend)


def _estimate(plan: RegisterPlan, session: Session) -> _Estimate:
    """Read the two images and register them."""
    initial = np.eye(4) if plan.initial is None else plan.initial
    # With the source moved by the initial matrix beforehand, the fit starts from nothing, in the master's mm.
    sides = [
        (plan.master, plan.master.grid.affine),
        (plan.source, inverse(initial) @ plan.source.grid.affine),
    ]
    master, source = map_in_parallel(lambda side: _read(*side), sides, min(2, session.backend.threads))
    moving = Stack(plan.source.series.header, source.volume[None])
    fixed = Stack(plan.master.series.header.selected([0]), master.volume[None]) if plan.picture else None

    registration = Registration(session.backend, master.scan, source.scan)
    fit = _linear_fit(plan, registration, master, source)
    found = doubts.doubts_about(fit, master.scan, source.scan)
    for doubt in found:
        warn(doubt)
    if plan.model != "rigid":
        _note_small_share(master.scan, source.scan, fit)
    del master, source  # the warp needs the memory
    field = registration.warp(fit, plan.smoothness) if plan.model == "warp" else None
    fit = fit._replace(pose=initial @ fit.pose)
    return _Estimate(_as_chain(plan, session.backend, fit.pose, field), fit, found, moving, fixed)


def _cause(warning: str) -> str:
    """Return a warning without its advice, which names options as only a front door can spell them."""
    return warning.split("; ")[0]


def _metric_name(fit: LinearFit, model: str) -> str:
    if fit.same_contrast:
        return "local correlation"
    if model == "warp":
        return "local correlation of either sign, after matching intensities by their joint histogram"
    return "local correlation of either sign"


def run(plan: RegisterPlan, session: Session) -> Result:
    """Register the source, and write the transforms and the source in the master's space."""
    chain, fit, found, source, master = _estimate(plan, session)
    report = Report(
        model=plan.model,
        metric=_metric_name(fit, plan.model),
        same_contrast=fit.same_contrast,
        correlation=round(fit.correlation, 3),
        scales=np.linalg.svd(fit.pose[:3, :3], compute_uv=False).round(4).tolist(),
        warnings=[_cause(doubt) for doubt in found],
        forward=[],
        backward=[],
        commands=[],
    )
    if plan.picture and master:
        plan.picture.write_chain(source, master, chain)
    files = plan.files
    if not files:
        return Result(chain, report)

    grid = plan.style.convention.view(plan.master.series.header.grid)
    report["warnings"] += write_results(session, files, chain, source, grid)
    source_name, master_name = plan.source.path or "SOURCE", plan.master.path or "MASTER"
    report["forward"], report["backward"] = files.forward, files.backward
    report["commands"] = [
        files.apply_command(source_name, files.forward, master_name, "InMaster.nii.gz"),
        files.apply_command(master_name, files.backward, source_name, "InSource.nii.gz"),
    ]
    return Result(chain, report)
