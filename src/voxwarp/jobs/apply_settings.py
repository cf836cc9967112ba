"""What `apply` can be asked to do."""

from collections.abc import Callable
from dataclasses import field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from voxwarp.backends.weights import SPLINE_ORDERS
from voxwarp.errors import one_of
from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.jobs.session import Image
from voxwarp.jobs.timing import TimingSettings
from voxwarp.messages import log
from voxwarp.warps.chain import StepChain
from voxwarp.warps.interpolation import IMAGE_KERNELS, Interpolation
from voxwarp.warps.resample import Storage
from voxwarp.warps.warp import WARP_KERNELS

if TYPE_CHECKING:
    from voxwarp.jobs.fieldmap import Fieldmap

WARP_AS_MASTER = ("WARP", "NWARP")


@frozen_kw_only
class ApplySettings:
    master: Image | None = None  # gives the output's grid; by default the source does
    dxyz: float | None = None  # mm
    voxels_of: Image | None = None  # in place of that, this image's voxel sizes along RAS
    crop_to: Image | None = None  # a mask on the master's grid
    interp: str | None = None  # for the warps
    interpolation: Interpolation = field(default_factory=Interpolation)  # for the images
    inverse: bool = False
    modulate: bool = False
    average: bool | None = None  # over each voxel's footprint; False warns where that would matter
    mask: Image | None = None  # on the output's grid; outside it the result is the fill
    storage: Storage = field(default_factory=Storage)
    fieldmap: "Fieldmap | None" = None
    timing: TimingSettings | None = None
    bids: bool = False  # write BIDS derivatives as fMRIPrep does
    save_warp: str | None = None  # also write each volume's whole warp, as NAME_0000 and so on
    plot: Path | None = None  # draw the master's edges over the first result
    interp_is_for_warps: str | None = None  # what the user asked for, if the images have their own
    # The dialects set the rest.
    spare_matrices: str = "refuse"  # a count that is not the volumes'; or "lenient"; or use the "first"
    keep_source_space: bool = False  # without a master
    snapping_expected: bool = False  # so that true coordinates on an oblique image deserve a warning
    # From the chain as written and the output's grid, to the grid for WARP as master and for saved warps.
    chain_grid: Callable[[StepChain, Grid | None], Grid] | None = None


def interpolations(
    interp: str | None,
    ainterp: str | None,
    *,
    fill: float = 0.0,
    edge: str | None = None,
    like_fmriprep: bool = False,
) -> dict[str, Any]:
    """The settings for the warps and for the images. `interp` serves for both, where it can."""
    interp = interp and one_of(IMAGE_KERNELS, interp, "interpolation")
    images = Interpolation(
        ainterp or interp or "wsinc5", fill, edge or ("zero" if like_fmriprep else "mirror")
    )
    if edge and images.kernel not in SPLINE_ORDERS:
        log.info(f"`edge` has no effect, since {images.kernel} is not a B-spline")
    default = "bspline3" if like_fmriprep else None
    return {
        "interp": interp if interp in (*WARP_KERNELS, "bspline3") else default,
        "interpolation": images,
        "interp_is_for_warps": ainterp and interp,
    }
