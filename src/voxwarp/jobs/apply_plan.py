"""From `apply`'s chain, sources and settings to each output's grid, and a resampler for each source."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid, Shape
from voxwarp.io import bids
from voxwarp.io.images.dataset import Dataset, as_stored, with_exact_labels
from voxwarp.io.images.names import with_suffix
from voxwarp.io.transforms.reader import ChainItem
from voxwarp.jobs.apply_settings import WARP_AS_MASTER, ApplySettings
from voxwarp.jobs.effects import check_coordinates, check_interp
from voxwarp.jobs.grids import default_grid, mask_on, sampling_grid
from voxwarp.jobs.session import Session, only_first_matrices
from voxwarp.jobs.timing import mention_slice_times, slice_timing_of
from voxwarp.messages import warn
from voxwarp.threads import in_background
from voxwarp.volume import SHORT_INTEGERS, Series, Stack, read_all
from voxwarp.warps.coverage import starts_on
from voxwarp.warps.footprint import footprint, oversampled, oversampling_for, share_sampled
from voxwarp.warps.interpolation import VOTES
from voxwarp.warps.resample import Resampler
from voxwarp.warps.sanity import warn_of_phase
from voxwarp.warps.slice_timing import SliceTiming, corrected
from voxwarp.warps.source_map import Distortion, SourceMap, check_matrix_counts, output_grid

if TYPE_CHECKING:
    from voxwarp.backends.workload import Workload

LITTLE_SAMPLED = 0.5  # of the source's voxels


def _workload(
    session: Session,
    steps: Sequence[ChainItem],
    sources: Sequence[Series],
    master: Grid | None,
    settings: ApplySettings,
    outputs: Sequence[str],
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
        is_zipped = isinstance(source, Dataset) and source.compression
        workload.zipped_values += source.header.grid.voxels * source.header.count * bool(is_zipped)
    for name, source, size in zip(outputs, sources, sizes, strict=False):
        workload.zipped_values += size * source.header.count * name.endswith((".gz", ".mgz"))
    types = {"to_floats": [one.header.stored_dtype for one in sources]}
    types["to_integers"] = (
        types["to_floats"] if settings.storage.dtype == "same" else [settings.storage.dtype]
    )
    for primitive in (name for name, found in types.items() if set(found) & set(SHORT_INTEGERS)):
        workload.add(primitive, 0)
    workload.held_values += 3 * max(source.header.grid.voxels for source in sources)
    return workload


def _by_sform(source: Series) -> Series:
    """fMRIPrep copies the sform over the qform before it estimates anything."""
    grid = source.header.grid
    header = replace(source.header, grid=replace(grid, others=replace(grid.others, itk=None)))
    return replace(source, header=header)  # type: ignore[type-var]


def _values_of(source: Series, settings: ApplySettings, timing: SliceTiming | None, threads: int) -> Series:
    """The source in the type that its interpolation needs. One volume is read at once."""
    series = with_exact_labels(source) if settings.interpolation.keeps_labels else source
    series = as_stored(series)
    if timing:
        return corrected(series, timing, threads)
    return (
        Stack(series.header, read_all(series))
        if isinstance(series, Dataset) and series.header.count == 1
        else series
    )


def _check_source(session: Session, source: Series, settings: ApplySettings) -> None:
    name, kernel = source.header.name, settings.interpolation.kernel
    if settings.average and kernel in VOTES:
        raise VoxwarpError(f"`average` would blend the labels that `ainterp='{kernel}'` keeps; give only one")
    if settings.modulate and kernel in VOTES:
        warn(f"{name}: `modulate` multiplies its labels by the Jacobian, so they are labels no longer")
    if settings.fieldmap and not (settings.timing or settings.bids):
        mention_slice_times(session, source)
    if settings.fieldmap and settings.inverse:
        from voxwarp.jobs.fieldmap import require_source_is_distorted

        require_source_is_distorted(session, source)
    if not settings.interpolation.keeps_labels and not source.header.is_complex:
        sidecar: dict[str, Any] = {}
        with contextlib.suppress(VoxwarpError):  # a damaged sidecar matters only where it is needed
            sidecar = session.sidecar(source)[1]
        if bids.holds_phase(name, sidecar):
            warn_of_phase(name, kernel)


class Plan:
    """The chain and the outputs' grids. Nothing heavy is computed until `resamplers` is asked."""

    def __init__(
        self,
        session: Session,
        steps: Sequence[ChainItem],
        sources: Sequence[Series],
        settings: ApplySettings,
        outputs: Sequence[str] = (),
    ) -> None:
        sources = list(map(_by_sform, sources)) if settings.fieldmap or settings.bids else sources
        self._session, self._sources, self._settings = session, sources, settings
        self.timings = [
            slice_timing_of(session, source, settings.timing) if settings.timing else None
            for source in sources
        ]
        on_warp = settings.master in WARP_AS_MASTER
        self._master = None if on_warp or settings.master is None else session.grid(settings.master)
        self._output = self._master  # the master's grid, or one that is made from it
        if settings.voxels_of is not None or settings.crop_to is not None:
            if not self._master or settings.dxyz:
                raise VoxwarpError(
                    "`voxel_size_of` and `crop_to` need an image as `like`, and do not go with `dxyz`"
                )
            self._output = sampling_grid(session, self._master, settings.voxels_of, settings.crop_to)
        session.choose_device(lambda: _workload(session, steps, sources, self._output, settings, outputs))
        self._first = in_background(lambda: self._values(0))  # while the warps are read
        first = sources[0].header.grid
        ends = (self._master or first, first) if settings.inverse else (first, self._master or first)
        alike = not on_warp and all(source.header.grid.matches(first) for source in sources)
        self._forward = session.reader(ends if alike else None).chain(steps)
        if settings.spare_matrices == "first":
            self._forward = only_first_matrices(self._forward)
        self.chain = self._forward.inverse() if settings.inverse else self._forward
        if on_warp:
            self._master = self._output = self._chain_grid(None)
        self.grids = [self._grid_for(source) for source in sources]
        check_interp(session, self.chain, settings.interp_is_for_warps, self.grids[0])
        check_coordinates(session, self.chain, [self._master or first, *(s.header.grid for s in sources)])
        self.oversampling = [self._oversampling(*pair) for pair in zip(sources, self.grids, strict=True)]
        for source in sources:
            _check_source(session, source, settings)

    def _values(self, number: int) -> Series:
        return _values_of(
            self._sources[number], self._settings, self.timings[number], self._session.outputs.threads
        )

    def _oversampling(self, source: Series, grid: Grid) -> Shape:
        settings, name = self._settings, source.header.name
        if settings.average is None or (settings.interpolation.keeps_labels and not settings.average):
            return 1, 1, 1
        lengths = footprint(self.chain, grid, self.chain.steps[-1].convention.view(source.header.grid))
        if settings.average and max(oversampling_for(lengths)) == 1:
            self._session.ignoring("average", f"the output's voxels are no larger than those of {name}")
        elif not settings.average and share_sampled(lengths) < LITTLE_SAMPLED:
            self._session.options.advise(
                f"the output's voxels are up to {lengths.max():.2g} times as long as those of {name}, so "
                "most of "
                "it is skipped and its noise aliases; `average=True` takes the mean over each voxel"
            )
        return oversampling_for(lengths) if settings.average else (1, 1, 1)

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
        master = self._output or (header.grid if settings.keep_source_space else None)
        return output_grid(chain, header, master, settings.dxyz, snapping_expected=settings.snapping_expected)

    def save_warps(self, prefix: str) -> None:
        """A fieldmap's shift is known only on the output's grid, so with one the warps lie there."""
        writer, settings, source = self._session.writer, self._settings, self._sources[0]
        if settings.fieldmap and len(self._sources) > 1:
            raise VoxwarpError("each source has its own distortion, so give only one with `save_warp`")
        distortion = self._distortion(source, self.grids[0])
        grid = self.grids[0] if distortion else self._chain_grid(self.grids[0])
        volumes = max(source.header.count for source in self._sources)
        count = min(volumes, max((len(step.matrices) for step in self.chain.varying), default=1))
        targets = [writer.claim(with_suffix(prefix, f"_{number:04d}"), grid) for number in range(count)]
        for number, files in enumerate(targets):
            chain = self.chain.at(number)
            if distortion:
                writer.write(files, distortion.added_to(chain, grid, source.header.grid, settings.interp))
            else:
                writer.write(files, chain.as_series(grid, settings.interp))

    def _distortion(self, source: Series, grid: Grid) -> Distortion | None:
        settings = self._settings
        if not settings.fieldmap:
            return None
        from voxwarp.jobs.fieldmap import distortion_for

        return distortion_for(
            self._session,
            settings.fieldmap,
            source,
            chain=self.chain,
            grid=grid,
            master=self._master or source.header.grid,
            interp=settings.interp,
            modulate=settings.modulate,
        )

    def _source_map(self, source: Series, grid: Grid, oversampling: Shape) -> SourceMap:
        settings, distortion = self._settings, self._distortion(source, oversampled(grid, oversampling))
        volumes = sum(source.header.count for source in self._sources)
        master = self.chain.steps[0].convention.view(self._master or source.header.grid)
        return SourceMap(
            self.chain,
            grid,
            settings.interp,
            modulate=settings.modulate,
            distortion=distortion,
            volumes=volumes,
            oversampling=oversampling,
            mask=None if settings.mask is None else mask_on(self._session, settings.mask, grid, master),
        )

    def _release_warps(self) -> None:
        """They are most of the memory, and a source map keeps only those that it still needs."""
        self.chain = self._forward = replace(self.chain, steps=())

    def resamplers(self) -> Iterator[Resampler]:
        """Sources that follow one another onto one grid share its map."""
        settings, source_map = self._settings, None
        pairs = itertools.pairwise(self.grids)
        own_maps = bool(settings.fieldmap or settings.average)
        is_new = [True, *(own_maps or not grid.matches(last, 1e-9) for last, grid in pairs)]
        for number, (source, grid) in enumerate(zip(self._sources, self.grids, strict=True)):
            if is_new[number]:
                source_map = self._source_map(source, grid, self.oversampling[number])
                if not any(is_new[number + 1 :]):
                    self._release_warps()
            assert source_map
            series = self._first.result() if number == 0 else self._values(number)
            resampler = Resampler(source_map, series, settings.interpolation, settings.storage)
            resampler.header = replace(
                resampler.header, grid=grid, is_aligned=settings.bids and grid.space == "ORIG"
            )
            yield resampler
