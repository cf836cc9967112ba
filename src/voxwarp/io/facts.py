"""What is known of how a series was acquired, from all that states it: options, BIDS sidecars and headers.

The first of those that states a fact decides it, and any that says otherwise is reported.
"""

import math
from typing import Any, NamedTuple

from voxwarp.io.images.dataset import JoinedDatasets
from voxwarp.io.inputs import Inputs
from voxwarp.messages import note, warn
from voxwarp.volume import Header, Series

# Headers hold float32, and sidecars are often rounded to a millisecond.
RELATIVE_ROUNDING, ABSOLUTE_ROUNDING = 1e-3, 1e-3
_SHOWN_NUMBERS = 3
# Where NIfTI's dim_info numbers these axes, from 1. It has no sign, so they are facts of their own.
_DIM_INFO_SHIFTS = {"phase-encoding axis": 2, "slice axis": 4}


class Claim(NamedTuple):
    """One statement of a fact."""

    value: Any
    place: str  # in words, for messages

    def __str__(self) -> str:
        if not isinstance(self.value, list | tuple):
            return f"{_shown(self.value)} in {self.place}"
        return f"{', '.join(map(_shown, self.value[:_SHOWN_NUMBERS]))}, ... in {self.place}"


def _shown(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)[:40]


def _agree(first: Any, second: Any) -> bool:
    """Return whether two values are the same but for rounding."""
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_agree, first, second))
    if isinstance(first, int | float) and isinstance(second, int | float):
        tolerance = min(ABSOLUTE_ROUNDING, 0.01 * abs(first)) if first and second else ABSOLUTE_ROUNDING
        return math.isclose(first, second, rel_tol=RELATIVE_ROUNDING, abs_tol=tolerance)
    return bool(first == second)


def _in_header(header: Header, key: str) -> Any:
    """Return what a header says under a BIDS key, or None."""
    if key == "RepetitionTime" and header.count > 1:
        return header.tr or None
    if key == "SliceTiming":
        return header.slice_times or None
    if key in _DIM_INFO_SHIFTS:
        axis = (int(header.acquisition.get("dim_info", 0)) >> _DIM_INFO_SHIFTS[key]) & 0b11
        return "ijk"[axis - 1] if axis else None
    return None


class Facts:
    """The facts of one series, which may be several runs joined. They go by their BIDS keys."""

    def __init__(self, inputs: Inputs, series: Series) -> None:
        self.name = series.header.name
        runs = series.parts if isinstance(series, JoinedDatasets) else [series]
        self._headers = [run.header for run in runs]
        self._sidecars = [inputs.sidecar(run) for run in runs]
        self.sidecar_name, self.sidecar = self._sidecars[0]

    def claims(self, key: str) -> list[Claim]:
        """Return each statement of a fact in the runs' sidecars, and then in their headers."""
        found = [Claim(entries.get(key), name) for name, entries in self._sidecars]
        found += [Claim(_in_header(header, key), f"the header of {header.name}") for header in self._headers]
        if (
            key == "SliceTiming"
            and self.sidecar.get(key)
            and self.sidecar.get("SliceEncodingDirection", "k") != "k"
        ):
            del found[len(self._sidecars) :]  # a header's times run along k, and cannot be compared
        return [claim for claim in found if claim.value not in (None, [])]

    def settle(self, key: str, option: Claim | None = None) -> Any:
        """Return a fact's value, or None if nothing states it. An `option` of None states nothing."""
        claims = self.claims(key)
        is_given = option is not None and option.value is not None
        if option and is_given:
            claims.insert(0, option)
        if not claims:
            return None
        used = claims[0]
        differing = next((claim for claim in claims if not _agree(used.value, claim.value)), None)
        if differing:
            # An option is often given in order to overrule a file.
            tell = note if is_given else warn
            tell(f"{self.name}: its {key} is {used}, which is used, but {differing}")
        return used.value

    def axis(self, key: str, direction: Any) -> str | None:
        """Return the "slice axis" or "phase-encoding axis" of a `direction` such as j-, or of the header."""
        stated = self.claims(key)
        if not direction:
            return stated[0].value if stated else None
        if stated and stated[0].value != str(direction)[:1]:
            warn(f"{self.name}: its {key} is taken to be {str(direction)[:1]}, but it is {stated[0]}")
        return str(direction)[:1]
