"""What blur and fwhm share: opening a series with its mask, on a device that suits their size."""

from voxwarp.backends.workload import Workload
from voxwarp.frozen import frozen_kw_only
from voxwarp.jobs.session import Image, Session
from voxwarp.smoothing.region import Region, region_of, voxel_for_voxel
from voxwarp.volume import Header, Series

IN_MASK = 0.3  # about this fraction of a grid is brain


@frozen_kw_only
class Masking:
    mask: Image | None = None
    automask: bool = False
    by_index: bool = False  # a mask or blurmaster with the input's dimensions is used wherever it lies

    def companion(self, series: Series, like: Header) -> Series:
        return voxel_for_voxel(series, like) if self.by_index else series


def open_region(session: Session, series: Series, masking: Masking, passes: dict[str, float]) -> Region:
    """`passes` says how many volumes' worth of voxels each primitive will go over."""
    header = series.header

    def estimate() -> Workload:
        voxels = header.grid.voxels * (IN_MASK if masking.mask or masking.automask else 1)
        workload = Workload(
            moved_values=2 * voxels * header.count, held_values=3 * voxels * min(header.count, 40)
        )
        for primitive, volumes in passes.items():
            workload.add(primitive, volumes * voxels)
        return workload

    mask = None if masking.mask is None else masking.companion(session.first_volume(masking.mask), header)
    return region_of(series, mask, masking.automask, session.choose_device(estimate))
