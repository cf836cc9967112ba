"""What a file says about itself in words. Whatever its reader does not understand is reported or refused."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from voxwarp.volume import Header

# Patterns for words that name numbers other than displacements or matrices. With each: what such a file
# holds, and what the user can do about it.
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
# Whole statements by which a tool marks such a file: SPM's velocities. Any other words may be mere
# description.
_EXACT_MARKS = r"flow field|velocity( ?\(.*)?"
# What a dataset holds, for the NIfTI intents that are not those of a transform.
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
_LONGEST_QUOTE = 70  # characters
_MOST_QUOTES = 3  # in one message


class Statement(NamedTuple):
    """One thing that a file says about itself, and where it says it."""

    place: str  # such as "description"
    text: str

    def __str__(self) -> str:
        shown = self.text
        if len(shown) > _LONGEST_QUOTE:
            shown = f"{shown[:_LONGEST_QUOTE]}..."
        # In a message, backticks would mark a setting.
        return f"{self.place} {shown.replace('`', '')!r}"


def header_statements(header: Header) -> list[Statement]:
    """Return what a header says in its intent, description, extensions and first three labels."""
    labels = [
        label for label in header.labels[:3] if not re.fullmatch(r"#\d+", label)
    ]  # #0 is AFNI's default
    found = [
        Statement("intent", str(header.intent or "")),
        Statement("intent name", header.intent_name),
        Statement("description", header.description),
        Statement("labels", " ".join(labels)),
    ]
    for code, contents in header.extensions:
        words = contents.rstrip(b"\0").decode("latin-1").split()
        text = " ".join(words) if "".join(words).isprintable() else "..."
        found.append(Statement(f"extension {code}", text))
    return [statement for statement in found if statement.text.strip()]


def not_understood(statements: Iterable[Statement], understood: str) -> list[Statement]:
    """Return the statements whose "place: text" does not start with a match of the pattern `understood`."""
    return [one for one in statements if not re.match(understood, f"{one.place}: {one.text}")]


def exact_marks(statements: Iterable[Statement]) -> list[Statement]:
    """Return the statements that are a tool's own marks. Only those may refuse a file; free text warns."""
    return [
        one
        for one in statements
        if one.place == "intent" or re.fullmatch(_EXACT_MARKS, one.text.strip(), re.I)
    ]


def other_meaning(statements: Iterable[Statement]) -> str | None:
    """Return in words what a file says it holds, if that is something other than a transform, or None."""
    for statement in statements:
        if statement.place == "intent" and int(statement.text) in _INTENTS:
            return f"its {statement} says that it holds {_INTENTS[int(statement.text)]}"
        for pattern, (meaning, cure) in _OTHER_MEANINGS.items():
            if re.search(pattern, statement.text, re.I):
                return f"its {statement} says that it holds {meaning}; {cure}"
    return None


def quoted(statements: list[Statement]) -> str:
    """Return the first few statements joined for a message, with a count of the rest."""
    shown = ", ".join(map(str, statements[:_MOST_QUOTES]))
    if len(statements) > _MOST_QUOTES:
        return f"{shown} and {len(statements) - _MOST_QUOTES} more"
    return shown
