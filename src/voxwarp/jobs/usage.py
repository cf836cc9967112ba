"""The one account of a job's options: which its plan used, and the report of the rest."""

from typing import Any

from voxwarp.jobs.request import Request
from voxwarp.messages import note, warn


class Usage:
    """Records which of a request's options were used.

    A plan is given `watched` in place of the request, and reading an option from it counts as using it. So a
    plan reads an option only where that has an effect, and one that it forgets cannot be dropped in silence.
    """

    def __init__(self, request: Request) -> None:
        self._request = request
        self._used: set[str] = set()
        self._passed_over: dict[str, tuple[str, bool]] = {}
        self.watched: Any = _Watched(request, self._used)

    def use(self, *names: str) -> None:
        """Count options as used that the plan itself does not read."""
        self._used.update(names)

    def pass_over(self, name: str, reason: str, *, warns: bool = False) -> None:
        """Record that an option changes nothing, though it was read. `reason` follows the word "since".

        It is reported only if it was given. With `warns` that is a warning, for an option whose loss matters.
        """
        self._passed_over.setdefault(name, (reason, warns))

    def report(self) -> None:
        """Tell the user of each option that was given and had no effect."""
        for name, declared in self._request.given().items():
            if name in self._used and name not in self._passed_over:
                continue
            reason, warns = self._passed_over.get(name, (declared.option.unused, False))
            message = f"{self._request.as_given(name)} has no effect, since {reason}"
            if warns:
                warn(message)
            else:
                note(message)


class _Watched:
    """Stands for a request, and adds the name of each field that is read to a set."""

    def __init__(self, request: Request, read: set[str]) -> None:
        self._request, self._read = request, read

    def __getattr__(self, name: str) -> Any:
        self._read.add(name)
        return getattr(self._request, name)
