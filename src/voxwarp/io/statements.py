"""What a file says about itself in words. Whatever its reader does not understand is reported or refused."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from voxwarp.volume import Header

# Words that name a kind of number which is neither a displacement nor a matrix, and the way on from each.
_OTHER_MEANINGS = {
    r"velocit|flow.?field|\bsvf\b|momentum": (
        "velocities",
        "have its own tool integrate it to a field, as SPM's Deformations utility does",
    ),
    r"spline.*(coef|grid|knot)|\bcoef|control.?point|\bknots\b": (
        "spline coefficients",
        "have its own tool write it as a field",
    ),
    r"\bparam|[xyz]-shift|\b(trans|rot)_?[xyz]\b|\broll\b.*\bpitch\b": (
        "parameters such as shifts and angles",
        "use the matrices that its tool writes: 3dAllineate's or 3dvolreg's -1Dmatrix_save, or mcflirt -mats",
    ),
    r"phase.?diff|\bphase\b(?!.?(enc|=))": (
        "phase",
        "have SDCFlows or fsl_prepare_fieldmap make a fieldmap of it",
    ),
}
_INTENTS = {
    1001: "estimates of a parameter",
    1002: "labels",
    1003: "labels",
    1004: "a matrix at each voxel",
    1005: "tensors",
    1008: "a set of points",
    1009: "triangles",
    1010: "quaternions",
    2001: "a time series",
    2003: "colours",
    2004: "colours",
    2018: "topup's fieldmap",
}
_LONGEST_QUOTE, _MOST_QUOTES = 70, 3


class Statement(NamedTuple):
    place: str  # such as "description"
    text: str

    def __str__(self) -> str:
        shown = self.text if len(self.text) <= _LONGEST_QUOTE else f"{self.text[:_LONGEST_QUOTE]}..."
        return f"{self.place} {shown.replace('`', '')!r}"


def header_statements(header: Header) -> list[Statement]:
    """Its intent, description and extensions, and the labels of its first volumes."""
    found = [
        Statement("intent", str(header.intent or "")),
        Statement("intent name", header.intent_name),
        Statement("description", header.description),
        Statement("labels", " ".join(name for name in header.labels[:3] if not re.fullmatch(r"#\d+", name))),
    ]
    for code, contents in header.extensions:
        words = contents.rstrip(b"\0").decode("latin-1").split()
        found.append(
            Statement(f"extension {code}", " ".join(words) if "".join(words).isprintable() else "...")
        )
    return [statement for statement in found if statement.text.strip()]


def not_understood(statements: Iterable[Statement], understood: str) -> list[Statement]:
    """`understood` is a pattern for the start of "place: text"."""
    return [one for one in statements if not re.match(understood, f"{one.place}: {one.text}")]


def other_meaning(statements: Iterable[Statement]) -> str | None:
    """The end of a refusal, if some statement names another kind of number."""
    for statement in statements:
        if statement.place == "intent" and int(statement.text) in _INTENTS:
            return f"its {statement} says that it holds {_INTENTS[int(statement.text)]}"
        for pattern, (meaning, cure) in _OTHER_MEANINGS.items():
            if re.search(pattern, statement.text, re.I):
                return f"its {statement} says that it holds {meaning}; {cure}"
    return None


def quoted(statements: list[Statement]) -> str:
    more = len(statements) - _MOST_QUOTES
    return ", ".join(map(str, statements[:_MOST_QUOTES])) + f" and {more} more" * (more > 0)
