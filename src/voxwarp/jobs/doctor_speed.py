"""doctor --speed: timing each primitive and a job of each kind, on a GPU and on the CPU."""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from voxwarp.backends import timings
from voxwarp.backends.protocol import Backend
from voxwarp.backends.speeds import store_timings
from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.jobs import adjust, apply, blur, calc, cat, clustsim, funcs, fwhm, register
from voxwarp.jobs.running import Job, gpu_failure, run_job
from voxwarp.jobs.saving import save_series
from voxwarp.messages import hushed, without_progress
from voxwarp.volume import Header, Stack
from voxwarp.warps.warp import AFNI_CONVENTION, warp_header

VOLUMES = 32  # in the series
HEAD_SIZE = 192  # mm; the files' field of view


def _head(places: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """Return a textured ellipsoid at places (3, z, y, x), which run from -1 to 1 across the grid."""
    z, y, x = places
    texture = np.sin(9 * x + 3 * y * y) * np.cos(7 * y + z) + np.sin(11 * z + 4 * x * y)
    return ((x / 0.65) ** 2 + (y / 0.8) ** 2 + (z / 0.7) ** 2 < 1) * (100 + 25 * texture)


def _coarse(side: int) -> int:
    """Return the side of the series that goes with heads of that `side`."""
    return max(side // 3, 12)


def _write_inputs(folder: Path, side: int) -> None:
    """Write two heads and a warp on a cube of that `side`, and a coarser series of noise with a mask."""

    def grid(voxels: int) -> Grid:
        affine = np.diag([HEAD_SIZE / voxels] * 3 + [1])
        affine[:3, 3] = -HEAD_SIZE / 2
        return Grid((voxels, voxels, voxels), affine)

    field = timings.smooth_field(side)
    places = np.indices((side, side, side)) * 2 / side - 1
    noise = np.random.default_rng(0).standard_normal((VOLUMES, *[_coarse(side)] * 3), np.float32)
    for axis in (1, 2, 3):
        noise += np.roll(noise, 1, axis)
    stacks = {
        "master": Stack(Header("master", grid(side)), _head(places)[None].astype(np.float32)),
        "source": Stack(Header("source", grid(side)), _head(places + field / 40)[None].astype(np.float32)),
        "WARP": Stack(warp_header("warp", grid(side), AFNI_CONVENTION), field),
        "other_WARP": Stack(warp_header("warp", grid(side), AFNI_CONVENTION), field / -2),
        "noise": Stack(Header("noise", grid(noise.shape[1]), VOLUMES, tr=2), noise),
        "mask": Stack(Header("mask", grid(noise.shape[1])), np.ones_like(noise[:1])),
    }
    for name, stack in stacks.items():
        save_series(stack, folder / f"{name}.nii", overwrite=False, four_d=False)


def _jobs(folder: Path, side: int) -> dict[str, tuple[Job[Any, Any], Callable[..., Any]]]:
    """Return each job with its request, which lacks only a device."""
    master, source, warp, other, noise, out = (
        str(folder / f"{name}.nii") for name in ("master", "source", "WARP", "other_WARP", "noise", "out")
    )
    width = 3 * HEAD_SIZE / _coarse(side)
    root = f"&readnwarp({warp}) &sqrt &write({out})"
    return {
        "apply, a series by wsinc5": (apply.JOB, partial(apply.ApplyRequest, [warp], noise, output=out)),
        "cat, an inverse": (cat.JOB, partial(cat.CatRequest, [warp], inverse=True, output=out)),
        "calc, a square root": (calc.JOB, partial(calc.CalcRequest, root)),
        "funcs": (funcs.JOB, partial(funcs.FuncsRequest, [warp], output=out)),
        "adjust, two warps": (
            adjust.JOB,
            partial(adjust.AdjustRequest, [warp, other], out_dir=str(folder / "new")),
        ),
        "blur, to three voxels": (blur.JOB, partial(blur.BlurRequest, noise, width, output=out)),
        "fwhm": (fwhm.JOB, partial(fwhm.FwhmRequest, noise)),
        "register": (
            register.JOB,
            partial(register.RegisterRequest, source, like=master, output=str(folder / "r_")),
        ),
        "clustsim, 200 fields": (
            clustsim.JOB,
            partial(
                clustsim.ClustsimRequest, [noise], mask=str(folder / "mask.nii"), iterations=200, athr=[0.1]
            ),
        ),
    }


def _seconds_or_none(run: Callable[[], Any], backend: Backend, problems: list[str]) -> float | None:
    """Return a call's time. If it fails, add the reason to `problems`."""
    try:
        with hushed(), without_progress():
            return backend.run(partial(timings.seconds, run, backend))
    except Exception as error:
        failure = gpu_failure(backend, error)
        if not (failure or isinstance(error, VoxwarpError)):
            raise
        problems.append(failure or str(error))
        return None


def _row(name: str, times: Sequence[float | None], show: Callable[[float], str]) -> str:
    """Return a line of the table. With a GPU, the last cell is how many times as fast as the CPU it is."""
    cells = ["failed" if one is None else show(one) for one in times]
    if len(times) > 1:
        cells.append(f"{times[1] / times[0]:.2g}" if times[0] and times[1] else "")
    return f"  | {' | '.join([name, *cells])} |"


def _heading(title: str, backends: Sequence[Backend]) -> list[str]:
    cells = [title, *(backend.name for backend in backends), *["GPU's gain"] * (len(backends) - 1)]
    return ["", f"  | {' | '.join(cells)} |", f"  |{' --- |' * len(cells)}"]


def speed_tables(backends: Sequence[Backend]) -> Iterator[str]:
    """Yield the lines of two Markdown tables, for a GPU and the CPU or for the CPU alone.

    With a GPU, the primitives' times are stored for `auto`.
    """
    start, problems = time.perf_counter(), list[str]()
    side = min(backend.run(partial(timings.affordable_side, backend)) for backend in backends)
    calls = [backend.run(partial(timings.primitives, backend, side)) for backend in backends]
    yield from _heading(f"Primitive on {side}^3 voxels, million points/s", backends)
    per_point = {}
    for name, (_, points) in calls[0].items():
        times = [
            _seconds_or_none(own[name].run, backend, problems)
            for own, backend in zip(calls, backends, strict=True)
        ]
        each = [None if one is None else one / points for one in times]
        yield _row(name, each, lambda one: f"{1e-6 / one:.4g}")
        if len(each) > 1 and each[0] and each[1]:
            per_point[name] = each[1] * backends[1].threads, each[0]
    if per_point:
        store_timings(per_point)
    del calls

    yield from _heading("Job with its files, but without start-up, s", backends)
    with tempfile.TemporaryDirectory(prefix="voxwarp-") as folder:
        _write_inputs(Path(folder), side)
        for name, (job, request) in _jobs(Path(folder), side).items():
            requests = [request(device=one.name, threads=one.threads, overwrite=True) for one in backends]
            times = [
                _seconds_or_none(partial(run_job, job, own), backend, problems)
                for own, backend in zip(requests, backends, strict=True)
            ]
            yield _row(name, times, lambda one: f"{one:.3g}")
    yield ""
    yield from (f"  FAILED {problem}" for problem in dict.fromkeys(problems))
    yield f"  Each is the best of {timings.RUNS} runs; all took {time.perf_counter() - start:.0f} s."
