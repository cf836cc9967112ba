"""How much work a chain is, judged from its files' headers. `auto` chooses a device by it."""

import contextlib
import os
from collections.abc import Iterable

from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError
from voxwarp.io.images.names import names_dataset
from voxwarp.io.images.opening import open_dataset
from voxwarp.io.transforms.reader import ChainItem, parse_items
from voxwarp.jobs.session import Session
from voxwarp.warps.grammar import Link

ROOT_STEPS = 4  # as costly as this many at the full kernel
LARGEST_MATRIX_BYTES = 1000  # a larger text file holds one for each volume
HDF5_BYTES_PER_VOXEL = 12


def warp_kernel(interp: str | None, default: str) -> str:
    kernel = (interp or default).lower()
    return {"nn": "linear", "nearest": "linear", "wsinc5": "wsinc5-warp"}.get(kernel, kernel)


def _size_and_kernel(session: Session, name: str) -> tuple[int, str]:
    """Of a warp: its voxels, and its tool's kernel. A matrix has no voxels."""
    with contextlib.suppress(VoxwarpError, OSError, ValueError):  # the job itself will say what is wrong
        if names_dataset(name):
            header = open_dataset(name, session.outputs, header_only=True).header
            return header.grid.voxels, "linear" if header.intent else "wsinc5"
        return os.path.getsize(name) // HDF5_BYTES_PER_VOXEL * name.endswith(".h5"), "linear"
    return 0, "linear"


def add_inverse(workload: Workload, kernel: str, points: float) -> None:
    workload.add(f"invert_warp {kernel}", points)
    workload.add("sample_warp linear", 0)
    workload.add("jacobian afni", points)


def add_root(workload: Workload, kernel: str, voxels: int) -> None:
    for primitive, count in (
        (f"refine_root {kernel}", ROOT_STEPS),
        ("sample_warp cubic", 1),
        ("jacobian afni", 1),
    ):
        workload.add(primitive, count * voxels)
    workload.held_values += 9 * voxels


def chain_workload(
    session: Session,
    steps: Iterable[ChainItem],
    *,
    points: int | None = None,
    volumes: int = 1,
    interp: str | None = None,
    inverse: bool = False,
) -> Workload:
    """Of sending `points` through a chain for each of `volumes`; by default, the first warp's voxels."""
    links = [part for part in parse_items(steps) if isinstance(part, Link)]
    workload, repeats = Workload(), 1
    for link in reversed(links) if inverse else links:
        voxels, own_kernel = _size_and_kernel(session, link.name)
        if not voxels:
            varies = os.path.isfile(link.name) and os.path.getsize(link.name) > LARGEST_MATRIX_BYTES
            repeats = volumes if varies else repeats
            continue
        kernel, points = warp_kernel(interp, own_kernel), points or voxels
        if link.inverted != inverse:
            add_inverse(workload, kernel.replace("wsinc5-warp", "quintic"), points * repeats)
        else:
            workload.add(f"sample_warp {kernel}", points * repeats)
        for _ in range(link.roots):
            add_root(workload, warp_kernel(None, own_kernel).replace("wsinc5-warp", "quintic"), voxels)
        workload.moved_values += 3 * voxels
        workload.held_values += 3 * voxels
    workload.moved_values += 3 * (points or 0)
    workload.held_values += 6 * (points or 0)
    return workload
