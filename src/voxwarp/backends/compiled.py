"""What the cpu and cuda backends share: packing parameters, allocating results, adding up partial sums."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends import kernels, params
from voxwarp.backends.kernels import Kernel
from voxwarp.backends.protocol import (
    DIRECTION_CHANNELS,
    ENDLESS,
    FUNCTIONALS,
    INVERSE_STEPS,
    LARGEST_FLOAT,
    MOMENTS,
    POSE_SUMS,
    RULES,
    STENCILS,
    AxisRate,
    Beyond,
    Bounds,
    Directions,
    FieldOutput,
    Grading,
    ImageOptions,
    Match,
    Motion,
    Points,
    Residual,
    StepRule,
    Taps,
    Turning,
    Window,
)
from voxwarp.backends.weights import MAX_RADIUS
from voxwarp.device_arrays import Array
from voxwarp.grid import Matrix, Shape

# The interpolations that have kernels of their own, and no table of weights.
_UNWEIGHTED = {
    "label": kernels.VOTE_LABELS,
    "gaussian": kernels.SAMPLE_GAUSSIAN,
    "multilabel": kernels.SAMPLE_GAUSSIAN,
}
_TALLY_COLUMNS = 3  # of a Tally in kernels/common/sampling.h: the sum of squares, the worst, and the misses
_WORST_COLUMN = 1


def shape_of(array: Array) -> Shape:
    """Return the size along x, y and z of an array that is shaped (channel, z, y, x)."""
    return array.shape[3], array.shape[2], array.shape[1]


def add_partial_sums(partial: NDArray[np.float32], greatest: int | None) -> NDArray[np.float64]:
    """Add partial sums shaped (outer, count, inner) into float64 totals shaped (outer, inner).

    The inner column `greatest`, if there is one, gets the maximum in place of the sum.
    """
    totals = partial.sum(axis=1, dtype=np.float64)
    if greatest is not None:
        totals[:, greatest] = partial[:, :, greatest].max(axis=1)
    return totals


class CompiledBackend(ABC):
    """The primitives of `protocol.Backend`, each written as a call of a compiled kernel.

    The protocol says what each computes. A subclass supplies the arrays, and launches the kernels. A kernel
    that sums leaves partial sums, which are added afterwards in a fixed order, so that no result depends
    on how the work was shared.
    """

    strip: tuple[int, int]  # how many rows and planes one task of the output has

    @property
    @abstractmethod
    def xp(self) -> Any:
        """The array namespace: numpy or cupy."""

    @abstractmethod
    def to_device(self, array: Array) -> Array:
        """Return a contiguous array of the same type on this device."""

    @abstractmethod
    def launch(self, kernel: Kernel, block: NDArray[Any], *arrays: Array | None) -> None:
        """Run a kernel over all its work. `block` holds its parameters, as `params.pack` makes them."""

    @abstractmethod
    def _sums_per_task(self, nx: int) -> int:
        """Return how many partial sums a kernel leaves for each strip or plane that is `nx` voxels wide."""

    @abstractmethod
    def _totals(self, partial: Array, greatest: int | None = None) -> NDArray[np.float64]:
        """Add the device's partial sums as `add_partial_sums` does, and return the totals on the host."""

    def _run(self, kernel: Kernel, /, *arrays: Array | None, **members: Any) -> None:
        """Run a kernel on these arrays, with `members` packed as its parameters."""
        assert len(arrays) == len(kernel.arrays.split())
        self.launch(kernel, params.pack(kernel.struct, **members), *arrays)

    def _output(self, shape: Shape, first_plane: int = 0) -> tuple[Shape, int, int, int]:
        """Return the members of the struct `Output`, for a grid or for a slab from `first_plane`."""
        return shape, *self.strip, first_plane

    def _empty(self, channels: int, shape: Shape) -> Array:
        """Return an unset array (channel, z, y, x) on the device, for a `shape` given as (x, y, z)."""
        return self.xp.empty((channels, *shape[::-1]), np.float32)

    def _zeros(self, shape: tuple[int, ...]) -> Array:
        return self.xp.zeros(shape, np.float32)

    def _partial(self, outer: int, tasks: int, nx: int, inner: int) -> Array:
        """Return room for partial sums (outer, count, inner), from so many strips or planes of width `nx`."""
        return self.xp.empty((outer, tasks * self._sums_per_task(nx), inner), np.float32)

    def _strip_partial(self, shape: Shape, inner: int) -> Array:
        """Return room for `inner` columns of partial sums from the strips of a grid."""
        return self._partial(1, kernels.strip_count(shape, *self.strip), shape[0], inner)

    def _residual(self, partial: Array, shape: Shape) -> Residual:
        """Return the residual over a whole grid, from the tallies that its strips left."""
        squares, worst, misses = self._totals(partial, greatest=_WORST_COLUMN)[0].tolist()
        voxels = math.prod(shape)
        return Residual(rms=math.sqrt(squares / voxels), worst=worst, misses=round(misses), voxels=voxels)

    def _warp_members(
        self, field: Array, to_voxel: Matrix, points: Points, kernel: str, output: FieldOutput
    ) -> dict[str, Any]:
        """Return the members of the struct `WarpParams` that all the warp kernels use."""
        anchor, shift = points.placement(to_voxel)
        return {
            "out": self._output(points.shape, points.first_plane),
            "field": shape_of(field),
            "placement": (anchor[:3], shift[:3]),
            "to_voxel": to_voxel[:3],
            "weights": params.weights_of(kernel),
            "of_displacement": output.of_displacement[:3],
            "of_offset": output.of_offset[:3],
            "of_voxel": output.of_voxel[:3],
        }

    def interleaved(self, volumes: Array) -> Array:
        return volumes

    def _resampler(self, volumes: Array, kernel: str) -> tuple[Kernel, Array]:
        """Return the compiled kernel for an interpolation, and the array that it should read."""
        return _UNWEIGHTED.get(kernel, kernels.SAMPLE_IMAGE), volumes

    def _per_volume(self, count: int, points: Points, to_voxel: Matrix, options: ImageOptions) -> Array:
        """Return a struct `VolumeParams` for each volume, as rows of float32 on the device."""
        records = np.zeros(count, params.PER_VOLUME)
        anchor, shift = points.placement(to_voxel)
        records["placement"]["anchor"] = anchor[:, :3]
        records["placement"]["shift"] = shift[:, :3]
        if options.limits is None:
            records["lowest"], records["highest"] = -LARGEST_FLOAT, LARGEST_FLOAT
        else:
            records["lowest"], records["highest"] = options.limits.T
        records["gain"] = 1 if options.gains is None else options.gains
        return self.to_device(records.view(np.float32).reshape(count, -1))

    def sample_image(
        self,
        volumes: Array,
        points: Points,
        to_voxel: Matrix,
        kernel: str,
        options: ImageOptions | None = None,
    ) -> Array:
        options = options or ImageOptions()
        per_volume = self._per_volume(len(volumes), points, to_voxel, options)
        out = self._empty(len(volumes), points.shape)
        resampler, source = self._resampler(volumes, kernel)
        # The kernels that use no weights are still given a valid table, since the CPU's binding checks it.
        weights = params.weights_of("linear" if kernel in _UNWEIGHTED else kernel)
        self._run(
            resampler,
            source,
            per_volume,
            points.offsets,
            options.shifts,
            options.scale,
            out,
            out=self._output(points.shape, points.first_plane),
            source=shape_of(volumes),
            volumes=len(volumes),
            weights=weights,
            margin=options.margin,
            fill=options.fill,
            shift_axis=options.shift_axis,
            sigma=options.sigma,
            cutoff=options.cutoff,
            vote=kernel == "multilabel",
            clips=not options.keeps_nan,
        )
        return out

    def filter_axis(
        self, volumes: Array, axis: int, weights: Sequence[float], pad: Shape, beyond: Beyond
    ) -> Array:
        nx, ny, nz = (size + 2 * more for size, more in zip(shape_of(volumes), pad, strict=True))
        out = self._empty(len(volumes), (nx, ny, nz))
        unused_weights = [0] * (MAX_RADIUS + 1 - len(weights))
        self._run(
            kernels.FILTER_AXIS,
            volumes,
            out,
            source=shape_of(volumes),
            volumes=len(volumes),
            pad=pad,
            beyond=RULES.index(beyond if isinstance(beyond, str) else "fill"),
            fill=0 if isinstance(beyond, str) else beyond,
            axis=axis,
            radius=len(weights) - 1,
            weight=[*weights, *unused_weights],
        )
        return out

    def _direction_members(self, volumes: Array, directions: Directions, first_plane: int) -> dict[str, Any]:
        spare = [0] * (6 - len(directions.order))
        return {
            "out": self._output(shape_of(volumes), first_plane),
            "kind": list(DIRECTION_CHANNELS).index(directions.kind),
            "order": [*directions.order, *spare],
            "fill": [*directions.fill, *spare],
            "background": directions.background,
        }

    def encode_directions(self, stored: Array, directions: Directions) -> Array:
        out = self._empty(directions.channels, shape_of(stored))
        self._run(kernels.ENCODE_DIRECTIONS, stored, out, **self._direction_members(stored, directions, 0))
        return out

    def turn_directions(
        self, blended: Array, directions: Directions, turning: Turning, first_plane: int = 0
    ) -> Array:
        out = self._empty(len(directions.order), shape_of(blended))
        self._run(
            kernels.TURN_DIRECTIONS,
            blended,
            turning.field,
            out,
            **self._direction_members(blended, directions, first_plane),
            jacobian=turning.jacobian[:3],
            field=0 if turning.field is None else shape_of(turning.field),
            start=turning.start,
            to_voxel=turning.to_voxel[:3],
            from_source=turning.from_source[:3],
            to_output=turning.to_output[:3],
        )
        return out

    def _run_on_points(
        self, kernel: Kernel, coordinates: Array, bounds: Bounds, /, *arrays: Array, **members: Any
    ) -> None:
        """Run a kernel on a caller's points. They go as bytes, since it takes two types of them."""
        self._run(
            kernel,
            coordinates.view(np.uint8),
            *arrays,
            count=coordinates.shape[1],
            is_double=coordinates.dtype == np.float64,
            size=bounds.size,
            rule=RULES.index(bounds.rule),
            margin=bounds.margin,
            **members,
        )

    def place_points(self, coordinates: Array, bounds: Bounds, room: Shape) -> Array:
        out = self._empty(3, room)
        self._run_on_points(kernels.PLACE_POINTS, coordinates, bounds, out, room=room)
        return out

    def pick_voxels(
        self, volumes: Array, strides: Shape, coordinates: Array, bounds: Bounds, fill: np.generic
    ) -> Array:
        out = self.xp.empty((len(volumes), coordinates.shape[1]), volumes.dtype)
        self._run_on_points(
            kernels.PICK_VOXELS,
            coordinates,
            bounds,
            volumes.view(np.uint8),
            out.view(np.uint8),
            volumes=len(volumes),
            stride=strides,
            value_bytes=fill.itemsize,
            fill=np.frombuffer(fill.tobytes().ljust(8, b"\0"), np.uint32),
        )
        return out

    def sample_warp(
        self,
        field: Array,
        to_voxel: Matrix,
        points: Points,
        kernel: str,
        output: FieldOutput,
        margin: float = ENDLESS,
        lone_axis: int | None = None,
    ) -> Array:
        members = self._warp_members(field, to_voxel, points, kernel, output)
        members["lone_channel"] = 0 if lone_axis is None else 1 + lone_axis
        out = self._empty(3, points.shape)
        self._run(kernels.SAMPLE_WARP, field, points.offsets, out, margin=margin, **members)
        return out

    def invert_warp(
        self,
        field: Array,
        to_voxel: Matrix,
        points: Points,
        kernel: str,
        output: FieldOutput,
        tolerance: float,
        steps: int = INVERSE_STEPS,
    ) -> tuple[Array, Residual]:
        members = self._warp_members(field, to_voxel, points, kernel, output)
        out = self._empty(3, points.shape)
        partial = self._strip_partial(points.shape, _TALLY_COLUMNS)
        members |= {"tolerance": tolerance, "steps": steps}
        self._run(kernels.INVERT_WARP, field, points.offsets, out, partial, **members)
        return out, self._residual(partial, points.shape)

    def refine_root(
        self,
        root: Array,
        square: Array,
        to_voxel: Matrix,
        kernel: str,
        tolerance: float,
        out: Array | None = None,
    ) -> tuple[Array, Residual]:
        points = Points(shape_of(root), np.asarray(np.linalg.inv(to_voxel), float))
        members = self._warp_members(root, to_voxel, points, kernel, FieldOutput.total())
        if out is None:
            out = self._empty(3, points.shape)
        partial = self._strip_partial(points.shape, _TALLY_COLUMNS)
        self._run(kernels.REFINE_ROOT, root, square, out, partial, tolerance=tolerance, **members)
        return out, self._residual(partial, points.shape)

    def weighted_sum(
        self, fields: Sequence[Array], weights: Sequence[float], out: Array | None = None
    ) -> tuple[Array, float]:
        channels, nz, ny, nx = fields[0].shape
        if out is None:
            out = self._empty(channels, (nx, ny, nz))
        # The kernel takes one volume, so the channels are stacked along z.
        shape = (nx, ny, nz * channels)
        stacked = (1, *shape[::-1])
        first = fields[0].reshape(stacked)
        second = fields[1].reshape(stacked) if len(fields) > 1 else None
        partial = self._strip_partial(shape, 1)
        self._run(
            kernels.WEIGHTED_SUM,
            first,
            second,
            out.reshape(stacked),
            partial,
            out=self._output(shape),
            first_weight=weights[0],
            second_weight=weights[-1],
        )
        largest = float(self._totals(partial, greatest=0)[0, 0])
        return out, largest

    def jacobian(
        self, field: Array, to_voxel: Matrix, names: Sequence[str], stencil: str, planes: range | None = None
    ) -> tuple[Array, int]:
        planes = planes or range(field.shape[1])
        shape = (field.shape[3], field.shape[2], len(planes))
        out = self._empty(len(names), shape)
        partial = self._strip_partial(shape, 1)
        self._run(
            kernels.JACOBIAN,
            field,
            out,
            partial,
            out=self._output(shape, planes.start),
            field=shape_of(field),
            to_voxel=to_voxel[:3],
            stencil=STENCILS.index(stencil),
            slot=[names.index(name) if name in names else -1 for name in FUNCTIONALS],
        )
        folds = round(self._totals(partial)[0, 0])
        return out, folds

    def _stage_strip(self, shape: Shape, volumes: int) -> tuple[int, int]:
        """Return how many rows and planes one task of a stage has. No result depends on it."""
        return self.strip

    def _stage(self, volumes: Array, taps: Sequence[Taps]) -> dict[str, Any]:
        """Return the members of the struct `StageParams`, in order, for a stage over these volumes."""
        shape = shape_of(volumes)
        out = (shape, *self._stage_strip(shape, len(volumes)), 0)
        return {"out": out, "volumes": len(volumes), "weight": taps, "phase": 0}

    def _even_stage(self, volumes: Array, taps: Taps) -> tuple[Any, ...]:
        """Return a `StageParams` as the member of another struct, with the same taps along each axis."""
        return tuple(self._stage(volumes, [taps] * 3).values())

    def smooth(self, volumes: Array, taps: Sequence[Taps]) -> Array:
        out = self._empty(len(volumes), shape_of(volumes))
        self._run(kernels.SMOOTH, volumes, out, **self._stage(out, taps))
        return out

    def weigh_voxels(self, image: Array, taps: Taps, tissue: float | None) -> Array:
        out = self._empty(2, shape_of(image))
        stage = self._even_stage(image[:1], taps)
        threshold = -1 if tissue is None else tissue
        self._run(kernels.WEIGH_VOXELS, image, out, stage=stage, channels=len(image), tissue=threshold)
        return out

    def correlate(
        self, master: Array, source: Array, poses: Matrix, field: Array | None, window: Window, out: Match
    ) -> None:
        weights = out.slope  # the last stage turns the one into the other
        self._run(
            kernels.PULL_SOURCE,
            master,
            source,
            self.to_device(poses[:, :3].astype(np.float32)),
            field,
            out.warped,
            weights,
            out=self._output(shape_of(master)),
            volumes=len(poses),
            source=shape_of(source),
            master_channels=len(master),
            source_channels=len(source),
            weights=params.weights_of("linear"),
        )
        members = {
            "stage": self._even_stage(out.warped, window.taps),
            "master_channels": len(master),
            "master_floor": window.floors[0],
            "source_floor": window.floors[1],
            "either_sign": window.either_sign,
        }
        self._run(kernels.CORRELATE_WINDOWS, master, out.warped, weights, out.spare, out.fit, **members)
        self._run(kernels.CORRELATION_SLOPE, master, out.warped, out.spare, out.slope, **members)

    def pose_sums(self, match: Match) -> NDArray[np.float64]:
        shape, poses = shape_of(match.warped), len(match.warped)
        partial = self._partial(poses, kernels.strip_count(shape, *self.strip), shape[0], POSE_SUMS)
        arrays = (match.warped, match.slope, match.fit, partial)
        self._run(kernels.POSE_SUMS, *arrays, out=self._output(shape), volumes=poses)
        return self._totals(partial)

    def step_field(self, field: Array, match: Match, motion: Motion, rule: StepRule, out: Array) -> None:
        steering = self._even_stage(match.warped, rule.force_taps)
        advancing = self._even_stage(match.warped, rule.field_taps)
        self._run(
            kernels.STEER_FIELD, match.warped, match.slope, field, *motion, stage=steering, memory=rule.memory
        )
        self._run(kernels.ADVANCE_FIELD, field, *motion, out, stage=advancing, gain=rule.gain, bulk=rule.bulk)

    def draw_spectra(self, amplitudes: Array, seed: int, pairs: range) -> Array:
        nx, ny, nz = box = shape_of(amplitudes)
        out = self._empty(len(pairs), (2 * nx, ny, nz))
        high, low = divmod(seed, 1 << 32)
        members = {"box": box, "pairs": len(pairs), "first_pair": pairs.start, "seed": (low, high)}
        self._run(kernels.DRAW_SPECTRA, amplitudes, out, **members)
        return out

    def grade_fields(self, fields: Array, grading: Grading) -> Array:
        pairs, box_z, box_y, parts = fields.shape
        nx, ny, nz = grid = shape_of(grading.mask)
        members = {
            "box": (parts // 2, box_y, box_z),
            "grid": grid,
            "pairs": pairs,
            "thresholds": len(grading.thresholds),
            "negative_floor": grading.negative_floor,
        }
        mean_squares = np.ones((pairs, 2))
        if grading.rescales:
            partial = self._partial(pairs, nz, nx, 2)
            self._run(kernels.FIELD_SQUARES, fields, partial, **members)
            mean_squares = self._totals(partial) / math.prod(grid)
        scales = self.to_device((mean_squares**-0.5).astype(np.float32))
        out = self.xp.empty((2 * pairs, nz, ny, nx), np.int16)
        self._run(kernels.GRADE_FIELDS, fields, scales, grading.mask, grading.thresholds, out, **members)
        return out

    def _run_on_box(
        self,
        kernel: Kernel,
        volumes: Array,
        /,
        *arrays: Array,
        offsets: NDArray[np.int32] | None = None,
        **members: Any,
    ) -> None:
        """Run a smoothness kernel on volumes in a padded box.

        `offsets` is the host's copy of the kernel's table of offsets, if it takes one. It gives the members
        `entries` and `reach`.
        """
        if offsets is not None:
            members.update(entries=len(offsets), reach=np.abs(offsets).max(axis=0))
        self._run(kernel, volumes, *arrays, box=shape_of(volumes), volumes=len(volumes), **members)

    def conductance(
        self, mask: Array, totals: Array | None, rates: Sequence[AxisRate]
    ) -> tuple[Array, Array, int]:
        shape = shape_of(mask)
        nx, ny, nz = shape
        # The kernel writes only in or near the mask, so these must start as zeros.
        out = self._zeros((3, nz, ny, nx))
        wanted = self._zeros((1, nz, ny, nx))
        partial = self._partial(1, nz, nx, 1)
        axes = [tuple(rate) for rate in rates]
        self._run(kernels.CONDUCTANCE, mask, totals, out, wanted, partial, box=shape, axis=axes)
        still_diffusing = round(self._totals(partial)[0, 0])
        return out, wanted, still_diffusing

    def diffuse(self, volumes: Array, mask: Array, steps: Sequence[Array]) -> None:
        # Each step reads one array and writes the other.
        current = volumes
        spare = self._zeros(volumes.shape)
        for conductance in steps:
            self._run_on_box(kernels.DIFFUSE, current, mask, conductance, spare)
            current, spare = spare, current
        if current is not volumes:
            self.xp.copyto(volumes, current)

    def difference_moments(self, volumes: Array, mask: Array, reference: Shape) -> NDArray[np.float64]:
        nx, _, nz = shape_of(volumes)
        partial = self._partial(len(volumes), nz, nx, MOMENTS)
        self._run_on_box(kernels.DIFFERENCE_MOMENTS, volumes, mask, partial, reference=reference)
        return self._totals(partial)

    def local_smoothness(
        self, volumes: Array, mask: Array, wanted: Array, columns: NDArray[np.int32], totals: Array
    ) -> None:
        table = self.to_device(columns)
        self._run_on_box(kernels.LOCAL_SMOOTHNESS, volumes, mask, wanted, table, totals, offsets=columns)

    def _partial_products(self, sums: int, box: Shape) -> Array:
        """Return room for the autocorrelation's partial sums, as a GPU leaves them: (sum, x, 1).

        There is one sum for each volume and offset.
        """
        return self._partial(sums, 1, box[0], 1)

    def autocorrelation(
        self,
        volumes: Array,
        mask: Array,
        reference: Shape,
        means: NDArray[np.float64],
        offsets: NDArray[np.int32],
    ) -> NDArray[np.float64]:
        partial = self._partial_products(len(volumes) * len(offsets), shape_of(volumes))
        self._run_on_box(
            kernels.AUTOCORRELATION,
            volumes,
            mask,
            self.to_device(means.astype(np.float32)),
            self.to_device(offsets),
            partial,
            offsets=offsets,
            reference=reference,
        )
        return self._totals(partial).reshape(len(volumes), -1)
