"""Reading an AFNI command line by a table of its options."""

import contextlib
import os
import re
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from voxwarp.cli.invocation import warn_if_repeated
from voxwarp.cli.names import AFNI_PROGRAMS
from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.messages import Speller, note

Rest = deque[str]  # the words not yet read
Given = dict[str, Any]  # each option's value, by its key
POSITIONAL = "words"  # the key of those that follow no option
_OWN_VARIABLES = ("VOXWARP_DEVICE", "OMP_NUM_THREADS")  # -D may set these too


@frozen
class Option:
    """`spellings` are AFNI's; the part after a | is free, as AFNI compares only what is before it."""

    spellings: str
    key: str  # where its value goes; "" for one that is accepted and ignored
    help: str
    values: str = ""  # how the help shows them; ends in ... where several may follow
    convert: Callable[[str], Any] = str
    sets: Given | None = None  # what else it sets; an option with no value sets its key to True
    custom: Callable[[str, Rest], Given] | None = None  # for optional values
    only_once: bool = False  # AFNI refuses a second one, or lacks the option; of the others it takes the last

    def matches(self, word: str) -> bool:
        return any(
            word.lower().startswith(needed.lower()) if bar else word.lower() == needed.lower()
            for needed, bar, _ in (spelling.partition("|") for spelling in self.spellings.split())
        )

    @property
    def names(self) -> list[str]:
        return self.spellings.replace("|", "").split()


@frozen
class Program:
    summary: str
    example: str
    options: tuple[Option, ...]
    required: tuple[str, ...] = ()  # options that must be given
    needs: str = ""  # what to ask for when nothing positional is given


COMMON = (
    Option("-overwrite", "overwrite", "Replace outputs that exist."),
    Option(
        "-verb|ose",
        "verbose",
        "Also report steps and residuals. Give it twice for more.",
        sets={"quiet": False},
    ),
    Option("-quiet", "quiet", "Report only warnings and errors."),
    Option(
        "-device", "device", "auto, cuda, cuda:N, cpu or numpy; also as --device.", "name", only_once=True
    ),
    Option("-threads", "threads", "CPU threads; also as --threads.", "n", int, only_once=True),
    Option("-echo_edu", "", "Print the command line."),
    Option("-skip_afnirc", "", "Do not read AFNI_ settings from ~/.afnirc."),
)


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
        f"This runs voxwarp {AFNI_PROGRAMS[name]}; see its --help.",
    ]
    return "\n".join(lines)


def speller(program: Program) -> Speller:
    """Return how a program spells each field of its request that one of its options sets."""

    def spell(name: str, value: str | None) -> str | None:
        for entry in (*program.options, *COMMON):
            if value == "False" and (entry.sets or {}).get(name) is False and not entry.values:
                return entry.names[0]
            if value != "False" and entry.key == name:
                return entry.names[0] if value in (None, "True") else f"{entry.names[0]} {value}"
        return None

    return spell


def _read_afnirc() -> dict[str, str]:
    """Return the settings in ~/.afnirc, which AFNI takes where the environment has none."""
    with contextlib.suppress(OSError), open(os.path.expanduser("~/.afnirc"), errors="replace") as file:
        settings = re.findall(r"^[ \t]*(AFNI_\w+)[ \t]*=[ \t]*([^\s\0]+)", file.read(), re.M)
        return dict(reversed(settings))  # the first of a name counts
    return {}


def _values(entry: Option, word: str, rest: Rest) -> list[Any]:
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
    return Unsupported(
        f"{name} has no option {word}; " + (f"did you mean {near[0]}?" if near else "see -help")
    )


def _option_for(name: str, word: str, options: Sequence[Option]) -> Option:
    matching = [entry for entry in options if entry.matches(word)]
    if not matching:
        raise _unknown(name, word, options)
    # A whole spelling wins, or -quiet would pass for -quintic.
    return next((entry for entry in matching if word.lower() in entry.names), matching[0])


def _take(entry: Option, word: str, rest: Rest, given: Given) -> None:
    if entry.custom:
        for key, value in entry.custom(word, rest).items():
            if key in given and key.startswith("warp"):
                raise VoxwarpError(f"{word} was given twice")
            given[key] = value
    elif entry.values.endswith("...") or entry.key in (POSITIONAL, "chain"):
        given.setdefault(entry.key, []).extend(_values(entry, word, rest))
    elif entry.values:
        (value,) = _values(entry, word, rest)
        if entry.only_once and entry.key in given:
            warn_if_repeated(entry.names[0], [given[entry.key], value])
        given[entry.key] = value
    elif entry.key == "verbose":
        given["verbose"] = given.get("verbose", 0) + 1
    else:
        given[entry.key] = True
    given.update(entry.sets or {})


def parse(name: str, program: Program, words: Sequence[str]) -> tuple[Given, dict[str, str]]:
    """Return a command line's options, and its environment with the settings of ~/.afnirc and
    -DNAME=VALUE.
    """
    options, rest, seen = (*program.options, *COMMON), deque(words), set()
    given: Given = {}
    environment = ({} if "-skip_afnirc" in words else _read_afnirc()) | dict(os.environ)
    if "-echo_edu" in words:
        echoed = " ".join(word for word in (name, *words) if word != "-echo_edu")
        print(f"\n+++ Command Echo:\n   {echoed} \n")
    while rest:
        word = rest.popleft()
        if setting := re.fullmatch(r"-D(\w+)=(.*)", word):
            environment[setting[1]] = setting[2]
            if not setting[1].startswith("AFNI_") and setting[1] not in _OWN_VARIABLES:
                note(f"-D{setting[1]} has no effect on voxwarp itself; set it in the environment")
        elif word == "-" and not program.needs:
            continue  # it only ends a list
        elif not word.startswith("-") or word == "-":
            if not program.needs:
                raise VoxwarpError(f"{name} does not expect '{word}' here; see -help")
            given.setdefault(POSITIONAL, []).append(word)
        else:
            if word.startswith("--"):
                word, equals, value = word[1:].partition("=")
                if equals:
                    rest.appendleft(value)
            entry = _option_for(name, word, options)
            seen.add(entry.names[0])
            _take(entry, word, rest, given)
    for choices in program.required:
        if seen.isdisjoint(choices.split(" or ")):
            raise VoxwarpError(f"{name} needs {choices}; see -help")
    if program.needs and not any(key == POSITIONAL or key.startswith("warp") for key in given):
        raise VoxwarpError(f"{name} needs {program.needs}; see -help")
    given.pop("", None)
    return given, environment
