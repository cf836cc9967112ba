"""What the user sees on standard error: notes, warnings, and progress on a terminal."""

import contextlib
import logging
import shutil
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from voxwarp.errors import VoxwarpWarning, log, progress_log

_CLEAR_LINE = "\r\x1b[K"
_BAR_WIDTH = 24


def say(message: str) -> None:
    print(f"{_CLEAR_LINE * sys.stderr.isatty()}voxwarp: {message}", file=sys.stderr)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name != progress_log.name:
            say(str(record.msg))
        elif sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
            share = min(max(record.__dict__["share"], 0), 1)
            line = f"[{'#' * round(_BAR_WIDTH * share):<{_BAR_WIDTH}}] {share:4.0%} {record.msg}"
            print(
                _CLEAR_LINE + line[: shutil.get_terminal_size().columns - 1],
                end="",
                file=sys.stderr,
                flush=True,
            )


def set_verbosity(verbose: bool, quiet: bool) -> None:
    log.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)


@contextlib.contextmanager
def attached() -> Iterator[None]:
    """Show the library's messages while a command runs, each warning once."""
    handler, level, seen = _Handler(), log.level, set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    log.addHandler(handler)
    set_verbosity(False, False)
    progress_log.setLevel(logging.DEBUG)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", VoxwarpWarning)
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        progress_log.setLevel(logging.NOTSET)
        print(_CLEAR_LINE * sys.stderr.isatty(), end="", file=sys.stderr)
