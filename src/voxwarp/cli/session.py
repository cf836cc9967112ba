"""What commands share: their common options, and the backend, readers and outputs those select."""

import functools
import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import typer

from voxwarp.backends.protocol import Backend
from voxwarp.backends.select import select
from voxwarp.cli import console
from voxwarp.errors import warn
from voxwarp.grid import Grid
from voxwarp.io.dataset import Dataset, open_dataset
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.transforms import TransformReader
from voxwarp.threads import thread_count
from voxwarp.warps.chain import Chain


def option(*names: str, help: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=help, metavar=metavar, show_default=False)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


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
Overwrite = Annotated[bool, option("--overwrite", help="Replace outputs that exist.")]
_CHAIN_OPTIONS = {
    "assumed": Annotated[
        str | None,
        option("--from", metavar="TOOL", help="afni, itk or fsl, for files whose header leaves it open."),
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
_COMMON_OPTIONS = {
    "device": Device,
    "threads": Threads,
    "overwrite": Overwrite,
    "verbose": Annotated[bool, option("--verbose", "-v", help="Also report steps and residuals.")],
    "quiet": Annotated[bool, option("--quiet", "-q", help="Report only warnings and errors.")],
}
_FLAGS = ("overwrite", "verbose", "quiet")


@dataclass(frozen=True)
class Invocation:
    command: str
    afni: bool  # where the two differ, behave as AFNI's program does
    watch: Callable[[Outputs], None]


@dataclass(frozen=True)
class Session:
    afni: bool
    outputs: Outputs
    device: str | None
    threads: int | None
    assumed: str | None = None
    coordinates: str | None = None

    @property
    def backend(self) -> Backend:
        return select(self.device, self.threads)

    def open(self, name: str) -> Dataset:
        dataset = open_dataset(name, self.outputs.threads)
        self.outputs.note_input(dataset.files.data)
        return dataset

    def grid(self, name: str) -> Grid:
        return open_dataset(name, header_only=True).header.grid

    def reader(self, fsl_images: tuple[Grid, Grid] | None = None) -> TransformReader:
        return TransformReader(self.backend, self.assumed, self.coordinates, fsl_images)

    def chain(self, steps: Sequence[str]) -> Chain:
        """For commands that have no series. AFNI then takes the first of several matrices."""
        chain = self.reader().chain(steps)
        for step in chain.varying if self.afni else ():
            warn(f"{step.name} holds {len(step.matrices)} matrices; as in AFNI, only the first is used")
        return chain.at(0) if self.afni else chain


def computing(chains: bool = False) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command the common options. It gets a Session, whose outputs are committed when it returns."""
    added = (_CHAIN_OPTIONS if chains else {}) | _COMMON_OPTIONS

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(context: typer.Context, **given: Any) -> None:
            common = {name: given.pop(name) for name in added}
            console.set_verbosity(common.pop("verbose"), common.pop("quiet"))
            with Outputs(
                overwrite=common.pop("overwrite"),
                command=context.obj.command,
                threads=thread_count(common["threads"]),
            ) as outputs:
                context.obj.watch(outputs)
                command(Session(context.obj.afni, outputs, **common), **given)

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


def warn_of_wsinc5_settings() -> None:
    """AFNI's variables that reshape its wsinc5 kernel, which voxwarp keeps at AFNI's defaults."""
    changes: dict[str, Callable[[str], bool]] = {
        "TAPERCUT": lambda value: bool(value.strip("0.")),
        "RADIUS": lambda value: value.partition(".")[0] != "5",
        "TAPERFUN": lambda value: value.startswith("H"),
        "SPHERICAL": lambda value: value.startswith("Y"),
    }
    for name, changed in changes.items():
        value = os.environ.get(f"AFNI_WSINC5_{name}", "").strip()
        if value and changed(value.upper()):
            warn(
                f"AFNI_WSINC5_{name}={value} is ignored: "
                "wsinc5 results will be those of AFNI's default kernel"
            )
