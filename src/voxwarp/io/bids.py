"""A BIDS image's name and JSON sidecars, and what they say of its values and its timing."""

import json
import os
import re
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from typing import Any

from voxwarp.errors import VoxwarpError
from voxwarp.io.text import read_lines

DESCRIPTION = "dataset_description.json"
DEEPEST = 4  # folders from an image up to its dataset: func, the session, the subject and the top
INDICES = ("run", "echo", "res")  # entities whose values are compared as numbers
# The shift in frequency between water and fat, in which Philips states the readout.
WATER_FAT_PPM = 3.39941
WATER_FAT_HZ_PER_TESLA = 144.7383333
_POINTER_BYTES = 1000  # a git-annex pointer file is smaller than this
_KEPT_KEYS = ("TaskName", "RepetitionTime", "VolumeTiming", "DelayTime", "AcquisitionDuration")
_TIMING_TOLERANCE = 1e-5  # a delay that is less than this share of a volume's duration is only rounding


def sidecar_of(image: Path) -> Path:
    """Return the path of an image's own JSON sidecar, which may not exist."""
    return image.with_name(re.sub(r"(?i)(\.(nii|hdr|HEAD|mgz|mgh))?(\.gz)?$", ".json", image.name, count=1))


def entities_of(path: Path) -> dict[str, str]:
    """Return the entities in a file's name, such as {"sub": "01", "task": "rest"}.

    An index loses its leading zeros, since run-01 and run-1 are the same run.
    """
    entities = {}
    for part in path.name.partition(".")[0].split("_"):
        key, dash, value = part.partition("-")
        if not dash:
            continue
        if key in INDICES and value.isdecimal():
            value = str(int(value))
        entities[key] = value
    return entities


def is_label(text: str, key: str, value: str) -> bool:
    """Return whether a user's text, such as 01 or run-1, names the value that `entities_of` gives."""
    label = text.removeprefix(f"{key}-")
    return value == (str(int(label)) if key in INDICES and label.isdecimal() else label)


def suffix_of(path: Path) -> str:
    """Return the BIDS suffix of a file's name, such as "bold" for sub-01_task-rest_bold.nii.gz."""
    return path.name.partition(".")[0].rpartition("_")[2]


def _dataset_folders(image: Path) -> list[Path]:
    """Return the folders from the top of an image's dataset down to its own. Outside one there are none.

    A partial copy may lack its description. Its top is then the folder that holds the subject's.
    """
    upwards = list(Path(os.path.abspath(image)).parents)[:DEEPEST]
    for depth, folder in enumerate(upwards):
        if os.path.lexists(folder / DESCRIPTION):
            return upwards[: depth + 1][::-1]
    for depth, folder in enumerate(upwards[1:-1], 1):
        if folder.name == f"sub-{entities_of(image).get('sub')}":
            return upwards[: depth + 2][::-1]
    return []


def inherited_files(image: Path, ending: str) -> list[Path]:
    """Return the files with an ending that apply to an image by BIDS's inheritance, from the most general on.

    Its own comes last, and may not exist.
    """
    own = sidecar_of(image).with_suffix(ending)
    entities = entities_of(image)
    if "sub" not in entities:
        return [own]
    found = []
    for folder in _dataset_folders(image):
        applying = [
            path
            for path in folder.glob(f"*{ending}")
            if suffix_of(path) == suffix_of(image)
            and path != Path(os.path.abspath(own))
            and entities_of(path).items() <= entities.items()
        ]
        found += sorted(applying, key=lambda path: (len(entities_of(path)), path))
    return [*found, own]


def inherited_sidecars(image: Path) -> list[Path]:
    return inherited_files(image, ".json")


def possible_sidecars(image: Path) -> Iterator[Path]:
    """Yield the names under which a sidecar of an image could be added later, in its dataset's folders."""
    *parts, suffix = image.name.partition(".")[0].split("_")
    for folder in _dataset_folders(image) if "sub" in entities_of(image) else ():
        # A file in a subject's or a session's folder names that, and one above it does not.
        fixed = [part for part in parts if part.startswith(("sub-", "ses-")) and part in folder.parts]
        free = [part for part in parts if not part.startswith(("sub-", "ses-"))]
        for count in range(len(free) + 1):
            for chosen in combinations(free, count):
                yield folder / f"{'_'.join([*fixed, *chosen, suffix])}.json"


def require_fetched(path: Path) -> None:
    """Refuse a file of a DataLad dataset whose contents have not been fetched.

    In its place git-annex leaves a link to nothing, or a short file that names the object.
    """
    is_short = path.is_file() and path.stat().st_size < _POINTER_BYTES
    is_pointer = is_short and path.read_bytes().startswith(b"/annex/objects/")
    if is_pointer or (path.is_symlink() and not path.exists()):
        raise VoxwarpError(f"{path}: its contents have not been fetched; run datalad get on it")


def read_sidecar(path: Path) -> dict[str, Any]:
    """Return the entries of one JSON sidecar, or none if there is no such file."""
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
    """Return whether an image holds phase, by its name in BIDS or from dcm2niix, or by its sidecar."""
    named = re.search(r"part-phase|_(phase(diff|[12])?|ph)\.", Path(name).name)
    kinds = sidecar.get("ImageType")
    return bool(named or sidecar.get("Units") == "rad" or (isinstance(kinds, list) and "PHASE" in kinds))


def metadata_of(image: Path) -> dict[str, Any]:
    """Return the entries of all the sidecars that apply to an image. For each key, the nearest one wins."""
    return {key: value for path in inherited_sidecars(image) for key, value in read_sidecar(path).items()}


def readout_time(sidecar: dict[str, Any], lines: int, estimated: bool = False) -> Any:
    """Return the total readout time in seconds, derived from a sidecar as fMRIPrep does it, or None.

    `lines` is the image's size along its phase encoding. With `estimated`, the keys that begin with Estimated
    count too. A time that the sidecar states is returned unchecked, so it may not be a number.
    """

    def number(key: str) -> float:
        """Return the sidecar's value, or 0 if it is absent or not a number."""
        return sidecar[key] if isinstance(sidecar.get(key), int | float) else 0

    if "TotalReadoutTime" in sidecar:
        return sidecar["TotalReadoutTime"]
    if estimated and "EstimatedTotalReadoutTime" in sidecar:
        return sidecar["EstimatedTotalReadoutTime"]

    effective_spacing = number("EffectiveEchoSpacing")
    if estimated and not effective_spacing:
        effective_spacing = number("EstimatedEffectiveEchoSpacing")
    if effective_spacing:
        return effective_spacing * (lines - 1)

    echo_spacing = number("EchoSpacing")
    acceleration = number("ParallelReductionFactorInPlane")
    if echo_spacing and acceleration:
        return echo_spacing * (lines // acceleration - 1)

    # Philips gives the shift between water and fat, in voxels.
    water_fat_hertz = WATER_FAT_PPM * number("ImagingFrequency")
    if not water_fat_hertz:
        water_fat_hertz = WATER_FAT_HZ_PER_TESLA * number("MagneticFieldStrength")
    water_fat_shift = number("WaterFatShift")
    epi_factor = number("EPIFactor")
    if water_fat_shift and epi_factor and water_fat_hertz:
        return water_fat_shift / (water_fat_hertz * (epi_factor + 1)) * (lines - 1)
    return None


def derived_sidecar(raw: dict[str, Any], start_time: float | None, masked: bool) -> dict[str, Any]:
    """Return the sidecar of a resampled series, with what still holds of its `raw` one.

    `start_time` is the time in seconds to which its slices were moved, or None if they were not. SliceTiming
    no longer holds, so the DelayTime or AcquisitionDuration that it implies is given in its place.
    """
    derived = {key: raw[key] for key in _KEPT_KEYS if key in raw}
    times = raw.get("SliceTiming")
    repetition = raw.get("RepetitionTime")
    if isinstance(times, list) and len(times) > 1 and all(isinstance(time, int | float) for time in times):
        times = sorted(times)
        duration = times[-1] + times[1] - times[0]  # the last slice takes as long as the first
        if isinstance(repetition, int | float) and repetition > duration * (1 + _TIMING_TOLERANCE):
            derived["DelayTime"] = round(repetition - duration, 6)
        elif "VolumeTiming" in raw:
            derived["AcquisitionDuration"] = duration
    if start_time is not None:
        derived["StartTime"] = start_time
    elif raw.get("SliceTimingCorrected") is True and "StartTime" in raw:
        derived["StartTime"] = raw["StartTime"]
    derived["SkullStripped"] = masked
    derived["SliceTimingCorrected"] = start_time is not None or raw.get("SliceTimingCorrected") is True
    return derived
