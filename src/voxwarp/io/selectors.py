"""AFNI's selectors: [...] picks volumes or columns, and <...> keeps only some values."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.exact import LARGEST_EXACT
from voxwarp.frozen import frozen
from voxwarp.limits import MAX_VOLUMES

# FIRST..LAST or FIRST-LAST, and then perhaps (STEP), whose sign is ignored.
_RANGE = r"(?P<first>[^(]{1,99}?)(?:\.\.|-)(?P<last>[^(]{1,99})(?:\(-?(?P<step>[0-9]{1,9})\))?"


def unescaped(text: str) -> str:
    """Return XML text with its entities replaced. Their table is slow to import, and seldom needed."""
    if "&" not in text:
        return text
    import html

    return html.unescape(text)


def parse_selector(selector: str, count: int, labels: Sequence[str], name: str) -> list[int]:
    """Return the indices that the text inside a selector's brackets picks from `count` items.

    AFNI's forms are 3, $ for the last, one of the `labels`, 1..5, 1-5, 0..$(2), 5..1, and lists of these with
    commas between. `name` is the file's, for messages.
    """

    def index(text: str) -> int:
        if text == "$":
            return count - 1
        if re.fullmatch(r"[0-9]{1,9}", text) and int(text) < count:
            return int(text)
        if text and text in labels:
            return labels.index(text)
        raise VoxwarpError(f"{name}: the selector asks for '{text[:40]}', and there are only 0..{count - 1}")

    indices: list[int] = []
    for part in map(str.strip, selector.split(",")):
        ranged = re.fullmatch(_RANGE, part)
        if ranged and part not in labels:  # a label may look like a range
            first = index(ranged["first"].strip())
            last = index(ranged["last"].strip())
            step = int(ranged["step"] or 1)
            if step == 0:
                raise VoxwarpError(f"{name}: the selector has a step of zero")
            if first <= last:
                indices += range(first, last + 1, step)
            else:
                indices += range(first, last - 1, -step)
        else:
            indices.append(index(part))
        if len(indices) > MAX_VOLUMES:
            raise VoxwarpError(f"{name[:200]}: the selector asks for more than {MAX_VOLUMES} volumes")
    return indices


@frozen
class ValueSelector:
    """A selector <...>, which keeps the values in a range or a list, and turns the rest to zero."""

    values: tuple[float, ...]  # the list, or the lowest and highest of the range
    is_range: bool

    @property
    def names_large_labels(self) -> bool:
        """Whether it names a value so large that float32 cannot tell it from its neighbours."""
        return any(abs(value) >= LARGEST_EXACT for value in self.values)

    @np.errstate(over="ignore")
    def apply(self, values: NDArray[Any]) -> None:
        """Zero the values that are not selected, in place. Complex values are judged by their magnitude.

        Python's numbers are compared in the array's own type, so <0.1> finds a float32 0.1.
        """
        sizes = np.abs(values) if values.dtype.kind == "c" else values
        if self.is_range:
            kept = (sizes >= self.values[0]) & (sizes <= self.values[1])
        else:
            kept = functools.reduce(np.logical_or, (sizes == value for value in self.values))
        values[~kept] = 0


def _named_values(tables: Mapping[str, str]) -> dict[str, float]:
    """Return the value of each label that is named in a dataset's label table or atlas table."""
    rows = re.findall(r'^\s*"(-?\d+)"\s+"([^"]*)"', tables.get("VALUE_LABEL_DTABLE", ""), re.M)
    named = {name: value for value, name in rows}
    for point in tables.get("ATLAS_LABEL_TABLE", "").split("<ATLAS_POINT"):
        name = re.search(r'\bSTRUCT="([^"]*)"', point)
        value = re.search(r'\bVAL="(-?\d+)"', point)
        if name and value:
            named[name[1]] = value[1]
    # The digits are cut short, since int() refuses a very long string.
    return {unescaped(name): int(value[:30]) for name, value in named.items()}


def parse_value_selector(selector: str, tables: Mapping[str, str], name: str) -> ValueSelector:
    """Return the selector for the text inside <...>, which is a range such as 1..2 or a list such as 1,3,5.

    A name from the dataset's label `tables` may stand for a number. `name` is the dataset's, for messages.
    """
    named = _named_values(tables)
    is_range = ".." in selector

    def value(text: str) -> float:
        if text in named:
            return named[text]
        if re.fullmatch(r"-?\d{1,20}", text):
            return int(text)  # a float would round a large label
        try:
            return float(text)
        except ValueError:
            raise VoxwarpError(
                f"{name}: <{text[:40]}> is neither a number nor a label of this dataset"
            ) from None

    values = tuple(value(part.strip()) for part in selector.split(".." if is_range else ","))
    if is_range and not (len(values) == 2 and values[0] <= values[1]):
        raise VoxwarpError(f"{name}: a range of values is written <lowest..highest>")
    return ValueSelector(values, is_range)
