"""The part of `apply` that corrects susceptibility distortion: its fieldmaps, and the source's sidecar."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from voxwarp.errors import VoxwarpError, one_of, warn
from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io import bids
from voxwarp.io.images.dataset import Dataset
from voxwarp.io.transforms.reader import ChainItem
from voxwarp.jobs.session import Image, Session
from voxwarp.volume import Series
from voxwarp.warps.chain import Chain
from voxwarp.warps.distortion import JACOBIANS, PhaseEncoding, distortion_of, hertz_on
from voxwarp.warps.source_map import Distortion
from voxwarp.warps.steps import MatrixStep


@frozen_kw_only
class Fieldmap:
    images: Sequence[Image]  # in Hz, or SDCFlows' coefficients; several levels are added
    chain: Sequence[ChainItem] = ()  # from the output to where they lie
    pe_dir: str | None = None
    readout_time: float | None = None  # seconds
    jacobian: str | None = None  # one of JACOBIANS


def fieldmap_from(
    images: Sequence[Image],
    *,
    chain: Sequence[ChainItem],
    pe_dir: str | None,
    readout_time: float | None,
    jacobian: str | None,
) -> Fieldmap | None:
    if not images:
        others = {
            "fieldmap_chain": chain or None,
            "pe_dir": pe_dir,
            "readout_time": readout_time,
            "jacobian": jacobian,
        }
        for name in (name for name, value in others.items() if value is not None):
            raise VoxwarpError(f"`{name}` does nothing without `fieldmap`")
        return None
    jacobian = jacobian and one_of(JACOBIANS, jacobian, "Jacobian")
    return Fieldmap(images=images, chain=chain, pe_dir=pe_dir, readout_time=readout_time, jacobian=jacobian)


def _sidecar(session: Session, series: Series) -> tuple[str, dict[str, Any]]:
    if not isinstance(series, Dataset):
        return "a sidecar", {}
    path = bids.sidecar_of(series.files.header)
    session.outputs.note_input(path)
    return str(path), bids.read_sidecar(path)


def phase_encoding(session: Session, fieldmap: Fieldmap, source: Series) -> PhaseEncoding:
    given = {"PhaseEncodingDirection": fieldmap.pe_dir, "TotalReadoutTime": fieldmap.readout_time}
    place, sidecar = _sidecar(session, source) if None in given.values() else ("", {})
    values = {key: sidecar.get(key) if value is None else value for key, value in given.items()}
    if missing := [
        f"`{name}` or {key}"
        for name, key in zip(("pe_dir", "readout_time"), values, strict=True)
        if values[key] is None
    ]:
        raise VoxwarpError(f"{source.header.name}: a fieldmap needs {', and '.join(missing)} in {place}")
    try:
        return PhaseEncoding(*values.values())  # type: ignore[arg-type]
    except VoxwarpError as error:
        raise VoxwarpError(f"{source.header.name}: {error}") from None


def read_hertz(
    session: Session, fieldmap: Fieldmap, grid: Grid, *, chain: Chain, master: Grid, interp: str | None
) -> Any:
    """(1, z, y, x) on the output's `grid`, which is the `master`'s or that resampled."""
    same_place = Chain(
        (MatrixStep("no transform", np.eye(4)[None], chain.steps[0].convention),), session.backend
    )
    route = session.reader().chain(fieldmap.chain) if fieldmap.chain else same_place
    total: Any = np.float32(0)
    route.require_fixed()
    for series in map(session.open, fieldmap.images):
        header, (place, sidecar) = series.header, _sidecar(session, series)
        if header.count != 1 or header.is_complex:
            raise VoxwarpError(f"{header.name}: a fieldmap must be one volume of real values")
        if sidecar.get("Units", "Hz") != "Hz":
            raise VoxwarpError(
                f"{header.name}: is in {sidecar['Units']}, says {place}; a fieldmap must be in Hz"
            )
        if not fieldmap.chain and not any(
            header.grid.turned_like(own).matches(own) for own in (grid, master)
        ):
            warn(
                f"{header.name} is not on the output's grid, and is taken to lie in its space; if not, "
                "give `fieldmap_chain`"
            )
        total = total + hertz_on(grid, series, bids.holds_coefficients(header), route, interp)
    return total


def distortion_for(
    session: Session,
    fieldmap: Fieldmap,
    source: Series,
    *,
    chain: Chain,
    grid: Grid,
    master: Grid,
    interp: str | None,
    modulate: bool,
) -> Distortion:
    """`modulate` conserves the total signal, so by default it takes the distortion's Jacobian too."""
    encoding = phase_encoding(session, fieldmap, source)
    hertz = read_hertz(session, fieldmap, grid, chain=chain, master=master, interp=interp)
    jacobian = fieldmap.jacobian or ("exact" if modulate else "none")
    return distortion_of(
        hertz, encoding, jacobian=jacobian, chain=chain, grid=grid, source=source.header.grid, interp=interp
    )
