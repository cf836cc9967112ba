"""A BIDS image's name and JSON sidecars, and what they say of its values and its timing."""

import json
import os
import re
from pathlib import Path
from typing import Any

from voxwarp.errors import VoxwarpError
from voxwarp.io.text import read_lines

DESCRIPTION = "dataset_description.json"
DEEPEST = 4  # folders from an image up to its dataset: func, the session, the subject and the top
INDICES = ("run", "echo", "res")
WATER_FAT_PPM, WATER_FAT_HZ_PER_TESLA = 3.39941, 144.7383333


def sidecar_of(image: Path) -> Path:
    return image.with_name(re.sub(r"(?i)(\.(nii|hdr|HEAD|mgz|mgh))?(\.gz)?$", ".json", image.name, count=1))


def entities_of(path: Path) -> dict[str, str]:
    """Such as {"sub": "01", "task": "rest"}. run-01 and run-1 are the same run."""
    pairs = (part.partition("-") for part in path.name.partition(".")[0].split("_"))
    return {
        key: str(int(value)) if key in INDICES and value.isdecimal() else value
        for key, dash, value in pairs
        if dash
    }


def suffix_of(path: Path) -> str:
    return path.name.partition(".")[0].rpartition("_")[2]


def inherited_sidecars(image: Path) -> list[Path]:
    """Those that apply to an image, from the top of its dataset down to its own, which may not exist."""
    own, folders = sidecar_of(image), list(Path(os.path.abspath(image)).parents)[:DEEPEST]
    depth = next((n for n, folder in enumerate(folders) if os.path.lexists(folder / DESCRIPTION)), -1)
    entities, found = entities_of(image).items(), []
    for folder in reversed(folders[: depth + 1] if "sub" in dict(entities) else []):
        alike = (
            path
            for path in folder.glob("*.json")
            if suffix_of(path) == suffix_of(image) and path.name != own.name
        )
        applying = (path for path in alike if entities_of(path).items() <= entities)
        found += sorted(applying, key=lambda path: (len(entities_of(path)), path))
    return [*found, own]


def require_fetched(path: Path) -> None:
    """git-annex leaves a link to nothing, or a short file that names the object."""
    is_pointer = (
        path.is_file() and path.stat().st_size < 1000 and path.read_bytes().startswith(b"/annex/objects/")
    )
    if is_pointer or (path.is_symlink() and not path.exists()):
        raise VoxwarpError(f"{path}: its contents have not been fetched; run datalad get on it")


def read_sidecar(path: Path) -> dict[str, Any]:
    """Empty where there is none."""
    require_fetched(path)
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


def metadata_of(image: Path) -> dict[str, Any]:
    """For each key, the nearest sidecar wins."""
    return {key: value for path in inherited_sidecars(image) for key, value in read_sidecar(path).items()}


def readout_time(sidecar: dict[str, Any], lines: int, estimated: bool = False) -> Any:
    """In seconds, as fMRIPrep derives it, or None. The image has so many `lines` along its phase encoding."""

    def number(key: str) -> float:
        return sidecar[key] if isinstance(sidecar.get(key), int | float) else 0

    for key in ("TotalReadoutTime", *["EstimatedTotalReadoutTime"] * estimated):
        if key in sidecar:
            return sidecar[key]
    if spacing := number("EffectiveEchoSpacing") or estimated * number("EstimatedEffectiveEchoSpacing"):
        return spacing * (lines - 1)
    if number("EchoSpacing") and (acceleration := number("ParallelReductionFactorInPlane")):
        return number("EchoSpacing") * (lines // acceleration - 1)
    hertz = WATER_FAT_PPM * number("ImagingFrequency") or WATER_FAT_HZ_PER_TESLA * number(
        "MagneticFieldStrength"
    )
    if number("WaterFatShift") and number("EPIFactor") and hertz:  # Philips
        return number("WaterFatShift") / (hertz * (number("EPIFactor") + 1)) * (lines - 1)
    return None


def derived_sidecar(raw: dict[str, Any], start_time: float | None, masked: bool) -> dict[str, Any]:
    """What still holds of a series once it is resampled, and its slices are moved to `start_time` or not."""
    kept = {
        key: raw[key]
        for key in ("TaskName", "RepetitionTime", "VolumeTiming", "DelayTime", "AcquisitionDuration")
        if key in raw
    }
    times, repetition = raw.get("SliceTiming"), raw.get("RepetitionTime")
    if isinstance(times, list) and len(times) > 1 and all(isinstance(time, int | float) for time in times):
        first, second, *_ = times = sorted(times)
        duration = times[-1] + second - first
        if isinstance(repetition, int | float) and repetition > duration * (1 + 1e-5):
            kept["DelayTime"] = round(repetition - duration, 6)
        elif "VolumeTiming" in raw:
            kept["AcquisitionDuration"] = duration
    timing = {} if start_time is None else {"StartTime": start_time}
    return kept | timing | {"SkullStripped": masked, "SliceTimingCorrected": start_time is not None}
