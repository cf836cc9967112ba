"""Frozen dataclasses that are quick to declare, and their cached properties.

`dataclass(frozen=True)` compiles six methods for each class, which would be a tenth of a command's start-up.
These compile only `__init__`, so they compare by identity. A class that compares by value uses `dataclass`.
"""

import reprlib
from collections.abc import Callable
from dataclasses import FrozenInstanceError, dataclass, field, fields
from typing import Any, Generic, TypeVar, dataclass_transform

T = TypeVar("T")

_brief = reprlib.Repr()  # a field may hold millions of voxels
_brief.maxstring = _brief.maxother = 200


def _set_once(self: object, name: str, value: object) -> None:
    if name in vars(self):
        raise FrozenInstanceError(f"cannot assign to field {name!r}")
    object.__setattr__(self, name, value)


def _show_fields(self: Any) -> str:
    shown = (f"{one.name}={_brief.repr(getattr(self, one.name))}" for one in fields(self))
    return f"{type(self).__name__}({', '.join(shown)})"


def _declared(cls: Any, kw_only: bool) -> Any:
    cls.__setattr__ = _set_once
    if cls.__repr__ is object.__repr__:
        cls.__repr__ = _show_fields
    cls.__doc__ = cls.__doc__ or cls.__name__  # or `dataclass` would spend as long again on writing one
    return dataclass(cls, eq=False, repr=False, kw_only=kw_only)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def frozen(cls: type[T]) -> type[T]:
    """Declare a frozen dataclass."""
    return _declared(cls, kw_only=False)


@dataclass_transform(eq_default=False, frozen_default=True, kw_only_default=True, field_specifiers=(field,))
def frozen_kw_only(cls: type[T]) -> type[T]:
    """Declare a frozen dataclass whose fields must be given by name."""
    return _declared(cls, kw_only=True)


class cached_property(Generic[T]):
    """A property that is computed once for each instance.

    In Python 3.11, `functools.cached_property` holds one lock for all instances. A process that is forked
    meanwhile inherits the lock held, and hangs. This one has no lock, so two threads may both compute it.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
