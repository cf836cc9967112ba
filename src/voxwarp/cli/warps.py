"""The commands that make warps, or numbers from them: calc, funcs, cat, xyz and adjust."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np

from voxwarp.cli.session import Session, argument, computing, option, warn_of_wsinc5_settings
from voxwarp.errors import VoxwarpError, warn
from voxwarp.io.text import format_table, read_table
from voxwarp.io.writer import claim_dataset, write_dataset
from voxwarp.warps.warp import as_volume, kernel_named

CHAIN_HELP = "Warps and matrices in a row; a point goes through the first one first."
Steps = Annotated[list[str], argument("CHAIN...", CHAIN_HELP)]
WarpOption = Annotated[
    list[str], option("--warp", "-w", metavar="CHAIN", help=f"{CHAIN_HELP} May be repeated.")
]
Output = Annotated[
    str, option("--output", "-o", metavar="NAME", help=".nii or .nii.gz; otherwise HEAD/BRIK.")
]
Inverse = Annotated[bool, option("--inverse", help="Use the inverse of the whole chain.")]
ImageInterp = Annotated[
    str | None,
    option(
        "--ainterp",
        metavar="MODE",
        help="For images: NN, linear, cubic, quintic or wsinc5. Default: as --interp.",
    ),
]
STANDARD_OUTPUT = ("-", "stdout", "stdout:")


def interp_option(default: str) -> object:
    return option(
        "--interp", metavar="MODE", help=f"For warps: linear, cubic, quintic or wsinc5. Default: {default}."
    )


@computing(chains=True)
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

    interp, ainterp = (kernel and kernel_named(kernel) for kernel in (interp, ainterp))
    if "wsinc5" in (interp, ainterp):
        warn_of_wsinc5_settings()
    _, wrote = calculate(" ".join(expression), session.reader(), session.outputs, interp, ainterp)
    if not wrote:
        warn("the expression has no &write or &apply, so nothing was written")


@computing(chains=True)
def funcs(
    session: Session,
    chain: Steps,
    output: Output,
    bulk: Annotated[bool, option("--bulk", help="The Jacobian determinant, less 1. The default.")] = False,
    shear: Annotated[bool, option("--shear", help="Shear energy.")] = False,
    vorticity: Annotated[bool, option("--vorticity", help="Vorticity energy.")] = False,
    all_three: Annotated[bool, option("--all", help="Bulk, shear and vorticity.")] = False,
    log_jacobian: Annotated[bool, option("--log-jacobian", help="The determinant's logarithm.")] = False,
    stencil: Annotated[
        str,
        option(
            "--stencil",
            metavar="KIND",
            help="afni (the default) sits half a voxel off the grid; central sits on it.",
        ),
    ] = "afni",
) -> None:
    """Map a warp's Jacobian functionals, and count the voxels that fold.

    Positive bulk means that a voxel of the warp's grid maps to a larger region of the source.

    \b
    Example:
      voxwarp funcs anat_WARP.nii --log-jacobian --stencil central -o logjac.nii.gz
    """
    asked = {
        "bulk": bulk or all_three,
        "shear": shear or all_three,
        "vorticity": vorticity or all_three,
        "log_jacobian": log_jacobian,
    }
    loaded = session.chain(chain)
    files = claim_dataset(session.outputs, output, loaded.grid().space)
    maps = loaded.as_warp().jacobian([name for name in asked if asked[name]] or ["bulk"], stencil)
    write_dataset(session.outputs, files, maps)


@computing(chains=True)
def cat(
    session: Session,
    chain: Steps,
    output: Output,
    master: Annotated[
        str | None, option("--master", metavar="FILE", help="The grid. Default: the first warp's.")
    ] = None,
    pad: Annotated[int, option("--pad", metavar="N", help="Extend the grid by N voxels on every side.")] = 0,
    space: Annotated[
        str | None, option("--space", metavar="NAME", help="The template space to record.")
    ] = None,
    inverse: Inverse = False,
    interp: Annotated[str | None, interp_option("wsinc5")] = None,
) -> None:
    """Write a chain as one warp, or as one matrix when it holds only matrices.

    \b
    Example:
      voxwarp cat anat_WARP.nii anat.aff12.1D -o total_WARP.nii.gz
    """
    from voxwarp.jobs.cat import matrix_text, write_matrix

    if not 0 <= pad < 1 << 31:
        raise VoxwarpError(f"pad (expad) {pad}: must be a small number of voxels, 0 or more")
    forward = session.chain(chain)
    directed = forward.inverse() if inverse else forward
    if not (forward.warps or master):
        if output in STANDARD_OUTPUT:
            print(matrix_text(directed), end="")
        else:
            write_matrix(directed, output, session.outputs)
        return
    grid = session.grid(master) if master else forward.grid()
    if pad:
        margin = np.full(3, pad)
        grid = directed.steps[0].convention.view(grid).padded(margin, margin, f"pad (expad) {pad}")
    files = claim_dataset(session.outputs, output, space or grid.space)
    warp = directed.as_warp(grid, interp and kernel_named(interp))
    write_dataset(
        session.outputs, files, as_volume(replace(warp, grid=replace(warp.grid, space=space or grid.space)))
    )


@computing(chains=True)
def xyz(
    session: Session,
    points: Annotated[str, argument("POINTS", "Rows of x y z in DICOM mm; - for standard input.")],
    warp: WarpOption,
    output: Annotated[str, option("--output", "-o", metavar="FILE", help="Default: standard output.")] = "-",
    inverse: Inverse = False,
    interp: Annotated[str | None, interp_option("quintic")] = None,
) -> None:
    """Send points through a chain.

    A chain that pulls a subject's image into a template sends template points to the subject.

    \b
    Example:
      voxwarp xyz points.1D -w anat_WARP.nii -w anat.aff12.1D --inverse
    """
    table = read_table(points)
    if table.shape[1] != 3:
        raise VoxwarpError(f"{points}: has {table.shape[1]} columns, where points have 3")
    if output not in STANDARD_OUTPUT:
        session.outputs.claim(Path(output))
    chain = session.chain(warp)
    moved = (chain.inverse() if inverse else chain).move(table, interp and kernel_named(interp))
    text = format_table(moved, digits=6 if session.afni else 7)
    if output in STANDARD_OUTPUT:
        print(text, end="")
    else:
        session.outputs.write(Path(output), [text.encode()])


@computing()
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
    from voxwarp.jobs.adjust import Spread, adjust_files, in_this_process

    if (out_dir is None) != in_place:
        raise VoxwarpError("give either --out-dir DIR or --in-place")
    if source:
        warn_of_wsinc5_settings()
    elif session.afni:
        mean = None
    with contextlib.ExitStack() as stack:
        spread: Spread = in_this_process
        if scheduler:
            from voxwarp.cluster.client import connect, spread_over

            spread = spread_over(stack.enter_context(connect(scheduler)))
        adjust_files(
            warps, source or [], out_dir, mean, session.outputs, session.device, session.threads, spread
        )
