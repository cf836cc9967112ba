"""The square root of a warp: Q with Q(Q(x)) = W(x)."""

import itertools
from dataclasses import replace

import numpy as np

from voxwarp.backends.protocol import FieldOutput, Points, Residual
from voxwarp.device_arrays import Array
from voxwarp.messages import detail, log, warn
from voxwarp.warps.warp import WarpField

MISS = 0.2  # mm, on grids of 1 mm or coarser: a voxel whose residual is larger has not converged
EXACT = 1e-4  # mm rms, likewise: a residual this small needs no further step
LEAST_GAIN = 0.2  # a root is finished when a step takes less than this fraction off its rms residual
MAX_STEPS = 60
ROUGH_STEPS = 3  # while the residual is large, the cheaper cubic kernel gains as much


def _first_guess(warp: WarpField, kernel: str) -> Array:
    """q(x) = w(x - w(x) / 4) / 2, which is right to second order. It saves three steps over w / 2."""
    points = Points(warp.grid.shape, warp.grid.affine, warp.field, np.diag([-0.25, -0.25, -0.25, 1]))
    halved = FieldOutput(np.eye(4) / 2, np.zeros((4, 4)), np.zeros((4, 4)))
    return warp.backend.sample_warp(warp.field, warp.grid.to_voxel, points, kernel, halved)


def square_root(warp: WarpField, interp: str | None = None) -> WarpField:
    """Return a warp's square root, by steps of q += (w - q∘q) / 2.

    They can diverge on a fold, so the best root is kept. A warning counts the voxels where it is not one.
    """
    if warp.has_gaps:
        root = square_root(warp.bridged, "linear")
        return root.with_gaps(warp.unmapped | warp.gaps_at(Points.of(warp.grid, root.field)))
    kernel, scale = warp.kernel(interp), warp.tolerance_scale
    rough = "linear" if kernel == "linear" else "cubic"
    iterations = itertools.count()
    log.debug(f"{warp.name}: iterations of its square root")

    def refine(root: Array, kernel: str, spare: Array | None) -> tuple[Array, Residual]:
        """Return a better root, and the residual of the one given. `spare` may be written over."""
        to_voxel = warp.grid.to_voxel
        better, residual = warp.backend.refine_root(root, warp.field, to_voxel, kernel, MISS * scale, spare)
        log.debug(f"  iteration {next(iterations)}: residual {residual}")
        detail(f"    {residual.misses} voxels are over {MISS * scale:.2g} mm off, by {kernel} interpolation")
        return better, residual

    best, spare, before = _first_guess(warp, rough), None, np.inf
    if rough != kernel:
        for _ in range(ROUGH_STEPS):
            spare, residual = refine(best, rough, spare)
            if residual.rms > (1 - LEAST_GAIN) * before or residual.rms < EXACT * scale:
                break
            best, spare, before = spare, best, residual.rms
    trial, residual = refine(best, kernel, spare)
    spare = None
    for _ in range(MAX_STEPS):
        if residual.rms < EXACT * scale and not residual.misses:
            break
        following, reached = refine(trial, kernel, spare)
        gain = 1 - reached.rms / residual.rms
        if not gain > 0:
            break
        best, trial, spare, residual = trial, following, best, reached
        if gain < LEAST_GAIN and not residual.misses:
            break
    log.debug(f"{warp.name}: residual of the square root {residual}")
    if residual.misses:
        warn(f"{warp.name}: the square root did not converge at {residual.misses} voxels ({residual})")
    elif warp.folds:
        warn(f"{warp.name}: {warp.folds} voxels fold, and there a square root has no meaning")
    return replace(warp, field=best, name=f"the root of {warp.name}")
