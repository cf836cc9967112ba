"""From a request to the voxels, the noise and the files of a simulation."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import SIDES
from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.io.groups import each_of
from voxwarp.jobs.clustsim.request import AfniFiles, BareGrid, ClustsimRequest
from voxwarp.jobs.masks import read_mask
from voxwarp.jobs.options import as_list, is_path
from voxwarp.jobs.running import Plan
from voxwarp.jobs.session import Session
from voxwarp.jobs.smoothing_inputs import MaskedSeries, open_subjects
from voxwarp.limits import require_memory
from voxwarp.messages import warn
from voxwarp.smoothing.brain_extent import require_volume
from voxwarp.thresholds.noise import BlurredWhite, MixedAcf, NoiseModel
from voxwarp.thresholds.tables import TABLE_NAMES

FEWEST_IN_TAIL = 10  # fields that should reach the size for the smallest alpha
BOX_PER_GRID = 1.5  # about so many voxels are simulated for each of the grid's
BALL_MARGIN = 0.501  # AFNI adds this to each squared half-axis of its ellipsoid, in voxels


class Voxels(NamedTuple):
    """Where clusters are counted."""

    mask: NDArray[np.bool_]  # (z, y, x)
    spacing: NDArray[np.float64]  # mm along x, y and z
    name: str | None  # of the image that they come from

    @property
    def is_masked(self) -> bool:
        """Whether they come from a mask or a ball, which 3dClustSim then writes beside its tables."""
        return bool(self.name) or not self.mask.all()


@frozen_kw_only
class ClustsimPlan(Plan):
    subjects: list[MaskedSeries]  # whose noise is to be measured
    model: NoiseModel | None  # unless there are subjects
    voxels: Voxels | None  # None for those in which every subject has noise
    pthr: Sequence[float]
    athr: Sequence[float]
    iterations: int
    seed: int
    shown: tuple[int, int]  # the side and NN of the table to show, both from 0
    picture: tuple[Path, Any] | None  # with its figure
    afni_files: AfniFiles | None
    command: str


def table_files(files: AfniFiles, ending: str) -> dict[tuple[int, int], Path]:
    """Return the file for each of 3dClustSim's tables, by its side and NN."""
    return {case: Path(f"{files.prefix}.{name}.{ending}") for case, name in TABLE_NAMES.items()}


def _claim(files: AfniFiles, is_masked: bool, session: Session) -> None:
    paths = list(table_files(files, "1D").values()) if files.text else []
    if files.niml:
        paths += [*table_files(files, "niml").values(), Path(files.refit_command)]
        if is_masked:
            paths.append(Path(f"{files.prefix}.mask"))
    for path in paths:
        session.outputs.claim(path, replace=True)  # as AFNI does, so that a script can be run again


def _bare_voxels(grid: BareGrid) -> Voxels:
    require_memory(2 * math.prod(grid.shape), "the simulated grid")
    mask = np.ones(grid.shape[::-1], bool)
    if grid.ball:
        halves = [(length - 1) / 2 for length in grid.shape]
        x, y, z = (np.arange(-half, half + 1) ** 2 / (half**2 + BALL_MARGIN) for half in halves)
        mask = x + y[:, None] + z[:, None, None] <= 1
    return Voxels(mask, np.array(grid.spacing, float), None)


def _subjects(request: ClustsimRequest, session: Session) -> list[MaskedSeries]:
    images: list[Any] = []
    for given in as_list(request.residuals):
        if not is_path(given):
            images.append(given)
            continue
        if os.fspath(given).replace(".", "", 1).isdecimal() and not os.path.lexists(given):
            raise VoxwarpError(
                f"{given}: no such file; join several probabilities by commas, as in 0.01,0.001"
            )
        images += each_of([given], session.inputs)
    return open_subjects(session.inputs, images, request.mask, automask=False, as_afni=False)


def _voxels(request: ClustsimRequest, session: Session, subjects: list[MaskedSeries]) -> Voxels | None:
    grids = [subject.series.header.grid for subject in subjects]
    if request.mask is not None:
        header, mask = read_mask(session.inputs, request.mask, grids)
        require_volume(header, request.is_borrowed)
        return Voxels(mask, header.grid.spacing, header.name)
    if request.bare_grid:
        return _bare_voxels(request.bare_grid)
    for subject, grid in zip(subjects, grids, strict=True):
        if not grid.matches(grids[0]):
            raise VoxwarpError(
                f"{subject.series.header.name}: its grid ({grid}) is not that of "
                f"{subjects[0].series.header.name} ({grids[0]})"
            )
    return None


def plan(request: ClustsimRequest, session: Session) -> ClustsimPlan:
    subjects = _subjects(request, session)
    voxels = _voxels(request, session, subjects)
    model: NoiseModel | None = None
    if request.acf is not None:
        model = MixedAcf(*map(float, request.acf))
    elif request.blur is not None:
        model = BlurredWhite(*request.blur)
    pthr, athr = (np.ravel(np.asarray(values)).tolist() for values in (request.pthr, request.athr))
    if request.iterations * athr[-1] < FEWEST_IN_TAIL:
        warn(
            f"{request.iterations} fields are too few for an alpha of {athr[-1]:g}, "
            f"which needs {math.ceil(FEWEST_IN_TAIL / athr[-1])}; raise `iterations`"
        )
    picture = None
    if request.plot:
        from voxwarp.io import pictures

        picture = Path(request.plot), pictures.new_figure(Path(request.plot), 6.4, 4.6)
        session.outputs.claim(picture[0])
    if request.afni_files and request.afni_files.prefix:
        _claim(request.afni_files, bool(voxels and voxels.is_masked), session)

    grid_voxels = voxels.mask.size if voxels else subjects[0].series.header.grid.voxels
    simulated = request.iterations * grid_voxels
    cost = Workload(moved_values=simulated / 2, held_values=6 * BOX_PER_GRID * grid_voxels)
    cost.add("draw_spectra", BOX_PER_GRID * simulated)
    cost.add("grade_fields", simulated)
    for subject in subjects:
        cost.include(subject.measuring_cost())
    return ClustsimPlan(
        cost=cost,
        subjects=subjects,
        model=model,
        voxels=voxels,
        pthr=pthr,
        athr=athr,
        iterations=request.iterations,
        seed=request.seed,
        shown=(SIDES.index(request.sided), request.nn - 1),
        picture=picture,
        afni_files=request.afni_files,
        command=request.command,
    )
