"""A file of jobs, read as a shell would read it but with nothing expanded."""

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
# Escaped characters and quoted text, then the start of a comment or a closing backslash.
_PIECE = re.compile(r"""\\.|'[^']*(?:'|(?=\\$))|"(?:\\.|[^"\\])*"?|(?<!\S)#.*|\\$""")


@dataclass(frozen=True)
class ListedJob:
    line: int
    arguments: tuple[str, ...]
    problem: str = ""  # why it cannot run
    apply_request: str = (
        ""  # for a study's run, the fields of its request as JSON; `arguments` then only name it
    )


def _joined_lines(lines: list[str]) -> Iterator[tuple[int, str]]:
    start, text = 1, ""
    for number, line in enumerate([*lines, ""], 1):
        text += line.strip().replace("\xa0", " ")
        if _PIECE.findall(text)[-1:] == ["\\"]:
            text = text[:-1] + " "
        else:
            yield start, text
            start, text = number + 1, ""


def _words(text: str) -> list[str]:
    """Quotes group words as in a shell, and a word that starts with # begins a comment."""
    text = text.strip(",;\t ")
    stream, words = io.StringIO(text), []
    lexer = shlex.shlex(stream, posix=True)
    lexer.whitespace_split, lexer.commenters = True, ""
    while not _COMMENT.match(text, stream.tell()) and (word := lexer.get_token()) is not None:
        words.append(word)
    # A spreadsheet puts quotes round the whole line.
    return _words(words[0]) if len(words) == 1 and text.startswith('"') and " " in words[0] else words


def read_jobs(path: Path, commands: Collection[str]) -> list[ListedJob]:
    jobs: list[ListedJob] = []
    for line, text in _joined_lines(read_lines(str(path))):
        try:
            words = _words(text)
        except ValueError as error:
            jobs.append(ListedJob(line, (text,), f"{path}, line {line}: {str(error).lower()}"))
            continue
        arguments = tuple(words[words[:1] == ["voxwarp"] :])
        if arguments and arguments[0] in commands:
            jobs.append(ListedJob(line, arguments))
        elif words and not jobs and not re.search(r"voxwarp|\s-|\.[a-zA-Z1]", text):
            note(f"{path}, line {line}: taken for a title")
        elif words:
            jobs.append(
                ListedJob(line, arguments, f"{path}, line {line}: is not a command that a batch can run")
            )
    if not jobs:
        raise VoxwarpError(f"{path}: holds no jobs")
    return jobs
