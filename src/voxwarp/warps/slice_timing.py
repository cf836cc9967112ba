"""Moving every slice of a series to one time, with the numbers of 3dTshift."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.held import HeldSeries
from voxwarp.messages import progress
from voxwarp.threads import map_in_parallel
from voxwarp.volume import Series, in_float32

METHODS = ("fourier", "quintic")
FEWEST_VOLUMES = 5
LEAST_SHIFT = 0.001  # of the TR; a slice that would move less is left as it is
LEAST_PADDING = 4  # zeros after each time series
CACHED_VALUES = 1 << 17  # this many are shifted at once, so that they stay in cache


@frozen_kw_only
class SliceTiming:
    """When each slice of a series was acquired, and the time to move them all to."""

    times: tuple[float, ...]  # seconds after a volume's start, for each slice along `axis`
    axis: int  # the stored axis that runs across the slices: 0, 1 or 2
    tr: float  # seconds
    reference: float  # the time that they are all moved to, in seconds after a volume's start
    dummy_scans: int = 0  # the first volumes, which are copied and take no part
    method: str = METHODS[0]


def _fourier_length(count: int) -> int:
    """Return the length that 3dTshift pads `count` time points to.

    It is the shortest that leaves room for LEAST_PADDING zeros, and is 1, 3, 5 or 15 times 2, 4, 8 and so on.
    """
    lengths = []
    for odd_factor in (1, 3, 5, 15):
        least_multiple = math.ceil((count + LEAST_PADDING) / odd_factor)
        doublings = max(1, (least_multiple - 1).bit_length())
        lengths.append(odd_factor << doublings)
    return min(lengths)


def _clipped_like(values: NDArray[Any], original: NDArray[np.float32]) -> NDArray[np.float32]:
    """Return `values` (voxel, time) with each row held to the range of the same row of `original`."""
    return values.clip(original.min(axis=1, keepdims=True), original.max(axis=1, keepdims=True))


def _by_fourier(series: NDArray[np.float32], shift: float, length: int) -> NDArray[Any]:
    phase_ramp = np.exp(2j * np.pi * shift * np.fft.rfftfreq(length)).astype(np.complex64)
    return np.fft.irfft(np.fft.rfft(series, length) * phase_ramp, length)[:, : series.shape[1]]


def _by_quintic(series: NDArray[np.float32], shift: float) -> NDArray[Any]:
    """Interpolate by the polynomial through six time points, with zeros beyond both ends."""
    count, moved = series.shape[1], np.zeros_like(series)
    taps = range(math.floor(shift) - 2, math.floor(shift) + 4)
    for tap in taps:
        weight = math.prod((shift - other) / (tap - other) for other in taps if other != tap)
        first, end = max(0, -tap), min(count, count - tap)
        moved[:, first:end] += np.float32(weight) * series[:, first + tap : end + tap]
    return moved


def _shifted(series: NDArray[np.float32], shift: float, method: str, length: int) -> NDArray[np.float32]:
    """Return time series (voxel, time) whose value at j is that of `series` at j + shift.

    Each one's linear trend is taken out first, and put back unshifted. `length` is that of the FFT.
    """
    count = series.shape[1]
    time = np.arange(count, dtype=np.float32) - np.float32((count - 1) / 2)
    detrended = series - series.mean(axis=1, keepdims=True)
    slopes = np.einsum("vt,t->v", detrended, time / (time**2).sum())
    detrended -= slopes[:, None] * time
    moved = _by_quintic(detrended, shift) if method == "quintic" else _by_fourier(detrended, shift, length)
    moved = _clipped_like(moved, detrended) + (series - detrended)
    return _clipped_like(moved, series)


def _correct(block: NDArray[Any], first_plane: int, timing: SliceTiming, threads: int) -> None:
    """Correct some z planes of every volume, (volume, z, y, x), in place."""
    slices = np.moveaxis(block[timing.dummy_scans :], 3 - timing.axis, 0)  # a view
    slice_count, _, rows, columns = slices.shape
    times = timing.times[first_plane:] if timing.axis == 2 else timing.times
    length = _fourier_length(len(block))
    rows_at_once = max(1, CACHED_VALUES // (length * columns))

    def correct_rows(place: tuple[int, int]) -> None:
        number, first = place
        shift = (timing.reference - times[number]) / timing.tr
        if abs(shift) >= LEAST_SHIFT:
            part = slices[number, :, first : first + rows_at_once]  # (time, row, column)
            time_series = np.ascontiguousarray(part.reshape(len(part), -1).T, np.float32)
            moved = _shifted(time_series, shift, timing.method, length)
            if block.dtype != np.float32:
                moved = np.rint(moved)
            part[...] = moved.T.reshape(part.shape)

    places = itertools.product(range(slice_count), range(0, rows, rows_at_once))
    for _ in map_in_parallel(correct_rows, places, threads):
        pass  # the work is done as the results are asked for


def corrected(series: Series, timing: SliceTiming, threads: int) -> Series:
    """Return the series on the host, with every slice moved to the reference time.

    As in AFNI, a series that was stored as int16 or uint8 keeps that type. Any other becomes float32.
    """
    header = series.header
    if header.is_complex or header.count - timing.dummy_scans < FEWEST_VOLUMES:
        raise VoxwarpError(
            f"{header.name}: slice timing needs {FEWEST_VOLUMES} real volumes after the dummy scans"
        )
    dtype = header.stored_dtype if header.stored_dtype in ("int16", "uint8") else "float32"
    result = replace(header, dtype=dtype, tr=timing.tr, start_time=timing.reference, slice_times=())
    held = HeldSeries(result, series if header.dtype == dtype else in_float32(series))
    for planes, block in held.editable_blocks():
        _correct(block, planes.start, timing, threads)
        progress(f"slice timing of {header.name}", planes.stop / header.grid.shape[2])
    return held
