"""Reading a file of jobs as a shell would, but with nothing expanded."""

import io
import re
import shlex
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from voxwarp.errors import VoxwarpError
from voxwarp.io.text import read_lines
from voxwarp.messages import note

_COMMENT = re.compile(r"\s*#")
# The pieces of a line that decide whether a backslash at its end continues it.
_PIECE = re.compile(
    r"""
      \\.                    # an escaped character
    | '[^']*(?:'|(?=\\$))    # text in single quotes, which may still be open at that backslash
    | "(?:\\.|[^"\\])*"?     # text in double quotes, which may be open too
    | (?<!\S)\#.*            # a comment
    | \\$                    # the backslash itself
    """,
    re.VERBOSE,
)
# A title holds none of these: the program's name, an option, or the ending of a file's name.
_SIGN_OF_A_COMMAND = re.compile(r"voxwarp|\s-|\.[a-zA-Z1]")


@dataclass(frozen=True)
class ListedJob:
    """One job of a batch, as its list gives it."""

    line: int  # where it starts, counted from 1
    arguments: tuple[str, ...]  # the command line, after "voxwarp"
    problem: str = ""  # why it cannot run
    # For a study's run, its request's fields and its `Beside`, as JSON. `arguments` then only name the job.
    apply_request: str = ""
    must_run: bool = False  # even if it is finished


def _is_continued(text: str) -> bool:
    """Return whether `text` ends in a backslash that is neither escaped nor in a comment."""
    pieces = _PIECE.findall(text)
    return bool(pieces) and pieces[-1] == "\\"


def _joined_lines(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Yield the number of each line and its text, joined to the lines that a backslash continues it onto."""
    start = 1
    text = ""
    for number, line in enumerate([*lines, ""], 1):  # the empty line ends a last one that is continued
        text += line.strip().replace("\N{NO-BREAK SPACE}", " ")
        if _is_continued(text):
            text = text[:-1] + " "
        else:
            yield start, text
            start = number + 1
            text = ""


def _words(text: str) -> list[str]:
    """Split a line into words as a shell does. Raise ValueError for a quote or an escape that is unfinished.

    A word that starts with # begins a comment. A spreadsheet's separators at either end are dropped.
    """
    text = text.strip(",;\t ")
    stream = io.StringIO(text)
    lexer = shlex.shlex(stream, posix=True)
    lexer.whitespace_split = True
    lexer.commenters = ""  # shlex would also start a comment at a # inside a word
    words = []
    while not _COMMENT.match(text, stream.tell()):
        word = lexer.get_token()
        if word is None:
            break
        words.append(word)
    # A spreadsheet puts quotes round the whole line.
    if len(words) == 1 and text.startswith('"') and " " in words[0]:
        return _words(words[0])
    return words


def read_jobs(path: Path, commands: Collection[str]) -> list[ListedJob]:
    """Return the jobs that a file lists, or refuse it if there are none.

    A job starts with one of `commands`, with or without "voxwarp" before it. Comments, empty lines and titles
    above the first job are skipped. Any other line gives a job with a `problem`, so that the rest still run.
    """
    jobs: list[ListedJob] = []
    for line, text in _joined_lines(read_lines(str(path))):
        place = f"{path}, line {line}"
        try:
            words = _words(text)
        except ValueError as error:
            jobs.append(ListedJob(line, (text,), problem=f"{place}: {str(error).lower()}"))
            continue
        if not words:
            continue
        arguments = tuple(words[1:] if words[0] == "voxwarp" else words)
        if arguments and arguments[0] in commands:
            jobs.append(ListedJob(line, arguments))
        elif not jobs and not _SIGN_OF_A_COMMAND.search(text):
            note(f"{place}: taken for a title")
        else:
            jobs.append(ListedJob(line, arguments, problem=f"{place}: is not a command that a batch can run"))
    if not jobs:
        raise VoxwarpError(f"{path}: holds no jobs")
    return jobs
