"""The usual mistakes in writing a chain, as other readings of it. Nothing here looks at an image.

A reading is one way to use the files of a chain: which of them, in what order, with what meaning, and which
way round.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias


class Use(NamedTuple):
    """How a reading uses one file of the chain."""

    position: int  # of the file in the chain as it was given
    meaning: int = 0  # which of the meanings that the file could have; 0 is the one it was given
    inverted: bool = False  # compared with how it was given

    def inverse(self) -> "Use":
        return self._replace(inverted=not self.inverted)


Reading: TypeAlias = tuple[Use, ...]


def as_given(length: int) -> Reading:
    """Return the reading that uses a chain of `length` files just as it was written."""
    return tuple(Use(position) for position in range(length))


def neighbours(reading: Reading, meanings: Sequence[int]) -> Iterator[Reading]:
    """Yield the readings that are one mistake away from `reading`, the likeliest first.

    `meanings` says how many meanings each file could have. A reading may come more than once, and `reading`
    itself is among them.
    """
    each_inverted = tuple(use.inverse() for use in reading)
    yield each_inverted[::-1]  # the inverse of the whole chain
    yield reading[::-1]
    yield each_inverted
    # One step is inverted, or left out.
    for place, use in enumerate(reading):
        before, after = reading[:place], reading[place + 1 :]
        yield (*before, use.inverse(), *after)
        yield (*before, *after)
    # One step is moved.
    for place, new_place in itertools.permutations(range(len(reading)), 2):
        rest = [*reading[:place], *reading[place + 1 :]]
        yield (*rest[:new_place], reading[place], *rest[new_place:])
    # One file has another meaning, either way round.
    for place, use in enumerate(reading):
        for meaning, inverted in itertools.product(range(meanings[use.position]), (False, True)):
            yield (*reading[:place], Use(use.position, meaning, inverted), *reading[place + 1 :])


def mistakes(reading: Reading, names: Sequence[str], meanings: Sequence[Sequence[str]]) -> list[str]:
    """Return in plain words each thing that is wrong with the chain as given, if `reading` is the right one.

    For each file, `names` has its name, and `meanings` has the words that describe each of its meanings.
    """
    order = [use.position for use in reading]
    is_reversed = len(order) > 1 and order == sorted(order, reverse=True)
    runs_backwards = is_reversed and all(use.inverted for use in reading)
    found = []
    if runs_backwards:
        found.append("the whole chain runs the wrong way")
    elif order != sorted(order):
        found.append("the steps are in the wrong order")
    for use in reading:
        if use.meaning:
            found.append(f"{names[use.position]} {meanings[use.position][use.meaning]}")
        if use.inverted and not runs_backwards:
            found.append(f"{names[use.position]} runs the wrong way")
    for position, name in enumerate(names):
        if position not in order:
            found.append(f"{name} does not belong in it")
    return found
