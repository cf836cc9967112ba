"""blur: diffuse a series until its noise has a given smoothness."""

from functools import partial
from pathlib import Path

from voxwarp.io.images.names import DatasetFiles, with_suffix
from voxwarp.jobs.session import Image, Session
from voxwarp.jobs.smoothing_inputs import Masking, open_region
from voxwarp.smoothing.blur import Blur
from voxwarp.smoothing.blur_settings import BlurSettings
from voxwarp.smoothing.region import Table
from voxwarp.volume import Header, Series, Stack

MASTER_VOLUMES = 40  # about as many are measured at each step
STEPS_PER_SQUARED_VOXEL = 9  # a blur to n voxels takes about 9 n² steps
STEP_MAPS = (("_bm", "Bmar0"), ("x", "FWHMx"), ("y", "FWHMy"), ("z", "FWHMz"))


def _prepared(
    session: Session, series: Series, settings: BlurSettings, masking: Masking, blurmaster: Image | None
) -> Blur:
    header = series.header
    master = None if blurmaster is None else masking.companion(session.open(blurmaster), header)
    steps = (
        STEPS_PER_SQUARED_VOXEL
        * (settings.fwhm / header.grid.spacing.mean()) ** 2
        / (2 if settings.acf else 1)
    )
    measured = steps * min((master or series).header.count, MASTER_VOLUMES)
    passes: dict[str, float] = {
        "diffuse": measured + steps * header.count,
        "difference_moments": measured,
        "conductance": steps,
    }
    passes |= (
        {"autocorrelation": measured}
        if settings.acf
        else {"local_smoothness": measured, "filter_axis": steps}
    )
    return Blur(series, master, open_region(session, series, masking, passes), settings)


def _save_step(session: Session, like: Header, prefix: str, step: int, maps: Table) -> None:
    for (ending, label), values in zip(STEP_MAPS, maps, strict=False):
        files = session.writer.claim(with_suffix(prefix, f"_{step:04d}{ending}"), like.grid)
        session.writer.write(files, Stack(Header(prefix, like.grid, labels=(label,)), values[None]))


def blur(
    session: Session,
    image: Image,
    settings: BlurSettings,
    *,
    masking: Masking,
    blurmaster: Image | None = None,
    output: str | None = None,
    save_steps: str | None = None,
    plot: Path | None = None,
) -> tuple[Blur, DatasetFiles | None]:
    """Returns the finished blur, and the files it was written to. Without an `output`, take its `result`."""
    series = session.open(image)
    files = None if output is None else session.writer.claim(output, series.header.grid)
    if plot:
        from voxwarp.io import pictures

        figure = pictures.new_figure(plot, 6.4, 4.2)
        session.outputs.claim(plot)
    job = _prepared(session, series, settings, masking, blurmaster)
    job.run(partial(_save_step, session, series.header, save_steps) if save_steps else None)
    if files:
        session.writer.write(files, job.result())
    if plot:
        pictures.draw_blur(figure, job.schedule)
        session.outputs.write(plot, [pictures.encode(figure, plot)])
    return job, files
