"""Sampling volumes at a caller's points, or through a field or a matrix, with SciPy's orders and modes."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from voxwarp.arrays.call import (
    MOST_POINTS,
    Call,
    as_type,
    broadcast_batches,
    floats,
    member,
    numbers_in,
    require_fields,
    require_volumes,
)
from voxwarp.backends.protocol import Backend, Beyond, Bounds, FieldOutput, ImageOptions, Points
from voxwarp.backends.weights import TAPS
from voxwarp.device_arrays import Array
from voxwarp.errors import VoxwarpError
from voxwarp.grid import Matrix, Shape
from voxwarp.warps.interpolation import EVERYWHERE, ON_THE_FACE, ZERO_EDGE_PAD, spline_coefficients
from voxwarp.warps.warp import NOWHERE

ORDERS = {0: "NN", 1: "linear", 3: "bspline3", "quintic": "quintic", "wsinc5": "wsinc5"}
RULE_OF_MODE = {"constant": "fill", "grid-constant": "fill", "nearest": "hold", "mirror": "mirror"}
REVERSED = np.eye(4)[[2, 1, 0, 3]]  # between the kernels' x, y, z and an array's axes
LIST_ROW, LIST_ROWS = 256, 16  # a list of points is laid out in planes of this size, which threads can share
SHORTEST_ROW = 8  # a grid with shorter rows would leave most lanes idle


class _Sampling(NamedTuple):
    """An order and a mode."""

    kernel: str
    mode: str
    cval: float

    @property
    def goes_on(self) -> bool:
        """Whether a point beyond a face is interpolated from what lies there."""
        return self.mode in ("grid-constant", "nearest")

    @property
    def pad(self) -> int:
        """How many voxels a volume needs beyond each face."""
        if self.kernel == "bspline3" and self.goes_on:
            return ZERO_EDGE_PAD
        if self.kernel == "linear" and self.mode != "grid-constant":
            return 0
        return TAPS[self.kernel] // 2

    def prepared(self, volumes: Array, backend: Backend) -> Array:
        """Return volumes (volume, z, y, x), padded and prefiltered."""
        surrounds: dict[str, Beyond] = {"grid-constant": self.cval, "nearest": "hold"}
        beyond = surrounds.get(self.mode, "mirror")
        if self.kernel == "bspline3":
            return spline_coefficients(backend, volumes, self.kernel, self.pad, beyond)
        if self.pad:  # a filter of one tap only pads
            return backend.filter_axis(volumes, 0, [1.0], (self.pad,) * 3, beyond)
        return volumes


def _checked_sampling(call: Call, order: Any, mode: Any, cval: Any) -> _Sampling:
    if isinstance(order, bool) or not isinstance(order, str | numbers.Integral) or order not in ORDERS:
        raise VoxwarpError(f"`order` must be 0, 1, 3, 'quintic' or 'wsinc5', not {order!r}")
    if not isinstance(mode, str) or mode not in RULE_OF_MODE:
        raise VoxwarpError(f"`mode` must be one of {', '.join(RULE_OF_MODE)}, not {mode!r}")
    if not isinstance(cval, float | int):
        given = numbers_in(cval, "cval")
        if given.ndim:
            raise VoxwarpError(f"`cval` must be one number, and is shaped {given.shape}")
        cval = given.item()
    if order == 3 and mode == "grid-constant" and not math.isfinite(cval):
        raise VoxwarpError(
            f"the spline would spread a `cval` of {cval} through the volume; use mode 'constant'"
        )
    if call.dtype.kind != "f" and not math.isfinite(cval):
        raise VoxwarpError(f"`cval` is {cval}, which {call.dtype} cannot hold; give `dtype=float`")
    if call.dtype.kind == "b" and order != 0:
        raise VoxwarpError("a result of bool needs `order=0`; for fractions, give `dtype=float`")
    require_volumes(call.first, "input")
    return _Sampling(ORDERS[order], mode, cval)


def _as_stored(volumes: Array) -> tuple[Array, tuple[int, ...]]:
    """Return a view of volumes with their axes in the order that they have in memory, and that order.

    So an array in Fortran's order, as nibabel gives, need not be transposed.
    """
    strides = volumes.strides[-3:]
    order = tuple(sorted(range(3), key=lambda axis: -abs(strides[axis])))
    batch = volumes.ndim - 3
    return volumes.transpose(*range(batch), *(batch + axis for axis in order)), order


@functools.cache
def _to_voxel(order: tuple[int, ...], pad: int) -> Matrix:
    """Return the matrix from an array's coordinates to the kernels' x, y and z, in a padded volume."""
    matrix = np.eye(4)[[*order[::-1], 3]]
    matrix[:3, 3] = pad
    return matrix


def _interpolated(volumes: Array, points: Points, margin: float, how: _Sampling, backend: Backend) -> Array:
    """Return volumes (..., I, J, K) at some points. `margin` is counted from the faces of their padding."""
    stored, order = _as_stored(volumes)
    prepared = how.prepared(floats(stored, backend).reshape(-1, *stored.shape[-3:]), backend)
    to_voxel = _to_voxel(order, how.pad)[None].repeat(len(prepared), axis=0)
    options = ImageOptions(margin=margin, fill=how.cval, keeps_nan=True)
    return backend.sample_image(prepared, points, to_voxel, how.kernel, options)


def _picked(
    volumes: Array, places: Array, bounds: Bounds, cval: float, dtype: Any, backend: Backend
) -> Array:
    """Return the voxels (volume, point) that are nearest to some places (3, point), in `dtype`."""
    stored, order = _as_stored(volumes)
    _, ny, nx = stored.shape[-3:]
    i, j, k = ((ny * nx, nx, 1)[order.index(axis)] for axis in range(3))
    rows = backend.to_device(as_type(stored, dtype)).reshape(-1, math.prod(bounds.size))
    fill = as_type(np.array(cval), dtype)[()] if cval else dtype.type(0)
    return backend.pick_voxels(rows, (i, j, k), places, bounds, fill)


def _room_for(shape: tuple[int, ...], kernel: str) -> Shape:
    """Return the size (x, y, z) of the array that the kernels take so many points in.

    With many taps, a grid of points keeps its shape, so that neighbours can share theirs.
    """
    if TAPS[kernel] > 4 and len(shape) == 3 and SHORTEST_ROW <= shape[2] <= max(shape) <= 1 << 16:
        return shape[2], shape[1], shape[0]
    rows = -(-math.prod(shape) // LIST_ROW)
    return min(math.prod(shape), LIST_ROW), min(rows, LIST_ROWS), -(-rows // LIST_ROWS)


def _at_coordinates(
    volumes: Array, coordinates: Array, how: _Sampling, dtype: Any, backend: Backend, slack: float = 0.0
) -> Array:
    """Return the values (volume, point). A point up to `slack` voxels beyond a face counts as inside."""
    shape = tuple(coordinates.shape[1:])
    precision = np.float32 if coordinates.dtype == np.float32 else np.float64
    places = floats(coordinates, backend, precision).reshape(3, -1)
    size, rule = tuple(volumes.shape[-3:]), RULE_OF_MODE[how.mode]
    if how.kernel == "NN":
        # SciPy mirrors a point within a voxel past the last only after rounding it, which decides the ties.
        margin = {"constant": slack, "grid-constant": 0.5, "nearest": 0, "mirror": 1}[how.mode]
        return _picked(volumes, places, Bounds(size, rule, margin), how.cval, dtype, backend)
    margin = {"constant": slack, "mirror": 0}.get(how.mode, how.pad)
    room = _room_for(shape, how.kernel)
    points = Points(room, NOWHERE, backend.place_points(places, Bounds(size, rule, margin), room))
    values = _interpolated(volumes, points, 0.5, how, backend)
    return values.reshape(len(values), -1)[:, : places.shape[1]]


def _require_few_enough(shape: tuple[int, ...], what: str) -> None:
    if math.prod(shape) > MOST_POINTS or (what != "points" and max(shape) > 1 << 24):
        raise VoxwarpError(f"{shape} is too many {what} for one call")


def map_coordinates(
    input: Any,
    coordinates: Any,
    *,
    order: int | str = 3,
    mode: str = "constant",
    cval: float = 0.0,
    dtype: Any = None,
    out: Any = None,
) -> Any:
    """Return volumes' values at some points, as `scipy.ndimage.map_coordinates` does.

    Args:
        input: Volumes (..., I, J, K).
        coordinates: The points (3, *points), in voxels. They serve every volume.
        order: 0, 1 or 3 for SciPy's splines, or "quintic" or "wsinc5".
        mode: What lies outside: "constant", "grid-constant", "nearest" or "mirror", as in SciPy.
        cval: The value there for the first two modes, and for a point that is NaN.
        dtype: The result's type. By default it is the input's, so integers are rounded.
        out: An array for the result, shaped (..., *points).

    Example:
        >>> ramp = numpy.arange(27.0).reshape(3, 3, 3)
        >>> voxwarp.arrays.map_coordinates(ramp, [[1], [1], [0.5]], order=1)
        array([12.5])
    """
    call = Call(input, "input", dtype, out)
    how = _checked_sampling(call, order, mode, cval)
    places = call.array(coordinates, "coordinates")
    if places.ndim < 1 or len(places) != 3:
        raise VoxwarpError(f"`coordinates` is shaped {tuple(places.shape)}, and must be (3, ...)")
    _require_few_enough(tuple(places.shape[1:]), "points")
    shape = (*call.first.shape[:-3], *places.shape[1:])
    return call.result(shape, lambda backend: _at_coordinates(call.first, places, how, call.dtype, backend))


def _checked_matrices(matrix: Any) -> Matrix:
    """Return a caller's matrices as (..., 4, 4) on the host, wherever they were."""
    given = numbers_in(matrix, "matrix")
    if given.shape[-2:] not in ((3, 4), (4, 4)):
        raise VoxwarpError(f"`matrix` is shaped {given.shape}, and must be (..., 4, 4) or (..., 3, 4)")
    matrices = np.zeros((*given.shape[:-2], 4, 4))
    matrices[..., :3, :], matrices[..., 3, 3] = given[..., :3, :], 1
    if (
        not np.isfinite(given).all()
        or np.abs(matrices[..., : given.shape[-2], :] - given).max(initial=0) > 1e-6
    ):
        raise VoxwarpError("`matrix` must be finite, and its last row must be 0, 0, 0, 1")
    return matrices


def _output_shape(shape: Any, field: Array | None, volumes: Array) -> tuple[int, ...]:
    own = tuple((volumes if field is None else field).shape[-3:])
    if shape is None:
        return own
    sizes = numbers_in(shape, "shape")
    if sizes.shape != (3,) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise VoxwarpError(f"`shape` must be three positive whole numbers, not {shape!r}")
    if field is not None and tuple(sizes) != own:
        raise VoxwarpError(
            f"`shape` is {tuple(sizes.tolist())}, and the result lies on the field's grid of {own}"
        )
    return tuple(sizes.tolist())


def _pulled(volumes: Array, points: Points, how: _Sampling, dtype: Any, backend: Backend) -> Array:
    """Return the values (volume, point) at points that are given in the coordinates of the volumes."""
    if how.kernel != "NN" and how.mode != "mirror":
        margin = {"constant": ON_THE_FACE - how.pad, "grid-constant": 0.5, "nearest": EVERYWHERE}[how.mode]
        values = _interpolated(volumes, points, margin, how, backend)
        return values.reshape(len(values), -1)
    # These need the points written out, which a warp that moves nothing does.
    nothing = backend.xp.zeros((3, 1, 1, 2), np.float32)
    positions = FieldOutput(np.zeros((4, 4)), points.of_offset, points.of_voxel)
    coordinates = backend.sample_warp(nothing, np.eye(4), points, "linear", positions)
    return _at_coordinates(volumes, coordinates, how, dtype, backend, slack=ON_THE_FACE)


def resample(
    input: Any,
    field: Any = None,
    *,
    matrix: Any = None,
    shape: Any = None,
    order: int | str = 3,
    mode: str = "constant",
    cval: float = 0.0,
    dtype: Any = None,
    out: Any = None,
) -> Any:
    """Pull volumes through a field, a matrix or both: result[v] = input[matrix @ (v + field[v])].

    Args:
        input: Volumes (..., I, J, K).
        field: Displacements (..., 3, A, B, C) in voxels, on the grid of the result.
        matrix: Shaped (..., 4, 4) or (..., 3, 4), as for `scipy.ndimage.affine_transform`.
        shape: The result's grid, if there is no field. By default it is the input's.
        order, mode, cval, dtype, out: As for `map_coordinates`.

    Example:
        >>> halving = numpy.diag([2, 2, 2, 1])
        >>> voxwarp.arrays.resample(numpy.ones((5, 8, 8, 8)), matrix=halving, shape=(4, 4, 4)).shape
        (5, 4, 4, 4)
    """
    call = Call(input, "input", dtype, out)
    how = _checked_sampling(call, order, mode, cval)
    if field is None and matrix is None:
        raise VoxwarpError("give a `field`, a `matrix` or both")
    volumes, fields = call.first, None
    if field is not None:
        fields = call.array(field, "field")
        require_fields(fields, "field")
    matrices = np.eye(4) if matrix is None else _checked_matrices(matrix)
    grid = _output_shape(shape, fields, volumes)
    _require_few_enough(grid, "voxels")
    field_batch = () if fields is None else tuple(fields.shape[:-4])
    batch = tuple(volumes.shape[:-3])
    is_shared = not field_batch and matrices.ndim == 2
    if not is_shared:
        batch = broadcast_batches(input=batch, field=field_batch, matrix=matrices.shape[:-2])

    def compute(backend: Backend) -> Array:
        def pull(index: tuple[int, ...]) -> Array:
            offsets = None if fields is None else floats(member(fields, len(field_batch), index), backend)
            own = member(matrices, matrices.ndim - 2, index)
            points = Points((grid[2], grid[1], grid[0]), own @ REVERSED, offsets, own)
            return _pulled(member(volumes, volumes.ndim - 3, index), points, how, call.dtype, backend)

        return call.each(() if is_shared else batch, pull)

    return call.result((*batch, *grid), compute)
