"""The commands that make warps, or numbers from them: calc, funcs, cat, xyz and adjust."""

from pathlib import Path
from typing import Annotated

from voxwarp.cli.options import (
    SPLINE_FOR_ITK,
    ChainGrid,
    ImageInterp,
    Inverse,
    Output,
    Steps,
    WarpOption,
    argument,
    computing,
    interp_option,
    option,
)
from voxwarp.cli.wsinc5_settings import warn_of_wsinc5_settings
from voxwarp.jobs.session import Session


@computing(chains=True, maps=True)
def calc(
    session: Session,
    expression: Annotated[list[str], argument("EXPRESSION...", "Operators, in one string or many.")],
    interp: Annotated[str | None, interp_option("quintic")] = None,
    ainterp: ImageInterp = None,
) -> None:
    """Calculate with a stack of warps on one grid.

    \b
    Push:    &readnwarp(FILE) &identwarp(FILE) &read4x4(FILE) &readpoly(FILE) &dup
    Arrange: &swap &swap(P,Q) &pop
    Replace: &invert &sqrt &invsqrt &sqrtpair &sqr &scale(A) &sum &sum(A,B)
             &compose, which turns the top A and the next B into B(A(x))
    Write:   &write(NAME) &apply(SOURCE,NAME)

    \b
    Example:
      voxwarp calc '&readnwarp(anat_WARP.nii) &invert &write(inverse.nii.gz)'
    """
    from voxwarp.jobs.calc import calculate

    warn_of_wsinc5_settings(interp, ainterp)
    calculate(session, " ".join(expression), interp=interp, ainterp=ainterp, must_write=True)


@computing(chains=True, maps=True)
def funcs(
    session: Session,
    chain: Steps,
    output: Output,
    bulk: Annotated[bool, option("--bulk", help="The Jacobian determinant, less 1. The default.")] = False,
    shear: Annotated[bool, option("--shear", help="Shear energy.")] = False,
    vorticity: Annotated[bool, option("--vorticity", help="Vorticity energy.")] = False,
    all_three: Annotated[bool, option("--all", help="Bulk, shear and vorticity.")] = False,
    log_jacobian: Annotated[bool, option("--log-jacobian", help="The determinant's logarithm.")] = False,
    jacobian: Annotated[bool, option("--jacobian", "--det", help="The determinant itself, det J.")] = False,
    stencil: Annotated[
        str,
        option(
            "--stencil",
            metavar="KIND",
            help="afni (the default) sits half a voxel off the grid; central sits on it.",
        ),
    ] = "afni",
    master: ChainGrid = None,
) -> None:
    """Map a warp's Jacobian functionals, and count its folds.

    Positive bulk means that a voxel of the warp's grid maps to a larger region of the source.

    \b
    Example:
      voxwarp funcs anat_WARP.nii --log-jacobian --stencil central -o logjac.nii.gz
    """
    from voxwarp.jobs import funcs
    from voxwarp.jobs.cat import CatSettings

    asked = {
        "bulk": bulk or all_three,
        "shear": shear or all_three,
        "vorticity": vorticity or all_three,
        "log_jacobian": log_jacobian,
        "jacobian": jacobian,
    }
    names = [name for name in asked if asked[name]]
    funcs.funcs(
        session, chain, output, functionals=names, stencil=stencil, joining=CatSettings(master=master)
    )


@computing(chains=True)
def cat(
    session: Session,
    chain: Steps,
    output: Output,
    master: ChainGrid = None,
    pad: Annotated[int, option("--pad", metavar="N", help="Extend the grid by N voxels on every side.")] = 0,
    space: Annotated[
        str | None, option("--space", metavar="NAME", help="The template space to record.")
    ] = None,
    inverse: Inverse = False,
    interp: Annotated[
        str | None, interp_option("wsinc5 for AFNI's, and linear for others", SPLINE_FOR_ITK)
    ] = None,
) -> str:
    """Write a chain as one warp, or its matrices as one matrix.

    \b
    Example:
      voxwarp cat anat_WARP.nii anat.aff12.1D -o total_WARP.nii.gz
    """
    from voxwarp.jobs import cat

    return cat.cat(
        session,
        chain,
        output,
        cat.CatSettings(master=master, pad=pad, space=space, inverse=inverse, interp=interp),
    )


@computing(chains=True)
def xyz(
    session: Session,
    points: Annotated[
        str,
        argument(
            "POINTS",
            "Rows of x y z, a table with columns titled x, y and z, or a GIFTI surface; "
            "- for standard input.",
        ),
    ],
    warp: WarpOption,
    output: Annotated[str, option("--output", "-o", metavar="FILE", help="Default: standard output.")] = "-",
    inverse: Inverse = False,
    interp: Annotated[
        str | None, interp_option("quintic for AFNI's, and linear for others", SPLINE_FOR_ITK)
    ] = None,
    ras: Annotated[
        bool | None,
        option("--ras/--lps", help="The points' axes. Default: LPS (DICOM), or RAS for a surface."),
    ] = None,
) -> bytes:
    """Send points, tables of points or a surface through a chain.

    Points travel against images. The chain that pulls a subject's image into a template sends the
    template's points to the subject, so add --inverse to take a subject's points to the template.

    \b
    Example:
      voxwarp xyz points.1D -w anat_WARP.nii -w anat.aff12.1D --inverse
    """
    from voxwarp.jobs.xyz import XyzSettings, move_file

    return move_file(session, warp, points, output, XyzSettings(inverse=inverse, interp=interp, ras=ras))


@computing(chains=True)
def adjust(
    session: Session,
    warps: Annotated[list[str], argument("WARP...", "Two or more warps on one lattice.")],
    out_dir: Annotated[
        Path | None, option("--out-dir", metavar="DIR", help="Where the adjusted warps go.")
    ] = None,
    in_place: Annotated[bool, option("--in-place", help="Overwrite the warps, all or none.")] = False,
    source: Annotated[
        list[str] | None, option("--source", metavar="FILE", help="One image for each warp, in order.")
    ] = None,
    mean: Annotated[
        str | None, option("--mean", metavar="NAME", help="Write the mean of the warped sources.")
    ] = None,
    scheduler: Annotated[
        str | None, option("--scheduler", metavar="ADDRESS", help="Spread subjects over a Dask cluster.")
    ] = None,
) -> None:
    """Adjust a group's warps so that their mean is the identity.

    \b
    Example:
      voxwarp adjust sub1_WARP.nii sub2_WARP.nii --out-dir adjusted
    """
    from voxwarp.jobs import adjust

    warn_of_wsinc5_settings("wsinc5" if source else None)
    adjust.adjust(
        session,
        warps,
        out_dir=out_dir,
        in_place=in_place,
        sources=source or (),
        mean=mean,
        scheduler=scheduler,
    )
