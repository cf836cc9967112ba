"""What `blur` can be asked to do."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Annotated

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io.inputs import ImageLike, MaskLike, PathLike
from voxwarp.jobs.options import (
    FLAG,
    IMAGE,
    NUMBER,
    PATH,
    REQUIRED,
    WHOLE_NUMBER,
    Kind,
    Option,
    is_list_of,
    is_number,
)
from voxwarp.jobs.request import DATASET_NAMES, FOUR_D, OUTPUT_FLAGS, ComputingRequest
from voxwarp.jobs.smoothing_inputs import AUTOMASK, INPUT, MASK, NEIGHBOURHOOD
from voxwarp.smoothing.blur_settings import MAX_STEPS

_WIDTHS = Kind("a number, or three", lambda value: is_number(value) or is_list_of(is_number, value))
WIDEST = 1e6  # mm


def _steering(kind: Kind, help: str, metavar: str | None = None, flags: tuple[str, ...] = ()) -> Option:
    """Return an option of the blur to a smoothness."""
    return Option(kind, help, metavar, flags, needs="fwhm")


@frozen
class BlurRequest(ComputingRequest):
    image: Annotated[ImageLike, INPUT]
    fwhm: Annotated[float | None, Option(NUMBER, "The smoothness to reach, in mm.", "MM")] = None
    _: KW_ONLY
    output: Annotated[
        PathLike | None,
        Option(PATH, f"The file to write. {DATASET_NAMES}", "NAME", OUTPUT_FLAGS, command_default=REQUIRED),
    ] = None
    add: Annotated[
        float | Sequence[float] | None,
        Option(_WIDTHS, "Instead, the FWHM to add in mm; or one for each stored axis, such as 6,6,0.", "MM"),
    ] = None
    each_label: Annotated[
        bool, Option(FLAG, "With `add`: blur within each label of the mask separately.", needs="add")
    ] = False
    preserve: Annotated[
        bool,
        Option(
            FLAG,
            "With `add`: keep the input outside the mask, in place of zeros.",
            needs="add",
            unused="there is no mask",
        ),
    ] = False
    planar: Annotated[bool, Option(FLAG, "Blur only within slices.", flags=("--planar/--no-planar",))] = False
    mask: Annotated[MaskLike | None, MASK] = None
    automask: Annotated[bool, AUTOMASK] = False
    blurmaster: Annotated[
        MaskLike | None, _steering(IMAGE, "The series whose noise sets the pace. Default: the input.", "FILE")
    ] = None
    acf: Annotated[
        bool,
        _steering(FLAG, "Aim at the ACF width. That is 1.41 times the classic width, so it smooths less."),
    ] = False
    nbhd: Annotated[str | None, NEIGHBOURHOOD._replace(needs="fwhm")] = None
    rate: Annotated[float, _steering(NUMBER, "The size of a step, from 0.05 to 3.5. Default: 1.", "R")] = 1.0
    max_steps: Annotated[int | None, _steering(WHOLE_NUMBER, "Stop after this many steps.", "N")] = None
    all_volumes: Annotated[bool, _steering(FLAG, "Measure every volume of the blurmaster.")] = False
    detrend: Annotated[
        bool, _steering(FLAG, "Detrend the blurmaster.", flags=("--detrend/--no-detrend",))
    ] = True
    detrend_input: Annotated[bool, _steering(FLAG, "Leave the input's own trends unblurred.")] = False
    unif: Annotated[
        bool,
        _steering(
            FLAG,
            "Equalise each voxel's MAD while blurring. It needs `detrend=False`.",
            flags=("--unif/--no-unif",),
        ),
    ] = False
    temper: Annotated[bool, _steering(FLAG, "Try harder to make the smoothness uniform.")] = False
    save_steps: Annotated[
        PathLike | None,
        _steering(
            PATH,
            "Write each step's local widths as NAME_0001x, y and z, "
            "its first blurmaster volume as NAME_0001_bm, and so on.",
            "NAME",
        ),
    ] = None
    plot: Annotated[
        PathLike | None, _steering(PATH, "Draw the smoothness by step, as .png, .pdf, .svg or .jpg.", "PNG")
    ] = None
    four_d: Annotated[bool, FOUR_D] = False

    widths: ImageLike | None = None  # with `add`, each voxel's own FWHM in place of it
    floats: bool = False  # AFNI's spelling keeps int16 without this

    def __post_init__(self) -> None:
        if (self.fwhm is None) == (self.add is None):
            raise VoxwarpError("give either `fwhm`, the smoothness to reach, or `add`, the blur to add")
        for name, declared in self.given().items():
            if declared.option.needs == "add" and self.add is None:
                raise VoxwarpError(f"`{name}` goes with `add`, and not with `fwhm`")
            if declared.option.needs == "fwhm" and self.fwhm is None:
                raise VoxwarpError(
                    f"{self.as_given(name)} steers a blur to `fwhm`, and has no meaning with `add`"
                )
        super().__post_init__()
        if self.mask is not None and self.automask:
            raise VoxwarpError("give a mask or ask for an automask, not both")
        if self.each_label and self.mask is None:
            raise VoxwarpError("`each_label` needs a `mask` that holds the labels")
        if self.add is not None:
            self._set("add", _three_widths(self.add))
        if self.fwhm is not None and not 0 < self.fwhm < WIDEST:
            raise VoxwarpError(f"the FWHM must be a positive number of mm, not {self.fwhm:g}")
        if not 0.05 <= self.rate <= 3.555:
            raise VoxwarpError(f"the rate must lie between 0.05 and 3.5, not {self.rate:g}")
        if self.max_steps is not None and not 1 <= self.max_steps <= MAX_STEPS:
            raise VoxwarpError(f"the limit on steps must lie between 1 and {MAX_STEPS}, not {self.max_steps}")


def _three_widths(add: str | float | Sequence[float]) -> list[float]:
    """Return the FWHM to add along each stored axis, from one number or three.

    A command gives them as text.
    """
    if isinstance(add, str):
        try:
            widths = [float(word) for word in add.replace(",", " ").split()]
        except ValueError:
            raise VoxwarpError(f"`add` {add}: write one FWHM in mm, or three, as in 6,6,0") from None
    else:
        widths = np.ravel(add).astype(float).tolist()
    if len(widths) not in (1, 3) or not all(0 <= width < WIDEST for width in widths):
        given = ", ".join(f"{width:g}" for width in widths) or "nothing"
        raise VoxwarpError(f"the blur to add must be one FWHM in mm or three, none negative; not {given}")
    return widths * 3 if len(widths) == 1 else widths
