"""From a request and its input's header to the settings of one of the two kinds of blur."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.io.images.names import DatasetFiles
from voxwarp.jobs.blur.request import BlurRequest
from voxwarp.jobs.running import Plan
from voxwarp.jobs.session import Session
from voxwarp.jobs.smoothing_inputs import HELD_VOLUMES, MaskedSeries, open_companion
from voxwarp.messages import note, warn
from voxwarp.smoothing.blur_settings import BlurSettings, schedule_for
from voxwarp.smoothing.brain_extent import slice_axis
from voxwarp.smoothing.detrend import VOLUMES_PER_ORDER
from voxwarp.smoothing.fixed import FixedSettings
from voxwarp.smoothing.neighbourhood import parse_neighbourhood
from voxwarp.smoothing.schedule import Schedule
from voxwarp.volume import Header, Series

STEPS_PER_SQUARED_VOXEL = 9  # a blur to n voxels takes about 9 n² steps


@frozen_kw_only
class FixedPlan(Plan):
    """A blur that adds a given FWHM."""

    input: MaskedSeries
    files: DatasetFiles | None  # None where the result stays in memory
    settings: FixedSettings
    widths: Series | None  # each voxel's own FWHM; where that is not positive, nothing is blurred


@frozen_kw_only
class SteeredPlan(Plan):
    """A blur to a given smoothness."""

    input: MaskedSeries
    files: DatasetFiles | None
    settings: BlurSettings
    schedule: Schedule
    blurmaster: Series | None
    master_runs: tuple[int, ...]  # their lengths, if it has several
    save_steps: str | None  # these files are claimed as they come, since the count of steps is not known
    picture: tuple[Path, Any] | None  # with its figure


def plan(request: BlurRequest, session: Session) -> FixedPlan | SteeredPlan:
    as_afni = request.dialect == "afni"
    masked = MaskedSeries.open(session.inputs, request.image, request.mask, request.automask, as_afni)
    files = None
    if request.output is not None:
        files = session.writer.claim(request.output, masked.series.header.grid)
    if request.fwhm is None:
        return _plan_fixed(request, session, masked, files)
    return _plan_steered(request, session, masked, files, request.fwhm)


def _axis_across_slices(header: Header, as_afni: bool) -> int:
    """Return the stored axis that a planar blur leaves alone."""
    axis, reason = slice_axis(header)
    if axis == 2:
        return axis
    found = f"{header.name}: its slices are stacked along {'xyz'[axis]}, since {reason}"
    if as_afni:
        warn(f"{found}. As in AFNI, x and y are blurred; voxwarp blur --planar follows the slices")
        return 2
    note(found)
    return axis


def _plan_fixed(
    request: BlurRequest, session: Session, masked: MaskedSeries, files: DatasetFiles | None
) -> FixedPlan:
    header, as_afni = masked.series.header, request.dialect == "afni"
    add = np.array(request.add, float)
    if request.planar:
        add[_axis_across_slices(header, as_afni)] = 0
    widths = None
    if request.widths is not None:
        widths, _ = open_companion(session.inputs, request.widths, header, as_afni)
    elif not add.any():
        raise VoxwarpError("the blur to add must be over 0 mm along some axis")
    x, y, z = add.tolist()
    settings = FixedSettings(
        add=(x, y, z),
        each_label=request.each_label,
        preserve=bool(masked.is_masked or widths) and request.preserve,
        as_afni=as_afni,
        floats=request.floats,
    )
    steps = 2 + ((add / header.grid.spacing) ** 2).max()
    cost = masked.cost({"diffuse": steps * header.count})
    return FixedPlan(cost=cost, input=masked, files=files, settings=settings, widths=widths)


def _steered_settings(request: BlurRequest, session: Session, header: Header, fwhm: float) -> BlurSettings:
    """Return the settings without the options that would do nothing, as in AFNI.

    Each of those gets a warning.
    """
    as_afni = request.dialect == "afni"

    def unless(name: str, *obstacles: tuple[bool, str]) -> bool:
        for is_in_the_way, reason in obstacles:
            if is_in_the_way:
                session.usage.pass_over(name, reason, warns=True)
                return False
        return bool(getattr(request, name))

    has_one_slice = header.grid.shape[2] == 1 if as_afni else 1 in header.grid.shape
    if has_one_slice and not request.planar:
        note(f"{header.name} has one slice, so it is blurred in its plane")
    across = _axis_across_slices(header, as_afni) if request.planar or has_one_slice else None
    is_null = (request.nbhd or "").upper() == "NULL"
    if request.acf and not is_null:
        session.usage.pass_over("nbhd", "the ACF has no local estimate", warns=True)
    columns = None if request.acf else parse_neighbourhood(request.nbhd, header.grid.spacing, across)
    no_neighbourhood = columns is None, "there is no neighbourhood"
    unless("save_steps", no_neighbourhood)
    return BlurSettings(
        fwhm=fwhm,
        across=across,
        acf=request.acf,
        neighbourhood=columns,
        rate=request.rate,
        max_steps=request.max_steps,
        all_volumes=request.all_volumes,
        detrend=request.detrend,
        detrend_input=unless(
            "detrend_input",
            (not request.detrend, "detrending is off"),
            (header.count < VOLUMES_PER_ORDER, f"{header.name} has under {VOLUMES_PER_ORDER} volumes"),
        ),
        unif=unless(
            "unif",
            (request.detrend, "it needs `detrend=False`"),
            (header.count < 3, f"{header.name} has under 3 volumes"),
        ),
        temper=unless("temper", no_neighbourhood),
        as_afni=as_afni,
    )


def _plan_steered(
    request: BlurRequest, session: Session, masked: MaskedSeries, files: DatasetFiles | None, fwhm: float
) -> SteeredPlan:
    header = masked.series.header
    settings = _steered_settings(request, session, header, fwhm)
    blurmaster = picture = None
    master_runs: tuple[int, ...] = ()
    if request.blurmaster is not None:
        blurmaster, master_runs = open_companion(
            session.inputs, request.blurmaster, header, settings.as_afni, whole=True
        )
    if (blurmaster or masked.series).header.count == 1:
        session.usage.pass_over("all_volumes", "there is only one volume to measure")
        if not (settings.unif or settings.detrend_input):
            session.usage.pass_over("detrend", "there is only one volume to measure")
    if request.plot:
        from voxwarp.io import pictures

        picture = Path(request.plot), pictures.new_figure(Path(request.plot), 6.4, 4.2)
        session.outputs.claim(picture[0])
    saves_steps = request.save_steps and settings.neighbourhood is not None

    steps = STEPS_PER_SQUARED_VOXEL * (fwhm / header.grid.spacing.mean()) ** 2 / (2 if settings.acf else 1)
    measured = steps * min((blurmaster or masked.series).header.count, HELD_VOLUMES)
    passes = {
        "diffuse": measured + steps * header.count,
        "difference_moments": measured,
        "conductance": steps,
    }
    if settings.acf:
        passes |= {"autocorrelation": measured}
    else:
        passes |= {"local_smoothness": measured, "filter_axis": steps}
    return SteeredPlan(
        cost=masked.cost(passes),
        input=masked,
        files=files,
        settings=settings,
        schedule=schedule_for(settings, header),
        blurmaster=blurmaster,
        master_runs=master_runs,
        save_steps=os.fspath(request.save_steps or "") if saves_steps else None,
        picture=picture,
    )
