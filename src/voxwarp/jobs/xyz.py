"""xyz: send points through a chain."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.io import text
from voxwarp.io.images.names import names_dataset
from voxwarp.io.points import PointFile, read_points
from voxwarp.io.transforms.reader import ChainItem
from voxwarp.jobs.effects import check_coordinates, check_interp
from voxwarp.jobs.estimates import chain_workload
from voxwarp.jobs.session import Session
from voxwarp.messages import warn
from voxwarp.warps.warp import warp_kernel_named


@frozen_kw_only
class XyzSettings:
    inverse: bool = False
    interp: str | None = None
    ras: bool | None = None  # points are RAS and not DICOM; None leaves it to their file
    # The dialects set the rest.
    first_matrix_only: bool = False
    digits: int = 7
    bare: bool = False  # write only the numbers, whatever else a table held


def move_points(
    session: Session, steps: Sequence[ChainItem], points: NDArray[np.float64], settings: XyzSettings
) -> NDArray[np.float64]:
    """`points` are shaped (point, 3), in mm."""

    def estimate() -> Workload:
        return chain_workload(
            session, steps, points=len(points), interp=settings.interp, inverse=settings.inverse
        )

    session.choose_device(estimate)
    chain, signs = session.fixed_chain(steps, settings.first_matrix_only), [-1, -1, 1] if settings.ras else 1
    chain, interp = chain.inverse() if settings.inverse else chain, warp_kernel_named(settings.interp)
    check_interp(session, chain, interp)
    check_coordinates(session, chain)
    return chain.move(points * signs, interp) * signs


def _in_ras(name: str, points: PointFile, asked: bool | None) -> bool:
    """The user's word wins over the file's, and LPS is the default."""
    if None not in (asked, points.ras) and asked != points.ras:
        warn(
            f"{name}: says that its points are in {'RAS' if points.ras else 'LPS'}; they are taken not to be"
        )
    elif asked is None and points.ras is None and points.doubt:
        warn(
            f"{name}: is taken to hold x, y and z in LPS mm, though {points.doubt}; say `ras=True` or "
            "`ras=False`"
        )
    return bool(points.ras if asked is None else asked)


def move_file(
    session: Session, steps: Sequence[ChainItem], name: str, output: str, settings: XyzSettings
) -> bytes:
    """Returns what is to be printed, if `output` is standard output."""
    points = read_points(name)
    session.outputs.note_input(text.text_file_of(name))
    if points.is_surface and (settings.ras is False or not output.lower().endswith(".gii")):
        raise VoxwarpError(f"{name}: a surface is in RAS, and needs an output named .gii")
    if output.lower().endswith(".gii") and not points.is_surface:
        raise VoxwarpError(f"{output}: only a surface can be written as GIFTI")
    if names_dataset(output):
        session.options.note(f"{output}: is named as an image, but holds the points as text")
    if output not in text.STANDARD_OUTPUT:
        session.outputs.claim(Path(output))
    moved = move_points(
        session, steps, points.xyz, replace(settings, ras=_in_ras(name, points, settings.ras))
    )
    contents = (
        points.rewritten(moved)
        if points.rewritten and not settings.bare
        else text.format_table(moved, settings.digits).encode()
    )
    if output in text.STANDARD_OUTPUT:
        return contents
    session.outputs.write(Path(output), [contents])
    return b""
