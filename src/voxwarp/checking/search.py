"""Searching the readings of a chain for the one that lines its images up best, and the verdict on it.

Many readings are screened by a coarse judge, which is quick. A fine judge and the local correlation
then decide among the best few.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from voxwarp.checking.closeness import Closeness, Refinement
from voxwarp.checking.mistakes import Reading, as_given, neighbours
from voxwarp.errors import VoxwarpError
from voxwarp.warps.alignment import Agreement, Judge
from voxwarp.warps.chain import StepChain

MOST_READINGS = 160  # at most this many are screened on the coarse grid
FINALISTS = 10  # this many of them are then scored on the fine one
NEARLY_AS_GOOD = 0.85  # the share of another reading's coarse evidence that counts as close to it
LEAST_SCORE = 0.15  # heads that overlap but do not line up score less
CLEARLY_CLOSER = 1.2  # times another reading's score of local correlation
AS_CLOSE = 0.92  # a reading with this share of another's score ties with it


class Outcome(NamedTuple):
    """What a search of a chain's readings found."""

    given: Agreement  # of the chain as it was given
    # Of the best reading, which may be the given one. It is None if that does not even bring the heads
    # together.
    refinement: Refinement | None
    better: dict[
        Reading, Agreement
    ]  # readings that are clearly better; the images cannot choose among several
    alike: list[Reading]  # other readings that the images cannot tell from the given one
    rivals: list[Reading]  # those of them that tie with it, and would give another result
    tried: int  # how many readings were screened
    untried: int  # how many of those that are a single mistake away there was no room for
    refused: list[str]  # the errors of the readings that could not be followed

    @property
    def lines_up(self) -> bool:
        """Whether the best reading lines the images up."""
        return self.refinement is not None and not self.refinement.is_large


class _Fit(NamedTuple):
    """How well one reading does, by two measures that err in different ways."""

    edges: Agreement
    score: float  # of local correlation

    def beats(self, other: "_Fit") -> bool:
        """Return whether one measure finds this clearly better, and the other does not disagree."""
        if self.score > CLEARLY_CLOSER * other.score and self.edges.evidence > other.edges.evidence:
            return True
        return self.edges.exceeds(other.edges) and self.score >= AS_CLOSE * other.score

    def leads(self, other: "_Fit") -> bool:
        """Return whether this is better than a tie, by both measures."""
        return AS_CLOSE * self.score > other.score and self.edges.evidence > other.edges.evidence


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


def search(
    chain_of: Callable[[Reading], StepChain],
    meanings: Sequence[int],
    mistakes_in: Callable[[Reading], int],
    coarse: Judge,
    fine: Judge,
    closeness: Closeness,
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
    threshold = NEARLY_AS_GOOD * screening.evidence(given)
    close = [reading for reading in one_mistake_away if screening.evidence(reading) > threshold][:FINALISTS]
    fits = {
        reading: _Fit(fine.agreement(chain_of(reading)), closeness.score(chain_of(reading)))
        for reading in dict.fromkeys([given, *screening.finalists(mistakes_in), *close])
    }

    def differ(first: Reading, second: Reading) -> bool:
        return closeness.differ(chain_of(first), chain_of(second))

    unbeaten = [reading for reading, fit in fits.items() if not any(one.beats(fit) for one in fits.values())]
    winners = [reading for reading in unbeaten if fits[reading].beats(fits[given]) and differ(reading, given)]
    winners.sort(key=lambda reading: (mistakes_in(reading), -fits[reading].score))
    best = winners[0] if winners else given
    refinement = closeness.refinement(chain_of(best)) if fits[best].edges.score >= LEAST_SCORE else None

    # The reading that takes the fewest mistakes to explain is preferred, but only if it fits well.
    fits_well = refinement is not None and refinement.is_small
    better = winners[:1]
    for reading in winners[1:]:
        ties = not fits_well or (
            mistakes_in(reading) == mistakes_in(best) and not fits[best].leads(fits[reading])
        )
        if ties and all(differ(reading, one) for one in better):
            better.append(reading)
    alike = [] if better else [reading for reading in close if not fits[given].beats(fits[reading])]
    return Outcome(
        given=fits[given].edges,
        refinement=refinement,
        better={reading: fits[reading].edges for reading in better},
        alike=alike,
        rivals=[
            reading
            for reading in alike
            if fits[reading].score >= AS_CLOSE * fits[given].score and differ(reading, given)
        ],
        tried=len(screening.tried),
        untried=untried,
        refused=screening.refused,
    )
