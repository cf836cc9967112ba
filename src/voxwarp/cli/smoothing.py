"""The blur and fwhm commands."""

import json
import os
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from voxwarp.cli.session import Session, argument, computing, option
from voxwarp.cli.warps import STANDARD_OUTPUT, Output
from voxwarp.errors import VoxwarpError, warn
from voxwarp.io.names import with_suffix
from voxwarp.io.text import format_table
from voxwarp.io.writer import claim_dataset, write_dataset
from voxwarp.volume import Header, Volume

if TYPE_CHECKING:
    from voxwarp.smoothing.measure import Smoothness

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
AFNI_ACF_FILE = "3dFWHMx.1D"


def _save_step(session: Session, like: Header, prefix: str, step: int, maps: Any) -> None:
    for (ending, label), values in zip(
        (("_bm", "Bmar0"), *((axis, f"FWHM{axis}") for axis in "xyz")), maps, strict=False
    ):
        files = claim_dataset(session.outputs, with_suffix(prefix, f"_{step:04d}{ending}"), like.grid.space)
        write_dataset(
            session.outputs, files, Volume(Header(prefix, like.grid, labels=(label,)), values[None])
        )


@computing()
def blur(
    session: Session,
    input: Input,
    output: Output,
    fwhm: Annotated[float, option("--fwhm", metavar="MM", help="The smoothness to reach.")],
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
    """Blur until the noise has a given smoothness.

    \b
    Example:
      voxwarp blur errts.nii --mask mask.nii --fwhm 10 -o blurred.nii.gz --plot steps.png
    """
    from voxwarp.smoothing.blur import Blur, Settings
    from voxwarp.smoothing.region import region_of

    settings = Settings(
        fwhm, planar, acf, nbhd, rate, max_steps, all_volumes, detrend, detrend_input, unif, temper
    )
    series = session.open(input)
    files = claim_dataset(session.outputs, output, series.header.grid.space)
    if plot:
        from voxwarp import pictures

        figure = pictures.new_figure(plot, 6.4, 4.2)
        session.outputs.claim(plot)
    master = session.open(blurmaster) if blurmaster else None
    region = region_of(series, session.open(mask).first(1) if mask else None, automask, session.backend)
    job = Blur(series, master, region, settings)
    job.run(partial(_save_step, session, series.header, save_steps) if save_steps else None)
    write_dataset(session.outputs, files, job.result())
    if plot:
        pictures.draw_blur(figure, job.schedule)
        session.outputs.write(plot, [pictures.encode(figure, plot)])


def _afni_report(found: "Smoothness", classic: bool, comments: bool) -> str:
    """Scripts parse these lines, so they are AFNI's to the letter."""
    lines = [
        "# old-style FWHM parameters",
        " {:g}  {:g}  {:g}     {:g}".format(*found.classic, found.combined) if classic else " 0  0  0    0",
        "# ACF model parameters for a*exp(-r*r/(2*b*b))+(1-a)*exp(-r/c) plus effective FWHM",
        " {:g}  {:g}  {:g}    {:g}".format(*found.acf, found.acf_fwhm),
    ]
    return "\n".join(lines if comments else lines[1::2])


def _acf_table(found: "Smoothness", with_classic: bool) -> Any:
    widths = [found.acf_fwhm, *[found.combined or 1e-9] * with_classic]
    gaussians = [0.5 ** ((2 * found.acf_curve[:, 0] / width) ** 2) for width in widths]
    return np.column_stack([found.acf_curve, *gaussians])


def _claim_text(session: Session, name: str | None) -> str | None:
    if not name or name.upper() == "NULL":
        return None
    if session.afni and name == AFNI_ACF_FILE and os.path.exists(name) and not session.outputs.overwrite:
        warn(f"{name} exists and, as in AFNI, is left as it is; use -overwrite, or -acf NULL")
        return None
    if name not in STANDARD_OUTPUT:
        session.outputs.claim(Path(name))
    return name


@computing()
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
    demed: Annotated[bool, option("--demed", help="Subtract each voxel's median.")] = False,
    unif: Annotated[bool, option("--unif", help="Also divide by each voxel's MAD.")] = False,
    estimator: Annotated[
        str, option("--estimator", metavar="KIND", help="classic (the default), 2dif or 2difMAD.")
    ] = "classic",
    geometric: Annotated[
        bool, typer.Option("--geometric/--arithmetic", help="The mean over volumes and axes.")
    ] = True,
    acf_radius: Annotated[
        float | None, option("--acf-radius", metavar="MM", help="Default: three classic widths.")
    ] = None,
    as_json: Annotated[bool, option("--json", help="Print JSON.")] = False,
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
    afni_style: Annotated[list[str] | None, typer.Option(hidden=True)] = None,
) -> None:
    """Measure smoothness: classic widths, and the mixed model of the autocorrelation.

    \b
    Example:
      voxwarp fwhm errts.nii --mask mask.nii --detrend --json --local local_fwhm.nii.gz
    """
    from voxwarp.smoothing.measure import Noise
    from voxwarp.smoothing.region import region_of

    series, outputs, style = session.open(input), session.outputs, afni_style or []
    per_volume, acf_curve = _claim_text(session, per_volume), _claim_text(session, acf_curve)
    local_files = claim_dataset(outputs, local, series.header.grid.space) if local else None
    region = region_of(series, session.open(mask).first(1) if mask else None, automask, session.backend)
    noise = Noise(series, region, detrend if order is None else order, demed, unif)
    if detrended and noise.order:
        write_dataset(outputs, claim_dataset(outputs, detrended, series.header.grid.space), noise.detrended())
    elif detrended and not session.afni:
        raise VoxwarpError(f"{detrended}: cannot be written, as {input} is not being detrended")
    elif detrended:
        warn(f"{detrended} is not written, as {input} is not being detrended")
    found = noise.measure(estimator, geometric, acf_radius, bool(local), nbhd)
    if local_files and found.local:
        write_dataset(outputs, local_files, found.local)
    widths = np.where(found.per_volume > 0, found.per_volume, -1)
    for name, table in ((per_volume, widths), (acf_curve, _acf_table(found, "column5" in style))):
        if name in STANDARD_OUTPUT:
            print(format_table(table), end="")
        elif name:
            outputs.write(Path(name), [format_table(table).encode()])
    classic = dict(zip(("x", "y", "z", "combined"), (*found.classic, found.combined), strict=True))
    acf = dict(zip(("a", "b", "c", "fwhm"), (*found.acf, found.acf_fwhm), strict=True))
    if session.afni:
        print(_afni_report(found, "classic" in style, "comments" in style))
    elif as_json:
        print(json.dumps({"classic": classic, "acf": acf, "per_volume": found.per_volume.tolist()}))
    else:
        for title, figures in (("classic FWHM (mm)", classic), ("ACF model", acf)):
            print(f"{title + ':':<19}", "  ".join(f"{name} {value:.4f}" for name, value in figures.items()))
