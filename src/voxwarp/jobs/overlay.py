"""The picture of `check` and `apply`: the master's edges over the result."""

import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from voxwarp.device_arrays import to_host
from voxwarp.io import pictures
from voxwarp.jobs.session import Session
from voxwarp.volume import Series, in_float32
from voxwarp.warps.alignment import Coarse, Image, pulled
from voxwarp.warps.chain import StepChain
from voxwarp.warps.steps import MatrixStep
from voxwarp.warps.warp import Convention

SHOWN_VOXELS = 3_000_000


def one_volume(series: Series, number: int) -> Image:
    """(z, y, x) on the host; the magnitude, if it is complex."""
    volumes = (volume for batch in in_float32(series).batches(1) for volume in batch)
    volume = to_host(next(itertools.islice(volumes, number, None)))
    return np.abs(volume) if np.iscomplexobj(volume) else volume


class Overlay:
    """Made before the work, so that a wrong name or a missing extra is refused early."""

    def __init__(self, session: Session, path: Path) -> None:
        self._session, self._path, self._figure = session, path, pictures.new_figure(path, 1, 1)
        session.outputs.claim(path)

    def write(self, source: Coarse, master: Coarse, chains: Mapping[str, StepChain]) -> None:
        """One panel for each chain, under its title."""
        shown = master.cropped()
        shown = shown.averaged(shown.size_for(SHOWN_VOXELS))
        nz, ny, nx = shown.values.shape
        grid = shown.whole.placed(shown.whole.affine @ shown.to_index, (nx, ny, nz))
        results = {title: pulled(chain.backend, source, chain, shown) for title, chain in chains.items()}
        pictures.draw_overlay(self._figure, grid, shown.values, results)
        self._session.outputs.write(self._path, [pictures.encode(self._figure, self._path)])

    def write_result(self, result: Series, master: Series, convention: Convention) -> None:
        """For an output that a chain with that `convention` has put where the master is."""
        placed = Coarse.of(one_volume(result, 0), result.header.grid)
        target = Coarse.of(one_volume(master, 0), convention.view(master.header.grid))
        same_place = StepChain((MatrixStep("", np.eye(4)[None], Convention("true")),), self._session.backend)
        self.write(
            placed, target, {f"{result.header.name}, under the edges of {master.header.name}": same_place}
        )
