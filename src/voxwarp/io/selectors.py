"""AFNI's selectors: [...] picks volumes or columns, and <...> keeps only some values."""

import functools
import html
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.exact import LARGEST_EXACT
from voxwarp.frozen import frozen
from voxwarp.limits import MAX_VOLUMES


def parse_selector(selector: str, count: int, labels: Sequence[str], name: str) -> list[int]:
    """Indices from AFNI's forms: 3, $, a label, 1..5, 1-5, 0..$(2), 5..1, and lists of these."""

    def index(text: str) -> int:
        if text == "$":
            return count - 1
        if re.fullmatch(r"[0-9]{1,9}", text) and int(text) < count:
            return int(text)
        if text and text in labels:
            return labels.index(text)
        raise VoxwarpError(f"{name}: the selector asks for '{text[:40]}', and there are only 0..{count - 1}")

    indices: list[int] = []
    for part in (part.strip() for part in selector.split(",")):
        ranged = (
            None
            if part in labels
            else re.fullmatch(r"([^(]{1,99}?)(?:\.\.|-)([^(]{1,99})(?:\(-?([0-9]{1,9})\))?", part)
        )
        if ranged:
            first, last, step = index(ranged[1].strip()), index(ranged[2].strip()), int(ranged[3] or 1)
            if step == 0:
                raise VoxwarpError(f"{name}: the selector has a step of zero")
            indices += range(first, last + 1, step) if first <= last else range(first, last - 1, -step)
        else:
            indices.append(index(part))
        if len(indices) > MAX_VOLUMES:
            raise VoxwarpError(f"{name[:200]}: the selector asks for more than {MAX_VOLUMES} volumes")
    return indices


@frozen
class ValueSelector:
    """Values in a range, or among a few, stay; the rest become zero."""

    values: tuple[float, ...]
    is_range: bool

    @property
    def names_large_labels(self) -> bool:
        return any(abs(value) >= LARGEST_EXACT for value in self.values)

    @np.errstate(over="ignore")
    def apply(self, values: NDArray[Any]) -> None:
        """Python's numbers are compared in the array's own type, so <0.1> finds a float32 0.1."""
        sizes = np.abs(values) if values.dtype.kind == "c" else values
        if self.is_range:
            kept = (sizes >= self.values[0]) & (sizes <= self.values[1])
        else:
            kept = functools.reduce(np.logical_or, (sizes == value for value in self.values))
        values[~kept] = 0


def _named_values(tables: Mapping[str, str]) -> dict[str, float]:
    named = {
        name: value
        for value, name in re.findall(
            r'^\s*"(-?\d+)"\s+"([^"]*)"', tables.get("VALUE_LABEL_DTABLE", ""), re.M
        )
    }
    for point in tables.get("ATLAS_LABEL_TABLE", "").split("<ATLAS_POINT"):
        name, value = re.search(r'\bSTRUCT="([^"]*)"', point), re.search(r'\bVAL="(-?\d+)"', point)
        if name and value:
            named[name[1]] = value[1]
    return {html.unescape(name): int(value[:30]) for name, value in named.items()}


def parse_value_selector(selector: str, tables: Mapping[str, str], name: str) -> ValueSelector:
    """From 1..2, 3, 1,3,5, or names in the dataset's label `tables`."""
    named, is_range = _named_values(tables), ".." in selector

    def value(text: str) -> float:
        try:
            return (
                named[text]
                if text in named
                else int(text)
                if re.fullmatch(r"-?\d{1,20}", text)
                else float(text)
            )
        except ValueError:
            raise VoxwarpError(
                f"{name}: <{text[:40]}> is neither a number nor a label of this dataset"
            ) from None

    values = tuple(value(part.strip()) for part in selector.split(".." if is_range else ","))
    if is_range and not (len(values) == 2 and values[0] <= values[1]):
        raise VoxwarpError(f"{name}: a range of values is written <lowest..highest>")
    return ValueSelector(values, is_range)
