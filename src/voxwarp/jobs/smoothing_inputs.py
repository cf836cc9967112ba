"""What blur and fwhm share: their options for a mask, opening it, and the cost of work within it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend
from voxwarp.backends.workload import Workload
from voxwarp.device_arrays import gpu_of
from voxwarp.exact import is_wide
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.io.images.dataset import JoinedDatasets, with_exact_labels
from voxwarp.io.inputs import Inputs, MaskLike
from voxwarp.jobs.masks import open_mask
from voxwarp.jobs.options import FLAG, IMAGE, TEXT, Option
from voxwarp.kinds import mask_values, watched, with_true_zeros
from voxwarp.smoothing.brain_extent import require_volume
from voxwarp.smoothing.measure import MeasureSettings, Noise
from voxwarp.smoothing.region import Region, aligned_batches, require_same_voxels, voxel_for_voxel
from voxwarp.smoothing.runs import runs_of
from voxwarp.volume import Header, Series, Stack

IN_MASK = 0.3  # about this fraction of a grid is brain
HELD_VOLUMES = 40  # about so many are on a device at once

INPUT = Option(IMAGE, "An image or a series.", "INPUT", is_argument=True)
MASK = Option(IMAGE, "Work only where this is not zero.", "FILE")
AUTOMASK = Option(FLAG, "Instead, make a brain mask from the input.")
NEIGHBOURHOOD = Option(
    TEXT,
    "Where local smoothness is measured: SPHERE(r), RECT(a,b,c), RHDD(r), TOHD(r) or NULL. "
    "Sizes are mm, or voxels if they are negative. Default: SPHERE(-4), or SPHERE(-6) within slices.",
    "SHAPE",
)


def runs_in(series: Series, as_afni: bool) -> tuple[int, ...]:
    """Return the lengths of the runs that a wildcard or a list has joined. AFNI takes them for one run."""
    if as_afni or not isinstance(series, JoinedDatasets):
        return ()
    return runs_of([part.header.count for part in series.parts])


def open_companion(
    inputs: Inputs, image: MaskLike, like: Header, as_afni: bool, *, whole: bool = False
) -> tuple[Series, tuple[int, ...]]:
    """Open the first volume of an image that must share the input's voxels, or the `whole` of it.

    AFNI uses one of the input's dimensions wherever it lies. Return it with the lengths of its runs.
    """
    grids: Sequence[Grid] = (like.grid,)
    series = inputs.open(image, grids) if whole else inputs.first_volume(image, grids)
    return voxel_for_voxel(series, like) if as_afni else with_true_zeros(series), runs_in(series, as_afni)


@frozen
class MaskedSeries:
    """An input with its mask, both open and unread."""

    series: Series
    mask: Series | None
    automask: bool
    runs: tuple[int, ...]  # their lengths, if there are several
    as_afni: bool

    @staticmethod
    def open(
        inputs: Inputs, image: Any, mask: MaskLike | None, automask: bool, as_afni: bool
    ) -> "MaskedSeries":
        series = inputs.open(image)
        require_volume(series.header, as_afni)
        opened = None
        if mask is not None:
            opened = open_mask(inputs, mask, (series.header.grid,))
            opened = voxel_for_voxel(opened, series.header) if as_afni else opened
        runs = runs_in(series, as_afni)
        return MaskedSeries(series if as_afni else with_true_zeros(series), opened, automask, runs, as_afni)

    @property
    def is_masked(self) -> bool:
        return bool(self.mask or self.automask)

    @property
    def is_on_gpu(self) -> bool:
        """Whether the input is a caller's array on the job's GPU, where its values then stay."""
        return isinstance(self.series, Stack) and gpu_of(self.series.array) is not None

    def cost(self, passes: Mapping[str, float]) -> Workload:
        """Return the work of some primitives, each of which goes over so many volumes within the mask."""
        header = self.series.header
        voxels = header.grid.voxels * (IN_MASK if self.is_masked else 1)
        cost = Workload(2 * voxels * header.count, held_values=3 * voxels * min(header.count, HELD_VOLUMES))
        for primitive, volumes in passes.items():
            cost.add(primitive, volumes * voxels)
        return cost

    def measuring_cost(self) -> Workload:
        """Return the work of measuring the classic widths and the ACF."""
        return self.cost(dict.fromkeys(("difference_moments", "autocorrelation"), self.series.header.count))

    def mask_values(self, as_labels: bool = False) -> tuple[NDArray[Any], str]:
        """Read the mask, or make the automask. Return its values (z, y, x) and its name."""
        like = self.series.header
        if self.automask:
            from voxwarp.smoothing.automask import automask_of  # late, since it imports SciPy

            return automask_of(self.series, self.as_afni), f"the automask of {like.name}"
        if not self.mask:
            return np.ones(like.grid.shape[::-1], bool), like.name
        values = mask_values(with_exact_labels(self.mask), as_labels)
        if is_wide(values.dtype):  # float32 would merge large labels, so they are numbered
            values = np.where(values == 0, 0, 1 + np.searchsorted(np.unique(values), values)).astype(
                np.float32
            )
        turned = next(aligned_batches(Stack(self.mask.header, values[None]), like))
        return np.ascontiguousarray(turned[0]), self.mask.header.name

    def region(self, backend: Backend) -> Region:
        values, name = self.mask_values()
        return Region(values != 0, self.series.header, backend, name)

    def noise(self, backend: Backend, settings: MeasureSettings) -> Noise:
        """Read the series, and take out its noise to be measured."""
        region = self.region(backend)
        series = watched(self.series, "labels", "a mask", harm="and not noise to measure")
        return Noise(region.read(series), series.header, self.runs, region, settings, owns_table=True)


def open_subjects(
    inputs: Inputs, images: Sequence[Any], mask: MaskLike | None, automask: bool, as_afni: bool
) -> list[MaskedSeries]:
    """Open each subject's series, and refuse any that the mask does not fit before one is read."""
    subjects = [MaskedSeries.open(inputs, image, mask, automask, as_afni) for image in images]
    for subject in subjects:
        if subject.mask:
            require_same_voxels(subject.mask.header, subject.series.header)
    return subjects
