"""The Typer application of the native commands."""

import importlib
import sys
from collections.abc import Iterable
from typing import Annotated

import typer

from voxwarp import __version__
from voxwarp.cli.invocation import Invocation
from voxwarp.cli.names import COMMANDS, ELSEWHERE
from voxwarp.cli.single_dash import USAGE_STATUS, refuse_single_dashes
from voxwarp.cli.values import with_one_value_each


def _show_version(asked: bool) -> None:
    if asked:
        print(f"voxwarp {__version__}")
        raise typer.Exit


def voxwarp(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fast nonlinear warps and smoothness for brain imaging.

    AFNI's spellings work too: 3dNwarpCalc, 3dNwarpFuncs, 3dNwarpApply, 3dNwarpCat, 3dNwarpXYZ,
    3dNwarpAdjust, 3dBlurToFWHM and 3dFWHMx. So does ANTs' antsApplyTransforms.

    \b
    Example:
      voxwarp 3dNwarpFuncs -nwarp anat_WARP.nii -all -prefix jacobian.nii
    """


def build(names: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # plain help; importing rich would slow every start
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(voxwarp)
    for name in names:
        app.command()(getattr(importlib.import_module(f"voxwarp.cli.commands.{COMMANDS[name]}"), name))
    return app


def run(arguments: list[str], invocation: Invocation) -> None:
    if arguments and arguments[0] in ELSEWHERE:
        print(
            f"voxwarp: error: there is no command {arguments[0]}; use {ELSEWHERE[arguments[0]]}",
            file=sys.stderr,
        )
        sys.exit(USAGE_STATUS)
    name = arguments[0] if arguments and arguments[0] in COMMANDS else None
    group = typer.main.get_command(build([name] if name else COMMANDS))
    if name:
        refuse_single_dashes(name, group.commands[name].params, arguments[1:])  # type: ignore[attr-defined]
    group(with_one_value_each(arguments), prog_name="voxwarp", obj=invocation)
