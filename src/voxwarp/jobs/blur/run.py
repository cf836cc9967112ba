"""Running a planned blur, and writing its result."""

from functools import partial
from typing import NamedTuple

import numpy as np

from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.io.images.names import DatasetFiles, with_suffix
from voxwarp.jobs.blur.plan import FixedPlan, SteeredPlan
from voxwarp.jobs.session import Session
from voxwarp.kinds import watched
from voxwarp.messages import note
from voxwarp.pipeline import gather
from voxwarp.smoothing.blur import Blur
from voxwarp.smoothing.fixed import FixedBlur, without_specks
from voxwarp.smoothing.region import aligned_batches
from voxwarp.smoothing.table import (
    Table,
)
from voxwarp.volume import Header, Series, Stack, read_all

STEP_MAPS = (("_bm", "Bmar0"), ("x", "FWHMx"), ("y", "FWHMy"), ("z", "FWHMz"))  # each one's ending and label


class Blurred(NamedTuple):
    files: DatasetFiles | None
    result: Stack | None  # on the device, if there are no files
    steered: Blur | None = None  # the finished blur, if it was one to a smoothness


def run(plan: FixedPlan | SteeredPlan, session: Session) -> Blurred:
    return _add_blur(plan, session) if isinstance(plan, FixedPlan) else _blur_to_goal(plan, session)


def _input(plan: FixedPlan | SteeredPlan) -> Series:
    return watched(plan.input.series, "labels", harm="which a blur will blend")


def _add_blur(plan: FixedPlan, session: Session) -> Blurred:
    settings, series = plan.settings, _input(plan)
    mask, name = plan.input.mask_values(as_labels=settings.each_label and not settings.as_afni)
    labels = mask if settings.each_label else mask != 0
    if settings.each_label and settings.as_afni:
        labels = np.rint(labels)
    if settings.as_afni and plan.input.mask:
        labels = without_specks(labels)
    elif not settings.each_label:
        values = np.unique(mask[labels])
        if len(values) > 1 and (values % 1 == 0).all():
            note(
                f"{name}: its {len(values)} labels count as one mask; "
                "to keep them apart give `each_label=True`"
            )
    widths = None
    if plan.widths:
        widths = to_host(next(aligned_batches(plan.widths, series.header))[0])
        labels = labels & (widths > 0)
    if not labels.any():
        raise VoxwarpError(f"{name}: leaves no voxels to blur")
    if plan.input.is_on_gpu:
        labels = session.backend.to_device(labels)
        widths = None if widths is None else session.backend.to_device(widths)
    work = FixedBlur(series, labels, settings, session.backend, widths)
    if not plan.files:
        return Blurred(None, gather(work, session.backend))
    session.write(plan.files, work)
    return Blurred(plan.files, None)


def _save_step(session: Session, like: Header, prefix: str, step: int, maps: Table) -> None:
    for (ending, label), values in zip(STEP_MAPS, maps, strict=False):
        files = session.writer.claim(with_suffix(prefix, f"_{step:04d}{ending}"), like.grid)
        session.write(files, Stack(Header(prefix, like.grid, labels=(label,)), values[None]))


def _blur_to_goal(plan: SteeredPlan, session: Session) -> Blurred:
    series = _input(plan)
    region = plan.input.region(session.backend)
    blur = Blur(
        series, plan.blurmaster, region, plan.settings, plan.schedule, plan.input.runs, plan.master_runs
    )
    blur.run(partial(_save_step, session, series.header, plan.save_steps) if plan.save_steps else None)
    if plan.picture:
        from voxwarp.io import pictures

        path, figure = plan.picture
        pictures.draw_blur(figure, blur.schedule)
        session.outputs.write(path, [pictures.encode(figure, path)])
    result = blur.result()
    if not plan.files:
        return Blurred(None, Stack(result.header, session.backend.to_device(read_all(result))), blur)
    session.write(plan.files, result)
    return Blurred(plan.files, None, blur)
