"""AFNI's variables that bear on voxwarp's results. A request carries them, so each job can have its own."""

import os
from collections.abc import Callable, Mapping

from voxwarp.frozen import frozen

# For each variable that reshapes the wsinc5 kernel, whether a value differs from AFNI's default.
_CHANGES_WSINC5: dict[str, Callable[[str], bool]] = {
    "AFNI_WSINC5_TAPERCUT": lambda value: bool(value.strip("0.")),
    "AFNI_WSINC5_RADIUS": lambda value: value.partition(".")[0] != "5",
    "AFNI_WSINC5_TAPERFUN": lambda value: value.startswith("H"),
    "AFNI_WSINC5_SPHERICAL": lambda value: value.startswith("Y"),
}


@frozen
class AfniSettings:
    overwrites: bool = False  # AFNI_DECONFLICT=OVERWRITE
    renames: bool = False  # AFNI_DECONFLICT=YES
    compressor: str = ""  # AFNI_COMPRESSOR, in capitals
    autogzip: bool = False
    qform_first: bool = False  # AFNI_NIFTI_PRIORITY=Q
    wsinc5_changes: tuple[str, ...] = ()  # each as NAME=VALUE; voxwarp keeps AFNI's default kernel


def read_afni_settings(environment: Mapping[str, str] | None = None) -> AfniSettings:
    """Return the settings that some variables give; by default, this process's."""
    variables = os.environ if environment is None else environment
    wsinc5_changes = []
    for name, is_change in _CHANGES_WSINC5.items():
        value = variables.get(name, "").strip()
        if value and is_change(value.upper()):
            wsinc5_changes.append(f"{name}={value}")
    deconflict = variables.get("AFNI_DECONFLICT", "").upper()
    return AfniSettings(
        overwrites=deconflict == "OVERWRITE",
        renames=deconflict.startswith("Y"),
        compressor=variables.get("AFNI_COMPRESSOR", "").upper(),
        autogzip=variables.get("AFNI_AUTOGZIP", "").upper().startswith("Y"),
        qform_first=variables.get("AFNI_NIFTI_PRIORITY", "").upper().startswith("Q"),
        wsinc5_changes=tuple(wsinc5_changes),
    )
