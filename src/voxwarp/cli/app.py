"""The Typer application."""

from typing import Annotated

import typer

from voxwarp import __version__
from voxwarp.cli import apply, smoothing, system, transforms, warps

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # plain help; importing rich would slow every start
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"voxwarp {__version__}")
        raise typer.Exit


@app.callback()
def voxwarp(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fast nonlinear warps and smoothness for brain imaging.

    AFNI's spellings work too: 3dNwarpCalc, 3dNwarpFuncs, 3dNwarpApply, 3dNwarpCat, 3dNwarpXYZ,
    3dNwarpAdjust, 3dBlurToFWHM and 3dFWHMx.

    \b
    Example:
      voxwarp 3dNwarpFuncs -nwarp anat_WARP.nii -all -prefix jacobian.nii
    """


for command in (
    warps.calc,
    warps.funcs,
    apply.apply,
    warps.cat,
    warps.xyz,
    warps.adjust,
    smoothing.blur,
    smoothing.fwhm,
    transforms.convert,
    transforms.inspect,
    system.batch,
    system.shims,
    system.doctor,
):
    app.command()(command)
