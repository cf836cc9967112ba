"""Files of points: rows of three numbers, tables with named x, y and z columns, and GIFTI surfaces."""

import os
import re
import shlex
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io import text
from voxwarp.io.compression import reading
from voxwarp.messages import warn

_FREESURFER_SURFACE = b"\xff\xff\xfe"  # the first bytes of its file of triangles

Coordinates = NDArray[np.float64]  # (point, 3) in mm

_AXIS_TITLE = re.compile(r"\W*([xyz])(?:[\s_]*[(\[]?mm[)\]]?)?\W*", re.I)  # such as x, "Y" or z (mm)
_SPACES = " +"
_SEPARATORS = ("\t", ",", ";", _SPACES)  # patterns, in the order tried
_TITLE_LINES = 50  # titles and comments are looked for in this many lines
_UNKNOWN = ("n/a", "na", "nan", "")  # as BIDS, R and spreadsheets leave a coordinate out
_SCANNER_SPACE = 1  # GIFTI's code
# Words in titles and comments. The first three are sought in what `_plain_words` returns.
_VOXEL_WORDS = r"\b(i j k|ijk|vox|voxels?|index)\b"
_AXES_WORDS = r"\b(r ?a ?s|l ?p ?s|dicom)\b"
_OTHER_AXES_WORDS = r"\b(rai|lpi|(not|from|was|were|than) (in )?(ras|lps|dicom))\b"
_DOUBTFUL_WORDS = r"(?i)(?<![a-z])(mni|tal(airach)?|vox(els?)?|ijk|ras|lpi)(?![a-z])"


@frozen
class PointFile:
    """The points of a file, with what the file says of their axes."""

    xyz: Coordinates  # as they stand in the file
    # Returns the file again with other coordinates, and all else as it was; None for bare numbers.
    rewritten: Callable[[Coordinates], bytes] | None = None
    is_surface: bool = False
    ras: bool | None = None  # True if the file says RAS, False if it says LPS, and None if it says neither
    doubt: str = ""  # if it says neither, why the points may not be in LPS mm


class _TitleLine(NamedTuple):
    """The line of a table that names its x, y and z columns."""

    number: int  # counted from 0
    separator: str  # the pattern between cells
    columns: list[int]  # of x, y and z


def _pieces(line: str, separator: str) -> list[str]:
    """Split a line into its cells and, between them, the separators. Joined, they are the line again.

    Nothing inside double quotes separates cells, and nor do spaces at either end of the line.
    """
    pieces = []
    start = 0
    for match in re.finditer(rf'"(?:[^"]|"")*"|({separator})', line):
        is_margin = separator == _SPACES and (match.start() == 0 or match.end() == len(line))
        if match[1] and not is_margin:
            pieces += [line[start : match.start()], match[1]]
            start = match.end()
    return [*pieces, line[start:]]


def _cells(line: str, separator: str) -> list[str]:
    return _pieces(line, separator)[::2]


def _is_row(line: str) -> bool:
    """Return whether a line is neither empty nor a comment. A spreadsheet's #N/A or #REF! is no comment."""
    return bool(re.search(r"[^\s,;\"]", line)) and not re.match(r"\s*#(?![A-Z/0]+[!?]|N/A)", line)


def _axis_of(title: str) -> str | None:
    """Return "x", "y" or "z" if that is what a column's title names, and None otherwise."""
    match = _AXIS_TITLE.fullmatch(title)
    return match[1].lower() if match else None


def _find_titles(lines: list[str], name: str) -> _TitleLine | None:
    """Return the first line that names columns x, y and z, or None. Other text may stand above it."""
    for number, line in enumerate(lines[:_TITLE_LINES]):
        if not _is_row(line):
            continue
        for separator in _SEPARATORS:
            axes = [_axis_of(cell) for cell in _cells(line, separator)]
            if set("xyz") <= set(axes):
                if any(axes.count(axis) > 1 for axis in "xyz"):
                    raise VoxwarpError(f"{name}, line {number + 1}: x, y or z is the title of two columns")
                return _TitleLine(number, separator, [axes.index(axis) for axis in "xyz"])
    return None


def _read_titled(lines: list[str], name: str, title: _TitleLine) -> PointFile:
    """Return the points of a table with titled columns, which can be written again around new coordinates.

    A row that leaves out all three coordinates gives no point, and is written again as it was.
    """
    titles = _cells(lines[title.number], title.separator)
    rows = {}  # the pieces of each line that holds a point, by the line's number
    points = []
    for number, line in enumerate(lines):
        if number <= title.number or not _is_row(line):
            continue
        pieces = _pieces(line, title.separator)
        place = f"{name}, line {number + 1}"
        cells = [cell.strip().strip('"').strip().replace("\N{MINUS SIGN}", "-") for cell in pieces[::2]]
        if len(cells) < len(titles) or any(cells[len(titles) :]):  # spare cells may be there if empty
            raise VoxwarpError(f"{place}: {len(cells)} cells, where the titles name {len(titles)}")
        if not all(cells[column].lower() in _UNKNOWN for column in title.columns):
            points.append([text.parse_number(cells[column], place) for column in title.columns])
            rows[number] = pieces
    if not points:
        raise VoxwarpError(f"{name}: holds no points")

    def rewritten(xyz: Coordinates) -> bytes:
        for pieces, point in zip(rows.values(), xyz, strict=True):
            for column, value in zip(title.columns, point, strict=True):
                # Every second piece is a cell. Adding 0 turns -0.0 into 0.0.
                pieces[2 * column] = f"{value + 0:.7g}" if np.isfinite(value) else "n/a"
        new_lines = ("".join(rows.get(number, line)) for number, line in enumerate(lines))
        return ("\n".join(new_lines).rstrip("\n") + "\n").encode(errors="surrogateescape")

    is_bids = title.separator == "\t" and titles[0].strip() == "name"
    return PointFile(np.array(points), rewritten, doubt="BIDS tables are usually RAS" if is_bids else "")


def _selected_cells(lines: list[str], name: str, title: _TitleLine) -> NDArray[np.float64]:
    """Return the numbers (row, column) that the selectors at the end of `name` pick from a titled table.

    Cells are selected before they are parsed, so that the columns which are left out may hold words.
    """
    rows = [_cells(line, title.separator) for line in lines[title.number + 1 :] if _is_row(line)]
    if len({len(row) for row in rows}) != 1:
        raise VoxwarpError(f"{name}: its rows do not all have the same number of cells")
    cells = text.selected(np.array(rows), name)
    return np.array(
        [[text.parse_number(cell.strip().strip('"'), name) for cell in row] for row in cells.tolist()]
    )


def _read_surface(name: str) -> PointFile:
    """Return the vertices of a GIFTI surface, in RAS mm. Warn if they seem not to be the scanner's."""
    import nibabel

    try:
        surface = nibabel.GiftiImage.from_filename(name)
        arrays = surface.get_arrays_from_intent("pointset")
    except Exception as error:  # nibabel and its XML parser raise many kinds for a damaged file
        raise VoxwarpError(f"{name}: is not a readable GIFTI file ({error})") from None
    if len(arrays) != 1 or arrays[0].data.shape[1:] != (3,):
        raise VoxwarpError(f"{name}: is not a surface, which has one set of vertices")
    vertices = arrays[0]
    centre = [vertices.meta.get(f"VolGeomC_{axis}", "0") for axis in "RAS"]
    is_off_centre = any(re.search(r"[1-9]", value) for value in centre)
    if is_off_centre and vertices.coordsys.dataspace != _SCANNER_SPACE:
        warn(
            f"{name}: seems to be in FreeSurfer's surface coordinates, "
            f"which lie ({', '.join(centre)}) mm from the scanner's; "
            "they are taken as they are, so convert it with mris_convert --to-scanner first"
        )

    def rewritten(xyz: Coordinates) -> bytes:
        vertices.data = xyz.astype(np.float32)
        vertices.datatype = nibabel.nifti1.data_type_codes.code["float32"]
        return bytes(surface.to_bytes())

    return PointFile(vertices.data.astype(float), rewritten, is_surface=True, ras=True)


def _plain_words(lines: list[str]) -> str:
    """Return only the letters of some lines, in lower case, with one space between words."""
    return " ".join(re.findall("[a-z]+", " ".join(lines).lower()))


def _with_remarks(points: PointFile, lines: list[str], name: str) -> PointFile:
    """Return `points` with what the titles and comments at the top of the file say of their axes.

    A file whose columns are titled as voxel indices is refused.
    """
    title = _find_titles(lines, name)
    other_titles = []  # whole lines of words, which may name the columns if no line names x, y and z
    if title:
        remarks = text.remarks(lines[: title.number])
    else:
        remarks = text.remarks(lines[:_TITLE_LINES])
        whole_lines = {" ".join(line.split()) for line in lines[:_TITLE_LINES]}
        other_titles = [remark for remark in remarks if remark in whole_lines]
    words = _plain_words(other_titles)
    if re.search(_VOXEL_WORDS, words) and "mm" not in words.split():
        raise VoxwarpError(f"{name}: its columns are titled as voxel indices, and points must be in mm")

    says_ras = {word.replace(" ", "") == "ras" for word in re.findall(_AXES_WORDS, _plain_words(remarks))}
    # It must name RAS or LPS, and not both, nor as what the points are not or once were.
    if len(says_ras) == 1 and not re.search(_OTHER_AXES_WORDS, _plain_words(remarks)):
        return replace(points, ras=says_ras.pop())

    doubtful = [remark for remark in remarks if re.search(_DOUBTFUL_WORDS, remark)]
    if not doubtful:
        # Three titles other than x, y and z may mean other axes.
        doubtful = [line for line in other_titles if len(re.findall(r"[^\s,;]+", line)) == 3]
    if doubtful:
        return replace(points, doubt=f"it says {doubtful[0][:60]!r}")
    return points


def _refuse_other_geometry(name: str) -> None:
    """Refuse a tractogram or one of FreeSurfer's surfaces, with the way to move it."""
    if name.lower().endswith((".tck", ".trk", ".trx")):
        raise Unsupported(
            f"{name}: is a tractogram, which voxwarp does not read; write the chain with voxwarp convert "
            "--to ras-positions, and give that to MRtrix3's tcktransform"
        )
    if not os.path.isfile(name):
        return
    with reading(name), open(name, "rb") as file:
        is_surface = file.read(len(_FREESURFER_SURFACE)) == _FREESURFER_SURFACE
    if is_surface:
        raise Unsupported(
            f"{name}: is a FreeSurfer surface, which voxwarp does not read; convert it with: "
            f"mris_convert --to-scanner {shlex.quote(name)} converted.surf.gii"
        )


def read_points(name: str) -> PointFile:
    """Return the points of a GIFTI surface, a text file or AFNI's `1D:` text. Text may have selectors."""
    if name.lower().endswith(".gii"):
        return _read_surface(name)
    _refuse_other_geometry(name)
    lines = [] if text.is_inline(name) else text.read_lines(text.text_file_of(name))
    return _with_remarks(_read_table(lines, name), lines, name)


def _is_plain_xyz(lines: list[str], title: _TitleLine) -> bool:
    """Return whether a table's titles are x, y and z, in that order, and nothing else."""
    titles = _cells(lines[title.number], title.separator)
    return title.columns == [0, 1, 2] and not any(cell.strip() for cell in titles[3:])


def _read_table(lines: list[str], name: str) -> PointFile:
    """Return the points in the lines of a text file. For `1D:` text there are no lines."""
    title = _find_titles(lines, name)
    if title and text.text_file_of(name) != name:  # the name has selectors
        table = _selected_cells(lines, name, title)
    elif title and not _is_plain_xyz(lines, title):
        return _read_titled(lines, name, title)
    elif lines:
        table = text.selected(text.parse_table(lines, name), name)
    else:
        table = text.read_table(name)
    if table.shape[1] != 3:
        raise VoxwarpError(
            f"{name}: has {table.shape[1]} columns, where points have 3; title them x, y and z among others"
        )
    return PointFile(table)
