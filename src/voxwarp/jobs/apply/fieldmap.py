"""The part of `apply` that corrects susceptibility distortion: its fieldmaps, and the source's sidecar."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io import bids
from voxwarp.io.facts import Claim, Facts
from voxwarp.io.fieldmaps import read_level
from voxwarp.io.inputs import Inputs
from voxwarp.jobs.apply.request import ApplyRequest
from voxwarp.jobs.options import as_list
from voxwarp.jobs.session import Session
from voxwarp.messages import note, warn
from voxwarp.volume import Series
from voxwarp.warps.chain import StepChain
from voxwarp.warps.coverage import trace
from voxwarp.warps.derivatives import Surround, surround
from voxwarp.warps.distortion import (
    FieldmapLevel,
    PhaseEncoding,
    confined,
    distortion_of,
    hertz_on,
    runs_along_knots,
)
from voxwarp.warps.source_map import Distortion
from voxwarp.warps.steps import MatrixStep


@frozen_kw_only
class Correction:
    """How one source's distortion is corrected."""

    levels: list[FieldmapLevel]  # these are added together
    route: StepChain  # from the output to where they lie
    reference: Grid | None  # of the image that they were estimated on; outside it there is no field
    encoding: PhaseEncoding
    jacobian: str  # one of JACOBIANS

    def distortion(self, chain: StepChain, grid: Grid, source: Grid, interp: str | None) -> Distortion:
        """Compute the shift at each voxel of `grid`, from which `chain` leads to the source."""
        route = self.route.on(chain.backend).rooted()
        around = self._surround(chain, route, grid)
        hertz: Any = np.float32(0)
        for level in self.levels:
            if self.reference:
                level = confined(level, self.reference, grid, route)
            hertz = hertz + hertz_on(around.outer, level, route, interp)
        return distortion_of(
            hertz,
            self.encoding,
            jacobian=self.jacobian,
            chain=chain,
            around=around,
            source=source,
            interp=interp,
        )

    def _surround(self, chain: StepChain, route: StepChain, grid: Grid) -> Surround:
        """Return the grid on which to take the derivatives of the shift. fMRIPrep's keep to the output's."""
        is_one_slice = grid.shape[self.encoding.axis] == 1
        if self.jacobian == "none" or (self.jacobian == "fmriprep" and not is_one_slice):
            return Surround(grid, grid)

        def is_known(points: NDArray[np.float64]) -> NDArray[np.bool_]:
            to_fieldmap = trace(route, points)
            known = trace(chain, points).is_covered & to_fieldmap.is_covered
            for level in self.levels:
                known &= route.steps[-1].convention.view(level.covers).holds(to_fieldmap.landed)
            return known

        return surround(grid, is_known, self.levels[0].values.header.name)


def plan_route(request: ApplyRequest, session: Session, chain: StepChain) -> StepChain:
    """Read the chain from the output to the fieldmap. By default it lies where the output does."""
    if not _has_route(request):
        still = MatrixStep("no transform", np.eye(4)[None], chain.steps[0].convention)
        return StepChain((still,), session.backend)
    assert request.fieldmap_chain is not None
    route = session.reader().chain(request.fieldmap_chain)
    route.require_fixed()
    return route


def _has_route(request: ApplyRequest) -> bool:
    return "fieldmap_chain" in request.given()


def plan_correction(
    request: ApplyRequest, session: Session, source: Series, route: StepChain, grid: Grid, master: Grid
) -> Correction:
    """Settle what a source's fieldmaps hold and where they lie, for an output on `grid`."""
    inputs = session.inputs
    if request.inverse:
        _require_source_is_distorted(inputs, source)
    encoding = _phase_encoding(request, inputs, source)
    levels = []
    for series in map(inputs.open, as_list(request.fieldmap)):
        sidecar_name, sidecar = inputs.sidecar(series)
        level = read_level(series, sidecar, sidecar_name, (source.header.grid, master))
        is_in_place = any(level.covers.turned_like(own).matches(own) for own in (grid, master))
        if not is_in_place and not _has_route(request):
            warn(
                f"{series.header.name} is not on the output's grid, and is taken to lie in its space; "
                "if not, give `fieldmap_chain`"
            )
        levels.append(level)
    reference = None
    if request.fieldmap_reference is not None:
        reference = inputs.header(request.fieldmap_reference).grid
        _account_for_reference(session, levels, route, grid)
    # `modulate` conserves the total signal, so by default it takes the distortion's Jacobian too.
    jacobian = request.jacobian or ("exact" if request.modulate else "none")
    return Correction(levels=levels, route=route, reference=reference, encoding=encoding, jacobian=jacobian)


def _account_for_reference(
    session: Session, levels: list[FieldmapLevel], route: StepChain, grid: Grid
) -> None:
    for level in levels:
        if not level.spline:
            note(
                f"{level.values.header.name}: is a map and not coefficients, so with `fieldmap_reference` "
                "the field ends at the map's own faces, and that image's grid is not used"
            )
    if all(level.spline and runs_along_knots(level, grid, route) for level in levels):
        session.usage.pass_over(
            "fieldmap_reference", "the output's axes are the spline's, where fMRIPrep does not use it either"
        )


def _phase_encoding(request: ApplyRequest, inputs: Inputs, source: Series) -> PhaseEncoding:
    """Return a source's direction and readout time, from the options or else its sidecar."""
    name, direction, seconds = source.header.name, request.pe_dir, request.readout_time
    sidecar_name = ""
    try:
        facts = Facts(inputs, source)
    except VoxwarpError:
        if direction is None or seconds is None:  # a damaged sidecar matters only where it is needed
            raise
    else:
        sidecar_name = facts.sidecar_name
        direction = facts.settle("PhaseEncodingDirection", Claim(direction, "`pe_dir`"))
        facts.axis("phase-encoding axis", direction)
        seconds = facts.settle("TotalReadoutTime", Claim(seconds, "`readout_time`"))
        if seconds is None and str(direction)[:1] in ("i", "j", "k"):
            lines = source.header.grid.shape["ijk".index(str(direction)[0])]
            seconds = bids.readout_time(facts.sidecar, lines)
    missing = []
    if direction is None:
        missing.append("`pe_dir` or PhaseEncodingDirection")
    if seconds is None:
        missing.append("`readout_time` or TotalReadoutTime")
    if direction is None or seconds is None:
        raise VoxwarpError(f"{name}: a fieldmap needs {', and '.join(missing)} in {sidecar_name}")
    try:
        return PhaseEncoding(direction, seconds)
    except VoxwarpError as error:
        raise VoxwarpError(f"{name}: {error}") from None


def _require_source_is_distorted(inputs: Inputs, source: Series) -> None:
    """Refuse `inverse` with `fieldmap`, unless the source's sidecar shows that it is the EPI.

    With an inverted chain the EPI may as well be the output, and the shift would then double.
    """
    sidecar_name, sidecar = inputs.sidecar(source)
    if "PhaseEncodingDirection" not in sidecar:
        raise VoxwarpError(
            f"{source.header.name}: `fieldmap` corrects the source, and `inverse` cannot make it distort "
            "instead. To take an image back to a distorted EPI, correct the EPI with `save_warp`, and give "
            "that warp with `inverse`. If this source is the EPI, write its chain with INV() steps"
        )
    note(f"`inverse` inverts only the chain; {source.header.name} is the EPI, says {sidecar_name}")
