"""How well an image that is pulled through a chain lines up with a master, whatever their contrasts.

The measure is whether their edges run the same way: the squared cosine between the two gradients, less the
1/3 that chance gives. It is summed over a coarse grid, weighted by the strength of both edges. A point that
lands outside the source adds nothing, so a slab needs no special care, and nor does a skull in one image.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import ITK_MARGIN, Backend, ImageOptions, Points
from voxwarp.device_arrays import to_host
from voxwarp.grid import Grid, Matrix, inverse, translation
from voxwarp.warps.chain import StepChain
from voxwarp.warps.footprint import block_means

Image = NDArray[np.float32]  # (z, y, x)

CHANCE = 1 / 3  # the mean squared cosine between two random directions
BLOCK = 5  # samples along each axis of a block; blocks are treated as independent of each other
STRONG_EDGES = 0.75  # an edge at this quantile of the strengths gets half the weight
FLAT = 1e-4  # a squared gradient under this share of the largest is not an edge
BACKGROUND = 0.1  # a voxel under this share of the bright voxels' contrast is background
NO_DATA = 1e30  # a value beyond this marks a voxel as having none
FINEST_SAMPLES = 0.8  # samples lie at least this many of the source's voxels apart
SOURCE_FINENESS = 1.6  # the source is averaged to voxels this many times smaller than the samples
CLEAR_GAIN = 0.12  # a chain is clearly better than another if it gains this share of the evidence
CLEAR_Z = 4.0  # and this many standard errors


def has_detail(volume: Image) -> bool:
    """Return whether a volume shows more than a mask or an empty grid does.

    Those consist almost wholly of their two commonest values.
    """
    plane_step = max(1, len(volume) // 32)
    values = np.sort(volume[::plane_step, ::2, ::2], axis=None)
    run_ends = np.flatnonzero(np.append(values[1:] != values[:-1], True))
    counts = np.sort(np.diff(run_ends, prepend=-1))  # of each value, the commonest last
    return len(counts) > 2 and counts[:-2].sum() > 0.25 * counts[-2]


def signal_box(volume: Image) -> tuple[slice, ...]:
    """Return slices along z, y and x that hold the part of a volume that is not background, with a margin."""
    step = max(1, min(volume.shape) // 48)
    thumbnail = volume[::step, ::step, ::step]
    _, ny, nx = thumbnail.shape
    corners = thumbnail[:, :: max(1, ny - 1), :: max(1, nx - 1)]  # of each plane, taken for background
    contrast = np.abs(thumbnail - np.median(corners))
    if contrast.any():
        filled = contrast > BACKGROUND * np.quantile(contrast[contrast > 0], 0.95)
    else:
        filled = np.ones(contrast.shape, bool)
    box = []
    for axis, size in enumerate(volume.shape):
        other_axes = tuple({0, 1, 2} - {axis})
        used = np.flatnonzero(filled.any(axis=other_axes)) * step
        margin = size // 25 + step
        box.append(slice(max(0, used[0] - margin), min(size, used[-1] + margin + 1)))
    return tuple(box)


class Coarse(NamedTuple):
    """Part of an image, averaged over blocks of voxels."""

    values: Image
    to_index: Matrix  # from its own voxels to those of the whole image
    whole: Grid  # of the whole image

    @staticmethod
    def of(volume: Image, grid: Grid) -> "Coarse":
        """Start from a whole volume on `grid`. It is rescaled if its values are very large or very small."""
        plane_step = max(1, len(volume) // 16)
        largest = np.abs(volume[::plane_step]).max()
        if not 1e-9 < largest < 1e9:
            volume = _rescaled(volume)
        return Coarse(volume, np.eye(4), grid)

    @property
    def spacing(self) -> NDArray[np.float64]:
        """The size of its own voxels along x, y and z, in mm."""
        return np.linalg.norm((self.whole.affine @ self.to_index)[:3, :3], axis=0)

    def cropped(self) -> "Coarse":
        """Return the image cut down to its `signal_box`."""
        box = signal_box(self.values)
        start = translation([part.start for part in box[::-1]])
        return Coarse(self.values[box], self.to_index @ start, self.whole)

    def averaged(self, size: float) -> "Coarse":
        """Return the image averaged to voxels of about `size` mm, along the axes where its own are smaller.

        Averaging never leaves an axis with fewer than four voxels. Voxels that fill no block are dropped.
        """
        shape = np.array(self.values.shape[::-1])
        factors = np.clip(np.rint(size / self.spacing), 1, np.maximum(shape // 4, 1)).astype(int)
        nx, ny, nz = shape // factors * factors
        means = block_means(self.values[None, :nz, :ny, :nx], tuple(factors.tolist()))[0]
        block_to_voxel = translation((factors - 1) / 2) @ np.diag([*factors, 1])
        return Coarse(np.ascontiguousarray(means), self.to_index @ block_to_voxel, self.whole)

    def size_for(self, samples: int) -> float:
        """Return the side in mm of the cubic voxel that would cut the image into `samples` voxels."""
        return float(np.cbrt(self.values.size * self.spacing.prod() / samples))


def _rescaled(volume: Image) -> Image:
    """Return a volume with its marks for "no data" set to zero, and scaled so that squares fit in float32."""
    volume = np.where(np.abs(volume) < NO_DATA, volume, np.float32(0))
    return volume / max(np.abs(volume).max(), np.float32(1e-30))


def landing_points(chain: StepChain, master: Coarse) -> Points:
    """Return where the chain sends the master's voxels."""
    # A wrong reading of a chain may have no inverse. A step that gathers its residuals does not warn of that.
    affine = chain.steps[0].convention.view(master.whole).affine @ master.to_index
    nz, ny, nx = master.values.shape
    return chain.gathering_residuals().follow(Points((nx, ny, nz), affine), "linear")


def pulled(backend: Backend, source: Coarse, chain: StepChain, master: Coarse) -> Image:
    """Return the source resampled onto the master's voxels, with NaN where they land outside it."""
    affine = chain.steps[-1].convention.view(source.whole).affine @ source.to_index
    volume = backend.to_device(source.values[None])
    points = landing_points(chain, master)
    options = ImageOptions(margin=ITK_MARGIN, fill=np.nan)
    return to_host(backend.sample_image(volume, points, inverse(affine)[None], "linear", options))[0]


def _gradients(volume: Image, spacing: NDArray[np.float64]) -> Image:
    """Return central differences (axis, z, y, x), scaled to the finest of the three spacings.

    A difference that would reach beyond a face is 0. All three are 0 beside a NaN.
    """
    slopes = np.zeros((3, *volume.shape), np.float32)
    for axis, step in enumerate(spacing[::-1]):
        along = np.moveaxis(volume, axis, 0)
        slope = np.moveaxis(slopes[axis], axis, 0)
        slope[1:-1] = (along[2:] - along[:-2]) * np.float32(spacing.min() / step)
    slopes[:, np.isnan(slopes).any(axis=0)] = 0
    return slopes


def _dot(first: Image, second: Image) -> Image:
    """Return the dot product at each voxel of two vector fields (axis, z, y, x)."""
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def _usual_strength(slopes: Image) -> float:
    """Return the squared length of the gradient at a typical strong edge, or 1 if there are no edges."""
    squares = _dot(slopes, slopes).ravel()
    squares = squares[squares > FLAT * squares.max()]
    if not squares.size:
        return 1.0
    return float(np.quantile(squares, STRONG_EDGES))


class Edges(NamedTuple):
    """An image's gradients, shrunk so that the strongest have a length of nearly 1."""

    slopes: Image  # (axis, z, y, x)
    weights: Image  # their squared lengths

    @staticmethod
    def of(slopes: Image, strength: float) -> "Edges":
        """Shrink gradients so that one whose squared length is `strength` gets a weight of one half."""
        squares = _dot(slopes, slopes)
        shrink = 1 / (squares + np.float32(strength))
        return Edges(slopes * np.sqrt(shrink), squares * shrink)


class Agreement(NamedTuple):
    """How well the source's edges run along the master's, for one chain."""

    blocks: NDArray[np.float64]  # the evidence, in each block of samples, that the edges run the same way
    weight: float  # the total weight of the edges that met

    @property
    def evidence(self) -> float:
        """The sum over all blocks. Unlike `score`, it grows with the overlap of the two images."""
        return float(self.blocks.sum())

    @property
    def score(self) -> float:
        """The evidence on a scale where chance gives 0, and edges that all run alike give 1."""
        if not self.weight:
            return 0.0
        return self.evidence / ((1 - CHANCE) * self.weight)

    def exceeds(self, other: "Agreement") -> bool:
        """Return whether this is clearly better than `other`.

        It must gain CLEAR_GAIN of its own evidence, and CLEAR_Z standard errors, taken over the blocks.
        """
        has_edges = (self.blocks != 0) | (other.blocks != 0)
        gains = (self.blocks - other.blocks)[has_edges]
        if gains.size < 2:
            return False
        standard_error = np.sqrt(np.sum((gains - gains.mean()) ** 2))
        return bool(gains.sum() > max(CLEAR_GAIN * self.evidence, CLEAR_Z * standard_error))


class Judge:
    """Scores chains from one master to one source, on about `samples` points."""

    def __init__(self, backend: Backend, source: Coarse, master: Coarse, samples: int) -> None:
        size = max(master.size_for(samples), FINEST_SAMPLES * float(np.median(source.spacing)))
        self._backend = backend
        self.master = master.averaged(size)
        self.source = source.averaged(size / SOURCE_FINENESS)
        slopes = _gradients(self.master.values, self.master.spacing)
        self._master_edges = Edges.of(slopes, _usual_strength(slopes))
        # The source's strength is found once, at the master's resolution, and serves for every chain.
        matched = source.averaged(size)
        to_master_units = (self.master.spacing.min() / matched.spacing.min()) ** 2
        self._source_strength = to_master_units * _usual_strength(_gradients(matched.values, matched.spacing))

    def agreement(self, chain: StepChain) -> Agreement:
        """Pull the source through `chain`, and compare its edges with the master's."""
        image = pulled(self._backend, self.source, chain, self.master)
        source_edges = Edges.of(_gradients(image, self.master.spacing), self._source_strength)
        weights = self._master_edges.weights * source_edges.weights
        evidence = _dot(self._master_edges.slopes, source_edges.slopes) ** 2 - np.float32(CHANCE) * weights
        for axis, size in enumerate(evidence.shape):  # sum it within each block
            evidence = np.add.reduceat(evidence, np.arange(0, size, BLOCK), axis)
        return Agreement(evidence.ravel().astype(float), float(weights.sum(dtype=float)))
