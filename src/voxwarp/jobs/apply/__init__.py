"""apply: pull images through a chain of warps and matrices."""

from voxwarp.jobs.apply.plan import plan
from voxwarp.jobs.apply.request import ApplyRequest
from voxwarp.jobs.apply.run import run
from voxwarp.jobs.running import Job

JOB = Job(plan, run)

__all__ = ["JOB", "ApplyRequest"]
