"""What a backend provides, and the small values its primitives take.

Arrays are float32, C-contiguous and shaped (channel, z, y, x). Displacements are DICOM mm.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.grid import Grid, Matrix, Shape
from voxwarp.volume import Array, Series

Work: TypeAlias = Callable[[Array, int], Array]  # a batch of volumes, and the number of its first

FUNCTIONALS = ("bulk", "shear", "vorticity", "log_jacobian")
# Columns of difference_moments: counts of voxels and of pairs, the sum and sum of squares of the
# values, then those of the differences. Pairs and differences run over x, y and z.
COUNT, PAIRS, LEVEL, SPREAD, STEPS, STEP_SQUARES, MOMENTS = 0, 1, 4, 5, 6, 9, 12


@dataclass(frozen=True, eq=False)
class Points:
    """One position for each voxel v of an output: base @ v + carry @ offsets[v]."""

    shape: Shape
    base: Matrix
    offsets: Array | None = None
    carry: Matrix = field(default_factory=lambda: np.eye(4))

    @staticmethod
    def of(grid: Grid, offsets: Array | None = None) -> "Points":
        return Points(grid.shape, grid.affine, offsets)

    def through(self, matrix: Matrix) -> "Points":
        return Points(self.shape, matrix @ self.base, self.offsets, matrix @ self.carry)

    def placement(self, to_voxel: Matrix) -> tuple[Matrix, Matrix]:
        """The matrices that turn a voxel and its offset into an index of the sampled grid."""
        anchor = to_voxel @ self.base
        # Grids that coincide should do so exactly, so that their voxels are copied.
        noise = np.array([1e-7, 1e-7, 1e-7, 2e-5])
        return np.where(
            np.abs(anchor - anchor.round()) < noise, anchor.round(), anchor
        ), to_voxel @ self.carry


@dataclass(frozen=True, eq=False)
class Mix:
    """A warp primitive returns gain @ (the move it finds) + carry @ offsets[v] + base @ v."""

    gain: Matrix
    carry: Matrix
    base: Matrix

    @staticmethod
    def displacement(carry: Matrix | None = None) -> "Mix":
        """The move plus the displacement so far."""
        return Mix(np.eye(4), np.eye(4) if carry is None else carry, np.zeros((4, 4)))


@dataclass(frozen=True)
class Residual:
    """How far an iteration ended from its goal, in mm, and at how many voxels it missed."""

    rms: float
    worst: float
    misses: int

    def __str__(self) -> str:
        return f"{self.rms:.2g} mm rms, {self.worst:.2g} mm at worst"


class Backend(Protocol):
    name: str
    threads: int

    @property
    def xp(self) -> Any:
        """The array namespace: numpy or cupy."""

    def to_device(self, array: Array) -> Array:
        """A contiguous array of the same type on this device; `volume.to_host` is the way back."""

    def synchronize(self) -> None: ...

    def stream(self, series: Series, work: Work, voxels_out: int) -> Iterator[NDArray[Any]]:
        """Send a series through `work` in batches that suit the device; yield results on the host."""

    def sample_image(self, volumes: Array, points: Points, to_voxel: Matrix, kernel: str) -> Array:
        """Each volume at the points, through its own matrix of the stack `to_voxel`; 0 outside."""

    def sample_warp(
        self, field: Array, to_voxel: Matrix, points: Points, kernel: str, mix: Mix, vanishes: bool = False
    ) -> Array:
        """The move a warp gives each point. Outside its grid the edge holds, unless it vanishes."""

    def invert_warp(
        self, field: Array, to_voxel: Matrix, points: Points, kernel: str, mix: Mix, tolerance: float
    ) -> tuple[Array, Residual]:
        """The move from each point to the place that the warp sends there."""

    def refine_root(
        self, root: Array, square: Array, to_voxel: Matrix, kernel: str, tolerance: float
    ) -> tuple[Array, Residual]:
        """A better square root, and the residual of the one given."""

    def jacobian(
        self, field: Array, to_voxel: Matrix, names: Sequence[str], central: bool
    ) -> tuple[Array, int]:
        """The named functionals, and how many voxels fold."""

    # The rest take padded boxes, as smoothing.region makes them. Masks are (1, z, y, x), 0 or 1.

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
        self, volumes: Array, mask: Array, means: NDArray[np.float64], offsets: NDArray[np.int32]
    ) -> NDArray[np.float64]:
        """(volume, offset) on the host: sums of products about the mean, over pairs in the mask."""
