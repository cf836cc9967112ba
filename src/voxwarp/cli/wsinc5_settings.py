"""AFNI's variables that reshape its wsinc5 kernel, which voxwarp keeps at AFNI's defaults."""

import os
from collections.abc import Callable

from voxwarp.messages import warn

_CHANGES: dict[str, Callable[[str], bool]] = {
    "TAPERCUT": lambda value: bool(value.strip("0.")),
    "RADIUS": lambda value: value.partition(".")[0] != "5",
    "TAPERFUN": lambda value: value.startswith("H"),
    "SPHERICAL": lambda value: value.startswith("Y"),
}


def warn_of_wsinc5_settings(*kernels: str | None) -> None:
    """If wsinc5 is among the `kernels` in use."""
    for name, changed in _CHANGES.items() if "wsinc5" in (str(kernel).lower() for kernel in kernels) else ():
        value = os.environ.get(f"AFNI_WSINC5_{name}", "").strip()
        if value and changed(value.upper()):
            warn(
                f"AFNI_WSINC5_{name}={value} is ignored: wsinc5 results will be those of AFNI's "
                "default kernel"
            )
