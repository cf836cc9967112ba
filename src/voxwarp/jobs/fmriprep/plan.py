"""From a study's files to the `apply` request of each run, in each space."""

import os
import re
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.io import bids
from voxwarp.io.fmriprep.files import RunFiles, echoes_of, runs_of
from voxwarp.io.fmriprep.logs import described_version
from voxwarp.io.fmriprep.spaces import ANATOMY, NATIVE, Space, templateflow_file
from voxwarp.jobs.apply.request import ApplyRequest
from voxwarp.jobs.fmriprep.one_run import Beside, Companion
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
    beside: Beside | None = None
    chosen: str = ""  # in words: the log and the version that were used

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
    described_version(derivatives)
    precomputed = [Path(os.path.abspath(one)) for one in request.precomputed]
    for folder in precomputed:
        if not folder.is_dir():
            raise VoxwarpError(f"{folder}: is not a folder")
    planned: list[PlannedRun] = []
    spaces = list(dict.fromkeys(map(Space.of, request.space)))
    for name, raw_files in _chosen_runs(request, raw, derivatives):
        try:
            echoes = [RunFiles(raw, derivatives, bold, precomputed) for bold in echoes_of(raw, raw_files)]
        except VoxwarpError as error:
            planned += [PlannedRun(name, {}, f"{name}, in {space.name}: {error}") for space in spaces]
            continue
        planned += _plan_run(request, echoes, spaces, out)
    if not planned:
        raise VoxwarpError(f"{raw}: has no such runs")
    uncorrected = [run.name for run in planned if run.fields and "slice_timing" not in run.fields]
    if 0 < len(uncorrected) < sum(bool(run.fields) for run in planned) and request.slice_timing:
        note(f"`slice_timing` leaves out the runs with no slice times, such as {uncorrected[0]}")
    return StudyPlan(runs=planned, out=out)


def _plan_run(
    request: StudyRequest, echoes: list[RunFiles], spaces: list[Space], out: Path
) -> list[PlannedRun]:
    """Plan each echo of a run in each space. Only the first job that could write a shared file does so."""
    planned: list[PlannedRun] = []
    shared: set[str] = set()
    for space, files in product(spaces, echoes):
        name, planner = files.bold.name, _RunPlanner(request, files, space, out, len(echoes) > 1)
        try:
            fields, beside = planner.fields(), planner.beside(shared)
            ApplyRequest(**fields)  # so that a dry run finds what would be refused
        except VoxwarpError as error:
            planned.append(PlannedRun(name, {}, f"{name}, in {space.name}: {error}"))
            continue
        shared |= {beside.confounds, *(one.output for one in beside.companions)}
        planned.append(PlannedRun(name, fields, beside=beside, chosen=planner.chosen))
    return planned


def _chosen_runs(request: StudyRequest, raw: Path, derivatives: Path) -> Iterator[tuple[str, list[Path]]]:
    """Yield the name and the raw files of each run that was asked for."""
    named = [f"sub-{label.removeprefix('sub-')}" for label in request.participant_label]
    done = sorted(path.name for path in derivatives.glob("sub-*") if path.is_dir())
    if not named:
        for folder in raw.glob("sub-*"):
            if folder.is_dir() and folder.name not in done:
                note(f"{folder.name} has no derivatives, and is left out")
    filters = {"task": request.task, "ses": request.session_label, "run": request.run}
    unmatched = {(key, label) for key, labels in filters.items() for label in labels}
    has_any = False
    for subject in dict.fromkeys(named or done):
        runs = []
        for path, files in runs_of(raw, derivatives, subject):
            entities = bids.entities_of(path)
            matched = {
                (key, label)
                for key, labels in filters.items()
                for label in labels
                if bids.is_label(label, key, entities.get(key, ""))
            }
            if all(key in dict(matched) for key, labels in filters.items() if labels):
                runs.append((path, files))
                unmatched, has_any = unmatched - matched, True
        if named and not runs:
            runs = [(raw / subject, [])]  # it then fails under its own name
        yield from ((path.name, files) for path, files in runs)
    for key, label in sorted(unmatched) if has_any else ():
        note(f"`{'session_label' if key == 'ses' else key}` {label} matches no run", doubtful=True)


class _RunPlanner:
    """Settles one run's request, as that version of fMRIPrep would have resampled it."""

    def __init__(
        self, request: StudyRequest, files: RunFiles, space: Space, out: Path, is_echo: bool
    ) -> None:
        self._request, self._files, self._space, self._out = request, files, space, out
        self._version = files.version
        self._run = re.sub(r"_echo-[^_]*|_bold\.nii.*", "", files.bold.name)
        self._series = files.bold.name.partition("_bold.nii")[0] if is_echo else self._run
        self._is_echo = is_echo

    def _output(self, stem: str, ending: str) -> str:
        return str(self._out / self._files.within / f"{stem}{self._space.entities}_{ending}")

    def fields(self) -> Fields:
        request, files, space = self._request, self._files, self._space
        motion, to_run = files.motion(), files.chain_from(space)
        fields: Fields = {"image": str(files.bold), "chain": [*map(str, to_run), str(motion)]}
        if space.is_template:
            fields["interp"] = "bspline3"
        fields |= {"ainterp": "bspline3", "edge": self._edge()}
        fields |= self._grid() | self._fieldmap(to_run) | self._timing() | {"bids": True}
        if request.plot:
            ending = "desc-edges_bold.png" if request.plot == BARE else Path(request.plot).name
            folder = self._out / files.within.parts[0] / "figures"
            fields["plot"] = str(folder / f"{self._series}{space.entities}_{ending}")
        if request.overwrite:
            fields["overwrite"] = True
        fields["output"] = self._output(self._series, "desc-preproc_bold.nii.gz")
        return fields

    @property
    def chosen(self) -> str:
        files = self._files
        source = files.log.path or "its defaults, since no log covers the run"
        return f"as fMRIPrep {'.'.join(map(str, self._version))}, by {source}"

    def beside(self, written: set[str]) -> Beside:
        """Return what the run gets besides its series, but for the files `written` by another job."""
        files, space = self._files, self._space
        used = [files.bold, *files.chain_from(space), files.motion()]
        if fieldmap := files.fieldmap():
            used += [*fieldmap.levels, fieldmap.reference, fieldmap.matrix]
        entries: dict[str, Any] = {
            "fMRIPrep": {
                "Version": ".".join(map(str, self._version)),
                "Log": files.log.path and str(files.log.path),
                "Files": list(map(str, used)),
            }
        }
        if space.name != NATIVE:
            entries["SpatialReference"] = self._master().as_uri()
        if self._is_echo and "EchoTime" in files.metadata:
            entries["EchoTime"] = files.metadata["EchoTime"]
        companions, confounds, motion_reference = [], "", ""
        try:
            companions.append(
                Companion(str(files.reference()), self._output(self._run, "boldref.nii.gz"), False)
            )
            motion_reference = str(files.motion_reference())
            confounds = str(self._out / files.within / f"{self._run}_desc-confounds_timeseries.tsv")
            companions.append(self._mask())
        except VoxwarpError as error:
            note(f"{self._run}: not all the files that go beside it are written, since {error}")
        return Beside(
            entries,
            [one for one in companions if one.output not in written],
            "" if confounds in written else confounds,
            motion_reference,
            looked_for=self._own_mask_name(),
        )

    def _own_mask_name(self) -> str:
        """Return where fMRIPrep would put the run's mask, or "" if voxwarp's own may come to lie there."""
        files = self._files
        if os.path.realpath(self._out) == os.path.realpath(files.derivatives):
            return ""
        return str(files.derivatives / files.within / f"{self._run}_desc-brain_mask.nii.gz")

    def _mask(self) -> Companion:
        files, output = self._files, self._output(self._run, "desc-brain_mask.nii.gz")
        if own := files.own_mask():
            return Companion(str(own), output, True)
        return Companion(str(files.anatomy("mask", "brain")), output, True, str(files.coregistration()))

    def _edge(self) -> str:
        if self._version < (25, 1):
            return "constant"
        return "nearest" if self._version == (25, 1) else "zero"

    def _master(self) -> Path:
        files, space = self._files, self._space
        if self._request.template:
            return Path(self._request.template).absolute()
        if space.is_template:
            return templateflow_file(space, "T1w")
        return files.anatomy("T1w", "preproc") if space.name == ANATOMY else files.reference()

    def _brain(self) -> str:
        files, space = self._files, self._space
        if space.is_template:
            return str(templateflow_file(space, "mask"))
        if space.name == ANATOMY:
            return str(files.anatomy("mask", "brain"))
        if own := files.own_mask():
            return str(own)
        raise VoxwarpError("it has no desc-brain_mask of its own; give a file as `mask`")

    def _grid(self) -> Fields:
        request, space = self._request, self._space
        fields: Fields = {"like": str(self._master())}
        if not (request.template or space.res or space.name == NATIVE):
            fields |= {"voxel_size_of": str(self._files.reference()), "crop_to": self._brain()}
        if request.mask:
            fields["mask"] = self._brain() if request.mask == BARE else str(Path(request.mask).absolute())
        return fields

    def _fieldmap(self, to_run: list[Path]) -> Fields:
        """Return the fields for the run's fieldmap. `to_run` leads from the output to the run's reference."""
        if not (fieldmap := self._files.fieldmap()):
            return {}
        uses_jacobian = self._request.jacobian
        if uses_jacobian is None and self._files.log.is_listed("fmap-jacobian", "force"):
            uses_jacobian = True
        elif uses_jacobian is None and not self._files.log.is_listed("fmap-jacobian", "ignore"):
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
        seconds = self._request.fallback_total_readout_time or self._files.log.workflow.get(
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
            wanted = not files.log.is_listed("slicetiming", "ignore")
        if not wanted:
            return {}
        share, dummy_scans = request.slice_time_ref, request.dummy_scans
        if share is None:
            share = _number(files.log.workflow.get("slice_time_ref", 0.5), "logged slice_time_ref")
        if dummy_scans is None:
            dummy_scans = files.dummy_scans()
        return {"slice_timing": True, "slice_time_ref": share, "dummy_scans": dummy_scans}
