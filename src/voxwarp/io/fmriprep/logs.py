"""Which call of fMRIPrep made a run's files, and with which version and options.

A folder is often written several times. Only its logs, fmriprep.toml, tell the calls apart.
"""

import re
import tomllib
from pathlib import Path
from typing import Any

from voxwarp.errors import VoxwarpError
from voxwarp.io import bids
from voxwarp.messages import note

OLDEST = (23, 2)
# The names that a filter file gives to entities, with those that they have in a file's name.
_FILTER_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "task": "task",
    "run": "run",
}


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _selects(wanted: Any, key: str, value: str | None) -> bool:
    """Return whether an entity's value, or its absence, passes one of pybids' filters."""
    for one in map(str, as_list(wanted)):
        # The log holds pybids' wildcards as text, such as "<Query.NONE: 1>".
        if "OPTIONAL" in one or (value is None and re.search("NONE|^None$", one)):
            return True
        if value is not None and (re.search(r"ANY|REQUIRED|^\*$", one) or bids.is_label(one, key, value)):
            return True
    return False


class Log:
    """One call of fMRIPrep. With no `path`, it stands for a call with the defaults."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        sections: dict[str, Any] = {}
        if path:
            bids.require_fetched(path)
            try:
                sections = tomllib.loads(path.read_text(errors="replace"))
            except (OSError, ValueError) as error:
                raise VoxwarpError(f"{path}: cannot be read ({error})") from None
        self.workflow: dict[str, Any] = sections.get("workflow", {})
        self._execution: dict[str, Any] = sections.get("execution", {})
        self._version = sections.get("environment", {}).get("version")

    def _filters(self, kind: str) -> dict[str, Any]:
        return dict(self._execution.get("bids_filters", {}).get(kind, {}))

    def covers(self, entities: dict[str, str]) -> bool:
        """Return whether this call worked on the run that has these entities."""
        if self.workflow.get("anat_only") or self._execution.get("boilerplate_only"):
            return False
        asked = [("task", self._execution.get("task_id")), ("ses", self._execution.get("session_label"))]
        asked += [(_FILTER_NAMES.get(name, ""), wanted) for name, wanted in self._filters("bold").items()]
        # From 25.2 a log lies in ses-a, in ses-a-b or, for many sessions, in ses-multi-HASH.
        folder = self.path.parents[2].name if self.path else ""
        if folder.startswith("ses-") and not folder.startswith("ses-multi-"):
            asked.append(("ses", folder.split("-")[1:]))
        return all(_selects(wanted, key, entities.get(key)) for key, wanted in asked if key and wanted)

    def is_listed(self, word: str, option: str) -> bool:
        """Return whether fMRIPrep's --ignore or --force had that word."""
        return word in (self.workflow.get(option) or ())

    @property
    def uses_no_fieldmap(self) -> bool:
        """With --ignore fieldmaps it still makes one by SyN, if it is asked to."""
        by_syn = self.workflow.get("use_syn_sdc") or self.workflow.get("force_syn")
        return self.is_listed("fieldmaps", "ignore") and not (by_syn or self.is_listed("syn-sdc", "force"))

    @property
    def precomputed(self) -> list[str]:
        """The folders that it was given with --derivatives."""
        given = self._execution.get("derivatives") or []
        return [str(one) for one in (given.values() if isinstance(given, dict) else as_list(given))]

    def anatomy_session(self, own: str | None) -> str | None:
        """Return the session whose anatomy a run of session `own` got, "" for the subject's, or None."""
        reference = self.workflow.get("subject_anatomical_reference")
        if reference == "sessionwise":
            return own
        for sessions in (self._filters("t1w").get("session"), self._execution.get("session_label")):
            if len(as_list(sessions)) == 1 and str(as_list(sessions)[0]).isalnum() and sessions:
                return str(as_list(sessions)[0])
        return "" if reference == "unbiased" or self.workflow.get("longitudinal") else None

    def version(self, derivatives: Path) -> tuple[int, int]:
        """Return its major and minor version. The folder's description has only that of the last call."""
        if self._version is None:
            return described_version(derivatives)
        return _parsed_version(self._version, self.path or derivatives)


def _parsed_version(version: object, source: Path) -> tuple[int, int]:
    if not (match := re.match(r"v?(\d+)\.(\d+)", str(version))):
        raise VoxwarpError(f"{source}: does not give fMRIPrep's version")
    if (parsed := (int(match[1]), int(match[2]))) < OLDEST:
        raise VoxwarpError(f"{source}: is from fMRIPrep {match[0]}, and 23.2 or newer is needed")
    return parsed


def described_version(derivatives: Path) -> tuple[int, int]:
    """Return the version of the fMRIPrep that last wrote a folder. Refuse one that is too old."""
    described = bids.read_sidecar(derivatives / bids.DESCRIPTION)
    maker = described["GeneratedBy"][0] if described.get("GeneratedBy") else {}
    return _parsed_version(maker.get("Version"), derivatives / bids.DESCRIPTION)


def log_of(bold: Path, subject: Path) -> Log:
    """Return the newest log in a subject's derivatives that covers a raw run."""
    paths = [*subject.glob("log/*/fmriprep.toml"), *subject.glob("ses-*/log/*/fmriprep.toml")]
    for path in sorted(paths, key=lambda path: path.parent.name, reverse=True):  # named by the time
        if (log := Log(path)).covers(bids.entities_of(bold)):
            return log
    if paths:
        note(f"no log in {subject} covers {bold.name}, so fMRIPrep's defaults are assumed", doubtful=True)
    else:
        note(f"{subject.name} has no fmriprep.toml, so fMRIPrep is taken to have run with its defaults")
    return Log(None)
