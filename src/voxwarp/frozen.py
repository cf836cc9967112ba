"""Frozen dataclasses that are quick to declare, and their cached properties.

`dataclass(frozen=True)` compiles six methods for each class, which would be a tenth of a command's start-up.
These compile none. They compare by identity, except for those declared with `frozen_value`.
"""

import operator
import reprlib
from collections.abc import Callable
from dataclasses import MISSING, FrozenInstanceError, dataclass, field, fields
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


def _initialiser(cls: Any) -> Callable[..., None]:
    """Return an `__init__` that sets a dataclass's fields, as the one that `dataclass` compiles would."""
    declared = fields(cls)
    names = {one.name for one in declared}
    positional = [one.name for one in declared if not one.kw_only]
    defaults = {one.name: one.default for one in declared if one.default is not MISSING}
    factories = [(one.name, one.default_factory) for one in declared if one.default_factory is not MISSING]
    has_more_to_do = hasattr(cls, "__post_init__")

    def __init__(self: Any, *values: object, **named: object) -> None:
        given = dict(zip(positional, values, strict=False), **named)
        own = vars(self)
        own.update(defaults)
        own.update((name, make()) for name, make in factories if name not in given)
        own.update(given)
        if len(given) < len(values) + len(named):
            raise TypeError(f"{cls.__name__}() got too many values, or two for one field")
        if own.keys() != names:
            raise TypeError(f"{cls.__name__}() needs, or has no field for: {sorted(own.keys() ^ names)}")
        if has_more_to_do:
            self.__post_init__()

    return __init__


def _declared(cls: Any, kw_only: bool) -> Any:
    cls.__setattr__ = _set_once
    if cls.__repr__ is object.__repr__:
        cls.__repr__ = _show_fields
    cls.__doc__ = cls.__doc__ or cls.__name__  # or `dataclass` would spend as long again on writing one
    dataclass(cls, init=False, eq=False, repr=False, kw_only=kw_only)
    cls.__init__ = _initialiser(cls)
    return cls


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def frozen(cls: type[T]) -> type[T]:
    """Declare a frozen dataclass."""
    return _declared(cls, kw_only=False)


@dataclass_transform(eq_default=False, frozen_default=True, kw_only_default=True, field_specifiers=(field,))
def frozen_kw_only(cls: type[T]) -> type[T]:
    """Declare a frozen dataclass whose fields must be given by name."""
    return _declared(cls, kw_only=True)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def frozen_value(cls: type[T]) -> type[T]:
    """Declare a frozen dataclass that is compared and hashed by its fields."""
    declared: Any = _declared(cls, kw_only=False)
    key = operator.attrgetter(*(one.name for one in fields(declared) if one.compare))
    declared.__eq__ = lambda self, other: (
        key(self) == key(other) if type(other) is type(self) else NotImplemented
    )
    declared.__hash__ = lambda self: hash(key(self))
    return cls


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
