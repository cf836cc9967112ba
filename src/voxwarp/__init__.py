"""Fast nonlinear warps and smoothness for brain imaging. The names in `__all__` are the whole public API."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from voxwarp.api.functions import (
        adjust,
        apply,
        blur,
        calc,
        cat,
        convert,
        fwhm,
        inspect,
        load,
        load_chain,
        load_warp,
        save,
        xyz,
    )
    from voxwarp.api.results import Chain, Smoothness, Volume, Warp
    from voxwarp.errors import VoxwarpError, VoxwarpWarning

__version__ = "0.1.0"
__all__ = [
    "Chain",
    "Smoothness",
    "Volume",
    "VoxwarpError",
    "VoxwarpWarning",
    "Warp",
    "adjust",
    "apply",
    "blur",
    "calc",
    "cat",
    "convert",
    "fwhm",
    "inspect",
    "load",
    "load_chain",
    "load_warp",
    "save",
    "xyz",
]


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that a command imports only what it runs."""
    if name not in __all__:
        raise AttributeError(f"module 'voxwarp' has no attribute '{name}'")
    module = (
        "errors" if name.startswith("Voxwarp") else "api.results" if name[0].isupper() else "api.functions"
    )
    return getattr(importlib.import_module(f"voxwarp.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
