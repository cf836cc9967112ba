"""How 3dClustSim's options fill in the request of `clustsim`."""

import secrets
from collections.abc import Mapping
from typing import Any

from voxwarp.cli.dialects.afni_parser import Given
from voxwarp.errors import Unsupported, VoxwarpError
from voxwarp.jobs.clustsim.request import WIDTHS, AfniFiles, BareGrid
from voxwarp.messages import note, warn

DEFAULT_SHAPE = (64, 64, 32)
DEFAULT_SPACING = (3.5, 3.5, 3.5)  # mm
DEFAULT_SEED = 123456789
DEFAULT_ITERATIONS = 10_000
FEWEST_ITERATIONS = 2000
_UNSUPPORTED_SWITCHES = ("AFNI_CLUSTSIM_MEGA", "AFNI_CLUSTSIM_SAVE", "AFNI_BLUR_FIROLD")


def _refuse_settings(environment: Mapping[str, str]) -> None:
    """Refuse the settings that would change AFNI's tables or files, so that a shim hands the call on."""
    names = [name for name in _UNSUPPORTED_SWITCHES if environment.get(name, "").upper().startswith("Y")]
    if environment.get("AFNI_BLUR_FIRFAC"):
        names.append("AFNI_BLUR_FIRFAC")
    if names:
        raise Unsupported(f"the setting {names[0]} is not supported")


def _seed(given: Given, environment: Mapping[str, str]) -> int:
    text = environment.get("AFNI_RANDOM_SEEDVAL", str(DEFAULT_SEED))
    try:
        seed = given["seed"] if "seed" in given else int(float(text))
    except (ValueError, OverflowError):
        raise VoxwarpError(f"AFNI_RANDOM_SEEDVAL cannot be '{text}'") from None
    if not seed:
        seed = 1 + secrets.randbelow(1 << 31)
        note(f"a seed of 0 asks for a fresh one, which is {seed}")
    return seed % (1 << 32)


def _iterations(given: Given) -> int:
    least = given.get("least_iterations", FEWEST_ITERATIONS)
    if given.get("iterations", least) < least:
        warn(f"as in AFNI, -iter {given['iterations']} is raised to {least}")
    return max(given.get("iterations", DEFAULT_ITERATIONS), least)


def _bare_grid(given: Given) -> BareGrid | None:
    if "mask" in given:
        for key, flag in (("shape", "-nxyz"), ("spacing", "-dxyz"), ("ball", "-BALL")):
            if key in given:
                note(f"{flag} has no effect, since the mask gives the voxels")
        return None
    shape = [int(min(length, 1e9)) for length in given.get("shape", DEFAULT_SHAPE) if length >= 1]
    spacing = [size for size in given.get("spacing", DEFAULT_SPACING) if WIDTHS[0] <= size <= WIDTHS[1]]
    if len(shape) < 3 or len(spacing) < 3:
        raise VoxwarpError(f"{'-nxyz' if len(shape) < 3 else '-dxyz'} needs three positive numbers")
    return BareGrid(shape, spacing, given.get("ball", False))


def _blur(given: Given) -> tuple[float, ...] | None:
    if "acf" in given:
        if "blur" in given:
            warn("as in AFNI, -acf replaces -fwhm and -fwhmxyz")
        return None
    blur = given.get("blur", (0, 0, 0))
    if not all(0 <= width <= WIDTHS[1] for width in blur):
        raise VoxwarpError("a FWHM must be 0 or a positive number of mm")
    if any(blur):
        warn("the ACF of fMRI noise has a longer tail than -fwhm gives, so these sizes are too low; use -acf")
    else:
        warn("no smoothness is given, so the noise is white; use -acf")
    return tuple(blur)


def _warn_of_replaced_lists(given: Given) -> None:
    """Warn where a later option's list has replaced what was asked for, as it does in AFNI."""
    for key in ("pthr", "athr"):
        if given.get(f"typed_{key}", given.get(key)) != given.get(key):
            warn(f"as in AFNI, a later -LOTS, -MEGA, -niml or -both replaces -{key}; put -{key} last")
    if given.get("mega", given.get("table")) != given.get("table"):
        warn("as in AFNI, a later -LOTS, -niml or -both replaces the lists of -MEGA; put -MEGA last")


def request_fields(given: Given, environment: Mapping[str, str]) -> dict[str, Any]:
    """Return the fields of the request that are not simply the values of options."""
    _refuse_settings(environment)
    _warn_of_replaced_lists(given)
    prefix, niml = given.get("prefix"), given.get("niml", False)
    if "refit_command" in given and not (prefix and niml):
        note("-cmd has no effect, since it needs -prefix with -niml or -both")
    files = AfniFiles(
        prefix=prefix,
        text=given.get("text", True),
        niml=niml,
        whole_sizes=given.get("whole_sizes", False),
        refit_command=given.get("refit_command", "3dClustSim.cmd"),
    )
    return {
        "seed": _seed(given, environment),
        "iterations": _iterations(given),
        "bare_grid": _bare_grid(given),
        "blur": _blur(given),
        "afni_files": files,
    }
