"""load_chain: read a chain onto a device, for a Python program to use many times."""

from typing import Annotated

from voxwarp.backends.workload import Workload
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.io.transforms.given import ChainLike
from voxwarp.jobs.request import CHAIN_ARGUMENT, TransformRequest
from voxwarp.jobs.running import Job, Plan
from voxwarp.jobs.session import Session
from voxwarp.warps.chain import StepChain


@frozen
class LoadChainRequest(TransformRequest):
    chain: Annotated[ChainLike, CHAIN_ARGUMENT]


@frozen_kw_only
class LoadChainPlan(Plan):
    chain: StepChain


def plan(request: LoadChainRequest, session: Session) -> LoadChainPlan:
    session.result_is_transform = True
    return LoadChainPlan(cost=Workload(), chain=session.reader().chain(request.chain))


def run(plan: LoadChainPlan, session: Session) -> StepChain:
    return plan.chain.rooted()


JOB = Job(plan, run)
