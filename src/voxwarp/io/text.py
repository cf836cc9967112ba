"""Reading text files and tables of numbers as people save them.

That allows any encoding with a byte order mark, any line ending, and most separators. Wherever a function
takes a `name` or a `place` beside the text itself, that says in a refusal where the text came from.
"""

import codecs
import contextlib
import math
import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.io.compression import reading
from voxwarp.io.selectors import parse_selector
from voxwarp.limits import MAX_TEXT_BYTES, MAX_VOLUMES

STANDARD_OUTPUT = ("-", "stdout", "stdout:")
STANDARD_INPUT = ("-", "stdin", "stdin:", "1D:stdin")
# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_DOS_END_OF_FILE = "\x1a"
_LARGEST_NUMBER = 1e38  # just under the largest float32
_LONGEST_PATH = 255  # characters; a longer name is not looked up as a pipe
_SHORT_TITLE = 16  # characters
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eEdD][-+]?\d++)?", re.ASCII)
_HEXADECIMAL = re.compile(r"[-+]?0x[0-9a-f]++\.?[0-9a-f]*+p[-+]?\d{1,4}", re.ASCII | re.I)
_WORD = re.compile(r"[^\s,;\"']+")
_LIKE_A_NUMBER = re.compile(r"[-+\u2212]?(\.?\d|nan$|inf)", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NAME\?|(?:VALUE|REF|DIV/0|NUM|NULL)!)")  # not a comment
_SELECTORS = re.compile(r"(?:\[([^][]*)\])?(?:\{([^{}]*)\})?('?)$")  # [columns]{rows}'


def read_bytes(name: str) -> bytes:
    """Return the contents of a file, a pipe or standard input.

    It stops one byte past MAX_TEXT_BYTES, which is enough for `lines_of` to refuse them.
    """
    with reading(name):
        if name in STANDARD_INPUT:
            return sys.stdin.buffer.read(MAX_TEXT_BYTES + 1)
        with open(name, "rb") as file:
            return file.read(MAX_TEXT_BYTES + 1)


def read_lines(name: str) -> list[str]:
    """Return the lines of a text file, a pipe or standard input, without their endings."""
    return lines_of(read_bytes(name), name)


class Decoded(NamedTuple):
    """A file's text, and how it was encoded."""

    text: str
    codec: str
    mark: bytes  # the byte order mark that it began with, if any

    def encoded(self, utf8: bytes) -> bytes:
        """Return other text, which is in UTF-8, as the file had its own."""
        return self.mark + (utf8 if self.codec == "utf-8" else utf8.decode().encode(self.codec))


def _encoding_of(raw: bytes) -> tuple[str, bytes]:
    """Return the codec that a file's first bytes call for, which by default is UTF-8, and its mark."""
    for mark, codec in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return codec, mark
    if raw[:2].count(0) == 1:  # UTF-16 without its mark
        return "utf-16-le" if raw[0] else "utf-16-be", b""
    return "utf-8", b""


def decoded(raw: bytes, name: str) -> Decoded:
    """Decode a file's contents. Refuse one that is too large, or is not text."""
    if len(raw) > MAX_TEXT_BYTES:
        raise VoxwarpError(f"{name}: is larger than the {MAX_TEXT_BYTES >> 20} MiB allowed for text")
    codec, mark = _encoding_of(raw)
    # Bytes of an old code page survive, in comments or in the names of files.
    errors = "surrogateescape" if codec == "utf-8" else "strict"
    try:
        text = raw.decode(codec, errors)
    except UnicodeDecodeError:
        text = None
    if text is None or "\0" in text:
        raise VoxwarpError(f"{name}: is not a text file")
    return Decoded(text.removesuffix(_DOS_END_OF_FILE).replace("\N{BYTE ORDER MARK}", ""), codec, mark)


def lines_of(raw: bytes, name: str) -> list[str]:
    """Return the lines of a file's contents, without their endings."""
    return re.split(r"\r\n|\r|\n", decoded(raw, name).text)


def _fields(line: str, place: str) -> list[str]:
    """Split a row at its commas, semicolons or spaces, and drop the quotes around each field.

    A comma between digits is refused if something else separates the fields, or if it is inside quotes. It is
    then a decimal comma or a thousands mark.
    """
    line = line.replace("\N{MINUS SIGN}", "-").strip()
    other_separator_or_quoted_comma = r'[^,\s"]"?[\s;]+"?[^,\s"]|"[^",]*\d,\d[^",]*"'
    if re.search(r"\d,\d", line) and re.search(other_separator_or_quoted_comma, line):
        raise VoxwarpError(
            f"{place}: commas stand inside numbers; write decimal points and no thousands marks"
        )
    return [field.strip("\"'") for field in re.split(r"\s*+[,;]\s*+|\s++", line.rstrip(",; \t"))]


def _is_title(line: str) -> bool:
    """Return whether a line starts with a word, and at most half of what it holds is numbers.

    A row of numbers with one slip in it must not pass for a title.
    """
    are_numbers = (bool(_LIKE_A_NUMBER.match(word[0])) for word in _WORD.finditer(line))
    starts_with_word = not next(are_numbers, True)
    if not starts_with_word:  # true of most lines, whose other fields then need no look
        return False
    rest = list(are_numbers)
    return 2 * sum(rest) <= 1 + len(rest)


def remarks(lines: Iterable[str]) -> list[str]:
    """Return all that the lines hold besides rows of numbers: titles, entries and comments.

    Each is given once, with single spaces, and with no # at either end.
    """
    found = []
    for line in lines:
        before_comment, _, comment = line.partition("#")
        remark = line if _is_title(before_comment) else comment
        words = remark.strip("#").split()
        if words:
            found.append(" ".join(words))
    return list(dict.fromkeys(found))


def _check_title(line: str, place: str) -> None:
    """Refuse a title that names the three axes out of order, such as "y x z"."""
    for axes in ("xyz", "ras", "lps"):
        names = re.findall(rf"(?<![a-z])[{axes}](?![a-z])", line.lower())
        is_out_of_order = sorted(names) == sorted(axes) and names != list(axes)
        # In a longer line, lone letters such as "a" and "s" need not be axes.
        must_be_axes = axes == "xyz" or len(line.strip()) < _SHORT_TITLE
        if is_out_of_order and must_be_axes:
            raise VoxwarpError(
                f"{place}: the columns are titled {', '.join(names)}; they must run {', '.join(axes)}"
            )


def parse_number(field: str, place: str) -> float:
    """Return the number in a field, or refuse it if float32 could not hold it.

    Fortran's 1D3 means 1e3. Some builds of FSL print C's hexadecimal form, in which 0x1.8p+2 is 6.
    """
    value = math.nan
    if _NUMBER.fullmatch(field):
        value = float(field.lower().replace("d", "e"))
    elif _HEXADECIMAL.fullmatch(field):
        with contextlib.suppress(OverflowError):
            value = float.fromhex(field)
    if abs(value) <= _LARGEST_NUMBER:
        return value
    if re.match(r"\d+[@*][-+.\d]", field):
        raise Unsupported(f"{place}: voxwarp does not read AFNI's repeat count {field[:40]!r} in a file")
    raise VoxwarpError(f"{place}: {field[:40]!r} is not a finite number")


def parse_row(text: str, place: str) -> list[float]:
    """Return the numbers in a line. A comment or an empty line has none."""
    line = text.partition("#")[0]
    if error := _SPREADSHEET_ERROR.match(text, len(line)):
        raise VoxwarpError(f"{place}: holds the spreadsheet error {error[0]}")
    if not re.search(r"[^\s,;\"]", line):
        return []
    return [parse_number(field, place) for field in _fields(line, place)]


def first_row(lines: Iterable[str], name: str) -> int:
    """Return how many lines of titles, comments and nothing come before the first row of numbers."""
    for number, text in enumerate(lines):
        line, place = text.partition("#")[0], f"{name}, line {number + 1}"
        if _is_title(line) and not _SPREADSHEET_ERROR.match(text, len(line)):
            _check_title(line, place)
        elif parse_row(text, place):
            return number
    raise VoxwarpError(f"{name}: holds no numbers")


def parse_rows(lines: Iterable[str], name: str) -> list[tuple[int, list[float]]]:
    """Return each row of numbers, paired with the number of its line, counted from 1.

    Comments, empty lines, and titles above the first row are skipped.
    """
    lines = list(lines)
    numbers = range(first_row(lines, name) + 1, len(lines) + 1)
    return [(n, row) for n in numbers if (row := parse_row(lines[n - 1], f"{name}, line {n}"))]


def text_file_of(name: str) -> str:
    """Return `name` without AFNI's [columns], {rows} and transposing quote, unless a file has that name."""
    return name if os.path.exists(name) else _SELECTORS.sub("", name, count=1)


def is_pipe(name: str) -> bool:
    """Return whether `name` is standard input or a named pipe, which can be read only once."""
    if len(name) > _LONGEST_PATH:
        return False
    return name in STANDARD_INPUT or Path(name).is_fifo()


def is_inline(name: str) -> bool:
    """Return whether `name` is AFNI's `1D: 1 2 3`, which holds the numbers themselves."""
    return name.startswith("1D:") and text_file_of(name) not in STANDARD_INPUT and not os.path.isfile(name)


def _inline_table(text: str, name: str) -> NDArray[np.float64]:
    """Return the table (row, column) that AFNI's `1D:` text holds.

    The numbers form a column, and | or a backslash starts the next. 3@0 and 3*0 are three zeros.
    """
    columns = []
    for part in re.split(r"[|\\]", text.removeprefix("1D:")):
        column: list[float] = []
        for word in part.replace(",", " ").split():
            repeats = re.match(r"(\d{1,9})[@*]", word)
            count = int(repeats[1]) if repeats else 1
            if len(column) + count > MAX_VOLUMES:
                raise VoxwarpError(f"{name[:200]}: holds more than {MAX_VOLUMES} numbers in a column")
            number = word[repeats.end() :] if repeats else word
            column += [parse_number(number, name)] * count
        if column:
            columns.append(column)
    if len({len(column) for column in columns}) != 1:
        raise VoxwarpError(f"{name}: must hold numbers, and as many in each column")
    return np.array(columns).T


def parse_table(lines: Iterable[str], name: str) -> NDArray[np.float64]:
    """Return the numbers in some lines as a table (row, column). Refuse rows of different lengths."""
    rows = parse_rows(lines, name)
    first_number, first_row = rows[0]
    for number, row in rows:
        if len(row) != len(first_row):
            raise VoxwarpError(
                f"{name}, line {number}: {len(row)} numbers, where line {first_number} has {len(first_row)}"
            )
    return np.array([row for _, row in rows])


def selectors_of(name: str) -> tuple[str | None, str | None, bool]:
    """Return the text inside the [columns] and {rows} at the end of `name`, and whether a quote transposes.

    A selector that is absent gives None.
    """
    selectors = _SELECTORS.fullmatch(name, len(text_file_of(name)))
    assert selectors
    return selectors[1], selectors[2], bool(selectors[3])


def selected(table: NDArray[Any], name: str) -> NDArray[Any]:
    """Return the part of a table (row, column) that the selectors at the end of `name` ask for."""
    columns, rows, transposed = selectors_of(name)
    if columns is not None:
        table = table.take(parse_selector(columns, table.shape[1], (), name), axis=1)
    if rows is not None:
        table = table.take(parse_selector(rows, table.shape[0], (), name), axis=0)
    return table.T if transposed else table


def read_table(name: str) -> NDArray[np.float64]:
    """Return the table (row, column) in a file, standard input or `1D:` text, after its selectors."""
    path = text_file_of(name)
    if is_inline(name):
        return selected(_inline_table(path, name), name)
    return selected(parse_table(read_lines(path), name), name)


def format_table(table: Iterable[Iterable[float]], digits: int = 6, width: int = 14) -> str:
    """Return a table as text, in the columns of AFNI's .1D files."""
    # Adding 0 turns -0.0 into 0.0.
    return "".join("".join(f" {value + 0:{width}.{digits}g}" for value in row) + "\n" for row in table)
