"""The usual mistakes in writing a chain, as other readings of it. Nothing here looks at an image."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias


class Use(NamedTuple):
    """One file of the chain as it was given, and how it is used."""

    position: int
    meaning: int = 0  # which of the meanings that the file could have; 0 is the one it was given
    inverted: bool = False  # against how it was given

    def inverse(self) -> "Use":
        return self._replace(inverted=not self.inverted)


Reading: TypeAlias = tuple[Use, ...]


def as_given(length: int) -> Reading:
    return tuple(Use(position) for position in range(length))


def neighbours(reading: Reading, meanings: Sequence[int]) -> Iterator[Reading]:
    """Those that are one mistake away, the likeliest first. Each file has that many `meanings`."""
    inverted = tuple(use.inverse() for use in reading)
    yield from (inverted[::-1], reading[::-1], inverted)
    for place, use in enumerate(reading):
        before, after = reading[:place], reading[place + 1 :]
        yield from ((*before, use.inverse(), *after), (*before, *after))
    for place, other in itertools.permutations(range(len(reading)), 2):
        rest = [*reading[:place], *reading[place + 1 :]]
        yield (*rest[:other], reading[place], *rest[other:])
    for place, use in enumerate(reading):
        for meaning, pushes in itertools.product(range(meanings[use.position]), (False, True)):
            yield (*reading[:place], Use(use.position, meaning, pushes), *reading[place + 1 :])


def mistakes(reading: Reading, names: Sequence[str], meanings: Sequence[Sequence[str]]) -> list[str]:
    """In plain words, what is wrong with the chain as given if this reading is the right one."""
    order, said = [use.position for use in reading], []
    backwards = (
        len(order) > 1 and order == sorted(order, reverse=True) and all(use.inverted for use in reading)
    )
    if backwards:
        said.append("the whole chain runs the wrong way")
    elif order != sorted(order):
        said.append("the steps are in the wrong order")
    for use in reading:
        if use.meaning:
            said.append(f"{names[use.position]} {meanings[use.position][use.meaning]}")
        if use.inverted and not backwards:
            said.append(f"{names[use.position]} runs the wrong way")
    return said + [
        f"{name} does not belong in it" for position, name in enumerate(names) if position not in order
    ]
