"""xyz: send points, a surface or streamlines through a chain."""

import os
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import own_array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io import text
from voxwarp.io.images.names import names_dataset
from voxwarp.io.inputs import ArrayLike, ImageLike, PathLike
from voxwarp.io.points.file import TEXT, PointFile, Rewriting
from voxwarp.io.points.reader import BINARY_ENDINGS, read_points
from voxwarp.io.points.table import as_numbers
from voxwarp.io.transforms.given import ChainLike
from voxwarp.jobs.cat import read_chain
from voxwarp.jobs.chains import account_for_interp, chain_cost
from voxwarp.jobs.options import FLAG, PATH, Kind, Option, is_path
from voxwarp.jobs.request import (
    CHAIN_OPTION,
    INVERSE,
    OUTPUT_FLAGS,
    TransformRequest,
    master_option,
    warp_interp_option,
)
from voxwarp.jobs.running import Job, Plan
from voxwarp.jobs.session import Session
from voxwarp.messages import log, note, warn
from voxwarp.warps.chain import StepChain
from voxwarp.warps.moving import PointMover
from voxwarp.warps.steps import WarpStep
from voxwarp.warps.warp import CHAIN_KERNELS


def _as_points(points: Any) -> NDArray[np.float64] | str:
    """Return a Python caller's points as an array shaped (..., 3) on the host, or as their file's name."""
    if is_path(points):
        return os.fspath(points)
    try:
        given = to_host(own_array(points)).astype(float)
    except (TypeError, ValueError):
        raise VoxwarpError("`points` must be numbers shaped (..., 3)") from None
    if given.shape[-1:] != (3,) or not given.size:
        raise VoxwarpError(f"`points` must be shaped (..., 3), not {given.shape}")
    return given


@frozen
class XyzRequest(TransformRequest):
    chain: Annotated[ChainLike, CHAIN_OPTION]
    points: Annotated[
        ArrayLike | PathLike,
        Option(
            Kind(plain=_as_points, names_files=True),
            "Points in mm: rows of x y z, a table with columns titled x, y and z, Slicer's .fcsv, a GIFTI or "
            "FreeSurfer surface, a .tck or .trk, or - for standard input. Python also takes an array shaped "
            "(..., 3).",
            "POINTS",
            is_argument=True,
        ),
    ]
    _: KW_ONLY
    output: Annotated[
        PathLike | None,
        Option(
            PATH,
            "Write the points to this file, in the form they came in.",
            "FILE",
            OUTPUT_FLAGS,
            command_default="-",
        ),
    ] = None
    inverse: Annotated[bool, INVERSE] = False
    interp: Annotated[str | None, warp_interp_option("quintic")] = None
    ras: Annotated[
        bool | None,
        Option(
            FLAG,
            "The points are in RAS mm, and not LPS (DICOM). Default: LPS, unless their file says otherwise.",
            flags=("--ras/--lps",),
            command_default=None,
        ),
    ] = False
    like: Annotated[
        ImageLike | None,
        master_option(
            "For a .trk: an image where it lands, whose grid it gets. Default: the last warp's."
        )._replace(unused="only a .trk holds a grid"),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._choose("interp", CHAIN_KERNELS, "interpolation for warps")
        if self.dialect == "python" and isinstance(self.points, str):
            if self.output is None:
                raise VoxwarpError("a file of points needs an `output`; or give an array shaped (..., 3)")
            self._set("ras", self.ras or None)  # Python's default must not overrule a file's own mark


@frozen_kw_only
class XyzPlan(Plan):
    chain: StepChain
    interp: str | None
    points: PointFile | NDArray[np.float64]  # an array, if the result is to be one
    ras: bool
    path: Path | None  # of the output, unless that is standard output or an array
    grid: Grid | None  # for a file that holds one


def plan(request: XyzRequest, session: Session) -> XyzPlan:
    output = None if request.output is None else os.fspath(request.output)
    given, path = request.points, None
    if isinstance(given, str):
        points = read_points(given, only_numbers=request.dialect == "afni")
        for name in (text.text_file_of(given), *points.also_read):
            session.inputs.files.add(name)
    else:
        points = as_numbers("the array", np.asarray(given).reshape(-1, 3))
    if output is not None:
        if output not in text.STANDARD_OUTPUT or request.dialect == "python":
            path = Path(output)
        _check_output(points, path, request.ras)
        if path:
            session.outputs.claim(path)
    forward = read_chain(request, session, request.chain)
    chain = forward.inverse() if request.inverse else forward
    account_for_interp(session, chain, request.interp)
    return XyzPlan(
        cost=chain_cost(chain, points.count, request.interp),
        chain=chain,
        interp=request.interp,
        points=np.asarray(given) if output is None else points,
        ras=_are_in_ras(points, request.ras),
        path=path,
        grid=_new_grid(request, session, chain, points) if points.grid else None,
    )


def _check_output(points: PointFile, path: Path | None, ras: bool | None) -> None:
    """Refuse an output whose name promises another kind of file than the input is."""
    name = str(path).lower()
    if points.kind != TEXT and ras is False:
        raise VoxwarpError(f"{points.name}: {points.kind} is in RAS, and cannot be taken as LPS")
    if points.endings and not name.endswith(points.endings):
        raise VoxwarpError(f"{points.name}: is {points.kind}, and needs an output named {points.endings[0]}")
    if points.kind != TEXT and not path:
        raise VoxwarpError(f"{points.name}: is {points.kind}, which cannot be printed; give `output`")
    if not points.endings and name.endswith(BINARY_ENDINGS):
        raise VoxwarpError(f"{path}: points keep the form of their file, and {points.name} is {points.kind}")
    if path and not points.endings and (names_dataset(str(path)) or name.endswith(".gz")):
        note(f"{path}: is named as an image or as compressed, but holds the points as {points.kind}")


def _are_in_ras(points: PointFile, asked: bool | None) -> bool:
    """Return whether the points are in RAS. The user's word wins over the file's, and LPS is the default."""
    name, said = points.name, "RAS" if points.ras else "LPS"
    if asked is not None:
        if points.ras is not None and asked != points.ras:
            warn(f"{name}: says that its points are in {said}; they are taken not to be")
        return asked
    if points.ras is None and points.doubt:
        warn(
            f"{name}: is taken to hold x, y and z in LPS mm, though {points.doubt}; "
            "say `ras=True` or `ras=False`"
        )
    elif points.ras is None:
        note(
            f"{name}: is taken to be in LPS mm, as in AFNI and ANTs; "
            "for MNI's or any other RAS, give `ras=True`"
        )
    elif points.kind == TEXT:
        log.info(f"{name}: is marked as {said}")
    return bool(points.ras)


def _new_grid(request: XyzRequest, session: Session, chain: StepChain, points: PointFile) -> Grid:
    """Return the grid of the image that a tractogram lands on."""
    first, last = chain.steps[0], chain.steps[-1]
    if points.grid and points.grid.is_oblique and not first.convention.true_coordinates:
        warn(
            f"{points.name}: is in true oblique coordinates, and {first.name} in snapped ones; "
            "see `coordinates`"
        )
    if request.like is not None:
        return last.convention.view(session.inputs.header(request.like).grid)
    if not isinstance(last, WarpStep):
        raise VoxwarpError(f"{points.name}: holds a grid, so give the image where it lands as `like`")
    note(f"{points.name} gets the grid of {last.name}; for another, give `like`")
    return last.grid


def run(plan: XyzPlan, session: Session) -> NDArray[np.float64] | bytes | None:
    """Write the moved points. With no output they are returned, and so is their text for standard output."""
    backend = session.backend
    move = PointMover(plan.chain.on(backend).rooted(), plan.interp, plan.ras)
    result: NDArray[np.float64] | bytes | None = None
    if not isinstance(plan.points, PointFile):
        result = np.ascontiguousarray(move(plan.points.reshape(-1, 3))).reshape(plan.points.shape)
    elif plan.path:
        how = Rewriting(move, str(plan.path), plan.grid, backend.threads if backend.on_host else 1)
        session.outputs.write(plan.path, plan.points.rewritten(how))
    else:
        result = b"".join(plan.points.rewritten(Rewriting(move, None)))
    move.conclude()
    return result


JOB = Job(plan, run)
