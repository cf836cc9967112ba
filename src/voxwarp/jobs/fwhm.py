"""fwhm: measure the smoothness of a series."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.io.text import STANDARD_OUTPUT, format_table
from voxwarp.jobs.session import Image, Session
from voxwarp.jobs.smoothing_inputs import Masking, open_region
from voxwarp.smoothing.measure import Measurement, MeasureSettings, Noise
from voxwarp.volume import Series


def widths_table(found: Measurement) -> NDArray[np.float64]:
    """(volume, axis) in mm, with -1 where there is no estimate."""
    return np.where(found.per_volume > 0, found.per_volume, -1)


def acf_table(found: Measurement, with_classic: bool = False) -> NDArray[np.float64]:
    """Columns: radius, ACF, model, a Gaussian as wide and, if asked, one of the classic width."""
    widths = [found.acf_fwhm, *[found.combined or 1e-9] * with_classic]
    gaussians = [0.5 ** ((2 * found.acf_curve[:, 0] / width) ** 2) for width in widths]
    return np.column_stack([found.acf_curve, *gaussians])


def measure(
    session: Session,
    image: Image,
    settings: MeasureSettings,
    *,
    masking: Masking,
    keep_detrended: Callable[[Series | None], None] | None = None,
) -> Measurement:
    """`keep_detrended` is handed the detrended series, or None if there is no detrending."""
    series = session.open(image)
    primitives = ("difference_moments", "autocorrelation", *["local_smoothness"] * settings.local)
    noise = Noise(
        series,
        open_region(session, series, masking, dict.fromkeys(primitives, series.header.count)),
        settings,
    )
    if keep_detrended:
        keep_detrended(noise.detrended() if noise.order else None)
    return noise.measure()


def measure_to_files(
    session: Session,
    image: Image,
    settings: MeasureSettings,
    *,
    masking: Masking,
    per_volume: str | None,
    acf_curve: str | None,
    local: str | None,
    detrended: str | None,
) -> tuple[Measurement, str]:
    """Also returns the tables that are to go to standard output."""
    series, writer = session.open(image), session.writer
    tables = [
        (name, table)
        for name, table in ((per_volume, widths_table), (acf_curve, acf_table))
        if name and name.upper() != "NULL"
    ]
    for name in (name for name, _ in tables if name not in STANDARD_OUTPUT):
        session.outputs.claim(Path(name))
    local_files, detrended_files = (
        writer.claim(name, series.header.grid) if name else None for name in (local, detrended)
    )

    def keep_detrended(noise: Series | None) -> None:
        if detrended_files and noise is None:
            raise VoxwarpError(
                f"{detrended}: cannot be written, as {series.header.name} is not being detrended"
            )
        if detrended_files and noise:
            writer.write(detrended_files, noise)

    found, printed = measure(session, series, settings, masking=masking, keep_detrended=keep_detrended), ""
    if local_files and found.local:
        writer.write(local_files, found.local)
    for name, table in tables:
        if name in STANDARD_OUTPUT:
            printed += format_table(table(found))
        else:
            session.outputs.write_text(Path(name), format_table(table(found)))
    return found, printed
