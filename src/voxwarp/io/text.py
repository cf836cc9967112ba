"""Text files as people save them: any encoding with a mark, any line ending, most separators."""

import codecs
import re
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.io.compression import reading
from voxwarp.io.names import is_file, parse_selector
from voxwarp.limits import MAX_TEXT_BYTES

STANDARD_INPUT = ("-", "stdin", "stdin:", "1D:stdin")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++)?", re.ASCII)
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NAME\?|(?:VALUE|REF|DIV/0|NUM|NULL)!)")  # not a comment
_SELECTORS = re.compile(r"(?:\[([^][]*)\])?(?:\{([^{}]*)\})?('?)$")


def read_lines(name: str) -> list[str]:
    with reading(name):
        if name in STANDARD_INPUT:
            raw = sys.stdin.buffer.read(MAX_TEXT_BYTES + 1)
        else:
            with open(name, "rb") as file:
                raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        raise VoxwarpError(f"{name}: is larger than the {MAX_TEXT_BYTES >> 20} MiB allowed for text")
    encoding = next((codec for mark, codec in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:2].count(0) == 1:  # UTF-16 without its mark
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        # Bytes of an old code page survive, in comments or in the names of files.
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8-sig" else "strict")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise VoxwarpError(f"{name}: is not a text file")
    return re.split(r"\r\n|\r|\n", text.removesuffix("\x1a").replace("\ufeff", ""))


def _fields(line: str, place: str) -> list[str]:
    line = line.replace("\u2212", "-").strip()
    if re.search(r"\d,\d", line) and re.search(r'[^,\s"]"?[\s;]+"?[^,\s"]|"[^",]*\d,\d[^",]*"', line):
        raise VoxwarpError(
            f"{place}: commas stand inside numbers; write decimal points and no thousands marks"
        )
    return [field.strip("\"'") for field in re.split(r"\s*+[,;]\s*+|\s++", line.rstrip(",; \t"))]


def _is_title(line: str) -> bool:
    """Words, mostly; a row of numbers with one slip in it must not pass for a title."""
    words = re.findall(r"[^\s,;\"']+", line)
    numeric = [bool(re.match(r"[-+\u2212]?(\.?\d|nan$|inf)", word, re.I)) for word in words]
    return bool(words) and not numeric[0] and 2 * sum(numeric) <= len(words)


def _check_title(line: str, place: str) -> None:
    names = re.findall(r"(?<![a-z])[xyz](?![a-z])", line.lower())
    if sorted(names) == ["x", "y", "z"] != names:
        raise VoxwarpError(f"{place}: the columns are titled {', '.join(names)}; they must run x, y, z")


def parse_rows(lines: Iterable[str], name: str) -> list[tuple[int, list[float]]]:
    """Each row of numbers, with the number of its line."""
    rows: list[tuple[int, list[float]]] = []
    for number, text in enumerate(lines, 1):
        line, place = text.partition("#")[0], f"{name}, line {number}"
        if error := _SPREADSHEET_ERROR.match(text, len(line)):
            raise VoxwarpError(f"{place}: holds the spreadsheet error {error[0]}")
        if not rows and _is_title(line):
            _check_title(line, place)
            continue
        if not re.search(r"[^\s,;\"]", line):
            continue
        fields = _fields(line, place)
        for field in fields:
            if not _NUMBER.fullmatch(field) or abs(float(field.lower().replace("d", "e"))) > 1e38:
                raise VoxwarpError(f"{place}: {field[:40]!r} is not a finite number")
        rows.append((number, [float(field.lower().replace("d", "e")) for field in fields]))
    if not rows:
        raise VoxwarpError(f"{name}: holds no numbers")
    return rows


def text_file_of(name: str) -> str:
    """`name` without AFNI's [columns], {rows} and transposing quote, unless they are part of it."""
    return name if is_file(Path(name)) else _SELECTORS.sub("", name, count=1)


def read_table(name: str) -> NDArray[np.float64]:
    path = text_file_of(name)
    rows = parse_rows(read_lines(path), name)
    for number, row in rows:
        if len(row) != len(rows[0][1]):
            raise VoxwarpError(
                f"{name}, line {number}: {len(row)} numbers, where line {rows[0][0]} has {len(rows[0][1])}"
            )
    table = np.array([row for _, row in rows])
    selectors = _SELECTORS.fullmatch(name, len(path))
    assert selectors
    for axis, selector in ((1, selectors[1]), (0, selectors[2])):
        if selector is not None:
            table = table.take(parse_selector(selector, table.shape[axis], (), name), axis)
    return table.T if selectors[3] else table


def format_table(table: Iterable[Iterable[float]], digits: int = 6) -> str:
    """In the columns of AFNI's .1D files."""
    return "".join("".join(f" {value + 0:14.{digits}g}" for value in row) + "\n" for row in table)
