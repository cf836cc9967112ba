"""recover: show what a killed run left, and resolve it as the user chooses."""

import os
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, replace
from pathlib import Path
from typing import Annotated

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io.atomic import hidden, journal, recovery
from voxwarp.io.atomic.contents import fingerprint
from voxwarp.io.atomic.survey import Interruption
from voxwarp.io.compression import reading
from voxwarp.io.images.names import candidates
from voxwarp.jobs.options import FLAG, PATH, Option
from voxwarp.jobs.request import Request

CHOICES = {
    "undo": "puts the originals back",
    "finish": "puts the new files in place",
    "keep": "accepts the files as they stand",
}


@frozen
class RecoverRequest(Request):
    path: Annotated[
        str,
        Option(
            PATH,
            "A file that a killed run was replacing, its marker, or its folder.",
            "PATH",
            is_argument=True,
        ),
    ]
    _: KW_ONLY
    undo: Annotated[bool, Option(FLAG, "Put the originals back.")] = False
    finish: Annotated[bool, Option(FLAG, "Put the new files in place.")] = False
    keep: Annotated[bool, Option(FLAG, "Accept the files as they stand.")] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if sum([self.undo, self.finish, self.keep]) > 1:
            raise VoxwarpError("give only one of `undo`, `finish` and `keep`")

    @property
    def choice(self) -> str | None:
        """The key of CHOICES that was asked for, or None."""
        return next((name for name in CHOICES if getattr(self, name)), None)


def _names_in(folder: Path) -> set[str]:
    """Return the names that the targets in `folder` may have.

    They are those of its files, of the other halves of pairs, and of all that its markers' journals list.
    """
    entries = os.listdir(folder)
    names = set(entries)
    journals = set()
    for entry in entries:
        for files in candidates(entry):
            names |= {files.header.name, files.data.name}
        if entry.endswith(hidden.MARKER_ENDING):
            marker = journal.read_marker(folder / entry)
            if marker:
                journals.add(marker.journal)
    for path in journals:
        marker = journal.read_marker(path)
        if marker:
            names.update(target.name for target in marker.targets)
    return names


class _TrueNames:
    """Finds the long names that are hashed in the names of hidden files."""

    def __init__(self, given: Iterable[Path]) -> None:
        """Start from the paths that the user named, whose files may be missing."""
        self._by_hash: dict[str, str] = {}
        self._seen: set[str] = set()  # every name that was found in a folder or a journal
        self._searched_folders: set[Path] = set()
        self._learn(path.name for path in given)

    def _learn(self, names: Iterable[str]) -> None:
        for name in names:
            short_name = hidden.short_name(name)
            if short_name != name:
                self._by_hash[short_name] = name

    def of(self, target: Path) -> Path | None:
        """Return the true path of a result of `hidden.target_of`, or None if only its hash is known."""
        if not hidden.may_be_hash(target.name):
            return target
        if target.parent not in self._searched_folders:
            self._searched_folders.add(target.parent)
            with reading(str(target.parent)):
                names = _names_in(target.parent)
            self._seen |= names
            self._learn(names)
        if target.name in self._by_hash:
            return target.with_name(self._by_hash[target.name])
        if target.name in self._seen:  # a file really has this name
            return target
        return None


def _with_true_names(found: Interruption, true_names: _TrueNames) -> Interruption:
    """Return `found` with each long name in place of its hash. Refuse a backup whose name cannot be known.

    Without a usable journal the members are taken from the names of hidden files. A long name then comes as
    its hash, and a second time as itself if its file is there.
    """
    targets = {member.target for member in found.members}
    members = []
    for member in found.members:
        target = true_names.of(member.target)
        if target is None and member.kept:
            raise VoxwarpError(
                f"{member.backup}: is the backup of a file whose name is not known, as it is too long to be "
                "part of this one, and no journal or file here gives it. This run's files are unchanged. "
                "Run voxwarp recover on that name, or rename the backup to it"
            )
        if target is None or target == member.target:  # with no backup, nothing is moved to a hash
            members.append(member)
        elif target not in targets:
            members.append(replace(member, target=target, now=fingerprint(target)))
    return replace(found, members=tuple(members))


def _targets(name: str) -> list[Path]:
    """Return the files that `name` stands for and that have a marker or a backup beside them.

    `name` is a file that was being replaced, its marker or backup, a dataset's name, or a folder.
    A long name may come as its hash, which `_TrueNames` reverses.
    """
    if os.path.isdir(name):
        paths = [Path(name, entry) for entry in sorted(os.listdir(name))]
    else:
        paths = [Path(name)]
        for files in candidates(name):
            paths += [files.header, files.data]
    targets = [Path(os.path.realpath(hidden.target_of(path))) for path in paths]
    interrupted = [target for target in dict.fromkeys(targets) if hidden.has_leftovers(target)]
    if not interrupted and not any(map(os.path.lexists, [Path(name), *paths])):
        raise VoxwarpError(f"{name}: no such file")
    return interrupted


def _description(found: Interruption, name: str) -> Iterator[str]:
    """Yield lines that give the state of each file, and the commands that would resolve it."""
    when = "after" if found.finished else "while"
    yield f"A run was cut off {when} replacing files. Its marker is {found.marker}."
    for member in found.members:
        yield f"  {member.target} {member.state}"
    if found.problem:
        yield f"Nothing can be proved, because {found.problem}."
    elif not found.obstacles:
        action = "undo it" if found.needs_undoing else "only tidy up"
        yield f"The next command to use these files will {action}."
    for choice, effect in CHOICES.items():
        yield f"  voxwarp recover {shlex.quote(name)} --{choice:<8}{effect}"
    yield "None of these deletes the last copy of an original, or a file that was changed since."


def recover(name: str, choice: str | None) -> Iterator[str]:
    """Resolve the interrupted runs at `name`, and yield lines that say what was found or done.

    `choice` is a key of CHOICES. With None, the runs are only described, and nothing is changed.
    """
    seen: set[Path] = set()  # markers, so that a run with several targets is dealt with once
    targets = _targets(name)
    true_names = _TrueNames(targets)
    for listed in targets:
        target = true_names.of(listed) or listed  # even a hash leads to the right hidden files
        with recovery.interruption_at(target) as found:
            if found is None or hidden.marker_of(target) in seen:
                continue
            found = _with_true_names(found, true_names)
            seen.update(found.markers)
            seen.update(hidden.marker_of(member.target) for member in found.members)
            if choice is None:
                yield from _description(found, name)
                continue
            for path in recovery.resolve(found, choice):
                yield f"kept {path}"
            missing = [
                member.target
                for member in found.members
                if member.old and member.new and not member.target.exists()
            ]
            for path in missing:
                yield f"{path} is still missing"
            yield f"resolved {found.marker}"
    if not seen:
        yield f"{name}: no interrupted run has left anything here"
