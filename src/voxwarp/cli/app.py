"""The Typer application of the native commands."""

import copy
import importlib
import sys
from collections.abc import Iterable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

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
    3dNwarpAdjust, 3dBlurToFWHM, 3dBlurInMask, 3dFWHMx, 3dClustSim and 3dAllineate -1Dmatrix_apply.
    So does ANTs' antsApplyTransforms.

    \b
    Example:
      voxwarp 3dNwarpFuncs -nwarp anat_WARP.nii -all -prefix jacobian.nii
    """


class _Command(TyperCommand):
    """A command that records every value of each option. Typer would keep only the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        listing: Any = copy.copy(self)
        listing.params = [copy.copy(one) for one in self.params if one.param_type_name == "option"]
        for option in listing.params:
            option.multiple = True
        if ctx.obj:
            ctx.obj.typed, _, _ = listing.make_parser(ctx).parse_args(list(args))
        return super().parse_args(ctx, args)


def build(names: Iterable[str] = COMMANDS) -> typer.Typer:
    """Return the application with those commands. Only their modules are imported."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,  # plain help; importing rich would slow every start
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(voxwarp)
    for name in names:
        app.command(cls=_Command)(getattr(importlib.import_module(f"voxwarp.cli.commands.{name}"), name))
    return app


def run(arguments: list[str], invocation: Invocation) -> None:
    first = arguments[0] if arguments else ""
    if first in ELSEWHERE:
        print(f"voxwarp: error: there is no command {first}; use {ELSEWHERE[first]}", file=sys.stderr)
        sys.exit(USAGE_STATUS)
    if first in COMMANDS:
        group = typer.main.get_command(build([first]))
        refuse_single_dashes(first, group.commands[first].params, arguments[1:])  # type: ignore[attr-defined]
    else:
        group = typer.main.get_command(build([] if first == "--version" else COMMANDS))
    group(with_one_value_each(arguments), prog_name="voxwarp", obj=invocation)
