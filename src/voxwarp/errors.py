"""How the library speaks: errors, warnings, log notes and progress. Only the CLI prints."""

import logging
import warnings

log = logging.getLogger("voxwarp")
progress_log = logging.getLogger("voxwarp.progress")


class VoxwarpError(Exception):
    """Bad input, or a device that cannot be used. The message names the cause."""


class VoxwarpWarning(UserWarning):
    """A result that was produced, but may not be what the caller wanted."""


def warn(message: str) -> None:
    warnings.warn(message, VoxwarpWarning, stacklevel=3)


def progress(label: str, share: float) -> None:
    """Report that `share`, from 0 to 1, of a long task is done."""
    progress_log.debug(label, extra={"share": share})


def missing_extra(purpose: str, extra: str) -> VoxwarpError:
    return VoxwarpError(
        f"{purpose} needs the '{extra}' extra: run pip install '.[{extra}]' in voxwarp's source"
    )
