"""register: estimate the transform that brings a source onto a master."""

from voxwarp.jobs.register.plan import plan
from voxwarp.jobs.register.request import RegisterRequest
from voxwarp.jobs.register.run import Report, run
from voxwarp.jobs.running import Job

JOB = Job(plan, run)

__all__ = ["JOB", "RegisterRequest", "Report"]
