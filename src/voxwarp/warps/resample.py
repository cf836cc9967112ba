"""Pulling images through a chain onto an output grid."""

from dataclasses import replace

import numpy as np

from voxwarp.backends.protocol import Mix, Points
from voxwarp.errors import VoxwarpError, log, progress, warn
from voxwarp.grid import Grid, Matrix
from voxwarp.limits import require_memory
from voxwarp.volume import Array, Header, Series, Stream, Volume, to_host
from voxwarp.warps.chain import Chain, WarpStep
from voxwarp.warps.warp import kernel_named, moves


def _landing_points(chain: Chain, grid: Grid, interp: str | None) -> Points:
    """As in AFNI, a leading warp of its own is put on the output grid as an image would be, NN included."""
    first = chain.steps[0] if chain.steps else None
    if not isinstance(first, WarpStep) or first.inverted or first.convention.kernel:
        return chain.follow(Points.of(grid), interp)
    offsets = moves(first.warp, Points.of(grid), Mix.displacement(), kernel_named(interp or "wsinc5"))
    return chain.split(1)[1].follow(Points.of(grid, offsets), interp)


class Route:
    """A chain seen from one output grid. The part that does not change with time is followed once."""

    def __init__(self, chain: Chain, grid: Grid, interp: str | None, modulate: bool = False) -> None:
        require_memory(4 * grid.voxels, f"an output of {grid}")
        self.chain, self.interp, self.modulate = chain, interp, modulate
        self.grid = chain.steps[0].convention.view(grid)
        first_varying = chain.steps.index(chain.varying[0]) if chain.varying else len(chain.steps)
        fixed, varying = chain.split(first_varying)
        self._per_volume, self._trailing = varying.split_trailing_matrices()
        self._points = _landing_points(fixed, self.grid, interp)
        self._stretch = self._volume_change(self._points) if modulate and not self._per_volume.steps else None

    def _volume_change(self, points: Points) -> Array:
        backend = self.chain.backend
        field = Chain((), backend).displacement(points, self.grid.affine, None)
        bulk, _ = backend.jacobian(field, self.grid.to_voxel, ("bulk",), True)
        return backend.xp.abs(bulk + np.float32(1))

    def sample(self, volumes: Array, first: int, to_voxel: Matrix, kernel: str) -> Array:
        """Resample volumes number `first` onwards of a real series."""
        backend = self.chain.backend
        numbers = range(first, first + len(volumes))
        matrices = self._trailing.matrices(numbers)
        if self._per_volume.steps:
            out = backend.xp.empty((len(volumes), *self.grid.shape[::-1]), np.float32)
            for n, number in enumerate(numbers):
                one = slice(n, n + 1)
                points = self._per_volume.at(number).follow(self._points, self.interp)
                out[one] = backend.sample_image(volumes[one], points, to_voxel @ matrices[one], kernel)
                if self.modulate:
                    out[one] *= self._volume_change(points)
        else:
            out = backend.sample_image(volumes, self._points, to_voxel @ matrices, kernel)
            if self.modulate:
                out *= self._stretch
        if self.modulate:
            out *= backend.to_device(np.abs(np.linalg.det(matrices)).astype(np.float32).reshape(-1, 1, 1, 1))
        return out


def check_matrix_counts(chain: Chain, header: Header, lenient: bool) -> None:
    """AFNI ignores spare matrices and repeats the last; `lenient` does that too, with a warning."""
    for step in chain.varying:
        if len(step.matrices) != header.count:
            problem = (
                f"{step.name} holds {len(step.matrices)} matrices, "
                f"but {header.name} has {header.count} volumes"
            )
            if not lenient:
                raise VoxwarpError(problem)
            spare = len(step.matrices) > header.count
            warn(f"{problem}; {'the spare matrices are ignored' if spare else 'the last matrix is repeated'}")


def _report_obliquity(chain: Chain, source: Header, output: Grid) -> None:
    ends = ((chain.steps[-1], source.grid, source.name), (chain.steps[0], output, "the output grid"))
    ways = {True: "its true coordinates, as ITK and FSL do", False: "its axes snapped, as AFNI does"}
    notes = [
        f"{name} is oblique, and {step.name} is used with {ways[step.convention.true_coordinates]}"
        for step, grid, name in ends
        if grid.is_oblique
    ]
    if notes and len({step.convention.true_coordinates for step in chain.steps}) > 1:
        warn(
            f"{'; '.join(notes)}; the dataset where the two kinds of transform meet is taken not to "
            "be oblique"
        )
    elif notes:
        log.info(f"{'; '.join(notes)} (--coordinates overrides this)")


def _looks_like_labels(volume: Array) -> bool:
    """Whole numbers, mostly equal to their neighbour. A few planes are enough to tell."""
    planes = to_host(volume[:: max(1, len(volume) // 8)])
    filled = planes[..., 1:] != 0
    repeated = (planes[..., 1:] == planes[..., :-1]) & filled
    return bool(2 * repeated.sum() > filled.sum() and (planes == np.rint(planes)).all())


class Resampler:
    """One source on its way along a route. Calling it resamples one batch."""

    def __init__(self, route: Route, source: Series, ainterp: str | None, short: bool = False) -> None:
        self._route, self._source = route, source
        self._kernel = kernel_named(ainterp or route.interp or "wsinc5")
        header = source.header
        self._to_voxel = route.chain.steps[-1].convention.view(header.grid).to_voxel
        if short and header.dtype == "complex64":
            warn(f"{header.name}: complex data cannot be stored as 16-bit integers, and stays complex")
        dtype = "int16" if short and header.dtype != "complex64" else header.dtype
        self.header = replace(header, grid=route.grid, dtype=dtype, slice_times=(), intent=0)
        self._clipped = False

    def _real(self, volumes: Array, first: int) -> Array:
        return self._route.sample(
            self._route.chain.backend.to_device(volumes), first, self._to_voxel, self._kernel
        )

    def _check_first_batch(self, volumes: Array, out: Array) -> None:
        name, xp = self.header.name, self._route.chain.backend.xp
        smooth = self._kernel != "NN" and self.header.dtype != "complex64"
        if smooth and (self.header.tables or _looks_like_labels(volumes[0])):
            warn(f"{name} seems to hold integer labels, which {self._kernel} will blend; use --ainterp NN")
        if not out[0, out.shape[1] // 2].any() and not out.any():
            ones = xp.ones((1, *volumes.shape[1:]), np.float32)
            if not self._route.sample(ones, 0, self._to_voxel, "NN").any():
                warn(f"the output grid misses {name} altogether, so the result is all zero")

    def __call__(self, volumes: Array, first: int) -> Array:
        xp = self._route.chain.backend.xp
        if self.header.dtype == "complex64":
            out = self._real(volumes.real, first) + np.complex64(1j) * self._real(volumes.imag, first)
        else:
            out = self._real(volumes, first)
        if first == 0:
            self._check_first_batch(volumes, out)
        if self.header.dtype == "int16":
            if not self._clipped and float(xp.abs(out).max()) >= 32767.5:
                self._clipped = True
                warn(f"{self.header.name}: values beyond 32767 were clipped to fit 16-bit integers")
            out = xp.rint(xp.clip(out, -32767, 32767)).astype(np.int16)
        progress(self.header.name, (first + len(volumes)) / self.header.count)
        return out

    def stream(self) -> Stream:
        """The result, a few volumes at a time, on the host."""
        return Stream(
            self.header, self._route.chain.backend.stream(self._source, self, self._route.grid.voxels)
        )

    def volume(self) -> Volume:
        """The whole result, on the device."""
        backend, header = self._route.chain.backend, self.header
        require_memory(header.count * header.grid.voxels, f"the result for {header.name}")
        out, first = backend.xp.empty((header.count, *header.grid.shape[::-1]), header.dtype), 0
        for batch in self._source.batches(min(header.batch_size, self._source.header.batch_size)):
            out[first : first + len(batch)] = self(backend.to_device(batch), first)
            first += len(batch)
        return Volume(header, out)


def output_grid(chain: Chain, source: Header, master: Grid | None, dxyz: float | None = None) -> Grid:
    """The master's grid and space; without one, the source's grid in the first warp's space."""
    grid = master or source.grid
    if master is None and chain.warps:
        grid = replace(grid, space=chain.grid().space)
    _report_obliquity(chain, source, grid)
    grid = chain.steps[0].convention.view(grid)
    return grid if dxyz is None else grid.resampled(dxyz)
