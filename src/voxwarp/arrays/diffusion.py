"""Blurring volumes within a mask."""

from typing import Any

import numpy as np

from voxwarp.arrays.call import Call, broadcast_batches, member, numbers_in, require_volumes
from voxwarp.backends.protocol import Backend
from voxwarp.device_arrays import Array, beside
from voxwarp.errors import VoxwarpError
from voxwarp.smoothing.fixed import FixedDiffusion


def _checked_widths(fwhm: Any) -> list[float]:
    """Return the FWHM along x, y and z, which are an array's last three axes in reverse."""
    widths = numbers_in(fwhm, "fwhm").reshape(-1).tolist()
    if len(widths) not in (1, 3) or not all(0 <= width < np.inf for width in widths):
        raise VoxwarpError(f"`fwhm` must be one number or three, and none negative, not {fwhm!r}")
    return 3 * widths if len(widths) == 1 else widths[::-1]


def diffuse(input: Any, fwhm: Any, *, mask: Any = None, dtype: Any = None, out: Any = None) -> Any:
    """Blur volumes by diffusion, which far from an edge is a Gaussian blur. Nothing crosses the mask's edge.

    Args:
        input: Volumes (..., I, J, K).
        fwhm: The width to add, in voxels: one number, or one for each axis.
        mask: Shaped (..., I, J, K). The result is 0 where this is. By default it is the whole volume.
        dtype: The result's type. By default it is the input's, or float32 for integers.
        out: An array for the result.

    Example:
        >>> point = numpy.zeros((9, 9, 9))
        >>> point[4, 4, 4] = 1
        >>> round(float(voxwarp.arrays.diffuse(point, 3).sum()), 5)
        1.0
    """
    call = Call(input, "input", dtype, out, keeps_integers=False)
    volumes, widths = call.first, _checked_widths(fwhm)
    require_volumes(volumes, "input")
    grid, batch = tuple(volumes.shape[-3:]), tuple(volumes.shape[:-3])
    masks = None if mask is None else call.array(mask, "mask")
    if masks is not None and tuple(masks.shape[-3:]) != grid:
        raise VoxwarpError(f"`mask` is shaped {tuple(masks.shape)}, and the volumes of `input` {grid}")
    mask_batch = () if masks is None else tuple(masks.shape[:-3])
    if mask_batch:
        batch = broadcast_batches(input=batch, mask=mask_batch)

    def compute(backend: Backend) -> Array:
        def blur(index: tuple[int, ...]) -> Array:
            if masks is None:
                inside = call.xp.ones(grid, bool)
            else:
                own = beside(volumes, member(masks, len(mask_batch), index))
                inside = abs(own) > 0  # which NaN is not
                if not inside.any():
                    raise VoxwarpError("`mask` leaves no voxels to blur")
            values = member(volumes, volumes.ndim - 3, index).astype(np.float32, copy=False)
            diffusion = FixedDiffusion(inside, widths, np.ones(3), backend, "`fwhm`")
            return diffusion.blurred(values.reshape(-1, *grid), preserve=False)

        return call.each(batch if mask_batch else (), blur)

    return call.result((*batch, *grid), compute)
