"""The convert and inspect commands."""

import json
from pathlib import Path
from typing import Annotated

from voxwarp.cli.session import Session, argument, computing, option
from voxwarp.cli.warps import Steps


@computing(chains=True)
def convert(
    session: Session,
    transform: Annotated[str, argument("TRANSFORM", "A warp or matrix of AFNI, ITK (ANTs) or FSL.")],
    output: Annotated[str, option("--output", "-o", metavar="FILE", help="The file to write.")],
    to: Annotated[str, option("--to", metavar="TOOL", help="afni, itk or fsl.")],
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
    from voxwarp.jobs.convert import convert_file

    moving, fixed = (session.grid(name) if name else None for name in (source, reference))
    convert_file(transform, output, to.lower(), session.reader(), moving, fixed, session.outputs)


@computing(chains=True)
def inspect(
    session: Session,
    chain: Steps,
    as_json: Annotated[bool, option("--json", help="Print JSON.")] = False,
    plot: Annotated[
        Path | None, option("--plot", metavar="PNG", help="Draw the deformed grid and log-Jacobian.")
    ] = None,
    underlay: Annotated[
        str | None, option("--underlay", metavar="FILE", help="An image to draw them over.")
    ] = None,
) -> None:
    """Describe a warp: its grid, displacements, Jacobian, folds and how well it inverts.

    \b
    Example:
      voxwarp inspect anat_WARP.nii --plot warp.png --underlay template.nii
    """
    from voxwarp import pictures
    from voxwarp.jobs.inspect import summary

    background = session.open(underlay).first(1) if underlay else None
    if plot:
        figure = pictures.new_figure(plot, 12, 4.6)
        session.outputs.claim(plot)
    warp = session.chain(chain).as_warp()
    found = summary(warp)
    if plot:
        pictures.draw_warp(figure, warp, background)
        session.outputs.write(plot, [pictures.encode(figure, plot)])
    if as_json:
        print(json.dumps(found))
        return
    moves, inverse = found["displacement"], found["inverse_residual"]
    ranges = ", ".join(f"{axis} {moves[axis][0]:.3g} to {moves[axis][1]:.3g}" for axis in "xyz")
    print(f"grid:             {warp.grid}, in {warp.grid.space} space")
    print(
        f"displacement:     {ranges} (DICOM mm); length {moves['mean']:.3g} on average, "
        f"{moves['max']:.3g} at most"
    )
    print(f"Jacobian:         {found['jacobian']['min']:.3g} to {found['jacobian']['max']:.3g}")
    print(f"folded voxels:    {found['folded_voxels']} of {warp.grid.voxels}")
    print(
        f"inverse residual: {inverse['rms']:.2g} mm rms, {inverse['max']:.2g} mm at worst, "
        f"missed at {inverse['missed_voxels']} voxels"
    )
