"""The part of `apply` that corrects susceptibility distortion: its fieldmaps, and the source's sidecar."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from voxwarp.errors import VoxwarpError, one_of
from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io import bids
from voxwarp.io.fieldmaps import read_level
from voxwarp.io.transforms.reader import ChainItem
from voxwarp.jobs.session import Image, Session
from voxwarp.messages import warn
from voxwarp.volume import Series
from voxwarp.warps.chain import StepChain
from voxwarp.warps.distortion import JACOBIANS, PhaseEncoding, confined, distortion_of, hertz_on
from voxwarp.warps.source_map import Distortion
from voxwarp.warps.steps import MatrixStep


@frozen_kw_only
class Fieldmap:
    images: Sequence[Image]  # maps, or SDCFlows' or topup's coefficients; several levels are added
    chain: Sequence[ChainItem] = ()  # from the output to where they lie
    reference: Image | None = None  # the image that they were estimated on; outside it there is no field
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
    reference: Image | None = None,
) -> Fieldmap | None:
    if not images:
        others = {
            "fieldmap_chain": chain or None,
            "fieldmap_reference": reference,
            "pe_dir": pe_dir,
            "readout_time": readout_time,
            "jacobian": jacobian,
        }
        for name in (name for name, value in others.items() if value is not None):
            raise VoxwarpError(f"`{name}` does nothing without `fieldmap`")
        return None
    jacobian = jacobian and one_of(JACOBIANS, jacobian, "Jacobian")
    return Fieldmap(
        images=images,
        chain=chain,
        reference=reference,
        pe_dir=pe_dir,
        readout_time=readout_time,
        jacobian=jacobian,
    )


def phase_encoding(session: Session, fieldmap: Fieldmap, source: Series) -> PhaseEncoding:
    given = {"PhaseEncodingDirection": fieldmap.pe_dir, "TotalReadoutTime": fieldmap.readout_time}
    place, sidecar = session.sidecar(source) if None in given.values() else ("", {})
    values = {key: sidecar.get(key) if value is None else value for key, value in given.items()}
    if values["TotalReadoutTime"] is None and (
        direction := str(values["PhaseEncodingDirection"])[:1]
    ) in tuple("ijk"):
        values["TotalReadoutTime"] = bids.readout_time(
            sidecar, source.header.grid.shape["ijk".index(direction)]
        )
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


def require_source_is_distorted(session: Session, source: Series) -> None:
    """With an inverted chain, the EPI may as well be the output, and the shift would then double."""
    place, sidecar = session.sidecar(source)
    if "PhaseEncodingDirection" not in sidecar:
        raise VoxwarpError(
            f"{source.header.name}: `fieldmap` corrects the source, and `inverse` cannot make it distort "
            "instead. "
            "To take an image back to a distorted EPI, correct the EPI with `save_warp`, and give that warp "
            "with `inverse`. If this source is the EPI, write its chain with INV() steps"
        )
    session.options.note(f"`inverse` inverts only the chain; {source.header.name} is the EPI, says {place}")


def read_hertz(
    session: Session,
    fieldmap: Fieldmap,
    grid: Grid,
    *,
    chain: StepChain,
    images: Sequence[Grid],
    interp: str | None,
) -> Any:
    """(1, z, y, x) on the output's `grid`. `images` are the source's grid and the master's."""
    same_place = StepChain(
        (MatrixStep("no transform", np.eye(4)[None], chain.steps[0].convention),), session.backend
    )
    route = session.reader().chain(fieldmap.chain) if fieldmap.chain else same_place
    total: Any = np.float32(0)
    route.require_fixed()
    reference = None if fieldmap.reference is None else session.grid(fieldmap.reference)
    for series in map(session.open, fieldmap.images):
        place, sidecar = session.sidecar(series)
        level = read_level(series, sidecar, place, images, session.options.note)
        if not fieldmap.chain and not any(
            level.covers.turned_like(own).matches(own) for own in (grid, images[1])
        ):
            warn(
                f"{series.header.name} is not on the output's grid, and is taken to lie in its space; if "
                "not, "
                "give `fieldmap_chain`"
            )
        level = confined(level, reference, grid, route) if reference else level
        total = total + hertz_on(grid, level, route, interp)
    return total


def distortion_for(
    session: Session,
    fieldmap: Fieldmap,
    source: Series,
    *,
    chain: StepChain,
    grid: Grid,
    master: Grid,
    interp: str | None,
    modulate: bool,
) -> Distortion:
    """`modulate` conserves the total signal, so by default it takes the distortion's Jacobian too."""
    encoding = phase_encoding(session, fieldmap, source)
    hertz = read_hertz(
        session, fieldmap, grid, chain=chain, images=(source.header.grid, master), interp=interp
    )
    jacobian = fieldmap.jacobian or ("exact" if modulate else "none")
    return distortion_of(
        hertz, encoding, jacobian=jacobian, chain=chain, grid=grid, source=source.header.grid, interp=interp
    )
