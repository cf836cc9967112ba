"""The part of `apply` that reads a series' slice times, from its sidecar or else its header."""

import contextlib
from typing import Any

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.jobs.session import Session
from voxwarp.volume import Series
from voxwarp.warps.slice_timing import SliceTiming


@frozen_kw_only
class TimingSettings:
    reference: float = 0.5  # from 0, the first slice's time, to 1, the last's
    dummy_scans: int = 0


def timing_from(wanted: bool, reference: float | None, dummy_scans: int | None) -> TimingSettings | None:
    for name, value in (("slice_time_ref", reference), ("dummy_scans", dummy_scans)):
        if value is not None and not wanted:
            raise VoxwarpError(f"`{name}` does nothing without `slice_timing=True`")
    if not 0 <= (reference or 0) <= 1 or (dummy_scans or 0) < 0:
        raise VoxwarpError("`slice_time_ref` must lie between 0 and 1, and `dummy_scans` cannot be negative")
    return (
        TimingSettings(reference=0.5 if reference is None else reference, dummy_scans=dummy_scans or 0)
        if wanted
        else None
    )


def _are_numbers(values: Any) -> bool:
    return isinstance(values, list | tuple) and all(isinstance(value, int | float) for value in values)


def slice_timing_of(session: Session, source: Series, settings: TimingSettings) -> SliceTiming:
    header, (place, sidecar) = source.header, session.sidecar(source)
    times, tr = (
        sidecar.get("SliceTiming") or header.slice_times,
        sidecar.get("RepetitionTime", header.tr or 0),
    )
    direction = sidecar.get("SliceEncodingDirection", "k") if sidecar.get("SliceTiming") else "k"
    if not times:
        raise VoxwarpError(f"{header.name}: has no slice times, in its header or as SliceTiming in {place}")
    if (
        direction not in ("i", "j", "k", "i-", "j-", "k-")
        or not _are_numbers(times)
        or not _are_numbers([tr])
    ):
        raise VoxwarpError(
            f"{header.name}: its SliceTiming, SliceEncodingDirection or RepetitionTime is not valid"
        )
    axis = "ijk".index(direction[0])
    if len(times) != header.grid.shape[axis]:
        raise VoxwarpError(
            f"{header.name}: has {header.grid.shape[axis]} slices, but {len(times)} slice times"
        )
    if "VolumeTiming" in sidecar or not (all(0 <= time <= tr for time in times) and 0 < tr < np.inf):
        raise VoxwarpError(
            f"{header.name}: slice timing needs one TR ({tr:g} s), with every slice time within it"
        )
    reference = float(np.round(min(times) + settings.reference * (max(times) - min(times)), 3))
    session.options.note(
        f"{header.name}: its slices are moved to {reference:g} s after the start of each volume"
    )
    ordered = tuple(times[:: -1 if direction.endswith("-") else 1])
    return SliceTiming(times=ordered, axis=axis, tr=tr, reference=reference, dummy_scans=settings.dummy_scans)


def mention_slice_times(session: Session, source: Series) -> None:
    """A fieldmap brings fMRIPrep's other defaults, so its slice timing may be expected too."""
    with contextlib.suppress(VoxwarpError):
        if source.header.count > 1 and session.sidecar(source)[1].get("SliceTiming"):
            session.options.note(
                f"{source.header.name}: its slice timing is not corrected; for fMRIPrep's result give "
                "`slice_timing=True`"
            )
