"""check: whether a chain lines its source up with the master and, if not, which reading of it does.

A reading is one way to use the chain's files; see `checking.mistakes`.
"""

from dataclasses import KW_ONLY
from pathlib import Path
from typing import Annotated, Literal, TypedDict

import numpy as np

from voxwarp.backends.workload import Workload
from voxwarp.checking.closeness import Closeness
from voxwarp.checking.mistakes import Reading, as_given, mistakes
from voxwarp.checking.search import Outcome, search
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
from voxwarp.registration.scan import FEWEST_SLICES
from voxwarp.volume import Header, Series
from voxwarp.warps.alignment import Coarse, Judge, has_detail
from voxwarp.warps.chain import StepChain
from voxwarp.warps.grammar import Link
from voxwarp.warps.source_map import check_matrix_counts
from voxwarp.warps.steps import MatrixStep

COARSE_SAMPLES = 22_000  # about 6 mm apart in a human brain
FINE_SAMPLES = 130_000  # about 3 mm apart
MOST_STEPS = 12
HEAD_REACH = 50  # mm from the origin along each axis, at which a matrix's movement is judged


@frozen
class CheckRequest(TransformRequest):
    """A chain, and the two images that it should line up."""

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
    stands: bool  # whether to keep the chain as given: it is right, or the images cannot tell
    summary: str  # in plain words
    score: float  # of the chain as given: 0 by chance, and 1 where all edges run alike
    better: list[str] | None  # the steps to use instead, as values for -w
    better_score: float | None
    tied: list[list[str]]  # in place of `better`, readings that are better but that the images cannot rank
    distance: float | None  # mm rms from the best affine fit: of the better reading, or else the given one
    alike: list[list[str]]  # other readings that the images cannot tell from the given one
    tried: int  # how many readings were scored
    not_tried: list[str]  # in plain words, the readings that were left out or could not be followed


def _possible_ends(start: Header, end: Header, position: int, length: int) -> list[tuple[Header, Header]]:
    """Return the (source, reference) pairs that a step could run between if it is FSL's, the likeliest first.

    The step is at `position` in a chain of `length` steps, which moves the image `start` onto `end`.
    """
    pairs = [(start, end), (end, start)]
    if position < length - 1:
        pairs.append((end, end))
    if position > 0:
        pairs.append((start, start))
    return pairs


class _Readings:
    """The files of a chain, each with all the meanings that it could have.

    With `inverse`, it is the inverse of the chain that counts as given.
    """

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
        self._master = master
        self.backend = session.backend
        self._files: list[list[Meaning]] = []  # each file's meanings, of which the first is the given one
        self.names: list[str] = []  # of each file
        for position, (part, steps) in enumerate(zip(parts, reader.steps_of_each(parts), strict=True)):
            rooted = StepChain(tuple(steps), self.backend).rooted().steps
            if isinstance(part, Link):
                ends = _possible_ends(start, end, position, len(parts))
                self._files.append(meanings_of(reader, part, rooted, ends))
                self.names.append(part.name)
            else:  # it was not named as a file, so it has only one meaning
                self._files.append([Meaning(rooted[0].name, "", rooted)])
                self.names.append(rooted[0].name)
        if inverse:
            self._files = [[meaning.inverse() for meaning in meanings] for meanings in reversed(self._files)]
            self.names.reverse()
        self.meaning_counts = [len(meanings) for meanings in self._files]
        self.given = as_given(len(parts))

    def _identity(self) -> Meaning:
        """Return what stands in for a chain that has lost all its steps, in its first step's convention."""
        convention = self._files[0][0].steps[0].convention
        text = f"IDENT({self._master.name})"
        if convention.true_coordinates:
            text = f"ITK({text})"
        return Meaning(text, "", [MatrixStep("no transform", np.eye(4)[None], convention)])

    def _meanings(self, reading: Reading) -> list[Meaning]:
        """Return the meaning that a reading gives to each file that it uses, in its order."""
        if not reading:
            return [self._identity()]
        meanings = []
        for use in reading:
            meaning = self._files[use.position][use.meaning]
            meanings.append(meaning.inverse() if use.inverted else meaning)
        return meanings

    def chain(self, reading: Reading) -> StepChain:
        """Return the chain that a reading makes of the files."""
        steps = tuple(step for meaning in self._meanings(reading) for step in meaning.steps)
        return StepChain(steps, self.backend)

    def text(self, reading: Reading) -> list[str]:
        """Return the values for -w that ask for a reading."""
        return [meaning.text for meaning in self._meanings(reading)]

    def mistakes(self, reading: Reading) -> list[str]:
        """Return in plain words what is wrong with the chain as given, if `reading` is the right one."""
        words = [[meaning.words for meaning in meanings] for meanings in self._files]
        return mistakes(reading, self.names, words)


def _most_moved(chain: StepChain) -> int:
    """Return the volume of a series on which a mistake in its motion would show most, or 0 if it has none."""
    far_point = np.array([HEAD_REACH, HEAD_REACH, HEAD_REACH, 1])
    # For each volume, a bound on how far its matrices move that point, in mm.
    moves = sum((np.abs(step.matrices - np.eye(4)) * far_point).sum(axis=(1, 2)) for step in chain.varying)
    return int(np.argmax(moves))


def _not_tried(outcome: Outcome, readings: _Readings, source: str, master: str) -> list[str]:
    """Return in plain words the readings that a search left out. `source` and `master` are names."""
    not_tried = list(dict.fromkeys(outcome.refused))
    if outcome.untried:
        not_tried.append(f"{outcome.untried} more orders and meanings, since the chain is long")
    has_several_files = len(readings.meaning_counts) > 1
    if has_several_files and max(readings.meaning_counts) > 1:
        not_tried.append(f"FSL's transforms to or from images other than {source} and {master}")
    return not_tried


def _verdict(outcome: Outcome, readings: _Readings, source: str, master: str) -> Verdict:
    """Put the outcome of a search into words. `source` and `master` are the images' names."""
    refinement = outcome.refinement
    distance = round(refinement.distance, 1) if refinement else None
    found = Verdict(
        verdict="cannot tell",
        stands=outcome.lines_up and not outcome.better,
        summary="",
        score=round(outcome.given.score, 4),
        better=None,
        better_score=None,
        tied=[],
        distance=distance,
        alike=[readings.text(reading) for reading in outcome.alike],
        tried=outcome.tried,
        not_tried=_not_tried(outcome, readings, source, master),
    )
    backwards = tuple(use.inverse() for use in reversed(readings.given))
    if not (refinement and outcome.lines_up):
        found["verdict"], found["alike"] = "nothing lines up", []
        how_near = f", though the best comes within about {distance} mm" if refinement else ""
        found["summary"] = (
            f"Nothing lines up: no reading of the chain brings {source} onto {master}{how_near}. "
            "A step may be missing, be meant for other images, or come from a registration that failed."
        )
    elif outcome.better:
        (reading, agreement), *others = outcome.better.items()
        found["verdict"], found["better_score"] = "wrong", round(agreement.score, 4)
        if others:
            found["summary"] = "The chain is wrong, but the images cannot choose among the better readings."
            found["tied"] = [readings.text(one) for one in outcome.better]
        else:
            found["summary"] = f"The chain is wrong: {'; '.join(readings.mistakes(reading))}."
            found["better"] = readings.text(reading)
    elif not refinement.is_small:
        found["summary"] = (
            f"{source} lies about {distance} mm from where it would fit {master} best, but fits only a "
            "little better there. The images cannot tell a mistake from distortion or unlike anatomy."
        )
    elif backwards in outcome.alike:
        found["summary"] = (
            f"{source} lines up with {master}, "
            "but the images cannot tell whether the chain runs the right way: it moves them too little."
        )
    elif outcome.rivals:
        found["summary"] = (
            f"{source} lines up with {master}, but about as well by other readings that give other results. "
            "The images cannot choose among them."
        )
    else:
        found["verdict"] = "right"
        found["summary"] = (
            f"{source} lines up with {master}, and no other reading of the chain does clearly better."
        )
    return found


@frozen_kw_only
class CheckPlan(Plan):
    """The chain's readings and the two images, whose voxels are not read yet."""

    readings: _Readings
    source: Series
    master: Series
    volume: int  # the source's volume that the chain is judged by
    picture: Overlay | None


def plan(request: CheckRequest, session: Session) -> CheckPlan:
    """Claim the picture's name, open the images, and read the chain with all its meanings."""
    picture = Overlay(session, Path(request.plot)) if request.plot else None
    source = session.inputs.open(request.image)
    master = session.inputs.open(request.like)
    readings = _Readings(session, request.chain, source.header, master.header, request.inverse)
    given_chain = readings.chain(readings.given)
    check_matrix_counts(given_chain, source.header, lenient=False)
    return CheckPlan(
        cost=Workload(),  # it samples too few points to repay a GPU's start
        readings=readings,
        source=source,
        master=master,
        volume=_most_moved(given_chain),
        picture=picture,
    )


def _cannot_tell(cause: str) -> Verdict:
    """Return the verdict for images that show too little to judge any chain by."""
    return Verdict(
        verdict="cannot tell",
        stands=True,
        summary=f"The images cannot tell, since {cause}. Check the chain with images that show anatomy.",
        score=0.0,
        better=None,
        better_score=None,
        tied=[],
        distance=None,
        alike=[],
        tried=0,
        not_tried=[],
    )


def run(plan: CheckPlan, session: Session) -> Verdict:
    """Score the chain and its usual mistakes. Nothing but the picture is written."""
    readings = plan.readings

    def chain_of(reading: Reading) -> StepChain:
        return readings.chain(reading).at(plan.volume)

    def count_mistakes(reading: Reading) -> int:
        return len(readings.mistakes(reading))

    source = Coarse.of(one_volume(plan.source, plan.volume), plan.source.header.grid)
    master = Coarse.of(one_volume(plan.master, 0), plan.master.header.grid)
    source_name = plan.source.header.name
    master_name = plan.master.header.name
    shown = {"the chain as given": readings.given}  # the picture's panels
    if not has_detail(source.values):
        found = _cannot_tell(f"{source_name} is a mask or an empty grid")
    elif not has_detail(master.values):
        found = _cannot_tell(f"{master_name} is a mask or an empty grid")
    elif min(master.values.shape) < FEWEST_SLICES:
        found = _cannot_tell(f"{master_name} has under {FEWEST_SLICES} slices")
    else:
        cropped = master.cropped()
        fine = Judge(readings.backend, source, cropped, FINE_SAMPLES)
        coarse = Judge(readings.backend, fine.source, fine.master, COARSE_SAMPLES)
        try:
            closeness = Closeness(readings.backend, fine.source, cropped, master_name)
        except VoxwarpError:
            found = _cannot_tell(f"{master_name} is all but empty")
        else:
            outcome = search(chain_of, readings.meaning_counts, count_mistakes, coarse, fine, closeness)
            found = _verdict(outcome, readings, source_name, master_name)
            if found["verdict"] == "wrong":
                shown["a better chain" if found["tied"] else "the better chain"] = next(iter(outcome.better))
    if plan.picture:
        chains = {}
        for title, reading in shown.items():
            steps = "  ".join(readings.text(reading))
            chains[f"{title}: {steps}"] = chain_of(reading)
        plan.picture.write(source, master, chains)
    return found


JOB = Job(plan, run)
