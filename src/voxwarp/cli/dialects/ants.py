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
from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.io.images.names import candidates
from voxwarp.jobs import apply
from voxwarp.threads import itk_threads
from voxwarp.volume import Header
from voxwarp.warps.grammar import Link
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.steps import MatrixStep
from voxwarp.warps.warp import ITK_CONVENTION

# Each long name, with its short one and its help.
OPTIONS = {
    "dimensionality": ("d", "3; two and four dimensions are not supported."),
    "input-image-type": ("e", "0 scalar, 3 time-series, 4 multichannel or 5 five-dimensional."),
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
_KERNELS = {
    "linear": "linear",
    "nearestneighbor": "NN",
    "genericlabel": "label",
    "multilabel": "multilabel",
    "gaussian": "gaussian",
    "bspline": "bspline",
    **{f"{window}windowedsinc": window for window in ("lanczos", "cosine", "welch", "hamming", "blackman")},
}
_TYPES = {
    "char": "int8",
    "uchar": "uint8",
    "short": "int16",
    "int": "int32",
    "float": "float32",
    "double": "float64",
}
_IMAGE_TYPES = (
    "scalar",
    "vector",
    "tensor",
    "time-series",
    "multichannel",
    "five-dimensional",
    "physical-vector",
)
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
    """NAME, NAME[A,B] or [A,B]."""

    name: str
    parameters: tuple[str, ...] = ()

    def number(self, position: int, default: float) -> float:
        return _number(self.parameters[position]) if position < len(self.parameters) else default


def _spell(name: str, value: str | None) -> str | None:
    """Return how ANTs spells one of Python's arguments, if it has such an option."""
    return _SPELLINGS.get(f"{name} {value}")


def _number(text: str) -> float:
    try:
        return float({"true": "1", "false": "0"}.get(text.lower(), text))
    except ValueError:
        raise VoxwarpError(f"{ANTS_PROGRAM} needs a number in place of '{text}'") from None


def _regrouped(words: Sequence[str]) -> list[str]:
    """A shell cuts `[ file, 1 ]` into words, so join whatever lies between brackets."""
    groups: list[str] = []
    for word in words:
        if groups and groups[-1].count("[") > groups[-1].count("]"):
            groups[-1] += f" {word}"
        else:
            groups.append(word)
    if groups and groups[-1].count("[") > groups[-1].count("]"):
        raise VoxwarpError(f"{groups[-1][:200]}: the brackets do not match")
    return groups


def _value(text: str) -> Value:
    match = None if os.path.isfile(text) else re.fullmatch(r"([^[]*)\[(.*)\]\s*", text, re.S)
    return (
        Value(match[1].strip(), tuple(filter(None, (part.strip() for part in match[2].split(",")))))
        if match
        else Value(text)
    )


def parse(words: Sequence[str]) -> dict[str, list[Value]]:
    """Each option's values in order, by its long name. One that is given none has the value 1."""
    names = {f"--{name}": name for name in OPTIONS} | {
        f"-{short}": name for name, (short, _) in OPTIONS.items() if short
    }
    occurrences: list[tuple[str, list[Value]]] = []
    for word in _regrouped(words):
        if re.match(r"--?[a-zA-Z]", word) and word.lower() != "-inf":
            if word not in names:
                raise Unsupported(f"{ANTS_PROGRAM} has no option {word}; see --help")
            occurrences.append((names[word], []))
        elif not occurrences or (occurrences[-1][1] and occurrences[-1][0] != "transform"):
            raise VoxwarpError(f"{ANTS_PROGRAM} does not expect '{word}' here; see --help")
        else:
            occurrences[-1][1].append(_value(word))
    given: dict[str, list[Value]] = {}
    for name, values in occurrences:
        if not values and name not in ("float", "verbose", "static-cast-for-R"):
            raise VoxwarpError(f"--{name} needs a value")
        given.setdefault(name, []).extend(values or [Value("1")])
    return given


def _steps(transforms: Sequence[Value]) -> list[Link | MatrixStep]:
    steps: list[Link | MatrixStep] = []
    for value in transforms:
        name = value.parameters[0] if value.parameters else value.name
        steps.append(
            _IDENTITY if name.lower() == "identity" else Link(name, inverted=bool(value.number(1, 0)))
        )
    return steps or [_IDENTITY]


def _interpolation(value: Value, fill: float) -> Interpolation:
    kernel = _KERNELS.get(value.name.lower())
    if kernel == "label" and ",".join(value.parameters).lower() not in ("", "linear", "nearestneighbor"):
        kernel = None  # ANTs votes with linear weights for both of those
    if kernel is None:
        raise Unsupported(
            f"the interpolation {value.name}{list(value.parameters) or ''} is not supported; see --help"
        )
    if kernel == "bspline":
        order = value.number(0, 3)
        kernel = f"bspline{order:g}" if order else "NN"
    made = Interpolation(kernel, fill, margin=ITK_MARGIN)
    if kernel not in ("gaussian", "multilabel") or not value.parameters:
        return made
    sigmas = [_number(text) for text in value.parameters[0].split("x")]
    x, y, z = sigmas if len(sigmas) == 3 else sigmas[:1] * 3
    return replace(made, sigma=(x, y, z), cutoff=value.number(1, 1) if kernel == "gaussian" else None)


def _image_name(name: str) -> str:
    if not candidates(name) or candidates(name)[0].format.follows_afni:
        raise Unsupported(f"{name}: only NIfTI and MGH images can be written")
    return name


class _Command:
    def __init__(self, given: dict[str, list[Value]]) -> None:
        self._given, self._steps = given, _steps(given.get("transform", []))
        self.image_type = self._image_type()

    def text(self, name: str, default: str | None = None) -> str:
        """Of an option that is given twice, ANTs takes the last."""
        if name not in self._given and default is None:
            raise VoxwarpError(f"{ANTS_PROGRAM} needs --{name}; see --help")
        return self._given[name][-1].name if name in self._given else str(default)

    @property
    def _precision(self) -> str:
        return "float" if _number(self.text("float", "0")) else "double"

    def _run_cat(self, invocation: Invocation, **fields: Any) -> None:
        from voxwarp.jobs import cat

        console.printer().elsewhere = "voxwarp cat", native_speller(cat.CatRequest)
        invocation.run(cat.JOB, invocation.request(cat.CatRequest, **self._common_fields(), **fields))

    def _write_field(self, invocation: Invocation, name: str) -> None:
        self._run_cat(
            invocation,
            chain=[_IDENTITY, *self._steps],  # so the field has ITK's mark, whoever made the first step
            like=self.text("reference-image"),
            output=_image_name(name),
            dtype=_TYPES[self._precision],
        )

    def _write_image(self, invocation: Invocation, name: str) -> None:
        image, is_series = self.text("input"), self.image_type == "time-series"
        if "time-index" in self._given and is_series:
            image += f"[{self.text('time-index')}]"
        dtype = self.text("output-data-type", "default").lower()
        if dtype not in (*_TYPES, "default"):
            raise VoxwarpError(f"unknown output type '{dtype}': choose from {', '.join(_TYPES)}")
        kernel = self._given.get("interpolation", [Value("linear")])[-1]
        request = invocation.request(
            apply.ApplyRequest,
            **self._common_fields(),
            chain=self._steps,
            image=image,
            like=self.text("reference-image"),
            output=_image_name(name),
            interpolation=_interpolation(kernel, _number(self.text("default-value", "0"))),
            dtype=_TYPES[self._precision if dtype == "default" else dtype],
            four_d=is_series,
            spare_matrices="first",
            series_refusal="for a series give -e 3" if self.image_type == "scalar" else "",
        )
        console.printer().elsewhere = "voxwarp apply", native_speller(apply.ApplyRequest)
        invocation.run(apply.JOB, request)

    def _common_fields(self) -> dict[str, Any]:
        for name in ("device", "threads"):  # these are not ANTs' own, so its silence is no reason for any
            warn_if_repeated(f"--{name}", [value.name for value in self._given.get(name, ())])
        threads = self.text("threads", str(itk_threads() or ""))
        return {
            "dialect": "ants",
            "device": self.text("device", "") or None,
            "threads": int(threads) if threads.isdecimal() and int(threads) else None,
            "overwrite": True,  # as ANTs does
            "restyle": self.as_itk_writes,
        }

    def _image_type(self) -> str:
        text = self.text("input-image-type", "0").lower()
        kind = _IMAGE_TYPES[int(text)] if text in tuple("0123456") else text
        if kind not in _IMAGE_TYPES:
            raise VoxwarpError(f"unknown input image type '{text}'; see --help")
        if kind in ("vector", "tensor", "physical-vector"):
            raise Unsupported(f"reorienting {kind} images (-e {text}) is not supported")
        return kind

    def as_itk_writes(self, header: Header) -> Header:
        """ITK keeps no space or statistic, and marks only vectors."""
        has_times = self.image_type == "time-series"
        vectors = header.is_warp or (header.count > 1 and not has_times)
        is_series = has_times and not vectors and "time-index" not in self._given
        return replace(
            header,
            grid=header.grid.in_space("ORIG"),
            start_time=header.start_time if is_series else 0,
            statistics={},
            intent=header.intent if vectors else 0,
            has_time_axis=is_series,
        )

    def run(self, invocation: Invocation) -> None:
        if (dimensions := self.text("dimensionality", "3")) != "3":
            raise Unsupported(
                f"images of {dimensions} dimensions (-d {dimensions}) are not supported; only three are"
            )
        kind, output = self.text("output").lower(), self._given["output"][-1]
        if not output.parameters:
            self._write_image(invocation, output.name)
        elif kind == "linear":
            inverse = bool(output.number(1, 0))
            self._run_cat(invocation, chain=self._steps, output=output.parameters[0], inverse=inverse)
        elif kind == "displacementfield" or (not kind and output.number(1, 0)):
            self._write_field(invocation, output.parameters[0])
        elif not kind:
            self._write_image(invocation, output.parameters[0])
        else:
            raise Unsupported(
                f"-o {output.name}[...] is not supported; write a field with -o [field.nii.gz,1]"
            )


def _help() -> str:
    rows = (
        f"  {f'-{short}, ' * bool(short) + f'--{name}':<25} {text}" for name, (short, text) in OPTIONS.items()
    )
    example = "-d 3 -i anat.nii -r template.nii -t identity -n LanczosWindowedSinc -o resampled.nii.gz"
    head = (
        f"Usage: voxwarp {ANTS_PROGRAM} [options]\n\nResample an image as ANTs does, "
        "or write the composed transform.\n\nOptions:"
    )
    return "\n".join(
        [
            head,
            *rows,
            "",
            "Example:",
            f"  voxwarp {ANTS_PROGRAM} {example}",
            "",
            "This runs voxwarp apply; see its --help.",
        ]
    )


def run(words: Sequence[str], invocation: Invocation) -> None:
    if not words or {"-h", "--help", "--version"} & set(words):
        print(f"voxwarp {__version__}" if "--version" in words else _help())
        sys.exit(0 if words else 1)
    printer = console.printer()
    printer.spell, printer.notes_are_output = _spell, True
    command = _Command(parse(words))
    is_verbose = bool(_number(command.text("verbose", "0")))
    printer.set_verbosity(int(is_verbose), quiet=not is_verbose)
    command.run(invocation)
