"""voxwarp.arrays beside SciPy and PyTorch: a million points, and the cost of a call on a small array."""

import argparse
import importlib.util
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from bench.timing import heading, row
from voxwarp import arrays
from voxwarp.backends.timings import smooth_field

MODES = ("constant", "grid-constant", "nearest", "mirror")
SMALL = 8  # voxels along each axis


def in_turns(calls: list[Callable[[], Any]], repeats: int) -> list[float]:
    """Return each call's median time in ms. They take turns, since a machine's speed drifts."""
    times = [[] for _ in calls]
    for _ in range(1 + repeats):
        for own, call in zip(times, calls, strict=True):
            start = time.perf_counter()
            call()
            own.append(1e3 * (time.perf_counter() - start))
    return [statistics.median(own[1:]) for own in times]


def grid_sample(volume: np.ndarray, points: np.ndarray, order: int, mode: str) -> Callable[[], Any] | None:
    """Return PyTorch's nearest call, with its grid made beforehand, if it has one."""
    padding = {"grid-constant": "zeros", "nearest": "border", "mirror": "reflection"}.get(mode)
    if order == 3 or not padding or not importlib.util.find_spec("torch"):
        return None
    import torch

    grid = np.moveaxis(2 * points / (len(volume) - 1) - 1, 0, -1)[..., ::-1].astype(volume.dtype)
    tensors = torch.from_numpy(volume)[None, None], torch.from_numpy(grid.copy())[None]
    return partial(torch.nn.functional.grid_sample, *tensors, ("nearest", "bilinear")[order], padding, True)


def _million_points(options: argparse.Namespace) -> None:
    side, rng = 100 // options.size.coarseness, np.random.default_rng(0)
    warped = np.indices((side,) * 3) + smooth_field(side)
    cases = {
        "warped, float32": (np.float32, warped),
        "warped, float64": (np.float64, warped),
        "random, float64": (np.float64, rng.uniform(-1, side, warped.shape)),
    }
    print(f"\nA cube of {side} voxels a side, at {side**3:,} points.")
    heading("Points", "Order", "Mode", "voxwarp", "SciPy", "Ratio", "grid_sample", "Ratio")
    for name, (dtype, points) in cases.items():
        volume, points = rng.random((side,) * 3).astype(dtype), points.astype(dtype)
        for order in (0, 1, 3):
            for mode in MODES:
                functions = (arrays.map_coordinates, ndimage.map_coordinates)
                calls = [partial(function, volume, points, order=order, mode=mode) for function in functions]
                torch = grid_sample(volume, points, order, mode) if options.slow_peers else None
                ours, *peers = in_turns(calls + ([torch] if torch else []), options.repeats)
                cells = [cell for theirs in peers for cell in (f"{theirs:.1f} ms", f"{theirs / ours:.1f}x")]
                row(name, order, mode, f"{ours:.1f} ms", *(*cells, "-", "-")[:4])


def _small_calls(options: argparse.Namespace) -> None:
    field = smooth_field(SMALL) / 2
    volume, points, shift = field[0], np.indices(field.shape[1:]) + field, np.eye(4) + 0.1 * np.eye(4, k=3)
    calls = {
        **{
            f"map_coordinates, order {n}": partial(arrays.map_coordinates, volume, points, order=n)
            for n in (0, 1, 3)
        },
        **{
            f"resample, a field, order {n}": partial(arrays.resample, volume, field, order=n)
            for n in (0, 1, 3)
        },
        "resample, a matrix, order 3": partial(arrays.resample, volume, matrix=shift),
        "compose": partial(arrays.compose, field, field),
        "jacobian": partial(arrays.jacobian, field),
        "diffuse": partial(arrays.diffuse, volume, 2),
        "invert": partial(arrays.invert, field),
        "sqrt": partial(arrays.sqrt, field),
    }
    heading("Call", f"On a cube of {SMALL}")
    for name, call in calls.items():
        row(name, f"{in_turns([call], 100 * options.repeats)[0]:.3f} ms")


def report(options: argparse.Namespace) -> None:
    _million_points(options)
    _small_calls(options)
