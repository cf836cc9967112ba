"""xyz: send points through a chain."""

import os
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import own_array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.io import text
from voxwarp.io.images.names import names_dataset
from voxwarp.io.inputs import ArrayLike, PathLike
from voxwarp.io.points import PointFile, read_points
from voxwarp.io.transforms.given import ChainLike
from voxwarp.jobs.cat import read_chain
from voxwarp.jobs.chains import account_for_interp, chain_cost
from voxwarp.jobs.options import FLAG, PATH, Kind, Option
from voxwarp.jobs.request import CHAIN_OPTION, INVERSE, OUTPUT_FLAGS, TransformRequest, warp_interp_option
from voxwarp.jobs.running import Job, Plan
from voxwarp.jobs.session import Session
from voxwarp.messages import note, warn
from voxwarp.warps.chain import StepChain
from voxwarp.warps.warp import CHAIN_KERNELS

RAS_SIGNS = np.array([-1, -1, 1])
DIGITS, AFNI_DIGITS = 7, 6


def _as_coordinates(points: Any) -> NDArray[np.float64]:
    """Return a Python caller's points as an array shaped (..., 3) on the host."""
    try:
        given = to_host(own_array(points)).astype(float)
    except (TypeError, ValueError):
        raise VoxwarpError("`points` must be numbers shaped (..., 3)") from None
    if given.shape[-1:] != (3,):
        raise VoxwarpError(f"`points` must be shaped (..., 3), not {given.shape}")
    return given


@frozen
class XyzRequest(TransformRequest):
    chain: Annotated[ChainLike, CHAIN_OPTION]
    points: Annotated[
        ArrayLike,
        Option(
            Kind(plain=_as_coordinates, names_files=True),
            "Points in mm. The command takes a file: rows of x y z, a table with columns titled x, "
            "y and z, a GIFTI surface, or - for standard input. Python takes an array shaped (..., 3).",
            "POINTS",
            is_argument=True,
        ),
    ]
    _: KW_ONLY
    output: Annotated[
        PathLike | None,
        Option(PATH, "Write the points to this file.", "FILE", OUTPUT_FLAGS, command_default="-"),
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

    def __post_init__(self) -> None:
        super().__post_init__()
        self._choose("interp", CHAIN_KERNELS, "interpolation for warps")


@frozen_kw_only
class XyzPlan(Plan):
    chain: StepChain
    interp: str | None
    points: PointFile
    shape: tuple[int, ...]  # that the points were given in
    ras: bool
    output: str | None  # None where they are returned as an array
    path: Path | None  # of that output, unless it is standard output
    as_afni: bool  # write only the numbers, whatever else a table held


def plan(request: XyzRequest, session: Session) -> XyzPlan:
    output = None if request.output is None else os.fspath(request.output)
    if isinstance(request.points, str):
        name: str = request.points
        points = read_points(name)
        session.inputs.files.add(text.text_file_of(name))
        shape = points.xyz.shape
    else:
        given = np.asarray(request.points)
        name, points, shape = "the array", PointFile(given.reshape(-1, 3)), given.shape
    path = None
    if output is not None:
        _check_output(name, points, output, request.ras)
        if output not in text.STANDARD_OUTPUT or request.dialect == "python":
            path = Path(output)
            session.outputs.claim(path)
    forward = read_chain(request, session, request.chain)
    chain = forward.inverse() if request.inverse else forward
    account_for_interp(session, chain, request.interp)
    return XyzPlan(
        cost=chain_cost(chain, len(points.xyz), request.interp),
        chain=chain,
        interp=request.interp,
        points=points,
        shape=shape,
        ras=_are_in_ras(name, points, request.ras),
        output=output,
        path=path,
        as_afni=request.dialect == "afni",
    )


def _check_output(name: str, points: PointFile, output: str, ras: bool | None) -> None:
    is_gifti = output.lower().endswith(".gii")
    if points.is_surface and (ras is False or not is_gifti):
        raise VoxwarpError(f"{name}: a surface is in RAS, and needs an output named .gii")
    if is_gifti and not points.is_surface:
        raise VoxwarpError(f"{output}: only a surface can be written as GIFTI")
    if names_dataset(output):
        note(f"{output}: is named as an image, but holds the points as text")


def _are_in_ras(name: str, points: PointFile, asked: bool | None) -> bool:
    """Return whether the points are in RAS. The user's word wins over the file's, and LPS is the default."""
    if None not in (asked, points.ras) and asked != points.ras:
        warn(
            f"{name}: says that its points are in {'RAS' if points.ras else 'LPS'}; they are taken not to be"
        )
    elif asked is None and points.ras is None and points.doubt:
        warn(
            f"{name}: is taken to hold x, y and z in LPS mm, though {points.doubt}; "
            "say `ras=True` or `ras=False`"
        )
    return bool(points.ras if asked is None else asked)


def run(plan: XyzPlan, session: Session) -> NDArray[np.float64] | bytes | None:
    """Write the moved points. With no output they are returned, and so is their text for standard output."""
    signs = RAS_SIGNS if plan.ras else 1
    moved = plan.chain.on(session.backend).rooted().move(plan.points.xyz * signs, plan.interp) * signs
    if plan.output is None:
        return moved.reshape(plan.shape)
    if plan.points.rewritten and not plan.as_afni:
        contents = plan.points.rewritten(moved)
    else:
        contents = text.format_table(moved, AFNI_DIGITS if plan.as_afni else DIGITS).encode()
    if plan.path is None:
        return contents
    session.outputs.write(plan.path, [contents])
    return None


JOB = Job(plan, run)
