"""What a transform format provides, and what it is given."""

from collections.abc import Callable
from dataclasses import field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from voxwarp.arrays import Array, to_host
from voxwarp.backends.protocol import Backend
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Grid, Matrix
from voxwarp.io import text
from voxwarp.io.compression import reading
from voxwarp.io.images.dataset import OnDisk, WildDisplacement, require_tame
from voxwarp.limits import MAX_MILLIMETRES, require_memory
from voxwarp.volume import Header, Series, in_float32, read_all
from voxwarp.warps.steps import MatrixStep, Step, WarpStep
from voxwarp.warps.warp import UNMAPPED, Convention, Warp

Field = NDArray[np.float32]  # (3, z, y, x)


class Format(Protocol):
    """A module of this package, or an object like one."""

    @property
    def TOOL(self) -> str:
        """Its maker's name, for messages."""

    @property
    def CONVENTION(self) -> Convention:
        """How that tool places images and reads its warps."""

    def mark(self, file: "TransformFile") -> str | None:
        """What shows that the file is of this format, in a few words; None if nothing does.

        It reads no voxels.
        """

    def read(self, file: "TransformFile") -> list[Step]:
        """Its steps, in the order a point meets them.

        The file may lack the mark, if the user named the format.
        """


def with_coordinates(convention: Convention, coordinates: str | None) -> Convention:
    """`coordinates` is "true" or "snapped", where the user overrides the tool's own choice."""
    overridden = coordinates and (coordinates == "true") != convention.true_coordinates
    return replace(convention, placement=str(coordinates)) if overridden else convention


@frozen
class TransformFile:
    """A dataset, or a text or binary file, that is to be read as a transform."""

    name: str
    image: Series | None  # None for a file that is not a dataset
    backend: Backend
    coordinates: str | None = None
    images: tuple[Grid, Grid] | None = None  # the source and reference that it runs between, if known
    images_were_named: bool = False  # in the chain, and are not merely the command's
    doubts: list[str] = field(default_factory=list)  # a format adds why the file does not look like a warp

    @property
    def header(self) -> Header | None:
        return self.image.header if self.image else None

    @cached_property
    def start(self) -> bytes:
        """The first bytes of a file that is not a dataset."""
        if self.image or text.is_inline(self.name):
            return b""
        with reading(self.name), open(text.text_file_of(self.name), "rb") as file:
            return file.read(512)

    @cached_property
    def lines(self) -> list[str]:
        return text.read_lines(text.text_file_of(self.name)) if self.start else []

    def convention(self, own: Convention) -> Convention:
        return with_coordinates(own, self.coordinates)

    def require_images(self, spelling: str) -> tuple[Grid, Grid]:
        if not self.images:
            raise VoxwarpError(
                f"{self.name}: needs its images to mean anything: {spelling}({self.name},source,reference)"
            )
        return self.images

    def require_field(self, tool: str) -> Header:
        header = self.header
        if header is None:
            raise VoxwarpError(f"{self.name}: is not a dataset, as a field of {tool} is")
        if header.count < 3 or header.is_complex:
            raise VoxwarpError(f"{self.name}: is not a warp, which has three volumes of real displacements")
        return header

    def values(self, count: int = 3, tame: bool = True) -> Array:
        """Its first volumes, on the host unless they were given on a GPU. With `tame` all must be finite."""
        assert self.image
        require_memory(3 * self.image.header.grid.voxels, self.name)
        if isinstance(self.image, OnDisk):
            return read_all(self.image.first(count, "refuse" if tame else "keep"))
        values = read_all(in_float32(self.image))[:count]
        if tame:
            require_tame(values, self.image.header)
        return values

    def values_and_gaps(
        self, is_gap: Callable[[Field], NDArray[np.bool_]]
    ) -> tuple[Array, NDArray[np.bool_] | None]:
        """The field with zeros where it marks a voxel as unmapped, and those voxels (z, y, x) if any."""
        try:
            return self.values(), None
        except WildDisplacement:
            assert self.image
            values = to_host(self.values(tame=False))
            gaps = np.asarray((is_gap(values) & ~(np.abs(values) < MAX_MILLIMETRES)).any(axis=0))
            values = np.where(gaps, np.float32(0), values)
            require_tame(values, self.image.header)
            return values, gaps

    def warp(self, grid: Grid, field: Array, own: Convention, gaps: NDArray[np.bool_] | None = None) -> Warp:
        """From DICOM displacements on `grid`, which is placed here by the tool's convention."""
        convention = self.convention(own)
        field = self.backend.to_device(
            field if gaps is None else np.where(gaps, np.float32(UNMAPPED), to_host(field))
        )
        history = self.header.history if self.header else ""
        return Warp(
            convention.view(grid), field, self.backend, self.name, convention, history, gaps is not None
        )

    def warp_step(
        self, grid: Grid, field: Array, own: Convention, gaps: NDArray[np.bool_] | None = None
    ) -> list[Step]:
        return [WarpStep(self.warp(grid, field, own, gaps))]

    def matrix_step(self, matrices: Matrix, own: Convention) -> list[Step]:
        """From DICOM matrices (n, 4, 4) that pull."""
        return [MatrixStep(self.name, matrices, self.convention(own))]
