"""Looking at what an interrupted replacement left. Nothing here changes a file."""

import os
import re
from dataclasses import replace
from pathlib import Path

from voxwarp.frozen import frozen
from voxwarp.io.atomic import hidden
from voxwarp.io.atomic.contents import fingerprint
from voxwarp.io.atomic.journal import Marker, read_marker

UNKNOWN = "unknown"  # in place of a fingerprint; it equals that of no file
UNREADABLE = "unreadable"


@frozen
class Member:
    """One file of a replacement. The last four fields are fingerprints, with None for no file."""

    target: Path
    backup: Path
    staged: Path
    old: str | None
    new: str | None
    now: str | None  # of the target
    kept: str | None  # of the backup
    proven: bool = True  # False where a version 1 journal cannot prove that the target is its new file

    @property
    def state(self) -> str:
        if self.now in (None, UNREADABLE):
            found = "is missing" if self.now is None else "cannot be read"
        elif self.now == self.old:
            found = "is the original"
        else:
            found = "is the new file" if self.now == self.new else "is not known to be either version"
        if self.kept is not None:
            changed = self.old not in (self.kept, UNKNOWN)
            return f"{found}, and its backup {self.backup.name} {'has changed' if changed else 'is there'}"
        return found if self.old in (self.now, None) else f"{found}, and it has no backup"

    def can_be_undone(self, no_links: bool) -> bool:
        if self.kept not in (None, self.old) or self.old not in (self.now, self.kept, None):
            return False
        # A run takes away headers and what it removes, and any file where there are no hard links.
        taken_away = hidden.is_header(self.target) or (no_links and os.path.exists(self.staged))
        return self.now in (self.old, self.new) or (self.now is None and taken_away)


@frozen
class Interruption:
    marker: Path  # the journal, where there is one
    members: tuple[Member, ...]
    markers: tuple[Path, ...]  # all that belong to it, with the journal last
    finished: bool = False
    problem: str = ""  # why nothing can be proved, whatever the members hold
    no_links: bool = False

    @property
    def _was_begun(self) -> bool:
        """Backups are made before any file moves, so without a sign of either nothing was touched."""
        return any(m.kept or m.now == m.new != m.old for m in self.members)

    @property
    def obstacles(self) -> list[str]:
        """Why it cannot be settled without the user's word."""
        if self.finished:  # backups may go only while every replacement is in place
            any_backup = any(member.kept for member in self.members)
            unsure = [member for member in self.members if any_backup and member.now != member.new]
        else:
            unsure = [
                member
                for member in self.members
                if self._was_begun and not member.can_be_undone(self.no_links)
            ]
        return [self.problem] if self.problem else [f"{m.target} {m.state}" for m in unsure]

    @property
    def needs_undoing(self) -> bool:
        return not self.finished and self._was_begun and any(m.now != m.old for m in self.members)


def _contents(path: Path) -> str | None:
    try:
        return fingerprint(path)
    except OSError:
        return UNREADABLE


def _member(target: Path, backup: Path, token: str, old: str | None, new: str | None) -> Member:
    staged = hidden.staged_of(target, token)
    return Member(target, backup, staged, old, new, _contents(target), _contents(backup))


def _version_1_members(journal: Marker) -> list[Member]:
    """Version 1 noted only each new file's size and time, so the rest is inferred from what is there.

    It made every backup before it moved any staged file. A copy of the folder has lost the times.
    """

    def size_and_time(path: Path) -> list[int]:
        return [path.stat().st_size, path.stat().st_mtime_ns] if os.path.exists(path) else [-1, -1]

    found = [
        (_member(t, hidden.beside(t, f"{journal.token}.old"), journal.token, UNKNOWN, UNKNOWN), noted)
        for t, noted in zip(journal.targets, journal.contents, strict=True)
    ]
    times_survive = any(size_and_time(path) == noted for m, noted in found for path in (m.target, m.staged))
    any_backup, members = any(member.kept for member, _ in found), []
    for member, noted in found:
        waiting, seen = os.path.exists(member.staged), size_and_time(member.target)
        same_size = bool(noted) and not waiting and seen[0] == noted[0] and member.now != member.kept
        moved_in = seen == noted or (same_size and (journal.finished or not times_survive))
        if member.kept:
            old: str | None = member.kept
        elif moved_in:  # it was a new name, unless its backup has been deleted
            old = None if seen == noted and not any_backup else UNKNOWN
        else:
            old = member.now
        new = member.now if moved_in else (_contents(member.staged) or UNKNOWN) if noted else None
        members.append(replace(member, old=old, new=new, proven=seen == noted or not moved_in))
    return members


def _from_journal(journal: Marker) -> Interruption:
    markers = {target: read_marker(hidden.marker_of(target)) for target in journal.targets}
    others = [
        target
        for target, marker in markers.items()
        if marker and (marker.token, marker.journal) != (journal.token, journal.journal)
    ]
    own = [hidden.marker_of(t) for t, marker in markers.items() if t not in others]
    own = sorted(filter(os.path.lexists, own), key=lambda path: path == journal.journal)
    started = journal.version == 1 or bool(journal.contents)
    if journal.version == 1:
        members = _version_1_members(journal)
    else:
        members = [
            _member(target, hidden.backup_of(target), journal.token, old, new)
            for target, (old, new) in zip(journal.targets, journal.contents, strict=False)
        ]
    problem = ""
    if not started and any(os.path.lexists(hidden.backup_of(hidden.target_of(path))) for path in own):
        return _without_journal(hidden.target_of(journal.journal), "its journal is incomplete")
    if others and started and not journal.finished:
        problem = f"the marker of {others[0]} belongs to another run, or to another copy of this folder"
    members = [member for member in members if member.target not in others]
    no_links = journal.no_links or journal.version == 1  # which did not say
    return Interruption(journal.journal, tuple(members), tuple(own), journal.finished, problem, no_links)


def _backups_beside(target: Path) -> list[Path]:
    """Of either version."""
    pattern = re.compile(re.escape(hidden.beside(target, "").name) + r"[\w-]+\.old")
    return sorted(target.with_name(name) for name in os.listdir(target.parent) if pattern.fullmatch(name))


def _without_journal(target: Path, problem: str) -> Interruption:
    """With no list of files, the set is those in this folder with leftovers of this run, or of no run."""

    def token_of(path: Path) -> str | None:
        marker = read_marker(hidden.marker_of(path))
        return marker.token if marker else None

    neighbours = sorted({hidden.target_of(path) for path in target.parent.iterdir()} | {target})
    targets = [path for path in neighbours if hidden.has_leftovers(path)]
    tokens = {token_of(target)} | {None}
    members = []
    for path in targets:
        marker = read_marker(hidden.marker_of(path))
        if token_of(path) in tokens or (marker and marker.journal == hidden.marker_of(target)):
            backup = next(iter(_backups_beside(path)), hidden.backup_of(path))
            members.append(_member(path, backup, token_of(path) or "", UNKNOWN, UNKNOWN))
    markers = tuple(filter(os.path.lexists, (hidden.marker_of(member.target) for member in members)))
    return Interruption(hidden.marker_of(target), tuple(members), markers, problem=problem)


def survey(target: Path) -> Interruption:
    """The whole set that `target` belongs to. Call it with the journal locked."""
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
