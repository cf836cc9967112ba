"""What all requests have: the common options, and the refusals that follow from how an option is declared."""

from collections.abc import Callable
from dataclasses import field
from typing import Annotated, Any

from voxwarp.device_arrays import device_named_by
from voxwarp.errors import VoxwarpError, one_of
from voxwarp.frozen import frozen_kw_only
from voxwarp.io.afni_settings import AfniSettings, read_afni_settings
from voxwarp.jobs.options import (
    CHAIN,
    FLAG,
    IMAGE,
    NUMBER,
    TEXT,
    WHOLE_NUMBER,
    Declared,
    Kind,
    Option,
    as_list,
    options_of,
)
from voxwarp.messages import note
from voxwarp.volume import Header
from voxwarp.warps.grammar import MEANINGS, TOOLS

_DEVICE = Kind(
    "text, or an array's device", lambda value: device_named_by(value) is not None, plain=device_named_by
)
DEVICE = Option(_DEVICE, "auto, cuda, cuda:N, cpu or numpy. Default: VOXWARP_DEVICE, or auto.", "NAME")
THREADS = Option(WHOLE_NUMBER, "CPU threads. Default: the allowed CPUs, or OMP_NUM_THREADS.", "N")
OVERWRITE = Option(FLAG, "Replace outputs that exist.")
FOUR_D = Option(
    FLAG,
    "Write a set of maps as 4D NIfTI, as ANTs and nilearn need, and not as 5D.",
    flags=("--4d",),
    unused="no output is a set of maps in a NIfTI file",
)
INVERSE = Option(FLAG, "Use the inverse of the whole chain.")
_CHAIN_HELP = "Warps and matrices in a row; a point goes through the first one first."
CHAIN_ARGUMENT = Option(CHAIN, _CHAIN_HELP, "CHAIN...", is_argument=True, several=True)
CHAIN_OPTION = Option(CHAIN, _CHAIN_HELP, "CHAIN", ("--warp", "-w"), several=True)
OUTPUT_FLAGS = ("--output", "-o")
DATASET_NAMES = "Named .nii, .nii.gz or .mgz; any other name gives HEAD/BRIK."
IMAGE_KERNELS_HELP = (
    "linear, cubic, quintic, wsinc5, bspline1, bspline2, bspline3, bspline4, bspline5, lanczos, cosine, "
    "welch, hamming, blackman or gaussian. For labels: label, multilabel, or NN (also nearest)."
)
SLICE_TIME_REF = Option(
    NUMBER, "Move slices to this time, from 0 (the first slice's) to 1 (the last's). Default: 0.5.", "SHARE"
)
SCHEDULER = Option(TEXT, "Spread the subjects over the Dask cluster at this address.", "ADDRESS")
DUMMY_SCANS = Option(WHOLE_NUMBER, "The first volumes, which slice timing leaves alone.", "N")


def master_option(help: str) -> Option:
    """Return the option that Python calls `like`."""
    return Option(IMAGE, help, "FILE", ("--master", "--reference", "-r"))


def warp_interp_option(afni_default: str) -> Option:
    """Return the `interp` of a job that follows a chain, and resamples no image."""
    return Option(
        TEXT,
        "How a warp is read between its voxels: linear, cubic, quintic or wsinc5, "
        f"or for ITK's warps bspline3. NN is taken as linear. Default: {afni_default} for AFNI's warps, "
        "and linear for others.",
        "MODE",
    )


CHAIN_GRID = master_option("The grid. Default: the first warp's, or one that covers where the points start.")


@frozen_kw_only
class Request:
    """All that a job is asked to do. It opens no file, and refuses whatever needs none to be refused.

    A field that is annotated with an `Option` is one of the command's options and one of Python's arguments.
    The front doors set the other fields, to say how they differ.
    """

    dialect: str = "native"  # or "python"; or "afni" or "ants", whose numbers and habits are kept
    command: str = ""  # goes into each output's history
    afni: AfniSettings = field(default_factory=read_afni_settings)
    # Makes each output's header as the dialect's tool would.
    restyle: Callable[[Header], Header] | None = None

    def __post_init__(self) -> None:
        for declared in options_of(type(self)):
            self._check_empty(declared)
        given = self.given()
        for declared in given.values():
            if declared.option.needs and declared.option.needs not in given:
                raise VoxwarpError(f"`{declared.name}` does nothing without `{declared.option.needs}`")

    def _check_empty(self, declared: Declared) -> None:
        """Refuse an empty file name, as an unset shell variable gives. Other empty text means the default."""
        name, value = declared.name, getattr(self, declared.name)
        if not any(isinstance(one, str) and not one for one in as_list(value)):
            return
        if declared.option.kind.names_files:
            raise VoxwarpError(f"`{name}` is empty, where a file's name is needed")
        is_text = declared.option.kind is TEXT or declared.option.kind is _DEVICE
        if is_text and declared.default is None and not declared.option.several:
            note(f"`{name}` is empty, so its default is used")
            self._set(name, None)

    def _set(self, name: str, value: Any) -> None:
        """Put a field in its standard form, while the request is being made."""
        object.__setattr__(self, name, value)

    def _choose(self, name: str, choices: tuple[str, ...], what: str) -> None:
        """Spell a field as the one of `choices` that it names, unless it is None. `what` is for a refusal."""
        if getattr(self, name) is not None:
            self._set(name, one_of(choices, getattr(self, name), what))

    def given(self) -> dict[str, Declared]:
        """Return the options that are not at their defaults, by name."""

        def is_default(value: Any, default: Any) -> bool:
            if value is None or (isinstance(value, list | tuple) and not value):
                return True
            return default is not None and isinstance(value, str | int | float) and value == default

        return {
            one.name: one
            for one in options_of(type(self))
            if not is_default(getattr(self, one.name), one.default)
        }

    def as_given(self, name: str) -> str:
        """Return how a message names a given option. One that was turned off may have a flag of its own."""
        return f"`{name}=False`" if getattr(self, name) is False else f"`{name}`"

    @property
    def is_borrowed(self) -> bool:
        """Whether it came from another tool's command line."""
        return self.dialect in ("afni", "ants")


@frozen_kw_only
class ComputingRequest(Request):
    """A request for a job that runs on a device, and whose files appear together or not at all."""

    device: Annotated[str | None, DEVICE] = None
    threads: Annotated[int | None, THREADS] = None
    overwrite: Annotated[bool, OVERWRITE] = False

    gpu: int | None = None  # the one that `auto` and a plain `cuda` mean, since the caller's arrays are on it


@frozen_kw_only
class TransformRequest(ComputingRequest):
    """A request for a job that reads transforms."""

    format: Annotated[
        str | None,
        Option(
            TEXT,
            f"What a transform is, if its header does not say. Its maker: {', '.join(TOOLS)} or lta. "
            f"Or what it holds: {', '.join(MEANINGS)}.",
            "FORMAT",
            ("--from",),
            unused="no transform was read whose format is in doubt",
        ),
    ] = None
    coordinates: Annotated[
        str | None,
        Option(
            TEXT,
            "How oblique grids are placed: true or snapped. Default: as by each transform's own tool.",
            "KIND",
            unused="no image or warp here is oblique",
        ),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.format == "lta":
            self._set("format", "freesurfer")
        self._choose("format", (*TOOLS, *MEANINGS), "format")
        if self.coordinates not in (None, "true", "snapped"):
            raise VoxwarpError(f"unknown coordinates '{self.coordinates}': choose true or snapped")
