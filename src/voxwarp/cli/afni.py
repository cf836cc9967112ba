"""Turning an AFNI command line into one for the Typer commands, by a table."""

import contextlib
import os
import re
import shlex
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from voxwarp.errors import VoxwarpError

Rest = deque[str]  # the words not yet read


@dataclass(frozen=True)
class Option:
    """`spellings` are AFNI's; the part after a | is free, as AFNI compares only what is before it.

    `native` lists the words it becomes, with {} for its value. A word with no -- is positional.
    """

    spellings: str
    native: str
    help: str
    values: str = ""  # how the help shows them; ends in ... where several may follow
    convert: Callable[[str], str] = str
    custom: Callable[[str, Rest], list[str]] | None = None  # for optional values

    def matches(self, word: str) -> bool:
        return any(
            word.lower().startswith(needed.lower()) if bar else word.lower() == needed.lower()
            for needed, bar, _ in (spelling.partition("|") for spelling in self.spellings.split())
        )

    @property
    def names(self) -> list[str]:
        return self.spellings.replace("|", "").split()


@dataclass(frozen=True)
class Program:
    command: str
    summary: str
    example: str
    options: tuple[Option, ...]
    defaults: str = ""  # native words, which later ones override
    required: tuple[str, ...] = ()  # options that must be given
    needs: str = ""  # what to ask for when nothing positional is given


COMMON = (
    Option("-overwrite", "--overwrite", "Replace outputs that exist."),
    Option("-verb|ose", "--verbose", "Also report steps and residuals."),
    Option("-quiet", "--quiet", "Report only warnings and errors."),
    Option("-device", "--device={}", "auto, cuda, cuda:N, cpu or numpy; also as --device.", "name"),
    Option("-threads", "--threads={}", "CPU threads; also as --threads.", "n"),
    Option("-echo_edu", "", "Print the command line."),
    Option("-skip_afnirc", "", "Do not read AFNI_ settings from ~/.afnirc."),
)
NUMBERED = "\0"  # marks a positional word that carries its place, as from -warp2


def asks_for_help(words: Sequence[str]) -> bool:
    return not words or bool({"-help", "-h", "-HELP", "--help"} & set(words))


def help_text(name: str, program: Program) -> str:
    lines = [f"Usage: voxwarp {name} [options] {program.needs}".rstrip(), "", program.summary, "", "Options:"]
    for entry in (*program.options, *COMMON):
        first, *others = entry.names
        also = f" Also {', '.join(others)}." if others else ""
        lines.append(f"  {f'{first} {entry.values}':<22} {entry.help}{also}")
    lines += [
        "",
        "Example:",
        f"  voxwarp {name} {program.example}",
        "",
        f"This runs voxwarp {program.command}; see its --help.",
    ]
    return "\n".join(lines)


def _read_afnirc() -> None:
    """AFNI takes settings from this file where the environment has none."""
    with contextlib.suppress(OSError):
        text = Path(os.path.expanduser("~/.afnirc")).read_text(errors="replace")
        for name, value in re.findall(r"^[ \t]*(AFNI_\w+)[ \t]*=[ \t]*([^\s\0]+)", text, re.M):
            os.environ.setdefault(name, value)


def _values(entry: Option, word: str, rest: Rest) -> list[str]:
    several = entry.values.endswith("...")
    if not rest or (several and rest[0].startswith("-")):
        raise VoxwarpError(f"{word} needs a value")
    values = [rest.popleft()]
    while several and rest and not rest[0].startswith("-"):
        values.append(rest.popleft())
    try:
        return [entry.convert(value) for value in values]
    except (ValueError, OverflowError):
        raise VoxwarpError(f"{word} cannot be '{values[0]}'") from None


def _unknown(name: str, word: str, options: Sequence[Option]) -> VoxwarpError:
    import difflib

    near = difflib.get_close_matches(word, [spelling for entry in options for spelling in entry.names], 1)
    return VoxwarpError(
        f"{name} has no option {word}; " + (f"did you mean {near[0]}?" if near else "see -help")
    )


def translate(name: str, program: Program, words: Sequence[str]) -> list[str]:
    options, rest = (*program.options, *COMMON), deque(words)
    flags, positional, seen = program.defaults.split(), [], set()
    if "-skip_afnirc" not in words:
        _read_afnirc()
    if "-echo_edu" in words:
        echo = shlex.join([name, *(word for word in words if word != "-echo_edu")])
        print(f"\n+++ Command Echo:\n   {echo}\n")
    while rest:
        word = rest.popleft()
        if setting := re.fullmatch(r"-D(\w+)=(.*)", word):
            os.environ[setting[1]] = setting[2]
            continue
        if word == "-" and program.command == "apply":  # it only ends a list
            continue
        if not word.startswith("-") or word == "-":
            if not program.needs:
                raise VoxwarpError(f"{name} does not expect '{word}' here; see -help")
            positional.append(word)
            continue
        if word.startswith("--"):
            word, equals, value = word[1:].partition("=")
            rest.extendleft([value] * len(equals))
        # A whole spelling wins, or -quiet would pass for -quintic.
        matching = [entry for entry in options if entry.matches(word)]
        entry = next(
            (entry for entry in matching if word.lower() in entry.names), matching[0] if matching else None
        )
        if entry is None:
            raise _unknown(name, word, options)
        seen.add(entry.names[0])
        if entry.custom:
            made = [(part, part.startswith("--")) for part in entry.custom(word, rest)]
        else:
            values = _values(entry, word, rest) if entry.values else [""]
            made = [
                (part.replace("{}", v), part.startswith("--"))
                for v in values
                for part in entry.native.split()
            ]
        for part, is_flag in made:
            (flags if is_flag else positional).append(part)
    for choices in program.required:
        if seen.isdisjoint(choices.split(" or ")):
            raise VoxwarpError(f"{name} needs {choices}; see -help")
    if not positional:
        raise VoxwarpError(f"{name} needs {program.needs}; see -help")
    numbered = sorted(word for word in positional if word.startswith(NUMBERED))
    if len({word[:3] for word in numbered}) < len(numbered):
        raise VoxwarpError(f"{name} was given the same -warp number twice")
    ordered = [word[3:] for word in numbered] + [word for word in positional if not word.startswith(NUMBERED)]
    return [program.command, *flags, "--", *ordered]
