"""A file of jobs, and the record of those that have finished."""

import io
import json
import os
import re
import shlex
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from voxwarp.errors import VoxwarpError, log, warn
from voxwarp.io.text import read_lines

RECORD_VERSION = 1
_COMMENT = re.compile(r"\s*#")


@dataclass(frozen=True)
class Job:
    line: int
    arguments: tuple[str, ...]
    problem: str = ""  # why it cannot run


def _joined_lines(lines: list[str]) -> Iterator[tuple[int, str]]:
    start, text = 1, ""
    for number, line in enumerate([*lines, ""], 1):
        text += line.strip().replace("\xa0", " ")
        if text.endswith("\\") and not text.startswith("#"):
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


def read_jobs(path: Path, commands: Collection[str]) -> list[Job]:
    jobs: list[Job] = []
    for line, text in _joined_lines(read_lines(str(path))):
        try:
            words = _words(text)
        except ValueError as error:
            jobs.append(Job(line, (text,), f"{path}, line {line}: {str(error).lower()}"))
            continue
        arguments = tuple(words[words[:1] == ["voxwarp"] :])
        if arguments and arguments[0] in commands:
            jobs.append(Job(line, arguments))
        elif words and not jobs and not re.search(r"voxwarp|\s-|\.[a-zA-Z1]", text):
            log.info(f"{path}, line {line}: taken for a title")
        elif words:
            jobs.append(Job(line, arguments, f"{path}, line {line}: is not a command that a batch can run"))
    if not jobs:
        raise VoxwarpError(f"{path}: holds no jobs")
    return jobs


class Record:
    """JOBS.done: a line of JSON for each finished job, with its folder, arguments and outputs."""

    def __init__(self, jobs_file: Path) -> None:
        self._path, self._folder = Path(f"{jobs_file}.done"), os.getcwd()
        self._outputs: dict[tuple[str, ...], list[str]] = {}
        for line in read_lines(str(self._path)) if self._path.exists() else ():
            try:
                entry = json.loads(line)
                if entry["folder"] == self._folder:
                    self._outputs[tuple(entry["arguments"])] = list(map(str, entry["outputs"]))
            except (ValueError, KeyError, TypeError):
                continue  # a line that a kill cut short; its job runs again

    def is_finished(self, job: Job) -> bool:
        return job.arguments in self._outputs and all(map(os.path.exists, self._outputs[job.arguments]))

    def add(self, job: Job, outputs: list[str]) -> None:
        entry = {
            "version": RECORD_VERSION,
            "folder": self._folder,
            "arguments": job.arguments,
            "outputs": outputs,
        }
        try:
            with self._path.open("a") as file:
                file.write(f"\n{json.dumps(entry)}")
        except OSError as error:
            warn(
                f"{self._path}: cannot be written ({error.strerror}), "
                "so finished jobs cannot be skipped later"
            )
