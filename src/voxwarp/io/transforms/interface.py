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
from voxwarp.warps.gaps import marked
from voxwarp.warps.steps import MatrixStep, Step, WarpStep
from voxwarp.warps.warp import Convention, WarpField

Field = NDArray[np.float32]  # (3, z, y, x)

_MATLAB_HEADER_BYTES = 20  # in version 4 of that format; the first variable's name follows
_MATLAB_NAME_BYTES = 60  # no more of that name is searched


class Format(Protocol):
    """A format of transform files. Most are modules of this package."""

    @property
    def TOOL(self) -> str:
        """The name of the tool that writes this format, for messages."""

    @property
    def CONVENTION(self) -> Convention:
        """How that tool places images and reads its warps."""

    @property
    def UNDERSTOOD(self) -> str:
        """A pattern for the statements that this format's files make, for `statements.not_understood`."""

    def mark(self, file: "TransformFile") -> str | None:
        """Return a few words on what shows that the file is in this format, or None. Read no voxels."""

    def read(self, file: "TransformFile") -> list[Step]:
        """Return the file's steps, in the order in which a point meets them.

        The file may lack the mark, if the user named the format.
        """


def with_coordinates(convention: Convention, coordinates: str | None) -> Convention:
    """Return a tool's convention, with the user's choice of coordinates in place of its own.

    `coordinates` is "true" or "snapped", or None if the user made no choice.
    """
    if coordinates and (coordinates == "true") != convention.true_coordinates:
        return replace(convention, placement=coordinates)
    return convention


@frozen
class TransformFile:
    """A dataset, or a text or binary file, that is to be read as a transform."""

    name: str
    image: Series | None  # None for a file that is not a dataset
    backend: Backend
    coordinates: str | None = None  # "true" or "snapped", in place of the tool's own choice
    images: tuple[Grid, Grid] | None = None  # the source and reference that it runs between, if known
    images_were_named: bool = False  # the chain names them, so they are not merely the command's
    contents: bytes = b""  # of a file that is not a dataset; for a folder, those of its files joined
    doubts: list[str] = field(default_factory=list)  # a format adds why the file does not look like a warp

    @property
    def header(self) -> Header | None:
        return self.image.header if self.image else None

    @property
    def path(self) -> str:
        """The file's name without its selectors."""
        return text.text_file_of(self.name)

    @cached_property
    def lines(self) -> list[str]:
        """The lines of a text file. There are none for a dataset, or for one of ITK's binary files."""
        if not self.contents or self.binary_form:
            return []
        return text.lines_of(self.contents, self.path)

    @property
    def binary_form(self) -> str | None:
        """Which of ITK's binary forms the file is in, "HDF5" or "MATLAB", or None if it is in neither."""
        if self.contents.startswith(b"\x89HDF"):
            return "HDF5"
        # The first variable of ANTs' .mat is named after its transform.
        is_binary = b"\0" in self.contents[:_MATLAB_HEADER_BYTES]
        first_name = self.contents[_MATLAB_HEADER_BYTES : _MATLAB_HEADER_BYTES + _MATLAB_NAME_BYTES]
        if is_binary and b"Transform" in first_name:
            return "MATLAB"
        return None

    @cached_property
    def table(self) -> NDArray[np.float64]:
        """The numbers (row, column) in a file that holds nothing else, before its selectors are applied."""
        if text.is_inline(self.name):
            return text.read_table(self.path)
        return text.parse_table(self.lines, self.name)

    @property
    def holds_blocks(self) -> bool:
        """Whether its table is one or more 4x4 matrices, as FLIRT and MCFLIRT write."""
        rows, columns = self.table.shape
        return columns == 4 and rows % 4 == 0 and np.allclose(self.table[3::4], [0, 0, 0, 1], atol=1e-6)

    def matrices(self) -> Matrix:
        """Return the matrices (n, 4, 4) in its table, after its selectors.

        In a file of several 4x4 matrices, {...} counts whole matrices. The exception is a range that covers
        the first three lines of one, or all four, which is taken to count lines.
        """
        if not self.holds_blocks or len(self.table) == 4:
            return as_matrices(text.selected(self.table, self.name), self.name)
        _, row_selector, _ = text.selectors_of(self.name)
        lines = parse_selector(row_selector or "$", len(self.table), (), self.name)
        block = list(range(lines[0], lines[0] + 4))
        is_one_block = lines[0] % 4 == 0 and lines in (block[:3], block)
        is_range = ".." in self.name[len(self.path) :]
        if is_one_block and is_range and not os.path.isdir(self.path):
            warn(
                f"{self.name}: this range is taken for the lines of one matrix; "
                f"to pick {len(lines)} matrices, list them: {{{','.join(map(str, lines))}}}"
            )
            return as_matrices(text.selected(self.table, self.name), self.name)
        return self.selected(as_matrices(self.table.reshape(-1, 4, 4), self.name))

    def selected(self, matrices: Matrix) -> Matrix:
        """Return those of `matrices` (n, 4, 4) that the name's {...} picks. Refuse any other selector.

        This is for files in which a matrix is not one row of a table.
        """
        columns, rows, transposed = text.selectors_of(self.name)
        if columns is not None or transposed:
            raise VoxwarpError(f"{self.name}: only {{...}}, which picks matrices, can select from this file")
        return matrices if rows is None else matrices[parse_selector(rows, len(matrices), (), self.name)]

    def statements(self) -> list[Statement]:
        """Return what the file says besides its numbers: in a dataset's header, or in remarks in text."""
        if self.header:
            return header_statements(self.header)
        return [Statement("text", remark) for remark in text.remarks(self.lines)]

    def convention(self, own: Convention) -> Convention:
        """Return a format's `own` convention, with the user's choice of coordinates applied."""
        return with_coordinates(own, self.coordinates)

    def require_images(self, spelling: str) -> tuple[Grid, Grid]:
        """Return the grids of its source and reference, or refuse it if they are not known.

        `spelling` is the format's name in a chain, such as FSL, for the advice.
        """
        if not self.images:
            raise VoxwarpError(
                f"{self.name}: needs its images, since it is in their voxels; "
                f"write {spelling}({self.name},source,reference){self._or_in_ras}"
            )
        return self.images

    @property
    def _or_in_ras(self) -> str:
        """The other way on, for a matrix that may have been taken for FLIRT's by its name alone."""
        return (
            "" if self.header else f", or for a matrix of greedy's or NiftyReg's, RAS-POSITIONS({self.name})"
        )

    def require_field(self, tool: str) -> Header:
        """Return its header, or refuse it unless it is a dataset with at least three real volumes."""
        header = self.header
        if header is None:
            raise VoxwarpError(f"{self.name}: is not a dataset, as a field of {tool} is")
        if header.count == 2 and header.grid.shape[2] == 1:
            raise VoxwarpError(
                f"{self.name}: is a 2D warp, and only 3D ones are supported; apply it with its own tool"
            )
        if header.count < 3 or header.is_complex:
            raise VoxwarpError(f"{self.name}: is not a warp, which has three volumes of real displacements")
        return header

    def values(self, count: int = 3, tame: bool = True) -> Array:
        """Return its first `count` volumes (volume, z, y, x), on the host unless they were given on a GPU.

        With `tame`, a value that is not finite or is absurdly large raises WildDisplacement.
        """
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
        """Return the field (3, z, y, x) with zeros at unmapped voxels, and a mask (z, y, x) of those voxels.

        The mask is None if there are none. `is_gap` says which values are the format's sign for an unmapped
        voxel. It counts only for those that `values` would refuse, and any others of those are still refused.
        """
        try:
            return self.values(), None
        except WildDisplacement:
            assert self.image
            values = to_host(self.values(tame=False))
            is_wild = ~(np.abs(values) < MAX_MILLIMETRES)  # written so that it is true of NaN
            gaps = np.asarray((is_gap(values) & is_wild).any(axis=0))
            values = np.where(gaps, np.float32(0), values)
            require_finite_displacements(values, self.image.header)
            return values, gaps

    def warp(
        self, grid: Grid, field: Array, own: Convention, gaps: NDArray[np.bool_] | None = None
    ) -> WarpField:
        """Return a warp on the backend, from displacements (3, z, y, x) in DICOM mm on `grid`.

        The grid is placed here, by the format's `own` convention. `gaps` (z, y, x) marks unmapped voxels.
        """
        convention = self.convention(own)
        if gaps is not None:
            field = marked(to_host(field), gaps)
        field = self.backend.to_device(field)
        history = self.header.history if self.header else ""
        return WarpField(
            convention.view(grid), field, self.backend, self.name, convention, history, gaps is not None
        )

    def warp_step(
        self, grid: Grid, field: Array, own: Convention, gaps: NDArray[np.bool_] | None = None
    ) -> list[Step]:
        """Return the result of `warp` as a list of one step."""
        return [WarpStep(self.warp(grid, field, own, gaps))]

    def matrix_step(self, matrices: Matrix, own: Convention) -> list[Step]:
        """Return a list of one step, from matrices (n, 4, 4) that pull in DICOM mm."""
        return [MatrixStep(self.name, matrices, self.convention(own))]
