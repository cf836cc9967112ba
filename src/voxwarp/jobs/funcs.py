"""funcs: maps of a chain's Jacobian functionals."""

from collections.abc import Sequence

from voxwarp.io.transforms.reader import ChainItem
from voxwarp.jobs.cat import CatSettings, grid_for, read_chain
from voxwarp.jobs.session import Session


def funcs(
    session: Session,
    steps: Sequence[ChainItem],
    output: str,
    *,
    functionals: Sequence[str],
    stencil: str,
    joining: CatSettings,
    flat_faces: bool = False,
) -> None:
    """`joining` says how the chain becomes one warp. With no `functionals` it maps bulk."""
    chain = read_chain(session, steps, joining, also="jacobian afni")
    grid = grid_for(session, chain, joining)
    files = session.writer.claim(output, grid)
    maps = chain.as_warp(grid).jacobian_series(functionals or ["bulk"], stencil, flat_faces)
    session.writer.write(files, maps)
