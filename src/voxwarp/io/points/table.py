"""Points as text: rows of three numbers, or a table whose titles say which columns are the coordinates."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.io import text
from voxwarp.io.points import marks
from voxwarp.io.points.cells import BLOCK_ROWS, Cells, line_bounds, plain_cells, with_values
from voxwarp.io.points.file import Coordinates, PointFile, Rewriting
from voxwarp.io.points.marks import Marks
from voxwarp.messages import note

DIGITS, AFNI_DIGITS = 7, 6

# Such as x, "Y", z (mm), or Slicer's r, a and s.
_AXIS_TITLE = re.compile(rf"\W*([xyzraslp])(?:[\s_]*[(\[]?({'|'.join(marks.MILLIMETRES)})[)\]]?)?\W*", re.I)
_SPACES = " +"
_SEPARATORS = ("\t", ",", ";", _SPACES)  # patterns, in the order tried
_TITLE_LINES = 50  # titles and comments are looked for in this many lines
_SLICER_TITLES = re.compile(r"(?i)\s*#\s*columns\s*=\s*")
_UNKNOWN = ("n/a", "na", "nan", "")  # as BIDS, R and spreadsheets leave a coordinate out

# For a line and its place in messages: the spans of its x, y and z, and their values; or None for no point.
RowReader = Callable[[str, str], tuple[list[tuple[int, int]], list[float]] | None]


class _Titles(NamedTuple):
    """The line of a table that names its coordinates' columns."""

    number: int  # counted from 0
    separator: str  # the pattern between cells
    cells: list[str]
    columns: list[int]  # of x, y and z
    axes: str  # "xyz", "ras" or "lps"
    unit: str  # or "" if they give none
    are_slicers: bool  # they stand in a comment, and its rows may have more cells


def _spans(line: str, separator: str) -> list[tuple[int, int]]:
    """Return where each cell of a line starts and ends.

    Nothing inside double quotes separates cells, and nor do spaces at either end of the line.
    """
    spans, start = [], 0
    for match in re.finditer(rf'"(?:[^"]|"")*"|({separator})', line):
        is_margin = separator == _SPACES and (match.start() == 0 or match.end() == len(line))
        if match[1] and not is_margin:
            spans.append((start, match.start()))
            start = match.end()
    return [*spans, (start, len(line))]


def _cells(line: str, separator: str) -> list[str]:
    return [line[start:end] for start, end in _spans(line, separator)]


def _is_row(line: str) -> bool:
    """Return whether a line is neither empty nor a comment. A spreadsheet's #N/A or #REF! is no comment."""
    return bool(re.search(r"[^\s,;\"]", line)) and not re.match(r"\s*#(?![A-Z/0]+[!?]|N/A)", line)


def _titles_in(line: str, number: int, name: str) -> _Titles | None:
    comment = _SLICER_TITLES.match(line)
    if not (comment or _is_row(line)):
        return None
    for separator in _SEPARATORS:
        cells = _cells(line[comment.end() :] if comment else line, separator)
        matches = [_AXIS_TITLE.fullmatch(cell) for cell in cells]
        letters = [match[1].lower() if match else "" for match in matches]
        for axes in ("xyz", "ras", "lps"):
            # Among other titles, a lone r, a or s could be anything, so these must stand together.
            if not (
                set(axes) <= set(letters) if axes == "xyz" else axes in "".join(one or " " for one in letters)
            ):
                continue
            if any(letters.count(axis) > 1 for axis in axes):
                raise VoxwarpError(
                    f"{name}, line {number + 1}: {axes[0]}, {axes[1]} or {axes[2]} titles two columns"
                )
            columns = [letters.index(axis) for axis in axes]
            units = {match[2].lower() for match in (matches[n] for n in columns) if match and match[2]}
            if len(units) > 1:
                raise VoxwarpError(
                    f"{name}, line {number + 1}: the coordinates are titled with different units"
                )
            return _Titles(number, separator, cells, columns, axes, "".join(units), bool(comment))
    return None


def _find_titles(lines: list[str], name: str) -> _Titles | None:
    """Return the first line that names the coordinates' columns, or None. Other text may stand above it."""
    found = [titles for number, line in enumerate(lines) if (titles := _titles_in(line, number, name))]
    in_rows = [titles for titles in found if not titles.are_slicers]
    return next(iter(in_rows or found), None)


def _stripped(line: str, start: int, end: int) -> tuple[int, int]:
    """Return the span of a cell without the spaces and quotes around it."""
    cell = line[start:end]
    inner = cell.strip().strip('"').strip()
    start += cell.find(inner)
    return start, start + len(inner)


def _titled_row(titles: _Titles, line: str, place: str) -> tuple[list[tuple[int, int]], list[float]] | None:
    """Read a row under titles. One that leaves out all three coordinates gives no point."""
    if not _is_row(line):
        return None
    spans = [_stripped(line, *span) for span in _spans(line, titles.separator)]
    cells = [line[start:end].replace("\N{MINUS SIGN}", "-") for start, end in spans]
    width = max(titles.columns) + 1 if titles.are_slicers else len(titles.cells)
    has_spare = any(cells[width:]) and not titles.are_slicers  # empty ones do not count
    if len(cells) < width or has_spare:
        raise VoxwarpError(f"{place}: {len(cells)} cells, where the titles name {len(titles.cells)}")
    if all(cells[column].lower() in _UNKNOWN for column in titles.columns):
        return None
    return [spans[n] for n in titles.columns], [text.parse_number(cells[n], place) for n in titles.columns]


def _bare_row(line: str, place: str) -> tuple[list[tuple[int, int]], list[float]] | None:
    """Read a row of three numbers, which may have any separators, and a comment."""
    values = text.parse_row(line, place)
    if not values:
        return None
    if len(values) != 3:
        raise VoxwarpError(
            f"{place}: has {len(values)} columns, where points have 3; title them x, y and z among others"
        )
    return [word.span() for word in re.finditer(r"[^\s,;\"']+", line.partition("#")[0])], values


def _has_only_coordinates(titles: _Titles) -> bool:
    return titles.columns == [0, 1, 2] and not any(cell.strip() for cell in titles.cells[3:])


def _encoded(line: str) -> bytes:
    return line.encode(errors="surrogateescape")


class _Table:
    """A text file, in UTF-8 whatever it came in, with the cells that hold its points."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.file = text.decoded(text.read_bytes(text.text_file_of(name)), name)
        self.data = _encoded(self.file.text)
        self._bounds = line_bounds(self.data)
        self._count = len(self._bounds) - 1
        self.top = [self._line(number) for number in range(min(_TITLE_LINES, self._count))]
        self.titles = _find_titles(self.top, name)
        self._commented_rows: list[int] = []  # lines such as those of contacts named #1 and #2

    def _line(self, number: int) -> str:
        start, end = self._bounds[number : number + 2]
        return self.data[start:end].decode(errors="surrogateescape").rstrip("\r\n")

    def lines(self) -> list[str]:
        return list(map(self._line, range(self._count)))

    def _first_row(self) -> int:
        """Return the number of the line from which on there are no more titles."""
        if self.titles and not _has_only_coordinates(self.titles):
            return self.titles.number + 1
        return text.first_row(map(self._line, range(self._count)), self.name)

    def cells(self) -> Cells:
        """Return the points in the order of their rows."""
        titles, first = self.titles, self._first_row()
        read_row: RowReader = _bare_row
        if titles and not _has_only_coordinates(titles):
            separator = titles.separator.replace(_SPACES, "")
            columns, width, read_row = titles.columns, len(titles.cells), partial(_titled_row, titles)
        else:
            example = self._line(first).partition("#")[0] if first < self._count else ""
            separator, columns, width = "," if "," in example else ";" * (";" in example), [0, 1, 2], 3
        parts = []
        for start in range(first, self._count, BLOCK_ROWS):
            bounds = self._bounds[start : start + BLOCK_ROWS + 1]
            plain, is_plain = plain_cells(self.data, bounds, separator.encode(), columns, width)
            others = (self._other_row(start + int(n), read_row) for n in np.flatnonzero(~is_plain))
            parts += [plain, *filter(None, others)]
        if not any(len(part.values) for part in parts):
            raise VoxwarpError(f"{self.name}: holds no points")
        if self._commented_rows:
            note(
                f"{self.name}: rows that start with # are comments and are not moved, though "
                f"{len(self._commented_rows)} hold points, from line {self._commented_rows[0] + 1}",
                doubtful=True,
            )
        cells = Cells(*map(np.concatenate, zip(*parts, strict=True)))
        is_in_order = (np.diff(cells.starts[:, 0]) > 0).all()
        return cells if is_in_order else cells.rows(np.argsort(cells.starts[:, 0]))

    def _other_row(self, number: int, read_row: RowReader) -> Cells | None:
        line = self._line(number)
        if not (row := read_row(line, f"{self.name}, line {number + 1}")):
            if self.titles and not _has_only_coordinates(self.titles) and line.lstrip().startswith("#"):
                with suppress(VoxwarpError):
                    if read_row(line.replace("#", "_", 1), self.name):
                        self._commented_rows.append(number)
            return None
        spans, values = row
        starts, ends = (
            self._bounds[number] + np.array([[len(_encoded(line[:n])) for n in span] for span in spans]).T
        )
        return Cells(starts[None], ends[None], np.array([values]))

    def selected(self) -> NDArray[np.float64]:
        """Return the numbers (row, column) that the selectors at the end of the name pick.

        Cells are selected before they are parsed, so that the columns which are left out may hold words.
        """
        lines, titles, name = self.lines(), self.titles, self.name
        if not titles:
            return text.selected(text.parse_table(lines, name), name)
        rows = [_cells(line, titles.separator) for line in lines[titles.number + 1 :] if _is_row(line)]
        if len({len(row) for row in rows}) != 1:
            raise VoxwarpError(f"{name}: its rows do not all have the same number of cells")
        cells = text.selected(np.array(rows), name).tolist()
        return np.array([[text.parse_number(cell.strip().strip('"'), name) for cell in row] for row in cells])

    def _unit_column(self, titles: _Titles) -> list[str]:
        """Return what a column of units holds in the first row, as a remark. It may be another column's."""
        row = next(filter(_is_row, self.top[titles.number + 1 :]), "")
        return [
            f"its column {title} holds {cell}"
            for title, cell in zip(titles.cells, _cells(row, titles.separator), strict=False)
            if title.strip('" ').lower() in ("unit", "units")
        ]

    def marks(self) -> Marks:
        """Return what the top of the file says of its axes and unit, or else what BIDS does."""
        titles, other_titles = self.titles, []
        remarks = text.remarks(self.top[: titles.number] if titles else self.top)
        if titles:
            remarks += text.remarks(
                line for line in self.top[titles.number + 1 :] if line.lstrip().startswith("#")
            )
            remarks += [titles.axes] * (titles.axes != "xyz")
            remarks += self._unit_column(titles)
        else:  # whole lines of words may name the columns
            whole_lines = {" ".join(line.split()) for line in self.top}
            other_titles = [remark for remark in remarks if remark in whole_lines]
        found = marks.in_remarks(remarks, other_titles, self.name)
        if titles and titles.unit:
            found = found._replace(unit=marks.MILLIMETRES[titles.unit])
        if from_bids := marks.beside(text.text_file_of(self.name)):
            if titles and titles.unit and from_bids.unit != found.unit:
                raise VoxwarpError(f"{self.name}: its titles and {from_bids.source} give different units")
            return from_bids if found.ras is None else from_bids._replace(ras=found.ras)
        if titles and found.ras is None and not found.doubt:
            if titles.separator == "\t" and titles.cells[0].strip() == "name":
                return found._replace(doubt="BIDS tables are usually RAS")
            # Slicer wrote only RAS before it wrote the mark.
            if titles.are_slicers and self.name.lower().endswith(".fcsv"):
                return found._replace(ras=True)
        return found


def as_numbers(name: str, xyz: Coordinates, found: Marks | None = None, digits: int = DIGITS) -> PointFile:
    """Return points (point, 3) that are written again as bare numbers in columns, under any mark of RAS."""
    found = found or Marks()
    if xyz.shape[1] != 3:
        raise VoxwarpError(
            f"{name}: has {xyz.shape[1]} columns, where points have 3; title them x, y and z among others"
        )

    def rewritten(how: Rewriting) -> list[bytes]:
        mark = "# RAS\n" if found.ras and digits == DIGITS else ""
        return [(mark + text.format_table(how.move(xyz * found.unit) / found.unit, digits)).encode()]

    return _point_file(name, len(xyz), rewritten, found)


def _point_file(
    name: str, count: int, rewritten: Callable[[Rewriting], list[bytes]], found: Marks
) -> PointFile:
    also_read = (found.source,) if found.source else ()
    return PointFile(
        name=name, count=count, rewritten=rewritten, ras=found.ras, doubt=found.doubt, also_read=also_read
    )


def read_table(name: str, only_numbers: bool) -> PointFile:
    """Open a text file, standard input or `1D:` text. With selectors, or `only_numbers`, its form is lost."""
    digits = AFNI_DIGITS if only_numbers else DIGITS
    if text.is_inline(name):
        xyz = text.read_table(name)
        return as_numbers(name, xyz.T if xyz.shape == (3, 1) else xyz, digits=digits)
    table = _Table(name)
    if text.text_file_of(name) != name:
        return as_numbers(name, table.selected(), table.marks(), digits)
    cells, found = table.cells(), table.marks()
    if only_numbers:
        return as_numbers(name, cells.values, found, digits)

    def rewritten(how: Rewriting) -> list[bytes]:
        moved = how.move(cells.values * found.unit) / found.unit
        has_others = table.titles and not _has_only_coordinates(table.titles)
        data = with_values(table.data, cells._replace(values=moved), DIGITS, b"n/a" if has_others else b"nan")
        if not data.endswith((b"\n", b"\r")):
            data += b"\r\n" if b"\r\n" in data else b"\n"
        return [data if how.output is None else table.file.encoded(data)]

    return _point_file(name, len(cells.values), rewritten, found)
