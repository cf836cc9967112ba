"""A chain as the three volumes of one warp's file, computed a slab at a time."""

from typing import Any

from voxwarp.backends.host import voxels_in_hand
from voxwarp.backends.protocol import Points
from voxwarp.grid import Grid
from voxwarp.limits import require_memory
from voxwarp.volume import Stack
from voxwarp.warps.chain import StepChain
from voxwarp.warps.warp import warp_header
from voxwarp.work import Cut, Slab, Work


class Composition(Work):
    """The displacement of a whole chain at each voxel of a grid, in DICOM mm."""

    cut = Cut.SLABS

    def __init__(self, chain: StepChain, grid: Grid, interp: str | None) -> None:
        chain.require_fixed()
        convention = chain.joined_convention
        self._grid, self._interp = convention.view(grid), interp
        require_memory(3 * voxels_in_hand(chain.backend, grid), f"a warp of {self._grid}")
        self.header = warp_header(chain.name, self._grid, convention, chain.history)
        self._chain = chain.gathering_residuals()

    def sample(self, prepared: Any, planes: range | None) -> Slab:
        planes = planes or range(self._grid.shape[2])
        points = Points.of(self._grid).slab(planes)
        return Slab(0, planes.start, self._chain.displacement(points, self._grid.affine, self._interp))

    def conclude(self) -> None:
        self._chain.warn_of_inverses(self._interp)


def composed(chain: StepChain, grid: Grid, interp: str | None) -> Composition | Stack:
    """Return `chain.as_warp`, ready to be written. It is left to be streamed wherever that is possible."""
    if chain.lone_warp(grid) or chain.has_gaps:  # gaps are looked for over the whole grid
        return chain.as_warp(grid, interp).as_series()
    return Composition(chain, grid, interp)
