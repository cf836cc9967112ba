"""The inspect command."""

import json
import math
from collections.abc import Iterator
from typing import Any

from voxwarp.cli import console
from voxwarp.cli.declaring import AsJson, command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.inspect import JOB, InspectRequest


def _report(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the title and the text of each line."""
    for file in found["files"]:
        yield "file:", f"{file['name']}: taken for {file['taken_for']}"
    if "matrices" in found:
        yield "matrices:", f"{len(found['matrices'])}; in DICOM mm, the first is"
        for row in found["matrices"][0]:
            yield "", " ".join(f"{value + 0:10.5g}" for value in row)
    if "unmapped_voxels" in found:
        yield "unmapped voxels:", str(found["unmapped_voxels"])
    if "grid" not in found:
        return
    grid, shifts, inverse = found["grid"], found["displacement"], found["inverse_residual"]
    ranges = ", ".join(f"{axis} {shifts[axis][0]:.3g} to {shifts[axis][1]:.3g}" for axis in "xyz")
    length = f"length {shifts['mean']:.3g} on average, {shifts['max']:.3g} at most"
    residual = f"{inverse['rms']:.2g} mm rms, {inverse['max']:.2g} mm at worst"
    yield "grid:", f"{grid['summary']}, in {grid['space']} space"
    yield "displacement:", f"{ranges} (DICOM mm); {length}"
    yield "Jacobian:", f"{found['jacobian']['min']:.3g} to {found['jacobian']['max']:.3g}"
    yield "folded voxels:", f"{found['folded_voxels']} of {math.prod(grid['shape'])}"
    yield "inverse residual:", f"{residual}, missed at {inverse['missed_voxels']} voxels"


@command_for(InspectRequest)
def inspect(request: InspectRequest, invocation: Invocation, as_json: AsJson = False) -> None:
    """Say whose a transform is, and describe or draw it.

    It gives the grid, the displacements, the Jacobian, the folds, and how well the warp inverts.

    \b
    Example:
      voxwarp inspect anat_WARP.nii --plot warp.png --underlay template.nii
    """
    found = invocation.run(JOB, request)
    if as_json:
        console.show(json.dumps(found) + "\n")
    else:
        console.show("".join(f"{title:<18}{text}\n" for title, text in _report(found)))
