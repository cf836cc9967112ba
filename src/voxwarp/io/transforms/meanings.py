"""Every meaning that a step of a chain could have, each with the text that asks for it."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from voxwarp.backends.protocol import FieldOutput, Points
from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid, OtherPlacements
from voxwarp.io.transforms import afni, fsl
from voxwarp.io.transforms.formats import FORMATS, marked
from voxwarp.io.transforms.interface import Format, TransformFile
from voxwarp.io.transforms.reader import TransformReader
from voxwarp.messages import hushed
from voxwarp.volume import Header, Stack
from voxwarp.warps.grammar import Link
from voxwarp.warps.steps import Step, WarpStep

MOST_VOXELS = 72  # along each axis of a field that is read in other ways
# The formats to try for a matrix and for a field, each with what would then be true of the file.
_MATRICES = {
    "afni": "is a matrix in LPS mm, as AFNI's are",
    "ras-positions": "is a matrix in RAS mm, as greedy's and NiftyReg's are",
    "fsl": "is a FLIRT matrix",
}
_FIELDS = {
    "afni": "holds displacements in LPS mm, as AFNI's warps do",
    "ras-displacements": "holds displacements in RAS mm",
    "ras-positions": "holds positions in RAS mm",
    "lps-positions": "holds positions in LPS mm",
    "fsl-displacements": "is a relative FSL warp",
    "fsl-positions": "is an absolute FSL warp",
    "voxel-displacements": "holds displacements in voxels",
}


class Meaning(NamedTuple):
    """One way to read a file of a chain."""

    text: str  # what asks for this reading in a chain, as after -w
    words: str  # what is then true of the file
    steps: Sequence[Step]

    def inverse(self) -> "Meaning":
        """Return the same reading inverted. Its text gains INV(), or loses the one that it has."""
        inverted = re.fullmatch(r"(?is)INV(?:ERT|ERSE)?\((.*)\)", self.text)
        text = inverted[1] if inverted else f"INV({self.text})"
        steps = [step.inverse() for step in reversed(self.steps)]
        return Meaning(text, self.words, steps)


def _thinned(file: TransformFile, values: Array) -> tuple[TransformFile, Array]:
    """Return `file` with its `values` (3, z, y, x) resampled to at most MOST_VOXELS along each axis.

    The first and last voxels stay in their places. The second result (3, 1, 1, 1) is the size of a new voxel
    along x, y and z, in old voxels.
    """
    assert file.header
    grid = file.header.grid
    backend = file.backend
    nx, ny, nz = np.minimum(grid.shape, MOST_VOXELS).tolist()
    shape = (nx, ny, nz)
    step = np.maximum(np.array(grid.shape) - 1, 1) / np.maximum(np.array(shape) - 1, 1)
    new_to_old = np.diag([*step, 1])  # of voxel indices
    points = Points(shape, new_to_old)
    thin = backend.sample_warp(backend.to_device(values), np.eye(4), points, "linear", FieldOutput.total())

    pixdim = grid.spacing if grid.others.pixdim is None else grid.others.pixdim
    others = OtherPlacements(pixdim=pixdim * step, formless=grid.others.formless)
    header = Header(file.name, Grid(shape, grid.affine @ new_to_old, grid.space, grid.view, others), 3)
    return replace(file, image=Stack(header, to_host(thin))), step.astype(np.float32).reshape(3, 1, 1, 1)


def _read_as(name: str, file: TransformFile, ends: tuple[Header, Header] | None) -> Meaning | None:
    """Return the file's meaning in the format called `name`, or None if it cannot be read so.

    `ends` are its source and reference, for a format that needs them.
    """
    descriptions = _FIELDS if file.header else _MATRICES
    words = descriptions.get(name, "is FSL's")
    arguments = file.name
    images = None
    if ends:
        source, reference = ends
        words += f" from {source.name} to {reference.name}"
        arguments += f",{source.name},{reference.name}"
        images = (source.grid, reference.grid)
    file = replace(file, images=images, images_were_named=bool(ends), doubts=[])
    with contextlib.suppress(VoxwarpError), hushed():
        return Meaning(f"{name.upper()}({arguments})", words, FORMATS[name].read(file))
    return None


def _stored_values(file: TransformFile, taken: Format, steps: Sequence[Step]) -> Array:
    """Return a field's values (3, z, y, x) as its file holds them, but with zeros where it has NaN."""
    if taken is afni and isinstance(steps[0], WarpStep):
        return steps[0].warp.field  # AFNI's reading changes no value, so the file is not read again
    values, _ = file.values_and_gaps(np.isnan)
    return values


def _unmarked_meanings(
    file: TransformFile, taken: Format, steps: Sequence[Step], ends: Sequence[tuple[Header, Header]]
) -> Iterator[Meaning | None]:
    """Yield the result of `_read_as` for each other way to read a file with no mark.

    The file was read as `steps`, in the format `taken`. FSL's formats are tried even if they were taken, once
    with each pair of `ends`.
    """
    voxel_size = np.float32(1)
    if file.header:
        file, voxel_size = _thinned(file, _stored_values(file, taken, steps))
    names = _FIELDS if file.header else _MATRICES
    for name in names:
        in_own_units = file
        if name.startswith("voxel") and isinstance(file.image, Stack):
            # The values count the file's voxels, and must now count the thinned field's.
            in_own_units = replace(file, image=replace(file.image, array=file.image.array / voxel_size))
        if name.startswith("fsl"):
            for pair in ends:
                yield _read_as(name, in_own_units, pair)
        elif FORMATS[name] is not taken:
            yield _read_as(name, in_own_units, None)


def meanings_of(
    reader: TransformReader, link: Link, steps: Sequence[Step], ends: Sequence[tuple[Header, Header]]
) -> list[Meaning]:
    """Return the meanings that one link of a chain could have. The first is the one that gave `steps`.

    `ends` are the sources and references that it might run between if it is FSL's, the likeliest first.
    """
    given = Meaning(link.word or link.name, "", steps)
    if link.identity or link.direction or link.factors or link.roots:
        return [given]
    file = reader.open(link)
    mark = marked(file)
    taken = reader.identify(file, link.format).format
    taken_name = next(name for name, format in FORMATS.items() if format is taken)
    if taken_name.startswith(("fsl", "voxel-positions")) and not link.images:
        # Such a transform, if it stands alone, takes its images from the command. Name them, so that the text
        # also works in a chain that is suggested.
        source, reference = ends[0]
        if link.inverted:
            source, reference = reference, source
        text = f"{taken_name.upper()}({link.name},{source.name},{reference.name})"
        given = given._replace(text=f"INV({text})" if link.inverted else text)

    if not mark:
        attempts = list(_unmarked_meanings(file, taken, steps, ends))
    elif mark.format is fsl:  # only its images are in doubt
        attempts = [_read_as("fsl", file, pair) for pair in ends]
    else:
        return [given]
    others = [meaning for meaning in attempts if meaning]
    if link.inverted:
        others = [meaning.inverse() for meaning in others]
    return [given, *(meaning for meaning in others if meaning.text != given.text)]
