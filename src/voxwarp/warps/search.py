"""Searching the readings of a chain for the one that lines its images up best, and the verdict on it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from voxwarp.errors import VoxwarpError
from voxwarp.warps.alignment import Agreement, Judge
from voxwarp.warps.chain import StepChain
from voxwarp.warps.mistakes import Reading, as_given, neighbours

MOST_READINGS = 160  # are screened on the coarse grid
FINALISTS = 6  # of them are then scored on the fine one
LEAST_SCORE = 0.15  # heads that overlap but do not line up score less
MOST_NUDGES = 4
NUDGED_GAIN = 0.25  # a chain does not line up if nudging it gains this share


class Outcome(NamedTuple):
    given: Agreement
    lines_up: bool  # the best reading does, which may be the given one
    better: tuple[Reading, Agreement] | None
    alike: list[Reading]  # other readings that the images cannot tell from the given one
    tried: int
    untried: int  # of those that are a single mistake away
    refused: list[str]  # why some could not be followed


def _lines_up(chain: StepChain, found: Agreement, coarse: Judge, fine: Judge) -> bool:
    """It scores well above chance, and no few small shifts and turns would score far better."""
    if found.score < LEAST_SCORE:
        return False
    best, evidence = chain, coarse.agreement(chain).evidence
    for _ in range(MOST_NUDGES):
        most, nudged = max(
            ((coarse.agreement(one).evidence, one) for one in coarse.nudges(best)), key=lambda pair: pair[0]
        )
        if most <= evidence:
            break
        best, evidence = nudged, most
    return best is chain or not fine.agreement(best).exceeds(found, NUDGED_GAIN)


def search(
    chain_of: Callable[[Reading], StepChain],
    meanings: Sequence[int],
    mistakes_in: Callable[[Reading], int],
    coarse: Judge,
    fine: Judge,
) -> Outcome:
    """Every single mistake is tried, and then further ones from the best so far, until nothing gains."""
    given, screened, refused = as_given(len(meanings)), dict[Reading, Agreement | None](), list[str]()

    def evidence(reading: Reading) -> float:
        found = screened[reading]
        return found.evidence if found else -float("inf")

    def screen_around(start: Reading) -> int:
        fresh = [one for one in dict.fromkeys([start, *neighbours(start, meanings)]) if one not in screened]
        room = MOST_READINGS - len(screened)
        for reading in fresh[:room]:
            screened[reading] = None
            try:
                screened[reading] = coarse.agreement(chain_of(reading))
            except VoxwarpError as error:
                refused.append(str(error))
        return max(0, len(fresh) - room)

    untried, visited = screen_around(given), {given}
    single = [reading for reading in screened if screened[reading] and reading != given]
    while (best := max(screened, key=evidence)) not in visited:
        visited.add(best)
        screen_around(best)
    ranked = sorted(filter(screened.get, screened), key=evidence, reverse=True)
    # Of those that are nearly the best, the simplest must be among the finalists.
    near = sorted((one for one in ranked if evidence(one) > 0.85 * evidence(ranked[0])), key=mistakes_in)
    finalists = dict.fromkeys([given, *near[: FINALISTS // 2], *ranked[: FINALISTS // 2]])
    scores = {reading: fine.agreement(chain_of(reading)) for reading in finalists}

    def lines_up(reading: Reading) -> bool:
        return _lines_up(chain_of(reading), scores[reading], coarse, fine)

    top = max(scores.values(), key=lambda found: found.evidence)
    rivals = [
        reading
        for reading, found in scores.items()
        if found.exceeds(scores[given]) and not top.exceeds(found)
    ]
    if rivals:
        best = min(rivals, key=lambda one: (mistakes_in(one), -scores[one].evidence))
        better = (best, scores[best]) if lines_up(best) else None
        return Outcome(scores[given], bool(better), better, [], len(screened), untried, refused)
    close = [one for one in single if evidence(one) > 0.85 * evidence(given)][:FINALISTS]
    scores |= {one: fine.agreement(chain_of(one)) for one in close if one not in scores}
    alike = [one for one in close if not scores[given].exceeds(scores[one])]
    return Outcome(scores[given], lines_up(given), None, alike, len(screened), untried, refused)
