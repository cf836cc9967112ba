"""What the user sees on standard error: notes, warnings, and progress on a terminal."""

import contextlib
import contextvars
import logging
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from voxwarp.errors import VoxwarpWarning
from voxwarp.messages import DETAIL, Speller, log, progress_log, respelt, shown_by

_CLEAR_LINE = "\r\x1b[K"
_BAR_WIDTH = 24


def _as_flag(name: str, _value: str | None) -> str:
    return f"--{name.replace('_', '-')}"


class MessagePrinter:
    """Prints the library's messages, with settings spelt as the running command spells them."""

    def __init__(self) -> None:
        self.spell: Speller = _as_flag
        self.elsewhere: tuple[str, Speller] | None = None  # a command that has options which this one lacks
        self.notes_are_output = False  # ANTs' programs write what they are doing to standard output
        self._level = logging.INFO
        self._said: set[str] = set()

    def set_verbosity(self, verbose: int, quiet: bool) -> None:
        """Choose what is shown. `verbose` counts how often that was asked for, and wins over `quiet`."""
        if verbose:
            self._level = logging.DEBUG if verbose == 1 else DETAIL
        else:
            self._level = logging.WARNING if quiet else logging.INFO

    def shows(self, level: int) -> bool:
        return level >= self._level

    def worded(self, message: str) -> str:
        return respelt(message, self.spell, self.elsewhere)

    def say(self, message: str) -> None:
        is_note = not message.startswith(("warning:", "error:", "handing "))
        stream = sys.stdout if self.notes_are_output and is_note else sys.stderr
        start = _CLEAR_LINE if stream.isatty() else ""
        print(f"{start}voxwarp: {self.worded(message)}", file=stream)

    def say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self.say(message)

    def emit(self, record: logging.LogRecord) -> None:
        is_note = getattr(record, "is_note", None)  # False for a doubtful one
        if record.name == progress_log.name:
            self._show_progress(record.__dict__["fraction"], str(record.msg))
        elif is_note is False:
            self.say_once(f"warning: {record.msg}")
        elif not self.shows(logging.INFO if is_note else record.levelno):
            return
        elif record.levelno <= logging.DEBUG:  # steps may repeat
            self.say(str(record.msg))
        else:
            self.say_once(str(record.msg))

    def _show_progress(self, fraction: float, label: str) -> None:
        if not (sys.stderr.isatty() and self.shows(logging.INFO)):
            return
        done, columns = min(max(fraction, 0), 1), 80
        with contextlib.suppress(OSError, ValueError):
            columns = os.get_terminal_size(sys.stderr.fileno()).columns or columns
        line = f"[{'#' * round(_BAR_WIDTH * done):<{_BAR_WIDTH}}] {done:4.0%} {label}"
        print(_CLEAR_LINE + line[: columns - 1], end="", file=sys.stderr, flush=True)


# Each command has its own, also where one process runs several at once.
_printer: contextvars.ContextVar[MessagePrinter | None] = contextvars.ContextVar("printer", default=None)


def printer() -> MessagePrinter:
    """Return the running command's printer."""
    return _printer.get() or MessagePrinter()


class _Relay(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if own := _printer.get():
            own.emit(record)


def show(contents: str | bytes) -> None:
    """Print a result on standard output. Bytes of an old code page pass through unchanged."""
    sys.stdout.flush()
    if isinstance(contents, bytes) and hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(contents)
    else:
        sys.stdout.write(os.fsdecode(contents).encode(errors="replace").decode())


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    printer().say_once(f"warning: {message}")


@contextlib.contextmanager
def _relaying() -> Iterator[None]:
    """Send the library's log and all warnings to the printer of whichever command they come from."""
    relay, level = _Relay(), log.level
    log.addHandler(relay)
    log.setLevel(DETAIL)
    try:
        with warnings.catch_warnings(action="always", category=VoxwarpWarning):
            warnings.showwarning = _show_warning
            yield
    finally:
        log.removeHandler(relay)
        log.setLevel(level)


@contextlib.contextmanager
def attached() -> Iterator[MessagePrinter]:
    """Show the library's messages while a command runs, each only once."""
    own = MessagePrinter()
    with contextlib.ExitStack() as stack:
        if warnings.showwarning is not _show_warning:
            stack.enter_context(_relaying())
        stack.enter_context(shown_by(own.shows))
        stack.callback(_printer.reset, _printer.set(own))
        try:
            yield own
        finally:
            if sys.stderr.isatty():
                print(_CLEAR_LINE, end="", file=sys.stderr)
