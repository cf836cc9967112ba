"""The algebra of displacement fields, in voxels. A field d stands for the map v -> v + d[v].

Beyond its faces a field keeps the displacement that it has on them.
"""

from collections.abc import Callable
from typing import Any

from voxwarp.arrays.call import Call, broadcast_batches, floats, member, require_fields
from voxwarp.arrays.sampling import REVERSED
from voxwarp.backends.protocol import Backend, FieldOutput, Points
from voxwarp.device_arrays import Array, namespace_of
from voxwarp.errors import VoxwarpError, one_of
from voxwarp.grid import Grid
from voxwarp.messages import reworded_by, warn
from voxwarp.warps.functionals import OFFERED
from voxwarp.warps.root import square_root
from voxwarp.warps.warp import WarpField, composing_kernel

INTERPOLATIONS = ("linear", "cubic", "quintic", "wsinc5")
STENCILS = {"central": "central", "afni": "inward"}  # the backend's names


def _call(field: Any, name: str, dtype: Any, out: Any) -> Call:
    call = Call(field, name, dtype, out, keeps_integers=False)
    require_fields(call.first, name)
    return call


def _name_of(index: tuple[int, ...]) -> str:
    return f"field {list(index)}" if index else "the field"


def _finite(field: Array, backend: Backend) -> Array:
    """Return one field as the kernels take it. A NaN would not show in what is solved from it."""
    field = floats(field, backend)
    if not namespace_of(field).isfinite(field).all():
        raise VoxwarpError("`field` holds NaN or infinity")
    return field


def _solved(call: Call, solve: Callable[[WarpField], WarpField], backend: Backend) -> Array:
    """Return the result of solving for each field, as a warp whose millimetres are the array's voxels."""
    fields = call.first
    k, j, i = fields.shape[:-4:-1]

    def solve_one(index: tuple[int, ...]) -> Array:
        name = _name_of(index)
        return solve(
            WarpField(Grid((k, j, i), REVERSED), _finite(fields[index], backend), backend, name)
        ).field

    with reworded_by(lambda message: message.replace(" mm", " voxels")):
        return call.each(tuple(fields.shape[:-4]), solve_one)


def compose(first: Any, second: Any, *, interp: str = "quintic", dtype: Any = None, out: Any = None) -> Any:
    """Return the field that sends a point through `first` and then `second`, on the grid of `first`.

    So resampling through the result is resampling through `second`, and then through `first`.

    Args:
        first, second: Fields (..., 3, I, J, K), in voxels.
        interp: How `second` is read between its voxels: linear, cubic, quintic or wsinc5.
        dtype: The result's type. By default it is that of `first`, or float32 for integers.
        out: An array for the result.

    Example:
        >>> step = numpy.full((3, 4, 4, 4), 0.5, "f4")
        >>> round(float(voxwarp.arrays.compose(step, step).mean()), 5)
        1.0
    """
    call = _call(first, "first", dtype, out)
    inner, outer = call.first, call.array(second, "second")
    require_fields(outer, "second")
    kernel = composing_kernel(one_of(INTERPOLATIONS, interp, "interpolation"))
    batch: tuple[int, ...] = ()
    if inner.ndim > 4 or outer.ndim > 4:
        batch = broadcast_batches(first=tuple(inner.shape[:-4]), second=tuple(outer.shape[:-4]))
    k, j, i = inner.shape[:-4:-1]

    def compute(backend: Backend) -> Array:
        def join(index: tuple[int, ...]) -> Array:
            points = Points((k, j, i), REVERSED, floats(member(inner, inner.ndim - 4, index), backend))
            field = floats(member(outer, outer.ndim - 4, index), backend)
            return backend.sample_warp(field, REVERSED, points, kernel, FieldOutput.total())

        return call.each(batch, join)

    return call.result((*batch, *inner.shape[-4:]), compute)


def invert(field: Any, *, interp: str = "quintic", dtype: Any = None, out: Any = None) -> Any:
    """Return the field J with compose(J, field) = 0. It warns where that cannot be found, or is not unique.

    Args:
        field: Fields (..., 3, I, J, K), in voxels.
        interp, dtype, out: As for `compose`.

    Example:
        >>> round(float(voxwarp.arrays.invert(numpy.full((3, 4, 4, 4), 0.5)).mean()), 3)
        -0.5
    """
    call, interp = _call(field, "field", dtype, out), one_of(INTERPOLATIONS, interp, "interpolation")
    return call.result(call.first.shape, lambda on: _solved(call, lambda warp: warp.invert(interp), on))


def sqrt(field: Any, *, interp: str = "quintic", dtype: Any = None, out: Any = None) -> Any:
    """Return the field Q with compose(Q, Q) = field. It warns where that cannot be found.

    Args:
        field: Fields (..., 3, I, J, K), in voxels.
        interp, dtype, out: As for `compose`.

    Example:
        >>> round(float(voxwarp.arrays.sqrt(numpy.full((3, 4, 4, 4), 0.5)).mean()), 3)
        0.25
    """
    call, interp = _call(field, "field", dtype, out), one_of(INTERPOLATIONS, interp, "interpolation")
    return call.result(call.first.shape, lambda on: _solved(call, lambda warp: square_root(warp, interp), on))


def jacobian(
    field: Any, functional: str = "jacobian", *, stencil: str = "central", dtype: Any = None, out: Any = None
) -> Any:
    """Return a functional of the Jacobian of v + field[v], shaped (..., I, J, K).

    Args:
        field: Fields (..., 3, I, J, K), in voxels.
        functional: "jacobian" for the determinant, "log_jacobian", "bulk", "shear" or "vorticity". The last
            two take the voxels for cubes.
        stencil: "central" takes differences as `numpy.gradient` does, and "afni" across each cell.
        dtype, out: As for `compose`.

    Example:
        >>> doubling = numpy.indices((4, 4, 4))
        >>> float(voxwarp.arrays.jacobian(doubling).mean())
        8.0
    """
    call = _call(field, "field", dtype, out)
    names = (one_of(OFFERED, functional, "functional"),)
    stencil = STENCILS[one_of(tuple(STENCILS), stencil, "stencil")]
    fields, batch = call.first, tuple(call.first.shape[:-4])

    def compute(backend: Backend) -> Array:
        def measure(index: tuple[int, ...]) -> Array:
            maps, folds = backend.jacobian(_finite(fields[index], backend), REVERSED, names, stencil)
            if folds and names[0] not in ("jacobian", "bulk"):  # those two show a fold by themselves
                warn(f"{_name_of(index)}: {folds} voxels fold, and there its {names[0]} has no meaning")
            return maps

        return call.each(batch, measure)

    return call.result((*batch, *fields.shape[-3:]), compute)
