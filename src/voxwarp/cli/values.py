"""Options that take no value or several, which Typer cannot declare."""

import itertools
import re

_OPTIONAL = {"--mask": r".*\.(nii|HEAD|mg[hz]|hdr)(\.gz)?", "--plot": r".*\.(png|pdf|svg|jpg)"}


def with_one_value_each(words: list[str]) -> list[str]:
    """`blur --add 6 6 0`; and for `fmriprep`, `--participant-label 01 02` and a bare `--mask` or `--plot`."""
    done, rest = words[:1], words[1:]
    while plain := list(itertools.takewhile(lambda word: not word.startswith("-"), rest)) or rest[:1]:
        *passed, word = plain  # a glob can give thousands of words, so they are taken a run at a time
        done, rest = done + passed, rest[len(plain) :]
        values = list(itertools.takewhile(lambda value: not value.startswith("-"), rest))
        if (
            word == "--add"
            and len(values) >= 3
            and all(re.fullmatch(r"[\d.]+", value) for value in values[:3])
        ):
            done, rest = [*done, word, ",".join(values[:3])], rest[3:]
        elif (
            words[0] == "fmriprep"
            and word in _OPTIONAL
            and not re.fullmatch(_OPTIONAL[word], "".join(values[:1]))
        ):
            done.append(f"{word}=")
        elif words[0] == "fmriprep" and word == "--participant-label" and _has_folders(done[1:4]):
            done, rest = [*done, *(f"{word}={value}" for value in values or [""])], rest[len(values) :]
        else:
            done.append(word)
    return done


def _has_folders(before: list[str]) -> bool:
    """Whether the three come first, so that no later word can be one."""
    return len(before) >= 3 and not any(word.startswith("-") for word in before[:3])
