"""recover: show what a killed run left, and resolve it as the user chooses."""

import os
import shlex
from collections.abc import Iterator
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Annotated

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io.atomic import hidden, recovery
from voxwarp.io.atomic.survey import Interruption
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


def _targets(name: str) -> list[Path]:
    """Return the files that `name` stands for and that have a marker or a backup beside them.

    `name` is a file that was being replaced, its marker or backup, a dataset's name, or a folder.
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
    for target in _targets(name):
        with recovery.interruption_at(target) as found:
            if found is None or hidden.marker_of(target) in seen:
                continue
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
