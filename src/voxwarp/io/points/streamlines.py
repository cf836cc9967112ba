"""Tractograms: MRtrix3's .tck and TrackVis's .trk.

nibabel reads their headers. The streamlines then pass through in blocks, and only coordinates change.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.grid import RAS_TO_DICOM, Grid, inverse
from voxwarp.io.compression import reading
from voxwarp.io.points.file import Coordinates, Move, PointFile, Rewriting
from voxwarp.messages import note, progress
from voxwarp.threads import map_in_parallel

BLOCK_BYTES = 12 << 15  # whole points of a .tck, and few enough to stay in cache
KIND = "a tractogram"

# Four-byte words of a file, and which of them belong to points.
Block: TypeAlias = tuple[NDArray[np.float32], NDArray[np.bool_]]


def _header_of(name: str, reader: str) -> dict[str, Any]:
    """Return the header that one of nibabel's readers finds, and pass on what it has to assume."""
    from nibabel import streamlines

    with reading(name), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            header = getattr(streamlines, reader).load(name, lazy_load=True).header
        except OSError:
            raise
        except Exception as error:  # nibabel raises many kinds for a damaged file
            raise VoxwarpError(f"{name}: is not a readable tractogram ({error})") from None
    for warning in caught:
        if "vox_to_ras" in str(warning.message):
            raise VoxwarpError(
                f"{name}: its header has no vox_to_ras, so where its streamlines lie is unknown"
            )
        note(f"{name}: {warning.message}", doubtful=True)
    return dict(header)


def _moved_blocks(
    name: str,
    start: int,
    blocks_of: Callable[[IO[bytes]], Iterator[Block]],
    move: Move,
    threads: int,
    values_per_point: int = 3,
) -> Iterator[bytes]:
    """Yield a file from byte `start`, with its points moved. A point's values begin with its coordinates."""

    def moved(block: Block) -> bytes:
        words, of_points = block
        rows = words[of_points].reshape(-1, values_per_point)
        if len(rows):
            landed = move(rows[:, :3])
            if not np.isfinite(landed).all():
                raise VoxwarpError(
                    f"{name}: some of its points meet unmapped voxels, and a streamline has no gaps"
                )
            rows[:, :3] = landed
            words[of_points] = rows.reshape(-1)
        return words.tobytes()

    def blocks() -> Iterator[Block]:
        with reading(name), open(name, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            file.seek(start)
            for block in blocks_of(file):
                yield block
                progress(name, file.tell() / size)

    return map_in_parallel(moved, blocks(), threads)


def _first_bytes(name: str, count: int) -> bytes:
    with reading(name), open(name, "rb") as file:
        return file.read(count)


def _cut_short(name: str) -> VoxwarpError:
    return VoxwarpError(f"{name}: is cut short or damaged")


def read_tck(name: str) -> PointFile:
    """Open a .tck. It holds points in RAS mm, with NaN after each streamline and infinity after the last."""
    header = _header_of(name, "TckFile")
    start, dtype = int(header["file"].split()[1]), f"{header['endianness']}f4"

    def blocks_of(file: IO[bytes]) -> Iterator[Block]:
        while len(words := np.fromfile(file, dtype, BLOCK_BYTES // 4)):
            ends = np.flatnonzero(np.isinf(words))
            words = words[: ends[0] + 3] if len(ends) else words
            is_finite = np.isfinite(words)
            marks = np.flatnonzero(~is_finite)
            if len(words) % 3 or len(marks) != 3 * len(np.unique(marks // 3)):
                break
            yield words, is_finite
            if len(ends):
                return
        raise _cut_short(name)

    def rewritten(how: Rewriting) -> Iterator[bytes]:
        yield _first_bytes(name, start)
        yield from _moved_blocks(name, start, blocks_of, how.move, how.threads)

    count = os.path.getsize(name) // 12
    return PointFile(name=name, count=count, rewritten=rewritten, kind=KIND, endings=(".tck",), ras=True)


def _trk_blocks(file: IO[bytes], name: str, header: dict[str, Any]) -> Iterator[Block]:
    """Yield whole streamlines of a .trk. Each is a count, so many points, and then its own properties."""
    per_point, properties = (
        3 + int(header["nb_scalars_per_point"]),
        int(header["nb_properties_per_streamline"]),
    )
    order, held, seen = header["endianness"], b"", 0
    while more := file.read(max(BLOCK_BYTES, len(held))):
        held += more
        counts = np.frombuffer(held, f"{order}i4", len(held) // 4).astype(np.int32, copy=False).data
        starts, end = [], 0
        while end < len(counts) and (following := end + 1 + counts[end] * per_point + properties) <= len(
            counts
        ):
            if counts[end] < 0:
                raise _cut_short(name)
            starts.append(end)
            end = following
        # A streamline's properties lie just before the next one's count.
        bounds, of_points = np.array([*starts, end]), np.ones(end, bool)
        of_points[bounds[:-1]] = False
        of_points[bounds[1:, None] - 1 - np.arange(properties)] = False
        yield np.frombuffer(held, f"{order}f4", end).copy(), of_points
        held, seen = held[4 * end :], seen + len(starts)
    if held or header["nb_streamlines"] not in (0, seen):  # 0 means that they were not counted
        raise _cut_short(name)


def _in_matrix(matrix: NDArray[np.float64], points: Coordinates) -> Coordinates:
    """Return points sent through a matrix, in float32 as the file has them."""
    own = matrix.astype(np.float32)
    return (own[:3, :3] @ points.T + own[:3, 3:]).T


def read_trk(name: str) -> PointFile:
    """Open a .trk. Its points are mm from the corner of the grid in its header, which a new one replaces."""
    from nibabel import aff2axcodes
    from nibabel.streamlines import trk

    header = _header_of(name, "TrkFile")
    to_ras, start = trk.get_affine_trackvis_to_rasmm(header), trk.TrkFile.HEADER_SIZE
    own_grid = Grid(tuple(header["dimensions"].tolist()), RAS_TO_DICOM @ header["voxel_to_rasmm"])

    def rewritten(how: Rewriting) -> Iterator[bytes]:
        assert how.grid
        affine = RAS_TO_DICOM @ how.grid.affine
        new = {
            "dimensions": np.array(how.grid.shape),
            "voxel_sizes": how.grid.spacing,
            "voxel_to_rasmm": affine,
            "voxel_order": "".join(aff2axcodes(affine)).encode(),
        }
        record = np.frombuffer(
            bytearray(_first_bytes(name, start)), trk.header_2_dtype.newbyteorder(header["endianness"])
        )
        for key, value in new.items():
            record[key] = value
        record["image_orientation_patient"] = 0  # DICOM's, of the old grid
        from_ras = inverse(trk.get_affine_trackvis_to_rasmm(new))
        yield record.tobytes()
        yield from _moved_blocks(
            name,
            start,
            lambda file: _trk_blocks(file, name, header),
            lambda points: _in_matrix(from_ras, how.move(_in_matrix(to_ras, points))),
            how.threads,
            values_per_point=3 + int(header["nb_scalars_per_point"]),
        )

    count = os.path.getsize(name) // 12
    return PointFile(
        name=name, count=count, rewritten=rewritten, kind=KIND, endings=(".trk",), ras=True, grid=own_grid
    )
