"""From a study's files to the `apply` request of each run, in each space."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.io import bids
from voxwarp.io.fmriprep import RunFiles, Space, fmriprep_version, runs_of, templateflow_file
from voxwarp.jobs.apply.request import ApplyRequest
from voxwarp.jobs.fmriprep.request import BARE, StudyRequest
from voxwarp.jobs.options import as_list, options_of
from voxwarp.jobs.usage import Usage
from voxwarp.messages import note, notes_after_success

_SHORT_FLAGS = {"chain": "-w", "output": "-o"}
_FOR_THE_BATCH = ("scheduler", "workers", "device", "threads", "overwrite", "dry_run")  # not for the plan
Fields: TypeAlias = dict[str, Any]  # of an ApplyRequest, as plain data and in the order that they are printed


class _NumberAsTyped(float):
    """A number that prints as it was given, since a study's record knows each job by its words."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        return self._text


def _number(value: object, what: str) -> float:
    try:
        return _NumberAsTyped(str(value))
    except ValueError:
        raise VoxwarpError(f"its {what}, {value!r}, is not a number") from None


class PlannedRun(NamedTuple):
    name: str
    fields: Fields
    problem: str = ""  # why there are no fields

    @property
    def words(self) -> tuple[str, ...]:
        """The `apply` command that makes the same request.

        The study's record knows the job by these words.
        """
        declared, words = {one.name: one for one in options_of(ApplyRequest)}, ["apply"]
        for name, values in self.fields.items():
            flag = _SHORT_FLAGS.get(name, declared[name].flags[0])
            for value in as_list(values):
                if declared[name].option.is_argument:
                    words.append(value)
                elif value is True:
                    words.append(flag)
                else:
                    words += [flag, str(value)]
        return tuple(words)


@frozen_kw_only
class StudyPlan:
    runs: list[PlannedRun]
    out: Path


def plan(request: StudyRequest) -> StudyPlan:
    """Plan every run in every space, and report the options that no run uses."""
    usage = Usage(request)
    with notes_after_success():
        study = _plan_runs(usage.watched)
        usage.use(*_FOR_THE_BATCH)
        if not all(run.problem for run in study.runs):
            usage.report()
    return study


def _plan_runs(request: StudyRequest) -> StudyPlan:
    """Plan each chosen run in each space. One that cannot be done is listed with its problem."""
    raw, derivatives, out = (
        Path(os.path.abspath(one)) for one in (request.raw, request.derivatives, request.out)
    )
    for folder in (raw, derivatives):
        if not any(path.is_dir() for path in folder.glob("sub-*")):
            raise VoxwarpError(f"{folder}: is not a BIDS folder, since it has no sub-* folders")
    version, planned = fmriprep_version(derivatives), []
    for name, raw_files in _chosen_runs(request, raw, derivatives):
        for space in dict.fromkeys(map(Space.of, request.space)):
            try:
                fields = _RunPlanner(request, RunFiles(raw, derivatives, raw_files), version).fields(
                    space, out
                )
                ApplyRequest(**fields)  # so that a dry run finds what would be refused
                planned.append(PlannedRun(name, fields))
            except VoxwarpError as error:
                planned.append(PlannedRun(name, {}, f"{name}, in {space.name}: {error}"))
    if not planned:
        raise VoxwarpError(f"{raw}: has no such runs")
    uncorrected = [run.name for run in planned if run.fields and "slice_timing" not in run.fields]
    if 0 < len(uncorrected) < sum(bool(run.fields) for run in planned) and request.slice_timing:
        note(f"`slice_timing` leaves out the runs with no slice times, such as {uncorrected[0]}")
    return StudyPlan(runs=planned, out=out)


def _chosen_runs(request: StudyRequest, raw: Path, derivatives: Path) -> Iterator[tuple[str, list[Path]]]:
    """Yield the name and the raw files of each run that was asked for."""
    named = [f"sub-{label.removeprefix('sub-')}" for label in request.participant_label]
    done = sorted(path.name for path in derivatives.glob("sub-*") if path.is_dir())
    if not named:
        for folder in raw.glob("sub-*"):
            if folder.is_dir() and folder.name not in done:
                note(f"{folder.name} has no derivatives, and is left out")
    tasks_found = set()
    for subject in dict.fromkeys(named or done):
        runs = runs_of(raw, derivatives, subject)
        if request.task:
            runs = [
                (path, files) for path, files in runs if bids.entities_of(path).get("task") in request.task
            ]
        tasks_found |= {bids.entities_of(path).get("task") for path, _ in runs}
        if named and not runs:
            runs = [(raw / subject, [])]  # it then fails under its own name
        yield from ((path.name, files) for path, files in runs)
    for task in request.task:
        if tasks_found and task not in tasks_found:
            note(f"`task` {task} matches no run", doubtful=True)


class _RunPlanner:
    """Settles one run's request, as that version of fMRIPrep would have resampled it."""

    def __init__(self, request: StudyRequest, files: RunFiles, version: tuple[int, int]) -> None:
        self._request, self._files, self._version = request, files, version

    def fields(self, space: Space, out: Path) -> Fields:
        request, files = self._request, self._files
        motion, to_run = files.motion(), files.chain_from(space)
        fields: Fields = {"image": str(files.bold), "chain": [*map(str, to_run), str(motion)]}
        if space.name != "T1w":
            fields["interp"] = "bspline3"
        fields |= {"ainterp": "bspline3", "edge": self._edge()}
        fields |= self._grid(space) | self._fieldmap(to_run) | self._timing() | {"bids": True}
        run = re.sub(r"_echo-[^_]*|_bold\.nii.*", "", files.bold.name)
        if request.plot:
            ending = "desc-edges_bold.png" if request.plot == BARE else Path(request.plot).name
            fields["plot"] = str(out / files.within.parts[0] / "figures" / f"{run}_{space.entities}_{ending}")
        if request.overwrite:
            fields["overwrite"] = True
        fields["output"] = str(out / files.within / f"{run}_{space.entities}_desc-preproc_bold.nii.gz")
        return fields

    def _edge(self) -> str:
        if self._version < (25, 1):
            return "constant"
        return "nearest" if self._version == (25, 1) else "zero"

    def _grid(self, space: Space) -> Fields:
        request, files, is_anatomy = self._request, self._files, space.name == "T1w"

        def brain() -> str:
            return str(files.anatomy("mask", "brain") if is_anatomy else templateflow_file(space, "mask"))

        if request.template:
            master = Path(request.template).absolute()
        else:
            master = files.anatomy("T1w", "preproc") if is_anatomy else templateflow_file(space, "T1w")
        fields: Fields = {"like": str(master)}
        if not (request.template or space.res):
            fields |= {"voxel_size_of": str(files.reference()), "crop_to": brain()}
        if request.mask:
            fields["mask"] = brain() if request.mask == BARE else str(Path(request.mask).absolute())
        return fields

    def _fieldmap(self, to_run: list[Path]) -> Fields:
        """Return the fields for the run's fieldmap. `to_run` leads from the output to the run's reference."""
        if not (fieldmap := self._files.fieldmap()):
            return {}
        uses_jacobian = self._request.jacobian
        if uses_jacobian is None and self._files.is_listed("fmap-jacobian", "force"):
            uses_jacobian = True
        elif uses_jacobian is None and not self._files.is_listed("fmap-jacobian", "ignore"):
            uses_jacobian = self._version < (25, 0) or self._files.is_pepolar(fieldmap)
        return {
            "fieldmap": list(map(str, fieldmap.levels)),
            "fieldmap_chain": [*map(str, to_run), f"INV({fieldmap.matrix})"],
            "fieldmap_reference": str(fieldmap.reference),
            "jacobian": "fmriprep" if uses_jacobian else "none",
        } | self._readout_time()

    def _readout_time(self) -> Fields:
        """Return the readout time where it is only an estimate or a fallback. Otherwise `apply` finds it."""
        metadata, lines = self._files.metadata, self._files.phase_encoding_lines()
        if bids.readout_time(metadata, lines) is not None:
            return {}
        seconds = self._request.fallback_total_readout_time or self._files.logged.get(
            "fallback_total_readout_time"
        )
        if seconds == "estimated":
            seconds = bids.readout_time(metadata, lines, estimated=True)
        if not seconds:
            raise VoxwarpError("its sidecar gives no readout time; see `fallback_total_readout_time`")
        return {"readout_time": _number(seconds, "readout time")}

    def _timing(self) -> Fields:
        request, files = self._request, self._files
        if not files.metadata.get("SliceTiming"):
            return {}
        wanted = request.slice_timing
        if wanted is None:
            wanted = not files.is_listed("slicetiming", "ignore")
        if not wanted:
            return {}
        share, dummy_scans = request.slice_time_ref, request.dummy_scans
        if share is None:
            share = _number(files.logged.get("slice_time_ref", 0.5), "logged slice_time_ref")
        if dummy_scans is None:
            dummy_scans = files.dummy_scans()
        return {"slice_timing": True, "slice_time_ref": share, "dummy_scans": dummy_scans}
