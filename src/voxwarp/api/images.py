"""The public functions that load, move, check and save images."""

import os
from pathlib import Path
from typing import TypedDict, Unpack, overload

from numpy.typing import DTypeLike

from voxwarp.api.arguments import checked
from voxwarp.api.inputs import (
    ChainLike,
    ImageLike,
    PathLike,
    image_of,
    on_device,
    run,
    series_of,
    steps_of,
    unchecked_series,
)
from voxwarp.api.results import Chain, Volume, Warp, volume_of
from voxwarp.io.images.dataset import with_exact_labels
from voxwarp.io.images.writer import WriteStyle
from voxwarp.jobs import apply as applying
from voxwarp.jobs import cat as joining
from voxwarp.jobs import check as checking
from voxwarp.jobs.apply_settings import ApplySettings, interpolations
from voxwarp.jobs.fieldmap import fieldmap_from
from voxwarp.jobs.session import Session
from voxwarp.jobs.timing import timing_from
from voxwarp.warps.resample import Storage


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
    return run(
        lambda session: on_device(session, with_exact_labels(series_of(session, image))),
        device=device,
        threads=threads,
    )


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

    def job(session: Session) -> None:
        if isinstance(result, Chain):
            joining.cat(
                session, steps_of(session, result), os.path.join(os.curdir, path), joining.CatSettings()
            )
        else:
            series = unchecked_series(session, result)
            session.writer.write(session.writer.claim(os.fspath(path), series.header.grid), series)

    if isinstance(result, Volume):  # it needs no device
        result.to_filename(path, overwrite=overwrite, four_d=four_d)
    else:
        options = {"command": "voxwarp.save", "overwrite": overwrite, "style": WriteStyle(four_d=four_d)}
        run(job, device=None, threads=None, chain=result, **options)


class _ApplyOptions(TypedDict, total=False):
    like: ImageLike | None
    dxyz: float | None
    interp: str | None
    ainterp: str | None
    inverse: bool
    modulate: bool
    average: bool
    mask: ImageLike | None
    fill: float
    edge: str | None
    dtype: DTypeLike | None
    fieldmap: ImageLike | list[ImageLike] | None
    fieldmap_chain: ChainLike | None
    pe_dir: str | None
    readout_time: float | None
    jacobian: str | None
    slice_timing: bool
    slice_time_ref: float | None
    dummy_scans: int | None
    plot: PathLike | None
    overwrite: bool
    device: str | None
    threads: int | None


@overload
def apply(
    chain: ChainLike, image: ImageLike, *, output: None = None, **options: Unpack[_ApplyOptions]
) -> Volume: ...
@overload
def apply(
    chain: ChainLike, image: ImageLike, *, output: PathLike, **options: Unpack[_ApplyOptions]
) -> None: ...
@checked
def apply(
    chain: ChainLike,
    image: ImageLike,
    *,
    like: ImageLike | None = None,
    dxyz: float | None = None,
    interp: str | None = None,
    ainterp: str | None = None,
    inverse: bool = False,
    modulate: bool = False,
    average: bool = False,
    mask: ImageLike | None = None,
    fill: float = 0.0,
    edge: str | None = None,
    dtype: DTypeLike | None = None,
    fieldmap: ImageLike | list[ImageLike] | None = None,
    fieldmap_chain: ChainLike | None = None,
    pe_dir: str | None = None,
    readout_time: float | None = None,
    jacobian: str | None = None,
    slice_timing: bool = False,
    slice_time_ref: float | None = None,
    dummy_scans: int | None = None,
    output: PathLike | None = None,
    plot: PathLike | None = None,
    overwrite: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> Volume | None:
    """Pull an image through a chain, interpolating it once. Returns a `Volume`, or None given an `output`.

    Args:
        chain: As for `load_chain`, from the output's side to the image's.
        image: As for `load`.
        like: An image that gives the output's grid. The default is the image's own.
        dxyz: Use cubic voxels of this size in mm over that grid.
        interp: For the warps: linear, cubic, quintic, wsinc5, or bspline3 for ITK's. The default is their
            tool's.
        ainterp: For the image: NN, label, linear, bspline3, lanczos, wsinc5 and others. The default is
            `interp`, or wsinc5.
        inverse: Use the inverse of the whole chain.
        modulate: Scale by the Jacobian determinant, which conserves the total signal.
        average: For a coarser output: make each voxel the mean of the image within it.
        mask: An image on the output's grid, or that of `like`. Only its non-zero voxels are computed.
        fill: The value outside the image, or the mask.
        edge: How a spline goes on past a face: mirror, as in ANTs, or zero, as in fMRIPrep and with a
            fieldmap.
        dtype: The result's type, or "same" for the image's. The default is float32, except for votes and
            large labels.
        fieldmap: Distortion to correct, in Hz where the output lies; topup's spline coefficients; or a list
            of SDCFlows'.
        fieldmap_chain: From the output to the fieldmap, if that lies elsewhere.
        pe_dir, readout_time: Such as "j-", and seconds. The defaults come from the image's BIDS sidecar.
        jacobian: Scale by the distortion's: none, exact or fmriprep.
        slice_timing: First correct slice timing as 3dTshift does, by the times in the sidecar or the header.
        slice_time_ref: The time to move slices to, from 0 (the first's) to 1 (the last's). The default is
            0.5.
        dummy_scans: The first volumes, which slice timing leaves alone.
        output: Stream the result into this file, so that memory does not grow with the series.
        plot: Draw the edges of `like` over the result, into this .png, .pdf, .svg or .jpg file.
        overwrite: Replace those files if they exist.
        device, threads: As for `load_chain`.

    Example:
        >>> voxwarp.apply("anat_WARP.nii anat.aff12.1D", "anat.nii", like="template.nii").shape
        (85, 101, 85)
        >>> chain = ["anat_WARP.nii", "anat.aff12.1D", "motion.aff12.1D"]
        >>> voxwarp.apply(chain, "bold.nii", like="template.nii", dxyz=4, output="bold_in_template.nii.gz")
    """

    def job(session: Session) -> Volume | None:
        levels = fieldmap if isinstance(fieldmap, list) else [] if fieldmap is None else [fieldmap]
        distortion = fieldmap_from(
            [series_of(session, level) for level in levels],
            chain=() if fieldmap_chain is None else steps_of(session, fieldmap_chain),
            pe_dir=pe_dir,
            readout_time=readout_time,
            jacobian=jacobian,
        )
        settings = ApplySettings(
            master=image_of(session, like),
            dxyz=dxyz,
            **interpolations(interp, ainterp, fill=fill, edge=edge, like_fmriprep=bool(distortion)),
            average=bool(average),
            mask=None if mask is None else series_of(session, mask),
            inverse=inverse,
            modulate=modulate,
            storage=Storage(None if dtype is None else getattr(dtype, "__name__", str(dtype))),
            fieldmap=distortion,
            timing=timing_from(bool(slice_timing), slice_time_ref, dummy_scans),
            plot=None if plot is None else Path(plot),
        )
        steps, source = steps_of(session, chain), series_of(session, image)
        if output is None:
            return volume_of(applying.apply_in_memory(session, steps, source, settings))
        applying.apply_to_files(session, steps, [source], [os.fspath(output)], settings)
        return None

    return run(job, device=device, threads=threads, chain=chain, command="voxwarp.apply", overwrite=overwrite)


@checked
def check(
    chain: ChainLike,
    image: ImageLike,
    *,
    like: ImageLike,
    inverse: bool = False,
    plot: PathLike | None = None,
    overwrite: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> checking.Verdict:
    """Test whether a chain lines an image up with another, and whether some other reading of it does better.

    Returns what the check command prints as JSON. `stands` says whether the chain can be used as it is, and
    `better` is the list of steps to use instead, or None.

    Args:
        chain, image, inverse: As for `apply`.
        like: The image that it should line up with.
        plot: Draw that image's edges over the result, into this .png, .pdf, .svg or .jpg file.
        overwrite: Replace the picture if it exists.
        device, threads: As for `load_chain`.

    Example:
        >>> backwards = ["INV(ants_0Affine.txt)", "INV(ants_1Warp.nii.gz)"]
        >>> voxwarp.check(backwards, "anat.nii", like="template.nii")["better"]
        ['ants_1Warp.nii.gz', 'ants_0Affine.txt']
    """

    def job(session: Session) -> checking.Verdict:
        source, master = series_of(session, image), series_of(session, like)
        picture = None if plot is None else Path(plot)
        return checking.check(
            session, steps_of(session, chain), source, master, inverse=inverse, plot=picture
        )

    return run(job, device=device, threads=threads, chain=chain, overwrite=overwrite)
