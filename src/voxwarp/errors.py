"""How the library speaks: errors, warnings, log notes and progress. Only the CLI prints.

A message names a setting as Python spells it, in backticks: `ainterp='NN'`. The CLI rewrites these as flags.
"""

import contextlib
import contextvars
import logging
import warnings
from collections.abc import Iterator

log = logging.getLogger("voxwarp")
progress_log = logging.getLogger("voxwarp.progress")
_SYNONYMS = {"nearest": "nn", "nearestneighbor": "nn"}


class VoxwarpError(Exception):
    """Bad input, or a device that cannot be used. The message names the cause."""


class Unsupported(VoxwarpError):
    """Input that may be sound, but needs a format or an option that voxwarp lacks."""


class VoxwarpWarning(UserWarning):
    """A result that was produced, but may not be what the caller wanted."""


class GpuFailure(VoxwarpError):
    """A GPU that was asked for by name failed, or ran out of memory."""


_is_hushed = contextvars.ContextVar("is_hushed", default=False)


@contextlib.contextmanager
def hushed() -> Iterator[None]:
    """No warnings from this job. Unlike `warnings.catch_warnings`, it leaves other threads' jobs alone."""
    token = _is_hushed.set(True)
    try:
        yield
    finally:
        _is_hushed.reset(token)


def warn(message: str) -> None:
    if not _is_hushed.get():
        warnings.warn(message, VoxwarpWarning, stacklevel=3)


def progress(label: str, fraction: float) -> None:
    """Report that `fraction`, from 0 to 1, of a long task is done."""
    progress_log.debug(label, extra={"fraction": fraction})


def missing_extra(purpose: str, extra: str) -> VoxwarpError:
    return Unsupported(
        f"{purpose} needs the '{extra}' extra: run pip install '.[{extra}]' in voxwarp's source"
    )


def one_of(choices: tuple[str, ...], given: str, what: str) -> str:
    """The choice that `given` spells, in any letter case."""
    for choice in choices:
        if choice.lower() in (str(given).lower(), _SYNONYMS.get(str(given).lower())):
            return choice
    raise VoxwarpError(f"unknown {what} '{given}': choose from {', '.join(choices)}")
