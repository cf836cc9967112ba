"""AFNI's attributes: as HEAD text, as the XML of a NIfTI extension, and as a Header's notes."""

import html
import re
from dataclasses import replace
from typing import TypeAlias

from voxwarp.errors import VoxwarpError
from voxwarp.volume import Header, Statistic

# In a string, "~" separates the items of a list.
Attributes: TypeAlias = dict[str, str | list[int] | list[float]]

TABLES = ("VALUE_LABEL_DTABLE", "ATLAS_LABEL_TABLE")
# AFNI's statistic codes start at 2, as NIfTI's do; each has this many parameters.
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
PARAMETER_COUNTS = dict(enumerate(STATISTICS.values(), 2))

_HEAD_ENTRY = re.compile(
    rb"\s*type\s*=\s*(string|integer|float)-attribute\s+name\s*=\s*(\S+)\s+count\s*=\s*(\d{1,9})\s*"
)
_XML_ENTRY = re.compile(r"<AFNI_atr\b([^<>]*)>([^<]*)</AFNI_atr>")
_XML_ESCAPES = str.maketrans(
    {"&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&apos;", "\n": "&#x0a;", "\r": "&#x0d;"}
)
_XML_PIECE = 999  # AFNI splits long strings, and joins them when it reads


def _text(raw: bytes) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def _floats(words: list[str], attribute: str, name: str) -> list[float]:
    try:
        return [float(word) for word in words]
    except ValueError:
        raise VoxwarpError(f"{name}: attribute {attribute} holds something that is not a number") from None


def parse_head(raw: bytes, name: str) -> Attributes:
    attributes: Attributes = {}
    position, end = 3 * raw.startswith(b"\xef\xbb\xbf"), len(raw.rstrip())
    if raw.count(b"\r\n") == raw.count(b"\n"):  # saved on Windows, which has lengthened its strings
        raw = raw.replace(b"\r\n", b"\n")
        end = len(raw.rstrip())
    while position < end:
        entry = _HEAD_ENTRY.match(raw, position)
        if not entry:
            line = raw.count(b"\n", 0, position) + 1
            raise VoxwarpError(f"{name}: not an AFNI header from line {line} on")
        key, count, position = _text(entry[2]), int(entry[3]), entry.end()
        if entry[1] == b"string":
            attributes[key] = _text(raw[position + 1 : position + 1 + count]).removesuffix("~")
            position += count + raw.startswith(b"'", position)
            complete = position <= len(raw)
        else:
            following = raw.find(b"type", position)
            following = len(raw) if following < 0 else following
            attributes[key] = _floats(_text(raw[position:following]).split(), key, name)
            complete, position = len(attributes[key]) == count, following
        if not complete:
            raise VoxwarpError(f"{name}: attribute {key} does not hold the {count} values it claims")
    return attributes


def format_head(attributes: Attributes) -> bytes:
    entries = []
    for key, value in attributes.items():
        if isinstance(value, str):
            body = value.encode(errors="replace") + b"~"
            kind, count, body = "string", len(body), b"'" + body
        else:
            kind, count = "integer" if isinstance(value[0], int) else "float", len(value)
            rows = ("".join(f" {number:.9g}" for number in value[n : n + 5]) for n in range(0, count, 5))
            body = "\n".join(rows).encode()
        entries.append(f"\ntype = {kind}-attribute\nname = {key}\ncount = {count}\n".encode() + body + b"\n")
    return b"".join(entries)


def parse_xml(raw: bytes, name: str) -> Attributes:
    """AFNI's dialect is not always well-formed XML, so it is scanned; nothing is ever expanded."""
    text = _text(raw)
    if "<!ENTITY" in text or "<!DOCTYPE" in text:
        raise VoxwarpError(f"{name}: its AFNI extension declares XML entities, which AFNI never writes")
    attributes: Attributes = {}
    for tag, body in _XML_ENTRY.findall(text):
        if key := re.search(r"""(?:atr|AFNI)_name=["'](\w+)""", tag):
            if re.search(r"""ni_type=["']String""", tag):
                attributes[key[1]] = html.unescape("".join(re.findall(r'"([^"]*)"', body)))
            else:
                attributes[key[1]] = _floats(body.split(), key[1], name)
    return attributes


def format_xml(attributes: Attributes, nifti_numbers: list[int]) -> bytes:
    sizes = ",".join(map(str, nifti_numbers))
    lines = ["<?xml version='1.0' ?>", f'<AFNI_attributes\n  NIfTI_nums="{sizes}"\n  ni_form="ni_group" >']
    for key, value in attributes.items():
        if isinstance(value, str):
            clean = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", " ", value)
            pieces = (clean[n : n + _XML_PIECE] for n in range(0, len(clean), _XML_PIECE))
            kind, items = "String", [f'"{piece.translate(_XML_ESCAPES)}"' for piece in pieces]
        else:
            kind = "int" if isinstance(value[0], int) else "float"
            items = [f"{number:.9g}" for number in value]
        lines.append(f'<AFNI_atr\n  ni_type="{kind}"\n  ni_dimen="{len(items)}"\n  atr_name="{key}" >')
        lines += [*(f" {item}" for item in items), "</AFNI_atr>"]
    return "\n".join([*lines, "</AFNI_attributes>\n"]).encode(errors="replace") + b"\0"


def text_of(attributes: Attributes, key: str) -> str:
    value = attributes.get(key)
    return value if isinstance(value, str) else ""


def numbers_of(attributes: Attributes, key: str) -> list[float]:
    """Empty if the attribute is absent, is text, or is not finite."""
    value = attributes.get(key, "")
    return [] if isinstance(value, str) or not all(abs(n) < 1e38 for n in value) else list(value)


def _statistics(attributes: Attributes) -> dict[int, Statistic]:
    found: dict[int, Statistic] = {}
    for volume, symbol in enumerate(text_of(attributes, "BRICK_STATSYM").split(";")):
        kind, _, rest = symbol.partition("(")
        if kind in STATISTICS:
            parameters = re.findall(r"\d{1,20}(?:\.\d*)?(?:e[-+]?\d\d?)?", rest)
            found[volume] = (2 + list(STATISTICS).index(kind), tuple(map(float, parameters)))
    numbers, start = numbers_of(attributes, "BRICK_STATAUX"), 0
    while start + 3 <= len(numbers):
        volume, code, count = (max(0, int(n)) for n in numbers[start : start + 3])
        found[volume] = (code, tuple(numbers[start + 3 : start + 3 + count]))
        start += 3 + count
    return found


def with_notes(header: Header, attributes: Attributes) -> Header:
    """Add what the attributes say about labels, statistics, space, slice timing and history."""
    labels = text_of(attributes, "BRICK_LABS")
    items = labels.split("~")[: header.count] if labels else []
    slice_times = numbers_of(attributes, "TAXIS_OFFSETS")
    statistics = {
        n: kind for n, kind in _statistics(attributes).items() if n < header.count and kind[0] < 1000
    }
    return replace(
        header,
        grid=replace(header.grid, space=text_of(attributes, "TEMPLATE_SPACE") or header.grid.space),
        labels=(*items, *(f"#{n}" for n in range(len(items), header.count))) if items else (),
        statistics=statistics or header.statistics,
        tables={key: text_of(attributes, key) for key in TABLES if text_of(attributes, key)},
        slice_times=tuple(slice_times) if len(slice_times) == header.grid.shape[2] else header.slice_times,
        history=text_of(attributes, "HISTORY_NOTE"),
    )


def one_line(text: str) -> str:
    """A user's text, made safe to be one item of a string attribute."""
    return re.sub(r"[\x00-\x1f]", " ", text).replace("~", "*")


def notes_of(header: Header) -> Attributes:
    attributes: Attributes = {"TEMPLATE_SPACE": one_line(header.grid.space), **header.tables}
    if header.tables:
        attributes["INT_CMAP"] = [1]
    if header.history:
        attributes["HISTORY_NOTE"] = header.history
    if any(header.labels):
        attributes["BRICK_LABS"] = "~".join(map(one_line, header.labels))
    if header.statistics:
        records = ((n, code, len(values), *values) for n, (code, values) in header.statistics.items())
        attributes["BRICK_STATAUX"] = [float(number) for record in records for number in record]
    if header.tr is not None and header.count > 1:
        grid = header.grid.snapped()
        first_slice, _, _, slice_step = grid.affine[grid.world_axes[2], [3, 0, 1, 2]].tolist()
        attributes["TAXIS_NUMS"] = [header.count, len(header.slice_times), 77002, *[-999] * 5]  # seconds
        attributes["TAXIS_FLOATS"] = [
            float(header.start_time),
            header.tr,
            0.0,
            first_slice,
            slice_step,
            *[-999999.0] * 3,
        ]
        if header.slice_times:
            attributes["TAXIS_OFFSETS"] = list(header.slice_times)
    return attributes
