"""What `apply` can be asked to do."""

import os
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, field
from typing import Annotated, Any

from numpy.typing import DTypeLike

from voxwarp.device_arrays import dtype_named_by
from voxwarp.directions import LAYOUTS, LPS
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.io.inputs import ImageLike, MaskLike, PathLike
from voxwarp.io.transforms.given import IDENTITY, ChainLike
from voxwarp.jobs.options import CHAIN, FLAG, IMAGE, NUMBER, PATH, TEXT, Kind, Option, as_list, is_path
from voxwarp.jobs.request import (
    CHAIN_OPTION,
    DATASET_NAMES,
    DUMMY_SCANS,
    FOUR_D,
    IMAGE_KERNELS_HELP,
    INVERSE,
    OUTPUT_FLAGS,
    SLICE_TIME_REF,
    TransformRequest,
    master_option,
)
from voxwarp.messages import note
from voxwarp.warps.chain import StepChain
from voxwarp.warps.distortion import JACOBIANS
from voxwarp.warps.interpolation import EDGES, IMAGE_KERNELS, VOTES, Interpolation
from voxwarp.warps.resample import DTYPES
from voxwarp.warps.slice_timing import METHODS as SLICE_METHODS

_NAMES = Kind(
    "a path, or a list of paths",
    lambda value: all(map(is_path, as_list(value))),
    plain=lambda value: list(map(os.fspath, as_list(value))),
    names_files=True,
)
_CHAIN = CHAIN_OPTION._replace(
    help=f"{CHAIN_OPTION.help} With {IDENTITY}, or none, the headers alone place the image.",
    command_default=[IDENTITY],
)


def _type_name(dtype: Any) -> str:
    """Return the name of a type in any library's spelling. The command's own words keep their meaning."""
    return dtype if isinstance(dtype, str) and dtype.lower() in DTYPES else dtype_named_by(dtype)


_TYPE = Kind(plain=_type_name)
_SUFFIX = Kind(TEXT.description, TEXT.accepts)  # it may be empty, which keeps each source's own name


@frozen
class ApplyRequest(TransformRequest):
    chain: Annotated[ChainLike, _CHAIN]
    image: Annotated[
        ImageLike | list[ImageLike],
        Option(IMAGE, "The images or series to resample.", "SOURCE...", is_argument=True, several=True),
    ]
    _: KW_ONLY
    output: Annotated[
        PathLike | list[PathLike] | None,
        Option(_NAMES, f"A file for each source. {DATASET_NAMES}", "NAME", OUTPUT_FLAGS, several=True),
    ] = None
    suffix: Annotated[
        str | None,
        Option(
            _SUFFIX,
            "Name the outputs after their sources, with this added, in the working folder.",
            "TEXT",
            unused="every source has a name for its output",
        ),
    ] = None
    like: Annotated[
        ImageLike | None,
        master_option(
            "The image that gives the output's grid, or WARP for the first warp's. Default: the source."
        ),
    ] = None
    dxyz: Annotated[float | None, Option(NUMBER, "Use cubic voxels of this size on that grid.", "MM")] = None
    voxel_size_of: Annotated[
        ImageLike | None,
        Option(IMAGE, "Instead, use this image's voxel sizes along RAS, as in fMRIPrep.", "FILE"),
    ] = None
    crop_to: Annotated[
        MaskLike | None,
        Option(IMAGE, "Cut the grid to this mask on the master, and two voxels more.", "MASK"),
    ] = None
    interp: Annotated[
        str | None,
        Option(
            TEXT,
            "How a warp is read between its voxels: linear, cubic, quintic or wsinc5, or for ITK's warps "
            "bspline3. Without `ainterp` it also serves for the image, "
            "and may be any of that option's values. Default for the warps: wsinc5 for AFNI's, "
            "and linear for others.",
            "MODE",
        ),
    ] = None
    ainterp: Annotated[
        str | None,
        Option(
            TEXT,
            f"How the image is read between its voxels: {IMAGE_KERNELS_HELP} "
            "Default: `interp` if that is given, or else wsinc5, whichever tool made the warps.",
            "MODE",
        ),
    ] = None
    inverse: Annotated[bool, INVERSE] = False
    modulate: Annotated[
        bool, Option(FLAG, "Scale by the Jacobian determinant, which conserves the total signal.")
    ] = False
    average: Annotated[
        bool, Option(FLAG, "For a coarser output: make each voxel the mean of the source within it.")
    ] = False
    reorient: Annotated[
        bool,
        Option(FLAG, "Turn tensors or vectors with the chain. The image's kernel is then linear by default."),
    ] = False
    layout: Annotated[
        str | None,
        Option(
            TEXT,
            "Whose order and axes those have, if their header does not say: ants, fsl or mrtrix.",
            "TOOL",
            needs="reorient",
        ),
    ] = None
    mask: Annotated[
        MaskLike | None,
        Option(
            IMAGE, "Compute only inside this mask, which is on the output's grid or the master's.", "FILE"
        ),
    ] = None
    fill: Annotated[
        float, Option(NUMBER, "The value outside the source or the mask. Default: 0.", "VALUE")
    ] = 0.0
    edge: Annotated[
        str | None,
        Option(
            TEXT,
            "How a B-spline goes on past a face: mirror, as in ANTs; zero, as in fMRIPrep; or constant or "
            "nearest, as in SciPy. Default: mirror, or zero with `fieldmap`.",
            "RULE",
            unused="the image's kernel is not a B-spline",
        ),
    ] = None
    dtype: Annotated[
        DTypeLike | None,
        Option(
            _TYPE,
            "The result's type: uint8, int16, int32, float32, float64 and so on, or same for the source's. "
            "Default: float32, except for votes and large labels.",
            "TYPE",
        ),
    ] = None
    short: Annotated[bool, Option(FLAG, "Round to 16-bit integers, as AFNI does.")] = False
    fieldmap: Annotated[
        ImageLike | list[ImageLike] | None,
        Option(
            IMAGE,
            "Correct distortion by this map in Hz or rad/s, or by SDCFlows' or topup's coefficients. "
            "Several are added together.",
            "FILE",
            several=True,
        ),
    ] = None
    fieldmap_chain: Annotated[
        ChainLike | None,
        Option(
            CHAIN,
            "From the output to the fieldmap, if that lies elsewhere.",
            "CHAIN",
            several=True,
            needs="fieldmap",
        ),
    ] = None
    fieldmap_reference: Annotated[
        ImageLike | None,
        Option(
            IMAGE,
            "The image that the coefficients were estimated on. Outside it there is no field.",
            "FILE",
            needs="fieldmap",
        ),
    ] = None
    pe_dir: Annotated[
        str | None,
        Option(
            TEXT,
            "The source's phase encoding, such as j-. Default: from its BIDS sidecar.",
            "DIR",
            needs="fieldmap",
        ),
    ] = None
    readout_time: Annotated[
        float | None,
        Option(
            NUMBER,
            "The source's total readout time. Default: from its BIDS sidecar.",
            "SECONDS",
            needs="fieldmap",
        ),
    ] = None
    jacobian: Annotated[
        str | None,
        Option(
            TEXT,
            "Scale by the distortion's Jacobian: none, exact or fmriprep. Default: none, "
            "or exact with `modulate`.",
            "KIND",
            needs="fieldmap",
        ),
    ] = None
    slice_timing: Annotated[
        bool,
        Option(
            FLAG,
            "First correct slice timing as 3dTshift does, by the times in the sidecar or the header. "
            "This holds the source in memory, or a long one in a temporary file.",
        ),
    ] = False
    slice_interp: Annotated[
        str | None,
        Option(
            TEXT, "How: fourier (the default), or quintic as in afni_proc.py.", "METHOD", needs="slice_timing"
        ),
    ] = None
    slice_time_ref: Annotated[float | None, SLICE_TIME_REF._replace(needs="slice_timing")] = None
    dummy_scans: Annotated[int | None, DUMMY_SCANS._replace(needs="slice_timing")] = None
    bids: Annotated[
        bool, Option(FLAG, "Write a BIDS derivative as fMRIPrep does, with its folder and its sidecar.")
    ] = False
    save_warp: Annotated[
        PathLike | None, Option(PATH, "Also write each volume's whole warp, as NAME_0000 and so on.", "NAME")
    ] = None
    plot: Annotated[
        PathLike | None,
        Option(PATH, "Draw the master's edges over the first result, as .png, .pdf, .svg or .jpg.", "PNG"),
    ] = None
    four_d: Annotated[bool, FOUR_D] = False

    # Sources that were typed straight after the value of a flag, each with that flag: the B of `-w A B`.
    after_flags: Mapping[str, str] = field(default_factory=dict)
    # A count of matrices that is not the volumes': "refuse" it, be "lenient" as AFNI is, or use the "first".
    spare_matrices: str = "refuse"
    keeps_short_integers: bool = False  # unscaled int16 and uint8 keep their type, as in 3dAllineate
    interpolation: Interpolation | None = None  # in place of `ainterp`, `fill` and `edge`
    ants_directions: str = ""  # ANTs' "vector" or "tensor", whose numbers `reorient` is then to give
    series_refusal: str = ""  # ends the refusal of a source with several volumes, if only one is expected
    # From the chain as written and the output's grid, to the grid for WARP as master and for saved warps.
    chain_grid: Callable[[StepChain, Grid | None], Grid] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._choose("interp", IMAGE_KERNELS, "interpolation")
        self._choose("ainterp", IMAGE_KERNELS, "interpolation")
        self._choose("slice_interp", SLICE_METHODS, "interpolation in time")
        self._choose("edge", EDGES, "edge")
        self._choose("jacobian", JACOBIANS, "Jacobian")
        self._choose("layout", (*LAYOUTS, LPS) if self.ants_directions else LAYOUTS, "layout")
        if self.dtype == "":
            note("`dtype` is empty, so its default is used")
            self._set("dtype", None)
        self._choose("dtype", DTYPES, "type")
        if self.short and self.dtype:
            raise VoxwarpError("give `short` or `dtype`, not both")
        if not 0 <= (self.slice_time_ref or 0) <= 1 or (self.dummy_scans or 0) < 0:
            raise VoxwarpError(
                "`slice_time_ref` must lie between 0 and 1, and `dummy_scans` cannot be negative"
            )
        if self.average and (kernel := self.ainterp or self.interp) in VOTES:
            raise VoxwarpError(
                f"`average` would blend the labels that `ainterp='{kernel}'` keeps; give only one"
            )
        has_master = self.like is not None and not self.lies_on_warp
        if (self.voxel_size_of is not None or self.crop_to is not None) and (self.dxyz or not has_master):
            raise VoxwarpError(
                "`voxel_size_of` and `crop_to` need an image as `like`, and do not go with `dxyz`"
            )
        if self.plot and not has_master:
            raise VoxwarpError("`plot` draws the edges of an image over the result, so give one as `like`")
        if not as_list(self.image):
            raise VoxwarpError("`image` is an empty list")
        if self.save_warp and as_list(self.fieldmap) and len(as_list(self.image)) > 1:
            raise VoxwarpError("each source has its own distortion, so give only one with `save_warp`")

    @property
    def lies_on_warp(self) -> bool:
        """Whether the output's grid is that of the first warp."""
        name = os.fspath(self.like) if isinstance(self.like, str | os.PathLike) else None
        return name in ("WARP", "NWARP") and self.dialect != "ants"

    @property
    def stays_in_memory(self) -> bool:
        """Whether the result is returned to a Python program, and not written."""
        has_names = self.output is not None or self.suffix is not None
        return self.dialect == "python" and not has_names and not isinstance(self.image, list)
