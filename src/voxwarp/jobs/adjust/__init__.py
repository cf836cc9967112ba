"""adjust: make a group's mean warp the identity."""

from voxwarp.jobs.adjust.plan import plan
from voxwarp.jobs.adjust.request import AdjustRequest
from voxwarp.jobs.adjust.run import run
from voxwarp.jobs.running import Job

JOB = Job(plan, run)

__all__ = ["JOB", "AdjustRequest"]
