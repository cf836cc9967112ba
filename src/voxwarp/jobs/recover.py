"""recover: show what a killed run left, and resolve it on the user's word."""

import os
import shlex
from collections.abc import Iterator
from pathlib import Path

from voxwarp.errors import VoxwarpError
from voxwarp.io.atomic import hidden, recovery
from voxwarp.io.atomic.survey import Interruption
from voxwarp.io.images.names import candidates

CHOICES = {
    "undo": "puts the originals back",
    "finish": "puts the new files in place",
    "keep": "accepts the files as they stand",
}


def _targets(name: str) -> list[Path]:
    """`name` is a file of the set, its marker or backup, a dataset's name, or a folder."""
    if os.path.isdir(name):
        paths = [Path(name, entry) for entry in sorted(os.listdir(name))]
    else:
        paths = [Path(name), *(path for files in candidates(name) for path in (files.header, files.data))]
    targets = [Path(os.path.realpath(hidden.target_of(path))) for path in paths]
    if not any(map(hidden.has_leftovers, targets)) and not any(map(os.path.lexists, [Path(name), *paths])):
        raise VoxwarpError(f"{name}: no such file")
    return [target for target in dict.fromkeys(targets) if hidden.has_leftovers(target)]


def _description(found: Interruption, name: str) -> Iterator[str]:
    yield (
        f"A run was cut off {'after' if found.finished else 'while'} replacing files. "
        f"Its marker is {found.marker}."
    )
    yield from (f"  {member.target} {member.state}" for member in found.members)
    if found.problem:
        yield f"Nothing can be proved, because {found.problem}."
    elif not found.obstacles:
        yield (
            "The next command to use these files will "
            f"{'undo it' if found.needs_undoing else 'only tidy up'}."
        )
    yield from (
        f"  voxwarp recover {shlex.quote(name)} --{choice:<8}{effect}" for choice, effect in CHOICES.items()
    )
    yield "None of these deletes the last copy of an original, or a file that was changed since."


def recover(name: str, choice: str | None) -> Iterator[str]:
    """Lines that say what was found or done. Without a `choice` nothing is changed."""
    seen: set[Path] = set()
    for target in _targets(name):
        with recovery.interruption_at(target) as found:
            if found is None or hidden.marker_of(target) in seen:
                continue
            seen.update(found.markers, (hidden.marker_of(member.target) for member in found.members))
            if choice is None:
                yield from _description(found, name)
                continue
            yield from (f"kept {path}" for path in recovery.resolve(found, choice))
            missing = [
                member.target
                for member in found.members
                if member.old and member.new and not member.target.exists()
            ]
            yield from (f"{path} is still missing" for path in missing)
            yield f"resolved {found.marker}"
    if not seen:
        yield f"{name}: no interrupted run has left anything here"
