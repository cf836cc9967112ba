"""What `clustsim` can be asked to do."""

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Annotated, Any, NamedTuple

from voxwarp.backends.protocol import SIDES
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io.inputs import ImageLike, MaskLike, PathLike
from voxwarp.jobs.options import IMAGE, PATH, TEXT, WHOLE_NUMBER, Kind, Option, as_list, is_list_of, is_number
from voxwarp.jobs.request import ComputingRequest

PTHR = (0.05, 0.02, 0.01, 0.005, 0.002, 0.001, 0.0005, 0.0002, 0.0001)
ATHR = (0.1, 0.05, 0.02, 0.01)
MOST_PROBABILITY = 0.5
MOST_PROBABILITIES = 1000
ITERATIONS = (100, 1_000_000_000)  # the fewest and the most
WIDTHS = (1e-6, 1e6)  # mm; the least and the greatest

_ACF = Kind("three numbers", lambda value: is_list_of(is_number, value), tuple[float, float, float], tuple)
_PROBABILITIES = Kind(
    "a number or a list of numbers",
    lambda value: is_number(value) or is_list_of(is_number, value),
    plain=lambda value: [value] if is_number(value) else list(value),
)


class BareGrid(NamedTuple):
    """Where to simulate if there is no image."""

    shape: Sequence[int]  # x, y and z
    spacing: Sequence[float]  # mm
    ball: bool  # only within the largest ellipsoid


class AfniFiles(NamedTuple):
    """Which of 3dClustSim's files to write. Without a prefix, the tables are printed."""

    prefix: str | None
    text: bool
    niml: bool
    whole_sizes: bool
    refit_command: str  # the name of the file for it


@frozen
class ClustsimRequest(ComputingRequest):
    residuals: Annotated[
        ImageLike | list[ImageLike] | None,
        Option(
            IMAGE,
            "Each subject's residuals, or a wildcard for them. Their ACFs are measured and averaged.",
            "RESIDUALS...",
            is_argument=True,
            several=True,
        ),
    ] = None
    _: KW_ONLY
    mask: Annotated[MaskLike | None, Option(IMAGE, "The voxels that the analysis covers.", "FILE")] = None
    acf: Annotated[
        Sequence[float] | None, Option(_ACF, "Instead of residuals, the ACF that fwhm prints.", "A B C")
    ] = None
    pthr: Annotated[
        float | Sequence[float] | None,
        Option(
            _PROBABILITIES,
            "The voxel thresholds, as in 0.005,0.001. Default: nine, from 0.05 to 0.0001.",
            "P",
            several=True,
        ),
    ] = None
    athr: Annotated[
        float | Sequence[float] | None,
        Option(
            _PROBABILITIES,
            "The chances of any false cluster. Default: 0.1,0.05,0.02,0.01.",
            "ALPHA",
            several=True,
        ),
    ] = None
    sided: Annotated[
        str,
        Option(
            TEXT,
            "Whose table to show: bisided (the default), where each sign has its own clusters; "
            "2sided, where they may join; or 1sided.",
            "KIND",
        ),
    ] = "bisided"
    nn: Annotated[
        int,
        Option(
            WHOLE_NUMBER, "Voxels join by faces (1, the default), edges too (2), or corners too (3).", "N"
        ),
    ] = 1
    iterations: Annotated[int, Option(WHOLE_NUMBER, "Fields to simulate. Default: 10000.", "N")] = 10_000
    seed: Annotated[int, Option(WHOLE_NUMBER, "Of the random numbers. Default: 1.", "N")] = 1
    plot: Annotated[PathLike | None, Option(PATH, "Draw the table, as .png, .pdf, .svg or .jpg.", "PNG")] = (
        None
    )

    # Only AFNI's spelling has these.
    blur: Sequence[float] | None = None  # in place of an ACF, the FWHM of a Gaussian blur along each axis
    bare_grid: BareGrid | None = None
    afni_files: AfniFiles | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.blur is None and bool(as_list(self.residuals)) == (self.acf is not None):
            raise VoxwarpError("give either `residuals` to measure, or their `acf`")
        if self.acf is not None:
            _check_acf(self.acf)
            if self.mask is None and self.bare_grid is None:
                raise VoxwarpError("`acf` needs a `mask`, which gives the voxels and their size")
        self._set("pthr", _falling("pthr", self.pthr) or PTHR)
        self._set("athr", _falling("athr", self.athr) or ATHR)
        self._set("sided", self.sided.replace("-", ""))
        self._choose("sided", SIDES, "sidedness")
        if self.nn not in (1, 2, 3):
            raise VoxwarpError(f"`nn` must be 1, 2 or 3, not {self.nn}")
        if not ITERATIONS[0] <= self.iterations <= ITERATIONS[1]:
            raise VoxwarpError(
                f"`iterations` must lie between {ITERATIONS[0]} and {ITERATIONS[1]}, not {self.iterations}"
            )
        if not 0 <= self.seed < 1 << 64:
            raise VoxwarpError(f"`seed` must be a whole number from 0 to 2^64 - 1, not {self.seed}")


def _check_acf(acf: Sequence[float]) -> None:
    if len(acf) != 3 or not 0 <= acf[0] <= 1 or not all(WIDTHS[0] <= width <= WIDTHS[1] for width in acf[1:]):
        given = " ".join(f"{value:g}" for value in acf)
        raise VoxwarpError(f"`acf` must be a weight from 0 to 1 and two positive widths in mm, not {given}")


def _falling(name: str, given: Any) -> list[float]:
    """Return the probabilities of an option in falling order. A command gives them as text."""
    values: set[float] = set()
    for item in given or ():
        try:
            values.update(float(word) for word in re.split(r"[, ]+", str(item).strip(", ")))
        except ValueError:
            raise VoxwarpError(f"`{name}` '{item}': write probabilities, as in 0.01,0.001") from None
    for value in values:
        if not 1e-30 < value <= MOST_PROBABILITY:
            raise VoxwarpError(f"`{name}` must be over 0 and at most {MOST_PROBABILITY}, not {value:g}")
    if len(values) > MOST_PROBABILITIES:
        raise VoxwarpError(f"`{name}` has {len(values)} values, and the limit is {MOST_PROBABILITIES}")
    return sorted(values, reverse=True)
