"""Files of points: rows of three numbers, tables with named x, y and z columns, and GIFTI surfaces."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io import text
from voxwarp.messages import warn

Coordinates = NDArray[np.float64]  # (point, 3) in mm

_AXIS_TITLE = re.compile(r"\W*([xyz])(?:[\s_]*[(\[]?mm[)\]]?)?\W*", re.I)
_UNKNOWN = ("n/a", "na", "nan", "")  # as BIDS, R and spreadsheets leave a coordinate out
_SCANNER_SPACE = 1  # GIFTI's code


@frozen
class PointFile:
    xyz: Coordinates
    # The file again with these coordinates, and all else as it was; None for bare numbers.
    rewritten: Callable[[Coordinates], bytes] | None = None
    is_surface: bool = False
    ras: bool | None = None  # whether the file says RAS or LPS, if it says either
    doubt: str = ""  # otherwise, why the points may not be in LPS mm


def _cells(line: str, separator: str) -> list[str]:
    """The line's cells and, between them, what separates them; joined, they are the line again."""
    pieces, start = [], 0
    for match in re.finditer(rf'"(?:[^"]|"")*"|({separator})', line):
        if match[1] and not (separator == " +" and (match.start() == 0 or match.end() == len(line))):
            pieces += [line[start : match.start()], match[1]]
            start = match.end()
    return [*pieces, line[start:]]


def _is_row(line: str) -> bool:
    return bool(re.search(r"[^\s,;\"]", line)) and not re.match(r"\s*#(?![A-Z/0]+[!?]|N/A)", line)


def _find_titles(lines: list[str], name: str) -> tuple[int, str, list[int]] | None:
    """The line that names x, y and z, its separator, and their columns. Other text may stand above it."""
    for number, line in enumerate(lines[:50]):
        for separator in ("\t", ",", ";", " +") if _is_row(line) else ():
            titles = [
                (match := _AXIS_TITLE.fullmatch(cell)) and match[1].lower()
                for cell in _cells(line, separator)[::2]
            ]
            if set("xyz") <= set(titles):
                if any(titles.count(axis) > 1 for axis in "xyz"):
                    raise VoxwarpError(f"{name}, line {number + 1}: x, y or z is the title of two columns")
                return number, separator, [titles.index(axis) for axis in "xyz"]
    return None


def _read_titled(lines: list[str], name: str, title: int, separator: str, columns: list[int]) -> PointFile:
    titles, rows, points = _cells(lines[title], separator)[::2], {}, []
    for number, line in enumerate(lines):
        if number <= title or not _is_row(line):
            continue
        pieces, place = _cells(line, separator), f"{name}, line {number + 1}"
        cells = [cell.strip().strip('"').strip().replace("\u2212", "-") for cell in pieces[::2]]
        if len(cells) != len(titles) and (len(cells) < len(titles) or any(cells[len(titles) :])):
            raise VoxwarpError(f"{place}: {len(cells)} cells, where the titles name {len(titles)}")
        if not all(cells[column].lower() in _UNKNOWN for column in columns):
            points.append([text.parse_number(cells[column], place) for column in columns])
            rows[number] = pieces
    if not points:
        raise VoxwarpError(f"{name}: holds no points")

    def rewritten(xyz: Coordinates) -> bytes:
        for pieces, point in zip(rows.values(), xyz, strict=True):
            for column, value in zip(columns, point, strict=True):
                pieces[2 * column] = f"{value + 0:.7g}" if np.isfinite(value) else "n/a"
        joined = ("".join(rows.get(number, line)) for number, line in enumerate(lines))
        return ("\n".join(joined).rstrip("\n") + "\n").encode(errors="surrogateescape")

    is_bids = separator == "\t" and titles[0].strip() == "name"
    return PointFile(np.array(points), rewritten, doubt="BIDS tables are usually RAS" * is_bids)


def _selected_cells(lines: list[str], name: str, title: int, separator: str) -> NDArray[np.float64]:
    """Selectors come first, so that the columns left out may hold words."""
    rows = [_cells(line, separator)[::2] for line in lines[title + 1 :] if _is_row(line)]
    if len({len(row) for row in rows}) != 1:
        raise VoxwarpError(f"{name}: its rows do not all have the same number of cells")
    cells = text.selected(np.array(rows), name)
    return np.array(
        [[text.parse_number(cell.strip().strip('"'), name) for cell in row] for row in cells.tolist()]
    )


def _read_surface(name: str) -> PointFile:
    import nibabel

    try:
        surface = nibabel.GiftiImage.from_filename(name)
        arrays = surface.get_arrays_from_intent("pointset")
    except Exception as error:  # nibabel and its XML parser raise many kinds for a damaged file
        raise VoxwarpError(f"{name}: is not a readable GIFTI file ({error})") from None
    if len(arrays) != 1 or arrays[0].data.shape[1:] != (3,):
        raise VoxwarpError(f"{name}: is not a surface, which has one set of vertices")
    centre = [arrays[0].meta.get(f"VolGeomC_{axis}", "0") for axis in "RAS"]
    if any(re.search(r"[1-9]", value) for value in centre) and arrays[0].coordsys.dataspace != _SCANNER_SPACE:
        warn(
            f"{name}: seems to be in FreeSurfer's surface coordinates, "
            f"which lie ({', '.join(centre)}) mm from "
            "the scanner's; they are taken as they are, so convert it with mris_convert --to-scanner first"
        )

    def rewritten(xyz: Coordinates) -> bytes:
        arrays[0].data = xyz.astype(np.float32)
        arrays[0].datatype = nibabel.nifti1.data_type_codes.code["float32"]
        return bytes(surface.to_bytes())

    return PointFile(arrays[0].data.astype(float), rewritten, is_surface=True, ras=True)


def _with_remarks(points: PointFile, lines: list[str], name: str) -> PointFile:
    """What the titles and comments above the first point say of its axes and units."""
    found = _find_titles(lines, name)
    remarks = text.remarks(lines[: found[0] if found else 50])
    titles = [line for line in remarks if not found and line in map(" ".join, map(str.split, lines[:50]))]
    words = " ".join(re.findall("[a-z]+", " ".join(remarks).lower()))
    if re.search(
        r"\b(i j k|ijk|vox|voxels?|index)\b", " ".join(re.findall("[a-z]+", " ".join(titles).lower()))
    ):
        raise VoxwarpError(f"{name}: its columns are titled as voxel indices, and points must be in mm")
    systems = {match.replace(" ", "") == "ras" for match in re.findall(r"\b(r ?a ?s|l ?p ?s|dicom)\b", words)}
    if len(systems) == 1:
        return replace(points, ras=systems.pop())
    odd = [
        line
        for line in remarks
        if re.search(r"(?i)(?<![a-z])(mni|tal(airach)?|vox(els?)?|ijk|ras|lpi)(?![a-z])", line)
    ]
    unread = odd or [line for line in titles if len(re.findall(r"[^\s,;]+", line)) == 3]
    return replace(points, doubt=f"it says {unread[0][:60]!r}") if unread else points


def read_points(name: str) -> PointFile:
    if name.lower().endswith(".gii"):
        return _read_surface(name)
    lines = [] if text.is_inline(name) else text.read_lines(text.text_file_of(name))
    return _with_remarks(_read_table(lines, name), lines, name)


def _read_table(lines: list[str], name: str) -> PointFile:
    found = _find_titles(lines, name)
    if found and text.text_file_of(name) != name:
        table = _selected_cells(lines, name, *found[:2])
    elif found and (
        found[2] != [0, 1, 2] or any(cell.strip() for cell in _cells(lines[found[0]], found[1])[6::2])
    ):
        return _read_titled(lines, name, *found)
    else:
        table = text.selected(text.parse_table(lines, name), name) if lines else text.read_table(name)
    if table.shape[1] != 3:
        raise VoxwarpError(
            f"{name}: has {table.shape[1]} columns, where points have 3; title them x, y and z among others"
        )
    return PointFile(table)
