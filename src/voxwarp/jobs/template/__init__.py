"""template: build a group's unbiased mean image, and each subject's transforms to it."""

from voxwarp.jobs.running import Job
from voxwarp.jobs.template.plan import plan
from voxwarp.jobs.template.report import Report
from voxwarp.jobs.template.request import TemplateRequest
from voxwarp.jobs.template.run import run

JOB = Job(plan, run)

__all__ = ["JOB", "Report", "TemplateRequest"]
