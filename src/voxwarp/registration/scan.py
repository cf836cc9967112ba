"""Making an image ready to register: one scale of values, and the box that holds its head."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import cached_property, frozen
from voxwarp.grid import Matrix, transformed, translation
from voxwarp.registration import intensity
from voxwarp.registration.intensity import BRIGHTEST, TISSUE, Values, thumbnail_of, thumbnail_steps

Inside: TypeAlias = NDArray[np.bool_]  # (z, y, x)

SPECKS = 0.002  # a slice with less than this share of the fullest one's tissue is blank
CUT_FACE = 0.05  # a face with more than this share of the fullest slice's tissue cuts through the head
ABRUPT = 0.4  # tissue ends abruptly if its last slice has this share of the fullest one's
MARGIN = 3  # blank voxels that are kept around the tissue
FEWEST_SLICES = 4
FEWEST_VOXELS = 100  # of tissue
LEAST_IN_MASK = 0.05  # a mask misses the head if less than this share of it is tissue


class Mask(NamedTuple):
    """The voxels of an image that count."""

    name: str
    inside: Inside


@frozen
class Scan:
    """The part of an image that is registered. Its background is 0, and its bright tissue about 1."""

    name: str
    channels: NDArray[np.float32]  # (1 or 2, z, y, x); with two, the values times their weights, and those
    affine: Matrix  # from its own voxels to DICOM mm
    is_blank: NDArray[np.bool_]  # (2, 3): whether only background lies before and after x, y and z
    tissue: NDArray[np.float64]  # (point, 3): an even sample of the tissue, in DICOM mm
    tissue_volume: float  # in cubic mm
    masked_share: float  # how much of the image's tissue its mask keeps; 1 without one

    @property
    def voxel_size(self) -> float:
        """The side in mm of a cube as large as one voxel."""
        return float(np.cbrt(abs(np.linalg.det(self.affine))))

    @cached_property
    def centre(self) -> NDArray[np.float64]:
        """The tissue's centre of mass, in DICOM mm."""
        return self.tissue.mean(axis=0)

    @cached_property
    def principal_axes(self) -> NDArray[np.float64]:
        """The tissue's three principal axes as rows, the shortest first."""
        return np.linalg.eigh(np.cov(self.tissue.T))[1].T

    @cached_property
    def radius(self) -> float:
        """The tissue's standard deviation along its middle principal axis, in mm.

        Registration measures its lengths by this. It is about 33 mm for a human brain and 45 mm for a head,
        and a long neck or a thin slab hardly changes it.
        """
        return max(float((self.tissue @ self.principal_axes[1]).std()), self.voxel_size)


def _box_of(inside: Inside) -> tuple[slice, ...]:
    """Return the slices along z, y and x that hold all of a mask."""
    used = (np.flatnonzero(inside.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(along[0], along[-1] + 1) for along in used)


def _tissue_box(
    is_tissue: Inside, steps: list[int], shape: tuple[int, ...]
) -> tuple[tuple[slice, ...], Inside]:
    """Return the slices of an image that hold its tissue, and `Scan.is_blank`.

    `is_tissue` is its thumbnail, which takes a voxel in so many `steps` along z, y and x.
    """
    box, is_blank = [], []
    for others, step, size in zip(((1, 2), (0, 2), (0, 1)), steps, shape, strict=True):
        counts = np.count_nonzero(is_tissue, axis=others)
        first, last = np.flatnonzero(counts > SPECKS * counts.max())[[0, -1]] * step
        box.append(slice(max(0, first - step // 2 - MARGIN), min(size, last + step // 2 + MARGIN + 1)))
        is_blank.append(counts[[0, -1]] < CUT_FACE * counts.max())
    return tuple(box), np.array(is_blank)[::-1].T


def _moved_to(affine: Matrix, box: tuple[slice, ...]) -> Matrix:
    """Return the affine of a box that is cut from an image."""
    return affine @ translation([part.start for part in box[::-1]])


def _tissue_voxels(contrast: NDArray[np.float64], volume: Values) -> float:
    """Return about how many voxels of a volume are tissue, from its thumbnail's contrast."""
    return np.count_nonzero(contrast > TISSUE) * volume.size / contrast.size


def _share_kept(name: str, volume: Values, mask: Mask) -> float:
    """Return how much of an image's tissue a mask keeps, or refuse a mask that has too little in it."""
    volume, levels = _with_levels(name, volume)
    whole = _tissue_voxels(levels.contrast(thumbnail_of(volume)), volume)
    box = _box_of(mask.inside)
    volume = volume[box]
    kept = _tissue_voxels(levels.contrast(thumbnail_of(volume)) * thumbnail_of(mask.inside[box]), volume)
    if kept < LEAST_IN_MASK * np.count_nonzero(mask.inside):
        raise VoxwarpError(f"{mask.name}: the mask misses the head, since {name} has next to no signal in it")
    if kept < FEWEST_VOXELS or min(volume.shape) < FEWEST_SLICES:
        raise VoxwarpError(
            f"{mask.name}: the mask is too small to register by; it marks the voxels that count"
        )
    return min(1.0, kept / max(whole, 1))


def _with_levels(name: str, volume: Values) -> tuple[Values, intensity.Levels]:
    """Return a volume with a plain background and its levels, or refuse one that shows nothing."""
    volume, levels = intensity.with_plain_background(volume)
    if not levels.scale:
        raise VoxwarpError(f"{name}: is empty or constant, so there is nothing to register")
    if _tissue_voxels(levels.contrast(thumbnail_of(volume)), volume) < FEWEST_VOXELS:
        raise VoxwarpError(f"{name}: is all but empty, so there is nothing to register")
    return volume, levels


def _without_padding(volume: Values, levels: intensity.Levels) -> tuple[slice, ...]:
    """Return the slices that cut a slab out of a larger grid which it was resampled onto.

    Its tissue ends abruptly along one axis, with only a fill beyond. That is no outline, and must not be
    matched.
    """
    is_tissue = levels.contrast(thumbnail_of(volume)) > TISSUE
    box = [slice(0, size) for size in volume.shape]
    cut_axes = 0
    for axis, step in enumerate(thumbnail_steps(volume.shape)):
        counts = np.count_nonzero(np.moveaxis(is_tissue, axis, 0), axis=(1, 2))
        used = np.flatnonzero(counts)
        is_abrupt = counts[used[[0, -1]]] > ABRUPT * counts.max()
        if not is_abrupt.any():
            continue
        planes = np.moveaxis(volume, axis, 0)[:, ::step, ::step]
        filled = np.flatnonzero((levels.contrast(planes.astype(float)) > 0).any(axis=(1, 2)))
        # The outermost slices may be part fill.
        first = filled[0] + 1 if is_abrupt[0] and filled[0] > 0 else 0
        end = filled[-1] if is_abrupt[1] and filled[-1] < len(planes) - 1 else len(planes)
        if FEWEST_SLICES <= end - first < len(planes):
            box[axis] = slice(first, end)
            cut_axes += 1
    # An object with flat sides all round is no slab.
    return tuple(box) if cut_axes == 1 else tuple(slice(0, size) for size in volume.shape)


def _channels(values: Values, counts: Inside | None, gaps_are_missing: bool) -> NDArray[np.float32]:
    """Return `Scan.channels`, from scaled values that may be changed, and the voxels that count or None.

    Values that are not finite are either missing or background.
    """
    is_known = np.isfinite(values)
    if not is_known.all():
        values[~is_known] = 0
        if gaps_are_missing:
            counts = is_known if counts is None else counts & is_known
    np.clip(values, -BRIGHTEST, BRIGHTEST, out=values)
    if counts is None:
        return values[None]
    return np.stack([values * counts, counts], dtype=np.float32)


def prepare(name: str, volume: Values, affine: Matrix, mask: Mask | None = None) -> Scan:
    """Return a volume cut down to its tissue and brought to one scale, or refuse one that shows nothing.

    `affine` leads from its voxels to DICOM mm. Voxels outside `mask` do not count. Nor do those that are not
    finite, unless they are all the background there is, as in an image that SPM has masked.
    """
    if min(volume.shape) < FEWEST_SLICES:
        raise VoxwarpError(
            f"{name}: has under {FEWEST_SLICES} slices along an axis, which is too thin to register"
        )
    counts, masked_share = None, 1.0
    if mask:
        masked_share = _share_kept(name, volume, mask)
        box = _box_of(mask.inside)
        counts, affine = mask.inside[box], _moved_to(affine, box)
        volume = np.where(counts, volume[box], np.float32(np.nan))
    volume, levels = _with_levels(name, volume)
    if not mask:
        box = _without_padding(volume, levels)
        volume, affine = volume[box], _moved_to(affine, box)
    thumbnail = thumbnail_of(volume)
    contrast = levels.contrast(thumbnail)
    has_air = np.count_nonzero(contrast > TISSUE) < 0.9 * np.count_nonzero(np.isfinite(thumbnail))

    steps = thumbnail_steps(volume.shape)
    gains = intensity.evening_gains(contrast, volume.shape)
    gains.apply(contrast, tuple(slice(None, None, step) for step in steps))
    box, is_blank = _tissue_box(contrast > TISSUE, steps, volume.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        values = volume[box] - np.float32(levels.background)
        gains._replace(z=gains.z / np.float32(levels.scale)).apply(values, box)
    return Scan(
        name=name,
        channels=_channels(values, None if counts is None else counts[box], bool(has_air or mask)),
        affine=_moved_to(affine, box),
        is_blank=is_blank,
        tissue=transformed(affine, (np.argwhere(contrast > TISSUE) * steps)[:, ::-1].astype(float)),
        tissue_volume=_tissue_voxels(contrast, volume) * abs(float(np.linalg.det(affine))),
        masked_share=masked_share,
    )
