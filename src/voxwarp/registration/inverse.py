"""The inverse of an estimated warp, as it is stored."""

from dataclasses import replace

from voxwarp.backends.protocol import FieldOutput, Points, Residual
from voxwarp.warps.warp import WarpField

# Linear interpolation blurs a field between its voxels, on average by a twelfth of its second differences.
# Taking out half of that beforehand shares the error between the two ways round.
SHARPENING_TAPS = (1 + 1 / 12, -1 / 24, 0)


def stored_inverse(warp: WarpField) -> tuple[WarpField, Residual]:
    """Return the inverse on the warp's own grid, for a tool that interpolates as its convention says.

    The residual is that of the solution at each voxel.
    """
    kernel = warp.kernel(None)
    field, residual = warp.solve_inverse(Points.of(warp.grid), FieldOutput.total(), kernel)
    if kernel == "linear":
        for channel in range(3):  # one at a time, since a third whole field would be the job's peak of memory
            part = field[channel : channel + 1]
            warp.backend.xp.copyto(part, warp.backend.smooth(part, [SHARPENING_TAPS] * 3))
    return replace(warp, field=field), residual
