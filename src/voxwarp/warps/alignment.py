"""How well an image that is pulled through a chain lines up with a master, whatever their contrasts.

The measure is whether their edges run the same way: the squared cosine between the two gradients, less the
1/3 that chance gives. It is summed over a coarse grid, weighted by the strength of both edges. A point that
lands outside the source adds nothing, so a slab needs no special care, and nor does a skull in one image.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import ITK_MARGIN, Backend, ImageOptions, Points
from voxwarp.device_arrays import to_host
from voxwarp.grid import Grid, Matrix, inverse, transformed, translation
from voxwarp.warps.chain import StepChain
from voxwarp.warps.footprint import block_means
from voxwarp.warps.steps import MatrixStep, WarpStep

Image = NDArray[np.float32]  # (z, y, x)

CHANCE = 1 / 3
BLOCK = 5  # samples along each axis; blocks count as independent witnesses
NUDGE = 0.06  # of the master's half-width: 5 mm in a human brain
STRONG_EDGES = 0.75  # an edge at this quantile of the strengths gets half the weight
CLEAR_GAIN, CLEAR_Z = 0.12, 4.0  # to be clearly better: by this share, and by this many standard errors


def has_detail(volume: Image) -> bool:
    """Whether it holds more than a mask or an empty grid does."""
    values = np.sort(volume[:: max(1, len(volume) // 32), ::2, ::2], axis=None)
    ends = np.flatnonzero(np.append(values[1:] != values[:-1], True))
    counts = np.sort(np.diff(ends, prepend=-1))
    return len(counts) > 2 and counts[:-2].sum() > 0.25 * counts[-2]


def signal_box(volume: Image) -> tuple[slice, ...]:
    """Along z, y and x: the part of a volume that is not background, with a margin."""
    step = max(1, min(volume.shape) // 48)
    thin = volume[::step, ::step, ::step]
    thin = np.abs(thin - np.median(thin[:, :: max(1, thin.shape[1] - 1), :: max(1, thin.shape[2] - 1)]))
    filled = thin > 0.1 * np.quantile(thin[thin > 0], 0.95) if thin.any() else np.ones(thin.shape, bool)
    box = []
    for axis, size in enumerate(volume.shape):
        used = np.flatnonzero(filled.any(axis=tuple({0, 1, 2} - {axis}))) * step
        box.append(slice(max(0, used[0] - size // 25 - step), min(size, used[-1] + size // 25 + step + 1)))
    return tuple(box)


class Coarse(NamedTuple):
    """Part of an image, averaged over blocks of voxels."""

    values: Image
    to_index: Matrix  # from its own voxels to those of the whole image
    whole: Grid

    @staticmethod
    def of(volume: Image, grid: Grid) -> "Coarse":
        scale = np.abs(volume[:: max(1, len(volume) // 16)]).max()
        return Coarse(volume if 1e-9 < scale < 1e9 else _tamed(volume), np.eye(4), grid)

    @property
    def spacing(self) -> NDArray[np.float64]:
        return np.linalg.norm((self.whole.affine @ self.to_index)[:3, :3], axis=0)

    def cropped(self) -> "Coarse":
        box = signal_box(self.values)
        start = translation([part.start for part in box[::-1]])
        return Coarse(self.values[box], self.to_index @ start, self.whole)

    def averaged(self, size: float) -> "Coarse":
        """To voxels of about `size` mm, where its own are smaller."""
        shape = np.array(self.values.shape[::-1])
        factors = np.clip(np.rint(size / self.spacing), 1, np.maximum(shape // 4, 1)).astype(int)
        nx, ny, nz = shape // factors * factors
        means = block_means(self.values[None, :nz, :ny, :nx], tuple(factors.tolist()))[0]
        step = translation((factors - 1) / 2) @ np.diag([*factors, 1])
        return Coarse(np.ascontiguousarray(means), self.to_index @ step, self.whole)

    def size_for(self, samples: int) -> float:
        """Of a cubic voxel, in mm, if it is to have that many."""
        return float(np.cbrt(self.values.size * self.spacing.prod() / samples))


def _tamed(volume: Image) -> Image:
    """Without marks for "no data", and scaled so that squares fit in float32."""
    volume = np.where(np.abs(volume) < 1e30, volume, np.float32(0))
    return volume / max(np.abs(volume).max(), np.float32(1e-30))


def landing_points(chain: StepChain, master: Coarse) -> Points:
    """Of the master's voxels. A wrong reading may have no inverse, which is no cause for a warning."""
    steps = (replace(step, residuals=[]) if isinstance(step, WarpStep) else step for step in chain.steps)
    affine = chain.steps[0].convention.view(master.whole).affine @ master.to_index
    nz, ny, nx = master.values.shape
    return replace(chain, steps=tuple(steps)).follow(Points((nx, ny, nz), affine), "linear")


def pulled(backend: Backend, source: Coarse, chain: StepChain, master: Coarse) -> Image:
    """The source on the master's voxels, with NaN where they land outside it."""
    affine = chain.steps[-1].convention.view(source.whole).affine @ source.to_index
    volume, options = backend.to_device(source.values[None]), ImageOptions(ITK_MARGIN, np.nan)
    points, to_voxel = landing_points(chain, master), inverse(affine)[None]
    return to_host(backend.sample_image(volume, points, to_voxel, "linear", options))[0]


def _gradients(volume: Image, spacing: NDArray[np.float64]) -> Image:
    """(axis, z, y, x), by central differences; 0 on the faces and beside NaN."""
    slopes = np.zeros((3, *volume.shape), np.float32)
    for axis, step in enumerate(spacing[::-1]):
        along, slope = np.moveaxis(volume, axis, 0), np.moveaxis(slopes[axis], axis, 0)
        slope[1:-1] = (along[2:] - along[:-2]) * np.float32(spacing.min() / step)
    slopes[:, np.isnan(slopes).any(axis=0)] = 0
    return slopes


def _dot(first: Image, second: Image) -> Image:
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


def _usual_strength(slopes: Image) -> float:
    squares = _dot(slopes, slopes).ravel()
    squares = squares[squares > 1e-4 * squares.max()]
    return float(np.quantile(squares, STRONG_EDGES)) if squares.size else 1.0


class Edges(NamedTuple):
    """Gradients (axis, z, y, x), shrunk so that the strong ones have length 1; and their squared lengths."""

    slopes: Image
    weights: Image

    @staticmethod
    def of(slopes: Image, strength: float) -> "Edges":
        squares = _dot(slopes, slopes)
        shrink = 1 / (squares + np.float32(strength))
        return Edges(slopes * np.sqrt(shrink), squares * shrink)


class Agreement(NamedTuple):
    blocks: NDArray[np.float64]  # the evidence in each that the edges run the same way
    weight: float  # of the edges that met

    @property
    def evidence(self) -> float:
        return float(self.blocks.sum())

    @property
    def score(self) -> float:
        """0 by chance, and 1 where all edges run alike."""
        return self.evidence / ((1 - CHANCE) * self.weight) if self.weight else 0.0

    def exceeds(self, other: "Agreement", share: float = CLEAR_GAIN) -> bool:
        """Whether it is clearly better."""
        gains = (self.blocks - other.blocks)[(self.blocks != 0) | (other.blocks != 0)]
        error = np.sqrt(np.sum((gains - gains.mean()) ** 2)) if gains.size > 1 else np.inf
        return bool(gains.sum() > max(share * self.evidence, CLEAR_Z * error))


class Judge:
    """Scores chains from one master to one source, on about `samples` points."""

    def __init__(self, backend: Backend, source: Coarse, master: Coarse, samples: int) -> None:
        size = max(master.size_for(samples), 0.8 * float(np.median(source.spacing)))
        self._backend, self.master, self.source = backend, master.averaged(size), source.averaged(size / 1.6)
        slopes = _gradients(self.master.values, self.master.spacing)
        self._edges = Edges.of(slopes, _usual_strength(slopes))
        alike = source.averaged(size)
        scale = (self.master.spacing.min() / alike.spacing.min()) ** 2
        self._strength = scale * _usual_strength(_gradients(alike.values, alike.spacing))

    def agreement(self, chain: StepChain) -> Agreement:
        image = pulled(self._backend, self.source, chain, self.master)
        edges = Edges.of(_gradients(image, self.master.spacing), self._strength)
        weights = self._edges.weights * edges.weights
        evidence = _dot(self._edges.slopes, edges.slopes) ** 2 - np.float32(CHANCE) * weights
        for axis, size in enumerate(evidence.shape):
            evidence = np.add.reduceat(evidence, np.arange(0, size, BLOCK), axis)
        return Agreement(evidence.ravel().astype(float), float(weights.sum(dtype=float)))

    def nudges(self, chain: StepChain) -> Iterator[StepChain]:
        """The chain after each small shift of the master, and each turn that moves its faces as far."""
        size = np.array(self.master.values.shape[::-1])
        affine = chain.steps[0].convention.view(self.master.whole).affine @ self.master.to_index
        centre, reach = transformed(affine, (size - 1) / 2), float(np.median(size * self.master.spacing)) / 2
        for axis, share in itertools.product(range(3), (-NUDGE, NUDGE)):
            turn, a, b = np.eye(4), (axis + 1) % 3, (axis + 2) % 3
            angle = 1.5 * share
            turn[[a, b, a, b], [a, b, b, a]] = np.cos(angle), np.cos(angle), np.sin(angle), -np.sin(angle)
            for move in (
                translation(share * reach * np.eye(3)[axis]),
                translation(centre) @ turn @ translation(-centre),
            ):
                yield replace(
                    chain, steps=(MatrixStep("a nudge", move[None], chain.steps[0].convention), *chain.steps)
                )
