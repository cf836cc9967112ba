"""blur: diffuse a series until its noise has a given smoothness, or by a fixed amount."""

from voxwarp.jobs.blur.plan import plan
from voxwarp.jobs.blur.request import BlurRequest
from voxwarp.jobs.blur.run import run
from voxwarp.jobs.running import Job

JOB = Job(plan, run)

__all__ = ["JOB", "BlurRequest"]
