"""An image at coarser and coarser voxels, on a device."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend, Points, Taps
from voxwarp.device_arrays import Array
from voxwarp.grid import Grid, Matrix, inverse, translation
from voxwarp.registration.intensity import TISSUE
from voxwarp.registration.scan import Scan

SAME_SIZE = 1.1  # voxels within this factor of a size are neither smoothed nor, in a source, resampled
BLUR = 0.46  # the standard deviation, in its own voxels, of the blur that each level is taken to have
NEIGHBOUR_TAPS = (
    0.32,
    0.32,
    0.02,
)  # the next voxel each way, and just enough of the one after to fill a hole


def gaussian_taps(sigma: float) -> Taps:
    """Return the three weights, from the centre outwards, of a Gaussian of `sigma` voxels over five."""
    weights = np.exp(-0.5 * (np.arange(3) / max(sigma, 0.01)) ** 2)
    return (weights / (2 * weights.sum() - 1)).tolist()


class Level(NamedTuple):
    """An image on a device, at one size of voxel."""

    channels: Array  # (1 or 2, z, y, x): the values, and perhaps their weights
    grid: Grid


class Pyramid:
    """Makes the levels of one scan as they are asked for, each from a finer one.

    With `cubic`, every level has cubic voxels, as the optimisers need of the image that stays still.
    Otherwise an axis is never made finer than it came.
    """

    def __init__(self, backend: Backend, scan: Scan, cubic: bool) -> None:
        self.backend = backend
        self.scan = scan
        self._cubic = cubic
        nz, ny, nx = scan.channels.shape[1:]
        # By their voxels' size. These have the channels of a `Scan`, so that smoothing ignores what has no
        # weight.
        self._levels = {0.0: Level(backend.to_device(scan.channels), Grid((nx, ny, nz), scan.affine))}

    def at(self, size: float) -> Level:
        """Return the image with voxels of `size` mm."""
        channels, grid = self._level(size)
        if len(channels) == 2:
            channels = self.backend.weigh_voxels(channels, NEIGHBOUR_TAPS, None)
        return Level(channels, grid)

    def interior(self, size: float) -> Level:
        """Return that image with weight only inside its tissue.

        On coarse voxels the outline is the strongest edge by far, and a brain's would be drawn to a scalp.
        """
        channels, grid = self._level(size)
        return Level(self.backend.weigh_voxels(channels, NEIGHBOUR_TAPS, TISSUE), grid)

    def _level(self, size: float) -> Level:
        if size not in self._levels:
            finer = self._levels[max(own for own in self._levels if own < size)]
            if size > 2 * SAME_SIZE * finer.grid.spacing.min():
                finer = self._level(size / 2)
            self._levels[size] = self._resampled(finer, size)
        return self._levels[size]

    def _resampled(self, finer: Level, size: float) -> Level:
        """Return a level with voxels of `size` mm, from one whose own are at least about half of that."""
        ratios = size / finer.grid.spacing
        if self._cubic:
            to_finer = finer.grid.to_voxel @ _with_right_angles(finer.grid.affine, size)
        else:
            to_finer = np.diag([*np.where(ratios < SAME_SIZE, 1, ratios), 1])
        if np.allclose(to_finer, np.eye(4), atol=1e-4):
            return finer
        channels = finer.channels
        if ratios.max() > SAME_SIZE:
            sigmas = BLUR * np.sqrt(np.maximum(ratios**2 - 1, 0))
            channels = self.backend.smooth(channels, [gaussian_taps(sigma) for sigma in sigmas])
        # The blur spreads the tissue, so each level has a voxel more beyond a face where there is background.
        grid = _covering(finer.grid, to_finer, self.scan.is_blank.astype(int))
        to_voxel = np.stack([finer.grid.to_voxel] * len(channels))
        return Level(self.backend.sample_image(channels, Points.of(grid), to_voxel, "linear"), grid)


def _with_right_angles(affine: Matrix, size: float) -> Matrix:
    """Return the affine with cubic voxels of `size` mm whose axes are nearest to those of `affine`."""
    left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    cubic = affine.copy()
    cubic[:3, :3] = size * left @ right
    return cubic


def _covering(finer: Grid, to_finer: Matrix, pad: NDArray[np.int_]) -> Grid:
    """Return the grid about the middle of a finer one, with `pad` (2, 3) more voxels before and after.

    `to_finer` gives its axes, in the finer one's voxels.
    """
    last = np.array(finer.shape) - 1
    steps = np.floor(last / to_finer.diagonal()[:3] + 1e-6)
    middle = inverse(to_finer)[:3, :3] @ (last / 2)
    first = middle - steps / 2 - pad[0]
    nx, ny, nz = np.maximum(steps + 1 + pad.sum(axis=0), 2).astype(int).tolist()
    return Grid((nx, ny, nz), finer.affine @ to_finer @ translation(first))
