"""What blur and fwhm share: opening a series with its mask, on a device that suits their size."""

from typing import Any

from numpy.typing import NDArray

from voxwarp.backends.workload import Workload
from voxwarp.frozen import frozen_kw_only
from voxwarp.jobs.session import Image, Session
from voxwarp.smoothing.brain_extent import require_volume
from voxwarp.smoothing.region import Region, mask_of, voxel_for_voxel
from voxwarp.volume import Header, Series

IN_MASK = 0.3  # about this fraction of a grid is brain


@frozen_kw_only
class Masking:
    mask: Image | None = None
    automask: bool = False
    as_afni: bool = False  # a mask or blurmaster with the input's dimensions is used wherever it lies

    def companion(self, series: Series, like: Header) -> Series:
        return voxel_for_voxel(series, like) if self.as_afni else series


def open_mask(
    session: Session, series: Series, masking: Masking, passes: dict[str, float]
) -> tuple[NDArray[Any], str]:
    """As `mask_of`. `passes` says how many volumes' worth of voxels each primitive will go over."""
    header = series.header
    require_volume(header, masking.as_afni)

    def estimate() -> Workload:
        voxels = header.grid.voxels * (IN_MASK if masking.mask or masking.automask else 1)
        workload = Workload(
            moved_values=2 * voxels * header.count, held_values=3 * voxels * min(header.count, 40)
        )
        for primitive, volumes in passes.items():
            workload.add(primitive, volumes * voxels)
        return workload

    mask = None if masking.mask is None else masking.companion(session.first_volume(masking.mask), header)
    session.choose_device(estimate)
    return mask_of(series, mask, masking.automask)


def open_region(session: Session, series: Series, masking: Masking, passes: dict[str, float]) -> Region:
    mask, name = open_mask(session, series, masking, passes)
    return Region(mask != 0, series.header, session.backend, name)
