"""What the user sees on standard error: notes, warnings, and progress on a terminal."""

import contextlib
import contextvars
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from voxwarp.errors import VoxwarpWarning
from voxwarp.messages import log, progress_log

_CLEAR_LINE = "\r\x1b[K"
_BAR_WIDTH = 24
_SETTING = re.compile(r"`([a-z_]+)(?:='?([\w-]+)'?)?`")  # as the library names one: `ainterp='NN'`
_FLAGS = {"like": "--master", "format": "--from", "four_d": "--4d", "ras=False": "--lps"}


def native_flag(name: str, value: str | None) -> str:
    """How the native commands spell one of Python's arguments."""
    if value == "False":
        return _FLAGS.get(f"{name}=False", f"--no-{name}")
    flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
    return flag if value in (None, "True") else f"{flag} {value}"


class MessagePrinter:
    """Prints the library's messages, with settings spelt as the running dialect spells them."""

    def __init__(self) -> None:
        self.level, self.notes_are_output = logging.INFO, False
        self._said: set[str] = set()
        self.spell: Callable[[str, str | None], str] = native_flag

    def say(self, message: str) -> None:
        message = _SETTING.sub(lambda setting: self.spell(setting[1], setting[2]), message)
        is_note = not message.startswith(("warning:", "error:", "handing "))
        stream = sys.stdout if self.notes_are_output and is_note else sys.stderr
        print(f"{_CLEAR_LINE * stream.isatty()}voxwarp: {message}", file=stream)

    def say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            self.say(message)

    def emit(self, record: logging.LogRecord) -> None:
        if record.name != progress_log.name:
            if record.__dict__.get("is_note") is False:
                self.say_once(f"warning: {record.msg}")
            elif (logging.INFO if record.__dict__.get("is_note") else record.levelno) >= self.level:
                (self.say if record.levelno == logging.DEBUG else self.say_once)(str(record.msg))
        elif sys.stderr.isatty() and self.level <= logging.INFO:
            done, columns = min(max(record.__dict__["fraction"], 0), 1), 80
            with contextlib.suppress(OSError, ValueError):
                columns = os.get_terminal_size(sys.stderr.fileno()).columns or columns
            line = f"[{'#' * round(_BAR_WIDTH * done):<{_BAR_WIDTH}}] {done:4.0%} {record.msg}"
            print(_CLEAR_LINE + line[: columns - 1], end="", file=sys.stderr, flush=True)


# Each command has its own, also where one process runs several at once.
_voice: contextvars.ContextVar[MessagePrinter | None] = contextvars.ContextVar("voice", default=None)


class _Relay(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if voice := _voice.get():
            voice.emit(record)


def set_verbosity(verbose: bool, quiet: bool, notes_are_output: bool = False) -> None:
    """ANTs' programs write what they are doing to standard output."""
    if voice := _voice.get():
        voice.notes_are_output = notes_are_output
        voice.level = logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO


def show(contents: str | bytes) -> None:
    """A result, on standard output. Bytes of an old code page pass through unchanged."""
    sys.stdout.flush()
    if isinstance(contents, bytes) and hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(contents)
    else:
        sys.stdout.write(os.fsdecode(contents).encode(errors="replace").decode())


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    (_voice.get() or MessagePrinter()).say_once(f"warning: {message}")


@contextlib.contextmanager
def _relaying() -> Iterator[None]:
    relay, level = _Relay(), log.level
    log.addHandler(relay)
    log.setLevel(logging.DEBUG)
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
    with contextlib.nullcontext() if warnings.showwarning is _show_warning else _relaying():
        token = _voice.set(voice := MessagePrinter())
        try:
            yield voice
        finally:
            _voice.reset(token)
            print(_CLEAR_LINE * sys.stderr.isatty(), end="", file=sys.stderr)
