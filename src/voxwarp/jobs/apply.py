"""apply: pull images through a chain of warps and matrices.

1. Open the sources, and choose the device by the size of the job.
2. Read the chain, and settle each output's grid.
3. Claim the outputs' names, so that a taken one is refused before any work.
4. Follow the chain from that grid, then stream each source through it into its file.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.io import bids
from voxwarp.io.images.dataset import Dataset
from voxwarp.io.images.names import DatasetFiles, with_suffix
from voxwarp.io.transforms.reader import ChainItem
from voxwarp.jobs.apply_plan import Plan
from voxwarp.jobs.apply_settings import WARP_AS_MASTER, ApplySettings
from voxwarp.jobs.session import Session
from voxwarp.messages import log
from voxwarp.volume import Series, Stack
from voxwarp.warps.slice_timing import SliceTiming

if TYPE_CHECKING:
    from voxwarp.jobs.overlay import Overlay


def named_after(source: Series, suffix: str) -> str:
    """A name in the working folder for a source's result."""
    return with_suffix(source.files.header.name if isinstance(source, Dataset) else "tcat", suffix)


def _picture(session: Session, settings: ApplySettings) -> "Overlay | None":
    if not settings.plot:
        return None
    from voxwarp.jobs.overlay import Overlay

    if settings.master is None or settings.master in WARP_AS_MASTER:
        raise VoxwarpError("`plot` draws the edges of an image over the result, so give one as `like`")
    return Overlay(session, settings.plot)


def _write_sidecar(
    session: Session,
    files: DatasetFiles,
    source: Series,
    timing: SliceTiming | None,
    grid: Grid,
    masked: bool,
) -> None:
    entries = bids.derived_sidecar(session.sidecar(source)[1], timing.reference if timing else None, masked)
    if "res" in bids.entities_of(files.header):
        entries["Resolution"] = f"{' x '.join(f'{size:.4g}' for size in grid.spacing)} mm"
    session.outputs.claim(path := bids.sidecar_of(files.header))
    session.outputs.write_text(path, json.dumps(entries, indent=2, sort_keys=True) + "\n")


def apply_to_files(
    session: Session,
    steps: Sequence[ChainItem],
    sources: Sequence[Series],
    names: Sequence[str],
    settings: ApplySettings,
) -> None:
    """Memory holds a few volumes, however long a series is."""
    if len(names) != len(sources):
        raise VoxwarpError(f"{len(sources)} sources but {len(names)} outputs; give -o for each, or --suffix")
    for path in filter(None, (*map(Path, names), settings.plot) if settings.bids else ()):
        session.outputs.make_folder(path.parent)
    picture = _picture(session, settings)
    plan = Plan(session, steps, sources, settings, names)
    convention = plan.chain.steps[0].convention
    targets = [session.writer.claim(name, grid) for name, grid in zip(names, plan.grids, strict=True)]
    for job in zip(targets, sources, plan.timings, plan.grids, strict=True) if settings.bids else ():
        _write_sidecar(session, *job, masked=settings.mask is not None)
    if settings.save_warp:
        plan.save_warps(settings.save_warp)
    for files, resampler in zip(targets, plan.resamplers(), strict=True):
        session.writer.write(files, resampler.stream())
        log.info(f"{files.header}: {resampler.header.grid}, in {resampler.header.grid.space} space")
    if picture and settings.master:
        picture.write_result(session.open(str(targets[0].header)), session.open(settings.master), convention)


def apply_in_memory(
    session: Session, steps: Sequence[ChainItem], source: Series, settings: ApplySettings
) -> Stack:
    """The result stays on the device."""
    picture, plan = _picture(session, settings), Plan(session, steps, [source], settings)
    convention = plan.chain.steps[0].convention
    result = next(plan.resamplers()).stack()
    if picture and settings.master:
        picture.write_result(result, session.open(settings.master), convention)
    return result
