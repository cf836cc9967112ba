"""The calculator's files."""

import os
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.io.dataset import dataset_exists, select
from voxwarp.io.matrices import read_parameters
from voxwarp.io.names import DatasetFiles, is_file, locate
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.io.transforms import TransformReader, names_dataset
from voxwarp.io.writer import claim_dataset, write_dataset
from voxwarp.volume import Header, Series
from voxwarp.warps.calculator import evaluate
from voxwarp.warps.chain import Chain, MatrixStep
from voxwarp.warps.grammar import Link, parse_expression
from voxwarp.warps.polynomial import check_parameters
from voxwarp.warps.warp import Convention, Warp


class _Files:
    """Outputs stay staged until the whole expression has run, and are read back from there."""

    def __init__(self, reader: TransformReader, outputs: Outputs) -> None:
        self._reader, self._outputs = replace(reader, current=outputs.current), outputs
        self._targets: dict[str, DatasetFiles] = {}
        self._planned: dict[str, Header] = {}

    def describe(self, name: str, header_only: bool = False) -> Header:
        found = locate(name, lambda path: os.path.realpath(path) in self._planned or is_file(path))
        if found and (planned := self._planned.get(os.path.realpath(found[0].header))):
            return select(replace(planned, name=name), found[1])[0]
        return self._reader.open(name, header_only).header

    def describe_warp(self, name: str) -> tuple[Grid, Convention]:
        header = self.describe(name)
        format = self._reader.warp_format(header)
        if format == "fsl":
            raise VoxwarpError(f"{name}: is FSL's; make it an AFNI warp with voxwarp convert")
        convention = self._reader.convention(format)
        return convention.view(header.grid), convention

    def plan(self, name: str, header: Header) -> None:
        self._targets[name] = claim_dataset(self._outputs, name, header.grid.space)
        self._planned[os.path.realpath(self._targets[name].header)] = header

    def series(self, name: str) -> Series:
        return self._reader.open(name)

    def warp(self, name: str) -> Warp:
        return self._reader.warp(self._reader.open(name))

    def matrix(self, name: str) -> MatrixStep:
        if names_dataset(name):
            raise VoxwarpError(f"{name}: is a dataset, not a matrix; use &readnwarp")
        chain = Chain(tuple(self._reader.steps(Link(name, format="afni"))), self._reader.backend)
        chain.require_fixed()
        if chain.warps:
            raise VoxwarpError(f"{name}: holds a warp, not just a matrix")
        return MatrixStep(name, chain.matrices())

    def parameters(self, name: str) -> NDArray[np.float64]:
        parameters = read_parameters(name)
        check_parameters(parameters, name)
        return parameters

    def write(self, name: str, series: Series) -> None:
        write_dataset(self._outputs, self._targets[name], series)


def calculate(
    expression: str, reader: TransformReader, outputs: Outputs, interp: str | None, ainterp: str | None
) -> tuple[list[Warp], bool]:
    """The stack that is left, with its top last, and whether anything was written."""
    operations = parse_expression(expression, dataset_exists)
    stack = evaluate(operations, _Files(reader, outputs), reader.backend, interp, ainterp)
    return stack, any(operation.name in ("write", "apply") for operation in operations)
