"""The square root of a warp: Q with Q(Q(x)) = W(x)."""

from dataclasses import replace

import numpy as np

from voxwarp.arrays import Array
from voxwarp.backends.protocol import Residual
from voxwarp.errors import log, warn
from voxwarp.warps.warp import Warp

MISS = 0.2  # mm, on grids of 1 mm or coarser: a voxel whose residual is larger has not converged
EXACT = 1e-4  # mm rms, likewise: a residual this small needs no further step
LEAST_GAIN = 0.1  # a root is finished when a step takes less than this fraction off its rms residual
MAX_STEPS = 60
ROUGH_KERNELS = ("linear", *["cubic"] * 4)  # while the residual is large, cheap kernels gain as much


def square_root(warp: Warp, interp: str | None = None) -> Warp:
    """Steps of q += (w - q∘q) / 2 from w / 2. They can diverge on a fold, so the best is kept."""
    warp.require_no_gaps("square root")
    kernel, scale = warp.kernel(interp), warp.tolerance_scale

    def refine(root: Array, kernel: str) -> tuple[Array, Residual]:
        return warp.backend.refine_root(root, warp.field, warp.grid.to_voxel, kernel, MISS * scale)

    best, before = warp.backend.weighted_sum([warp.field], [0.5])[0], np.inf
    for rough in ROUGH_KERNELS if kernel != "linear" else ():
        trial, residual = refine(best, rough)
        if residual.rms > (1 - LEAST_GAIN) * before or residual.rms < EXACT * scale:
            break
        best, before = trial, residual.rms
    trial, residual = refine(best, kernel)
    for _ in range(MAX_STEPS):
        if residual.rms < EXACT * scale and not residual.misses:
            break
        following, reached = refine(trial, kernel)
        gain = 1 - reached.rms / residual.rms
        if not gain > 0:
            break
        best, trial, residual = trial, following, reached
        if gain < LEAST_GAIN and not residual.misses:
            break
    log.debug(f"{warp.name}: residual of the square root {residual}")
    if residual.misses:
        warn(f"{warp.name}: the square root did not converge at {residual.misses} voxels ({residual})")
    elif warp.folds:
        warn(f"{warp.name}: {warp.folds} voxels fold, and there a square root has no meaning")
    return replace(warp, field=best, name=f"the root of {warp.name}")
