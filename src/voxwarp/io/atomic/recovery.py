"""Settling a replacement of files that was interrupted.

`settle` undoes one without being asked, where the files' contents prove that this is safe. Otherwise the user
runs `voxwarp recover`, and `resolve` does what they chose.
"""

import contextlib
import os
import shlex
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from voxwarp.errors import VoxwarpError
from voxwarp.io.atomic import hidden, journal
from voxwarp.io.atomic.contents import fingerprint
from voxwarp.io.atomic.survey import UNKNOWN, Interruption, Member, survey
from voxwarp.messages import warn

NEWBORN_SECONDS = 1  # a marker is empty for a moment, until its owner has locked and written it
NAMES_SHOWN = 6  # in one list in a message
_POLL_SECONDS = 0.02
_LONGEST_STEM = 200  # bytes of a target's name that are kept in the name of a file that is set aside
_MOST_SET_ASIDE = 10_000  # files beside one target


@contextlib.contextmanager
def interruption_at(target: Path) -> Iterator[Interruption | None]:
    """Yield what a dead run left at `target`, or None if nothing is left there.

    It first waits for any live run that is replacing `target`. The journal stays locked during the block.
    """
    path = hidden.marker_of(target)
    newborn_until = time.monotonic() + NEWBORN_SECONDS
    # Other runs can change the marker at any moment. Whenever one has, start again.
    while hidden.has_leftovers(target):
        marker = journal.read_marker(path)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(journal.locked(marker.journal if marker else path))
                is_empty = os.path.isfile(path) and not path.stat().st_size
            except FileNotFoundError:
                continue
            if not hidden.has_leftovers(target) or journal.read_marker(path) != marker:
                continue
            may_be_newborn = is_empty and time.monotonic() < newborn_until
            if not may_be_newborn:
                found = survey(target)
                if journal.read_marker(path) != marker:
                    continue
                yield found
                return
        time.sleep(_POLL_SECONDS)  # without the lock, which the marker's owner is about to take
    yield None


def _set_aside(path: Path, target: Path, ending: str) -> Path:
    """Rename a file that may be the last copy of something, and return its new path.

    That is TARGET.ENDING, with a number if the name is taken. It is visible, but no reader takes it for data.
    """
    stem = os.fsencode(target.name)[:_LONGEST_STEM].decode(errors="ignore")
    names = (target.with_name(f"{stem}.{ending}{number or ''}") for number in range(_MOST_SET_ASIDE))
    free_name = next(name for name in names if not os.path.lexists(name))
    return path.rename(free_name)


def _put_in_place(sources: Sequence[tuple[Member, Path | None]]) -> list[Path]:
    """Move each source onto its member's target, or remove the target where the source is None.

    A target is set aside first, unless it is proven to be the run's new file or the same as its backup.
    Returns the files that were set aside.

    Headers are taken away first and put back last, so that none ever stands beside the wrong data.
    """
    headers_last = sorted(sources, key=lambda pair: hidden.is_header(pair[0].target))
    aside = []
    for member, source in reversed(headers_last):
        is_expendable = member.now in (member.new, member.kept) and member.proven
        if member.now and not is_expendable:
            aside.append(_set_aside(member.target, member.target, "displaced"))
        elif hidden.is_header(member.target) or source is None:
            member.target.unlink(missing_ok=True)
    for member, source in headers_last:
        if source:
            source.replace(member.target)
    return aside


def _restore(members: Sequence[Member]) -> list[Path]:
    """Put the backups back, and remove the targets that the run created. Return the files set aside."""
    sources: list[tuple[Member, Path | None]] = []
    for member in members:
        is_unchanged = member.now in (member.old, member.kept or UNKNOWN)
        if is_unchanged:
            continue
        if member.kept:
            sources.append((member, member.backup))
        elif member.old is None:
            sources.append((member, None))
    return _put_in_place(sources)


def _clear(found: Interruption) -> None:
    """Remove the run's backups, staged files and markers.

    Backups go before markers, and the journal last, so that a kill here leaves a state that can be settled.
    """
    for member in found.members:
        member.backup.unlink(missing_ok=True)
        member.staged.unlink(missing_ok=True)
    for marker in found.markers:
        marker.unlink(missing_ok=True)


def _listed(items: Sequence[object], separator: str = ", ") -> str:
    """Return the first few items joined for a message, with a count of the rest."""
    shown = separator.join(map(str, items[:NAMES_SHOWN]))
    if len(items) > NAMES_SHOWN:
        return f"{shown}, and {len(items) - NAMES_SHOWN} more"
    return shown


def _refusal(path: str | Path, found: Interruption, reasons: Sequence[str]) -> VoxwarpError:
    """Return the error for an interruption that cannot be undone without asking the user."""
    backups = [member.backup for member in found.members if member.kept]
    return VoxwarpError(
        f"{path}: a run was cut off while replacing it, and voxwarp cannot safely undo that: "
        f"{_listed(reasons, '; ')}. Nothing was changed. "
        f"The marker is {found.marker}; the backups are {_listed(backups) or 'gone'}. "
        f"To see and resolve this, run voxwarp recover {shlex.quote(str(path))}"
    )


def _permission_problems(found: Interruption) -> list[str]:
    """Return the reason why this user may not move the run's files, as a list of one, or an empty list."""
    paths = [path for member in found.members for path in (member.target, member.backup)]
    paths += found.markers
    barred = [path for path in paths if os.path.lexists(path) and not hidden.may_replace(path)]
    if barred:
        return [f"this user has no permission to move {barred[0]}"]
    return []


def close(found: Interruption) -> list[Path]:
    """Undo an unfinished run, or tidy up after a finished one. Return the files that were set aside.

    The caller must have checked that `found` has no obstacles.
    """
    aside = []
    if found.needs_undoing:
        aside = _restore(found.members)
    _clear(found)
    return aside


def settle(path: str | Path, writing: bool = False) -> None:
    """Make sure that no replacement of the file at `path` is half done. Call this before using the file.

    It waits for a live run, and undoes a dead one where that is proven to be safe. Otherwise it refuses.
    A reader may go on past leftovers that cannot be removed, if the files are whole; a writer may not.
    """
    try:
        with interruption_at(Path(os.path.realpath(path))) as found:
            if found is None:
                return
            forbidden = _permission_problems(found)
            is_barred = forbidden and (writing or found.needs_undoing)
            if found.obstacles or is_barred:
                raise _refusal(path, found, found.obstacles or forbidden)
            if not found.needs_undoing:
                if writing:
                    close(found)
                elif not forbidden:
                    with contextlib.suppress(OSError):
                        close(found)
                return
            aside = close(found)
    except OSError as error:
        raise VoxwarpError(
            f"{path}: a run was cut off while replacing it, and {error.filename} cannot be dealt with: "
            f"{error.strerror}. To see and resolve this, run voxwarp recover {shlex.quote(str(path))}"
        ) from None
    message = f"{path}: an earlier run was cut off while replacing files; its changes were undone"
    if aside:
        message += f"; what stood in the originals' place is kept as {_listed(aside)}"
    warn(message)


def _undo_on_request(found: Interruption) -> list[Path]:
    """Put the originals back, or refuse if one has been lost. Return the files that were set aside."""
    with_changed_backup = [
        member
        for member in found.members
        if member.kept and member.old not in (member.kept, member.now, UNKNOWN)
    ]
    replaced_with_no_backup = [
        member
        for member in found.members
        if not member.kept
        and member.now
        and member.now == member.new
        and member.old not in (member.now, None)
    ]
    lost = with_changed_backup + replaced_with_no_backup
    if lost:
        raise VoxwarpError(
            f"{lost[0].target}: cannot be undone, as it {lost[0].state}; use `finish` or `keep`"
        )
    return _restore(found.members)


def _finish_on_request(found: Interruption) -> list[Path]:
    """Put the new files in place, or refuse if one has been lost. Return the files that were set aside."""
    waiting = [member for member in found.members if member.now != member.new]
    for member in waiting:
        if member.new and fingerprint(member.staged) != member.new:
            raise VoxwarpError(
                f"{member.target}: its new contents are nowhere to be found; use `undo` or `keep`"
            )
    return _put_in_place([(member, member.staged if member.new else None) for member in waiting])


def resolve(found: Interruption, choice: str) -> list[Path]:
    """Carry out the user's `choice`, which is "undo", "finish" or "keep", and remove the hidden files.

    An original, or a file that was changed since the run, is never destroyed. It is set aside under a visible
    name, and those names are returned.
    """
    forbidden = _permission_problems(found)
    if forbidden:
        raise VoxwarpError(f"{found.marker}: {forbidden[0]}; its owner must run voxwarp recover")
    aside = []
    if choice == "undo":
        aside = _undo_on_request(found)
    elif choice == "finish":
        aside = _finish_on_request(found)
    for member in found.members:
        if fingerprint(member.backup) not in (None, fingerprint(member.target)):
            aside.append(_set_aside(member.backup, member.target, "original"))
    _clear(found)
    return aside
