"""What a worker does for one subject in each step of a template. Its results go into the store."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voxwarp.backends.protocol import Backend
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.io.images.dataset import Dataset
from voxwarp.jobs.register.writing import read_volume, without_gaps, write_results
from voxwarp.jobs.session import Delegation, Session
from voxwarp.jobs.template import records
from voxwarp.jobs.template.plan import STYLE, Subject
from voxwarp.jobs.template.store import Record, Store
from voxwarp.messages import hushed, without_progress
from voxwarp.registration.scan import Scan, prepare
from voxwarp.templates.rounds import Round
from voxwarp.templates.subject import Place, coverage, cut_off, fitted, outline_of, share_of_mean
from voxwarp.volume import Header, Stack
from voxwarp.warps.chain import StepChain
from voxwarp.warps.derivatives import functionals
from voxwarp.warps.group import adjusted
from voxwarp.warps.steps import MatrixStep, WarpStep


class Unusable(VoxwarpError):
    """The scans cannot give a template, however often that is tried."""


@frozen
class Step:
    """What a worker needs besides its subjects, as plain data."""

    delegation: Delegation
    store: Store
    number: int
    work: Callable[[Session, "Step", Subject], object]
    round: Round | None = None  # that is being fitted
    finest: float = 0.0  # the size of the voxels that the warps end on
    grid: Grid | None = None  # of the warp that is being fitted, or of the mean that is being made

    def place(self, subject: Subject, backend: Backend) -> Place:
        """Return where the step before left a subject."""
        record = self.store.load(records.subject_name(self.number - 1, subject.number), leaving="share")
        return records.place_in(record, backend, str(subject))

    def of_group(self) -> Record:
        return self.store.load(records.group_name(self.number - 1))

    def save(self, subject: Subject, record: Record) -> None:
        self.store.save(records.subject_name(self.number, subject.number), record)

    def scan(self, subject: Subject) -> Scan:
        return replace(records.scan_in(self.store.load(records.scan_name(subject.number))), name=str(subject))


def work_on(subjects: Sequence[Subject], step: Step, gpu: int) -> list[tuple[int, object]]:
    """Take some subjects through a step, and return each one's number and result."""
    session = step.delegation.session(gpu)
    with without_progress():
        return [(subject.number, step.work(session, step, subject)) for subject in subjects]


def read_scan(image: Dataset) -> Scan:
    """Read an image and make it ready to register, or refuse it."""
    try:
        return prepare(image.header.name, read_volume(image), STYLE.convention.view(image.header.grid).affine)
    except VoxwarpError as error:
        raise Unusable(str(error)) from None


def survey(session: Session, step: Step, subject: Subject) -> None:
    """Store a subject's scan as it is registered, and what the group needs to know of it."""
    scan = read_scan(subject.image)
    step.store.save(records.scan_name(subject.number), records.of_scan(scan))
    digest = hashlib.sha1(np.ascontiguousarray(scan.channels[:, ::3]).data, usedforsecurity=False)
    digest.update(scan.affine.tobytes())
    step.save(subject, {"digest": digest.hexdigest(), "outline": outline_of(scan), "radius": scan.radius})


def fit(session: Session, step: Step, subject: Subject) -> None:
    """Fit a subject to the present template, from its last place. An outlier's pose is searched for again."""
    assert step.round
    group, start = step.of_group(), None
    if step.round.model == "warp" or (
        step.round.model == "affine" and not group["is_outlier"][subject.number]
    ):
        start = step.place(subject, session.backend)
    place, correlation = fitted(
        session.backend, records.scan_in(group), step.scan(subject), start, step.round, step.grid, step.finest
    )
    step.save(subject, {**records.of_place(place), "correlation": correlation})


def average(session: Session, step: Step, subject: Subject) -> None:
    """Take the group's mean transform out of a subject's, and store its share of the next template."""
    assert step.grid
    backend, group = session.backend, step.of_group()
    pose, warp = step.place(subject, backend)
    inverse_mean = records.warp_in(group, backend, "the inverse of the mean warp")
    place = (
        Place(pose, adjusted(warp, inverse_mean))
        if warp and inverse_mean
        else Place(pose @ group["inverse_mean"])
    )
    share = share_of_mean(backend, step.scan(subject), subject.grid, place, step.grid)
    step.save(subject, {**records.of_place(place), "share": share})


class Written(NamedTuple):
    """What is known of a subject once its files are written."""

    volume: float  # of the subject, over the template's
    warp_rms: float  # mm, within the mask
    folds: int
    coverage: float  # the part of the mask where it has data
    cut_off: float  # the part of its tissue that lies outside the template's grid


def write(session: Session, step: Step, subject: Subject) -> Written:
    """Stage a subject's transforms, its image in the template's space and, if asked, its Jacobian."""
    assert step.grid
    backend, grid, name = session.backend, step.grid, str(subject)
    pose, warp = step.place(subject, backend)
    assert warp
    field = (
        warp.field if warp.grid.matches(grid) else StepChain((WarpStep(warp),), backend).as_warp(grid).field
    )
    warp = replace(warp, grid=grid, field=field, convention=STYLE.convention)
    chain = StepChain(
        (WarpStep(warp), MatrixStep(f"the matrix of {name}", pose[None], STYLE.convention)), backend
    )
    with hushed():  # what there is to say of the file was said when it was first read
        source = Stack(subject.image.header, without_gaps(read_volume(subject.image))[None])
    write_results(session, subject.files, chain, source, grid)
    names = ("log_jacobian",) if subject.jacobian else ()
    maps, folds = functionals(warp, names, "central")
    if subject.jacobian:
        session.write(subject.jacobian, Stack(Header(name, grid, labels=names), maps))
    inside = step.store.load(records.group_name(step.number - 1), "mask")["mask"][::2, ::2, ::2] > 0
    squares = (to_host(field)[:, ::2, ::2, ::2][:, inside] ** 2).sum(axis=0, dtype=float)
    share = step.store.load(records.subject_name(step.number - 1, subject.number), "share")["share"]
    return Written(
        float(np.linalg.det(pose)),
        float(np.sqrt(squares.mean())),
        folds,
        coverage(share[:, ::2, ::2, ::2], inside),
        cut_off(step.scan(subject), pose, grid),
    )
