"""The public functions on warps, matrices and chains."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.api.arguments import checked
from voxwarp.api.inputs import (
    ArrayLike,
    ChainLike,
    ImageLike,
    PathLike,
    image_of,
    own_array,
    run,
    series_of,
    steps_of,
)
from voxwarp.api.results import Chain, Warp
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.jobs import adjust as adjusting
from voxwarp.jobs import cat as joining
from voxwarp.jobs import convert as converting
from voxwarp.jobs import inspect as inspecting
from voxwarp.jobs.calc import calculate
from voxwarp.jobs.session import Session
from voxwarp.jobs.xyz import XyzSettings, move_points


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
def cat(
    chain: ChainLike,
    *,
    like: ImageLike | None = None,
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
    points: ArrayLike,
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
        given = to_host(own_array(points)).astype(float)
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
    source: ImageLike | None = None,
    reference: ImageLike | None = None,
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
    like: ImageLike | None = None,
    plot: PathLike | None = None,
    underlay: ImageLike | None = None,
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
