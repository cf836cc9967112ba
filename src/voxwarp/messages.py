"""How the library speaks to its user. Only the command line prints.

| Call        | Is for                                          | Command line     | Python                 |
| ----------- | ----------------------------------------------- | ---------------- | ---------------------- |
| `warn`      | A result that may be wrong                      | Always shown     | A `VoxwarpWarning`     |
| `note`      | An assumption, or an option that had no effect  | Unless `--quiet` | Logged at WARNING      |
| `log.info`  | What a job did, or what it is waiting for       | Unless `--quiet` | Logged at INFO         |
| `log.debug` | Its steps and residuals                         | With `-v`        | Logged at DEBUG        |
| `detail`    | More about each step                            | With `-v -v`     | Logged at level 5      |

A message names a setting as Python spells it, in backticks: `ainterp='NN'`. Advice follows the cause, after a
semicolon. Each front door respells the settings, and leaves out advice that its command could not take.
"""

import contextlib
import contextvars
import logging
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from types import FrameType
from typing import Any, Literal, TypeAlias

from voxwarp.errors import VoxwarpWarning

DETAIL = 5  # the logging level below DEBUG

# From a setting's name and value to a front door's spelling of it; None if its command has no such option.
Speller: TypeAlias = Callable[[str, str | None], str | None]
# The kind of a message that another process is to say, and its text.
Message: TypeAlias = tuple[Literal["warning", "doubt", "note"], str]
# What a warning points at: a file, a line, its module, and that module's record of the warnings it has had.
_Line: TypeAlias = tuple[str, int, str, dict[Any, Any]]

log = logging.getLogger("voxwarp")
progress_log = logging.getLogger("voxwarp.progress")

_SETTING = re.compile(r"`([a-z_]+)(?:='?([\w-]+)'?)?`")
# These belong to one job, also where a process runs several at once.
_is_hushed = contextvars.ContextVar("is_hushed", default=False)
_drops_notes = contextvars.ContextVar("drops_notes", default=False)
_drops_progress = contextvars.ContextVar("drops_progress", default=False)
_gathered: contextvars.ContextVar["list[Message] | None"] = contextvars.ContextVar("gathered", default=None)
_waiting_notes: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar("notes", default=None)
_shows: contextvars.ContextVar[Callable[[int], bool]] = contextvars.ContextVar(
    "shows", default=log.isEnabledFor
)
_reword: contextvars.ContextVar[Callable[[str], str]] = contextvars.ContextVar("reword", default=str)
_caller: contextvars.ContextVar["_Line | None"] = contextvars.ContextVar("caller", default=None)


log.addFilter(lambda record: record.levelno != logging.INFO or not _is_hushed.get())


def _line_of(frame: FrameType) -> _Line:
    names = frame.f_globals
    seen = names.setdefault("__warningregistry__", {})
    return frame.f_code.co_filename, frame.f_lineno, names.get("__name__", "<string>"), seen


def warn(message: str) -> None:
    """Warn that a result may not be what the user wanted."""
    if _is_hushed.get():
        return
    if (gathered := _gathered.get()) is not None:
        gathered.append(("warning", message))
    else:
        caller = _caller.get() or _line_of(sys._getframe(1))
        warnings.warn_explicit(_reword.get()(message), VoxwarpWarning, *caller)


def note(message: str, *, doubtful: bool = False) -> None:
    """Tell the user of something that was assumed, or that had no effect.

    A `doubtful` assumption is one that is often wrong. It is said at once, and the command line prints it as
    a warning. Python only logs it, so that a program which turns warnings into errors keeps working.
    """
    if _is_hushed.get() or _drops_notes.get():
        return
    waiting = _waiting_notes.get()
    if (gathered := _gathered.get()) is not None:
        gathered.append(("doubt" if doubtful else "note", message))
    elif waiting is None or doubtful:
        log.warning(_reword.get()(message), extra={"is_note": not doubtful})
    else:
        waiting.append(message)


def detail(message: str) -> None:
    """Log what only a second `--verbose` shows."""
    log.log(DETAIL, message)


def is_shown(level: int) -> bool:
    """Return whether anyone will see a message of that logging level.

    Ask before any work that only serves one.
    """
    return _shows.get()(level)


def progress(label: str, fraction: float) -> None:
    """Report that `fraction`, from 0 to 1, of a long task is done."""
    if not _drops_progress.get():
        progress_log.debug(label, extra={"fraction": fraction})


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def hushed() -> AbstractContextManager[None]:
    """Drop a block's warnings, notes and reports. Unlike `warnings.catch_warnings`, spare other threads'."""
    return _setting(_is_hushed, True)


def without_notes() -> AbstractContextManager[None]:
    """Drop a block's notes, because they have been said already."""
    return _setting(_drops_notes, True)


def without_progress() -> AbstractContextManager[None]:
    """Drop a block's progress, because it is a small part of a task that shows its own."""
    return _setting(_drops_progress, True)


@contextlib.contextmanager
def gathering() -> Iterator[list[Message]]:
    """Put a block's warnings and notes in a list, for a worker to hand back to its job."""
    gathered: list[Message] = []
    with _setting(_gathered, gathered):
        yield gathered


def repeat(messages: Iterable[Message]) -> None:
    """Say what a worker has gathered."""
    for kind, message in messages:
        if kind == "warning":
            warn(message)
        else:
            note(message, doubtful=kind == "doubt")


def reworded_by(reword: Callable[[str], str]) -> AbstractContextManager[None]:
    """Pass a block's warnings and notes through `reword`."""
    return _setting(_reword, reword)


def blamed_on(frame: FrameType) -> AbstractContextManager[None]:
    """Have a block's warnings point at a caller's line, also from other threads. The outermost one counts."""
    return _setting(_caller, _caller.get() or _line_of(frame))


def shown_by(shows: Callable[[int], bool]) -> AbstractContextManager[None]:
    """Have `shows` answer `is_shown` within a block, in place of the logger's level."""
    return _setting(_shows, shows)


@contextlib.contextmanager
def notes_after_success() -> Iterator[None]:
    """Hold a block's notes, and say each once if it succeeds. A failure then has only its one message."""
    waiting: list[str] = []
    with _setting(_waiting_notes, waiting):
        yield
    for message in dict.fromkeys(waiting):
        note(message)


def respelt(message: str, spell: Speller, elsewhere: tuple[str, Speller] | None = None) -> str:
    """Return `message` with its settings spelt by `spell`, and without the advice that it cannot spell.

    `elsewhere` is another command's name and speller. Advice that fits that command is kept, and names it.
    """

    def fits(clause: str, speller: Speller) -> bool:
        return all(speller(name, value or None) for name, value in _SETTING.findall(clause))

    def spelt(clause: str, speller: Speller) -> str:
        return _SETTING.sub(
            lambda setting: speller(setting[1], setting[2]) or setting[1].replace("_", " "), clause
        )

    cause, *advice = message.split("; ")
    clauses = [spelt(cause, spell)]
    for clause in advice:
        if fits(clause, spell):
            clauses.append(spelt(clause, spell))
        elif elsewhere and fits(clause, elsewhere[1]):
            clauses.append(f"with {elsewhere[0]}, {spelt(clause, elsewhere[1])}")
    return "; ".join(clauses)
