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
POSITIONAL = "words"  # the key of the words that follow no option
_NOT_FILES = ("device", "space")  # options that take a name of another kind
_OWN_VARIABLES = ("VOXWARP_DEVICE", "OMP_NUM_THREADS")  # -D may set these, besides AFNI's
_SETTING = re.compile(r"-D(\w+)=(.*)")
_AFNIRC_LINE = re.compile(r"^[ \t]*(AFNI_\w+)[ \t]*=[ \t]*([^\s\0]+)", re.M)


@frozen
class Option:
    """One option of an AFNI program: how it is spelt, and what it sets.

    Spaces separate its `spellings`. AFNI compares only the part of a spelling before a |, so "-pref|ix" is
    matched by every word that starts with -pref.
    """

    spellings: str
    key: str  # where its value goes; "" if it is ignored, or if only `sets` or `custom` gives it an effect
    help: str
    values: str = ""  # how the help shows them; ends in ... where several may follow
    convert: Callable[[str], Any] = str  # from each word to its value
    sets: Given | None = None  # what else it sets; an option with no value sets its key to True
    # Reads an option that fits no pattern. It takes the option's word and those after it, removes the ones
    # that it uses, and returns what they set.
    custom: Callable[[str, Rest], Given] | None = None
    # Warn if it is repeated with another value. That is for options which AFNI refuses twice, or lacks. Of
    # the others AFNI takes the last without a word.
    only_once: bool = False

    def matches(self, word: str) -> bool:
        """Return whether `word` is one of its spellings, in any case."""
        word = word.lower()
        for spelling in self.spellings.lower().split():
            start, bar, _ = spelling.partition("|")
            if word == start or (bar and word.startswith(start)):
                return True
        return False

    @property
    def names(self) -> list[str]:
        """Its spellings in full. The first is the one that help and messages use."""
        return self.spellings.replace("|", "").split()

    @property
    def takes_several(self) -> bool:
        """Whether it takes every word up to the next option."""
        return self.values.endswith("...")


@frozen
class Program:
    """The help and the options of one of AFNI's programs."""

    summary: str
    example: str  # the words after the program's name
    options: tuple[Option, ...]  # besides COMMON
    required: tuple[str, ...] = ()  # options that must be given; "-a or -b" is satisfied by either
    needs: str = ""  # what to ask for when no positional word is given; "" if it takes none
    only_with: str = ""  # the option that marks voxwarp's one use of a program that has others


# The options that every program takes.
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
    """Return whether a command line is empty, or has an option for help anywhere in it."""
    return not words or bool({"-help", "-h", "-HELP", "--help"} & set(words))


def refuse_other_uses(name: str, program: Program, words: Sequence[str]) -> None:
    """Refuse, in a way that a shim hands on, a call that lacks the program's `only_with`."""
    for option in program.options:
        if option.names[0] == program.only_with and not any(map(option.matches, words)):
            raise Unsupported(f"voxwarp does the work of {name} only with {program.only_with}")


def help_text(name: str, program: Program) -> str:
    """Return what -help prints for the program called `name`."""
    lines = [f"Usage: voxwarp {name} [options] {program.needs}".rstrip(), "", program.summary, "", "Options:"]
    for option in (*program.options, *COMMON):
        first, *others = option.names
        usage = f"{first} {option.values}"
        also = f" Also {', '.join(others)}." if others else ""
        lines.append(f"  {usage:<22} {option.help}{also}")
    lines += [
        "",
        "Example:",
        f"  voxwarp {name} {program.example}",
        "",
        f"This runs voxwarp {AFNI_PROGRAMS[name]}; see its --help.",
    ]
    return "\n".join(lines)


def speller(program: Program) -> Speller:
    """Return a function that spells a request's field, with any value, as the program's option for it."""

    def spell(name: str, value: str | None) -> str | None:
        for option in (*program.options, *COMMON):
            flag = option.names[0]
            if value == "False":
                turns_it_off = (option.sets or {}).get(name) is False
                if turns_it_off and not option.values:
                    return flag
            elif option.key == name:
                return flag if value in (None, "True") else f"{flag} {value}"
        return None

    return spell


def _read_afnirc() -> dict[str, str]:
    """Return the settings in ~/.afnirc, which AFNI takes where the environment has none."""
    with contextlib.suppress(OSError), open(os.path.expanduser("~/.afnirc"), errors="replace") as file:
        settings = _AFNIRC_LINE.findall(file.read())
        return dict(reversed(settings))  # of two with one name, the first counts
    return {}


def _take_values(option: Option, word: str, rest: Rest) -> list[Any]:
    """Remove an option's values from the front of `rest`, and return them converted.

    `word` is the option as it was typed. A single value may start with a dash, but a list ends at one.
    """
    if not rest or (option.takes_several and rest[0].startswith("-")):
        raise VoxwarpError(f"{word} needs a value")
    values = [rest.popleft()]
    if option.takes_several:
        while rest and not rest[0].startswith("-"):
            values.append(rest.popleft())
    if "" in values and option.values.rstrip(".") in ("file", "name") and option.key not in _NOT_FILES:
        raise VoxwarpError(f"{word} is empty, where a file's name is needed")
    try:
        return [option.convert(value) for value in values]
    except (ValueError, OverflowError):
        raise VoxwarpError(f"{word} cannot be '{values[0]}'") from None


def _unknown_option(name: str, word: str, options: Sequence[Option]) -> VoxwarpError:
    """Return the refusal of an option that the program `name` lacks, with the nearest that it has."""
    import difflib

    spellings = [spelling for option in options for spelling in option.names]
    nearest = difflib.get_close_matches(word, spellings, n=1)
    advice = f"did you mean {nearest[0]}?" if nearest else "see -help"
    return Unsupported(f"voxwarp's {name} has no option {word}; {advice}")


def _option_for(name: str, word: str, options: Sequence[Option]) -> Option:
    """Return the option of the program `name` that `word` spells, or refuse the word."""
    matching = [option for option in options if option.matches(word)]
    if not matching:
        raise _unknown_option(name, word, options)
    # A whole spelling wins, or -quiet would pass for -quintic.
    for option in matching:
        if word.lower() in option.names:
            return option
    return matching[0]


def _is_numbered_warp(key: str) -> bool:
    """Return whether a key is that of one of 3dNwarpCat's -warp1 to -warp99."""
    return key.startswith("warp") and key.removeprefix("warp").isdecimal()


def _take_option(option: Option, word: str, rest: Rest, given: Given, is_repeat: bool) -> None:
    """Remove an option's values from the front of `rest`, and add all that it sets to `given`."""
    if option.custom:
        for key, value in option.custom(word, rest).items():
            if key in given and _is_numbered_warp(key):
                raise VoxwarpError(f"{word} was given twice")
            given[key] = value
    elif option.takes_several or option.key in (POSITIONAL, "chain"):  # a repeat adds to these
        given.setdefault(option.key, []).extend(_take_values(option, word, rest))
    elif option.values:
        (value,) = _take_values(option, word, rest)
        if option.only_once and is_repeat:
            warn_if_repeated(option.names[0], [given[option.key], value])
        given[option.key] = value
    elif option.key == "verbose":
        given["verbose"] = given.get("verbose", 0) + 1
    else:
        given[option.key] = True
    given.update(option.sets or {})


def _refuse_missing(name: str, program: Program, seen: set[str], given: Given) -> None:
    """Refuse a command line that lacks a required option, or the positional words that its program needs.

    `seen` has the first name of each option that was given.
    """
    for choices in program.required:
        if seen.isdisjoint(choices.split(" or ")):
            raise VoxwarpError(f"{name} needs {choices}; see -help")
    has_input = POSITIONAL in given or any(_is_numbered_warp(key) for key in given)
    if program.needs and not has_input:
        raise VoxwarpError(f"{name} needs {program.needs}; see -help")


def parse(name: str, program: Program, words: Sequence[str]) -> tuple[Given, dict[str, str]]:
    """Return the options on a command line, and the environment that it should run with.

    `words` follow the program's `name`. In the environment, -DNAME=VALUE wins over this process's variables,
    and those win over ~/.afnirc.
    """
    options = (*program.options, *COMMON)
    environment = dict(os.environ)
    if "-skip_afnirc" not in words:
        environment = _read_afnirc() | environment
    if "-echo_edu" in words:
        echoed = " ".join(word for word in (name, *words) if word != "-echo_edu")
        print(f"\n+++ Command Echo:\n   {echoed} \n")
    given: Given = {}
    seen = set()
    rest = deque(words)
    while rest:
        word = rest.popleft()
        setting = _SETTING.fullmatch(word)
        if setting:
            variable, value = setting.groups()
            environment[variable] = value
            if not variable.startswith("AFNI_") and variable not in _OWN_VARIABLES:
                note(f"-D{variable} has no effect on voxwarp itself; set it in the environment")
        elif word == "-" and not program.needs:
            continue  # it only ends a list
        elif not word.startswith("-") or word == "-":
            if not program.needs:
                raise VoxwarpError(f"{name} does not expect '{word}' here; see -help")
            given.setdefault(POSITIONAL, []).append(word)
        else:
            if word.startswith("--"):  # read --name=value as -name value
                word, equals, value = word[1:].partition("=")
                if equals:
                    rest.appendleft(value)
            if program.only_with and not any(option.matches(word) for option in options):
                raise Unsupported(f"voxwarp does not take {word} with {name} {program.only_with}")
            option = _option_for(name, word, options)
            _take_option(option, word, rest, given, is_repeat=option.names[0] in seen)
            seen.add(option.names[0])
    _refuse_missing(name, program, seen, given)
    given.pop("", None)  # set by the options that have no key
    return given, environment
