"""cat: a chain as one warp, or as one matrix when it holds only matrices."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.foreign import has_foreign_ending
from voxwarp.io.images.names import view_of
from voxwarp.io.text import STANDARD_OUTPUT
from voxwarp.io.transforms import afni, itk_files
from voxwarp.io.transforms.reader import ChainItem, parse_items
from voxwarp.jobs.effects import check_coordinates, check_interp
from voxwarp.jobs.grids import default_grid
from voxwarp.jobs.session import Image, Session
from voxwarp.messages import log, warn
from voxwarp.warps.chain import StepChain
from voxwarp.warps.grammar import Link
from voxwarp.warps.warp import AFNI_CONVENTION, Convention, WarpField, warp_kernel_named

if TYPE_CHECKING:
    from voxwarp.backends.workload import Workload


@frozen_kw_only
class CatSettings:
    master: Image | None = None
    pad: int = 0  # voxels on every side
    space: str | None = None
    inverse: bool = False
    interp: str | None = None
    # The dialects set the rest.
    first_matrix_only: bool = False
    keep_grid: bool = False  # the first warp's, even if the points start elsewhere
    keep_view: bool = False  # whatever `space` says
    dtype: str = "float32"  # of the file


def read_chain(
    session: Session, steps: Sequence[ChainItem], settings: CatSettings, also: str | None = None
) -> StepChain:
    """As it is written, whatever `settings.inverse` says.

    `also` is a primitive that the job will run on the result.
    """

    def estimate() -> "Workload":
        from voxwarp.jobs.estimates import chain_workload

        points = session.grid(settings.master).voxels if settings.master else None
        workload = chain_workload(
            session, steps, points=points, interp=settings.interp, inverse=settings.inverse
        )
        voxels = max(workload.points.values(), default=0)
        if (
            len(parts := parse_items(steps)) == 1
            and parts[0] == Link(str(steps[0]))
            and not (points or settings.inverse)
        ):
            workload.points.clear()  # a lone warp is used as it is
        if also:
            workload.add(also, voxels)
        return workload

    session.choose_device(estimate)
    chain = session.fixed_chain(steps, settings.first_matrix_only)
    check_coordinates(session, chain, [session.grid(settings.master)] if settings.master else [])
    return chain


def grid_for(session: Session, forward: StepChain, settings: CatSettings) -> Grid:
    chain, pad = forward.inverse() if settings.inverse else forward, settings.pad
    if not 0 <= pad < 1 << 31:
        raise VoxwarpError(f"pad (expad) {pad}: must be a small number of voxels, 0 or more")
    grid = (
        session.grid(settings.master)
        if settings.master
        else default_grid(chain, forward.grid(), settings.keep_grid)
    )
    if pad:
        grid = (
            chain.steps[0]
            .convention.view(grid)
            .padded(np.full(3, pad), np.full(3, pad), f"pad (expad) {pad}")
        )
    check_interp(session, chain, warp_kernel_named(settings.interp), chain.steps[0].convention.view(grid))
    return grid


def _in_space(grid: Grid, settings: CatSettings) -> Grid:
    return (
        grid.in_space(settings.space, view_of(grid) if settings.keep_view else None)
        if settings.space
        else grid
    )


def join(session: Session, forward: StepChain, settings: CatSettings) -> WarpField:
    """The chain as one warp."""
    chain = forward.inverse() if settings.inverse else forward
    warp = chain.as_warp(grid_for(session, forward, settings), warp_kernel_named(settings.interp))
    return replace(warp, grid=_in_space(warp.grid, settings))


def write_joined(session: Session, forward: StepChain, settings: CatSettings, output: str) -> None:
    grid, chain = grid_for(session, forward, settings), forward.inverse() if settings.inverse else forward
    files = session.writer.claim(output, _in_space(grid, settings))
    series = chain.as_series(grid, warp_kernel_named(settings.interp))
    header = replace(series.header, grid=_in_space(series.header.grid, settings), dtype=settings.dtype)
    session.writer.write(files, replace(series, header=header))


def matrix_convention(chain: StepChain) -> Convention:
    """The rules by which the product of a chain's matrices places images."""
    first, last = chain.steps[0].convention, chain.steps[-1].convention
    if first.true_coordinates == last.true_coordinates:
        return first
    warn(
        f"{chain.name}: joins AFNI's matrices to another tool's, "
        "so the result holds only for images that are not oblique"
    )
    return AFNI_CONVENTION


def matrix_text(chain: StepChain) -> str:
    return afni.format_matrices(chain.all_matrices(), matrix_convention(chain))


def write_matrices(chain: StepChain, prefix: str, outputs: Outputs) -> None:
    """ITK's stay in its format if the name allows.

    Otherwise, as in AFNI, the name gains .aff12.1D if need be.
    """
    path, convention = Path(prefix), matrix_convention(chain)
    if convention.placement == "itk" and path.suffix.lower() in itk_files.MATRIX_SUFFIXES:
        outputs.claim(path)
        outputs.write(path, [itk_files.encode_matrices(chain.all_matrices(), path)])
        return
    if ".1D" not in path.name and not prefix.endswith(".txt"):
        if has_foreign_ending(prefix):
            raise VoxwarpError(
                f"{prefix}: the result is AFNI's kind of matrix; name it .1D, or use voxwarp convert"
            )
        path = Path(f"{prefix}.aff12.1D")
        log.info(f"the chain holds only matrices, so it is written as one, to {path}")
    outputs.claim(path)
    outputs.write_text(path, afni.format_matrices(chain.all_matrices(), convention))


def cat(session: Session, steps: Sequence[ChainItem], output: str, settings: CatSettings) -> str:
    """Returns what is to be printed, which is a matrix if `output` is standard output."""
    forward = read_chain(session, steps, settings)
    if forward.warps or settings.master:
        write_joined(session, forward, settings, output)
        return ""
    chain = forward.inverse() if settings.inverse else forward
    for option in (option for option in ("pad", "space", "interp") if getattr(settings, option)):
        session.ignoring(option, "the result is a matrix; `like` makes it a warp")
    if output in STANDARD_OUTPUT:
        return matrix_text(chain)
    write_matrices(chain, output, session.outputs)
    return ""
