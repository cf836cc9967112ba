"""Making a native command from a request: each option of the one is an option of the other."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from voxwarp.cli import console
from voxwarp.cli.invocation import Invocation
from voxwarp.cli.spelling import native_speller
from voxwarp.jobs.options import REQUIRED, Declared, options_of
from voxwarp.jobs.request import ComputingRequest, Request
from voxwarp.messages import Speller, respelt

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.", show_default=False)]
_VOLUME_CONTROLS = {
    "verbose": (
        ("--verbose", "-v"),
        "Also report steps, residuals and the choice of device. Give it twice for more.",
    ),
    "quiet": (("--quiet", "-q"), "Report only warnings and errors."),
}


def _parameter(name: str, default: Any, annotation: Any) -> inspect.Parameter:
    default = inspect.Parameter.empty if default is REQUIRED else default
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _as_parameter(declared: Declared, spell: Speller) -> inspect.Parameter:
    """Return an option as the parameter that Typer makes it from."""
    option, default = declared.option, declared.command_default
    help = respelt(option.help, spell)
    kind: Any = list[option.kind.word_type] if option.several else option.kind.word_type  # type: ignore[name-defined]
    if option.is_argument:
        info = typer.Argument(metavar=option.metavar, help=help, show_default=False)
    else:
        if option.several:
            help += " May be repeated."
        # A pair of flags that is on or off by default shows which.
        shows_default = "/" in declared.flags[0] and default is not None
        info = typer.Option(*declared.flags, metavar=option.metavar, help=help, show_default=shows_default)
    return _parameter(declared.name, default, Annotated[kind | None if default is None else kind, info])


def command_for(request_type: type[Request]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Declare a command whose options are those of a request.

    The function is called with the request and the invocation. Any further parameters that it has are options
    too, which bear only on what it prints.
    """

    def declare(command: Callable[..., None]) -> Callable[..., None]:
        options, spell = options_of(request_type), native_speller(request_type)
        own = list(inspect.signature(command).parameters.values())[2:]
        parameters = [_parameter("context", REQUIRED, typer.Context)]
        parameters += [_as_parameter(declared, spell) for declared in options]
        parameters += [_parameter(one.name, one.default, one.annotation) for one in own]
        if issubclass(request_type, ComputingRequest):
            for name, (flags, help) in _VOLUME_CONTROLS.items():
                info = typer.Option(*flags, help=help, show_default=False)
                parameters.append(_parameter(name, False, Annotated[bool, info]))

        @functools.wraps(command)
        def run(context: typer.Context, **given: Any) -> None:
            invocation: Invocation = context.obj
            printer = console.printer()
            printer.spell = spell
            printer.set_verbosity(len(invocation.typed.get("verbose", ())), given.get("quiet", False))
            invocation.warn_of_repeats(options)
            fields = {one.name: given[one.name] for one in options}
            # An option that may be repeated is None when it is not given, which need not be its
            # field's default.
            fields |= {
                one.name: one.default for one in options if one.option.several and fields[one.name] is None
            }
            request = invocation.request(request_type, **fields)
            command(request, invocation, **{one.name: given[one.name] for one in own})

        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return declare
