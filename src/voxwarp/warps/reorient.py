"""Pulling an image of tensors or vectors onto an output grid, and turning each with the chain."""

from dataclasses import replace
from typing import Any

import numpy as np

from voxwarp import directions as stored
from voxwarp.backends.protocol import Directions, Points, Turning
from voxwarp.device_arrays import Array, to_host
from voxwarp.frozen import frozen
from voxwarp.grid import Grid
from voxwarp.messages import hushed, log, note, warn
from voxwarp.volume import Series, in_float32, read_all
from voxwarp.warps.chain import StepChain
from voxwarp.warps.coverage import surround_for
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.resample import resampled_header
from voxwarp.warps.sanity import Sanity
from voxwarp.warps.source_map import SourceMap, landing_points
from voxwarp.work import Cut, Slab, Upload, Work

ANTS_FILL_ADVICE = "-f 0.0007"  # about the mean diffusivity of a brain, in mm²/s


@frozen
class Reorientation:
    """What an image's directions are, and whose numbers they get."""

    layout: str  # of `directions.LAYOUTS`, or `directions.LPS`
    as_ants: bool = False  # the background is averaged in, and a vector takes only a matrix's rotation


def turning_for(chain: StepChain, grid: Grid, interp: str | None) -> Turning:
    """Return the chain's Jacobian on the output's `grid`: one matrix, or the field that it is found from."""
    if not chain.warps:
        return Turning(chain.matrices()[0])
    around = surround_for(chain, grid)
    with hushed():  # the source map says what there is to say of these points
        landed = landing_points(chain, Points.of(around.outer), interp)
    field = StepChain((), chain.backend).displacement(landed, around.outer.affine, None)
    if 1 in around.outer.shape:
        note(f"{chain.name} is known on only one slice, so it is taken to turn nothing across that")
    return Turning(np.eye(4), field, around.outer.to_voxel, around.start)


class Reorienter(Work):
    """The three or six volumes of one source on their way through a source map, which they take together."""

    def __init__(
        self,
        source_map: SourceMap,
        source: Series,
        turning: Turning,
        how: Reorientation,
        interpolation: Interpolation,
        dtype: str,
    ) -> None:
        header = source.header
        self._map, self._backend, self._series, self._how = source_map, source_map.backend, source, how
        self._source_grid = source_map.source_convention.view(header.grid)
        self._interpolation = interpolation
        if how.as_ants and header.count == 3:
            jacobian = np.eye(4)
            jacobian[:3, :3] = stored.nearest_rotation(turning.jacobian[:3, :3])
            turning = turning._replace(jacobian=jacobian)
        self._turning = turning._replace(
            from_source=stored.frame_of(how.layout, header.grid, self._source_grid),
            to_output=stored.frame_of(how.layout, source_map.grid).T,
        )
        self._sanity = Sanity(source_map, header, interpolation, turns_directions=True)
        self.header = resampled_header(header, source_map.grid, dtype)
        self.cut = Cut.SLABS if source_map.works_in_slabs else Cut.BATCHES

    def _vectors(self, rows: np.ndarray[Any, Any]) -> Directions:
        fill, turning, header = np.full(3, self._interpolation.fill), self._turning, self._series.header
        if self._how.as_ants:  # ANTs turns its fill too
            fill = (turning.to_output @ turning.jacobian.T @ turning.to_output.T)[:3, :3] @ fill
        elif header.intent == stored.EIGENVECTOR_INTENT or any(stored.vector_traits(rows)):
            log.info(f"{header.name}: holds directions, so none is averaged with its opposite")
            return Directions("axes", (0, 1, 2), tuple(fill))
        return Directions("vectors", (0, 1, 2), tuple(fill))

    def _tensors(self, rows: np.ndarray[Any, Any]) -> Directions:
        name, layout, fill = self._series.header.name, self._how.layout, self._interpolation.fill
        order, positive = stored.ORDERS[layout], stored.share_positive(rows, layout)
        if positive < stored.MOSTLY:
            warn(
                f"{name}: only {positive:.0%} of its tensors are positive definite in the order of {layout}, "
                "so it may have another `layout`, or hold no tensors"
            )
        elif positive < 1:
            note(
                f"{name}: about {1 - positive:.2%} of its tensors are not positive definite; "
                "a negative eigenvalue is replaced"
            )
        if not self._how.as_ants:
            return Directions("tensors", order, (fill, fill, fill, 0, 0, 0))
        if fill > 0:
            return Directions("itk tensors", order, (fill, fill, fill, 0, 0, 0), float(np.log(fill)))
        if not rows.any(axis=0).all() and not self._interpolation.keeps_labels:
            warn(
                f"{name}: as in ANTs, its background counts as a diffusivity of 1, so the tensors beside it "
                f"come out far too large; give {ANTS_FILL_ADVICE}, or use voxwarp apply --reorient"
            )
        return Directions("itk tensors", order, (0, 0, 0, 0, 0, 0))

    def prepare(self, first: int, batch: Array, upload: Upload) -> tuple[Array, Directions]:
        """Read the whole source, and return it on the device in the form that is interpolated."""
        backend, values = self._backend, read_all(in_float32(self._series))
        rows = to_host(stored.sampled_rows(values))
        directions = self._vectors(rows) if len(values) == 3 else self._tensors(rows)
        self._sanity.see_source(values[0])
        volumes = upload(values)
        if directions.kind != "vectors":
            volumes = backend.encode_directions(volumes, directions)
        return self._interpolation.prepared(backend, volumes), directions

    def sample(self, prepared: tuple[Array, Directions], planes: range | None) -> Slab:
        (volumes, directions), interpolation = prepared, self._interpolation
        options = replace(interpolation.options(self._source_grid), fill=np.nan)
        to_voxel, first_plane = interpolation.to_voxel(self._source_grid), planes.start if planes else 0
        blended = self._map.sample(
            volumes, [0] * len(volumes), to_voxel, interpolation.weights, options, planes
        )
        values = self._backend.turn_directions(blended, directions, self._turning, first_plane)
        self._sanity.see_result(values[0])
        return Slab(0, first_plane, values)

    @property
    def converts_on_host(self) -> bool:
        return self.header.dtype != "float32"

    def convert(self, slab: Slab) -> Slab:
        return slab._replace(values=slab.values.astype(self.header.dtype, copy=False))

    def conclude(self) -> None:
        self._sanity.conclude(np.asarray)
