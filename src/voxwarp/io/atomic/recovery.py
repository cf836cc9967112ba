"""Settling an interrupted replacement: unasked where the contents prove it safe, else on the user's word."""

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
NAMES_SHOWN = 6


@contextlib.contextmanager
def interruption_at(target: Path) -> Iterator[Interruption | None]:
    """Wait for any live run that is replacing `target`; then yield what a dead one left, and hold it."""
    path, deadline = hidden.marker_of(target), time.monotonic() + NEWBORN_SECONDS
    while hidden.has_leftovers(target):
        marker = journal.read_marker(path)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(journal.locked(marker.journal if marker else path))
                empty = os.path.isfile(path) and not path.stat().st_size
            except FileNotFoundError:
                continue
            if not hidden.has_leftovers(target) or journal.read_marker(path) != marker:
                continue
            if not (empty and time.monotonic() < deadline):
                found = survey(target)
                if journal.read_marker(path) != marker:
                    continue
                yield found
                return
        time.sleep(0.02)
    yield None


def _set_aside(path: Path, target: Path, word: str) -> Path:
    """Keep a file that may be the last copy of something, under a visible name that no reader takes."""
    names = (target.with_name(f"{target.name[:200]}.{word}{n or ''}") for n in range(10_000))
    return path.rename(next(name for name in names if not os.path.lexists(name)))


def _put_in_place(sources: Sequence[tuple[Member, Path | None]]) -> list[Path]:
    """Move each source onto its member's target, or remove that for None. Returns what was set aside.

    Headers go first and come back last, so that none ever stands beside the wrong data.
    """
    ordered, aside = sorted(sources, key=lambda pair: hidden.is_header(pair[0].target)), []
    for member, source in reversed(ordered):
        if member.now and not (member.now in (member.new, member.kept) and member.proven):
            aside.append(_set_aside(member.target, member.target, "displaced"))
        elif hidden.is_header(member.target) or source is None:
            member.target.unlink(missing_ok=True)
    for member, source in ordered:
        if source:
            source.replace(member.target)
    return aside


def _restore(members: Sequence[Member]) -> list[Path]:
    changed = [m for m in members if m.now not in (m.old, m.kept or UNKNOWN) and (m.kept or m.old is None)]
    return _put_in_place([(member, member.backup if member.kept else None) for member in changed])


def _clear(found: Interruption) -> None:
    """Backups go before markers, and the journal last, so that a kill here leaves a state that settles."""
    for path in (*(p for member in found.members for p in (member.backup, member.staged)), *found.markers):
        path.unlink(missing_ok=True)


def _listed(items: Sequence[object], separator: str = ", ") -> str:
    more = f", and {len(items) - NAMES_SHOWN} more" if len(items) > NAMES_SHOWN else ""
    return separator.join(map(str, items[:NAMES_SHOWN])) + more


def _refusal(path: str | Path, found: Interruption, reasons: Sequence[str]) -> VoxwarpError:
    backups = [member.backup for member in found.members if member.kept]
    return VoxwarpError(
        f"{path}: a run was cut off while replacing it, and voxwarp cannot safely undo that: "
        f"{_listed(reasons, '; ')}. Nothing was changed. The marker is {found.marker}; the backups are "
        f"{_listed(backups) or 'gone'}. To see and resolve this, run voxwarp recover {shlex.quote(str(path))}"
    )


def _forbidden(found: Interruption) -> list[str]:
    paths = [*(path for member in found.members for path in (member.target, member.backup)), *found.markers]
    barred = (path for path in paths if os.path.lexists(path) and not hidden.may_replace(path))
    return [f"this user has no permission to move {path}" for path in barred][:1]


def close(found: Interruption) -> list[Path]:
    """Undo, or tidy after a finished run. There must be no obstacles. Returns what was set aside."""
    aside = _restore(found.members) if found.needs_undoing else []
    _clear(found)
    return aside


def settle(path: str | Path, writing: bool = False) -> None:
    """Call before using a file. Waits for a live run, undoes a dead one where that is proven, or refuses."""
    try:
        with interruption_at(Path(os.path.realpath(path))) as found:
            if found is None:
                return
            forbidden = _forbidden(found)
            if found.obstacles or (forbidden and (writing or found.needs_undoing)):
                raise _refusal(path, found, found.obstacles or forbidden)
            if not found.needs_undoing:  # the files are whole, so leftovers must not bar a reader
                with contextlib.suppress(*() if writing else (OSError,)):
                    if not forbidden:
                        close(found)
                return
            aside = close(found)
    except OSError as error:
        raise VoxwarpError(
            f"{path}: a run was cut off while replacing it, and {error.filename} cannot be dealt with: "
            f"{error.strerror}. To see and resolve this, run voxwarp recover {shlex.quote(str(path))}"
        ) from None
    kept = f"; what stood in the originals' place is kept as {_listed(aside)}" if aside else ""
    warn(f"{path}: an earlier run was cut off while replacing files; its changes were undone{kept}")


def _undo_on_request(found: Interruption) -> list[Path]:
    spoilt = [m for m in found.members if m.kept and m.old not in (m.kept, m.now, UNKNOWN)]
    lost = [m for m in found.members if not m.kept and m.now == m.new and m.old not in (m.now, None)]
    for member in (*spoilt, *(member for member in lost if member.now)):
        raise VoxwarpError(f"{member.target}: cannot be undone, as it {member.state}; use --finish or --keep")
    return _restore(found.members)


def _finish_on_request(found: Interruption) -> list[Path]:
    waiting = [member for member in found.members if member.now != member.new]
    for member in waiting:
        if member.new and fingerprint(member.staged) != member.new:
            raise VoxwarpError(
                f"{member.target}: its new contents are nowhere to be found; use --undo or --keep"
            )
    return _put_in_place([(member, member.staged if member.new else None) for member in waiting])


def resolve(found: Interruption, choice: str) -> list[Path]:
    """Do as the user says: undo, finish or keep. Returns the files set aside, since none is destroyed."""
    if forbidden := _forbidden(found):
        raise VoxwarpError(f"{found.marker}: {forbidden[0]}; its owner must run voxwarp recover")
    actions = {"undo": _undo_on_request, "finish": _finish_on_request}
    aside = actions[choice](found) if choice in actions else []
    for member in found.members:
        if fingerprint(member.backup) not in (None, fingerprint(member.target)):
            aside.append(_set_aside(member.backup, member.target, "original"))
    _clear(found)
    return aside
