"""check: whether a chain lines its source up with the master and, if not, which reading of it does."""

from dataclasses import KW_ONLY
from pathlib import Path
from typing import Annotated, Literal, TypedDict

import numpy as np

from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.io.inputs import ImageLike, PathLike
from voxwarp.io.transforms.given import ChainLike
from voxwarp.io.transforms.meanings import Meaning, meanings_of
from voxwarp.jobs.options import IMAGE, PATH, Option
from voxwarp.jobs.overlay import Overlay, one_volume
from voxwarp.jobs.request import CHAIN_OPTION, INVERSE, TransformRequest, master_option
from voxwarp.jobs.running import Job, Plan
from voxwarp.jobs.session import Session
from voxwarp.volume import Header, Series
from voxwarp.warps.alignment import Coarse, Judge, has_detail
from voxwarp.warps.chain import StepChain
from voxwarp.warps.grammar import Link
from voxwarp.warps.mistakes import Reading, as_given, mistakes
from voxwarp.warps.search import Outcome, search
from voxwarp.warps.source_map import check_matrix_counts
from voxwarp.warps.steps import MatrixStep

COARSE_SAMPLES, FINE_SAMPLES = 22_000, 130_000  # about 6 mm and 3 mm apart in a human brain
MOST_STEPS = 12


@frozen
class CheckRequest(TransformRequest):
    chain: Annotated[ChainLike, CHAIN_OPTION]
    image: Annotated[
        ImageLike, Option(IMAGE, "The image or series that the chain is to move.", "SOURCE", is_argument=True)
    ]
    _: KW_ONLY
    like: Annotated[ImageLike, master_option("The image that it should then line up with.")]
    inverse: Annotated[bool, INVERSE] = False
    plot: Annotated[
        PathLike | None,
        Option(PATH, "Draw that image's edges over the result, as .png, .pdf, .svg or .jpg.", "PNG"),
    ] = None


class Verdict(TypedDict):
    """What `check` finds."""

    verdict: Literal["right", "wrong", "nothing lines up", "cannot tell"]
    stands: bool  # the chain as given: it is right, or the images cannot tell
    summary: str  # in plain words
    score: float  # of the chain as given: 0 by chance, and 1 where all edges run alike
    better: list[str] | None  # the steps to use instead, as values for -w
    better_score: float | None
    alike: list[list[str]]  # other readings that the images cannot tell from the given one
    tried: int  # readings
    not_tried: list[str]


class _Readings:
    """The files of a chain, each with all the meanings that it could have."""

    def __init__(
        self, session: Session, chain: ChainLike, source: Header, master: Header, inverse: bool
    ) -> None:
        start, end = (master, source) if inverse else (source, master)
        reader = session.reader((start.grid, end.grid))
        parts = reader.parts(chain)
        if len(parts) > MOST_STEPS:
            raise VoxwarpError(
                f"a chain of {len(parts)} steps is too long to check; the limit is {MOST_STEPS}"
            )
        self._master, self.backend = master, session.backend
        self._files: list[list[Meaning]] = []
        self.names: list[str] = []
        for number, (part, steps) in enumerate(zip(parts, reader.steps_of_each(parts), strict=True)):
            own = StepChain(tuple(steps), self.backend).rooted().steps
            if not isinstance(part, Link):
                self._files.append([Meaning(own[0].name, "", own)])
                self.names.append(own[0].name)
                continue
            ends = [(start, end), (end, start)]  # the images that it could run between, if it is FSL's
            if number < len(parts) - 1:
                ends.append((end, end))
            if number > 0:
                ends.append((start, start))
            self._files.append(meanings_of(reader, part, own, ends))
            self.names.append(part.name)
        if inverse:
            self._files = [[meaning.inverse() for meaning in own] for own in reversed(self._files)]
            self.names.reverse()
        self.counts = [len(own) for own in self._files]
        self.given = as_given(len(parts))

    def _meanings(self, reading: Reading) -> list[Meaning]:
        chosen = ((self._files[use.position][use.meaning], use.inverted) for use in reading)
        convention = self._files[0][0].steps[0].convention
        identity = (
            f"ITK(IDENT({self._master.name}))"
            if convention.true_coordinates
            else f"IDENT({self._master.name})"
        )
        nothing = Meaning(identity, "", [MatrixStep("no transform", np.eye(4)[None], convention)])
        return [meaning.inverse() if inverted else meaning for meaning, inverted in chosen] or [nothing]

    def chain(self, reading: Reading) -> StepChain:
        return StepChain(
            tuple(step for meaning in self._meanings(reading) for step in meaning.steps), self.backend
        )

    def text(self, reading: Reading) -> list[str]:
        return [meaning.text for meaning in self._meanings(reading)]

    def mistakes(self, reading: Reading) -> list[str]:
        return mistakes(reading, self.names, [[meaning.words for meaning in own] for own in self._files])


def _most_moved(chain: StepChain) -> int:
    """The volume of a series on which a mistake in its motion would show most."""
    reach = np.array([50, 50, 50, 1])  # mm
    moves = sum((np.abs(step.matrices - np.eye(4)) * reach).sum(axis=(1, 2)) for step in chain.varying)
    return int(np.argmax(moves))


def _verdict(outcome: Outcome, readings: _Readings, source: str, master: str) -> Verdict:
    not_tried = list(dict.fromkeys(outcome.refused))
    if outcome.untried:
        not_tried.append(f"{outcome.untried} more orders and meanings, since the chain is long")
    if len(readings.counts) > 1 and max(readings.counts) > 1:
        not_tried.append(f"FSL's transforms to or from images other than {source} and {master}")
    found = Verdict(
        verdict="right",
        stands=outcome.lines_up and not outcome.better,
        summary=f"{source} lines up with {master}, and no other reading of the chain does clearly better.",
        score=round(outcome.given.score, 4),
        better=None,
        better_score=None,
        alike=[readings.text(reading) for reading in outcome.alike],
        tried=outcome.tried,
        not_tried=not_tried,
    )
    if outcome.better:
        reading, agreement = outcome.better
        found["verdict"], found["summary"] = (
            "wrong",
            f"The chain is wrong: {'; '.join(readings.mistakes(reading))}.",
        )
        found["better"], found["better_score"] = readings.text(reading), round(agreement.score, 4)
    elif not outcome.lines_up:
        found["verdict"] = "nothing lines up"
        found["summary"] = (
            f"Nothing lines up: no reading of the chain brings {source} onto {master}. "
            "A step may be missing, or be meant for other images."
        )
    elif tuple(use.inverse() for use in readings.given[::-1]) in outcome.alike:
        found["verdict"] = "cannot tell"
        found["summary"] = (
            f"{source} lines up with {master}, but the images cannot tell whether the chain runs the "
            "right way: "
            "it moves them too little."
        )
    return found


@frozen_kw_only
class CheckPlan(Plan):
    readings: _Readings
    source: Series
    master: Series
    volume: int  # of the source, which it is judged by
    picture: Overlay | None


def plan(request: CheckRequest, session: Session) -> CheckPlan:
    picture = Overlay(session, Path(request.plot)) if request.plot else None
    source, master = session.inputs.open(request.image), session.inputs.open(request.like)
    readings = _Readings(session, request.chain, source.header, master.header, request.inverse)
    as_given = readings.chain(readings.given)
    check_matrix_counts(as_given, source.header, lenient=False)
    return CheckPlan(
        cost=Workload(),  # it samples too few points to repay a GPU's start
        readings=readings,
        source=source,
        master=master,
        volume=_most_moved(as_given),
        picture=picture,
    )


def _cannot_tell(cause: str) -> Verdict:
    return Verdict(
        verdict="cannot tell",
        stands=True,
        summary=f"The images cannot tell, since {cause}. Check the chain with images that show anatomy.",
        score=0.0,
        better=None,
        better_score=None,
        alike=[],
        tried=0,
        not_tried=[],
    )


def run(plan: CheckPlan, session: Session) -> Verdict:
    """Score the chain and its usual mistakes. Nothing but the picture is written."""
    readings = plan.readings

    def chain_of(reading: Reading) -> StepChain:
        return readings.chain(reading).at(plan.volume)

    source = Coarse.of(one_volume(plan.source, plan.volume), plan.source.header.grid)
    master = Coarse.of(one_volume(plan.master, 0), plan.master.header.grid)
    source_name, master_name = plan.source.header.name, plan.master.header.name
    shown = {"the chain as given": readings.given}
    if not has_detail(source.values):
        found = _cannot_tell(f"{source_name} is a mask or an empty grid")
    elif not has_detail(master.values):
        found = _cannot_tell(f"{master_name} is a mask or an empty grid")
    elif min(master.values.shape) < 3:
        found = _cannot_tell(f"{master_name} has under three slices")
    else:
        fine = Judge(readings.backend, source, master.cropped(), FINE_SAMPLES)
        coarse = Judge(readings.backend, fine.source, fine.master, COARSE_SAMPLES)
        outcome = search(chain_of, readings.counts, lambda one: len(readings.mistakes(one)), coarse, fine)
        found = _verdict(outcome, readings, source_name, master_name)
        if outcome.better:
            shown["the better chain"] = outcome.better[0]
    if plan.picture:
        chains = {f"{title}: {'  '.join(readings.text(one))}": chain_of(one) for title, one in shown.items()}
        plan.picture.write(source, master, chains)
    return found


JOB = Job(plan, run)
