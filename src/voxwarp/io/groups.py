"""A group of subjects' files: listing them, pairing two lists, and naming their results apart."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from voxwarp.errors import VoxwarpError
from voxwarp.io.images.names import locate, readings
from voxwarp.io.inputs import Inputs, PathLike
from voxwarp.messages import warn

_ENDING = re.compile(
    r"(?i)(\+(orig|acpc|tlrc)\.?)?(\.(HEAD|BRIK|nii|hdr|img|mg[hz]|aff12\.1D|1D|mat|txt|tfm|h5))?(\.gz|\.bz2)?$"
)


def _matches(name: str, inputs: Inputs) -> list[str]:
    """Return the files that a wildcard stands for, with its selectors. Any other name stands for itself."""
    path = readings(name)[-1].path
    if not re.search(r"[*?]", path) or os.path.lexists(path):
        return [name]
    found = []
    for match in inputs.files.matches(path) or inputs.files.matches(f"{path.rstrip('.')}.HEAD"):
        dataset = locate(match)  # both files of a pair may match
        found.append((str(dataset[0].header) if dataset else match) + name[len(path) :])
    if not found:
        raise VoxwarpError(f"{name}: no file matches this wildcard")
    return list(dict.fromkeys(found))


def each_of(names: Sequence[PathLike], inputs: Inputs) -> list[str]:
    """Return one name for each subject, with any wildcards expanded."""
    return [match for name in names for match in _matches(os.fspath(name), inputs)]


def _subject_numbers(names: Sequence[str]) -> list[int] | None:
    """Return the first number in each name that tells them all apart, or None if none does."""
    numbers = [[int(digits) for digits in re.findall(r"\d{1,18}", name)] for name in names]
    return next((list(one) for one in zip(*numbers, strict=False) if len(set(one)) == len(names)), None)


def one_for_each(subjects: Sequence[str], names: Sequence[PathLike], inputs: Inputs, what: str) -> list[str]:
    """Return the files, called `what`, that go with the subjects' own, in the same order.

    Two wildcards may sort sub1 and sub10 differently. So a wildcard's matches are paired by their numbers.
    """
    files = each_of(names, inputs)
    if len(files) != len(subjects):
        raise VoxwarpError(f"there are {len(subjects)} warps but {len(files)} {what}; each warp needs one")
    wanted, found = _subject_numbers(subjects), _subject_numbers(files)
    if not wanted or not found or wanted == found:
        return files
    if len(names) == 1 and sorted(wanted) == sorted(found):
        return [files[found.index(number)] for number in wanted]
    if len(names) == 1 or sorted(wanted) == sorted(found):
        first = next(n for n in range(len(files)) if wanted[n] != found[n])
        warn(f"the {what} are taken in their order, which pairs {files[first]} with {subjects[first]}")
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
