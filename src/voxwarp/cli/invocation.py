"""One run of a command line: what its jobs share, and whether it has passed the point of no return."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from voxwarp.messages import warn

if TYPE_CHECKING:
    from voxwarp.cli.hand_over import HandOver
    from voxwarp.io.atomic.outputs import Outputs
    from voxwarp.jobs.options import Declared
    from voxwarp.jobs.request import ComputingRequest, Request
    from voxwarp.jobs.running import Job

T = TypeVar("T")
R = TypeVar("R", bound="Request")
C = TypeVar("C", bound="ComputingRequest")


def warn_if_repeated(flag: str, values: Sequence[object]) -> None:
    """Warn where an option that takes one value was given several different ones."""
    if any(value != values[-1] for value in values):
        words = [str(value) if str(value).isprintable() else "no value" for value in values]
        earlier = ", ".join(word for word in words if word != words[-1])
        warn(f"{flag} is given more than once, so {words[-1]} is used and not {earlier}")


class Invocation:
    def __init__(
        self,
        before_commit: "Callable[[Outputs], None] | None" = None,
        hand_over: "HandOver | None" = None,
        apply_request: str = "",
    ) -> None:
        """Start a run. A shim gives a `hand_over`, and a study an `apply_request`, as in `ListedJob`."""
        self.before_commit, self.hand_over, self.apply_request = before_commit, hand_over, apply_request
        self.words: Sequence[str] = ()  # as typed, after "voxwarp"
        self.command = ""  # the same, for the outputs' history
        self.typed: Mapping[str, Sequence[Any]] = {}  # every value of each native option, in order
        self.failure: Exception | None = None
        self._outputs: list[Outputs] = []

    @property
    def committed(self) -> bool:
        return any(outputs.committed for outputs in self._outputs)

    @property
    def is_untouched(self) -> bool:
        """Whether another program would find the files and pipes as this command did."""
        return not any(outputs.committed or outputs.read.piped for outputs in self._outputs)

    def abandon(self) -> None:
        """Remove the staged files, in a process that is about to end while this command still runs."""
        for outputs in self._outputs:
            outputs.remove_staged()

    def watch(self, outputs: "Outputs") -> None:
        outputs.before_commit = self.before_commit
        self._outputs.append(outputs)

    def warn_of_repeats(self, options: "Iterable[Declared]") -> None:
        """Warn of each native option that takes one value, and was given different ones."""
        for declared in options:
            if declared.option.several or declared.option.is_argument:
                continue
            values = self.typed.get(declared.name, ())
            flag, _, opposite = declared.flags[0].partition("/")
            if opposite:
                values = [flag if value else opposite for value in values]
            warn_if_repeated(declared.flags[0], values)

    def request(self, request_type: Callable[..., R], **fields: Any) -> R:
        """Return a request with these fields, this command's history line, and AFNI's settings."""
        from voxwarp.io.afni_settings import read_afni_settings

        settings = fields.setdefault("afni", read_afni_settings())
        if settings.overwrites and hasattr(request_type, "overwrite"):
            fields["overwrite"] = True
        return request_type(command=self.command, **fields)

    def run(self, job: "Job[C, T]", request: C) -> T:
        """Run the command's own job."""
        from voxwarp.jobs.running import run_job

        return run_job(job, request, self.watch)
