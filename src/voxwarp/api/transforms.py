"""The public functions on warps, matrices and chains."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.api.arguments import checked, function_for, python_request, streaming
from voxwarp.api.results import Chain, Warp
from voxwarp.io.transforms.given import ChainLike
from voxwarp.jobs import adjust as adjusting
from voxwarp.jobs import calc as calculating
from voxwarp.jobs import cat as joining
from voxwarp.jobs import convert as converting
from voxwarp.jobs import inspect as inspecting
from voxwarp.jobs import loading
from voxwarp.jobs import xyz as moving
from voxwarp.jobs.running import run_job
from voxwarp.warps.warp import WarpField


@function_for(loading.LoadChainRequest)
def load_chain(request: loading.LoadChainRequest) -> Chain:
    """Read a chain once, to use many times.

    A chain is text in the chain grammar, a path, a `Warp`, a `Chain`, a DICOM matrix, a warp as (array shaped
    (x, y, z, 3) in DICOM mm, RAS affine), or a list of these. Every function that takes one runs by default
    on the device of a warp in it that is loaded already.

    Example:
        >>> to_subject = voxwarp.load_chain(["anat_WARP.nii", "anat.aff12.1D"]).inverse()
    """
    return Chain(run_job(loading.JOB, request))


@checked
def load_warp(warp: ChainLike, *, device: str | None = None, threads: int | None = None) -> Warp:
    """Put a warp of any tool on a device, as DICOM displacements.

    Args:
        warp: A path, a nibabel image, or (array shaped (x, y, z, 3) in DICOM mm, RAS affine).
        device, threads: As for `load`.

    Example:
        >>> voxwarp.load_warp("anat_WARP.nii").folds
        0
    """
    request = python_request(
        joining.CatRequest, "voxwarp.load_warp", chain=warp, device=device, threads=threads
    )
    field = run_job(joining.JOB, request)
    assert isinstance(field, WarpField)
    return Warp(field)


@streaming
@function_for(joining.CatRequest)
def cat(request: joining.CatRequest) -> Warp | None:
    """Return a chain as one warp.

    With `output`, it is written to that file instead; a chain of matrices alone is then written as a matrix.

    Example:
        >>> voxwarp.cat(["anat_WARP.nii", "anat.aff12.1D"], like="template.nii").shape
        (85, 101, 85, 3)
    """
    field = run_job(joining.JOB, request)
    return Warp(field) if isinstance(field, WarpField) else None


@streaming
@function_for(moving.XyzRequest)
def xyz(request: moving.XyzRequest) -> NDArray[np.float64] | None:
    """Send points through a chain, and return them as a NumPy array of the same shape.

    A chain that pulls a subject's image into a template sends the template's points to the subject, so give
    `inverse` to take a subject's points to the template. With `output`, they are written as text instead.

    Example:
        >>> voxwarp.xyz("anat_WARP.nii anat.aff12.1D", [[40, 0, 0]], inverse=True, ras=True).shape
        (1, 3)
    """
    moved = run_job(moving.JOB, request)
    return moved if isinstance(moved, np.ndarray) else None


@function_for(calculating.CalcRequest)
def calc(request: calculating.CalcRequest) -> Warp | None:
    """Run an expression of the stack calculator, and return the warp left on top of the stack, if any.

    Example:
        >>> halfway = voxwarp.calc("&readnwarp(anat_WARP.nii) &sqrt")
    """
    top = run_job(calculating.JOB, replace(request, command=f"voxwarp.calc({request.expression!r})"))
    return Warp(top) if top else None


@function_for(adjusting.AdjustRequest)
def adjust(request: adjusting.AdjustRequest) -> tuple[float, float]:
    """Adjust a group's warp files so that their mean is the identity, all or nothing.

    It returns the mean warp's mean displacement in mm, before and after.

    Example:
        >>> before, after = voxwarp.adjust(["sub1_WARP.nii", "sub2_WARP.nii"], out_dir="adjusted")
    """
    return run_job(adjusting.JOB, request)


@function_for(converting.ConvertRequest)
def convert(request: converting.ConvertRequest) -> None:
    """Write a transform for another tool.

    FSL's transforms need both `source` and `reference`. The others need an image only if it is oblique.

    Example:
        >>> voxwarp.convert("anat_WARP.nii", "for_ants.nii.gz", to="itk")
    """
    run_job(converting.JOB, request)


@function_for(inspecting.InspectRequest)
def inspect(request: inspecting.InspectRequest) -> dict[str, Any]:
    """Describe a chain, and return what the inspect command prints as JSON. Lengths are DICOM mm.

    Example:
        >>> voxwarp.inspect("anat_WARP.nii", plot="warp.png", underlay="template.nii")["folded_voxels"]
        0
    """
    return run_job(inspecting.JOB, request)
