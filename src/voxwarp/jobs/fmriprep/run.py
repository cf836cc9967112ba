"""Running a planned study as a batch, into a BIDS folder."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path

from voxwarp import __version__
from voxwarp.cluster.batch import Ended
from voxwarp.cluster.joblist import ListedJob
from voxwarp.errors import VoxwarpError
from voxwarp.io.atomic.hidden import new_token
from voxwarp.jobs.batch import run_listed
from voxwarp.jobs.fmriprep.plan import PlannedRun, StudyPlan
from voxwarp.jobs.fmriprep.request import StudyRequest
from voxwarp.messages import note

JOBS = Path("logs/voxwarp")  # its record is kept as logs/voxwarp.done
_IGNORED = "logs\nfigures\n*_boldref.*\n*_timeseries.tsv"  # BIDS has no place for these


def _describe(out: Path) -> None:
    """Write what makes the folder a BIDS derivative. Files that are there already are left alone."""
    description = {
        "Name": "Resampled from fMRIPrep's derivatives",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "voxwarp", "Version": __version__}],
    }
    texts = {"dataset_description.json": json.dumps(description, indent=2), ".bidsignore": _IGNORED}
    try:
        (out / JOBS).parent.mkdir(parents=True, exist_ok=True)
        for name, text in texts.items():
            if not os.path.lexists(out / name):
                # The tasks of a job array all come here at once. They write the same, so any may be last.
                staged = out / f".{name}.{new_token()}"
                staged.write_text(f"{text}\n")
                staged.replace(out / name)
    except OSError as error:
        raise VoxwarpError(f"{out}: cannot be written ({error.strerror})") from None


def _is_incomplete(one: PlannedRun) -> bool:
    """Return whether a series is there without all that goes beside it, as earlier releases left it."""
    if not (one.beside and os.path.exists(one.fields["output"])):
        return False
    names = [one.beside.confounds, *(companion.output for companion in one.beside.companions)]
    return not all(map(os.path.lexists, filter(None, names)))


def run(plan: StudyPlan, request: StudyRequest) -> Iterator[Ended]:
    """Yield each run as it ends. Those that an earlier call finished are skipped."""
    jobs = []
    for line, one in enumerate(plan.runs, 1):
        if one.problem:
            jobs.append(ListedJob(line, (one.name,), one.problem))
        else:
            must_run = request.overwrite and _is_incomplete(one)
            jobs.append(ListedJob(line, one.words, "", json.dumps([one.fields, one.beside]), must_run))
    if not request.overwrite and (count := sum(map(_is_incomplete, plan.runs))):
        note(f"{count} series lack a mask, a reference or confounds; use `overwrite=True` to redo them")
    _describe(plan.out)
    with contextlib.chdir(plan.out):  # a batch resumes only in the same folder
        yield from run_listed(jobs, JOBS, request, skip_finished=True)
