"""The fmriprep command."""

import shlex
from pathlib import Path

from voxwarp.cli import console
from voxwarp.cli.commands.batch import report
from voxwarp.cli.declaring import command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.errors import VoxwarpError
from voxwarp.jobs.fmriprep.plan import plan
from voxwarp.jobs.fmriprep.request import StudyRequest
from voxwarp.jobs.fmriprep.run import run
from voxwarp.messages import log


@command_for(StudyRequest)
def fmriprep(request: StudyRequest, invocation: Invocation) -> None:
    """Resample a study's runs from fMRIPrep's derivatives.

    The result is fMRIPrep's own, with motion, distortion and slice timing corrected. Run it again to resume.

    \b
    Example:
      voxwarp fmriprep raw derivatives resampled --space T1w
    """
    study = plan(request)
    if request.dry_run:
        console.show("".join(f"voxwarp {shlex.join(one.words)}\n" for one in study.runs if not one.problem))
        for name, chosen in {one.name: one.chosen for one in study.runs if not one.problem}.items():
            log.info(f"{name}: {chosen}")
        problems = [one.problem for one in study.runs if one.problem]
        for problem in problems:
            log.warning(f"cannot be done: {problem}")
        if problems:
            raise VoxwarpError(f"{len(problems)} of {len(study.runs)} runs cannot be done")
    elif failed := report(run(study, request), lambda job: Path(job.arguments[-1]).name):
        raise VoxwarpError(f"{failed} of {len(study.runs)} runs were not done")
