"""Taking a request through its plan and its run, so that its files appear together or not at all."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

from voxwarp.backends.cuda.probe import failure_of, is_gpu_failure
from voxwarp.backends.protocol import Backend
from voxwarp.backends.select import device_name, host_device
from voxwarp.backends.workload import Workload
from voxwarp.errors import GpuFailure
from voxwarp.frozen import frozen_kw_only
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.jobs.request import ComputingRequest
from voxwarp.jobs.session import Session
from voxwarp.messages import notes_after_success, warn

R = TypeVar("R", bound=ComputingRequest)
T = TypeVar("T")

Watch: TypeAlias = Callable[[Outputs], None]  # is shown a job's outputs before it starts


@frozen_kw_only
class Plan:
    """All that is settled before a job's work: its grids, its transforms and its claimed names.

    Making one reads headers, transforms and masks, but no source's voxels.
    """

    cost: Workload  # `auto` chooses a device by it


class Job(NamedTuple, Generic[R, T]):
    """A command's two halves. The run returns what the front door shows."""

    plan: Callable[[R, Session], Any]
    run: Callable[[Any, Session], T]


def run_job(job: Job[R, T], request: R, watch: Watch | None = None) -> T:
    """Plan a request, choose its device, run it, and report the options that had no effect."""

    def plan_and_run(session: Session) -> T:
        plan = job.plan(session.usage.watched, session)
        session.choose_device(plan.cost)
        result = job.run(plan, session)
        session.account_for_own_options()
        session.usage.report()
        session.require_no_doubts()
        return result

    def on_its_gpu(session: Session) -> T:
        return session.backend.run(lambda: plan_and_run(session))

    # A Python program gets its current GPU back, and a result that any stream may read.
    return in_session(request, on_its_gpu if request.dialect == "python" else plan_and_run, watch)


def in_session(
    request: ComputingRequest,
    work: Callable[[Session], T],
    watch: Watch | None = None,
    piped: dict[str, bytes] | None = None,
) -> T:
    """Call `work`, then commit its files.

    Nothing appears before that. So if a GPU that `auto` chose fails, the work starts again on the CPU, with
    what it has read from pipes.
    """
    session = Session(request)
    session.inputs.files.piped.update(piped or {})
    if watch:
        watch(session.outputs)
    try:
        with notes_after_success(), session.outputs:
            return work(session)
    except Exception as error:
        if not (failure := gpu_failure(session.chosen, error)):
            raise
        if device_name(request.device) != "auto":
            raise GpuFailure(f"{failure}; run voxwarp doctor, or use `device='cpu'`") from None
    warn(f"using the CPU, because {failure}")
    return in_session(replace(request, device=host_device()), work, watch, session.inputs.files.piped)


def gpu_failure(backend: Backend | None, error: Exception) -> str | None:
    """Return a message that names the GPU, if the error came from one."""
    if not is_gpu_failure(error):
        return None
    return failure_of(backend.name if backend else "the GPU", error)
