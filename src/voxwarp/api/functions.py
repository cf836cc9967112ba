"""The public functions. Each turns its arguments into those of the job that the command of its name runs."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.api.arguments import checked
from voxwarp.api.inputs import (
    ChainLike,
    ImageLike,
    PathLike,
    image_of,
    run,
    series_of,
    steps_of,
    unchecked_series,
)
from voxwarp.api.results import Chain, Smoothness, Volume, Warp, volume_of
from voxwarp.arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.io.images.dataset import with_exact_labels
from voxwarp.io.images.writer import WriteStyle
from voxwarp.jobs import adjust as adjusting
from voxwarp.jobs import apply as applying
from voxwarp.jobs import blur as blurring
from voxwarp.jobs import cat as joining
from voxwarp.jobs import convert as converting
from voxwarp.jobs import inspect as inspecting
from voxwarp.jobs.calc import calculate
from voxwarp.jobs.fieldmap import fieldmap_from
from voxwarp.jobs.fwhm import measure
from voxwarp.jobs.session import Options, Session, run_job
from voxwarp.jobs.smoothing_inputs import Masking
from voxwarp.jobs.xyz import XyzSettings, move_points
from voxwarp.smoothing.blur import BlurSettings
from voxwarp.smoothing.measure import MeasureSettings
from voxwarp.volume import Series, read_all
from voxwarp.warps.resample import Storage


def _on_device(session: Session, series: Series) -> Volume:
    return Volume(series.header, session.backend.to_device(read_all(series)))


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
        lambda session: _on_device(session, with_exact_labels(series_of(session, image))),
        device=device,
        threads=threads,
    )


@checked
def load_chain(
    chain: ChainLike,
    *,
    format: str | None = None,
    coordinates: str | None = None,
    device: str | None = None,
    threads: int | None = None,
) -> Chain:
    """Read a chain once, to use many times. A point goes through its first step first.

    Args:
        chain: Text in the chain grammar, a path, a `Warp`, a `Chain`, a DICOM matrix, a warp as
            (array shaped (x, y, z, 3) in DICOM mm, RAS affine), or a list of these.
        format: What files are whose header leaves it open: afni, itk, fsl, ras-positions and so on.
        coordinates: true or snapped, to override how each tool places an oblique grid.
        device, threads: As for `load`. The default device is that of a warp which is loaded already.

    Example:
        >>> to_subject = voxwarp.load_chain(["anat_WARP.nii", "anat.aff12.1D"]).inverse()
    """

    def job(session: Session) -> Chain:
        return Chain(session.reader().chain(steps_of(session, chain)))

    return run(job, device=device, threads=threads, chain=chain, format=format, coordinates=coordinates)


def load_warp(warp: ChainLike, *, device: str | None = None, threads: int | None = None) -> Warp:
    """Put a warp of any tool on a device, as DICOM displacements.

    Args:
        warp: A path, a nibabel image, or (array shaped (x, y, z, 3) in DICOM mm, RAS affine).
        device, threads: As for `load`.

    Example:
        >>> voxwarp.load_warp("anat_WARP.nii").folds
        0
    """
    return cat(warp, device=device, threads=threads)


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
            series = result if isinstance(result, Volume) else unchecked_series(session, result)
            session.writer.write(session.writer.claim(os.fspath(path), series.header.grid), series)

    options: dict[str, Any] = {
        "command": "voxwarp.save",
        "overwrite": overwrite,
        "style": WriteStyle(four_d=four_d),
    }
    if isinstance(result, Volume):  # it needs no device
        run_job(job, Options(**options))
    else:
        run(job, device=None, threads=None, chain=result, **options)


@checked
def apply(
    chain: ChainLike,
    image: ImageLike,
    *,
    like: ImageLike = None,
    dxyz: float | None = None,
    interp: str | None = None,
    ainterp: str | None = None,
    inverse: bool = False,
    modulate: bool = False,
    average: bool = False,
    fill: float = 0.0,
    edge: str | None = None,
    dtype: Any = None,
    fieldmap: ImageLike = None,
    fieldmap_chain: ChainLike = None,
    pe_dir: str | None = None,
    readout_time: float | None = None,
    jacobian: str | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> Any:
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
        fill: The value outside the image.
        edge: How a spline goes on past a face: mirror, as in ANTs, or zero, as in fMRIPrep and with a
            fieldmap.
        dtype: The result's type, or "same" for the image's. The default is float32, except for votes and
            large labels.
        fieldmap: Distortion to correct, in Hz where the output lies; topup's spline coefficients; or a list
            of SDCFlows'.
        fieldmap_chain: From the output to the fieldmap, if that lies elsewhere.
        pe_dir, readout_time: Such as "j-", and seconds. The defaults come from the image's BIDS sidecar.
        jacobian: Scale by the distortion's: none, exact or fmriprep.
        output: Stream the result into this file, so that memory does not grow with the series.
        overwrite: Replace that file if it exists.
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
        settings = applying.ApplySettings(
            master=image_of(session, like),
            dxyz=dxyz,
            **applying.interpolations(interp, ainterp, fill=fill, edge=edge, like_fmriprep=bool(distortion)),
            average=bool(average),
            inverse=inverse,
            modulate=modulate,
            storage=Storage(None if dtype is None else getattr(dtype, "__name__", str(dtype))),
            fieldmap=distortion,
        )
        steps, source = steps_of(session, chain), series_of(session, image)
        if output is None:
            return volume_of(applying.apply_in_memory(session, steps, source, settings))
        applying.apply_to_files(session, steps, [source], [os.fspath(output)], settings)
        return None

    return run(job, device=device, threads=threads, chain=chain, command="voxwarp.apply", overwrite=overwrite)


@checked
def cat(
    chain: ChainLike,
    *,
    like: ImageLike = None,
    interp: str | None = None,
    inverse: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> Warp:
    """A chain as one warp.

    Args:
        chain: As for `load_chain`.
        like: An image that gives the grid. The default is the first warp's, or one that covers where the
            points start.
        interp: For the warps. The default is their tool's, which for AFNI's is wsinc5.
        inverse: Use the inverse of the whole chain.
        device, threads: As for `load_chain`.

    Example:
        >>> voxwarp.cat(["anat_WARP.nii", "anat.aff12.1D"], like="template.nii").shape
        (85, 101, 85, 3)
    """

    def job(session: Session) -> Warp:
        settings = joining.CatSettings(master=image_of(session, like), inverse=inverse, interp=interp)
        return Warp(
            joining.join(session, joining.read_chain(session, steps_of(session, chain), settings), settings)
        )

    return run(job, device=device, threads=threads, chain=chain)


@checked
def xyz(
    chain: ChainLike,
    points: Any,
    *,
    interp: str | None = None,
    inverse: bool = False,
    ras: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> NDArray[np.float64]:
    """Send points through a chain. The result is a NumPy array shaped as they are.

    Args:
        chain: As for `load_chain`. One that pulls a subject's image into a template sends template points to
            the subject.
        points: Shaped (..., 3), in DICOM (LPS) mm.
        interp: For the warps. The default is their tool's, which for AFNI's is quintic.
        inverse: Use the inverse of the whole chain, which takes a subject's points to the template.
        ras: The points, and the result, are in RAS mm.
        device, threads: As for `load_chain`.

    Example:
        >>> voxwarp.xyz("anat_WARP.nii anat.aff12.1D", [[40, 0, 0]], inverse=True, ras=True).shape
        (1, 3)
    """
    try:
        given = to_host(points).astype(float)
    except (TypeError, ValueError):
        raise VoxwarpError("`points` must be numbers shaped (..., 3)") from None
    if given.shape[-1:] != (3,):
        raise VoxwarpError(f"`points` must be shaped (..., 3), not {given.shape}")

    def job(session: Session) -> NDArray[np.float64]:
        settings = XyzSettings(inverse=inverse, interp=interp, ras=ras)
        return move_points(session, steps_of(session, chain), given.reshape(-1, 3), settings).reshape(
            given.shape
        )

    return run(job, device=device, threads=threads, chain=chain)


@checked
def calc(
    expression: str,
    *,
    interp: str | None = None,
    ainterp: str | None = None,
    overwrite: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> Warp | None:
    """Run an expression of the stack calculator. Returns the warp left on top of the stack, if any.

    Args:
        expression: Operators, as for the calc command.
        interp: For the warps. The default is quintic.
        ainterp: For the images of &apply. The default is `interp`.
        overwrite: Replace outputs that exist.
        device, threads: As for `load`.

    Example:
        >>> halfway = voxwarp.calc("&readnwarp(anat_WARP.nii) &sqrt")
    """

    def job(session: Session) -> Warp | None:
        stack = calculate(session, expression, interp=interp, ainterp=ainterp)
        return Warp(stack[-1]) if stack else None

    return run(
        job, device=device, threads=threads, command=f"voxwarp.calc({expression!r})", overwrite=overwrite
    )


@checked
def adjust(
    warps: Sequence[PathLike],
    *,
    out_dir: PathLike | None = None,
    in_place: bool = False,
    sources: Sequence[PathLike] = (),
    mean: PathLike | None = None,
    format: str | None = None,
    overwrite: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> tuple[float, float]:
    """Adjust a group's warp files so that their mean is the identity, all or nothing.

    Returns the mean warp's mean displacement in mm, before and after.

    Args:
        warps: The paths of two or more warps on one lattice.
        out_dir: The folder for the adjusted warps.
        in_place: Overwrite the warps instead.
        sources: The path of one image for each warp.
        mean: Where to write the average of the warped sources.
        format: afni or itk, for files whose header leaves it open.
        overwrite: Replace outputs that exist.
        device, threads: As for `load`.

    Example:
        >>> before, after = voxwarp.adjust(["sub1_WARP.nii", "sub2_WARP.nii"], out_dir="adjusted")
    """

    def job(session: Session) -> tuple[float, float]:
        return adjusting.adjust(
            session,
            [os.fspath(path) for path in warps],
            out_dir=None if out_dir is None else Path(out_dir),
            in_place=bool(in_place),
            sources=[os.fspath(path) for path in sources],
            mean=None if mean is None else os.fspath(mean),
        )

    return run(
        job, device=device, threads=threads, command="voxwarp.adjust", overwrite=overwrite, format=format
    )


@checked
def convert(
    transform: ChainLike,
    output: PathLike,
    *,
    to: str,
    source: ImageLike = None,
    reference: ImageLike = None,
    format: str | None = None,
    coordinates: str | None = None,
    overwrite: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> None:
    """Write a transform for another tool.

    Args:
        transform: A warp or matrix of any tool, or a whole chain, as for `load_chain`.
        output: The file to write.
        to: afni, itk, fsl, lta, ras-positions or ras-displacements.
        source, reference: The image that it moves, and the one it moves that onto. FSL's transforms need
            both; the others need an image only if it is oblique.
        format, coordinates: As for `load_chain`.
        overwrite: Replace the file if it exists.
        device, threads: As for `load_chain`.

    Example:
        >>> voxwarp.convert("anat_WARP.nii", "for_ants.nii.gz", to="itk")
    """

    def job(session: Session) -> None:
        moving, fixed = image_of(session, source), image_of(session, reference)
        converting.convert(
            session, steps_of(session, transform), os.fspath(output), to=to, source=moving, reference=fixed
        )

    options = {
        "command": "voxwarp.convert",
        "overwrite": overwrite,
        "format": format,
        "coordinates": coordinates,
    }
    run(job, device=device, threads=threads, chain=transform, **options)


@checked
def inspect(
    chain: ChainLike,
    *,
    like: ImageLike = None,
    plot: PathLike | None = None,
    underlay: ImageLike = None,
    overwrite: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> dict[str, Any]:
    """Describe a chain. Returns what the inspect command prints as JSON; lengths are DICOM mm.

    Args:
        chain: As for `load_chain`.
        like: An image that gives the grid to look at it on. The default is as for `cat`.
        plot: Draw the deformed grid and log-Jacobian into this .png, .pdf, .svg or .jpg file.
        underlay: An image to draw them over.
        overwrite: Replace the picture if it exists.
        device, threads: As for `load_chain`.

    Example:
        >>> voxwarp.inspect("anat_WARP.nii", plot="warp.png", underlay="template.nii")["folded_voxels"]
        0
    """

    def job(session: Session) -> dict[str, Any]:
        return inspecting.inspect(
            session,
            steps_of(session, chain),
            master=image_of(session, like),
            plot=None if plot is None else Path(plot),
            underlay=None if underlay is None else series_of(session, underlay),
        )

    return run(job, device=device, threads=threads, chain=chain, overwrite=overwrite)


def _masking(session: Session, series: Series, mask: ImageLike, automask: bool) -> Masking:
    return Masking(
        mask=None if mask is None else series_of(session, mask, series.header.grid), automask=automask
    )


@checked
def blur(
    image: ImageLike,
    fwhm: float,
    *,
    mask: ImageLike = None,
    automask: bool = False,
    blurmaster: ImageLike = None,
    planar: bool = False,
    acf: bool = False,
    nbhd: str | None = None,
    rate: float = 1.0,
    max_steps: int | None = None,
    all_volumes: bool = False,
    detrend: bool = True,
    detrend_input: bool = False,
    unif: bool = False,
    temper: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> Volume:
    """Blur an image until its noise has a given smoothness. The result is zero outside the mask.

    Args:
        image: As for `load`.
        fwhm: The smoothness to reach, in mm.
        mask: Work only where this is not zero. It may be a bare array shaped as the image's grid.
        automask: Make a brain mask from the image instead.
        blurmaster: The series whose noise sets the pace. The default is the image.
        planar: Blur only within slices.
        acf: Aim at the width of the autocorrelation, which is 1.41 times the classic width.
        nbhd: Where local smoothness is measured: SPHERE(r), RECT(a,b,c) or NULL. Negative sizes count voxels.
        rate: The size of a step, from 0.05 to 3.5.
        max_steps: Stop after this many steps.
        all_volumes: Measure every volume of the blurmaster.
        detrend: Detrend the blurmaster.
        detrend_input: Leave the image's own trends unblurred.
        unif: Equalise each voxel's MAD while blurring. It needs `detrend=False`.
        temper: Try harder to make the smoothness uniform.
        device, threads: As for `load`.

    Example:
        >>> smooth = voxwarp.blur("errts.nii", 10, mask="mask.nii")
    """
    settings = BlurSettings(
        fwhm=fwhm,
        planar=planar,
        acf=acf,
        nbhd=nbhd,
        rate=rate,
        max_steps=max_steps,
        all_volumes=all_volumes,
        detrend=detrend,
        detrend_input=detrend_input,
        unif=unif,
        temper=temper,
    )

    def job(session: Session) -> Volume:
        series = series_of(session, image)
        master = None if blurmaster is None else series_of(session, blurmaster, series.header.grid)
        done, _ = blurring.blur(
            session, series, settings, masking=_masking(session, series, mask, automask), blurmaster=master
        )
        return _on_device(session, done.result())

    return run(job, device=device, threads=threads)


@checked
def fwhm(
    image: ImageLike,
    *,
    mask: ImageLike = None,
    automask: bool = False,
    detrend: bool | int = False,
    demed: bool = False,
    unif: bool = False,
    estimator: str = "classic",
    geometric: bool = True,
    acf_radius: float | None = None,
    local: bool = False,
    nbhd: str | None = None,
    device: str | None = None,
    threads: int | None = None,
) -> Smoothness:
    """Measure smoothness: the classic widths, and the mixed model of the autocorrelation.

    Args:
        image: As for `load`.
        mask, automask: As for `blur`.
        detrend: Remove slow trends first: True, or the order to go to.
        demed: Subtract each voxel's median.
        unif: Also divide by each voxel's MAD.
        estimator: classic, 2dif, 2difMAD or 1difMOM.
        geometric: Take geometric means over volumes and axes, and not arithmetic ones.
        acf_radius: In mm. The default is three classic widths.
        local: Also map the classic widths about each voxel.
        nbhd: The neighbourhood for that, as for `blur`.
        device, threads: As for `load`.

    Example:
        >>> round(voxwarp.fwhm("errts.nii", mask="mask.nii").combined)
        6
    """
    settings = MeasureSettings(
        detrend=detrend if isinstance(detrend, int | np.integer) else bool(detrend),
        demed=demed,
        unif=unif,
        estimator=estimator,
        geometric=geometric,
        acf_radius=acf_radius,
        local=bool(local),
        nbhd=nbhd,
    )

    def job(session: Session) -> Smoothness:
        series = series_of(session, image)
        found = measure(session, series, settings, masking=_masking(session, series, mask, automask))
        members: dict[str, Any] = vars(found) | {"local": found.local and volume_of(found.local)}
        return Smoothness(**members)

    return run(job, device=device, threads=threads)
