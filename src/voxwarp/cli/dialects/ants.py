"""ANTs' antsApplyTransforms: its command line, and what it expects of the apply and cat jobs."""

import os
import re
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voxwarp import __version__
from voxwarp.backends.protocol import ITK_MARGIN
from voxwarp.cli import console
from voxwarp.cli.invocation import Invocation, warn_if_repeated
from voxwarp.cli.names import ANTS_PROGRAM
from voxwarp.cli.spelling import native_speller
from voxwarp.directions import LPS
from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.io.images.names import candidates
from voxwarp.jobs import apply
from voxwarp.messages import note, warn
from voxwarp.threads import itk_threads
from voxwarp.volume import Header
from voxwarp.warps.grammar import Link
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.steps import MatrixStep
from voxwarp.warps.warp import ITK_CONVENTION, VECTOR_INTENT

# Each option's long name, with its short one (if it has one) and its help.
OPTIONS = {
    "dimensionality": ("d", "3; two and four dimensions are not supported."),
    "input-image-type": (
        "e",
        "0 scalar, 3 time-series, 4 multichannel or 5 five-dimensional; with at most one matrix, also "
        "1 vector, 2 tensor or 6 physical-vector.",
    ),
    "time-index": ("", "Take only this volume of a series."),
    "input": ("i", "The image to resample."),
    "reference-image": ("r", "The image that gives the output's grid."),
    "output": ("o", "A name; [field,1] or DisplacementField[field]; or Linear[matrix,invert]."),
    "interpolation": (
        "n",
        "Linear, NearestNeighbor, BSpline[order], GenericLabel, MultiLabel[sigma], Gaussian[sigma,alpha], "
        "or a ...WindowedSinc.",
    ),
    "output-data-type": ("u", "char, uchar, short, int, float, double or default."),
    "transform": (
        "t",
        "A file, [file,1] for its inverse, or identity. A point goes through the first one first.",
    ),
    "default-value": ("f", "The value outside the input."),
    "static-cast-for-R": ("z", "Accepted and ignored."),
    "float": ("", "1 makes the default type float, not double."),
    "verbose": ("v", "1 reports what was done."),
    "device": ("", "auto, cuda, cuda:N, cpu or numpy."),
    "threads": (
        "",
        "CPU threads. Default: ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS, NSLOTS, or the allowed CPUs.",
    ),
}
_SWITCHES = ("float", "verbose", "static-cast-for-R")  # given with no value, these mean 1
# Options that not every call uses: ANTs' default for each, and why a call would not read it.
_NOT_AN_IMAGE = "the output is a transform, and not an image"
_SOMETIMES_UNUSED = {
    "input": ("", _NOT_AN_IMAGE),
    "interpolation": ("linear", _NOT_AN_IMAGE),
    "default-value": ("0", _NOT_AN_IMAGE),
    "output-data-type": ("default", _NOT_AN_IMAGE),
    "reference-image": ("", "the output is a matrix"),
    "time-index": ("", "no time series (-e 3) is resampled"),
    "float": ("0", "it does not choose this output's type, and the arithmetic is always float32"),
}
# ANTs' interpolations in lower case, and voxwarp's names for them.
_KERNELS = {
    "linear": "linear",
    "nearestneighbor": "NN",
    "genericlabel": "label",
    "multilabel": "multilabel",
    "gaussian": "gaussian",
    "bspline": "bspline",
    "lanczoswindowedsinc": "lanczos",
    "cosinewindowedsinc": "cosine",
    "welchwindowedsinc": "welch",
    "hammingwindowedsinc": "hamming",
    "blackmanwindowedsinc": "blackman",
}
# The values of -u, and NumPy's names for them.
_TYPES = {
    "char": "int8",
    "uchar": "uint8",
    "short": "int16",
    "int": "int32",
    "float": "float32",
    "double": "float64",
}
# The values of -e, which may also be given by their positions here.
_IMAGE_TYPES = (
    "scalar",
    "vector",
    "tensor",
    "time-series",
    "multichannel",
    "five-dimensional",
    "physical-vector",
)
# What the types that hold directions ask of the apply job.
_DIRECTIONS: dict[str, dict[str, Any]] = {
    "vector": {"reorient": True, "layout": "ants", "ants_directions": "vector"},
    "tensor": {"reorient": True, "layout": "ants", "ants_directions": "tensor"},
    "physical-vector": {"reorient": True, "layout": LPS, "ants_directions": "vector"},
}
_IMAGE_TYPES_BY_NUMBER = {str(number): kind for number, kind in enumerate(_IMAGE_TYPES)}
# How ANTs spells the settings that messages name. A key is "NAME VALUE", or "NAME None" with no value.
_SPELLINGS = {
    "ainterp label": "-n GenericLabel",
    "ainterp NN": "-n NearestNeighbor",
    "like None": "-r",
    "fill None": "-f",
    "dtype float64": "-u double",
    "output None": "-o",
    "image None": "-i",
    "device cpu": "--device cpu",
}
_IDENTITY = MatrixStep("identity", np.eye(4)[None], ITK_CONVENTION)


class Value(NamedTuple):
    """An option's value, which ANTs writes as NAME, NAME[A,B] or [A,B]."""

    name: str  # "" for [A,B]
    parameters: tuple[str, ...] = ()

    def number(self, position: int, default: float) -> float:
        """Return the parameter at `position`, from 0, as a number, or `default` if it was left out."""
        if position >= len(self.parameters):
            return default
        return _number(self.parameters[position])


def _spell(name: str, value: str | None) -> str | None:
    """Return how ANTs spells one of Python's arguments, if it has such an option."""
    return _SPELLINGS.get(f"{name} {value}")


def _number(text: str) -> float:
    """Return the number in a word, or refuse it. The words true and false mean 1 and 0."""
    try:
        return float({"true": "1", "false": "0"}.get(text.lower(), text))
    except ValueError:
        raise VoxwarpError(f"{ANTS_PROGRAM} needs a number in place of '{text}'") from None


def _has_open_bracket(text: str) -> bool:
    return text.count("[") > text.count("]")


def _join_brackets(words: Sequence[str]) -> list[str]:
    """Return the words with whatever lies between brackets joined, since a shell cuts `[ file, 1 ]` apart."""
    groups: list[str] = []
    for word in words:
        if groups and _has_open_bracket(groups[-1]):
            groups[-1] += f" {word}"
        else:
            groups.append(word)
    if groups and _has_open_bracket(groups[-1]):
        raise VoxwarpError(f"{groups[-1][:200]}: the brackets do not match")
    return groups


def _parse_value(text: str) -> Value:
    """Split a value into its name and parameters. The name of a file that exists is left whole."""
    match = re.fullmatch(r"([^[]*)\[(.*)\]\s*", text, re.S)
    if not match or os.path.isfile(text):
        return Value(text)
    parts = (part.strip() for part in match[2].split(","))
    return Value(match[1].strip(), tuple(part for part in parts if part))


def _split_at_options(words: Sequence[str]) -> list[tuple[str, list[Value]]]:
    """Return the long name of each option on a command line, in order, with the values that follow it."""
    long_names = {}
    for name, (short, _) in OPTIONS.items():
        long_names[f"--{name}"] = name
        if short:
            long_names[f"-{short}"] = name
    occurrences: list[tuple[str, list[Value]]] = []
    takes_a_value = False  # whether the latest option can take one more
    for word in _join_brackets(words):
        is_option = re.match(r"--?[a-zA-Z]", word) and word.lower() != "-inf"
        if is_option:
            if word not in long_names:
                raise Unsupported(f"{ANTS_PROGRAM} has no option {word}; see --help")
            occurrences.append((long_names[word], []))
            takes_a_value = True
        elif takes_a_value:
            name, values = occurrences[-1]
            values.append(_parse_value(word))
            takes_a_value = name == "transform"  # no other takes several
        else:
            raise VoxwarpError(f"{ANTS_PROGRAM} does not expect '{word}' here; see --help")
    return occurrences


def parse(words: Sequence[str]) -> dict[str, list[Value]]:
    """Return all the values of each option on a command line, in order, by the option's long name.

    A switch that is given no value has the value 1.
    """
    given: dict[str, list[Value]] = {}
    for name, values in _split_at_options(words):
        if not values and name not in _SWITCHES:
            raise VoxwarpError(f"--{name} needs a value")
        given.setdefault(name, []).extend(values or [Value("1")])
    return given


def _steps(transforms: Sequence[Value]) -> list[Link | MatrixStep]:
    """Return the chain that the values of -t describe. With none, it is the identity."""
    steps: list[Link | MatrixStep] = []
    for value in transforms:
        name = value.parameters[0] if value.parameters else value.name
        if name.lower() == "identity":
            steps.append(_IDENTITY)
        else:
            steps.append(Link(name, inverted=bool(value.number(1, default=0))))
    return steps or [_IDENTITY]


def _kernel(value: Value) -> str:
    """Return voxwarp's name for the kernel that a value of -n asks for, or refuse it."""
    kernel = _KERNELS.get(value.name.lower())
    # GenericLabel's parameter is an interpolation too. ANTs votes with linear weights for both of these.
    votes_linearly = ",".join(value.parameters).lower() in ("", "linear", "nearestneighbor")
    if kernel is None or (kernel == "label" and not votes_linearly):
        parameters = list(value.parameters) if value.parameters else ""
        raise Unsupported(f"the interpolation {value.name}{parameters} is not supported; see --help")
    if kernel == "bspline":
        order = value.number(0, default=3)
        return f"bspline{order:g}" if order else "NN"
    return kernel


def _interpolation(value: Value, fill: float) -> Interpolation:
    """Return the interpolation that a value of -n asks for, with `fill` outside the image."""
    kernel = _kernel(value)
    interpolation = Interpolation(kernel, fill, margin=ITK_MARGIN)
    if kernel not in ("gaussian", "multilabel") or not value.parameters:
        return interpolation
    sigmas = [_number(text) for text in value.parameters[0].split("x")]  # one, or three as in 1x1x2
    if len(sigmas) == 3:
        x, y, z = sigmas
    else:
        x = y = z = sigmas[0]
        if len(sigmas) > 1:
            warn(f"{value.name} takes one sigma or three, so as in ANTs only the first of these is used")
    cutoff = value.number(1, default=1) if kernel == "gaussian" else None
    return replace(interpolation, sigma=(x, y, z), cutoff=cutoff)


def _checked_image_name(name: str) -> str:
    """Return the name of an output, or refuse it if its ending is not NIfTI's or MGH's."""
    files = candidates(name)
    if not files or files[0].format.follows_afni:
        raise Unsupported(f"{name}: only NIfTI and MGH images can be written")
    return name


class _Command:
    """A parsed command line, which runs as an apply job or a cat job according to its -o."""

    def __init__(self, given: dict[str, list[Value]]) -> None:
        self._given = given
        self._read: set[str] = set()  # the options whose values have been looked at
        self._steps = _steps(given.get("transform", []))
        self.image_type = self._image_type()

    def text(self, name: str, default: str | None = None) -> str:
        """Return an option's value without its parameters. If it was given twice, ANTs takes the last.

        An option that has no `default` is required.
        """
        self._read.add(name)
        if name in self._given:
            return self._given[name][-1].name
        if default is None:
            raise VoxwarpError(f"{ANTS_PROGRAM} needs --{name}; see --help")
        return default

    @property
    def _precision(self) -> str:
        """ANTs' name for the type of an output, where -u does not choose one."""
        return "float" if _number(self.text("float", "0")) else "double"

    def _run_cat(self, invocation: Invocation, **fields: Any) -> None:
        """Run the cat job, with a request that has these fields besides the common ones."""
        from voxwarp.jobs import cat

        console.printer().elsewhere = "voxwarp cat", native_speller(cat.CatRequest)
        invocation.run(cat.JOB, invocation.request(cat.CatRequest, **self._common_fields(), **fields))

    def _write_field(self, invocation: Invocation, name: str) -> None:
        """Write the whole chain as one displacement field, on the reference image's grid."""
        self._run_cat(
            invocation,
            chain=[_IDENTITY, *self._steps],  # so the field has ITK's mark, whoever made the first step
            like=self.text("reference-image"),
            output=_checked_image_name(name),
            dtype=_TYPES[self._precision],
        )

    def _write_image(self, invocation: Invocation, name: str) -> None:
        """Resample the input through the chain onto the reference image's grid, and write it."""
        image = self.text("input")
        is_series = self.image_type == "time-series"
        if "time-index" in self._given and is_series:
            image += f"[{self.text('time-index')}]"
        dtype = self.text("output-data-type", "default").lower()
        if dtype not in (*_TYPES, "default"):
            raise VoxwarpError(f"unknown output type '{dtype}': choose from {', '.join(_TYPES)}")
        self._read.add("interpolation")
        interpolation = self._given.get("interpolation", [Value("linear")])[-1]
        request = invocation.request(
            apply.ApplyRequest,
            **self._common_fields(),
            chain=self._steps,
            image=image,
            like=self.text("reference-image"),
            output=_checked_image_name(name),
            interpolation=_interpolation(interpolation, fill=_number(self.text("default-value", "0"))),
            dtype=_TYPES[self._precision if dtype == "default" else dtype],
            four_d=is_series,
            spare_matrices="first",
            **_DIRECTIONS.get(self.image_type, {}),
            series_refusal="for a series give -e 3" if self.image_type == "scalar" else "",
        )
        console.printer().elsewhere = "voxwarp apply", native_speller(apply.ApplyRequest)
        invocation.run(apply.JOB, request)

    def _threads(self) -> int | None:
        """Return the count from --threads, or else from ITK's variables. None leaves it to the job."""
        if "threads" not in self._given:
            return itk_threads()
        text = self.text("threads")
        if text.isdecimal() and int(text) > 0:
            return int(text)
        warn(f"--threads {text} is not a number of threads, so all the allowed CPUs are used")
        return None

    def report_unused(self) -> None:
        """Tell of each option that was not read, unless it has its default, which Nipype always passes."""
        for name, (default, reason) in _SOMETIMES_UNUSED.items():
            if name not in self._read and self.text(name, default).lower() != default:
                note(f"--{name} has no effect, since {reason}")

    def _common_fields(self) -> dict[str, Any]:
        """Return the fields that the requests for apply and cat share."""
        # ANTs says nothing of a repeated option, but these two are voxwarp's own.
        for name in ("device", "threads"):
            warn_if_repeated(f"--{name}", [value.name for value in self._given.get(name, ())])
        return {
            "dialect": "ants",
            "device": self.text("device", "") or None,
            "threads": self._threads(),
            "overwrite": True,  # as ANTs does
            "restyle": self.as_itk_writes,
        }

    def _image_type(self) -> str:
        """Return the name of the type that -e gives."""
        text = self.text("input-image-type", "0").lower()
        kind = _IMAGE_TYPES_BY_NUMBER.get(text, text)
        if kind not in _IMAGE_TYPES:
            raise VoxwarpError(f"unknown input image type '{text}'; see --help")
        return kind

    def as_itk_writes(self, header: Header) -> Header:
        """Return an output's header as ITK would write it.

        ITK keeps no template space and no statistics, and gives an intent only to vectors.
        """
        has_times = self.image_type == "time-series"
        holds_vectors = header.is_warp or (header.count > 1 and not has_times)
        is_series = has_times and not holds_vectors and "time-index" not in self._given
        intent = header.intent if holds_vectors else 0
        if self.image_type in _DIRECTIONS:
            intent = intent or VECTOR_INTENT
        return replace(
            header,
            grid=header.grid.in_space("ORIG"),
            start_time=header.start_time if is_series else 0,
            statistics={},
            intent=intent,
            has_time_axis=is_series,
        )

    def run(self, invocation: Invocation) -> None:
        """Write what -o asks for: the resampled image, or the chain as one field or one matrix."""
        dimensions = self.text("dimensionality", "3")
        if dimensions != "3":
            raise Unsupported(
                f"images of {dimensions} dimensions (-d {dimensions}) are not supported; "
                "for a series of volumes, give -d 3 -e 3"
            )
        kind = self.text("output").lower()  # the word before any brackets
        output = self._given["output"][-1]
        if not output.parameters:
            self._write_image(invocation, output.name)
            return
        name = output.parameters[0]
        if kind == "linear":  # Linear[matrix,invert]
            inverse = bool(output.number(1, default=0))
            self._run_cat(invocation, chain=self._steps, output=name, inverse=inverse)
        elif kind == "displacementfield":
            self._write_field(invocation, name)
        elif kind:
            raise Unsupported(
                f"-o {output.name}[...] is not supported; write a field with -o [field.nii.gz,1]"
            )
        elif output.number(1, default=0):  # [field,1]
            self._write_field(invocation, name)
        else:  # [image] or [image,0]
            self._write_image(invocation, name)


def _help_text() -> str:
    lines = [
        f"Usage: voxwarp {ANTS_PROGRAM} [options]",
        "",
        "Resample an image as ANTs does, or write the composed transform.",
        "",
        "Options:",
    ]
    for name, (short, text) in OPTIONS.items():
        flags = f"-{short}, --{name}" if short else f"--{name}"
        lines.append(f"  {flags:<25} {text}")
    example = "-d 3 -i anat.nii -r template.nii -t identity -n LanczosWindowedSinc -o resampled.nii.gz"
    lines += [
        "",
        "Example:",
        f"  voxwarp {ANTS_PROGRAM} {example}",
        "",
        "This runs voxwarp apply; see its --help.",
    ]
    return "\n".join(lines)


def run(words: Sequence[str], invocation: Invocation) -> None:
    """Run one command line of antsApplyTransforms. `words` follow the program's name."""
    if "--version" in words:
        print(f"voxwarp {__version__}")
        sys.exit(0)
    if not words or "-h" in words or "--help" in words:
        print(_help_text())
        sys.exit(0 if words else 1)
    printer = console.printer()
    printer.spell = _spell
    printer.notes_are_output = True
    command = _Command(parse(words))
    is_verbose = bool(_number(command.text("verbose", "0")))
    printer.set_verbosity(int(is_verbose), quiet=not is_verbose)
    command.run(invocation)
    command.report_unused()
