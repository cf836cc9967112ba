"""The library's exceptions and its warning. `messages.py` has the other ways in which it speaks."""

_SYNONYMS = {"nearest": "nn", "nearestneighbor": "nn"}


class VoxwarpError(Exception):
    """Bad input, or a device that cannot be used. The message names the cause."""


class Unsupported(VoxwarpError):
    """Input that may be sound, but needs a format or an option that voxwarp lacks."""


class VoxwarpWarning(UserWarning):
    """A result that was produced, but may not be what the caller wanted."""


class GpuFailure(VoxwarpError):
    """A GPU that was asked for by name failed, or ran out of memory."""


def missing_extra(purpose: str, extra: str) -> VoxwarpError:
    """Return the error for a `purpose` that needs one of the package's optional extras."""
    return Unsupported(
        f"{purpose} needs the '{extra}' extra: run pip install '.[{extra}]' in voxwarp's source"
    )


def one_of(choices: tuple[str, ...], given: str, what: str) -> str:
    """Return the choice that `given` spells, in any letter case. `what` names the setting in a refusal."""
    for choice in choices:
        if choice.lower() in (str(given).lower(), _SYNONYMS.get(str(given).lower())):
            return choice
    raise VoxwarpError(f"unknown {what} '{given}': choose from {', '.join(choices)}")
