"""Checking the type of each plain argument, so that a wrong one raises VoxwarpError."""

import functools
import inspect
import numbers
import os
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np

from voxwarp.errors import VoxwarpError

P = ParamSpec("P")
T = TypeVar("T")


def _is_path(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, os.PathLike) and isinstance(os.fspath(value), str))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) or (
        isinstance(value, np.ndarray) and not value.ndim and value.dtype.kind in "iuf"
    )


def _is_list_of(test: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: not isinstance(value, str) and np.iterable(value) and all(map(test, value))


# What an argument must be, the test for that, and the arguments of that kind in any public function.
_KINDS: list[tuple[str, Callable[[Any], bool], str]] = [
    ("a number", _is_number, "dxyz fwhm rate acf_radius fill readout_time slice_time_ref"),
    ("a whole number", lambda value: _is_number(value) and value % 1 == 0, "threads max_steps dummy_scans"),
    (
        "True, False or a whole number",
        lambda value: isinstance(value, numbers.Integral | np.bool_),
        "detrend",
    ),
    (
        "True or False",
        lambda value: value is None or isinstance(value, numbers.Integral | np.bool_),
        "inverse modulate average overwrite in_place automask planar acf all_volumes detrend_input unif "
        "temper each_label preserve demed geometric local ras four_d slice_timing",
    ),
    ("a number, or three", lambda value: _is_number(value) or _is_list_of(_is_number)(value), "add"),
    (
        "text",
        lambda value: isinstance(value, str),
        "device interp ainterp format coordinates expression nbhd estimator stencil to edge pe_dir jacobian",
    ),
    ("a path", _is_path, "path output out_dir mean plot"),
    ("a list of paths", _is_list_of(_is_path), "warps sources"),
    (
        "a name or a list of names",
        lambda value: isinstance(value, str) or _is_list_of(lambda item: isinstance(item, str))(value),
        "functionals",
    ),
]
_TESTS = {name: (kind, test) for kind, test, names in _KINDS for name in names.split()}


def checked(function: Callable[P, T]) -> Callable[P, T]:
    """Also gives whole numbers as int, and turns a failure of the system into VoxwarpError."""
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*positional: P.args, **keywords: P.kwargs) -> T:
        bound = signature.bind(*positional, **keywords)
        for name, value in bound.arguments.items():
            if name not in _TESTS or (value is None and signature.parameters[name].default in (None, False)):
                continue
            kind, test = _TESTS[name]
            value = list(value) if isinstance(value, Iterator) else value
            if not test(value):
                raise VoxwarpError(f"`{name}` must be {kind}, not {repr(value)[:80]}")
            plain: Any = {"a whole number": int, "a number": float}.get(kind)
            bound.arguments[name] = plain(value) if plain else value
        try:
            return function(*bound.args, **bound.kwargs)
        except OSError as error:
            raise VoxwarpError(f"{error.filename or 'input or output'}: {error.strerror or error}") from error

    return call
