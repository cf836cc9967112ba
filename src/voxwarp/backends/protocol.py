"""What a backend provides, and the small values its primitives take.

Arrays are float32, C-contiguous and shaped (channel, z, y, x). Displacements are DICOM mm.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import Array
from voxwarp.frozen import frozen
from voxwarp.grid import Grid, Matrix, Shape
from voxwarp.work import Pieces, Slab, Work

T = TypeVar("T")

# The last is |det J|.
FUNCTIONALS = ("bulk", "shear", "vorticity", "log_jacobian", "jacobian", "volume_ratio")
# AFNI's differences across a cell find no cell on the last faces, and give 0. "inward" takes the one before.
STENCILS = ("afni", "central", "inward")
# Columns of difference_moments: counts of voxels and of pairs, the sum and sum of squares of the
# values, then those of the differences. Pairs and differences run over x, y and z.
COUNT, PAIRS, LEVEL, SPREAD, STEPS, STEP_SQUARES, MOMENTS = 0, 1, 4, 5, 6, 9, 12
# A margin is how many voxels beyond a grid's first and last a point may lie, and still be inside it.
AFNI_MARGIN, ITK_MARGIN, ENDLESS = 0.499, 0.5, 1e30
INVERSE_STEPS = 47  # of Newton's method, at most
LARGEST_FLOAT = float(np.finfo(np.float32).max)  # results stop here, and never become infinite


@frozen
class Points:
    """One position in DICOM mm for each voxel v of an output: of_voxel @ v + of_offset @ offsets[v].

    Sending them through a matrix changes only these two matrices, so it costs nothing.
    """

    shape: Shape
    of_voxel: Matrix
    offsets: Array | None = None  # (3, z, y, x), in mm
    of_offset: Matrix = field(default_factory=lambda: np.eye(4))
    first_plane: int = 0  # they may be a slab of a larger output, and v then counts from that one's start

    @staticmethod
    def of(grid: Grid, offsets: Array | None = None) -> "Points":
        """The centres of a grid's voxels, each moved by its offset."""
        return Points(grid.shape, grid.affine, offsets)

    def through(self, matrix: Matrix) -> "Points":
        return replace(self, of_voxel=matrix @ self.of_voxel, of_offset=matrix @ self.of_offset)

    def slab(self, planes: range) -> "Points":
        """Those in some planes of a whole output."""
        if len(planes) == self.shape[2]:
            return self
        offsets = None if self.offsets is None else self.offsets[:, planes.start : planes.stop].copy()
        return replace(self, shape=(*self.shape[:2], len(planes)), offsets=offsets, first_plane=planes.start)

    def lie_on_voxels(self, to_voxel: Matrix) -> bool:
        if self.offsets is not None:
            return False
        anchor, _ = self.placement(to_voxel)
        return bool((anchor == anchor.round()).all())

    def placement(self, to_voxel: Matrix) -> tuple[Matrix, Matrix]:
        """The matrices that turn a voxel and its offset into an index of the sampled grid."""
        anchor = to_voxel @ self.of_voxel
        # Grids that coincide should do so exactly, so that their voxels are copied.
        rounded, noise = anchor.round(), np.array([1e-7, 1e-7, 1e-7, 2e-5])
        return np.where(np.abs(anchor - rounded) < noise, rounded, anchor), to_voxel @ self.of_offset


@frozen
class FieldOutput:
    """What a warp primitive writes at voxel v, so that matrices after a warp need no pass of their own.

    It is of_displacement @ (the displacement found) + of_offset @ offsets[v] + of_voxel @ v.
    """

    of_displacement: Matrix
    of_offset: Matrix
    of_voxel: Matrix

    @staticmethod
    def total(of_offset: Matrix | None = None) -> "FieldOutput":
        """The displacement found, added to the offset that the point had already."""
        return FieldOutput(np.eye(4), np.eye(4) if of_offset is None else of_offset, np.zeros((4, 4)))


@frozen
class ImageOptions:
    """How `sample_image` treats the source's faces, and what it does besides interpolating."""

    margin: float = AFNI_MARGIN  # under 1, except for a spline
    fill: float = 0.0  # the result outside the source
    limits: NDArray[Any] | None = None  # (volume, 2) on the host: results are clipped to these
    gains: NDArray[Any] | None = None  # (volume,) on the host: and multiplied by these
    scale: Array | None = None  # (1, z, y, x) on the output: and by this
    shifts: Array | None = None  # (1, z, y, x) on the output: voxels added to each index along shift_axis
    shift_axis: int = 0
    sigma: tuple[float, float, float] = (1.0, 1.0, 1.0)  # of the Gaussian kernels, in the source's voxels
    cutoff: float = 1.0  # where those end, in sigmas

    def of_volumes(self, part: slice) -> "ImageOptions":
        limits, gains = (None if table is None else table[part] for table in (self.limits, self.gains))
        return replace(self, limits=limits, gains=gains)


class Rounding(NamedTuple):
    """How results become integers."""

    dtype: str
    symmetric: bool = False  # leave out a signed type's lowest value, as AFNI does
    slack: float | None = None  # go towards zero, as ANTs does, after growing by this share; None rounds

    @property
    def limits(self) -> tuple[int, int]:
        kind = np.iinfo(self.dtype)
        return -kind.max if self.symmetric else kind.min, kind.max


class AxisRate(NamedTuple):
    """One axis of a blur's step. A voxel diffuses at `rate` while its local FWHM is under `start` mm,
    slows to `floor` times that at `end` mm, and stops at `limit` mm."""

    rate: float = 0.0
    start: float = 0.0
    end: float = 1.0
    floor: float = 0.0
    limit: float = 0.0
    spacing: float = 1.0  # mm


@dataclass(frozen=True)
class Residual:
    """How far an iteration ended from its goal, in mm, and at how many voxels it missed."""

    rms: float
    worst: float
    misses: int
    voxels: int

    def __add__(self, other: "Residual") -> "Residual":
        voxels = self.voxels + other.voxels
        rms = ((self.rms**2 * self.voxels + other.rms**2 * other.voxels) / voxels) ** 0.5
        return Residual(rms, max(self.worst, other.worst), self.misses + other.misses, voxels)

    def __str__(self) -> str:
        return f"{self.rms:.2g} mm rms, {self.worst:.2g} mm at worst"


class Backend(Protocol):
    """`to_voxel` is the matrix from DICOM mm to the index of the array being sampled."""

    name: str
    threads: int
    on_host: bool  # so it is best given small pieces of work on many threads, and a GPU few large ones

    @property
    def xp(self) -> Any:
        """The array namespace: numpy or cupy. Commands use it only to allocate, as CuPy compiles the rest."""

    def to_device(self, array: Array) -> Array:
        """A contiguous array of the same type on this device; `device_arrays.to_host` is the way back."""

    def run(self, call: Callable[[], T]) -> T:
        """Make a call that uses this backend, and leave the caller's current GPU as it was."""

    def synchronize(self) -> None: ...

    def batch_bytes(self) -> int:
        """How much data is best worked on at once, when it stays on the device for many kernels."""

    def pieces(self, work: Work) -> Pieces:
        """Return how `pipeline.stream` should cut this work up."""

    def sample_batches(
        self, work: Work, batches: Iterator[tuple[int, Array]], volumes: int, download: bool
    ) -> Iterator[Slab]:
        """Prepare and sample whole batches in turn, of up to so many `volumes` at once.

        Each batch comes with the number of its first volume. With `download`, a GPU starts to copy each
        result to the host while it works on the next.
        """

    def as_floats(self, volumes: Array, ranges: bool) -> tuple[Array, NDArray[Any] | None]:
        """From float32 or SHORT_INTEGERS.

        With `ranges`, also each volume's least and greatest, on the host.
        """

    def as_integers(self, volumes: Array, rounding: Rounding) -> tuple[Array, bool]:
        """To one of SHORT_INTEGERS, and whether any value was clipped to fit."""

    def sample_image(
        self,
        volumes: Array,
        points: Points,
        to_voxel: Matrix,
        kernel: str,
        options: ImageOptions | None = None,
    ) -> Array:
        """Each volume at the points, through its own matrix of the stack `to_voxel`."""

    def interleaved(self, volumes: Array) -> Array:
        """The volumes as `sample_image` takes them fastest, only for calls where all have one matrix."""

    def filter_axis(
        self, volumes: Array, axis: int, weights: Sequence[float], pad: Shape, fill: float | None
    ) -> Array:
        """Filter along x, y or z with symmetric `weights`, given from the centre outwards.

        The result has `pad` more voxels at each end; only a filter along x can pad along x. Beyond its
        faces a volume is `fill` or, for None, mirrored about its edge voxels.
        """

    def sample_warp(
        self,
        field: Array,
        to_voxel: Matrix,
        points: Points,
        kernel: str,
        output: FieldOutput,
        margin: float = ENDLESS,
        lone_axis: int | None = None,
    ) -> Array:
        """A warp's displacement at each point. The edge's holds out to `margin`, and beyond that it is 0.

        `lone_axis` promises that the field's other two channels are zero, which may save work.
        """

    def invert_warp(
        self,
        field: Array,
        to_voxel: Matrix,
        points: Points,
        kernel: str,
        output: FieldOutput,
        tolerance: float,
        steps: int = INVERSE_STEPS,
    ) -> tuple[Array, Residual]:
        """Return the displacement from each point to the place that the warp sends there, and its residual.

        Each point takes up to so many `steps` of Newton's method, until it is within `tolerance` mm.
        """

    def refine_root(
        self,
        root: Array,
        square: Array,
        to_voxel: Matrix,
        kernel: str,
        tolerance: float,
        out: Array | None = None,
    ) -> tuple[Array, Residual]:
        """A better square root, and the residual of the one given. `out` is a spare array that it may use."""

    def weighted_sum(
        self, fields: Sequence[Array], weights: Sequence[float], out: Array | None = None
    ) -> tuple[Array, float]:
        """Of one or two arrays of one shape, with its largest magnitude. `out` may be one of them."""

    def jacobian(
        self, field: Array, to_voxel: Matrix, names: Sequence[str], stencil: str, planes: range | None = None
    ) -> tuple[Array, int]:
        """The named functionals, and how many voxels fold, in the given planes or in all.

        `stencil` is one of STENCILS.
        """

    # The rest take padded boxes, as smoothing.region makes them. Masks are (1, z, y, x), 0 or 1.

    def conductance(
        self, mask: Array, totals: Array | None, rates: Sequence[AxisRate]
    ) -> tuple[Array, Array, int]:
        """A step for `diffuse` from `local_smoothness`'s totals, or at full rates for None.

        Also returns the mask of voxels that still diffuse, and their count.
        """

    def diffuse(self, volumes: Array, mask: Array, steps: Sequence[Array]) -> None:
        """Euler steps, in place. In each, conductance [axis] joins a voxel to the next along that axis."""

    def difference_moments(self, volumes: Array, mask: Array, reference: Shape) -> NDArray[np.float64]:
        """(volume, MOMENTS) on the host. Values are taken about that at voxel `reference`."""

    def local_smoothness(
        self, volumes: Array, mask: Array, wanted: Array, columns: NDArray[np.int32], totals: Array
    ) -> None:
        """Add the classic widths in voxels along x, y and z to totals[:3]; count them in totals[3:].

        Each row (dx, dy, h) of `columns` adds the offsets (dx, dy, -h..h) to the neighbourhood.
        """

    def autocorrelation(
        self,
        volumes: Array,
        mask: Array,
        reference: Shape,
        means: NDArray[np.float64],
        offsets: NDArray[np.int32],
    ) -> NDArray[np.float64]:
        """(volume, offset) on the host: sums of products about the mean, over pairs in the mask.

        Each of `means` is taken about its volume's value at voxel `reference`.
        """
