"""The kernels that resample images, and what each needs done to a volume first."""

from dataclasses import replace

import numpy as np

from voxwarp.backends.protocol import AFNI_MARGIN, ITK_MARGIN, Backend, ImageOptions
from voxwarp.backends.weights import NORMALISED, SINC_WINDOWS, SPLINE_ORDERS, TAPS, prefilter
from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError, one_of
from voxwarp.frozen import frozen
from voxwarp.grid import Grid, Matrix, Shape, translation

AFNI_KERNELS = ("NN", "linear", "cubic", "quintic", "wsinc5")
IMAGE_KERNELS = (*AFNI_KERNELS, *SPLINE_ORDERS, *SINC_WINDOWS, "gaussian", "label", "multilabel")
CLIPPED = ("cubic", "quintic", "wsinc5")  # AFNI holds these to each volume's own range
VOTES = ("label", "multilabel")
# How a spline goes on past a face: as in ANTs; as in fMRIPrep from 25.2; and SciPy's modes that it used
# before.
EDGES = ("mirror", "zero", "constant", "nearest")
ZERO_EDGE_PAD = 12  # voxels, as in SciPy; by then a spline's coefficients have died away
ON_THE_FACE, EVERYWHERE = 1e-4, 1e6  # margins in voxels; a mask sends points further off still
WIDEST_GAUSSIAN = 50  # voxels from the centre


def spline_coefficients(backend: Backend, volumes: Array, kernel: str, pad: int, fill: float | None) -> Array:
    """With `pad` more voxels at each end. Beyond its faces a volume is `fill`, or mirrored for None."""
    pads: list[Shape] = [(pad, 0, 0), (0, pad, 0), (0, 0, pad)]
    for axis, along in enumerate(pads):
        volumes = backend.filter_axis(volumes, axis, prefilter(kernel), along, fill)
    return volumes


@frozen
class Interpolation:
    """How an image is read between its voxels, and beyond them."""

    kernel: str = "wsinc5"
    fill: float = 0.0  # the value outside the source
    edge: str = "mirror"  # one of EDGES
    margin: float | None = None  # voxels beyond the ends that are inside; by default the kernel's tool's
    sigma: tuple[float, float, float] | None = None  # of the Gaussian kernels, in mm; by default one voxel
    cutoff: float | None = None  # where those end, in sigmas; by default as in ANTs
    conserves: bool = False  # the total signal, so nothing is clipped and the weights sum to 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "kernel", one_of(IMAGE_KERNELS, self.kernel, "interpolation"))
        object.__setattr__(self, "edge", one_of(EDGES, self.edge, "edge"))
        if not abs(self.fill) < 3e38 and not (np.isnan(self.fill) and self._pad != ZERO_EDGE_PAD):
            raise VoxwarpError(f"`fill` cannot be {self.fill} here")
        if not all(
            0 < value < np.inf for value in (*(self.sigma or ()), 1 if self.cutoff is None else self.cutoff)
        ):
            raise VoxwarpError("a Gaussian's sigma and cutoff must be positive")

    @property
    def keeps_labels(self) -> bool:
        """Whether every result is one of the source's own values."""
        return self.kernel in ("NN", *VOTES)

    @property
    def clips(self) -> bool:
        return self.kernel in CLIPPED and not self.conserves

    @property
    def weights(self) -> str:
        """The backend's name for the kernel."""
        return self.kernel + NORMALISED * (self.conserves and self.kernel in SINC_WINDOWS)

    @property
    def primitives(self) -> list[str]:
        return [
            f"sample_image {self.kernel}",
            *["filter_axis"] * bool(self._pad),
            *["to_floats"] * self.clips,
        ]

    @property
    def _pad(self) -> int:
        if self.kernel in SPLINE_ORDERS and self.edge == "zero":
            return ZERO_EDGE_PAD
        return TAPS[self.kernel] // 2 if self.kernel in (*SPLINE_ORDERS, *SINC_WINDOWS) else 0

    @property
    def _repeats_edge(self) -> bool:
        return self.kernel in SPLINE_ORDERS and self.edge == "nearest"

    def extended(self, volumes: Array) -> Array:
        """Before they go to the device, whose filters can mirror or fill but not repeat."""
        return (
            np.pad(to_host(volumes), [(0, 0), *[(ZERO_EDGE_PAD,) * 2] * 3], "edge")
            if self._repeats_edge
            else volumes
        )

    def to_voxel(self, grid: Grid) -> Matrix:
        """From DICOM mm to the index of a prepared volume."""
        return translation(self._pad + ZERO_EDGE_PAD * self._repeats_edge) @ grid.to_voxel

    def prepared(self, backend: Backend, volumes: Array) -> Array:
        """Volumes on the device, extended beyond their faces and prefiltered as the kernel needs."""
        if self.kernel in SPLINE_ORDERS:
            beyond = self.fill if self.edge == "zero" else None
            return spline_coefficients(backend, volumes, self.kernel, self._pad, beyond)
        return backend.filter_axis(volumes, 0, [1.0], (self._pad,) * 3, 0.0) if self._pad else volumes

    def options(self, grid: Grid) -> ImageOptions:
        """For volumes on `grid`. If it `clips`, their limits must be added."""
        margin = self.margin or (AFNI_MARGIN if self.kernel in AFNI_KERNELS else ITK_MARGIN)
        if self.kernel in SPLINE_ORDERS:
            margin = {"zero": ZERO_EDGE_PAD, "constant": ON_THE_FACE, "nearest": EVERYWHERE}.get(
                self.edge, margin
            )
        options = ImageOptions(margin=margin - self._pad, fill=self.fill)
        if self.kernel not in ("gaussian", "multilabel"):
            return options
        x, y, z = np.divide(self.sigma, grid.spacing).tolist() if self.sigma else (1.0, 1.0, 1.0)
        cutoff = self.cutoff or (4.0 if self.kernel == "multilabel" else 1.0)
        if max(x, y, z) * cutoff > WIDEST_GAUSSIAN:
            raise VoxwarpError(
                f"the Gaussian reaches {max(x, y, z) * cutoff:.3g} voxels; the limit is {WIDEST_GAUSSIAN}"
            )
        return replace(options, sigma=(x, y, z), cutoff=cutoff)
