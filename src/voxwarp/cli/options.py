"""The options that several native commands share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from voxwarp.cli import console
from voxwarp.io.images.writer import WriteStyle
from voxwarp.warps.grammar import MEANINGS, TOOLS


def option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


def interp_option(default: str, more: str = "") -> Any:
    modes = "linear, cubic, quintic or wsinc5; NN or nearest, which means linear for most warps"
    return option("--interp", metavar="MODE", help=f"For warps: {modes}{more}. Default: {default}.")


def master_option(help: str) -> Any:
    return option("--master", "--reference", "-r", metavar="FILE", help=help)


SPLINE_FOR_ITK = "; bspline3, for ITK's"


_CHAIN_HELP = "Warps and matrices in a row; a point goes through the first one first."
Steps = Annotated[list[str], argument("CHAIN...", _CHAIN_HELP)]
WarpOption = Annotated[
    list[str], option("--warp", "-w", metavar="CHAIN", help=f"{_CHAIN_HELP} May be repeated.")
]
Output = Annotated[
    str, option("--output", "-o", metavar="NAME", help=".nii, .nii.gz or .mgz; otherwise HEAD/BRIK.")
]
Inverse = Annotated[bool, option("--inverse", help="Use the inverse of the whole chain.")]
ChainGrid = Annotated[
    str | None,
    master_option("The grid. Default: the first warp's, or one that covers where the points start."),
]
ImageInterp = Annotated[
    str | None,
    option(
        "--ainterp",
        metavar="MODE",
        help="For images: linear, cubic, quintic, wsinc5, bspline1, bspline2, bspline3, bspline4, bspline5, "
        "lanczos, cosine, welch, hamming, blackman or gaussian. For labels: label, multilabel, or NN (also "
        "nearest). Default: as --interp.",
    ),
]
SliceTimeRef = Annotated[
    float | None,
    option(
        "--slice-time-ref",
        metavar="SHARE",
        help="Move slices to this time, from 0 (the first's) to 1. Default: 0.5.",
    ),
]
DummyScans = Annotated[
    int | None,
    option("--dummy-scans", metavar="N", help="The first volumes, which slice timing leaves alone."),
]
AsJson = Annotated[bool, option("--json", help="Print JSON.")]
Device = Annotated[
    str | None,
    option(
        "--device", metavar="NAME", help="auto, cuda, cuda:N, cpu or numpy. Default: VOXWARP_DEVICE, or auto."
    ),
]
Threads = Annotated[
    int | None,
    option("--threads", metavar="N", help="CPU threads. Default: the allowed CPUs, or OMP_NUM_THREADS."),
]
_CHAIN_OPTIONS = {
    "format": Annotated[
        str | None,
        option(
            "--from",
            metavar="FORMAT",
            help=f"What a transform is, if its header does not say. Its maker: {', '.join(TOOLS)} or lta. "
            f"Or what it holds: {', '.join(MEANINGS)}.",
        ),
    ],
    "coordinates": Annotated[
        str | None,
        option(
            "--coordinates",
            metavar="KIND",
            help="true or snapped, for oblique grids. Default: each tool's own.",
        ),
    ],
}
_MAP_OPTIONS = {
    "four_d": Annotated[
        bool, option("--4d", help="Write a set of maps as 4D NIfTI, as ANTs and nilearn need.")
    ]
}
_COMMON_OPTIONS = {
    "device": Device,
    "threads": Threads,
    "overwrite": Annotated[bool, option("--overwrite", help="Replace outputs that exist.")],
    "verbose": Annotated[
        bool, option("--verbose", "-v", help="Also report steps, residuals and the choice of device.")
    ],
    "quiet": Annotated[bool, option("--quiet", "-q", help="Report only warnings and errors.")],
}
_FLAGS = ("four_d", "overwrite", "verbose", "quiet")

Command = Callable[..., str | bytes | tuple[str, int] | None]


def computing(chains: bool = False, maps: bool = False) -> Callable[[Command], Callable[..., None]]:
    """Give a command the common options, and those for reading `chains` or writing `maps`.

    It is called with a Session. What it returns is printed, once its files are in place. It may add a status.
    """
    added = (_CHAIN_OPTIONS if chains else {}) | (_MAP_OPTIONS if maps else {}) | _COMMON_OPTIONS

    def decorate(command: Command) -> Callable[..., None]:
        @functools.wraps(command)
        def run(context: typer.Context, **given: Any) -> None:
            common = {name: given.pop(name) for name in added}
            console.set_verbosity(common.pop("verbose"), common.pop("quiet"))
            style = WriteStyle(four_d=common.pop("four_d", False))

            result = context.obj.run(functools.partial(command, **given), style=style, **common)
            printed, status = result if isinstance(result, tuple) else (result, 0)
            console.show(printed or "")
            if status:
                raise typer.Exit(status)

        keyword = functools.partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        own = [p.replace(kind=p.KEYWORD_ONLY) for p in inspect.signature(command).parameters.values()][1:]
        extra = [
            keyword(name, default=False if name in _FLAGS else None, annotation=a)
            for name, a in added.items()
        ]
        parameters = [keyword("context", annotation=typer.Context), *own, *extra]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate
