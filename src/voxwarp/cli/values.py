"""Options that take no value or several, which Typer cannot declare."""

import re

# The options of `fmriprep` that may stand alone, each with the pattern of a word that is its value.
_OPTIONAL = {"--mask": r"|.*\.(nii|HEAD|mg[hz]|hdr)(\.gz)?", "--plot": r"|.*\.(png|pdf|svg|jpg)"}


def with_one_value_each(words: list[str]) -> list[str]:
    """Return a command line in which every option has one word for its value.

    That rewrites `blur --add 6 6 0`; and for `fmriprep`, `--participant-label 01 02` and a bare `--mask` or
    `--plot`.
    """
    is_study = words[:1] == ["fmriprep"]
    # Only if its three folders come first can no later word be one of them.
    folders_come_first = len(words) > 3 and not any(word.startswith("-") for word in words[1:4])
    done, place = words[:1], 1
    while place < len(words):
        word = words[place]
        place += 1
        values = _values_from(words, place) if word.startswith("--") else []
        if word == "--add" and len(values) >= 3 and all(re.fullmatch(r"[\d.]+", one) for one in values[:3]):
            done += [word, ",".join(values[:3])]
            place += 3
        elif is_study and word in _OPTIONAL and not (values and re.fullmatch(_OPTIONAL[word], values[0])):
            from voxwarp.jobs.fmriprep.request import BARE

            done += [word, BARE]
        elif is_study and word == "--participant-label" and folders_come_first:
            done += [f"{word}={value}" for value in values or [""]]
            place += len(values)
        else:
            done.append(word)
    return done


def _values_from(words: list[str], start: int) -> list[str]:
    """Return the words from `start` up to the next option."""
    end = next((n for n in range(start, len(words)) if words[n].startswith("-")), len(words))
    return words[start:end]
