"""Maps of a warp's Jacobian functionals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from voxwarp.backends.protocol import FUNCTIONALS
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError, one_of
from voxwarp.messages import log, warn
from voxwarp.volume import Header
from voxwarp.warps import derivatives
from voxwarp.warps.derivatives import Surround
from voxwarp.warps.warp import WarpField
from voxwarp.work import Cut, Slab, Work

OFFERED = FUNCTIONALS[:-1]  # the last serves only `modulate`
STENCILS = ("afni", "central")


class JacobianMaps(Work):
    """One volume for each functional that is asked for, on the warp's grid and in the order of OFFERED."""

    def __init__(
        self,
        warp: WarpField,
        functionals: Sequence[str],
        stencil: str,
        flat_faces: bool = False,
        around: Surround | None = None,
    ) -> None:
        """Choose the maps.

        `stencil` is one of STENCILS. With `flat_faces` no derivative crosses a last face, as in AFNI.
        With `around`, the warp is on its outer grid and the maps are on its inner one.
        """
        asked = {one_of(OFFERED, name, "functional") for name in functionals}
        if not asked:
            raise VoxwarpError(f"`functionals` must name at least one of {', '.join(OFFERED)}")
        names = tuple(name for name in OFFERED if name in asked)
        self.cut = Cut.SLABS if derivatives.comes_in_slabs(warp, around) else Cut.BATCHES
        self._around = around
        self.header = Header(
            warp.name, around.inner if around else warp.grid, len(names), labels=names, history=warp.history
        )
        self._warp = warp
        self._stencil = one_of(STENCILS, stencil, "stencil")
        if self._stencil == "afni" and not flat_faces:
            self._stencil = "inward"
        self._folds: list[int] = []  # in each slab

    def sample(self, prepared: Any, planes: range | None) -> Slab:
        maps, folds = derivatives.functionals(
            self._warp, self.header.labels, self._stencil, self._around, planes
        )
        if self._warp.has_gaps:
            unknown = np.count_nonzero(np.isnan(to_host(maps[0])))
            warn(f"{self.header.name}: {unknown} voxels are unmapped or touch one that is, so they are NaN")
        self._folds.append(folds)
        return Slab(0, planes.start if planes else 0, maps)

    def conclude(self) -> None:
        message = f"{self.header.name}: {sum(self._folds)} of {self.header.grid.voxels} voxels fold"
        if any(self._folds):
            warn(message)
        else:
            log.info(message)
