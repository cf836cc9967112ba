"""Checking a Python caller's arguments, and making a public function from a request."""

import contextlib
import functools
import inspect
import sys
import textwrap
from collections.abc import Callable, Collection, Iterator
from typing import Any, ParamSpec, Protocol, TypeVar, cast, overload

import numpy as np

from voxwarp.backends.select import device_name
from voxwarp.device_arrays import ArrayResult, gpu_holding
from voxwarp.errors import VoxwarpError
from voxwarp.io.afni_settings import read_afni_settings
from voxwarp.io.inputs import PathLike
from voxwarp.io.transforms.given import items_of
from voxwarp.jobs.options import (
    CHAIN,
    FLAG,
    IMAGE,
    PATH,
    REQUIRED,
    TEXT,
    WHOLE_NUMBER,
    Kind,
    is_list_of,
    options_of,
)
from voxwarp.jobs.request import DEVICE, ComputingRequest
from voxwarp.messages import Speller, blamed_on, respelt, reworded_by
from voxwarp.threads import explaining_refused_threads

P = ParamSpec("P")
R = TypeVar("R", bound=ComputingRequest)
T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

DOCSTRING_WIDTH = 110
# A caller may have told NumPy to raise on an underflow, which the algorithms count on passing.
_NUMPY_DEFAULTS: dict[str, Any] = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
# The plain arguments of the functions and methods that have no command.
_KINDS = {
    "device": DEVICE.kind,
    "threads": WHOLE_NUMBER,
    "format": TEXT,
    "coordinates": TEXT,
    "interp": TEXT,
    "stencil": TEXT,
    "overwrite": FLAG,
    "four_d": FLAG,
    "path": PATH,
    "functionals": Kind(
        "a name or a list of names", lambda value: TEXT.accepts(value) or is_list_of(TEXT.accepts, value)
    ),
}


def _speller(arguments: Collection[str]) -> Speller:
    """Return the speller of a function with these arguments. A message's settings are Python's already."""

    def spell(name: str, value: str | None) -> str | None:
        if name not in arguments:
            return None
        if value is None:
            return f"`{name}`"
        return f"`{name}={value}`" if value in ("True", "False") else f"`{name}='{value}'`"

    return spell


@contextlib.contextmanager
def _as_library(
    arguments: Collection[str], elsewhere: tuple[str, Collection[str]] | None = None
) -> Iterator[None]:
    """Turn the system's failures into VoxwarpError, and word messages for a function with these `arguments`.

    `elsewhere` is another function's name and arguments, which advice may point to.
    """
    other = (elsewhere[0], _speller(elsewhere[1])) if elsewhere else None
    reword = functools.partial(respelt, spell=_speller(arguments), elsewhere=other)
    try:
        with reworded_by(reword), explaining_refused_threads(), np.errstate(**_NUMPY_DEFAULTS):
            yield
    except OSError as error:
        raise VoxwarpError(f"{error.filename or 'input or output'}: {error.strerror or error}") from error
    except VoxwarpError as error:
        error.args = (reword(str(error)),)
        raise
    except ValueError as error:
        if "embedded null" not in str(error):
            raise
        raise VoxwarpError("a file's name cannot hold a null character") from error


def _checked_value(kind: Kind, name: str, value: Any, default: Any) -> Any:
    if value is None and kind is FLAG:
        return False
    if value is None and default in (None, False):
        return default
    return kind.checked(name, value)


def _with_overwrite(given: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments with `overwrite` as AFNI_DECONFLICT has it, unless the caller has said."""
    return {"overwrite": read_afni_settings().overwrites} | given


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """Declare a public function or method that has no command. An argument of the wrong type is refused."""
    signature = inspect.signature(function)
    # A function that loads a warp has few options, and `cat` has the rest.
    elsewhere = ("voxwarp.cat", ("like", "format", "coordinates")) if "warp" in signature.parameters else None

    @functools.wraps(function)
    def call(*positional: P.args, **keywords: P.kwargs) -> T:
        given = dict(signature.bind(*positional, **keywords).arguments)
        with blamed_on(sys._getframe(1)), _as_library(signature.parameters, elsewhere):
            for name in given.keys() & _KINDS.keys():
                given[name] = _checked_value(
                    _KINDS[name], name, given[name], signature.parameters[name].default
                )
            if "overwrite" in signature.parameters:
                given = _with_overwrite(given)
            return cast(Callable[..., T], function)(**given)

    return call


def gpu_among(value: Any) -> int | None:
    """Return the GPU that a caller's image, array or `(array, affine)` is on, or the first of a list's."""
    if isinstance(value, list | tuple):
        parts = value if isinstance(value, list) else value[:1]
        return next((gpu for gpu in map(gpu_among, parts) if gpu is not None), None)
    if isinstance(value, ArrayResult):
        value = value.data
    return gpu_holding(value)


def python_request(request_type: Callable[..., R], command: str, /, **fields: Any) -> R:
    """Return a Python caller's request.

    Unless a device is named, it runs on the GPU of its image, or else where a warp of its chain is loaded.
    """
    options = [one for one in options_of(request_type) if one.name in fields]
    chains = [fields[one.name] for one in options if one.option.kind is CHAIN and not one.is_keyword]
    images = [fields[one.name] for one in options if one.option.kind is IMAGE and not one.is_keyword]
    gpu = gpu_among(images)
    loaded = [item.backend for chain in chains for item in items_of(chain) if hasattr(item, "unwrapped")]
    follows_image = gpu is not None and device_name(fields.get("device"), gpu) in ("auto", f"cuda:{gpu}")
    if loaded and fields.get("device") is None and not follows_image:
        fields |= {"device": loaded[0].name, "threads": fields.get("threads") or loaded[0].threads}
    gpu = gpu_among([*images, *chains])
    return request_type(dialect="python", command=command, **{"gpu": gpu} | fields)


def function_for(request_type: Callable[P, R]) -> Callable[[Callable[[R], T]], Callable[P, T]]:
    """Declare a public function whose arguments are a request's options. It is called with that request."""
    options = {one.name: one for one in options_of(request_type)}
    parameters = [
        inspect.Parameter(
            one.name,
            inspect.Parameter.KEYWORD_ONLY if one.is_keyword else inspect.Parameter.POSITIONAL_OR_KEYWORD,
            default=inspect.Parameter.empty if one.default is REQUIRED else one.default,
        )
        for one in options.values()
    ]
    signature = inspect.Signature(parameters)

    def declare(function: Callable[[R], T]) -> Callable[P, T]:
        @functools.wraps(function, assigned=("__module__", "__name__", "__qualname__"))
        def call(*positional: P.args, **keywords: P.kwargs) -> T:
            given = signature.bind(*positional, **keywords).arguments
            with blamed_on(sys._getframe(1)), _as_library(options):
                for name, value in given.items():
                    given[name] = _checked_value(
                        options[name].option.kind, name, value, options[name].default
                    )
                return function(
                    python_request(request_type, f"voxwarp.{function.__name__}", **_with_overwrite(given))
                )

        call.__signature__ = signature  # type: ignore[attr-defined]
        call.__doc__ = _with_arguments(
            function.__doc__, {name: one.option.help for name, one in options.items()}
        )
        return call

    return declare


def _with_arguments(docstring: str | None, helps: dict[str, str]) -> str:
    """Return a function's docstring with a line of help for each argument, before its example."""
    lines = (
        textwrap.fill(f"{name}: {help}", DOCSTRING_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, help in helps.items()
    )
    return inspect.cleandoc(docstring or "").replace("Example:", "\n".join(["Args:", *lines, "", "Example:"]))


class Streaming(Protocol[P, T_co]):
    """A public function that returns its result, or else None when it is given a file to write that to."""

    @overload
    def __call__(self, *inputs: Any, output: PathLike | list[PathLike], **options: Any) -> None: ...
    @overload
    def __call__(self, *inputs: P.args, **options: P.kwargs) -> T_co: ...


def streaming(function: Callable[P, T | None]) -> Streaming[P, T]:
    """Tell a type checker that a function returns None only when it is given an `output`."""
    return function  # type: ignore[return-value]
