"""A group of subjects' files: listing them, pairing two lists, and naming their results apart."""

import functools
import itertools
import operator
import os
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from pathlib import Path

from voxwarp.errors import VoxwarpError
from voxwarp.io.images.names import locate, readings
from voxwarp.io.inputs import Inputs, PathLike
from voxwarp.messages import warn

_ENDING = re.compile(
    r"(?i)(\+(orig|acpc|tlrc)\.?)?(\.(HEAD|BRIK|nii|hdr|img|mg[hz]|aff12\.1D|1D|mat|txt|tfm|h5))?(\.gz|\.bz2)?$"
)


def matches_of(name: str, inputs: Inputs) -> list[str]:
    """Return the files that a wildcard stands for, with its selectors. Any other name has none."""
    path = readings(name)[-1].path
    if not re.search(r"[*?[]", path) or os.path.lexists(path):
        return []
    found = []
    for match in inputs.files.matches(path) or inputs.files.matches(f"{path.rstrip('.')}.HEAD"):
        dataset = locate(match)  # both files of a pair may match
        found.append((str(dataset[0].header) if dataset else match) + name[len(path) :])
    return list(dict.fromkeys(found))


def each_of(names: Sequence[PathLike], inputs: Inputs) -> list[str]:
    """Return one name for each subject, with any wildcards expanded."""
    files = []
    for name in (os.fspath(name) for name in names):
        found, path = matches_of(name, inputs), readings(name)[-1].path
        if not found and re.search(r"[*?]", path) and not os.path.lexists(path):
            raise VoxwarpError(f"{name}: no file matches this wildcard")
        files += found or [name]
    return files


def _own_words(names: Sequence[str]) -> list[set[Hashable]]:
    """Return the words, numbers and neighbouring pairs of them in each name, less those that all share."""
    # They are counted, or the 1 that every 1Warp has would hide that of sub-1.
    counts: list[Counter[Hashable]] = []
    for name in names:
        words = [word.lstrip("0") for word in re.findall(r"[^\W\d_]+|\d+", name)]
        counts.append(Counter([*words, *itertools.pairwise(words)]))
    shared = functools.reduce(operator.and_, counts)
    return [set(own - shared) for own in counts]


def _paired_by_name(subjects: Sequence[str], files: Sequence[str]) -> list[str] | None:
    """Return the file whose name is most like each subject's, or None unless each has its own."""
    holders: dict[Hashable, list[int]] = {}
    for number, words in enumerate(_own_words(files)):
        for word in words:
            holders.setdefault(word, []).append(number)
    chosen = []
    for words in _own_words(subjects):
        best = Counter(itertools.chain.from_iterable(holders.get(word, ()) for word in words)).most_common(2)
        if not best or (len(best) == 2 and best[0][1] == best[1][1]):
            return None
        chosen.append(best[0][0])
    return [files[number] for number in chosen] if len(set(chosen)) == len(files) else None


def one_for_each(subjects: Sequence[str], names: Sequence[PathLike], inputs: Inputs, what: str) -> list[str]:
    """Return the files, called `what`, that go with the subjects' own, in the same order.

    Two wildcards may sort their subjects differently, so a wildcard's matches are paired by their names.
    Files that the user listed keep their order.
    """
    files = each_of(names, inputs)
    if len(files) != len(subjects):
        raise VoxwarpError(f"there are {len(subjects)} warps but {len(files)} {what}; each warp needs one")
    if len(files) == 1:
        return files
    paired, were_listed = _paired_by_name(subjects, files), files == [os.fspath(name) for name in names]
    if paired and not were_listed:
        return paired
    if paired and paired != files:
        first = next(n for n in range(len(files)) if paired[n] != files[n])
        warn(f"the {what} are taken in their order, which pairs {files[first]} with {subjects[first]}")
    elif not were_listed:
        warn(
            f"the names of the {what} do not show whose they are, so they are taken in their order, which "
            f"pairs {files[0]} with {subjects[0]}; to choose the order, list them one by one"
        )
    return files


def stem_of(path: Path) -> str:
    """Return a file's name without its folder and its format's ending."""
    return _ENDING.sub("", path.name) or path.name


def folders_apart(out_dir: Path, paths: Sequence[Path], names: Sequence[str]) -> list[Path]:
    """Return the folder for each file's results, which will be called by `names`.

    Where those repeat, as for sub-*/anat.nii, as much of each path is kept as tells the files apart.
    """
    if len(set(names)) == len(names):
        return [out_dir] * len(paths)
    folders = [Path(os.path.abspath(path.parent)) for path in paths]
    common = os.path.commonpath(folders)
    places = [out_dir / folder.relative_to(common) for folder in folders]
    (_, name), count = Counter(zip(places, names, strict=True)).most_common(1)[0]
    if count > 1:
        twice = paths[len(names) - 1 - list(names)[::-1].index(name)]
        raise VoxwarpError(
            f"{twice}: is given twice, or has another's name, so its results would be written twice"
        )
    return places
