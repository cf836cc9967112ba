"""What a file that is given as a fieldmap holds: Hz, other units, or the coefficients of a spline."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.io.statements import exact_marks, header_statements, not_understood, other_meaning, quoted
from voxwarp.io.transforms import fsl
from voxwarp.messages import note, warn
from voxwarp.volume import Header, Series
from voxwarp.warps.distortion import FieldmapLevel

HERTZ_PER_UNIT = {"Hz": 1.0, "rad/s": 1 / (2 * math.pi), "T": 42.577478e6}  # the units that BIDS allows
# What a fieldmap's header may state without being reported as unused.
_UNDERSTOOD = rf"intent: 201[678]|intent name: (B-Spline|Hz)|description: ({fsl.VERSION})"
# What the other files in a fieldmap's folder hold, by patterns for their names in BIDS and in FSL.
_NOT_HERTZ = {
    r"phase_?diff|_phase[12]?\.|part-phase|_ph\.": "phase",
    r"_magnitude[12]?\.|_mag(_brain)?\.": "a magnitude image",
    r"_(epi|bold|sbref)\.": "an EPI image",
    r"coef": "spline coefficients, but whose is not known",
}
# Only a whole BIDS name, with one of these suffixes, is sure to mean what it says.
_BIDS_NAME = r"sub-[a-z0-9]+(_[a-z]+-[a-z0-9]+)*_(phasediff|phase[12]|magnitude[12]?|epi|bold|sbref)\.nii"
_CURE = 'make a fieldmap of it with SDCFlows or FSL, or if it is in Hz, put {{"Units": "Hz"}} in {}'
_ESTIMATE_INTENT = 1001
_NAMED_AS_RADIANS = r"(?<![a-z])rad(s|_s|ps)(?![a-z])"


def _is_sdcflows_spline(header: Header) -> bool:
    """Return whether an image's intent name, or its file's name, marks it as SDCFlows' coefficients."""
    return header.intent_name.startswith("B-Spline") or "_desc-coeff" in f"_{Path(header.name).name}"


def _units(header: Header, sidecar: Mapping[str, Any], place: str) -> str:
    """Return a fieldmap's units, as a key of HERTZ_PER_UNIT. Refuse a file that seems to hold anything else.

    The sidecar decides, or else the header, or else the file's name. `place` names the sidecar in messages.
    """
    name = header.name
    units = sidecar.get("Units")
    if units is not None:
        if not isinstance(units, str) or units not in HERTZ_PER_UNIT:
            raise VoxwarpError(f"{name}: is in {units}, says {place}; a fieldmap must be in Hz, rad/s or T")
        return units
    unread = not_understood(header_statements(header), _UNDERSTOOD)
    if header.intent in (fsl.TOPUP_HERTZ, *fsl.TOPUP_KERNELS) or _is_sdcflows_spline(header):
        return "Hz"
    if "EchoTime1" in sidecar:
        raise VoxwarpError(f"{name}: is a phase difference, says {place}, and not Hz; {_CURE.format(place)}")
    if header.intent == _ESTIMATE_INTENT:  # which a fieldmap is
        unread = [statement for statement in unread if statement.place != "intent"]
    if meaning := other_meaning(exact_marks(unread)):
        raise VoxwarpError(f"{name}: is not a map in Hz: {meaning}; {_CURE.format(place)}")
    if meaning := other_meaning(unread):
        warn(f"{name}: may not be a map in Hz: {meaning}")

    file_name = Path(name).name.lower()
    for pattern, kind in _NOT_HERTZ.items():
        if not re.search(pattern, file_name):
            continue
        if re.match(_BIDS_NAME, file_name):
            raise VoxwarpError(f"{name}: is named as {kind}, and not as Hz; {_CURE.format(place)}")
        warn(f"{name}: is taken for a fieldmap, though it is named as {kind}; {_CURE.format(place)}")
        break

    def advice(other: str) -> str:
        return (
            f'if it is in {other}, put {{"Units": "{other}"}} in {place}. FSL writes rad/s, except in topup'
        )

    if re.search(_NAMED_AS_RADIANS, file_name):
        warn(f"{name}: is taken to be in rad/s, by its name alone; {advice('Hz')}")
        return "rad/s"
    note(f"{name}: is taken to be in Hz; {advice('rad/s')}")
    return "Hz"


def read_level(
    series: Series, sidecar: Mapping[str, Any], place: str, images: Sequence[Grid]
) -> FieldmapLevel:
    """Return one file of a fieldmap, with its units and, if it holds coefficients, their kind of spline.

    `sidecar` has the file's BIDS entries, and `place` names it in messages. topup's coefficients do not say
    where they lie, so they are placed on one of `images`.
    """
    header = series.header
    if header.count != 1 or header.is_complex:
        raise VoxwarpError(f"{header.name}: a fieldmap must be one volume of real values")
    units = _units(header, sidecar, place)
    level = FieldmapLevel(series, header.grid, header.grid, HERTZ_PER_UNIT[units])
    unread = not_understood(header_statements(header), _UNDERSTOOD)
    if unread:
        note(f"{header.name}: voxwarp makes no use of its {quoted(unread)}")
    if header.intent in fsl.TOPUP_KERNELS:
        knots, image = fsl.topup_knots(header, images)
        note(f"{header.name}: topup's coefficients are taken to lie on {image}")
        return replace(level, grid=knots, covers=image, spline=fsl.TOPUP_KERNELS[header.intent])
    if not _is_sdcflows_spline(header):
        return level
    if not header.intent_name and "_fmapid-" not in header.name:
        note(
            f"{header.name}: is taken for SDCFlows' coefficients by its name alone; if it is a map, rename it"
        )
    return replace(level, spline="bspline3")
