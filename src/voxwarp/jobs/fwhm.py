"""fwhm: measure the smoothness of a series."""

import os
from collections.abc import Callable
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.io.images.names import DatasetFiles
from voxwarp.io.inputs import ImageLike, MaskLike, PathLike
from voxwarp.io.text import STANDARD_OUTPUT, format_table
from voxwarp.jobs.options import (
    FLAG,
    NUMBER,
    PATH,
    TEXT,
    WHOLE_NUMBER,
    Kind,
    Option,
    as_list,
    is_flag,
    is_path,
)
from voxwarp.jobs.request import FOUR_D, ComputingRequest
from voxwarp.jobs.running import Job, Plan
from voxwarp.jobs.session import Session
from voxwarp.jobs.smoothing_inputs import AUTOMASK, INPUT, MASK, NEIGHBOURHOOD, MaskedSeries, open_subjects
from voxwarp.messages import note
from voxwarp.smoothing.detrend import VOLUMES_PER_ORDER
from voxwarp.smoothing.measure import ESTIMATORS, Measurement, MeasureSettings, least_acf_radius
from voxwarp.volume import Series

_FLAG_OR_ORDER = Kind(
    "True, False or a whole number",
    is_flag,
    bool,
    lambda value: value.item() if isinstance(value, np.generic) else value,
)
_ESTIMATOR = Option(TEXT, "classic (the default), 2dif, 2difMAD or 1difMOM.", "KIND")
_FLAG_OR_PATH = Kind(
    "True, False or a path", lambda value: is_flag(value) or is_path(value), names_files=True
)


@frozen
class FwhmRequest(ComputingRequest):
    image: Annotated[
        ImageLike | list[ImageLike],
        INPUT._replace(
            help="An image or a series; or several, one for each subject.", metavar="INPUT...", several=True
        ),
    ]
    _: KW_ONLY
    mask: Annotated[MaskLike | None, MASK] = None
    automask: Annotated[bool, AUTOMASK] = False
    detrend: Annotated[
        bool | int,
        Option(
            _FLAG_OR_ORDER,
            "First remove each voxel's slow trends, to order volumes / 30, "
            "and divide it by its standard deviation.",
        ),
    ] = False
    detrend_order: Annotated[int | None, Option(WHOLE_NUMBER, "Detrend to this order.", "N")] = None
    demed: Annotated[bool, Option(FLAG, "Subtract each voxel's mean.")] = False
    unif: Annotated[bool, Option(FLAG, "Also divide by each voxel's standard deviation.")] = False
    estimator: Annotated[str, _ESTIMATOR] = "classic"
    geometric: Annotated[
        bool,
        Option(
            FLAG,
            "Take geometric means over volumes and axes, and not arithmetic ones.",
            flags=("--geometric/--arithmetic",),
        ),
    ] = True
    acf_radius: Annotated[
        float | None,
        Option(
            NUMBER,
            "Fit the ACF out to this radius, or four voxels if that is more. Default: three classic widths.",
            "MM",
        ),
    ] = None
    per_volume: Annotated[PathLike | None, Option(PATH, "Write each volume's widths.", "FILE")] = None
    acf_curve: Annotated[
        PathLike | None, Option(PATH, "Write the radius, the ACF, its model, and a Gaussian as wide.", "FILE")
    ] = None
    local: Annotated[
        bool | PathLike | None,
        Option(
            _FLAG_OR_PATH,
            "Map the classic widths about each voxel, into this file. In Python, True only returns the maps.",
            "NAME",
            command_default=None,
        ),
    ] = False
    nbhd: Annotated[str | None, NEIGHBOURHOOD._replace(unused="it is only for `local`")] = None
    save_detrended: Annotated[PathLike | None, Option(PATH, "Write the detrended series.", "NAME")] = None
    four_d: Annotated[bool, FOUR_D] = False

    caution: float = 1.0  # of the 1difMOM estimator, from 0 to 1
    remarks: bool = True  # AFNI's spelling warns where AFNI's numbers are wrong
    shows_classic: bool = True  # AFNI's spelling hides the classic widths, and so need not warn of them
    # Is handed the detrended series, or None if there is no detrending.
    keep_detrended: Callable[[Series | None], None] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not as_list(self.image):
            raise VoxwarpError("there is no `image` to measure")
        for name in ("per_volume", "acf_curve", "local", "save_detrended"):
            if len(as_list(self.image)) > 1 and is_path(getattr(self, name)):
                raise VoxwarpError(f"`{name}` names one file, so it cannot go with several inputs")
        self._choose("estimator", ESTIMATORS, "estimator")
        if self.mask is not None and self.automask:
            raise VoxwarpError("give a mask or ask for an automask, not both")
        if self.acf_radius is not None and not 0 <= self.acf_radius < np.inf:
            raise VoxwarpError(f"the ACF radius must be a positive number of mm, not {self.acf_radius}")


def widths_table(found: Measurement) -> NDArray[np.float64]:
    """Return each volume's widths (volume, axis) in mm, with -1 where there is no estimate."""
    return np.where(found.per_volume > 0, found.per_volume, -1)


def acf_table(found: Measurement, with_classic: bool = False) -> NDArray[np.float64]:
    """Return the ACF's table.

    Its columns are the radius, the ACF, its model, a Gaussian as wide and, if asked, a Gaussian of the
    classic width.
    """
    widths = [found.acf_fwhm]
    if with_classic:
        widths.append(found.combined or 1e-9)
    gaussians = [0.5 ** ((2 * found.acf_curve[:, 0] / width) ** 2) for width in widths]
    return np.column_stack([found.acf_curve, *gaussians])


@frozen_kw_only
class FwhmPlan(Plan):
    subjects: list[MaskedSeries]
    settings: MeasureSettings
    tables: list[tuple[Callable[[Measurement], NDArray[np.float64]], Path | None]]  # None is standard output
    local_files: DatasetFiles | None
    detrended_files: DatasetFiles | None
    keep_detrended: Callable[[Series | None], None] | None


class Measured(NamedTuple):
    names: list[str]  # of the subjects
    found: list[Measurement]
    printed: str  # the tables for standard output


def plan(request: FwhmRequest, session: Session) -> FwhmPlan:
    as_afni = request.dialect == "afni"
    subjects = open_subjects(session.inputs, as_list(request.image), request.mask, request.automask, as_afni)
    header, detrend = subjects[0].series.header, request.detrend
    if request.detrend_order not in (None, detrend) and not isinstance(detrend, bool):
        session.usage.pass_over("detrend", "`detrend_order` gives another order", warns=True)
    least = least_acf_radius(header.grid)
    if request.acf_radius and request.acf_radius < least and request.remarks:
        note(f"the ACF's radius is raised to four voxels, which is {least:.3g} mm")
    settings = MeasureSettings(
        detrend=detrend if request.detrend_order is None else request.detrend_order,
        demed=request.demed,
        unif=request.unif,
        estimator=request.estimator,
        geometric=request.geometric,
        acf_radius=request.acf_radius,
        local=bool(request.local),
        nbhd=request.nbhd if request.local else None,
        caution=request.caution,
        as_afni=as_afni,
        remarks=request.remarks,
        shows_classic=request.shows_classic,
    )
    tables: list[tuple[Callable[[Measurement], NDArray[np.float64]], Path | None]] = []
    for table, name in ((widths_table, request.per_volume), (acf_table, request.acf_curve)):
        if name in STANDARD_OUTPUT and request.dialect != "python":
            tables.append((table, None))
        elif name and os.fspath(name).upper() != "NULL":
            session.outputs.claim(Path(name))
            tables.append((table, Path(name)))
    local_files = detrended_files = None
    if isinstance(request.local, str | os.PathLike):
        local_files = session.writer.claim(request.local, header.grid)
    if request.save_detrended:
        detrended_files = session.writer.claim(request.save_detrended, header.grid)
    cost = Workload()
    for subject in subjects:
        cost.include(subject.measuring_cost())
    return FwhmPlan(
        cost=cost,
        subjects=subjects,
        settings=settings,
        tables=tables,
        local_files=local_files,
        detrended_files=detrended_files,
        keep_detrended=request.keep_detrended,
    )


def _measure(subject: MaskedSeries, plan: FwhmPlan, session: Session) -> Measurement:
    noise = subject.noise(session.backend, plan.settings)
    if plan.keep_detrended:
        plan.keep_detrended(noise.detrended() if noise.order else None)
    if plan.detrended_files:
        if not noise.order:
            raise VoxwarpError(
                f"{plan.detrended_files.header}: cannot be written, "
                f"as {noise.header.name} is not being detrended; "
                f"`detrend` needs {VOLUMES_PER_ORDER} volumes, and `detrend_order` fewer"
            )
        session.write(plan.detrended_files, noise.detrended())
    return noise.measure()


def run(plan: FwhmPlan, session: Session) -> Measured:
    found = [_measure(subject, plan, session) for subject in plan.subjects]
    first, printed = found[0], ""  # only a lone subject has files
    if plan.local_files and first.local:
        session.write(plan.local_files, first.local)
    for table, path in plan.tables:
        if path:
            session.outputs.write_text(path, format_table(table(first)))
        else:
            printed += format_table(table(first))
    return Measured([subject.series.header.name for subject in plan.subjects], found, printed)


JOB = Job(plan, run)
