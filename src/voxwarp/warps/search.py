"""Searching the readings of a chain for the one that lines its images up best, and the verdict on it.

Many readings are screened by a coarse judge, which is quick. A fine judge then decides among the best few.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from voxwarp.errors import VoxwarpError
from voxwarp.warps.alignment import Agreement, Judge
from voxwarp.warps.chain import StepChain
from voxwarp.warps.mistakes import Reading, as_given, neighbours

MOST_READINGS = 160  # at most this many are screened on the coarse grid
FINALISTS = 6  # this many of them are then scored on the fine one
NEARLY_AS_GOOD = 0.85  # the share of another reading's coarse evidence that counts as close to it
LEAST_SCORE = 0.15  # heads that overlap but do not line up score less
MOST_NUDGES = 4
NUDGED_GAIN = 0.25  # a chain does not line up if nudging it gains this share


class Outcome(NamedTuple):
    """What a search of a chain's readings found."""

    given: Agreement  # of the chain as it was given
    lines_up: bool  # whether the best reading, which may be the given one, lines the images up
    better: tuple[Reading, Agreement] | None  # a reading that lines them up, and is clearly better
    alike: list[Reading]  # other readings that the images cannot tell from the given one
    tried: int  # how many readings were screened
    untried: int  # how many of those that are a single mistake away there was no room for
    refused: list[str]  # the errors of the readings that could not be followed


class _Screening:
    """The readings that have been scored on the coarse grid, in the order in which they were tried."""

    def __init__(
        self, chain_of: Callable[[Reading], StepChain], meanings: Sequence[int], judge: Judge
    ) -> None:
        self._chain_of = chain_of
        self._meanings = meanings
        self._judge = judge
        self.tried: dict[Reading, Agreement | None] = {}  # None for one that could not be followed
        self.refused: list[str] = []

    def evidence(self, reading: Reading) -> float:
        """Return the evidence for a reading that was tried, or minus infinity if it could not be followed."""
        agreement = self.tried[reading]
        return -math.inf if agreement is None else agreement.evidence

    def followed(self) -> list[Reading]:
        """Return the readings so far that could be followed."""
        return [reading for reading, agreement in self.tried.items() if agreement is not None]

    def try_around(self, start: Reading) -> int:
        """Score `start` and the readings one mistake from it. Return how many there was no room for."""
        candidates = dict.fromkeys([start, *neighbours(start, self._meanings)])
        fresh = [reading for reading in candidates if reading not in self.tried]
        room = MOST_READINGS - len(self.tried)
        for reading in fresh[:room]:
            try:
                self.tried[reading] = self._judge.agreement(self._chain_of(reading))
            except VoxwarpError as error:
                self.tried[reading] = None
                self.refused.append(str(error))
        return max(0, len(fresh) - room)

    def climb(self, explored: Reading) -> None:
        """Try around the best reading until no better one appears. That was done already for `explored`."""
        visited = {explored}
        while True:
            best = max(self.tried, key=self.evidence)
            if best in visited:
                return
            visited.add(best)
            self.try_around(best)

    def finalists(self, mistakes_in: Callable[[Reading], int]) -> list[Reading]:
        """Return the simplest of the readings that are nearly the best, and then the very best."""
        ranked = sorted(self.followed(), key=self.evidence, reverse=True)
        nearly_best = [
            reading
            for reading in ranked
            if self.evidence(reading) > NEARLY_AS_GOOD * self.evidence(ranked[0])
        ]
        simplest = sorted(nearly_best, key=mistakes_in)
        return [*simplest[: FINALISTS // 2], *ranked[: FINALISTS // 2]]


def _lines_up(chain: StepChain, found: Agreement, coarse: Judge, fine: Judge) -> bool:
    """Return whether a chain lines the images up. `found` is its agreement by the fine judge.

    It must score well above chance, and no few small shifts and turns may score far better.
    """
    if found.score < LEAST_SCORE:
        return False
    best = chain
    best_evidence = coarse.agreement(chain).evidence
    for _ in range(MOST_NUDGES):
        scored = [(coarse.agreement(nudged).evidence, nudged) for nudged in coarse.nudges(best)]
        evidence, nudged = max(scored, key=lambda pair: pair[0])
        if evidence <= best_evidence:
            break
        best = nudged
        best_evidence = evidence
    return best is chain or not fine.agreement(best).exceeds(found, NUDGED_GAIN)


def search(
    chain_of: Callable[[Reading], StepChain],
    meanings: Sequence[int],
    mistakes_in: Callable[[Reading], int],
    coarse: Judge,
    fine: Judge,
) -> Outcome:
    """Look for a reading of a chain that lines the images up clearly better than the given one.

    Every single mistake is tried, and then further ones from the best so far, until nothing gains.
    `chain_of` makes a reading's chain, and `mistakes_in` counts how far it is from the given one. `meanings`
    says how many meanings each file could have.
    """
    given = as_given(len(meanings))
    screening = _Screening(chain_of, meanings, coarse)
    untried = screening.try_around(given)
    one_mistake_away = [reading for reading in screening.followed() if reading != given]
    screening.climb(given)
    finalists = dict.fromkeys([given, *screening.finalists(mistakes_in)])
    scores = {reading: fine.agreement(chain_of(reading)) for reading in finalists}

    # A rival is clearly better than the given reading, and not clearly worse than the best of all.
    top = max(scores.values(), key=lambda agreement: agreement.evidence)
    rivals = [
        reading
        for reading, agreement in scores.items()
        if agreement.exceeds(scores[given]) and not top.exceeds(agreement)
    ]
    better = None
    alike = []
    if rivals:
        simplest = min(rivals, key=lambda reading: (mistakes_in(reading), -scores[reading].evidence))
        lines_up = _lines_up(chain_of(simplest), scores[simplest], coarse, fine)
        if lines_up:
            better = (simplest, scores[simplest])
    else:
        threshold = NEARLY_AS_GOOD * screening.evidence(given)
        close = [reading for reading in one_mistake_away if screening.evidence(reading) > threshold]
        for reading in close[:FINALISTS]:
            if reading not in scores:
                scores[reading] = fine.agreement(chain_of(reading))
            if not scores[given].exceeds(scores[reading]):
                alike.append(reading)
        lines_up = _lines_up(chain_of(given), scores[given], coarse, fine)
    return Outcome(scores[given], lines_up, better, alike, len(screening.tried), untried, screening.refused)
