"""Looking at what an interrupted replacement left. Nothing here changes a file."""

import os
import re
from dataclasses import replace
from pathlib import Path

from voxwarp.frozen import frozen
from voxwarp.io.atomic import hidden
from voxwarp.io.atomic.contents import fingerprint
from voxwarp.io.atomic.journal import Marker, read_marker

# These two stand in place of a fingerprint, and equal that of no real file.
UNKNOWN = "unknown"
UNREADABLE = "unreadable"


@frozen
class Member:
    """One file of a replacement. `old`, `new`, `now` and `kept` are fingerprints, with None for no file."""

    target: Path
    backup: Path
    staged: Path
    old: str | None  # of the target before the run
    new: str | None  # of what the run meant to put there
    now: str | None  # of the target as it stands
    kept: str | None  # of the backup as it stands
    proven: bool = True  # False where a version 1 journal cannot prove that the target is its new file

    @property
    def state(self) -> str:
        """What has become of the target and its backup, in words that follow the target's name."""
        if self.now is None:
            target_state = "is missing"
        elif self.now == UNREADABLE:
            target_state = "cannot be read"
        elif self.now == self.old:
            target_state = "is the original"
        elif self.now == self.new:
            target_state = "is the new file"
        else:
            target_state = "is not known to be either version"

        if self.kept is not None:
            backup_state = "is there" if self.old in (self.kept, UNKNOWN) else "has changed"
            return f"{target_state}, and its backup {self.backup.name} {backup_state}"
        if self.old in (self.now, None):
            return target_state
        return f"{target_state}, and it has no backup"

    def can_be_undone(self, no_links: bool) -> bool:
        """Return whether the original survives, and nothing but the run has changed the target or its backup.

        `no_links` says that the run made its backups by renaming, for lack of hard links.
        """
        backup_has_changed = self.kept not in (None, self.old)
        original_is_lost = self.old not in (self.now, self.kept, None)
        if backup_has_changed or original_is_lost:
            return False
        # A run takes away headers and what it removes, and any file where there are no hard links.
        taken_away = hidden.is_header(self.target) or (no_links and os.path.exists(self.staged))
        return self.now in (self.old, self.new) or (self.now is None and taken_away)


@frozen
class Interruption:
    """The files that one interrupted run was replacing, and what can be proved about them."""

    marker: Path  # the journal, where there is one
    members: tuple[Member, ...]
    markers: tuple[Path, ...]  # all that belong to the run, with the journal last
    finished: bool = False  # the run had put every new file in place
    problem: str = ""  # why nothing can be proved, whatever the members hold
    no_links: bool = False  # the run made its backups by renaming

    @property
    def _was_begun(self) -> bool:
        """Whether some target has a backup, or has been replaced.

        Backups are made before any file moves, so without a sign of either nothing was touched.
        """
        return any(member.kept or member.now == member.new != member.old for member in self.members)

    @property
    def obstacles(self) -> list[str]:
        """The reasons why this cannot be settled without asking the user. Empty if it can."""
        unsure = []
        if self.finished:
            # Backups may be removed only while every new file is in place.
            if any(member.kept for member in self.members):
                unsure = [member for member in self.members if member.now != member.new]
        elif self._was_begun:
            unsure = [member for member in self.members if not member.can_be_undone(self.no_links)]
        if self.problem:
            return [self.problem]
        return [f"{member.target} {member.state}" for member in unsure]

    @property
    def needs_undoing(self) -> bool:
        """Whether the run was cut off part of the way, and some target is not its original."""
        if self.finished or not self._was_begun:
            return False
        return any(member.now != member.old for member in self.members)


def _fingerprint_or_unreadable(path: Path) -> str | None:
    try:
        return fingerprint(path)
    except OSError:
        return UNREADABLE


def _member(target: Path, backup: Path, token: str, old: str | None, new: str | None) -> Member:
    """Return a Member with the fingerprints that its target and backup have now."""
    staged = hidden.staged_of(target, token)
    now = _fingerprint_or_unreadable(target)
    kept = _fingerprint_or_unreadable(backup)
    return Member(target, backup, staged, old, new, now, kept)


def _size_and_time(path: Path) -> list[int]:
    """Return what a version 1 journal would note of a file, or [-1, -1] if there is no such file."""
    if not os.path.exists(path):
        return [-1, -1]
    return [path.stat().st_size, path.stat().st_mtime_ns]


def _version_1_members(journal: Marker) -> list[Member]:
    """Return the members of a version 1 journal, with fingerprints inferred from the files that are there.

    Version 1 noted only each new file's size and time, and nothing for a file that it removed. It made every
    backup before it moved any staged file. A copy of the folder has lost the times.
    """
    found = []
    for target, noted in zip(journal.targets, journal.contents, strict=True):
        backup = hidden.beside(target, f"{journal.token}.old")
        found.append((_member(target, backup, journal.token, UNKNOWN, UNKNOWN), noted))
    times_survive = any(
        _size_and_time(path) == noted for member, noted in found for path in (member.target, member.staged)
    )
    any_backup = any(member.kept for member, _ in found)

    members = []
    for member, noted in found:
        is_still_staged = os.path.exists(member.staged)
        seen = _size_and_time(member.target)
        is_as_noted = seen == noted
        fits_by_size = (
            bool(noted) and not is_still_staged and seen[0] == noted[0] and member.now != member.kept
        )
        was_moved_in = is_as_noted or (fits_by_size and (journal.finished or not times_survive))

        old: str | None
        if member.kept:
            old = member.kept
        elif not was_moved_in:
            old = member.now
        elif is_as_noted and not any_backup:
            old = None  # the name was new
        else:
            old = UNKNOWN  # the name was new, or else its backup has been deleted

        if was_moved_in:
            new = member.now
        elif noted:
            new = _fingerprint_or_unreadable(member.staged) or UNKNOWN
        else:
            new = None
        members.append(replace(member, old=old, new=new, proven=is_as_noted or not was_moved_in))
    return members


def _from_journal(journal: Marker) -> Interruption:
    """Return the interruption that a journal records, without targets that another run has marked since."""
    markers = {target: read_marker(hidden.marker_of(target)) for target in journal.targets}
    taken_by_others = [
        target
        for target, marker in markers.items()
        if marker and (marker.token, marker.journal) != (journal.token, journal.journal)
    ]
    own_paths = [hidden.marker_of(target) for target in markers if target not in taken_by_others]
    own_markers = [path for path in own_paths if os.path.lexists(path)]
    own_markers.sort(key=lambda path: path == journal.journal)  # the journal comes last

    if journal.version == 1:
        members = _version_1_members(journal)
    else:
        # There are no contents, and so no members, if the run was killed before it wrote that line.
        members = [
            _member(target, hidden.backup_of(target), journal.token, old, new)
            for target, (old, new) in zip(journal.targets, journal.contents, strict=False)
        ]

    started = journal.version == 1 or bool(journal.contents)
    if not started and any(os.path.lexists(hidden.backup_of(hidden.target_of(path))) for path in own_markers):
        return _without_journal(hidden.target_of(journal.journal), "its journal is incomplete")
    problem = ""
    if taken_by_others and started and not journal.finished:
        problem = (
            f"the marker of {taken_by_others[0]} belongs to another run, or to another copy of this folder"
        )
    members = [member for member in members if member.target not in taken_by_others]
    no_links = journal.no_links or journal.version == 1  # version 1 did not say, so it may have had none
    return Interruption(
        journal.journal, tuple(members), tuple(own_markers), journal.finished, problem, no_links
    )


def _backups_beside(target: Path) -> list[Path]:
    """Return the backups of `target`, whether they are named as in version 1 or as in version 2."""
    pattern = re.compile(re.escape(hidden.beside(target, "").name) + r"[\w-]+\.old")
    return sorted(target.with_name(name) for name in os.listdir(target.parent) if pattern.fullmatch(name))


def _without_journal(target: Path, problem: str) -> Interruption:
    """Return the interruption at `target` where no journal can be used, for the reason given in `problem`.

    With no list of files, the members are those in this folder with leftovers of the same run, or of no run
    that can be named.
    """

    def token_of(path: Path) -> str | None:
        marker = read_marker(hidden.marker_of(path))
        return marker.token if marker else None

    neighbours = sorted({hidden.target_of(path) for path in target.parent.iterdir()} | {target})
    with_leftovers = [path for path in neighbours if hidden.has_leftovers(path)]
    own_tokens = {token_of(target), None}
    members = []
    for path in with_leftovers:
        marker = read_marker(hidden.marker_of(path))
        if token_of(path) in own_tokens or (marker and marker.journal == hidden.marker_of(target)):
            backups = _backups_beside(path)
            backup = backups[0] if backups else hidden.backup_of(path)
            members.append(_member(path, backup, token_of(path) or "", UNKNOWN, UNKNOWN))
    marker_paths = [hidden.marker_of(member.target) for member in members]
    markers = tuple(path for path in marker_paths if os.path.lexists(path))
    return Interruption(hidden.marker_of(target), tuple(members), markers, problem=problem)


def survey(target: Path) -> Interruption:
    """Return the state of all the files that were being replaced with `target`. Lock the journal first."""
    path = hidden.marker_of(target)
    marker = read_marker(path)
    if marker is None:
        if _backups_beside(target):
            return _without_journal(target, "it has a backup, and its marker is missing or damaged")
        return Interruption(path, (), (path,))  # backups come first, so this file was never touched
    if not marker.token:
        return _without_journal(target, "its marker was left by a newer version of voxwarp")
    journal = read_marker(marker.journal)
    if not journal or journal.token != marker.token or target not in journal.targets:
        return _without_journal(target, f"it has been parted from its journal, {marker.journal}")
    if marker.journal not in map(hidden.marker_of, journal.targets):
        return _without_journal(target, f"its journal, {marker.journal}, has been renamed")
    return _from_journal(journal)
