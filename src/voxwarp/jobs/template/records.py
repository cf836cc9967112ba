"""What a template's records hold, and what they are called.

The work is a row of numbered steps. Each leaves a record for every subject, and then one for the group.
"""

from dataclasses import fields

import numpy as np

from voxwarp.backends.protocol import Backend
from voxwarp.device_arrays import to_host
from voxwarp.grid import Grid
from voxwarp.jobs.template.store import Record
from voxwarp.registration.scan import Scan
from voxwarp.templates.subject import Place
from voxwarp.warps.warp import SFORM_CONVENTION, WarpField


def scan_name(subject: int) -> str:
    return f"scan-{subject}"


def subject_name(step: int, subject: int | str) -> str:
    return f"step-{step}-subject-{subject}"


def group_name(step: int) -> str:
    return f"step-{step}-group"


def of_scan(scan: Scan) -> Record:
    return {f"scan_{field.name}": getattr(scan, field.name) for field in fields(Scan)}


def scan_in(record: Record) -> Scan:
    values = (record[f"scan_{field.name}"] for field in fields(Scan))
    return Scan(*(value if np.ndim(value) else np.asarray(value).item() for value in values))


def of_grid(grid: Grid) -> Record:
    return {"grid_shape": np.array(grid.shape), "grid_affine": grid.affine}


def grid_in(record: Record) -> Grid:
    nx, ny, nz = record["grid_shape"].tolist()
    return Grid((nx, ny, nz), record["grid_affine"])


def of_warp(warp: WarpField | None) -> Record:
    return {"warp": to_host(warp.field), "warp_affine": warp.grid.affine} if warp else {}


def warp_in(record: Record, backend: Backend, name: str) -> WarpField | None:
    if "warp" not in record:
        return None
    nz, ny, nx = record["warp"].shape[1:]
    grid = Grid((nx, ny, nz), record["warp_affine"])
    return WarpField(grid, backend.to_device(record["warp"]), backend, name, SFORM_CONVENTION)


def of_place(place: Place) -> Record:
    return {"pose": place.pose, **of_warp(place.warp)}


def place_in(record: Record, backend: Backend, name: str) -> Place:
    return Place(record["pose"], warp_in(record, backend, f"the warp of {name}"))
