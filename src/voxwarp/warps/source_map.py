"""Where each voxel of an output grid lands in the source, for each volume of a series."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.host import voxels_in_hand
from voxwarp.backends.protocol import FAR_AWAY, FieldOutput, ImageOptions, Points
from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Grid, Matrix, Shape
from voxwarp.limits import require_memory
from voxwarp.messages import hushed, note, warn
from voxwarp.volume import Header, Stack
from voxwarp.warps.chain import StepChain
from voxwarp.warps.coverage import cells_shown, surround_for, trace
from voxwarp.warps.derivatives import Surround, functionals
from voxwarp.warps.footprint import means_of_known, oversampled
from voxwarp.warps.steps import Step, WarpStep
from voxwarp.warps.warp import WarpField

PROBES = 16  # along each axis of the output
DERIVED_VOXELS = 1 << 21  # about so many have their Jacobians found at once


@frozen
class Distortion:
    """A shift along one axis of the source, after the whole chain. Arrays are (1, z, y, x) on the output."""

    shifts: NDArray[np.float32]  # in the source's voxels
    axis: int
    scale: NDArray[np.float32] | None = None  # multiplies the result

    def added_to(self, chain: StepChain, grid: Grid, source: Grid, interp: str | None) -> Stack:
        """Return the chain and the shift as one warp on the output's `grid`, ready to be written."""
        warp = chain.as_warp(grid, interp)
        one_voxel = chain.steps[-1].convention.view(source).affine[:3, self.axis]  # a vector in DICOM mm
        field = to_host(warp.field) + self.shifts * one_voxel.astype(np.float32).reshape(3, 1, 1, 1)
        return replace(warp, field=field).as_series()


def landing_points(chain: StepChain, points: Points, interp: str | None) -> Points:
    """Return where the points of an output grid land after the whole chain.

    This differs from `chain.follow` only if the chain starts with one of AFNI's warps, not inverted. As in
    AFNI, that warp is interpolated as an image would be, even by NN.
    """
    first = chain.steps[0] if chain.steps else None
    if not isinstance(first, WarpStep) or first.inverted or first.convention.kernel:
        return chain.follow(points, interp)
    kernel = "wsinc5" if interp in (None, "bspline3") else interp
    offsets = first.warp.sample(points, FieldOutput.total(), str(kernel))
    _, rest = chain.split(1)
    return rest.follow(replace(points, offsets=offsets), interp)


def _in_planes(volumes: Array | None, planes: range | None) -> Array | None:
    """Return a view of those z planes of an array (volume, z, y, x), or of all for None."""
    if volumes is None or not planes:
        return volumes
    return volumes[:, planes.start : planes.stop]


class SourceMap:
    """The way from one output grid through a chain to a source, along which volumes are resampled.

    The chain is cut into three parts, any of which may be empty:

    - The fixed part ends before the first step that changes with time, and is followed once for each point.
    - The part from there to the last warp is followed again for each volume.
    - The matrices after that are handed to the sampling kernel, and cost nothing.

    Attributes:
        grid: The output's grid, as the chain's first step sees it.
        fine_grid: That grid with a voxel for each sample. It is finer only with oversampling.
        averages: Whether each voxel is the mean of several samples.
        is_still: Whether every volume is sampled at the same points.
        works_in_slabs: Whether `sample` may be asked for only some of the planes.
        probes: What became of a few of the output's points, or None if the chain has no warp.
        shown: For the grid of each source, its `cells_shown`.
    """

    def __init__(
        self,
        chain: StepChain,
        grid: Grid,
        interp: str | None,
        *,
        modulate: bool = False,
        distortion: Distortion | None = None,
        sources: Sequence[Header] = (),
        oversampling: Shape = (1, 1, 1),
        mask: NDArray[np.bool_] | None = None,
    ) -> None:
        """Prepare to resample the series of those `sources` onto `grid`.

        `interp` is for the warps. `modulate` scales results by the chain's Jacobian determinant. With
        `oversampling`, each voxel is the mean of that many samples along each axis, and the `distortion`
        lies on that finer grid. Outside a `mask`, which is (z, y, x) on `grid`, the result is the fill.

        For one volume, the fixed part is usually followed a slab at a time, as it is sampled. For more it is
        followed here, and its warps are not kept.
        """
        self.backend = chain.backend
        self.interp = interp
        self.modulate = modulate
        self.distortion = distortion
        self.grid = chain.steps[0].convention.view(grid)
        self.source_convention = chain.steps[-1].convention
        self.oversampling = oversampling
        self.fine_grid = oversampled(self.grid, oversampling)
        self.averages = max(oversampling) > 1
        self.is_still = not chain.varying
        self.is_masked = mask is not None

        first_varying = chain.steps.index(chain.varying[0]) if chain.varying else len(chain.steps)
        fixed, varying = chain.split(first_varying)
        self._per_volume, self._trailing = varying.split_trailing_matrices()
        scale_varies = modulate and bool(self._per_volume.steps)
        self.works_in_slabs = not (varying.has_gaps or varying.inverts or scale_varies)
        follows_once = (
            sum(source.count for source in sources) > 1
            or fixed.has_gaps
            or (modulate and self.fine_grid.voxels <= DERIVED_VOXELS)  # its derivatives share the points
        )
        self._require_memory(holds_points=follows_once and bool(fixed.warps))

        self.probes = trace(chain, self.grid.thinned(PROBES).centres()) if chain.warps else None
        self.shown = {
            source.grid: cells_shown(chain, self.grid, self.source_convention.view(source.grid))
            for source in sources
        }
        self._lacks_scales = chain.has_gaps and self.scales
        if self._lacks_scales:
            note(f"{chain.name} has no Jacobian beside its unmapped voxels, so those too get the fill")

        self._points = Points.of(self.fine_grid)
        # The fixed steps that `_points` have yet to go through.
        self._unfollowed = StepChain((), self.backend) if follows_once else fixed.gathering_residuals()
        if follows_once:
            self._points = landing_points(fixed, self._points, interp)
        self._shifts = self._shifts_within(mask)
        self._fixed = fixed if scale_varies else None
        self._scale = None if scale_varies else self._scale_for(fixed, self._points if follows_once else None)

    def _require_memory(self, holds_points: bool) -> None:
        """Refuse an output whose samples in hand, with what is kept for every sample, would not fit."""
        fine = self.fine_grid
        in_hand = voxels_in_hand(self.backend, fine) if self.works_in_slabs else fine.voxels
        if self.modulate:  # a layer has a plane more on each side, and several fields
            in_hand = max(
                in_hand, 3 * min(fine.voxels, max(DERIVED_VOXELS, 3 * fine.voxels // fine.shape[2]))
            )
        kept = (3 * holds_points + self.scales + (self.is_masked or bool(self.distortion))) * fine.voxels
        require_memory(max(4 * in_hand, in_hand + kept), f"an output of {self.grid}")

    def conclude(self) -> None:
        """Warn of any inverse that was solved a slab at a time, and not found."""
        self._unfollowed.warn_of_inverses(self.interp)

    def _shifts_within(self, mask: NDArray[np.bool_] | None) -> Array | None:
        """Return the shift of each sample in the source's voxels, (1, z, y, x) on the device, or None.

        Samples outside the `mask` are shifted out of the source, and the kernels spend nothing on those.
        """
        shifts = self.distortion.shifts if self.distortion else None
        if mask is not None:
            if self.averages:
                mask = np.kron(mask, np.ones(self.oversampling[::-1], bool))
            inside = np.float32(0) if shifts is None else shifts
            shifts = np.where(mask[None], inside, np.float32(FAR_AWAY))
        return None if shifts is None else self.backend.to_device(shifts)

    @property
    def scales(self) -> bool:
        """Whether results are multiplied by a Jacobian."""
        return self.modulate or bool(self.distortion and self.distortion.scale is not None)

    @property
    def changes_values(self) -> bool:
        """Whether a result can differ from the value that was sampled."""
        return self.averages or self.scales

    def _scale_for(self, chain: StepChain, landed: Points | None) -> Array | None:
        """Return the factor for each sample, (1, z, y, x) on the device, or None if there is none.

        It is the distortion's factor and, with `modulate`, the volume ratio of `chain`. `landed` is where
        that sends the samples, if they have been followed.
        """
        scale = self.distortion.scale if self.distortion else None
        if self.modulate:
            around = surround_for(chain, self.fine_grid)
            parts = around.layers(DERIVED_VOXELS)
            if len(parts) == 1:
                ratio = self._volume_ratio(chain, around, landed)
            else:
                ratio = np.empty((1, *self.fine_grid.shape[::-1]), np.float32)
                for planes, part in parts:
                    ratio[:, planes.start : planes.stop] = to_host(self._volume_ratio(chain, part, None))
            scale = ratio if scale is None else scale * to_host(ratio)
        return None if scale is None else self.backend.to_device(scale)

    def _volume_ratio(self, chain: StepChain, around: Surround, landed: Points | None) -> Array:
        """Return a chain's Jacobian determinant (1, z, y, x) on the inner grid of `around`."""
        if landed is None or around.is_larger:
            with hushed():  # what there is to say is said of the samples' own points
                landed = landing_points(chain, Points.of(around.outer), self.interp)
        field = StepChain((), self.backend).displacement(landed, around.outer.affine, None)
        warp = WarpField(around.outer, field, self.backend, chain.name, has_gaps=chain.has_gaps)
        return functionals(warp, ("volume_ratio",), "central", around)[0]

    def sample(
        self,
        volumes: Array,
        numbers: Sequence[int],
        to_voxel: Matrix,
        kernel: str,
        options: ImageOptions,
        planes: range | None = None,
    ) -> Array:
        """Resample real volumes (volume, z, y, x) onto those z `planes` of the output, or all for None.

        The volumes and the result are on the device. `numbers` are the volumes' places in the series, and
        `to_voxel` is the matrix from DICOM mm to their indices.
        """
        if not (self.averages or self._lacks_scales):
            return self._samples(volumes, numbers, to_voxel, kernel, options, planes)
        if planes:
            depth = self.oversampling[2]
            planes = range(planes.start * depth, planes.stop * depth)
        # NaN marks the samples that have no value, so that the fill is never averaged into data.
        samples = self._samples(volumes, numbers, to_voxel, kernel, replace(options, fill=np.nan), planes)
        means = means_of_known(to_host(samples), self.oversampling, options.fill, conserves=self.modulate)
        return self.backend.to_device(means)

    def _samples(
        self,
        volumes: Array,
        numbers: Sequence[int],
        to_voxel: Matrix,
        kernel: str,
        options: ImageOptions,
        planes: range | None,
    ) -> Array:
        """Resample as `sample` does, but onto `planes` of the fine grid, and without averaging."""
        backend = self.backend
        matrices = self._trailing.matrices(numbers)
        landed = self._points.slab(planes) if planes else self._points
        landed = landing_points(self._unfollowed, landed, self.interp)
        options = replace(
            options,
            gains=np.abs(np.linalg.det(matrices)) if self.modulate else None,
            scale=_in_planes(self._scale, planes),
            shifts=_in_planes(self._shifts, planes),
            shift_axis=self.distortion.axis if self.distortion else 0,
        )
        if not self._per_volume.steps:
            return backend.sample_image(volumes, landed, to_voxel @ matrices, kernel, options)
        out = backend.xp.empty((len(volumes), *landed.shape[::-1]), np.float32)
        for n, number in enumerate(numbers):
            one = slice(n, n + 1)
            points = self._per_volume.at(number).follow(landed, self.interp)
            own_options = options.of_volumes(one)
            if self._fixed:
                so_far = StepChain((*self._fixed.steps, *self._per_volume.at(number).steps), backend)
                own_options = replace(own_options, scale=self._scale_for(so_far, points))
            result = backend.sample_image(volumes[one], points, to_voxel @ matrices[one], kernel, own_options)
            backend.xp.copyto(out[one], result)  # an assignment would make CuPy compile a kernel
        return out


def check_matrix_counts(chain: StepChain, header: Header, lenient: bool) -> None:
    """Refuse a step that changes with time, unless it has one matrix for each volume of the series.

    With `lenient`, only warn. As in AFNI, spare matrices are then ignored, or the last one is repeated.
    """
    for step in chain.varying:
        count = len(step.matrices)
        if count == header.count:
            continue
        volumes = f"{header.count} volumes" if header.count > 1 else "one volume"
        problem = f"{step.name} holds {count} matrices, but {header.name} has {volumes}"
        if not lenient:
            raise VoxwarpError(problem)
        outcome = "the spare matrices are ignored" if count > header.count else "the last matrix is repeated"
        warn(f"{problem}; {outcome}")


def _obliquity_rule(step: Step, image_name: str) -> str:
    """Return the words that say how a step places an oblique image."""
    if step.convention.true_coordinates:
        rule = "its true coordinates, as ITK and FSL do"
    else:
        rule = "its axes snapped, as AFNI does"
    return f"{image_name} is oblique, and {step.name} is used with {rule}"


def _report_obliquity(chain: StepChain, source: Header, output: Grid, snapping_expected: bool) -> None:
    """Say how an oblique source or output is placed, since AFNI and the other tools differ in that.

    It is a warning if the chain mixes the two rules, or if the user expects snapping and will not get it.
    """
    ends = ((chain.steps[-1], source.grid, source.name), (chain.steps[0], output, "the output grid"))
    oblique = [(step, name) for step, grid, name in ends if grid.is_oblique]
    if not oblique:
        return
    rules = "; ".join(_obliquity_rule(step, name) for step, name in oblique)
    mixes_rules = len({step.convention.true_coordinates for step in chain.steps}) > 1
    first_step, _ = oblique[0]
    if mixes_rules:
        warn(
            f"{rules}; this chain mixes AFNI's transforms with another tool's, and is right only if the "
            "image between them is not oblique"
        )
    elif snapping_expected and first_step.convention.true_coordinates:
        warn(f"{rules}; `coordinates` overrides this")
    else:
        note(f"{rules}; `coordinates` overrides this")


def output_grid(
    chain: StepChain,
    source: Header,
    master: Grid | None,
    dxyz: float | None = None,
    *,
    snapping_expected: bool = False,
) -> Grid:
    """Return the output's grid, as the chain's first step sees it, and report any obliquity.

    It is the `master`, or without one the source's grid in the first warp's space. `dxyz` gives it cubic
    voxels of that size in mm. `snapping_expected` says that the user expects AFNI's rule for oblique images.
    """
    grid = master or source.grid
    if master is None and chain.warps:
        grid = grid.in_space(chain.grid().space, chain.grid().view)
    _report_obliquity(chain, source, grid, snapping_expected)
    grid = chain.steps[0].convention.view(grid)
    return grid if dxyz is None else grid.resampled(dxyz)
