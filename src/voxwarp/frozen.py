"""Frozen dataclasses that are quick to declare.

`dataclass(frozen=True)` compiles six methods for each class, which would be a fifth of a command's start-up.
These compile only `__init__`, so they compare by identity. A class that compares by value uses `dataclass`.
"""

from dataclasses import FrozenInstanceError, dataclass, field
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")


def _set_once(self: object, name: str, value: object) -> None:
    if name in vars(self):
        raise FrozenInstanceError(f"cannot assign to field {name!r}")
    object.__setattr__(self, name, value)


def _declared(cls: Any, kw_only: bool) -> Any:
    cls.__setattr__ = _set_once
    cls.__doc__ = cls.__doc__ or cls.__name__  # or `dataclass` would spend as long again on writing one
    return dataclass(cls, eq=False, repr=False, kw_only=kw_only)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def frozen(cls: type[T]) -> type[T]:
    return _declared(cls, kw_only=False)


@dataclass_transform(eq_default=False, frozen_default=True, kw_only_default=True, field_specifiers=(field,))
def frozen_kw_only(cls: type[T]) -> type[T]:
    """Its fields must be given by name."""
    return _declared(cls, kw_only=True)
