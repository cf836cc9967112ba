"""What a transform format provides, and what it is given."""

import os
from collections.abc import Callable
from dataclasses import field, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend
from voxwarp.device_arrays import Array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import cached_property, frozen
from voxwarp.grid import Grid, Matrix
from voxwarp.io import text
from voxwarp.io.images.dataset import LazySeries, WildDisplacement, require_finite_displacements
from voxwarp.io.selectors import parse_selector
from voxwarp.io.statements import Statement, header_statements
from voxwarp.io.transforms.matrices import as_matrices
from voxwarp.limits import MAX_MILLIMETRES, require_memory
from voxwarp.messages import warn
from voxwarp.volume import Header, Series, in_float32, read_all
from voxwarp.warps.steps import MatrixStep, Step, WarpStep
from voxwarp.warps.warp import UNMAPPED, Convention, WarpField

Field = NDArray[np.float32]  # (3, z, y, x)


class Format(Protocol):
    """A module of this package, or an object like one."""

    @property
    def TOOL(self) -> str:
        """Its maker's name, for messages."""

    @property
    def CONVENTION(self) -> Convention:
        """How that tool places images and reads its warps."""

    @property
    def UNDERSTOOD(self) -> str:
        """A pattern for the statements that its own files make, as `statements.not_understood` takes."""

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
    contents: bytes = b""  # of a file that is not a dataset; for a folder, those of its files joined
    doubts: list[str] = field(default_factory=list)  # a format adds why the file does not look like a warp

    @property
    def header(self) -> Header | None:
        return self.image.header if self.image else None

    @property
    def path(self) -> str:
        """Its name without selectors."""
        return text.text_file_of(self.name)

    @cached_property
    def lines(self) -> list[str]:
        """Empty for a dataset, or for one of ITK's binary files."""
        return text.lines_of(self.contents, self.path) if self.contents and not self.binary_form else []

    @property
    def binary_form(self) -> str | None:
        if self.contents.startswith(b"\x89HDF"):
            return "HDF5"
        # The first variable of ANTs' .mat is named after its transform.
        return "MATLAB" if b"\0" in self.contents[:20] and b"Transform" in self.contents[20:80] else None

    @cached_property
    def table(self) -> NDArray[np.float64]:
        """(row, column) of a file that holds only numbers, before its selectors."""
        return (
            text.read_table(self.path)
            if text.is_inline(self.name)
            else text.parse_table(self.lines, self.name)
        )

    @property
    def holds_blocks(self) -> bool:
        """Whether its table is one or more 4x4 matrices, as FLIRT and MCFLIRT write."""
        rows, columns = self.table.shape
        return columns == 4 and rows % 4 == 0 and np.allclose(self.table[3::4], [0, 0, 0, 1], atol=1e-6)

    def matrices(self) -> Matrix:
        """(n, 4, 4) from its table, after its selectors."""
        if not self.holds_blocks or len(self.table) == 4:
            return as_matrices(text.selected(self.table, self.name), self.name)
        lines = parse_selector(text.selectors_of(self.name)[1] or "$", len(self.table), (), self.name)
        one_block = lines[0] % 4 == 0 and lines in ([*range(lines[0], lines[0] + count)] for count in (3, 4))
        if one_block and ".." in self.name[len(self.path) :] and not os.path.isdir(self.path):
            warn(
                f"{self.name}: this range is taken for the lines of one matrix; to pick {len(lines)} "
                f"matrices, list them: {{{','.join(map(str, lines))}}}"
            )
            return as_matrices(text.selected(self.table, self.name), self.name)
        return self.selected(as_matrices(self.table.reshape(-1, 4, 4), self.name))

    def selected(self, matrices: Matrix) -> Matrix:
        """Those of a list that its {rows} selector asks for, where a matrix is not one row of a table."""
        columns, rows, transposed = text.selectors_of(self.name)
        if columns is not None or transposed:
            raise VoxwarpError(f"{self.name}: only {{...}}, which picks matrices, can select from this file")
        return matrices if rows is None else matrices[parse_selector(rows, len(matrices), (), self.name)]

    def statements(self) -> list[Statement]:
        if self.header:
            return header_statements(self.header)
        return [Statement("text", remark) for remark in text.remarks(self.lines)]

    def convention(self, own: Convention) -> Convention:
        return with_coordinates(own, self.coordinates)

    def require_images(self, spelling: str) -> tuple[Grid, Grid]:
        if not self.images:
            raise VoxwarpError(
                f"{self.name}: needs its images, since it is in their voxels; write "
                f"{spelling}({self.name},source,reference)"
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
        if isinstance(self.image, LazySeries):
            return read_all(self.image.first(count, "refuse" if tame else "keep"))
        values = read_all(in_float32(self.image))[:count]
        if tame:
            require_finite_displacements(values, self.image.header)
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
            require_finite_displacements(values, self.image.header)
            return values, gaps

    def warp(
        self, grid: Grid, field: Array, own: Convention, gaps: NDArray[np.bool_] | None = None
    ) -> WarpField:
        """From DICOM displacements on `grid`, which is placed here by the tool's convention."""
        convention = self.convention(own)
        field = self.backend.to_device(
            field if gaps is None else np.where(gaps, np.float32(UNMAPPED), to_host(field))
        )
        history = self.header.history if self.header else ""
        return WarpField(
            convention.view(grid), field, self.backend, self.name, convention, history, gaps is not None
        )

    def warp_step(
        self, grid: Grid, field: Array, own: Convention, gaps: NDArray[np.bool_] | None = None
    ) -> list[Step]:
        return [WarpStep(self.warp(grid, field, own, gaps))]

    def matrix_step(self, matrices: Matrix, own: Convention) -> list[Step]:
        """From DICOM matrices (n, 4, 4) that pull."""
        return [MatrixStep(self.name, matrices, self.convention(own))]
