"""One run of a command line: what its jobs share, and whether it has passed the point of no return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from voxwarp.cli.hand_over import HandOver
    from voxwarp.io.atomic.outputs import Outputs
    from voxwarp.io.head_start import HeadStart
    from voxwarp.jobs.session import Session

T = TypeVar("T")


@dataclass
class Invocation:
    command: str = ""  # as typed, for the outputs' history
    before_commit: "Callable[[Outputs], None] | None" = None
    head_start: "HeadStart | None" = None
    hand_over: "HandOver | None" = None  # for a shim
    failure: Exception | None = None
    _outputs: "list[Outputs]" = field(default_factory=list)

    @property
    def committed(self) -> bool:
        return any(outputs.committed for outputs in self._outputs)

    @property
    def is_untouched(self) -> bool:
        """Whether another program would find the files and pipes as this command did."""
        return not any(outputs.committed or outputs.piped for outputs in self._outputs)

    def abandon(self) -> None:
        """For a process that is about to end while this command still runs."""
        for outputs in self._outputs:
            outputs.remove_staged()

    def watch(self, outputs: "Outputs") -> None:
        outputs.before_commit, outputs.head_start = self.before_commit, self.head_start
        self._outputs.append(outputs)

    def run(self, job: "Callable[[Session], T]", **options: Any) -> T:
        """The command's own job. `options` are those of `jobs.session.Options`."""
        from voxwarp.jobs.session import Options, run_job

        return run_job(job, Options(command=self.command, watch=self.watch, **options))
