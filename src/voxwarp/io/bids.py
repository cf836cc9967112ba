"""The JSON sidecar beside a BIDS image, and the mark of SDCFlows' spline coefficients."""

import json
import re
from pathlib import Path
from typing import Any

from voxwarp.errors import VoxwarpError
from voxwarp.io.text import read_lines
from voxwarp.volume import Header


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


def holds_coefficients(header: Header) -> bool:
    return header.intent_name.startswith("B-Spline") or "_desc-coeff" in f"_{Path(header.name).name}"
