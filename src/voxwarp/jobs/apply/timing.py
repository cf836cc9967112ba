"""The part of `apply`'s plan that reads a series' slice times, from its sidecars or else its header."""

import contextlib
from typing import Any

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.io.facts import Facts
from voxwarp.io.images.dataset import Dataset
from voxwarp.io.inputs import Inputs
from voxwarp.jobs.apply.request import ApplyRequest
from voxwarp.messages import note, warn
from voxwarp.volume import Series
from voxwarp.warps.slice_timing import METHODS, SliceTiming

DIRECTIONS = ("i", "j", "k", "i-", "j-", "k-")
LONGEST_TR = 100  # seconds


def _are_numbers(values: Any) -> bool:
    return isinstance(values, list | tuple) and all(isinstance(value, int | float) for value in values)


def plan_slice_timing(request: ApplyRequest, inputs: Inputs, source: Series) -> SliceTiming:
    """Return when each slice of a source was taken, and the time that they are all to be moved to."""
    header = source.header
    facts = Facts(inputs, source)
    for claim in facts.claims("SliceTimingCorrected"):
        if claim.value is True:
            raise VoxwarpError(
                f"{header.name}: its slice timing is corrected already, says {claim.place}; "
                "leave `slice_timing` out"
            )
    tr, times = facts.settle("RepetitionTime") or header.tr or 0, facts.settle("SliceTiming")
    direction = "k"  # as a header's times run
    if facts.sidecar.get("SliceTiming"):
        stated = facts.settle("SliceEncodingDirection")
        in_header = facts.axis("slice axis", stated)
        direction = stated or in_header or direction
    if not times:
        raise VoxwarpError(
            f"{header.name}: has no slice times, in its header or as SliceTiming in {facts.sidecar_name}"
        )
    if direction not in DIRECTIONS or not _are_numbers(times) or not _are_numbers([tr]):
        raise VoxwarpError(
            f"{header.name}: its SliceTiming, SliceEncodingDirection or RepetitionTime is not valid"
        )
    axis = "ijk".index(direction[0])
    if len(times) != header.grid.shape[axis]:
        raise VoxwarpError(
            f"{header.name}: has {header.grid.shape[axis]} slices, but {len(times)} slice times"
        )
    if facts.claims("VolumeTiming") or not (all(0 <= time <= tr for time in times) and 0 < tr < np.inf):
        raise VoxwarpError(
            f"{header.name}: slice timing needs one TR ({tr:g} s), with every slice time within it"
        )
    if tr > LONGEST_TR and max(times) < tr / LONGEST_TR:
        raise VoxwarpError(
            f"{header.name}: its TR of {tr:g} s looks like milliseconds, beside slice times of up to "
            f"{max(times):g} s; give RepetitionTime in {facts.sidecar_name}"
        )
    if isinstance(source, Dataset) and (np.diff(source.indices) != 1).any():
        warn(
            f"{header.name}: its volumes do not follow one another, "
            "but slice timing takes them to be a TR apart"
        )
    share = 0.5 if request.slice_time_ref is None else request.slice_time_ref
    reference = float(np.round(min(times) + share * (max(times) - min(times)), 3))
    note(f"{header.name}: its slices are moved to {reference:g} s after the start of each volume")
    if direction.endswith("-"):
        times = times[::-1]
    return SliceTiming(
        times=tuple(times),
        axis=axis,
        tr=tr,
        reference=reference,
        dummy_scans=request.dummy_scans or 0,
        method=request.slice_interp or METHODS[0],
    )


def mention_slice_times(inputs: Inputs, source: Series) -> None:
    """Say that a series' slice timing is left as it is. A fieldmap brings fMRIPrep's other defaults."""
    with contextlib.suppress(VoxwarpError):  # a damaged sidecar matters only where it is needed
        if source.header.count > 1 and Facts(inputs, source).sidecar.get("SliceTiming"):
            note(
                f"{source.header.name}: its slice timing is not corrected; "
                "for fMRIPrep's result give `slice_timing=True`"
            )
