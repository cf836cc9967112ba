"""The public functions. Each takes `device` and `threads`, and leaves its result on that device."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError as VoxwarpError
from voxwarp.errors import VoxwarpWarning as VoxwarpWarning
from voxwarp.inputs import (
    ChainLike,
    ImageLike,
    PathLike,
    backend_for,
    chain_of,
    grid_of,
    raw_series,
    series_of,
)
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.transforms import TransformReader
from voxwarp.io.writer import claim_dataset, write_dataset
from voxwarp.jobs.adjust import adjust_files
from voxwarp.jobs.calc import calculate
from voxwarp.jobs.cat import write_matrix
from voxwarp.smoothing.blur import Blur, Settings
from voxwarp.smoothing.measure import Noise
from voxwarp.smoothing.measure import Smoothness as Smoothness
from voxwarp.smoothing.region import region_of
from voxwarp.threads import thread_count
from voxwarp.volume import Volume as Volume
from voxwarp.volume import to_host, whole
from voxwarp.warps.chain import Chain as Chain
from voxwarp.warps.resample import Resampler, Route, check_matrix_counts, output_grid
from voxwarp.warps.warp import Warp as Warp


def load(image: ImageLike, *, device: str | None = None, threads: int | None = None) -> Volume:
    """Put an image on a device: a path, a nibabel image, or (array shaped (x, y, z, ...), RAS affine)."""
    backend = backend_for(device, threads)
    series = series_of(image, backend)
    return Volume(series.header, backend.to_device(whole(series)))


def load_chain(
    chain: ChainLike,
    *,
    format: str | None = None,
    coordinates: str | None = None,
    device: str | None = None,
    threads: int | None = None,
) -> Chain:
    """Read a chain once, to use many times.

    It is text in AFNI's grammar, or a list of paths, warps and DICOM matrices. `format` (afni, itk
    or fsl) settles files whose header leaves it open; `coordinates` may force true or snapped.
    """
    return chain_of(chain, TransformReader(backend_for(device, threads, chain), format, coordinates))


def load_warp(warp: ChainLike, *, device: str | None = None, threads: int | None = None) -> Warp:
    """A warp from a path, a nibabel image, or (array shaped (x, y, z, 3) in DICOM mm, RAS affine)."""
    return cat(warp, device=device, threads=threads)


def save(result: Volume | Warp | Chain, path: PathLike, *, overwrite: bool = False) -> None:
    """Write NIfTI, or HEAD/BRIK for a name with no extension. A chain of matrices is written as text."""
    with Outputs(overwrite=overwrite, command="voxwarp.save", threads=thread_count()) as outputs:
        if isinstance(result, Chain) and not result.warps:
            write_matrix(result, os.fspath(path), outputs)
        else:
            series = raw_series(result.as_warp() if isinstance(result, Chain) else result)
            write_dataset(outputs, claim_dataset(outputs, os.fspath(path), series.header.grid.space), series)


def apply(
    chain: ChainLike,
    image: ImageLike,
    *,
    like: ImageLike = None,
    dxyz: float | None = None,
    interp: str | None = None,
    ainterp: str | None = None,
    inverse: bool = False,
    modulate: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> Volume:
    """Pull `image` through a chain onto the grid of `like`, or onto its own.

    `interp` is for the warps and `ainterp` for the image. `modulate` scales by the Jacobian.
    """
    backend = backend_for(device, threads, chain)
    source, master = series_of(image, backend), None if like is None else grid_of(like)
    ends = (source.header.grid, master or source.header.grid)
    loaded = chain_of(chain, TransformReader(backend, fsl_images=ends[::-1] if inverse else ends))
    loaded = loaded.inverse() if inverse else loaded
    check_matrix_counts(loaded, source.header, lenient=False)
    route = Route(loaded, output_grid(loaded, source.header, master, dxyz), interp, modulate)
    return Resampler(route, source, ainterp).volume()


def cat(
    chain: ChainLike,
    *,
    like: ImageLike = None,
    interp: str | None = None,
    inverse: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> Warp:
    """A chain as one warp, on the grid of `like` or of its first warp."""
    loaded = load_chain(chain, device=device, threads=threads)
    grid = loaded.grid() if like is None else grid_of(like)
    return (loaded.inverse() if inverse else loaded).as_warp(grid, interp)


def xyz(
    chain: ChainLike,
    points: Any,
    *,
    interp: str | None = None,
    inverse: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> NDArray[np.float64]:
    """Send DICOM points shaped (..., 3) through a chain. The result is a NumPy array."""
    given = to_host(points).astype(float)
    if given.shape[-1:] != (3,):
        raise VoxwarpError(f"points must be shaped (..., 3), not {given.shape}")
    loaded = load_chain(chain, device=device, threads=threads)
    return (loaded.inverse() if inverse else loaded).move(given.reshape(-1, 3), interp).reshape(given.shape)


def calc(
    expression: str,
    *,
    interp: str | None = None,
    ainterp: str | None = None,
    overwrite: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> Warp | None:
    """Run a calculator expression. Returns the warp left on top of the stack, if any."""
    backend = backend_for(device, threads)
    with Outputs(
        overwrite=overwrite, command=f"voxwarp.calc({expression!r})", threads=backend.threads
    ) as outputs:
        stack, _ = calculate(expression, TransformReader(backend), outputs, interp, ainterp)
    return stack[-1] if stack else None


def adjust(
    warps: Sequence[PathLike],
    *,
    out_dir: PathLike | None = None,
    in_place: bool = False,
    sources: Sequence[PathLike] = (),
    mean: PathLike | None = None,
    overwrite: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> tuple[float, float]:
    """Adjust a group's warp files so that their mean is the identity, all or nothing.

    `mean` names the average of the warped `sources`. Returns the mean displacement before and after.
    """
    if (out_dir is None) != in_place:
        raise VoxwarpError("give either out_dir or in_place=True")
    names, source_names = ([os.fspath(path) for path in group] for group in (warps, sources))
    folder, prefix = None if out_dir is None else Path(out_dir), None if mean is None else os.fspath(mean)
    with Outputs(overwrite=overwrite, command="voxwarp.adjust", threads=thread_count(threads)) as outputs:
        return adjust_files(names, source_names, folder, prefix, outputs, device, threads)


def blur(
    image: ImageLike,
    fwhm: float,
    *,
    mask: ImageLike = None,
    automask: bool = False,
    blurmaster: ImageLike = None,
    planar: bool = False,
    acf: bool = False,
    nbhd: str | None = None,
    rate: float = 1.0,
    max_steps: int | None = None,
    all_volumes: bool = False,
    detrend: bool = True,
    detrend_input: bool = False,
    unif: bool = False,
    temper: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> Volume:
    """Blur until the noise of `blurmaster`, or of the image itself, has a smoothness of `fwhm` mm."""
    settings = Settings(
        fwhm, planar, acf, nbhd, rate, max_steps, all_volumes, detrend, detrend_input, unif, temper
    )
    backend = backend_for(device, threads)
    series = series_of(image, backend)
    mask, blurmaster = (None if item is None else series_of(item, backend) for item in (mask, blurmaster))
    job = Blur(series, blurmaster, region_of(series, mask, automask, backend), settings)
    job.run()
    return Volume(series.header, backend.to_device(whole(job.result())))


def fwhm(
    image: ImageLike,
    *,
    mask: ImageLike = None,
    automask: bool = False,
    detrend: bool | int = False,
    demed: bool = False,
    unif: bool = False,
    estimator: str = "classic",
    geometric: bool = True,
    acf_radius: float | None = None,
    local: bool = False,
    nbhd: str | None = None,
    device: str | None = None,
    threads: int | None = None,
) -> Smoothness:
    """Measure smoothness. `detrend` is True or an order; `estimator` may be 2dif or 2difMAD."""
    backend = backend_for(device, threads)
    series = series_of(image, backend)
    region = region_of(series, None if mask is None else series_of(mask, backend), automask, backend)
    return Noise(series, region, detrend, demed, unif).measure(estimator, geometric, acf_radius, local, nbhd)
