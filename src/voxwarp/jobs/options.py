"""How a request's field is declared as an option. The command line and Python are both made from these."""

import numbers
import os
from collections.abc import Callable, Iterator
from dataclasses import MISSING, fields
from typing import Any, NamedTuple

import numpy as np

from voxwarp.errors import VoxwarpError

REQUIRED = MISSING
_AS_IN_PYTHON = object()


class Kind(NamedTuple):
    """A kind of value, as Python and the command line give it."""

    description: str = ""  # completes "must be ..."
    accepts: Callable[[Any], bool] = lambda _: True
    word_type: Any = str  # what the command line makes of a word
    plain: Callable[[Any], Any] = lambda value: value  # from an accepted value to what the request holds
    names_files: bool = False

    def checked(self, name: str, value: Any) -> Any:
        """Return a Python caller's value for the argument `name` in its plain form, or refuse it."""
        if isinstance(value, Iterator):
            value = list(value)
        if not self.accepts(value):
            raise VoxwarpError(f"`{name}` must be {self.description}, not {repr(value)[:80]}")
        try:
            return self.plain(value)
        except OverflowError:
            raise VoxwarpError(f"`{name}` is too large a number") from None


def is_path(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, os.PathLike) and isinstance(os.fspath(value), str))


def is_number(value: Any) -> bool:
    is_scalar_array = isinstance(value, np.ndarray) and not value.ndim and value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real) or is_scalar_array


def is_flag(value: Any) -> bool:
    return isinstance(value, numbers.Integral | np.bool_)


def is_list_of(accepts: Callable[[Any], bool], value: Any) -> bool:
    return not isinstance(value, str) and np.iterable(value) and all(map(accepts, value))


def as_list(value: Any) -> list[Any]:
    """Return the values of an option that takes none, one, or a list. A tuple is one (array, affine)."""
    if value is None:
        return []
    return value if isinstance(value, list) else [value]


FLAG = Kind("True or False", is_flag, bool, bool)
NUMBER = Kind("a number", is_number, float, float)
WHOLE_NUMBER = Kind("a whole number", lambda value: is_number(value) and value % 1 == 0, int, int)
TEXT = Kind("text", lambda value: isinstance(value, str))
PATH = Kind("a path", is_path, plain=os.fspath, names_files=True)
PATHS = Kind(
    "a list of paths",
    lambda value: is_list_of(is_path, value),
    plain=lambda paths: list(map(os.fspath, paths)),
    names_files=True,
)
# These take many forms, so whoever opens them refuses a wrong one.
IMAGE = Kind(names_files=True)
CHAIN = Kind("a chain", names_files=True)


class Option(NamedTuple):
    """What makes a request's field an option. Its `help` names other options in backticks, as messages do."""

    kind: Kind
    help: str
    metavar: str | None = None
    flags: tuple[str, ...] = ()  # on the command line; by default the field's name, with dashes
    is_argument: bool = False  # there it takes no flag
    several: bool = False  # there it may be repeated, and gives a list
    command_default: Any = _AS_IN_PYTHON  # or REQUIRED, where the command's default is not Python's
    needs: str = ""  # another option, without which this one is refused
    unused: str = "nothing in this job depends on it"  # why a plan would not look at it


class Declared(NamedTuple):
    """An option, with the name and the default of its field."""

    name: str
    option: Option
    default: Any  # REQUIRED if there is none
    is_keyword: bool  # in Python

    @property
    def flags(self) -> tuple[str, ...]:
        return self.option.flags or (f"--{self.name.replace('_', '-')}",)

    @property
    def command_default(self) -> Any:
        if self.option.command_default is not _AS_IN_PYTHON:
            return self.option.command_default
        return None if self.option.several and self.default is not REQUIRED else self.default


def options_of(request_type: Any) -> list[Declared]:
    """Return a request's options: its own first, then those that it shares with other requests."""
    by_name = {one.name: one for one in fields(request_type)}
    names = (name for owner in request_type.__mro__ for name in vars(owner).get("__annotations__", ()))
    declared = []
    for name in dict.fromkeys(names):
        if name in by_name and hasattr(by_name[name].type, "__metadata__"):
            one: Any = by_name[name]
            declared.append(Declared(name, one.type.__metadata__[0], one.default, one.kw_only))
    return declared
