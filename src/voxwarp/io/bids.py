"""The JSON sidecar beside a BIDS image, and what it says of the image's values."""

import json
import re
from pathlib import Path
from typing import Any

from voxwarp.errors import VoxwarpError
from voxwarp.io.text import read_lines


def sidecar_of(image: Path) -> Path:
    return image.with_name(re.sub(r"(?i)(\.(nii|hdr|HEAD|mgz|mgh))?(\.gz)?$", ".json", image.name, count=1))


def read_sidecar(path: Path) -> dict[str, Any]:
    """Empty where there is none."""
    if not path.is_file():
        return {}
    try:
        entries = json.loads("\n".join(read_lines(str(path))))
    except (ValueError, RecursionError) as error:
        raise VoxwarpError(f"{path}: is not valid JSON ({error})") from None
    if not isinstance(entries, dict):
        raise VoxwarpError(f"{path}: is not a BIDS sidecar, which is a JSON object")
    return entries


def holds_phase(name: str, sidecar: dict[str, Any]) -> bool:
    """By its name in BIDS or from dcm2niix, or by its sidecar."""
    named = re.search(r"part-phase|_(phase(diff|[12])?|ph)\.", Path(name).name)
    kinds = sidecar.get("ImageType")
    return bool(named or sidecar.get("Units") == "rad" or (isinstance(kinds, list) and "PHASE" in kinds))
