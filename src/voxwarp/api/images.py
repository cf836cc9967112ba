"""The public functions that load, move, check and save images."""

import os

from voxwarp.api.arguments import checked, function_for, gpu_among, python_request, streaming
from voxwarp.api.results import Chain, Volume, Warp, volume_of
from voxwarp.io.images.dataset import with_exact_labels
from voxwarp.io.inputs import ImageLike, PathLike
from voxwarp.jobs import apply as applying
from voxwarp.jobs import cat as joining
from voxwarp.jobs import check as checking
from voxwarp.jobs.request import ComputingRequest
from voxwarp.jobs.running import in_session, run_job
from voxwarp.jobs.saving import save_series
from voxwarp.jobs.session import Session
from voxwarp.volume import Stack, read_all


@checked
def load(image: ImageLike, *, device: str | None = None, threads: int | None = None) -> Volume:
    """Put an image on a device, as float32 or complex64. Labels too large for float32 keep their type.

    Args:
        image: A path, a nibabel image, a `Volume`, or (array shaped (x, y, z) or (x, y, z, volume), RAS
            affine).
        device: auto, cuda, cuda:N, cpu or numpy. The default is VOXWARP_DEVICE, or auto.
        threads: CPU threads. The default is the CPUs that the process may use.

    Example:
        >>> voxwarp.load("anat.nii").shape
        (81, 97, 81)
    """

    def read(session: Session) -> Volume:
        series = with_exact_labels(session.inputs.open(image))
        return Volume(series.header, session.backend.to_device(read_all(series)))

    request = python_request(
        ComputingRequest, "voxwarp.load", device=device, threads=threads, gpu=gpu_among(image)
    )
    return in_session(request, lambda session: session.backend.run(lambda: read(session)))


@checked
def save(
    result: Volume | Warp | Chain, path: PathLike, *, overwrite: bool = False, four_d: bool = False
) -> None:
    """Write a result, whole or not at all.

    Args:
        result: A `Volume`, `Warp` or `Chain`. A chain of matrices is written as text, and any other as one
            warp.
        path: Named .nii, .nii.gz or .mgz; a name with no such extension gives HEAD/BRIK.
        overwrite: Replace the file if it exists.
        four_d: Write a set of maps as 4D NIfTI, as ANTs and nilearn need, and not as 5D.

    Example:
        >>> voxwarp.save(voxwarp.load_warp("anat_WARP.nii").invert(), "inverse.nii.gz")
    """
    if isinstance(result, Chain):
        fields = {"chain": result, "output": os.fspath(path), "overwrite": overwrite}
        run_job(joining.JOB, python_request(joining.CatRequest, "voxwarp.save", **fields))
    elif isinstance(result, Warp):
        save_series(result.unwrapped().as_series(), path, overwrite=overwrite, four_d=four_d)
    else:
        save_series(result, path, overwrite=overwrite, four_d=four_d)


@streaming
@function_for(applying.ApplyRequest)
def apply(request: applying.ApplyRequest) -> Volume | None:
    """Pull an image through a chain, interpolating it once, and return a `Volume`.

    With `output`, the result streams into that file instead, so memory does not grow with a series. `image`
    may then be a list, with a list for `output` or with a `suffix`.

    Example:
        >>> voxwarp.apply("anat_WARP.nii anat.aff12.1D", "anat.nii", like="template.nii").shape
        (85, 101, 85)
        >>> chain = ["anat_WARP.nii", "anat.aff12.1D", "motion.aff12.1D"]
        >>> voxwarp.apply(chain, "bold.nii", like="template.nii", dxyz=4, output="bold_in_template.nii.gz")
    """
    result: Stack | None = run_job(applying.JOB, request)
    return volume_of(result) if result else None


@function_for(checking.CheckRequest)
def check(request: checking.CheckRequest) -> checking.Verdict:
    """Test whether a chain lines an image up with another, and whether some other reading of it does better.

    It returns what the check command prints as JSON. `stands` says whether the chain can be used as it is,
    and `better` is the list of steps to use instead, or None.

    Example:
        >>> backwards = ["INV(ants_0Affine.txt)", "INV(ants_1Warp.nii.gz)"]
        >>> voxwarp.check(backwards, "anat.nii", like="template.nii")["better"]
        ['ants_1Warp.nii.gz', 'ants_0Affine.txt']
    """
    return run_job(checking.JOB, request)
