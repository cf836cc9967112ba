"""Catching AFNI's habit of one dash on a native command, where -overwrite would mean -o verwrite."""

import re
import sys
from collections.abc import Sequence
from typing import Any

USAGE_STATUS = 2
SHORTEST_ABBREVIATION = 3  # letters: -out is --output, and -ou is a file named u
# AFNI's names that are not simply a native option's.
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
    letters = word[1:].partition("=")[0].lower()
    if len(letters) < SHORTEST_ABBREVIATION and f"--{letters}" not in long_options:
        return None
    matches = [
        option
        for option in sorted(long_options, key=len)
        if option.startswith(f"--{letters.replace('_', '-')}")
    ]
    renamed = [
        native for name, native in _AFNI_NAMES.items() if name.startswith(letters) and native in long_options
    ]
    return next(iter(matches + renamed), None)


def refuse_single_dashes(command: str, parameters: Sequence[Any], words: Sequence[str]) -> None:
    """Exits with a usage error.

    Short options may still be run together, or onto a value, as in -vq or -oout.nii.
    """
    options = {name: p for p in parameters for name in (*p.opts, *p.secondary_opts) if name.startswith("-")}
    long_options, rest = ["--help", *(name for name in options if name.startswith("--"))], iter(words)
    for word in rest:
        if word == "--":
            return
        if word in options and not options[word].is_flag:
            next(rest, None)
        elif re.fullmatch(r"-\w[\w-]+(=.*)?", word, re.S):
            spelling = _long_spelling(word, long_options)
            if spelling or (word[:2] not in options and word[1].isalpha() and word[1] != "h"):
                advice = f"write {spelling}" if spelling else f"see voxwarp {command} --help"
                print(
                    f"voxwarp: error: {command} has no option {word}: long options take two dashes; {advice}",
                    file=sys.stderr,
                )
                sys.exit(USAGE_STATUS)
