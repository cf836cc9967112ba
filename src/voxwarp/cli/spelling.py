"""How a native command spells the settings that the library's messages name."""

from voxwarp.jobs.options import options_of
from voxwarp.jobs.request import Request
from voxwarp.messages import Speller


def native_speller(request_type: type[Request]) -> Speller:
    """Return how a native command spells each of its options, given Python's name for it."""
    options = {one.name: one for one in options_of(request_type)}

    def spell(name: str, value: str | None) -> str | None:
        if name not in options:
            return None
        if options[name].option.is_argument:
            return str(options[name].option.metavar).rstrip(".")
        flag, _, opposite = options[name].flags[0].partition("/")
        if value == "False":
            return opposite or f"no {flag}"
        return flag if value in (None, "True") else f"{flag} {value}"

    return spell
