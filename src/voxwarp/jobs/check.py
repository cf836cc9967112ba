"""check: whether a chain lines its source up with the master and, if not, which reading of it does."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, TypedDict

import numpy as np

from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError
from voxwarp.io.transforms.meanings import Meaning, meanings_of
from voxwarp.io.transforms.reader import ChainItem, parse_items
from voxwarp.jobs.overlay import Overlay, one_volume
from voxwarp.jobs.session import Image, Session
from voxwarp.volume import Header
from voxwarp.warps.alignment import Coarse, Judge, has_detail
from voxwarp.warps.chain import StepChain
from voxwarp.warps.grammar import Link
from voxwarp.warps.mistakes import Reading, as_given, mistakes
from voxwarp.warps.search import Outcome, search
from voxwarp.warps.source_map import check_matrix_counts
from voxwarp.warps.steps import MatrixStep

COARSE_SAMPLES, FINE_SAMPLES = 22_000, 130_000  # about 6 mm and 3 mm apart in a human brain
MOST_STEPS = 12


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
        self, session: Session, steps: Sequence[ChainItem], source: Header, master: Header, inverse: bool
    ) -> None:
        self._master, parts = master, parse_items(steps)
        if len(parts) > MOST_STEPS:
            raise VoxwarpError(
                f"a chain of {len(parts)} steps is too long to check; the limit is {MOST_STEPS}"
            )
        start, end = (master, source) if inverse else (source, master)
        reader = session.reader((start.grid, end.grid))
        self._files: list[list[Meaning]] = []
        for number, (part, own) in enumerate(zip(parts, reader.steps_of_each(parts), strict=True)):
            ends = [(start, end), (end, start), *[(end, end)] * (number < len(parts) - 1)]
            ends += [(start, start)] * bool(number)
            given = [Meaning(own[0].name, "", own)]
            self._files.append(meanings_of(reader, part, own, ends) if isinstance(part, Link) else given)
        self.names = [
            part.name if isinstance(part, Link) else own[0].text
            for part, own in zip(parts, self._files, strict=True)
        ]
        if inverse:
            self._files = [[meaning.inverse() for meaning in own] for own in reversed(self._files)]
            self.names.reverse()
        self.counts, self._backend = [len(own) for own in self._files], session.backend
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
            tuple(step for meaning in self._meanings(reading) for step in meaning.steps), self._backend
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


def check(
    session: Session,
    steps: Sequence[ChainItem],
    source: Image,
    master: Image,
    *,
    inverse: bool = False,
    plot: Path | None = None,
) -> Verdict:
    """A series is judged by one volume. Nothing but the picture is written."""
    picture = Overlay(session, plot) if plot else None
    moving, fixed = session.open(source), session.open(master)
    session.choose_device(Workload)
    readings = _Readings(session, steps, moving.header, fixed.header, inverse)
    check_matrix_counts(readings.chain(readings.given), moving.header, lenient=False)
    volume = _most_moved(readings.chain(readings.given))

    def chain_of(reading: Reading) -> StepChain:
        return readings.chain(reading).at(volume)

    image, target = (
        Coarse.of(one_volume(one, n), one.header.grid) for one, n in ((moving, volume), (fixed, 0))
    )
    names = moving.header.name, fixed.header.name
    blank = [name for name, one in zip(names, (image, target), strict=True) if not has_detail(one.values)]
    shown = {"the chain as given": readings.given}
    if blank or min(target.values.shape) < 3:
        cause = f"{blank[0]} is a mask or an empty grid" if blank else f"{names[1]} has under three slices"
        found = Verdict(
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
    else:
        box = target.cropped()
        fine = Judge(session.backend, image, box, FINE_SAMPLES)
        coarse = Judge(session.backend, fine.source, fine.master, COARSE_SAMPLES)
        outcome = search(chain_of, readings.counts, lambda one: len(readings.mistakes(one)), coarse, fine)
        found = _verdict(outcome, readings, *names)
        if outcome.better:
            shown["the better chain"] = outcome.better[0]
    if picture:
        chains = {f"{title}: {'  '.join(readings.text(one))}": chain_of(one) for title, one in shown.items()}
        picture.write(image, target, chains)
    return found
