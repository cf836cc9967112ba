"""Text files as people save them: any encoding with a mark, any line ending, most separators."""

import codecs
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.io.compression import reading
from voxwarp.io.selectors import parse_selector
from voxwarp.limits import MAX_TEXT_BYTES, MAX_VOLUMES

STANDARD_OUTPUT = ("-", "stdout", "stdout:")
STANDARD_INPUT = ("-", "stdin", "stdin:", "1D:stdin")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++)?", re.ASCII)
_WORD, _LIKE_A_NUMBER = re.compile(r"[^\s,;\"']+"), re.compile(r"[-+\u2212]?(\.?\d|nan$|inf)", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NAME\?|(?:VALUE|REF|DIV/0|NUM|NULL)!)")  # not a comment
_SELECTORS = re.compile(r"(?:\[([^][]*)\])?(?:\{([^{}]*)\})?('?)$")


def read_bytes(name: str) -> bytes:
    """Up to one more than MAX_TEXT_BYTES, from a file, a pipe or standard input."""
    with reading(name):
        if name in STANDARD_INPUT:
            return sys.stdin.buffer.read(MAX_TEXT_BYTES + 1)
        with open(name, "rb") as file:
            return file.read(MAX_TEXT_BYTES + 1)


def read_lines(name: str) -> list[str]:
    return lines_of(read_bytes(name), name)


def lines_of(raw: bytes, name: str) -> list[str]:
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
    numeric = (bool(_LIKE_A_NUMBER.match(word[0])) for word in _WORD.finditer(line))
    if next(numeric, True):  # most lines start with a number
        return False
    rest = list(numeric)
    return 2 * sum(rest) <= 1 + len(rest)


def remarks(lines: Iterable[str]) -> list[str]:
    """All that the lines hold besides rows of numbers: titles, entries and comments."""
    found = (line if _is_title(line.partition("#")[0]) else line.partition("#")[2] for line in lines)
    return list(dict.fromkeys(filter(None, (" ".join(text.strip("#").split()) for text in found))))


def _check_title(line: str, place: str) -> None:
    for axes in ("xyz", "ras", "lps"):
        names = re.findall(rf"(?<![a-z])[{axes}](?![a-z])", line.lower())
        if (
            sorted(names) == sorted(axes)
            and names != list(axes)
            and (axes == "xyz" or len(line.strip()) < 16)
        ):
            raise VoxwarpError(
                f"{place}: the columns are titled {', '.join(names)}; they must run {', '.join(axes)}"
            )


def parse_number(field: str, place: str) -> float:
    """`place` names the file and line, for the message."""
    if not _NUMBER.fullmatch(field) or abs(value := float(field.lower().replace("d", "e"))) > 1e38:
        raise VoxwarpError(f"{place}: {field[:40]!r} is not a finite number")
    return value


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
        rows.append((number, [parse_number(field, place) for field in _fields(line, place)]))
    if not rows:
        raise VoxwarpError(f"{name}: holds no numbers")
    return rows


def text_file_of(name: str) -> str:
    """`name` without AFNI's [columns], {rows} and transposing quote, unless they are part of it."""
    return name if os.path.exists(name) else _SELECTORS.sub("", name, count=1)


def is_pipe(name: str) -> bool:
    """Whether it can be read only once."""
    return name in STANDARD_INPUT or Path(name).is_fifo() if len(name) < 256 else False


def is_inline(name: str) -> bool:
    """Whether it is AFNI's `1D: 1 2 3`, which holds the numbers themselves."""
    return name.startswith("1D:") and text_file_of(name) not in STANDARD_INPUT and not os.path.isfile(name)


def _inline_table(text: str, name: str) -> NDArray[np.float64]:
    """The numbers form a column, and | or a backslash starts the next. 3@0 is three zeros."""
    columns = []
    for part in re.split(r"[|\\]", text.removeprefix("1D:")):
        column: list[float] = []
        for word in part.replace(",", " ").split():
            repeats = re.match(r"(\d{1,9})[@*]", word)
            count = int(repeats[1]) if repeats else 1
            if len(column) + count > MAX_VOLUMES:
                raise VoxwarpError(f"{name[:200]}: holds more than {MAX_VOLUMES} numbers in a column")
            column += [parse_number(word[repeats.end() if repeats else 0 :], name)] * count
        columns += [column] * bool(column)
    if len({len(column) for column in columns}) != 1:
        raise VoxwarpError(f"{name}: must hold numbers, and as many in each column")
    return np.array(columns).T


def parse_table(lines: Iterable[str], name: str) -> NDArray[np.float64]:
    rows = parse_rows(lines, name)
    for number, row in rows:
        if len(row) != len(rows[0][1]):
            raise VoxwarpError(
                f"{name}, line {number}: {len(row)} numbers, where line {rows[0][0]} has {len(rows[0][1])}"
            )
    return np.array([row for _, row in rows])


def selectors_of(name: str) -> tuple[str | None, str | None, bool]:
    """What the end of `name` asks for: the text inside [columns] and {rows}, and whether to transpose."""
    selectors = _SELECTORS.fullmatch(name, len(text_file_of(name)))
    assert selectors
    return selectors[1], selectors[2], bool(selectors[3])


def selected(table: NDArray[Any], name: str) -> NDArray[Any]:
    """The part of a table (row, column) that the selectors at the end of `name` ask for."""
    columns, rows, transposed = selectors_of(name)
    for axis, selector in ((1, columns), (0, rows)):
        if selector is not None:
            table = table.take(parse_selector(selector, table.shape[axis], (), name), axis)
    return table.T if transposed else table


def read_table(name: str) -> NDArray[np.float64]:
    """(row, column), from a file, standard input or `1D:` text, after its selectors."""
    path = text_file_of(name)
    return selected(
        _inline_table(path, name) if is_inline(name) else parse_table(read_lines(path), name), name
    )


def format_table(table: Iterable[Iterable[float]], digits: int = 6, width: int = 14) -> str:
    """In the columns of AFNI's .1D files."""
    return "".join("".join(f" {value + 0:{width}.{digits}g}" for value in row) + "\n" for row in table)
