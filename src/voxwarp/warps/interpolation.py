"""The kernels that resample images, and what each needs done to a volume first."""

from dataclasses import replace

import numpy as np

from voxwarp.backends.protocol import AFNI_MARGIN, ITK_MARGIN, Backend, Beyond, ImageOptions
from voxwarp.backends.weights import NORMALISED, SINC_WINDOWS, SPLINE_ORDERS, TAPS, prefilter
from voxwarp.device_arrays import Array
from voxwarp.errors import VoxwarpError, one_of
from voxwarp.frozen import frozen
from voxwarp.grid import Grid, Matrix, Shape, translation

AFNI_KERNELS = ("NN", "linear", "cubic", "quintic", "wsinc5")
IMAGE_KERNELS = (*AFNI_KERNELS, *SPLINE_ORDERS, *SINC_WINDOWS, "gaussian", "label", "multilabel")
CLIPPED = ("cubic", "quintic", "wsinc5")  # AFNI holds these to each volume's own range
# These have no negative weights, so only rounding could take them out of that range. Then a mask's 1 would
# become 1.0000001, and a threshold of at most 1 would cut holes in it.
AVERAGES = ("linear", "bspline1", "gaussian")
VOTES = ("label", "multilabel")  # these choose the label that has the most weight
# How a spline goes on past a face: "mirror" as in ANTs, and "zero" as in fMRIPrep from 25.2. The other two
# are SciPy's modes of those names, which fMRIPrep used before.
EDGES = ("mirror", "zero", "constant", "nearest")
ZERO_EDGE_PAD = 12  # voxels, as in SciPy; by then a spline's coefficients have died away
WIDEST_GAUSSIAN = 50  # voxels from the centre
LARGEST_FILL = 3e38  # about the largest float32

# A margin is how many voxels beyond a grid's first and last a point may lie, and still be inside it.
ON_THE_FACE = 1e-4
EVERYWHERE = 1e6  # a mask sends points further off still, so they stay outside
_SPLINE_MARGINS = {"zero": ZERO_EDGE_PAD, "constant": ON_THE_FACE, "nearest": EVERYWHERE}
_SPLINE_SURROUNDS: dict[str, Beyond] = {"zero": 0.0, "nearest": "hold"}
_ANTS_CUTOFFS = {"gaussian": 1.0, "multilabel": 4.0}  # in sigmas, for each Gaussian kernel


def spline_coefficients(backend: Backend, volumes: Array, kernel: str, pad: int, beyond: Beyond) -> Array:
    """Return the coefficients of the B-spline through each volume, with `pad` more at each end of each axis.

    `volumes` is (volume, z, y, x) on the device.
    """
    pads: list[Shape] = [(pad, 0, 0), (0, pad, 0), (0, 0, pad)]
    for axis, axis_pad in enumerate(pads):
        volumes = backend.filter_axis(volumes, axis, prefilter(kernel), axis_pad, beyond)
    return volumes


@frozen
class Interpolation:
    """How an image is read between its voxels, and beyond them.

    Volumes go to the device, and then through `prepared`. The backend's `sample_image` takes the result, with
    `to_voxel`, `weights` and `options`.
    """

    kernel: str = "wsinc5"  # one of IMAGE_KERNELS
    fill: float = 0.0  # the value outside the source
    edge: str = "mirror"  # one of EDGES; only splines use it
    margin: float | None = None  # in voxels; by default AFNI's for its own kernels, and ITK's for the rest
    sigma: tuple[float, float, float] | None = None  # of the Gaussian kernels, in mm; by default one voxel
    cutoff: float | None = None  # where the Gaussian kernels end, in sigmas; by default as in ANTs
    conserves: bool = False  # keep the total signal: nothing is clipped, and the weights sum to 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "kernel", one_of(IMAGE_KERNELS, self.kernel, "interpolation"))
        object.__setattr__(self, "edge", one_of(EDGES, self.edge, "edge"))
        if abs(self.fill) >= LARGEST_FILL:
            raise VoxwarpError(f"`fill` cannot be {self.fill} here")
        sizes = list(self.sigma or ())
        if self.cutoff is not None:
            sizes.append(self.cutoff)
        if not all(0 < size < np.inf for size in sizes):
            raise VoxwarpError("a Gaussian's sigma and cutoff must be positive")

    @property
    def keeps_labels(self) -> bool:
        """Whether every result is one of the source's own values."""
        return self.kernel in ("NN", *VOTES)

    @property
    def clips(self) -> bool:
        """Whether results are held to the range of the volume that they come from."""
        is_bounded = self.kernel in CLIPPED or (self.kernel in AVERAGES and not self._pads_with_zeros)
        return is_bounded and not self.conserves

    @property
    def weights(self) -> str:
        """The backend's name for the kernel."""
        if self.conserves and self.kernel in SINC_WINDOWS:
            return self.kernel + NORMALISED
        return self.kernel

    @property
    def primitives(self) -> list[str]:
        """The names of the backend's primitives that it runs, for estimating a job's cost."""
        names = [f"sample_image {self.kernel}"]
        if self._pad:
            names.append("filter_axis")
        if self.clips:
            names.append("to_floats")
        return names

    @property
    def _pads_with_zeros(self) -> bool:
        """Whether it is a spline that runs on into a border of zeros."""
        return self.kernel in SPLINE_ORDERS and self.edge == "zero"

    @property
    def _repeats_edge(self) -> bool:
        """Whether it is a spline that runs on into copies of the voxels on the faces."""
        return self.kernel in SPLINE_ORDERS and self.edge == "nearest"

    @property
    def _pad(self) -> int:
        """How many voxels `prepared` adds at each end of each axis."""
        if self._pads_with_zeros or self._repeats_edge:
            return ZERO_EDGE_PAD
        if self.kernel in SPLINE_ORDERS or self.kernel in SINC_WINDOWS:
            return TAPS[self.kernel] // 2
        return 0

    @property
    def _margin(self) -> float:
        """The margin in voxels, counted from the source's own faces and not from those of its padding."""
        if self._pads_with_zeros and self.fill != 0:  # the fill takes over from the zeros, unblended
            return ITK_MARGIN
        if self.kernel in SPLINE_ORDERS and self.edge in _SPLINE_MARGINS:
            return _SPLINE_MARGINS[self.edge]
        if self.margin:
            return self.margin
        return AFNI_MARGIN if self.kernel in AFNI_KERNELS else ITK_MARGIN

    def to_voxel(self, grid: Grid) -> Matrix:
        """Return the matrix from DICOM mm to the index of a volume on `grid`, once it is prepared."""
        return translation(self._pad) @ grid.to_voxel

    def prepared(self, backend: Backend, volumes: Array) -> Array:
        """Return volumes that are on the device, padded and prefiltered as the kernel needs."""
        if self.kernel in SPLINE_ORDERS:
            beyond = _SPLINE_SURROUNDS.get(self.edge, "mirror")
            return spline_coefficients(backend, volumes, self.kernel, self._pad, beyond)
        if self._pad:
            # A filter of one tap only pads.
            return backend.filter_axis(volumes, 0, [1.0], (self._pad,) * 3, 0.0)
        return volumes

    def options(self, grid: Grid) -> ImageOptions:
        """Return the options of `sample_image` for prepared volumes whose source lies on `grid`.

        If the kernel `clips`, the caller must add each volume's limits.
        """
        options = ImageOptions(margin=self._margin - self._pad, fill=self.fill)
        if self.kernel not in _ANTS_CUTOFFS:
            return options
        x, y, z = np.divide(self.sigma, grid.spacing).tolist() if self.sigma else (1.0, 1.0, 1.0)
        cutoff = self.cutoff or _ANTS_CUTOFFS[self.kernel]
        reach = max(x, y, z) * cutoff
        if reach > WIDEST_GAUSSIAN:
            raise VoxwarpError(f"the Gaussian reaches {reach:.3g} voxels; the limit is {WIDEST_GAUSSIAN}")
        return replace(options, sigma=(x, y, z), cutoff=cutoff)
