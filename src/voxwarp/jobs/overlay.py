"""The picture of `check` and `apply`: the master's edges over the result."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from voxwarp.device_arrays import to_host
from voxwarp.io import pictures
from voxwarp.jobs.session import Session
from voxwarp.volume import Converted, Series, in_float32
from voxwarp.warps.alignment import Coarse, Image, pulled
from voxwarp.warps.chain import StepChain
from voxwarp.warps.steps import MatrixStep
from voxwarp.warps.warp import Convention

SHOWN_VOXELS = 3_000_000  # a larger master is averaged down to about this many


def one_volume(series: Series, number: int) -> Image:
    """Return one volume of a series as float32 (z, y, x) on the host. A complex one gives its magnitude."""
    volumes = (volume for batch in in_float32(series).batches(1) for volume in batch)
    volume = to_host(next(itertools.islice(volumes, number, None)))
    return np.abs(volume) if np.iscomplexobj(volume) else volume


class Overlay:
    """A picture that a job will write to `path`.

    Make it before the work, so that a wrong name or a missing extra is refused early.
    """

    def __init__(self, session: Session, path: Path) -> None:
        self._session = session
        self._path = path
        self._figure = pictures.new_figure(path, 1, 1)
        session.outputs.claim(path)

    def write(self, source: Coarse, master: Coarse, chains: Mapping[str, StepChain]) -> None:
        """Write a picture with a panel for each chain, which shows the source pulled through it.

        The keys of `chains` are the panels' titles.
        """
        shown = master.cropped()
        shown = shown.averaged(shown.size_for(SHOWN_VOXELS))
        nz, ny, nx = shown.values.shape
        grid = shown.whole.placed(shown.whole.affine @ shown.to_index, (nx, ny, nz))
        results = {title: pulled(chain.backend, source, chain, shown) for title, chain in chains.items()}
        pictures.draw_overlay(self._figure, grid, shown.values, results)
        self._session.outputs.write(self._path, [pictures.encode(self._figure, self._path)])

    def write_result(self, result: Series, master: Series, convention: Convention) -> None:
        """Write a picture of the first volume of a result, which has been resampled already.

        `convention` is that of the chain which made it, and decides where the master is taken to lie.
        """
        identity = MatrixStep("", np.eye(4)[None], Convention("true"))
        placed = Converted(replace(master.header, grid=convention.view(master.header.grid)), master, to_host)
        self.write_chain(result, placed, StepChain((identity,), self._session.backend))

    def write_chain(self, source: Series, master: Series, chain: StepChain) -> None:
        """Write a picture of the first volume of a source, pulled through one chain."""
        moving, fixed = (Coarse.of(one_volume(one, 0), one.header.grid) for one in (source, master))
        self.write(moving, fixed, {f"{source.header.name}, under the edges of {master.header.name}": chain})
