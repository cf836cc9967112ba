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
from voxwarp.io.transforms.interface import TransformFile
from voxwarp.io.transforms.reader import TransformReader
from voxwarp.messages import hushed
from voxwarp.volume import Header, Stack
from voxwarp.warps.grammar import Link
from voxwarp.warps.steps import Step, WarpStep

MOST_VOXELS = 72  # along each axis of a field that is read in other ways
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
    text: str  # for -w
    words: str  # what is then true of the file
    steps: Sequence[Step]

    def inverse(self) -> "Meaning":
        plain = re.fullmatch(r"(?is)INV(?:ERT|ERSE)?\((.*)\)", self.text)
        steps = [step.inverse() for step in reversed(self.steps)]
        return Meaning(plain[1] if plain else f"INV({self.text})", self.words, steps)


def _thinned(file: TransformFile, values: Array) -> tuple[TransformFile, Array]:
    """A field with the same first and last voxels and fewer between; and how many of the old make one."""
    assert file.header
    grid = file.header.grid
    nx, ny, nz = shape = np.minimum(grid.shape, MOST_VOXELS).tolist()
    step = np.maximum(np.array(grid.shape) - 1, 1) / np.maximum(np.array(shape) - 1, 1)
    scale, pixdim = np.diag([*step, 1]), grid.spacing if grid.others.pixdim is None else grid.others.pixdim
    points, backend = Points((nx, ny, nz), scale), file.backend
    thin = backend.sample_warp(backend.to_device(values), np.eye(4), points, "linear", FieldOutput.total())
    others = OtherPlacements(pixdim=pixdim * step, formless=grid.others.formless)
    header = Header(file.name, Grid((nx, ny, nz), grid.affine @ scale, grid.space, grid.view, others), 3)
    return replace(file, image=Stack(header, to_host(thin))), step.astype(np.float32).reshape(3, 1, 1, 1)


def _read_as(name: str, file: TransformFile, ends: tuple[Header, Header] | None) -> Iterator[Meaning]:
    """Nothing, if the file cannot be read so."""
    text = ",".join([file.name, *(end.name for end in ends or ())])
    file = replace(
        file, images=ends and (ends[0].grid, ends[1].grid), images_were_named=bool(ends), doubts=[]
    )
    with contextlib.suppress(VoxwarpError), hushed():
        words = (_FIELDS if file.header else _MATRICES).get(name, "is FSL's")
        between = f" from {ends[0].name} to {ends[1].name}" if ends else ""
        found = Meaning(f"{name.upper()}({text})", words + between, FORMATS[name].read(file))
        yield found


def meanings_of(
    reader: TransformReader, link: Link, steps: Sequence[Step], ends: Sequence[tuple[Header, Header]]
) -> list[Meaning]:
    """The first is the one that it was given, and was read as `steps`.

    `ends` are the sources and references that it might run between if it is FSL's, the likeliest first.
    """
    given = Meaning(link.word or link.name, "", steps)
    if link.identity or link.direction or link.factors or link.roots:
        return [given]
    file = reader.open(link)
    mark, taken = marked(file), reader.identify(file, link.format).format
    name = next(name for name, format in FORMATS.items() if format is taken)
    if name.startswith(("fsl", "voxel-positions")) and not link.images:
        # In another chain, its images would no longer go without saying.
        source, reference = ends[0][:: -1 if link.inverted else 1]
        text = f"{name.upper()}({link.name},{source.name},{reference.name})"
        given = given._replace(text=f"INV({text})" if link.inverted else text)
    if mark and mark.format is not fsl:
        return [given]
    names, voxel = ["fsl"] if mark else list(_FIELDS if file.header else _MATRICES), np.float32(1)
    if file.header and not mark:
        as_stored = taken is afni and isinstance(steps[0], WarpStep)
        file, voxel = _thinned(file, steps[0].warp.field if as_stored else file.values_and_gaps(np.isnan)[0])  # type: ignore[union-attr]
    found: list[Meaning] = []
    for name in names:
        own = file
        if name.startswith("voxel") and isinstance(file.image, Stack):
            own = replace(file, image=replace(file.image, array=file.image.array / voxel))
        for pair in ends if name.startswith("fsl") else [None]:
            others = list(_read_as(name, own, pair)) if pair or FORMATS[name] is not taken else []
            found += [other.inverse() if link.inverted else other for other in others]
    return [given, *(other for other in found if other.text != given.text)]
