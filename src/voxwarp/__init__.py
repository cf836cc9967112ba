"""Fast nonlinear warps and smoothness for brain imaging. The names in `__all__` are the whole public API."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from voxwarp.api import (
        Chain,
        Smoothness,
        Volume,
        VoxwarpError,
        VoxwarpWarning,
        Warp,
        adjust,
        apply,
        blur,
        calc,
        cat,
        fwhm,
        load,
        load_chain,
        load_warp,
        save,
        xyz,
    )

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
    "fwhm",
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
    from voxwarp import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
