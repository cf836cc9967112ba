"""The public functions that blur, and that measure smoothness."""

from typing import Any

from voxwarp.api.arguments import function_for, streaming
from voxwarp.api.results import Smoothness, Volume, volume_of
from voxwarp.jobs import blur as blurring
from voxwarp.jobs import fwhm as measuring
from voxwarp.jobs.running import run_job


@streaming
@function_for(blurring.BlurRequest)
def blur(request: blurring.BlurRequest) -> Volume | None:
    """Blur an image to a given smoothness or by a fixed amount, and return a `Volume`.

    The result is zero outside the mask, which may be a bare array on the image's grid. With `output`, the
    result goes into that file instead.

    Example:
        >>> smooth = voxwarp.blur("errts.nii", 10, mask="mask.nii")
    """
    result = run_job(blurring.JOB, request).result
    return volume_of(result) if result else None


@function_for(measuring.FwhmRequest)
def fwhm(request: measuring.FwhmRequest) -> Smoothness:
    """Measure smoothness: the classic widths, and the mixed model of the autocorrelation.

    `detrend` may also be the order to go to.

    Example:
        >>> round(voxwarp.fwhm("errts.nii", mask="mask.nii").combined)
        6
    """
    found = run_job(measuring.JOB, request).found
    members: dict[str, Any] = vars(found) | {"local": volume_of(found.local) if found.local else None}
    return Smoothness(**members)
