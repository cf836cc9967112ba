"""The convert and inspect commands."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from voxwarp.cli.options import AsJson, ChainGrid, Steps, argument, computing, option
from voxwarp.jobs.session import Session


@computing(chains=True)
def convert(
    session: Session,
    transform: Annotated[str, argument("TRANSFORM", "A warp or matrix of any tool.")],
    output: Annotated[str, option("--output", "-o", metavar="FILE", help="The file to write.")],
    to: Annotated[
        str, option("--to", metavar="FORMAT", help="afni, itk, fsl, lta, ras-positions or ras-displacements.")
    ],
    source: Annotated[str | None, option("--source", metavar="FILE", help="The image that it moves.")] = None,
    reference: Annotated[
        str | None, option("--reference", metavar="FILE", help="The image that it moves onto.")
    ] = None,
) -> None:
    """Rewrite a transform for another tool.

    FSL's transforms need both images. The others need an image only if it is oblique.

    \b
    Example:
      voxwarp convert anat_WARP.nii --to fsl --source anat.nii --reference template.nii -o fnirt.nii.gz
    """
    from voxwarp.jobs import convert

    convert.convert(session, [transform], output, to=to, source=source or None, reference=reference or None)


def _report(found: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield from (("file", f"{file['name']}: taken for {file['taken_for']}") for file in found["files"])
    for rows in found.get("matrices", [])[:1]:
        yield "matrices", f"{len(found['matrices'])}; in DICOM mm, the first is"
        yield from (("", " ".join(f"{value + 0:10.5g}" for value in row)) for row in rows)
    if "unmapped_voxels" in found:
        yield "unmapped voxels", str(found["unmapped_voxels"])
    if "grid" not in found:
        return
    grid, shifts, inverse = found["grid"], found["displacement"], found["inverse_residual"]
    ranges = ", ".join(f"{axis} {shifts[axis][0]:.3g} to {shifts[axis][1]:.3g}" for axis in "xyz")
    yield "grid", f"{grid['summary']}, in {grid['space']} space"
    yield (
        "displacement",
        f"{ranges} (DICOM mm); length {shifts['mean']:.3g} on average, {shifts['max']:.3g} at most",
    )
    yield "Jacobian", f"{found['jacobian']['min']:.3g} to {found['jacobian']['max']:.3g}"
    yield "folded voxels", f"{found['folded_voxels']} of {math.prod(grid['shape'])}"
    yield (
        "inverse residual",
        f"{inverse['rms']:.2g} mm rms, {inverse['max']:.2g} mm at worst, "
        f"missed at {inverse['missed_voxels']} voxels",
    )


@computing(chains=True)
def inspect(
    session: Session,
    chain: Steps,
    as_json: AsJson = False,
    plot: Annotated[
        Path | None, option("--plot", metavar="PNG", help="Draw the deformed grid and log-Jacobian.")
    ] = None,
    underlay: Annotated[
        str | None, option("--underlay", metavar="FILE", help="An image to draw them over.")
    ] = None,
    master: ChainGrid = None,
) -> str:
    """Say whose a transform is, and describe or draw it.

    It gives the grid, the displacements, the Jacobian, the folds, and how well the warp inverts.

    \b
    Example:
      voxwarp inspect anat_WARP.nii --plot warp.png --underlay template.nii
    """
    from voxwarp.jobs import inspect

    found = inspect.inspect(session, chain, master=master or None, plot=plot, underlay=underlay or None)
    if as_json:
        return json.dumps(found) + "\n"
    return "".join(f"{title + ':' * bool(title):<18}{text}\n" for title, text in _report(found))
