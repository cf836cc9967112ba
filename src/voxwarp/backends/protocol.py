"""What a backend provides, and the small values its primitives take.

Arrays are float32, C-contiguous and shaped (channel, z, y, x). Displacements are DICOM mm.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import field, replace
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import Array
from voxwarp.frozen import frozen, frozen_value
from voxwarp.grid import Grid, Matrix, Shape
from voxwarp.work import Pieces, Slab, Work

Taps: TypeAlias = Sequence[float]  # three weights of an average over five voxels, from the centre outwards
# What lies beyond a volume's faces: a value, the voxels on the faces, or its mirror image about those.
Beyond: TypeAlias = float | Literal["hold", "mirror"]
T = TypeVar("T")

# The maps that `jacobian` can make. "volume_ratio" is the absolute value of the Jacobian determinant.
FUNCTIONALS = ("bulk", "shear", "vorticity", "log_jacobian", "jacobian", "volume_ratio")
# The ways to take its derivatives. "afni" takes differences across a cell, and gives 0 on the last faces,
# which have no cell. "inward" takes the cell before there.
STENCILS = ("afni", "central", "inward")

# The columns of `difference_moments`. PAIRS, STEPS and STEP_SQUARES each start three, for x, y and z.
COUNT = 0  # the number of voxels
PAIRS = 1  # the number of pairs of neighbours
LEVEL = 4  # the sum of the values
SPREAD = 5  # the sum of their squares
STEPS = 6  # the sum of the differences between neighbours
STEP_SQUARES = 9  # the sum of their squares
MOMENTS = 12  # the number of columns

# The columns of `pose_sums`. The first twelve are the derivatives.
SCORE = 12  # the sum of the windows' scores
FULL_SCORE = 13  # the same, if every window's correlation were perfect
POSE_SUMS = 14  # the number of columns

# The kinds of image that hold directions, with how many channels are interpolated for each. `DirectionKind`
# in kernels/common/params.h says what those are.
DIRECTION_CHANNELS = {"vectors": 3, "axes": 10, "tensors": 7, "itk tensors": 6}

# The ways to threshold: positive values alone; both signs, in the same clusters; and each sign by itself.
SIDES = ("1sided", "2sided", "bisided")

# A margin is how many voxels beyond a grid's first and last a point may lie, and still be inside it.
AFNI_MARGIN = 0.499
ITK_MARGIN = 0.5
ENDLESS = 1e30
FAR_AWAY = 1e9  # voxels; it marks a point that is outside whatever the margin
RULES = ("fill", "hold", "mirror")  # for what lies beyond the faces, in the order of the kernels' `Outside`

INVERSE_STEPS = 47  # of Newton's method, at most
LARGEST_FLOAT = float(np.finfo(np.float32).max)  # results stop here, and never become infinite
# For each column of a matrix between two grids, how near to a whole number of voxels an entry counts as one.
_PLACEMENT_NOISE = np.array([1e-7, 1e-7, 1e-7, 2e-5])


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
        """Return the centres of a grid's voxels, each moved by its offset."""
        return Points(grid.shape, grid.affine, offsets)

    def through(self, matrix: Matrix) -> "Points":
        """Return the points sent through a matrix of DICOM mm."""
        return replace(self, of_voxel=matrix @ self.of_voxel, of_offset=matrix @ self.of_offset)

    def slab(self, planes: range) -> "Points":
        """Return the points in some z planes of a whole output, with a contiguous copy of their offsets."""
        if len(planes) == self.shape[2]:
            return self
        offsets = None if self.offsets is None else self.offsets[:, planes.start : planes.stop].copy()
        return replace(self, shape=(*self.shape[:2], len(planes)), offsets=offsets, first_plane=planes.start)

    def lie_on_voxels(self, to_voxel: Matrix) -> bool:
        """Return whether the points have no offsets, and `to_voxel` sends each to a whole index."""
        if self.offsets is not None:
            return False
        anchor, _ = self.placement(to_voxel)
        return bool((anchor == anchor.round()).all())

    def placement(self, to_voxel: Matrix) -> tuple[Matrix, Matrix]:
        """Return the two matrices that turn a voxel and its offset into an index of the sampled grid."""
        anchor = to_voxel @ self.of_voxel
        # Grids that coincide should do so exactly, so that their voxels are copied.
        rounded = anchor.round()
        anchor = np.where(np.abs(anchor - rounded) < _PLACEMENT_NOISE, rounded, anchor)
        return anchor, to_voxel @ self.of_offset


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
        """Return the output that adds the displacement found to the offset that the point had already.

        That offset first goes through `of_offset`, if one is given.
        """
        return FieldOutput(np.eye(4), np.eye(4) if of_offset is None else of_offset, np.zeros((4, 4)))


@frozen
class ImageOptions:
    """How `sample_image` treats the source's faces, and what it does besides interpolating."""

    margin: float = AFNI_MARGIN  # under 1, except for a spline
    fill: float = 0.0  # the result outside the source
    limits: NDArray[Any] | None = None  # (volume, 2) on the host: results are clipped to these
    gains: NDArray[Any] | None = None  # (volume,) on the host: clipped results are multiplied by these
    scale: Array | None = None  # (1, z, y, x) on the output: they are also multiplied by this
    shifts: Array | None = None  # (1, z, y, x) on the output: voxels added to each index along shift_axis
    shift_axis: int = 0
    sigma: tuple[float, float, float] = (1.0, 1.0, 1.0)  # of the Gaussian kernels, in the source's voxels
    cutoff: float = 1.0  # where those end, in sigmas
    keeps_nan: bool = False  # there are no limits at all, so a result may be NaN or infinite

    def of_volumes(self, part: slice) -> "ImageOptions":
        """Return the options for a part of the volumes."""
        limits = None if self.limits is None else self.limits[part]
        gains = None if self.gains is None else self.gains[part]
        return replace(self, limits=limits, gains=gains)


class Bounds(NamedTuple):
    """A volume as a caller's points see it. Its axes are in the order of their coordinates."""

    size: Shape
    rule: str  # one of RULES
    margin: float  # voxels beyond the first and last from which the rule holds; a mirror has none before


class Directions(NamedTuple):
    """What an image of tensors or vectors holds. A tensor's components are xx, yy, zz, xy, xz and yz."""

    kind: str  # one of DIRECTION_CHANNELS
    order: tuple[int, ...]  # the file's volume for each component
    fill: tuple[float, ...]  # each component, outside the source and in its background
    background: float = 0.0  # for "itk tensors", the logarithm of each eigenvalue there

    @property
    def channels(self) -> int:
        return DIRECTION_CHANNELS[self.kind]


class Turning(NamedTuple):
    """A chain's Jacobian on an output's grid, and the axes of the components on its two sides."""

    jacobian: Matrix  # of a chain that has no field
    field: Array | None = None  # its displacement (3, z, y, x), on the output's grid or a larger one
    to_voxel: Matrix = np.eye(4)  # from DICOM mm to that grid
    start: tuple[int, ...] = (0, 0, 0)  # the output's first voxel on it
    from_source: Matrix = np.eye(4)  # from the source's components to DICOM's axes
    to_output: Matrix = np.eye(4)  # from those to the output's components


class Rounding(NamedTuple):
    """How results become integers."""

    dtype: str
    symmetric: bool = False  # leave out a signed type's lowest value, as AFNI does
    slack: float | None = None  # go towards zero, as ANTs does, after growing by this share; None rounds

    @property
    def limits(self) -> tuple[int, int]:
        """The lowest and highest values that a result may have."""
        bounds = np.iinfo(self.dtype)
        lowest = -bounds.max if self.symmetric else bounds.min
        return lowest, bounds.max


class AxisRate(NamedTuple):
    """How fast voxels diffuse along one axis, in one step of a blur.

    A voxel diffuses at `rate` while its local FWHM is under `start` mm, slows to `floor` times that at `end`
    mm, and stops at `limit` mm.
    """

    rate: float = 0.0
    start: float = 0.0
    end: float = 1.0
    floor: float = 0.0
    limit: float = 0.0
    spacing: float = 1.0  # mm


class Window(NamedTuple):
    """How `correlate` scores the 5 by 5 by 5 voxels about each of the master's."""

    taps: Taps  # the voxels' weights along each axis
    floors: tuple[
        float, float
    ]  # are added to the master's variance and the source's, so flat windows score 0
    either_sign: bool  # whether a negative correlation scores, as a positive one does


class Match(NamedTuple):
    """The arrays that `correlate` fills, on the master's grid, for each of some poses of the source."""

    warped: Array  # (pose, z, y, x): the source's values
    slope: Array  # (pose, z, y, x): the derivative of the summed score by each of those values
    spare: Array  # (3 * pose, z, y, x): room to work in
    fit: Array | None  # (2 * pose, z, y, x): each window's SCORE and FULL_SCORE, if they are wanted


class Motion(NamedTuple):
    """What `step_field` keeps from one step to the next. All start as zeros."""

    momentum: Array  # (3, z, y, x): the running mean of the force
    pressure: Array  # (1, z, y, x): the logarithm of the field's Jacobian determinant, within bounds


class StepRule(NamedTuple):
    """How `step_field` moves a field."""

    force_taps: Taps  # smooth the metric's force
    memory: float  # the share of the momentum that is kept from the last step
    gain: float  # voxels of step for a unit of momentum
    bulk: float  # the same, for a unit of the pressure's gradient, which evens out changes of volume
    field_taps: Taps  # smooth the field after the step


class Grading(NamedTuple):
    """How `grade_fields` turns a value into a grade: how many thresholds it passes, with its sign."""

    mask: Array  # (1, z, y, x), 0 or 1. Its grid is the corner of the fields' box that is used.
    thresholds: Array  # rising magnitudes, in standard deviations
    negative_floor: float  # a negative value passes none unless its magnitude is above this
    rescales: bool  # whether each field is first scaled to an rms of 1 over that grid


@frozen_value
class Residual:
    """How far an iteration ended from its goal, in mm, and at how many voxels it missed."""

    rms: float
    worst: float
    misses: int
    voxels: int

    def __add__(self, other: "Residual") -> "Residual":
        """Return the residual over the voxels of both."""
        voxels = self.voxels + other.voxels
        rms = ((self.rms**2 * self.voxels + other.rms**2 * other.voxels) / voxels) ** 0.5
        return Residual(rms, max(self.worst, other.worst), self.misses + other.misses, voxels)

    def __str__(self) -> str:
        return f"{self.rms:.2g} mm rms, {self.worst:.2g} mm at worst"


class Backend(Protocol):
    """A device, with its memory and the primitives that all the algorithms are built from.

    Arrays are on that device, unless a method says otherwise. `to_voxel` is always the matrix from DICOM mm
    to the indices of the array that is sampled.
    """

    name: str
    threads: int
    on_host: bool  # the host is best given small pieces of work on many threads, and a GPU few large ones

    @property
    def xp(self) -> Any:
        """The array namespace: numpy or cupy.

        Use it only to allocate and to copy, since CuPy would compile a kernel for anything else.
        """

    def to_device(self, array: Array) -> Array:
        """Return a contiguous array of the same type on this device. `to_host` is the way back."""

    def run(self, call: Callable[[], T]) -> T:
        """Make a call that uses this backend, and leave the caller's current GPU as it was."""

    def synchronize(self) -> None:
        """Wait until the device has finished all its work."""

    def batch_bytes(self) -> int:
        """Return how much data is best worked on at once, when it stays on the device for many kernels."""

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
        """Return volumes of float32 or of one of SHORT_INTEGERS as float32, and their ranges or None.

        With `ranges`, those are each volume's least and greatest values, (volume, 2) on the host.
        """

    def as_integers(self, volumes: Array, rounding: Rounding) -> tuple[Array, bool]:
        """Return the volumes in one of SHORT_INTEGERS, and whether any value was clipped to fit."""

    def sample_image(
        self,
        volumes: Array,
        points: Points,
        to_voxel: Matrix,
        kernel: str,
        options: ImageOptions | None = None,
    ) -> Array:
        """Return each volume interpolated at the points. `to_voxel` is (volume, 4, 4), a matrix for each."""

    def interleaved(self, volumes: Array) -> Array:
        """Return the volumes in the layout that `sample_image` reads fastest.

        The result serves only for calls in which all the volumes have the same matrix.
        """

    def filter_axis(
        self, volumes: Array, axis: int, weights: Sequence[float], pad: Shape, beyond: Beyond
    ) -> Array:
        """Return the volumes filtered along x, y or z by symmetric `weights`, given from the centre outwards.

        The result has `pad` more voxels at each end; only a filter along x can pad along x.
        """

    def encode_directions(self, stored: Array, directions: Directions) -> Array:
        """Return the channels that are interpolated for tensors or axes, from the volumes of their file."""

    def turn_directions(
        self, blended: Array, directions: Directions, turning: Turning, first_plane: int = 0
    ) -> Array:
        """Return a file's volumes from interpolated channels, which are NaN outside the source.

        A vector follows the inverse of the Jacobian, and keeps its length. So does a tensor's principal axis,
        and the plane of its first two; it keeps its eigenvalues. The channels may be a slab of the output.
        """

    # The next two take a caller's points, as coordinates (3, point) in voxels, of float32 or float64.

    def place_points(self, coordinates: Array, bounds: Bounds, room: Shape) -> Array:
        """Return the points brought within their bounds, in a float32 array (3, z, y, x) of the size `room`.

        A coordinate is FAR_AWAY if it is to be filled or is NaN, and so are the spare ones at the end.
        """

    def pick_voxels(
        self, volumes: Array, strides: Shape, coordinates: Array, bounds: Bounds, fill: np.generic
    ) -> Array:
        """Return the voxel nearest to each point, (volume, point), bit for bit. A tie goes upwards.

        `volumes` are (volume, voxel), in the type of `fill`. `strides` count voxels.
        """

    def medians(self, table: Array) -> Array:
        """Return the median of each column of a table (row, column)."""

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
        """Return a warp's displacement at each point, (3, z, y, x), written as `output` says.

        Outside the field, the displacement at its edge holds for `margin` voxels, and beyond that it is 0.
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
        """Return a better square root of the warp `square` than `root`, and the residual of `root`.

        `out` is a spare array that may be used for the result.
        """

    def weighted_sum(
        self, fields: Sequence[Array], weights: Sequence[float], out: Array | None = None
    ) -> tuple[Array, float]:
        """Return the weighted sum of one or two arrays of one shape, and the largest magnitude in it.

        `out` may be one of those arrays.
        """

    def jacobian(
        self, field: Array, to_voxel: Matrix, names: Sequence[str], stencil: str, planes: range | None = None
    ) -> tuple[Array, int]:
        """Return a warp's functionals (name, z, y, x) and how many voxels fold, in those z planes or in all.

        `names` are among FUNCTIONALS, and `stencil` is one of STENCILS.
        """

    # The next five serve registration. An image there has a channel of values, and may have one of weights.

    def smooth(self, volumes: Array, taps: Sequence[Taps]) -> Array:
        """Return the volumes averaged over five voxels along x, y and z. A face's values go on beyond it."""

    def weigh_voxels(self, image: Array, taps: Taps, tissue: float | None) -> Array:
        """Return (values, weights), from an image of values alone or of (values times weights, weights).

        A voxel without weight takes the value of its neighbours, which `taps` weigh. With `tissue`, only
        voxels keep their weight whose neighbours are nearly all further than that from 0.
        """

    def correlate(
        self, master: Array, source: Array, poses: Matrix, field: Array | None, window: Window, out: Match
    ) -> None:
        """Compare the master with each pose of the source, and fill in `out`.

        The source is sampled linearly at poses[n] @ (v + field[v]) for each voxel v of the master, all in
        voxels. Its weight fades to 0 over one voxel beyond its faces. The window about each voxel scores the
        fourth power of the weighted correlation in it, times its mean weight.
        """

    def pose_sums(self, match: Match) -> NDArray[np.float64]:
        """Return each pose's scores and their derivatives, (pose, POSE_SUMS) on the host.

        The derivatives are by the top three rows of a matrix that moves the master's voxels before the pose
        does, with the voxels counted from the middle of the grid. They hold the weights fixed.
        """

    def step_field(self, field: Array, match: Match, motion: Motion, rule: StepRule, out: Array) -> None:
        """Write to `out` the field after one step towards a better match, and update `motion`.

        Fields are in voxels. A step is at most one voxel along each axis. `out` may be the match's `spare`.
        """

    # The next four simulate noise. Fields come in pairs, as the real and imaginary parts of a complex box,
    # which is float32 (pair, z, y, 2 * x).

    def draw_spectra(self, amplitudes: Array, seed: int, pairs: range) -> Array:
        """Return Gaussian spectra for the pairs with these numbers. Each depends only on that and the seed.

        `amplitudes` (1, z, y, x) are the standard deviations of each frequency's two parts.
        """

    def fourier_transform(self, spectra: Array) -> Array:
        """Return each box's Fourier transform. The spectra are used up."""

    def grade_fields(self, fields: Array, grading: Grading) -> Array:
        """Return each field's grades on the mask's grid, as int16 (field, z, y, x)."""

    def largest_clusters(self, grades: Array, thresholds: int) -> NDArray[np.int32]:
        """Return the voxels in each field's largest cluster, (field, threshold, side, NN) on the host.

        The sides are SIDES. NN 1, 2 and 3 join voxels by faces, by edges too, and by corners too.
        """

    # The rest take padded boxes, as smoothing.region makes them. Masks are (1, z, y, x), 0 or 1.

    def conductance(
        self, mask: Array, totals: Array | None, rates: Sequence[AxisRate]
    ) -> tuple[Array, Array, int]:
        """Return one step for `diffuse`, the mask of voxels that still diffuse, and their count.

        `totals` are those of `local_smoothness`. With None, every voxel gets the full rates.
        """

    def diffuse(self, volumes: Array, mask: Array, steps: Sequence[Array]) -> None:
        """Take the volumes through Euler steps of diffusion, in place.

        Each step is (axis, z, y, x), and holds the conductance from each voxel to the next along that axis.
        """

    def difference_moments(self, volumes: Array, mask: Array, reference: Shape) -> NDArray[np.float64]:
        """Return sums over the mask of values and of their differences, (volume, MOMENTS) on the host.

        Each volume's values are taken about its value at voxel `reference`.
        """

    def local_smoothness(
        self, volumes: Array, mask: Array, wanted: Array, columns: NDArray[np.int32], totals: Array
    ) -> None:
        """Add each volume's classic widths at the `wanted` voxels to totals[:3]; count them in totals[3:].

        Widths are in voxels, along x, y and z. Each row (dx, dy, h) of `columns` adds the offsets
        (dx, dy, -h..h) to the neighbourhood.
        """

    def autocorrelation(
        self,
        volumes: Array,
        mask: Array,
        reference: Shape,
        means: NDArray[np.float64],
        offsets: NDArray[np.int32],
    ) -> NDArray[np.float64]:
        """Return the sums of products about the mean over pairs in the mask, (volume, offset) on the host.

        Each of `means` is taken about its volume's value at voxel `reference`.
        """
