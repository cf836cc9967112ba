"""Catching AFNI's habit of one dash on a native command, where -overwrite would mean -o verwrite."""

import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

USAGE_STATUS = 2
SHORTEST_ABBREVIATION = 3  # letters: -out is --output, and -ou is a file named u
_LOOKS_LONG = re.compile(r"-\w[\w-]+(=.*)?", re.S)  # one dash, two or more characters, and perhaps =VALUE
# AFNI's options whose native counterparts have other names.
_AFNI_NAMES = {
    "prefix": "--output",
    "nwarp": "--warp",
    "qwarp": "--warp",
    "iwarp": "--inverse",
    "wprefix": "--save-warp",
    "newgrid": "--dxyz",
    "expad": "--pad",
    "wsinc5": "--interp",
    "quintic": "--interp",
    "nodetrend": "--no-detrend",
    "maxite": "--max-steps",
    "fwhmxy": "--planar",
}


def _long_spelling(word: str, long_options: Sequence[str]) -> str | None:
    """Return the long option that a word with one dash probably means, or None.

    That is the shortest one that starts with the word's letters. Failing that, it is the counterpart of an
    option of AFNI's that does.
    """
    letters = word[1:].partition("=")[0].lower()
    if len(letters) < SHORTEST_ABBREVIATION and f"--{letters}" not in long_options:
        return None
    start = f"--{letters.replace('_', '-')}"
    matches = [option for option in long_options if option.startswith(start)]
    if matches:
        return min(matches, key=len)
    for afni_name, native in _AFNI_NAMES.items():
        if afni_name.startswith(letters) and native in long_options:
            return native
    return None


def _refuse(command: str, word: str, advice: str) -> NoReturn:
    message = f"{command} has no option {word}: long options take two dashes; {advice}"
    print(f"voxwarp: error: {message}", file=sys.stderr)
    sys.exit(USAGE_STATUS)


def refuse_single_dashes(command: str, parameters: Sequence[Any], words: Sequence[str]) -> None:
    """Exit with a usage error if one of the words is a long option written with one dash.

    `parameters` are the command's, as Typer holds them. Short options may still be run together, or onto a
    value, as in -vq or -oout.nii.
    """
    options = {}
    for parameter in parameters:
        for name in (*parameter.opts, *parameter.secondary_opts):
            if name.startswith("-"):
                options[name] = parameter
    long_options = ["--help", *(name for name in options if name.startswith("--"))]
    rest = iter(words)
    for word in rest:
        if word == "--":
            return
        if word in options and not options[word].is_flag:
            next(rest, None)  # its value, which may start with a dash
        elif _LOOKS_LONG.fullmatch(word):
            spelling = _long_spelling(word, long_options)
            if spelling:
                _refuse(command, word, f"write {spelling}")
            starts_with_short_option = word[:2] in options or word[:2] == "-h"
            if word[1].isalpha() and not starts_with_short_option:
                _refuse(command, word, f"see voxwarp {command} --help")
