"""calc: run an expression of the stack calculator, with its files."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError, one_of
from voxwarp.grid import Grid
from voxwarp.io.images.dataset import with_exact_labels
from voxwarp.io.images.names import DatasetFiles, is_file, locate, names_dataset
from voxwarp.io.images.opening import dataset_exists, open_dataset, select_volumes
from voxwarp.io.text import text_file_of
from voxwarp.io.transforms import fsl
from voxwarp.io.transforms.interface import with_coordinates
from voxwarp.io.transforms.matrices import read_parameters
from voxwarp.jobs.estimates import add_inverse, add_root, warp_kernel
from voxwarp.jobs.session import Session
from voxwarp.messages import warn
from voxwarp.volume import Header, Series
from voxwarp.warps.calculator import evaluate
from voxwarp.warps.grammar import Link, Operation, parse_expression
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.polynomial import check_parameters
from voxwarp.warps.steps import MatrixStep
from voxwarp.warps.warp import WARP_KERNELS, Convention, WarpField


class _Files:
    """Outputs stay staged until the whole expression has run, and are read back from there."""

    def __init__(self, session: Session) -> None:
        self._session, self._reader = session, session.reader()
        self._targets: dict[str, DatasetFiles] = {}
        self._planned: dict[str, Header] = {}

    def describe(self, name: str, header_only: bool = False) -> Header:
        found = locate(name, lambda path: os.path.realpath(path) in self._planned or is_file(path))
        if found and (planned := self._planned.get(os.path.realpath(found[0].header))):
            return select_volumes(replace(planned, name=name), found[1].volumes, self._session.outputs)[0]
        return open_dataset(name, self._session.outputs, header_only).header

    def describe_warp(self, name: str) -> tuple[Grid, Convention]:
        header = self.describe(name)
        format = self._reader.identify_field(header).format
        if format is fsl:
            raise VoxwarpError(f"{name}: is FSL's; make it an AFNI warp with voxwarp convert")
        convention = with_coordinates(format.CONVENTION, self._reader.coordinates)
        return convention.view(header.grid), convention

    def plan(self, name: str, header: Header) -> None:
        self._targets[name] = self._session.writer.claim(name, header.grid)
        self._planned[os.path.realpath(self._targets[name].header)] = header

    def series(self, name: str, exact_labels: bool) -> Series:
        return with_exact_labels(self._session.open(name)) if exact_labels else self._session.open(name)

    def warp(self, name: str) -> WarpField:
        return self._reader.warp(self._session.open(name))

    def matrix(self, name: str) -> MatrixStep:
        if names_dataset(name):
            raise VoxwarpError(f"{name}: is a dataset, not a matrix; use &readnwarp")
        chain = replace(
            self._reader, assumed="afni", report=replace(self._reader.report, heeded=set(), unheeded={})
        ).chain([Link(name)])
        chain.require_fixed()
        if chain.warps:
            raise VoxwarpError(f"{name}: holds a warp, not just a matrix")
        return MatrixStep(name, chain.matrices())

    def parameters(self, name: str) -> NDArray[np.float64]:
        parameters = read_parameters(name)
        self._session.outputs.note_input(text_file_of(name))
        check_parameters(parameters, name)
        return parameters

    def write(self, name: str, series: Series) -> None:
        self._session.writer.write(self._targets[name], series)


def _workload(
    session: Session, operations: Sequence[Operation], interp: str | None, ainterp: str | None
) -> Workload:
    def header_of(name: str) -> Header | None:
        return open_dataset(name, session.outputs, header_only=True).header if dataset_exists(name) else None

    first = header_of(operations[0].files[0]) if operations[0].files else None
    voxels, kernel = first.grid.voxels if first else 0, warp_kernel(interp, "quintic")
    workload = Workload(held_values=12 * voxels)
    for operation in operations:
        workload.moved_values += 3 * voxels * len(operation.files)
        if operation.name in ("invert", "invsqrt", "sqrtpair"):
            add_inverse(workload, kernel, voxels)
        if "sqrt" in operation.name:
            add_root(workload, kernel, voxels)
        if operation.name in ("compose", "sqr", "scale", "sum"):
            workload.add("weighted_sum" if operation.numbers else f"sample_warp {kernel}", voxels)
        if operation.name == "apply" and (source := header_of(operation.files[0])):
            for primitive in Interpolation(ainterp or interp or "quintic").primitives:
                workload.add(primitive, source.count * source.grid.voxels)
    return workload


def calculate(
    session: Session, expression: str, *, interp: str | None, ainterp: str | None, must_write: bool = False
) -> list[WarpField]:
    """The stack that is left, with its top last.

    With `must_write`, an expression that writes nothing gets a warning.
    """
    interp = interp and one_of(WARP_KERNELS, interp, "interpolation for warps")
    ainterp = ainterp and Interpolation(ainterp).kernel
    operations = parse_expression(expression, dataset_exists)
    backend = session.choose_device(lambda: _workload(session, operations, interp, ainterp))
    stack = evaluate(operations, _Files(session), backend, interp=interp, ainterp=ainterp)
    if must_write and not session.outputs.staged:
        warn("the expression has no &write or &apply, so nothing was written")
    return stack
