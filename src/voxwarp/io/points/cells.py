"""Finding the cells that hold a table's coordinates, and putting others in their places.

Plain rows are taken in blocks with NumPy. Any other line is left to the caller, one at a time.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.intp]

_NEWLINE, _RETURN, _SPACE = b"\n\r "
_IN_A_NUMBER = np.zeros(256, bool)
_IN_A_NUMBER[list(b"0123456789+-.eE ")] = True
_LARGEST_NUMBER = 1e38
BLOCK_ROWS = 1 << 12  # few enough to stay in cache


class Cells(NamedTuple):
    """Where some points' x, y and z stand among a table's bytes, and their values. Each is (point, 3)."""

    starts: Indices
    ends: Indices
    values: NDArray[np.float64]

    def shifted(self, count: int) -> "Cells":
        """Return the cells of a table that has so many more bytes before them."""
        return Cells(self.starts + count, self.ends + count, self.values)

    def rows(self, chosen: slice | Indices) -> "Cells":
        return Cells(self.starts[chosen], self.ends[chosen], self.values[chosen])


def line_bounds(data: bytes) -> Indices:
    """Return where each line starts, and then where the data ends."""
    codes = np.frombuffer(data, np.uint8)
    is_end = codes == _NEWLINE
    if b"\r" in data:
        is_end[:-1] |= (codes[:-1] == _RETURN) & ~is_end[1:]
    return np.concatenate([[0], np.flatnonzero(is_end[:-1]) + 1, [len(data)]])


def _covered(starts: Indices, ends: Indices, size: int) -> NDArray[np.bool_]:
    """Return which of so many bytes lie in some ranges. Those must be in order, and must not overlap."""
    edges = np.concatenate([[0], np.stack([starts, ends], -1).reshape(-1), [size]])
    is_range = np.zeros(len(edges) - 1, bool)
    is_range[1::2] = True
    return np.repeat(is_range, np.diff(edges))


def plain_cells(
    data: bytes, lines: Indices, separator: bytes, columns: list[int], width: int
) -> tuple[Cells, NDArray[np.bool_]]:
    """Return the cells in some `columns` of the plain rows among some lines, and which lines those are.

    `lines` are their bounds. A plain row has `width` cells, no quote or comment, and ordinary numbers in
    those columns. An empty `separator` stands for any spaces.
    """
    offset, data, lines = int(lines[0]), data[lines[0] : lines[-1]], lines - lines[0]
    codes = np.frombuffer(data + b" ", np.uint8)
    is_word = codes > _SPACE
    is_plain = np.ones(len(lines) - 1, bool)
    if separator:
        is_separator = codes == separator[0]
        is_word &= ~is_separator
    edges = np.flatnonzero(np.diff(is_word, prepend=False))
    word_starts, word_ends = edges[::2], edges[1::2]
    for mark in (b'"', b"#"):
        if mark in data:
            is_plain[np.searchsorted(lines, np.flatnonzero(codes == mark[0]), "right") - 1] = False

    # Find the one word in each of those columns. The lines that have no such word drop out.
    first_word = np.searchsorted(word_starts, lines)
    if separator:
        separators = np.flatnonzero(is_separator)
        first_separator = np.searchsorted(separators, lines)
        is_plain &= np.diff(first_separator) == width - 1
        rows = np.flatnonzero(is_plain)
        words_before = np.searchsorted(word_starts, separators)
        borders = [
            first_word[rows],
            *(words_before[first_separator[rows] + n] for n in range(width - 1)),
            first_word[rows + 1],
        ]
        words = np.stack([borders[column] for column in sorted(columns)], -1)
        has_one_each = np.all([borders[column + 1] - borders[column] == 1 for column in columns], axis=0)
        rows, words = rows[has_one_each], words[has_one_each]
    else:
        rows = np.flatnonzero(is_plain & (np.diff(first_word) == width))
        words = first_word[rows, None] + np.array(sorted(columns), np.intp)
    starts, ends = word_starts[words], word_ends[words]

    def numbers() -> NDArray[np.uint8]:
        return np.where(_covered(starts.reshape(-1), ends.reshape(-1), len(codes)), codes, np.uint8(_SPACE))

    text = numbers().tobytes()
    if text.translate(None, b"0123456789+-.eE "):  # such as n/a
        odd_lines = np.searchsorted(lines, np.flatnonzero(~_IN_A_NUMBER[numbers()]), "right") - 1
        is_kept = ~np.isin(rows, odd_lines)
        rows, starts, ends = rows[is_kept], starts[is_kept], ends[is_kept]
        text = numbers().tobytes()
    try:
        values = np.fromiter(map(float, text.split()), float, starts.size).reshape(-1, 3)
    except ValueError:
        values = np.full((len(starts), 3), np.nan)
    is_kept = (np.abs(values) <= _LARGEST_NUMBER).all(axis=1)
    is_plain[:] = False
    is_plain[rows[is_kept]] = True
    as_xyz = np.argsort(np.argsort(columns))
    return Cells(*(part[is_kept][:, as_xyz] for part in (starts, ends, values))).shifted(offset), is_plain


def with_values(data: bytes, cells: Cells, digits: int, unknown: bytes) -> bytes:
    """Return a table with the values of some cells written in their places. A NaN is written as `unknown`."""
    blocks = [cells.rows(slice(n, n + BLOCK_ROWS)) for n in range(0, len(cells.values), BLOCK_ROWS)]
    cuts = [0, *(int(block.starts[0].min()) for block in blocks[1:]), len(data)]
    return b"".join(
        _filled_in(data[start:end], block.shifted(-start), digits, unknown)
        for block, (start, end) in zip(blocks, pairwise(cuts), strict=True)
    )


def _filled_in(data: bytes, cells: Cells, digits: int, unknown: bytes) -> bytes:
    order = np.argsort(cells.starts, axis=None, kind="stable")
    starts, ends = cells.starts.reshape(-1)[order], cells.ends.reshape(-1)[order]
    numbers = cells.values.reshape(-1)[order] + 0  # adding 0 turns -0.0 into 0.0
    # Each cell shrinks to one byte that text never has, and that then becomes a format.
    codes = np.frombuffer(data, np.uint8).copy()
    codes[starts] = 0
    blanks = codes[~_covered(starts + 1, ends, len(codes))].tobytes().replace(b"%", b"%%")
    if np.isfinite(numbers).all():
        return blanks.replace(b"\0", b"%%.%dg" % digits) % tuple(numbers.tolist())
    words = (b"%.*g" % (digits, number) if number == number else unknown for number in numbers.tolist())
    return blanks.replace(b"\0", b"%s") % tuple(words)
