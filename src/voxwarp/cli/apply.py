"""The apply command."""

import re
from typing import Annotated

from voxwarp.cli.session import Session, argument, computing, option, warn_of_wsinc5_settings
from voxwarp.cli.warps import ImageInterp, Inverse, WarpOption, interp_option
from voxwarp.errors import VoxwarpError, log, warn
from voxwarp.grid import Grid
from voxwarp.io.dataset import Dataset
from voxwarp.io.names import with_suffix
from voxwarp.io.writer import claim_dataset, write_dataset
from voxwarp.warps.chain import Chain
from voxwarp.warps.resample import Resampler, Route, check_matrix_counts, output_grid
from voxwarp.warps.warp import as_volume, kernel_named

WARP_AS_MASTER = ("WARP", "NWARP")


def _prefixes(sources: list[Dataset], given: list[str], suffix: str | None, afni: bool) -> list[str]:
    """Sources without a name of their own get the suffix, in the working folder."""
    if len(given) > len(sources) and afni:
        warn(
            f"there are more prefixes than sources, so {' '.join(given[len(sources) :])} will not be written"
        )
    elif len(given) > len(sources) or (len(given) < len(sources) and suffix is None):
        raise VoxwarpError(f"{len(sources)} sources but {len(given)} outputs; give -o for each, or --suffix")
    names = [source.files.header.name for source in sources[len(given) :]]
    if afni:
        names = [re.sub(r"\.nii\.gz$", ".nii", name, flags=re.I) for name in names]
    return given[: len(sources)] + [with_suffix(name, suffix or "") for name in names]


def _save_warps(
    session: Session, chain: Chain, grid: Grid, prefix: str, volumes: int, interp: str | None
) -> None:
    count = min(volumes, max((len(step.matrices) for step in chain.varying), default=1))
    targets = [
        claim_dataset(session.outputs, with_suffix(prefix, f"_{n:04d}"), grid.space) for n in range(count)
    ]
    for number, files in enumerate(targets):
        write_dataset(session.outputs, files, as_volume(chain.at(number).as_warp(grid, interp)))


@computing(chains=True)
def apply(
    session: Session,
    sources: Annotated[list[str], argument("SOURCE...", "Images or series to resample.")],
    warp: WarpOption,
    output: Annotated[
        list[str] | None, option("--output", "-o", metavar="NAME", help="One for each source.")
    ] = None,
    suffix: Annotated[
        str | None, option("--suffix", metavar="TEXT", help="Name outputs after their sources.")
    ] = None,
    master: Annotated[
        str | None,
        option(
            "--master",
            metavar="FILE",
            help="The output grid, or WARP for the first warp's. Default: the source's.",
        ),
    ] = None,
    dxyz: Annotated[
        float | None, option("--dxyz", metavar="MM", help="Cubic voxels of this size over that grid.")
    ] = None,
    interp: Annotated[str | None, interp_option("wsinc5")] = None,
    ainterp: ImageInterp = None,
    inverse: Inverse = False,
    modulate: Annotated[
        bool, option("--modulate", help="Scale by the Jacobian, conserving total signal.")
    ] = False,
    short: Annotated[bool, option("--short", help="Round to 16-bit integers, as for labels.")] = False,
    save_warp: Annotated[
        str | None,
        option(
            "--save-warp", metavar="NAME", help="Also write each volume's whole warp, as NAME_0000 and so on."
        ),
    ] = None,
) -> None:
    """Pull images through a chain of warps and matrices.

    \b
    Example:
      voxwarp apply bold.nii -w 'anat_WARP.nii anat.aff12.1D motion.aff12.1D' \\
          --master template.nii --dxyz 4 -o bold_in_template.nii.gz
    """
    interp, ainterp = (kernel and kernel_named(kernel) for kernel in (interp, ainterp))
    if "wsinc5" in (interp or "wsinc5", ainterp):
        warn_of_wsinc5_settings()
    datasets = [session.open(name) for name in sources]
    prefixes = _prefixes(datasets, output or [], suffix, session.afni)
    target = session.grid(master) if master and master not in WARP_AS_MASTER else None
    first = datasets[0].header.grid
    ends = (target or first, first) if inverse else (first, target or first)
    alike = all(source.header.grid.matches(first) for source in datasets) and master not in WARP_AS_MASTER
    forward = session.reader(ends if alike else None).chain(warp)
    chain = forward.inverse() if inverse else forward
    target = forward.grid() if master in WARP_AS_MASTER else target
    plans = []
    for source, prefix in zip(datasets, prefixes, strict=True):
        check_matrix_counts(chain, source.header, lenient=session.afni)
        # Without a master, AFNI keeps the source's space as well as its grid.
        grid = output_grid(
            chain, source.header, target or (source.header.grid if session.afni else None), dxyz
        )
        plans.append((source, grid, claim_dataset(session.outputs, prefix, grid.space)))
    if save_warp:
        volumes = max(source.header.count for source in datasets)
        _save_warps(
            session, chain, forward.grid() if chain.warps else plans[0][1], save_warp, volumes, interp
        )
    route = None
    for source, grid, files in plans:
        if not (route and route.grid.matches(grid, 1e-9) and route.grid.space == grid.space):
            route = Route(chain, grid, interp, modulate)
        write_dataset(session.outputs, files, Resampler(route, source, ainterp, short).stream())
        log.debug(f"resampled {source.header.name} onto {grid}")
