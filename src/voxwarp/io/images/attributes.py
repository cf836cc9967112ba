"""AFNI's attributes: as HEAD text, as the XML of a NIfTI extension, and as a Header's notes.

The notes are what a dataset says beyond its grid and type: labels, statistics, space, timing and history.
"""

import codecs
import re
from dataclasses import replace
from typing import TypeAlias

from voxwarp.errors import VoxwarpError
from voxwarp.io.selectors import unescaped
from voxwarp.messages import warn
from voxwarp.volume import Header, Statistic

# In a string, "~" separates the items of a list.
Attributes: TypeAlias = dict[str, str | list[int] | list[float]]

TABLES = ("VALUE_LABEL_DTABLE", "ATLAS_LABEL_TABLE")
_OF_EACH_VOLUME = {"BRICK_LABS", "BRICK_STATSYM", "BRICK_STATAUX"}
_FIRST_STATISTIC = 2  # AFNI's codes for statistics start here, as NIfTI's do
_FIRST_OTHER_INTENT = 1000  # NIfTI's codes from here on are not statistics
# The statistics in the order of their codes, each with its number of parameters.
STATISTICS = {
    "Correl": 3,
    "Ttest": 1,
    "Ftest": 2,
    "Zscore": 0,
    "Chisq": 1,
    "Beta": 2,
    "Binom": 2,
    "Gamma": 2,
    "Poisson": 1,
}
PARAMETER_COUNTS = dict(enumerate(STATISTICS.values(), _FIRST_STATISTIC))  # by code

_HEAD_ENTRY = re.compile(
    rb"\s*type\s*=\s*(string|integer|float)-attribute\s+name\s*=\s*(\S+)\s+count\s*=\s*(\d{1,9})\s*"
)
_XML_ENTRY = re.compile(r"<AFNI_atr\b([^<>]*)>([^<]*)</AFNI_atr>")
_XML_ESCAPES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&apos;", "\n": "&#x0a;", "\r": "&#x0d;"}
)
_XML_PIECE = 999  # characters; AFNI splits long strings, and joins them when it reads
_NUMBERS_PER_LINE = 5  # in a HEAD file
_LARGEST_NUMBER = 1e38  # just under the largest float32
_UNITS_SECONDS = 77002  # AFNI's code for the unit of a time axis
# What AFNI puts in the places of an attribute that it does not use.
_UNUSED_INTEGER = -999
_UNUSED_FLOAT = -999999.0


def _text(raw: bytes) -> str:
    """Decode bytes as UTF-8, or as Latin-1 if they are not that."""
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _floats(words: list[str], attribute: str, name: str) -> list[float]:
    """Return the words of an attribute as numbers, or refuse the file `name`."""
    try:
        return [float(word) for word in words]
    except ValueError:
        raise VoxwarpError(f"{name}: attribute {attribute} holds something that is not a number") from None


def parse_head(raw: bytes, name: str) -> Attributes:
    """Return the attributes in the contents of a HEAD file. Integers are returned as floats."""
    attributes: Attributes = {}
    position = len(codecs.BOM_UTF8) if raw.startswith(codecs.BOM_UTF8) else 0
    if raw.count(b"\r\n") == raw.count(b"\n"):  # saved on Windows, which has lengthened its strings
        raw = raw.replace(b"\r\n", b"\n")
    end = len(raw.rstrip())
    while position < end:
        entry = _HEAD_ENTRY.match(raw, position)
        if not entry:
            line = raw.count(b"\n", 0, position) + 1
            raise VoxwarpError(f"{name}: not an AFNI header from line {line} on")
        key = _text(entry[2])
        count = int(entry[3])
        position = entry.end()
        if entry[1] == b"string":
            # A string is an opening quote and then `count` bytes, the last of which is "~".
            attributes[key] = _text(raw[position + 1 : position + 1 + count]).removesuffix("~")
            if raw.startswith(b"'", position):
                position += 1
            position += count
            complete = position <= len(raw)
        else:
            next_entry = raw.find(b"type", position)
            if next_entry < 0:
                next_entry = len(raw)
            attributes[key] = _floats(_text(raw[position:next_entry]).split(), key, name)
            complete = len(attributes[key]) == count
            position = next_entry
        if not complete:
            raise VoxwarpError(f"{name}: attribute {key} does not hold the {count} values it claims")
    return attributes


def format_head(attributes: Attributes) -> bytes:
    """Return the contents of a HEAD file. A list is written as integers if its first number is one."""
    entries = []
    for key, value in attributes.items():
        if isinstance(value, str):
            kind = "string"
            encoded = value.encode(errors="replace") + b"~"
            count = len(encoded)
            body = b"'" + encoded
        else:
            kind = "integer" if isinstance(value[0], int) else "float"
            count = len(value)
            rows = (value[first : first + _NUMBERS_PER_LINE] for first in range(0, count, _NUMBERS_PER_LINE))
            body = "\n".join("".join(f" {number:.9g}" for number in row) for row in rows).encode()
        entries.append(f"\ntype = {kind}-attribute\nname = {key}\ncount = {count}\n".encode() + body + b"\n")
    return b"".join(entries)


def parse_xml(raw: bytes, name: str) -> Attributes:
    """Return the attributes in the XML of AFNI's NIfTI extension.

    AFNI's dialect is not always well-formed XML, so it is scanned with patterns. Entities that a file
    declares are refused, and never expanded.
    """
    text = _text(raw)
    if "<!ENTITY" in text or "<!DOCTYPE" in text:
        raise VoxwarpError(f"{name}: its AFNI extension declares XML entities, which AFNI never writes")
    attributes: Attributes = {}
    for tag, body in _XML_ENTRY.findall(text):
        named = re.search(r"""(?:atr|AFNI)_name=["'](\w+)""", tag)
        if not named:
            continue
        key = named[1]
        if re.search(r"""ni_type=["']String""", tag):
            pieces = re.findall(r'"([^"]*)"', body)
            attributes[key] = unescaped("".join(pieces))
        else:
            attributes[key] = _floats(body.split(), key, name)
    return attributes


def without_stale(attributes: Attributes, raw: bytes, header: Header) -> Attributes:
    """Return an extension's attributes, less those of each volume if the count of volumes has changed.

    Programs such as nibabel keep the extension when they cut volumes from a file.
    """
    sizes = re.search(rb"""NIfTI_nums=["']\d+,\d+,\d+,(\d{1,9}),(\d{1,9}),""", raw)
    if not sizes or not attributes.keys() & _OF_EACH_VOLUME:
        return attributes
    count = max(int(sizes[1]), 1) * max(int(sizes[2]), 1)
    if count == header.count:
        return attributes
    labels = text_of(attributes, "BRICK_LABS")
    if _statistics(attributes) or not re.fullmatch(r"(#\d+~?)*", labels):  # #0 is AFNI's default
        warn(
            f"{header.name}: its AFNI extension is for {count} volumes, and it has {header.count}, "
            "so their labels and statistics are not used"
        )
    return {key: value for key, value in attributes.items() if key not in _OF_EACH_VOLUME}


def format_xml(attributes: Attributes, nifti_numbers: list[int]) -> bytes:
    """Return the contents of AFNI's NIfTI extension.

    `nifti_numbers` are the NIfTI header's sizes and then its datatype, which the extension repeats.
    """
    sizes = ",".join(map(str, nifti_numbers))
    lines = ["<?xml version='1.0' ?>", f'<AFNI_attributes\n  NIfTI_nums="{sizes}"\n  ni_form="ni_group" >']
    for key, value in attributes.items():
        if isinstance(value, str):
            kind = "String"
            clean = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", value)  # XML cannot hold these
            pieces = (clean[first : first + _XML_PIECE] for first in range(0, len(clean), _XML_PIECE))
            items = [f'"{piece.translate(_XML_ESCAPES)}"' for piece in pieces]
        else:
            kind = "int" if isinstance(value[0], int) else "float"
            items = [f"{number:.9g}" for number in value]
        lines.append(f'<AFNI_atr\n  ni_type="{kind}"\n  ni_dimen="{len(items)}"\n  atr_name="{key}" >')
        lines += [f" {item}" for item in items]
        lines.append("</AFNI_atr>")
    return "\n".join([*lines, "</AFNI_attributes>\n"]).encode(errors="replace") + b"\0"


def text_of(attributes: Attributes, key: str) -> str:
    """Return a string attribute, or "" if it is absent or holds numbers."""
    value = attributes.get(key)
    return value if isinstance(value, str) else ""


def numbers_of(attributes: Attributes, key: str) -> list[float]:
    """Return an attribute's numbers, or none if it is absent, is text, or has one that is not finite."""
    value = attributes.get(key, "")
    if isinstance(value, str) or not all(abs(number) < _LARGEST_NUMBER for number in value):
        return []
    return list(value)


def _statistics(attributes: Attributes) -> dict[int, Statistic]:
    """Return the code and parameters of each volume that is a statistic, keyed by the volume's index.

    BRICK_STATSYM spells them, as in "none;Ttest(12)". BRICK_STATAUX, which wins, has a run of numbers for
    each: the volume, the code, the number of parameters, and then the parameters.
    """
    found: dict[int, Statistic] = {}
    for volume, symbol in enumerate(text_of(attributes, "BRICK_STATSYM").split(";")):
        kind, _, rest = symbol.partition("(")
        if kind in STATISTICS:
            parameters = re.findall(r"\d{1,20}(?:\.\d*)?(?:e[-+]?\d\d?)?", rest)
            code = _FIRST_STATISTIC + list(STATISTICS).index(kind)
            found[volume] = (code, tuple(map(float, parameters)))
    numbers = numbers_of(attributes, "BRICK_STATAUX")
    start = 0
    while start + 3 <= len(numbers):
        volume, code, count = (max(0, int(n)) for n in numbers[start : start + 3])
        found[volume] = (code, tuple(numbers[start + 3 : start + 3 + count]))
        start += 3 + count
    return found


def with_notes(header: Header, attributes: Attributes) -> Header:
    """Return `header` with what the attributes say of labels, statistics, space, slice timing and history."""
    joined_labels = text_of(attributes, "BRICK_LABS")
    labels = []
    if joined_labels:
        labels = joined_labels.split("~")[: header.count]
        labels += [f"#{volume}" for volume in range(len(labels), header.count)]
    slice_times = numbers_of(attributes, "TAXIS_OFFSETS")
    statistics = {
        volume: (code, parameters)
        for volume, (code, parameters) in _statistics(attributes).items()
        if volume < header.count and code < _FIRST_OTHER_INTENT
    }
    return replace(
        header,
        grid=replace(header.grid, space=text_of(attributes, "TEMPLATE_SPACE") or header.grid.space),
        labels=tuple(labels),
        statistics=statistics or header.statistics,
        tables={key: text_of(attributes, key) for key in TABLES if text_of(attributes, key)},
        slice_times=tuple(slice_times) if len(slice_times) == header.grid.shape[2] else header.slice_times,
        history=text_of(attributes, "HISTORY_NOTE"),
    )


def one_line(text: str) -> str:
    """Return text without control characters or "~", so that it can be one item of a string attribute."""
    return re.sub(r"[\x00-\x1f]", " ", text).replace("~", "*")


def notes_of(header: Header) -> Attributes:
    """Return the attributes that record a header's space, labels, statistics, timing and history."""
    attributes: Attributes = {"TEMPLATE_SPACE": one_line(header.grid.space), **header.tables}
    if header.tables:
        attributes["INT_CMAP"] = [1]  # asks AFNI for a colour map of whole numbers
    if header.history:
        attributes["HISTORY_NOTE"] = header.history
    if any(header.labels):
        attributes["BRICK_LABS"] = "~".join(map(one_line, header.labels))
    if header.statistics:
        numbers: list[float] = []
        for volume, (code, parameters) in header.statistics.items():
            numbers += map(float, (volume, code, len(parameters), *parameters))
        attributes["BRICK_STATAUX"] = numbers
    if header.tr is not None and header.count > 1:
        grid = header.grid.snapped()
        slice_axis = grid.world_axes[2]
        first_slice_mm = float(grid.affine[slice_axis, 3])
        slice_step_mm = float(grid.affine[slice_axis, 2])
        attributes["TAXIS_NUMS"] = [
            header.count,
            len(header.slice_times),
            _UNITS_SECONDS,
            *[_UNUSED_INTEGER] * 5,
        ]
        attributes["TAXIS_FLOATS"] = [
            float(header.start_time),
            header.tr,
            0.0,  # the duration of the acquisition, which is not known
            first_slice_mm,
            slice_step_mm,
            *[_UNUSED_FLOAT] * 3,
        ]
        if header.slice_times:
            attributes["TAXIS_OFFSETS"] = list(header.slice_times)
    return attributes
