"""apply: pull images through a chain of warps and matrices.

1. Open the sources, and choose the device by the size of the job.
2. Read the chain, and settle each output's grid.
3. Claim the outputs' names, so that a taken one is refused before any work.
4. Follow the chain from that grid, then stream each source through it into its file.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import field, replace
from typing import TYPE_CHECKING

from voxwarp.errors import VoxwarpError, log, one_of
from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.images.dataset import Dataset, with_exact_labels
from voxwarp.io.images.names import with_suffix
from voxwarp.io.transforms.reader import ChainItem
from voxwarp.jobs.grids import default_grid
from voxwarp.jobs.session import Image, Session, only_first_matrices
from voxwarp.threads import in_background
from voxwarp.volume import Series, Stack, read_all
from voxwarp.warps.chain import Chain
from voxwarp.warps.coverage import starts_on
from voxwarp.warps.interpolation import IMAGE_KERNELS, Interpolation
from voxwarp.warps.resample import Resampler, Storage
from voxwarp.warps.source_map import SourceMap, check_matrix_counts, output_grid
from voxwarp.warps.warp import WARP_KERNELS

if TYPE_CHECKING:
    from voxwarp.backends.workload import Workload
    from voxwarp.jobs.fieldmap import Fieldmap

WARP_AS_MASTER = ("WARP", "NWARP")


@frozen_kw_only
class ApplySettings:
    master: Image | None = None  # gives the output's grid; by default the source does
    dxyz: float | None = None  # mm
    interp: str | None = None  # for the warps
    interpolation: Interpolation = field(default_factory=Interpolation)  # for the images
    inverse: bool = False
    modulate: bool = False
    storage: Storage = field(default_factory=Storage)
    fieldmap: "Fieldmap | None" = None
    save_warp: str | None = None  # also write each volume's whole warp, as NAME_0000 and so on
    # The dialects set the rest.
    spare_matrices: str = "refuse"  # a count that is not the volumes'; or "lenient"; or use the "first"
    keep_source_space: bool = False  # without a master
    snapping_expected: bool = False  # so that true coordinates on an oblique image deserve a warning
    # From the chain as written and the output's grid, to the grid for WARP as master and for saved warps.
    chain_grid: Callable[[Chain, Grid | None], Grid] | None = None


def interpolations(
    interp: str | None,
    ainterp: str | None,
    *,
    fill: float = 0.0,
    edge: str | None = None,
    like_fmriprep: bool = False,
) -> tuple[str | None, Interpolation]:
    """For the warps and for the images. `interp` serves for both, where it can."""
    interp = interp and one_of(IMAGE_KERNELS, interp, "interpolation")
    images = Interpolation(
        ainterp or interp or "wsinc5", fill, edge or ("zero" if like_fmriprep else "mirror")
    )
    default = "bspline3" if like_fmriprep else None
    return interp if interp in (*WARP_KERNELS, "bspline3") else default, images


def named_after(source: Series, suffix: str) -> str:
    """A name in the working folder for a source's result."""
    return with_suffix(source.files.header.name if isinstance(source, Dataset) else "tcat", suffix)


def _workload(
    session: Session,
    steps: Sequence[ChainItem],
    sources: Sequence[Series],
    master: Grid | None,
    settings: ApplySettings,
) -> "Workload":
    from voxwarp.jobs.estimates import chain_workload

    grids = [master or source.header.grid for source in sources]
    sizes = [(grid.resampled(settings.dxyz) if settings.dxyz else grid).voxels for grid in grids]
    volumes = sum(source.header.count for source in sources)
    workload = chain_workload(
        session, steps, points=max(sizes), volumes=volumes, interp=settings.interp, inverse=settings.inverse
    )
    for source, size in zip(sources, sizes, strict=True):
        for primitive in settings.interpolation.primitives:
            workload.add(primitive, size * source.header.count)
        workload.moved_values += (size + source.header.grid.voxels) * source.header.count
    workload.held_values += 3 * max(source.header.grid.voxels for source in sources)
    return workload


def _values_of(source: Series, settings: ApplySettings) -> Series:
    """The source in the type that its interpolation needs. One volume is read at once."""
    series = with_exact_labels(source) if settings.interpolation.keeps_labels else source
    return (
        Stack(series.header, read_all(series))
        if isinstance(series, Dataset) and series.header.count == 1
        else series
    )


class _Plan:
    """The chain and the outputs' grids. Nothing heavy is computed until `resamplers` is asked."""

    def __init__(
        self, session: Session, steps: Sequence[ChainItem], sources: Sequence[Series], settings: ApplySettings
    ) -> None:
        self._session, self._sources, self._settings = session, sources, settings
        on_warp = settings.master in WARP_AS_MASTER
        self._master = None if on_warp or settings.master is None else session.grid(settings.master)
        session.choose_device(lambda: _workload(session, steps, sources, self._master, settings))
        self._first = in_background(lambda: _values_of(sources[0], settings))  # while the warps are read
        first = sources[0].header.grid
        ends = (self._master or first, first) if settings.inverse else (first, self._master or first)
        alike = not on_warp and all(source.header.grid.matches(first) for source in sources)
        self._forward = session.reader(ends if alike else None).chain(steps)
        if settings.spare_matrices == "first":
            self._forward = only_first_matrices(self._forward)
        self.chain = self._forward.inverse() if settings.inverse else self._forward
        self._master = self._chain_grid(None) if on_warp else self._master
        self.grids = [self._grid_for(source) for source in sources]

    def _chain_grid(self, output: Grid | None) -> Grid:
        if self._settings.chain_grid:
            return self._settings.chain_grid(self._forward, output)
        return output if output and not self.chain.warps else default_grid(self.chain, self._forward.grid())

    def _grid_for(self, source: Series) -> Grid:
        header, chain, settings = source.header, self.chain, self._settings
        check_matrix_counts(chain, header, lenient=settings.spare_matrices == "lenient")
        if (
            not self._master
            and chain.warps
            and not starts_on(chain, chain.steps[0].convention.view(header.grid))
        ):
            self._session.options.advise(
                f"no `like` was given, so the result lies on the grid of {header.name}, which is not where "
                f"{chain.name} starts; part of the image may be cut off"
            )
        master = self._master or (header.grid if settings.keep_source_space else None)
        return output_grid(chain, header, master, settings.dxyz, snapping_expected=settings.snapping_expected)

    def save_warps(self, prefix: str) -> None:
        writer, grid = self._session.writer, self._chain_grid(self.grids[0])
        volumes = max(source.header.count for source in self._sources)
        count = min(volumes, max((len(step.matrices) for step in self.chain.varying), default=1))
        targets = [writer.claim(with_suffix(prefix, f"_{number:04d}"), grid) for number in range(count)]
        for number, files in enumerate(targets):
            writer.write(files, self.chain.at(number).as_series(grid, self._settings.interp))

    def _source_map(self, source: Series, grid: Grid) -> SourceMap:
        settings, distortion = self._settings, None
        if settings.fieldmap:
            from voxwarp.jobs.fieldmap import distortion_for

            distortion = distortion_for(
                self._session,
                settings.fieldmap,
                source,
                chain=self.chain,
                grid=grid,
                master=self._master or source.header.grid,
                interp=settings.interp,
                modulate=settings.modulate,
            )
        volumes = sum(source.header.count for source in self._sources)
        return SourceMap(
            self.chain,
            grid,
            settings.interp,
            modulate=settings.modulate,
            distortion=distortion,
            volumes=volumes,
        )

    def _release_warps(self) -> None:
        """They are most of the memory, and a source map keeps only those that it still needs."""
        self.chain = self._forward = replace(self.chain, steps=())

    def resamplers(self) -> Iterator[Resampler]:
        """Sources that follow one another onto one grid share its map."""
        settings, source_map = self._settings, None
        pairs = itertools.pairwise(self.grids)
        is_new = [True, *(bool(settings.fieldmap) or not grid.matches(last, 1e-9) for last, grid in pairs)]
        for number, (source, grid) in enumerate(zip(self._sources, self.grids, strict=True)):
            if is_new[number]:
                source_map = self._source_map(source, grid)
                if not any(is_new[number + 1 :]):
                    self._release_warps()
            assert source_map
            series = self._first.result() if number == 0 else _values_of(source, settings)
            resampler = Resampler(source_map, series, settings.interpolation, settings.storage)
            resampler.header = replace(resampler.header, grid=grid)
            yield resampler


def apply_to_files(
    session: Session,
    steps: Sequence[ChainItem],
    sources: Sequence[Series],
    names: Sequence[str],
    settings: ApplySettings,
) -> None:
    """Memory holds a few volumes, however long a series is."""
    if len(names) != len(sources):
        raise VoxwarpError(f"{len(sources)} sources but {len(names)} outputs; give -o for each, or --suffix")
    plan = _Plan(session, steps, sources, settings)
    targets = [session.writer.claim(name, grid) for name, grid in zip(names, plan.grids, strict=True)]
    if settings.save_warp:
        plan.save_warps(settings.save_warp)
    for files, resampler in zip(targets, plan.resamplers(), strict=True):
        session.writer.write(files, resampler.stream())
        log.info(f"{files.header}: {resampler.header.grid}, in {resampler.header.grid.space} space")


def apply_in_memory(
    session: Session, steps: Sequence[ChainItem], source: Series, settings: ApplySettings
) -> Stack:
    """The result stays on the device."""
    return next(_Plan(session, steps, [source], settings).resamplers()).stack()
