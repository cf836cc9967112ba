"""What a table of points says of its axes and unit: in its titles, its comments, or a file beside it."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from voxwarp.errors import VoxwarpError
from voxwarp.io import bids
from voxwarp.messages import note

MILLIMETRES = {"mm": 1.0, "cm": 10.0, "m": 1000.0, "um": 0.001}  # in each unit

# A remark that has only these words besides the name of its axes is a mark.
_PLAIN = re.compile(
    r"\b(co ?ord(inate)?s? ?(system)?|system|space|frame|axes|order|orientation|columns|points|units?"
    r"|the|all|are|is|in|mm|cm|um|m|xyz|x|y|z)\b"
)
_MARKS = {"ras": True, "lps": False, "dicom": False}  # whether each means RAS
_VOXEL_WORDS = r"\b(i j k|ijk|vox|voxels?|index)\b"
_DOUBTFUL_WORDS = r"(?i)(?<![a-z])(mni|tal(airach)?|vox(els?)?|ijk|r ?a ?s|l ?p ?s|dicom|lpi)(?![a-z])"
_UNIT = re.compile(rf"(?<![\w.'/])({'|'.join(MILLIMETRES)})(?![\w'/])")  # not the M of a man, or of script.m
_OTHER_UNITS = r"\b(microns?|(centi|micro)?met(er|re)s?)\b"
_SLICER_SYSTEM = re.compile(r"(?i)coordinate ?system\s*=\s*(\w+)\W*")
_SLICER_CODES = {"0": "RAS", "1": "LPS", "2": "IJK"}
_BIDS_RAS = re.compile(r"ACPC|ScanRAS|Talairach|(ICBM|MNI|IXI|NIHPD|OASIS|UNC|fs).*")  # coordinate systems


class Marks(NamedTuple):
    ras: bool | None = None  # None if nothing says
    doubt: str = ""  # in that case, why the points may not be in LPS mm
    unit: float = 1.0  # mm
    source: str = ""  # another file that these were read from


def _plain_words(remark: str) -> str:
    """Return only the letters of a remark, in lower case, with one space between words."""
    return " ".join(re.findall("[a-z]+", remark.lower()))


def _mark_in(remark: str) -> bool | None:
    """Return whether a remark that only names the axes says RAS, or None for any other remark."""
    rest = _PLAIN.sub("", _plain_words(remark)).split()
    named = {_MARKS.get(word) for word in (["".join(rest)] if all(len(one) == 1 for one in rest) else rest)}
    return named.pop() if len(named) == 1 else None


def _unit_in(remarks: Sequence[str], name: str) -> float:
    """Return the mm in the unit that a mark gives. Warn of a remark that is against x, y and z in mm."""
    units = set()
    for remark in remarks:
        words = _plain_words(remark)
        named = set(_UNIT.findall(remark))
        # A number beside a unit is a length, such as a voxel's size.
        is_mark = not re.search(r"\d", remark) and set(_PLAIN.sub("", words).split()) <= _MARKS.keys()
        order = [word for word in words.split() if word in ("x", "y", "z")]
        is_against = "mm" not in words and (named or re.search(f"{_VOXEL_WORDS}|{_OTHER_UNITS}", words))
        if is_mark and len(named) == 1:
            units |= named
        elif is_against:
            note(f"{name}: says {remark[:60]!r}, which is not taken for the points' unit", doubtful=True)
        if sorted(order) == ["x", "y", "z"] != order:
            note(f"{name}: says {remark[:60]!r}, which is not taken for the columns' order", doubtful=True)
    if len(units) > 1:
        raise VoxwarpError(f"{name}: gives its points several units")
    return MILLIMETRES[units.pop()] if units else 1.0


def in_remarks(remarks: Sequence[str], other_titles: Sequence[str], name: str) -> Marks:
    """Return what titles and comments say. `other_titles` are those above columns that are not x, y and z.

    A file that holds voxel indices is refused.
    """
    systems = [match[1] for match in map(_SLICER_SYSTEM.fullmatch, remarks) if match]
    systems = [_SLICER_CODES.get(system, system) for system in systems]
    words = _plain_words(" ".join([*other_titles, *systems]))
    if re.search(_VOXEL_WORDS, words) and "mm" not in words.split():
        raise VoxwarpError(f"{name}: its columns are titled as voxel indices, and points must be in mm")
    marked = {_mark_in(remark) for remark in (*remarks, *systems)} - {None}
    unit = _unit_in(remarks, name)
    if len(marked) == 1:
        return Marks(ras=marked.pop(), unit=unit)
    doubtful = [remark for remark in remarks if re.search(_DOUBTFUL_WORDS, remark)]
    # Three titles other than x, y and z may mean other axes.
    doubtful += [line for line in other_titles if len(re.findall(r"[^\s,;]+", line)) == 3]
    return Marks(doubt=f"it says {doubtful[0][:60]!r}" if doubtful else "", unit=unit)


def _coordsystem_of(table: Path) -> Path | None:
    """Return the coordsystem.json of a BIDS table: the one beside it that shares most entities."""
    entities = bids.entities_of(table)
    applying = [
        path
        for path in table.parent.glob("*coordsystem.json")
        if bids.entities_of(path).items() <= entities.items()
        and bids.entities_of(path).get("space") == entities.get("space")
    ]
    return max(sorted(applying), key=lambda path: len(bids.entities_of(path)), default=None)


def beside(name: str) -> Marks | None:
    """Return what BIDS says of a table of electrodes or optodes, or None if it has no coordsystem.json."""
    table = Path(name)
    kinds = {"electrodes": ("iEEG", "EEG", "EMG"), "optodes": ("NIRS",)}.get(bids.suffix_of(table), ())
    if not (kinds and (path := _coordsystem_of(table))):
        return None
    entries = bids.read_sidecar(path)
    kind = next((kind for kind in kinds if f"{kind}CoordinateUnits" in entries), kinds[0])
    unit, system = (str(entries.get(f"{kind}Coordinate{key}", "n/a")) for key in ("Units", "System"))
    if unit == "n/a":
        note(f"{path}: gives no {kind}CoordinateUnits, so {name} is taken to be in mm", doubtful=True)
    elif unit not in MILLIMETRES:
        raise VoxwarpError(
            f"{path}: its {kind}CoordinateUnits are {unit!r}, and points must be in m, cm or mm"
        )
    elif unit != "mm":
        note(f"{name} is in {unit}, as {path.name} says, and so is the result; keep such a file with it")
    is_ras = _BIDS_RAS.fullmatch(system)
    doubt = "" if is_ras else f"{path.name} says {system!r}, which may not be any image's space"
    return Marks(True if is_ras else None, doubt, MILLIMETRES.get(unit, 1.0), str(path))
