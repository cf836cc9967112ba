"""The public functions that estimate transforms."""

from typing import Any

from voxwarp.api.arguments import function_for
from voxwarp.api.results import Chain
from voxwarp.jobs import register as registering
from voxwarp.jobs import template as templating
from voxwarp.jobs.running import run_job


class Registration(Chain):
    """The chain that pulls a source onto its master. Get one from `register`.

    Its `report` holds what the register command prints as JSON.
    """

    def __init__(self, chain: Chain, report: registering.Report) -> None:
        super().__init__(chain.unwrapped())
        self.report = report

    def __reduce__(self) -> tuple[Any, ...]:
        return Registration, (Chain(self.unwrapped()), self.report)


@function_for(registering.RegisterRequest)
def register(request: registering.RegisterRequest) -> Registration:
    """Estimate the transform that brings an image onto another, and return it as a chain for `apply`.

    With `output`, the transforms and the moved image are also written, as the register command writes them.

    Example:
        >>> found = voxwarp.register("anat.nii", like="template.nii")
        >>> voxwarp.apply(found, "anat.nii", like="template.nii").shape
        (85, 101, 85)
        >>> found.report["metric"]
        'local correlation'
    """
    chain, report = run_job(registering.JOB, request)
    return Registration(Chain(chain), report)


@function_for(templating.TemplateRequest)
def template(request: templating.TemplateRequest) -> templating.Report:
    """Build a group's unbiased template from its scans' files, and write it with each subject's transforms.

    It returns the paths of the `template` and its `mask`, and under `subjects` the rows of subjects.tsv.

    Example:
        >>> built = voxwarp.template(["scans/sub-01.nii.gz", "scans/sub-02.nii.gz"], output="study")
        >>> [row["outlier"] for row in built["subjects"]]
        [False, False]
    """
    return run_job(templating.JOB, request)
