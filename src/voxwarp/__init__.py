"""Fast nonlinear warps and smoothness for brain imaging. The names in `__all__` are the whole public API."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from voxwarp import arrays
    from voxwarp.api.images import apply, check, load, save
    from voxwarp.api.registration import Registration, register, template
    from voxwarp.api.results import Chain, Smoothness, Volume, Warp
    from voxwarp.api.smoothing import Thresholds, blur, clustsim, fwhm
    from voxwarp.api.transforms import adjust, calc, cat, convert, inspect, load_chain, load_warp, xyz
    from voxwarp.errors import VoxwarpError, VoxwarpWarning

__version__ = "0.1.0"
__all__ = [
    "Chain",
    "Registration",
    "Smoothness",
    "Thresholds",
    "Volume",
    "VoxwarpError",
    "VoxwarpWarning",
    "Warp",
    "adjust",
    "apply",
    "arrays",
    "blur",
    "calc",
    "cat",
    "check",
    "clustsim",
    "convert",
    "fwhm",
    "inspect",
    "load",
    "load_chain",
    "load_warp",
    "register",
    "save",
    "template",
    "xyz",
]


# The public names that each module defines.
_MODULES = {
    "errors": ("VoxwarpError", "VoxwarpWarning"),
    "api.results": ("Chain", "Smoothness", "Volume", "Warp"),
    "api.images": ("apply", "check", "load", "save"),
    "api.registration": ("Registration", "register", "template"),
    "api.smoothing": ("Thresholds", "blur", "clustsim", "fwhm"),
    "api.transforms": ("adjust", "calc", "cat", "convert", "inspect", "load_chain", "load_warp", "xyz"),
}

if not TYPE_CHECKING:  # or a type checker would take any misspelt name for Any

    def __getattr__(name: str) -> Any:
        """Import a public name when it is first used, so that a command imports only what it runs."""
        if name == "arrays":
            return importlib.import_module("voxwarp.arrays")
        for module, names in _MODULES.items():
            if name in names:
                return getattr(importlib.import_module(f"voxwarp.{module}"), name)
        raise AttributeError(f"module 'voxwarp' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
