"""What `register` can be asked."""

from dataclasses import KW_ONLY
from typing import Annotated

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io.inputs import ImageLike, MaskLike, PathLike
from voxwarp.io.transforms.given import ChainLike
from voxwarp.jobs.options import CHAIN, IMAGE, NUMBER, PATH, REQUIRED, TEXT, Option
from voxwarp.jobs.request import OUTPUT_FLAGS, TransformRequest, master_option

MODELS = ("rigid", "affine", "warp")
ROUGHEST, SMOOTHEST = 0.5, 16


@frozen
class RegisterRequest(TransformRequest):
    image: Annotated[ImageLike, Option(IMAGE, "The image to move.", "SOURCE", is_argument=True)]
    _: KW_ONLY
    like: Annotated[ImageLike, master_option("The image to move it onto, such as a template.")]
    output: Annotated[
        PathLike | None,
        Option(PATH, "The start of the results' names.", "PREFIX", OUTPUT_FLAGS, command_default=REQUIRED),
    ] = None
    model: Annotated[
        str, Option(TEXT, "rigid, affine, or warp (the default), which includes an affine.", "MODEL")
    ] = "warp"
    mask: Annotated[
        MaskLike | None, Option(IMAGE, "Count only the master's voxels where this is not zero.", "FILE")
    ] = None
    source_mask: Annotated[
        MaskLike | None,
        Option(
            IMAGE, "Count only the source's voxels where this is not zero. Make it zero in a lesion.", "FILE"
        ),
    ] = None
    initial: Annotated[
        ChainLike | None,
        Option(
            CHAIN,
            "A matrix to start from, in place of the search for a pose. The results include it.",
            "MATRIX",
        ),
    ] = None
    smoothness: Annotated[
        float,
        Option(
            NUMBER,
            f"From {ROUGHEST} to {SMOOTHEST}: more gives a smoother warp, and less a closer fit. Default: 1.",
            "X",
            unused="only a warp has a smoothness",
        ),
    ] = 1.0
    to: Annotated[
        str, Option(TEXT, "Whose files to write: itk (the default; also ants) or afni.", "FORMAT")
    ] = "itk"
    plot: Annotated[
        PathLike | None,
        Option(PATH, "Draw the master's edges over the result, as .png, .pdf, .svg or .jpg.", "PNG"),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._choose("model", MODELS, "model")
        if self.to.lower() == "ants":
            self._set("to", "itk")
        self._choose("to", ("itk", "afni"), "format")
        if not ROUGHEST <= self.smoothness <= SMOOTHEST:
            raise VoxwarpError(
                f"`smoothness` must be from {ROUGHEST} to {SMOOTHEST}, not {self.smoothness:g}"
            )
