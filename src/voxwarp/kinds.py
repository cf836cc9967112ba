"""What kind of values an image holds. Every step that suits only some kinds asks here."""

from collections.abc import Collection, Iterator
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from voxwarp.device_arrays import Array, to_host
from voxwarp.directions import EIGENVECTOR_INTENT
from voxwarp.frozen import frozen
from voxwarp.messages import note, warn
from voxwarp.volume import LABEL_INTENT, VECTOR_INTENTS, Converted, Header, Series

Kind: TypeAlias = Literal["amounts", "a mask", "labels", "directions"]

DIRECTION_INTENTS = (*VECTOR_INTENTS, EIGENVECTOR_INTENT)
PLANES = 8  # about so many of a volume are looked at, which is enough to rule out most images
SPARSE = 0.02  # an image with a smaller share of its voxels filled holds points, such as electrodes or seeds
WELL_FILLED = 5 * SPARSE  # if a few planes are fuller than this, they alone are judged
COARSEST_STEP = 0.5  # of scaled storage in which whole numbers can still be told from others
MANY_LEVELS = 30  # an image in bytes has more, and most of its neighbours differ by only a few of them
FEW_LEVELS_APART = 3
MOSTLY_FLAT = 0.7  # a larger share of equal neighbours marks labels, whatever their numbers


def are_whole(values: NDArray[Any], header: Header) -> bool:
    """Return whether values are whole numbers, as nearly as their file's scaled storage allows."""
    if values.dtype.kind in "biu":
        return True
    slack = 0.51 * header.storage_step if header.storage_step < COARSEST_STEP else 0
    return bool((np.abs(values - np.rint(values)) <= slack).all())


def _changes_gently(planes: NDArray[Any], header: Header) -> bool:
    """Return whether whole numbers are the levels of a smooth image or of noise, which step to near ones."""
    jumps = np.abs(np.diff(planes.astype(np.float32)))
    is_gentle = np.median(jumps[jumps > 0]) <= FEW_LEVELS_APART
    return bool(is_gentle and (header.count > 1 or len(np.unique(planes)) > MANY_LEVELS))


def _whole_values(volume: Array, header: Header) -> NDArray[Any] | None:
    """Return some of a volume's nonzero values if they seem to be labels or a mask, and otherwise None.

    They do if they are whole numbers that mostly equal their neighbour, or that are sparse.
    """
    planes = to_host(volume[:: max(1, len(volume) // PLANES)])
    if not are_whole(planes, header):
        return None
    filled = np.abs(planes[..., 1:]) > 0.5
    if filled.size and filled.mean() > WELL_FILLED:
        repeats = ((planes[..., 1:] == planes[..., :-1]) & filled).sum() / filled.sum()
        if repeats <= 0.5 or (repeats <= MOSTLY_FLAT and _changes_gently(planes, header)):
            return None
        return np.asarray(planes[..., 1:][filled])
    values = to_host(volume)
    nonzero = values[np.abs(values) > header.storage_step / 2]
    is_sparse = nonzero.size <= SPARSE * values.size
    mostly_repeats = 2 * (nonzero[1:] == nonzero[:-1]).sum() > nonzero.size
    return nonzero if nonzero.size and (is_sparse or mostly_repeats) and are_whole(nonzero, header) else None


def kind_of(header: Header, volume: Array) -> Kind:
    """Return the kind of an image's values, from its header and its first volume (z, y, x)."""
    if header.intent in DIRECTION_INTENTS and header.count > 1:
        return "directions"
    if header.is_complex:
        return "amounts"
    if header.tables or header.intent == LABEL_INTENT:
        return "labels"
    values = _whole_values(volume, header)
    if values is None:
        return "amounts"
    return "a mask" if values.min() == values.max() else "labels"


@frozen
class _Watched:
    series: Series
    unsuited: Collection[Kind]
    harm: str

    @property
    def header(self) -> Header:
        return self.series.header

    def batches(self, size: int) -> Iterator[Array]:
        is_first = True
        for batch in self.series.batches(size):
            if is_first and (kind := kind_of(self.header, batch[0])) in self.unsuited:
                note(f"{self.header.name} seems to hold {kind}, {self.harm}", doubtful=True)
            is_first = False
            yield batch


def watched(series: Series, *unsuited: Kind, harm: str) -> Series:
    """Return the same series, which says as it is read if its values are of an `unsuited` kind.

    `harm` ends that sentence.
    """
    return _Watched(series, unsuited, harm)


def with_true_zeros(series: Series) -> Series:
    """Return a series in which a value within half a storage step of zero is zero.

    Scaled integers with an offset cannot hold zero itself, so a background comes back as 3e-5 or the like.
    """
    half_step = series.header.storage_step / 2
    if not half_step:
        return series
    return Converted(series.header, series, lambda batch: np.where(abs(batch) < half_step, 0, to_host(batch)))


def mask_values(mask: Series, as_labels: bool = False) -> NDArray[Any]:
    """Read a mask's first volume (z, y, x), and say what of it goes unused.

    Only whether a voxel is zero counts, unless its values are wanted `as_labels`.
    """
    header = mask.header
    values = to_host(next(with_true_zeros(mask).batches(1))[0])
    nonzero = values[values != 0]
    if (
        not header.is_complex
        and nonzero.size
        and nonzero.min() != nonzero.max()
        and not are_whole(nonzero, header)
    ):
        if as_labels:
            warn(f"{header.name} holds fractions and not labels, so each value is a region of its own")
        elif np.abs(nonzero).max() < 1.5:
            note(f"{header.name} holds fractions, and every voxel that is not zero counts as inside the mask")
    return values
