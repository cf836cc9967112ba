"""Reading an image to register, and writing one registration's files."""

import numpy as np

from voxwarp.device_arrays import to_host
from voxwarp.grid import Grid
from voxwarp.io.images.dataset import LazySeries
from voxwarp.jobs.register.files import Files
from voxwarp.jobs.session import Session
from voxwarp.kinds import kind_of
from voxwarp.messages import log, note, warn
from voxwarp.registration.intensity import Values
from voxwarp.registration.inverse import stored_inverse
from voxwarp.volume import Series, Stack
from voxwarp.warps.chain import StepChain
from voxwarp.warps.resample import Resampler
from voxwarp.warps.source_map import SourceMap

MISSED_SHARE = 1e-4  # of the voxels; an inverse that is not found at more gets a warning


def read_volume(series: Series) -> Values:
    """Return an image's first volume on the host, with any values that are not finite."""
    name = series.header.name
    if isinstance(series, LazySeries):
        series = series.first(1, "keep")
    with np.errstate(over="ignore"):
        volume: Values = to_host(next(series.batches(1))[0]).astype(np.float32, copy=False)
    if not np.isfinite([volume.min(), volume.max()]).all():
        unknown = np.count_nonzero(~np.isfinite(volume))
        note(f"{name}: {unknown} voxels are NaN or infinite, so they count as missing")
    elif kind_of(series.header, volume) == "labels":
        note(f"{name} seems to hold labels, whose numbers are taken for brightness")
    return volume


def without_gaps(volume: Values) -> Values:
    """Return a volume with zeros where it is not finite."""
    if np.isfinite([volume.min(), volume.max()]).all():
        return volume
    return np.nan_to_num(volume, posinf=0, neginf=0)


def write_results(session: Session, files: Files, chain: StepChain, source: Stack, grid: Grid) -> list[str]:
    """Write a chain's matrix, any warp with its inverse, and the source on the master's `grid`.

    Return the doubt about the inverse, if there is one.
    """
    session.outputs.write(files.matrix, [files.encoded(chain.split_trailing_matrices()[1].matrices()[0])])
    session.write(files.warped, Resampler(SourceMap(chain, grid, None), source, files.style.interpolation))
    if not (files.warp and files.inverse):
        return []
    (warp,) = chain.warps
    session.write(files.warp, warp.as_series())
    inverted, residual = stored_inverse(warp)
    log.debug(f"residual of the inverse: {residual}")
    session.write(files.inverse, inverted.as_series())
    if residual.misses <= MISSED_SHARE * residual.voxels:
        return []
    doubt = f"{files.inverse.header}: the inverse did not converge at {residual.misses} voxels ({residual})"
    warn(f"{doubt}; a greater `smoothness` should mend that")
    return [doubt]
