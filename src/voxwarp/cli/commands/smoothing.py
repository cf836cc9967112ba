"""The blur and fwhm commands."""

import json
from pathlib import Path
from typing import Annotated

import typer

from voxwarp.cli.options import AsJson, Output, argument, computing, option
from voxwarp.errors import VoxwarpError
from voxwarp.jobs.session import Session

Input = Annotated[str, argument("INPUT", "An image or a series.")]
Mask = Annotated[str | None, option("--mask", metavar="FILE", help="Work only where this is not zero.")]
Automask = Annotated[bool, option("--automask", help="Make a brain mask from the input.")]
Neighbourhood = Annotated[
    str | None,
    option(
        "--nbhd",
        metavar="SHAPE",
        help="SPHERE(r), RECT(a,b,c) or NULL; negative sizes count voxels. Default: SPHERE(-4).",
    ),
]


@computing(maps=True)
def blur(
    session: Session,
    input: Input,
    output: Output,
    fwhm: Annotated[float | None, option("--fwhm", metavar="MM", help="The smoothness to reach.")] = None,
    add: Annotated[
        str | None,
        option("--add", metavar="MM", help="Instead, add this FWHM; or one for each stored axis, as 6,6,0."),
    ] = None,
    each_label: Annotated[
        bool, option("--each-label", help="With --add: blur within each label of the mask separately.")
    ] = False,
    preserve: Annotated[
        bool, option("--preserve", help="With --add: keep the input outside the mask, in place of zeros.")
    ] = False,
    planar: Annotated[bool, typer.Option("--planar/--no-planar", help="Blur only within slices.")] = False,
    mask: Mask = None,
    automask: Automask = False,
    blurmaster: Annotated[
        str | None,
        option(
            "--blurmaster", metavar="FILE", help="The series whose noise sets the pace. Default: the input."
        ),
    ] = None,
    acf: Annotated[
        bool,
        option(
            "--acf", help="Aim at the ACF width. That is 1.41 times the classic width, so it smooths less."
        ),
    ] = False,
    nbhd: Neighbourhood = None,
    rate: Annotated[
        float, option("--rate", metavar="R", help="Step size, from 0.05 to 3.5. Default: 1.")
    ] = 1.0,
    max_steps: Annotated[
        int | None, option("--max-steps", metavar="N", help="Stop after this many steps.")
    ] = None,
    all_volumes: Annotated[bool, option("--all-volumes", help="Measure every blurmaster volume.")] = False,
    detrend: Annotated[bool, typer.Option("--detrend/--no-detrend", help="Detrend the blurmaster.")] = True,
    detrend_input: Annotated[
        bool, option("--detrend-input", help="Leave the input's trends unblurred.")
    ] = False,
    unif: Annotated[
        bool, option("--unif/--no-unif", help="Equalise each voxel's MAD while blurring. Needs --no-detrend.")
    ] = False,
    temper: Annotated[bool, option("--temper", help="Try harder to make the smoothness uniform.")] = False,
    save_steps: Annotated[
        str | None, option("--save-steps", metavar="NAME", help="Write each step's local smoothness.")
    ] = None,
    plot: Annotated[Path | None, option("--plot", metavar="PNG", help="Draw the smoothness by step.")] = None,
) -> None:
    """Blur to a given smoothness, or by a fixed amount.

    \b
    Example:
      voxwarp blur errts.nii --mask mask.nii --fwhm 10 -o blurred.nii.gz --plot steps.png
      voxwarp blur errts.nii --mask mask.nii --add 6 -o plus_6mm.nii.gz
    """
    from voxwarp.jobs import blur, fixed_blur
    from voxwarp.jobs.smoothing_inputs import Masking
    from voxwarp.smoothing.fixed import FixedSettings

    try:
        widths = None if add is None else [float(word) for word in add.replace(",", " ").split()]
    except ValueError:
        raise VoxwarpError(f"--add {add}: write one FWHM in mm, or three, as in 6,6,0") from None
    series = session.open(input)
    settings = fixed_blur.choose(
        series.header,
        fwhm,
        widths,
        each_label=each_label,
        preserve=preserve,
        blurmaster=blurmaster or None,
        save_steps=save_steps,
        plot=plot,
        planar=planar,
        acf=acf,
        nbhd=nbhd,
        rate=rate,
        max_steps=max_steps,
        all_volumes=all_volumes,
        detrend=detrend,
        detrend_input=detrend_input,
        unif=unif,
        temper=temper,
    )
    masking = Masking(mask=mask or None, automask=automask)
    if isinstance(settings, FixedSettings):
        files = session.writer.claim(output, series.header.grid)
        session.writer.write(files, fixed_blur.add_blur(session, series, settings, masking))
        return
    blur.blur(
        session,
        series,
        settings,
        masking=masking,
        blurmaster=blurmaster or None,
        output=output,
        save_steps=save_steps,
        plot=plot,
    )


@computing(maps=True)
def fwhm(
    session: Session,
    input: Input,
    mask: Mask = None,
    automask: Automask = False,
    detrend: Annotated[
        bool, option("--detrend", help="Remove slow trends first, to order volumes / 30.")
    ] = False,
    order: Annotated[
        int | None, option("--detrend-order", metavar="N", help="Detrend to this order.")
    ] = None,
    demed: Annotated[bool, option("--demed", help="Subtract each voxel's mean.")] = False,
    unif: Annotated[bool, option("--unif", help="Also divide by each voxel's standard deviation.")] = False,
    estimator: Annotated[
        str, option("--estimator", metavar="KIND", help="classic (the default), 2dif, 2difMAD or 1difMOM.")
    ] = "classic",
    geometric: Annotated[
        bool, typer.Option("--geometric/--arithmetic", help="The mean over volumes and axes.")
    ] = True,
    acf_radius: Annotated[
        float | None, option("--acf-radius", metavar="MM", help="Default: three classic widths.")
    ] = None,
    as_json: AsJson = False,
    per_volume: Annotated[
        str | None, option("--per-volume", metavar="FILE", help="Write each volume's widths.")
    ] = None,
    acf_curve: Annotated[
        str | None,
        option("--acf-curve", metavar="FILE", help="Write radius, ACF, model and a Gaussian as wide."),
    ] = None,
    local: Annotated[
        str | None, option("--local", metavar="NAME", help="Write maps of local smoothness.")
    ] = None,
    nbhd: Neighbourhood = None,
    detrended: Annotated[
        str | None, option("--save-detrended", metavar="NAME", help="Write the detrended series.")
    ] = None,
) -> str:
    """Measure smoothness: the classic widths and the ACF model.

    \b
    Example:
      voxwarp fwhm errts.nii --mask mask.nii --detrend --json --local local_fwhm.nii.gz
    """
    from voxwarp.jobs.fwhm import measure_to_files
    from voxwarp.jobs.smoothing_inputs import Masking
    from voxwarp.smoothing.measure import MeasureSettings

    settings = MeasureSettings(
        detrend=detrend if order is None else order,
        demed=demed,
        unif=unif,
        estimator=estimator,
        geometric=geometric,
        acf_radius=acf_radius,
        local=bool(local),
        nbhd=nbhd,
    )
    masking = Masking(mask=mask or None, automask=automask)
    found, tables = measure_to_files(
        session,
        input,
        settings,
        masking=masking,
        per_volume=per_volume,
        acf_curve=acf_curve,
        local=local,
        detrended=detrended,
    )
    classic = dict(zip(("x", "y", "z", "combined"), (*found.classic, found.combined), strict=True))
    acf = dict(zip(("a", "b", "c", "fwhm"), (*found.acf, found.acf_fwhm), strict=True))
    if as_json:
        return (
            tables
            + json.dumps({"classic": classic, "acf": acf, "per_volume": found.per_volume.tolist()})
            + "\n"
        )
    return tables + "".join(
        f"{title:<20}{'  '.join(f'{name} {value:.4f}' for name, value in figures.items())}\n"
        for title, figures in (("classic FWHM (mm):", classic), ("ACF model:", acf))
    )
