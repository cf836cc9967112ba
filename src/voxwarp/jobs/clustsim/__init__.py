"""clustsim: the sizes that clusters of noise reach, by simulation."""

from voxwarp.jobs.clustsim.plan import plan
from voxwarp.jobs.clustsim.request import ClustsimRequest
from voxwarp.jobs.clustsim.run import run
from voxwarp.jobs.running import Job

JOB = Job(plan, run)

__all__ = ["JOB", "ClustsimRequest"]
