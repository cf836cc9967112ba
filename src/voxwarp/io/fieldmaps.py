"""What a file that is given as a fieldmap holds: Hz, other units, or the coefficients of a spline."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.io.statements import header_statements, not_understood, other_meaning, quoted
from voxwarp.io.transforms import fsl
from voxwarp.messages import note, warn
from voxwarp.volume import Header, Series
from voxwarp.warps.distortion import FieldmapLevel

HERTZ_PER_UNIT = {"Hz": 1.0, "rad/s": 1 / (2 * math.pi), "T": 42.577478e6}  # BIDS's three
_UNDERSTOOD = rf"intent: 201[678]|intent name: (B-Spline|Hz)|description: ({fsl.VERSION})"
# Other files of a fieldmap's folder, by their names in BIDS and in FSL.
_NOT_HERTZ = {
    r"phase_?diff|_phase[12]?\.|part-phase|_ph\.": "phase",
    r"_magnitude[12]?\.|_mag(_brain)?\.": "a magnitude image",
    r"_(epi|bold|sbref)\.": "an EPI image",
    r"coef": "spline coefficients, but whose is not known",
}
_CURE = 'make a fieldmap of it with SDCFlows or FSL, or if it is in Hz, put {{"Units": "Hz"}} in {}'


def _is_sdcflows_spline(header: Header) -> bool:
    return header.intent_name.startswith("B-Spline") or "_desc-coeff" in f"_{Path(header.name).name}"


def _units(header: Header, sidecar: Mapping[str, Any], place: str) -> str:
    """One of HERTZ_PER_UNIT. A file that says it holds anything else is refused."""
    name, units, file_name = header.name, sidecar.get("Units"), Path(header.name).name.lower()
    if units is not None:
        if not isinstance(units, str) or units not in HERTZ_PER_UNIT:
            raise VoxwarpError(f"{name}: is in {units}, says {place}; a fieldmap must be in Hz, rad/s or T")
        return units
    unread = not_understood(header_statements(header), _UNDERSTOOD)
    if header.intent in (fsl.TOPUP_HERTZ, *fsl.TOPUP_KERNELS) or _is_sdcflows_spline(header):
        return "Hz"
    if "EchoTime1" in sidecar:
        raise VoxwarpError(f"{name}: is a phase difference, says {place}, and not Hz; {_CURE.format(place)}")
    if meaning := other_meaning(unread):
        raise VoxwarpError(f"{name}: is not a map in Hz: {meaning}")
    for kind in (kind for pattern, kind in _NOT_HERTZ.items() if re.search(pattern, file_name)):
        raise VoxwarpError(f"{name}: is named as {kind}, and not as Hz; {_CURE.format(place)}")
    units, other = (
        ("rad/s", "Hz") if re.search(r"(?<![a-z])rad(s|_s|ps)(?![a-z])", file_name) else ("Hz", "rad/s")
    )
    (note if units == "Hz" else warn)(
        f"{name}: is taken to be in {units}{', by its name alone' * (units != 'Hz')}; if it is in {other}, "
        f'put {{"Units": "{other}"}} in {place}. FSL writes rad/s, except in topup'
    )
    return units


def read_level(
    series: Series,
    sidecar: Mapping[str, Any],
    place: str,
    images: Sequence[Grid],
) -> FieldmapLevel:
    """`place` names the `sidecar`.

    topup's coefficients do not say where they lie, so one of `images` must.
    """
    header = series.header
    if header.count != 1 or header.is_complex:
        raise VoxwarpError(f"{header.name}: a fieldmap must be one volume of real values")
    level = FieldmapLevel(series, header.grid, header.grid, HERTZ_PER_UNIT[_units(header, sidecar, place)])
    if unread := not_understood(header_statements(header), _UNDERSTOOD):
        note(f"{header.name}: voxwarp makes no use of its {quoted(unread)}")
    if header.intent in fsl.TOPUP_KERNELS:
        knots, image = fsl.topup_knots(header, images)
        note(f"{header.name}: topup's coefficients are taken to lie on {image}")
        return replace(level, grid=knots, covers=image, spline=fsl.TOPUP_KERNELS[header.intent])
    if _is_sdcflows_spline(header) and not header.intent_name and "_fmapid-" not in header.name:
        note(
            f"{header.name}: is taken for SDCFlows' coefficients by its name alone; if it is a map, rename it"
        )
    return replace(level, spline="bspline3") if _is_sdcflows_spline(header) else level
