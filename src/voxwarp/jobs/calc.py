"""calc: run an expression of the stack calculator, with its files."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.workload import Workload
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen, frozen_kw_only
from voxwarp.grid import Grid
from voxwarp.io.images.dataset import with_exact_labels
from voxwarp.io.images.names import DatasetFiles, is_file, locate, names_dataset
from voxwarp.io.images.opening import dataset_exists, select_volumes
from voxwarp.io.text import text_file_of
from voxwarp.io.transforms import fsl
from voxwarp.io.transforms.formats import Basis, identify, marked
from voxwarp.io.transforms.interface import with_coordinates
from voxwarp.io.transforms.matrices import read_parameters
from voxwarp.jobs.chains import add_inverse, add_root
from voxwarp.jobs.options import TEXT, Option
from voxwarp.jobs.request import FOUR_D, IMAGE_KERNELS_HELP, TransformRequest
from voxwarp.jobs.running import Job, Plan
from voxwarp.jobs.session import Session
from voxwarp.messages import warn
from voxwarp.volume import Header, Series
from voxwarp.warps.calculator import Calculation, check, evaluate
from voxwarp.warps.grammar import Link, Operation, parse_expression
from voxwarp.warps.interpolation import IMAGE_KERNELS, Interpolation
from voxwarp.warps.polynomial import check_parameters
from voxwarp.warps.steps import MatrixStep
from voxwarp.warps.warp import WARP_KERNELS, Convention, WarpField, composing_kernel
from voxwarp.work import Work

_INVERTING, _ROOTING = ("invert", "invsqrt", "sqrtpair"), ("sqrt", "invsqrt", "sqrtpair")
_INTERPOLATING = {*_INVERTING, *_ROOTING, "compose", "sqr", "apply"}
_BARE_IS_AFNIS = "&read4x4 takes bare numbers for AFNI's"
_CONVERT = "first rewrite it with voxwarp convert --to afni"


@frozen
class CalcRequest(TransformRequest):
    expression: Annotated[
        str | list[str],
        Option(TEXT, "The calculator's operators.", "EXPRESSION...", is_argument=True, several=True),
    ]
    _: KW_ONLY
    interp: Annotated[
        str | None,
        Option(
            TEXT,
            "How a warp is read between its voxels: linear, cubic, quintic or wsinc5. NN is linear, "
            "except in &apply. Default: quintic for AFNI's warps, and linear for others.",
            "MODE",
            unused="no operator of the expression interpolates a warp",
        ),
    ] = None
    ainterp: Annotated[
        str | None,
        Option(
            TEXT,
            f"How &apply reads an image between its voxels: {IMAGE_KERNELS_HELP} Default: "
            "as the warps are read.",
            "MODE",
            unused="the expression has no &apply",
        ),
    ] = None
    four_d: Annotated[bool, FOUR_D] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._choose("interp", WARP_KERNELS, "interpolation for warps")
        self._choose("ainterp", IMAGE_KERNELS, "interpolation")


class _Files:
    """The calculator's files.

    Outputs stay staged until the whole expression has run, and are read from there.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        self._targets: dict[str, DatasetFiles] = {}
        self._planned: dict[str, Header] = {}  # by the real path of the header's file
        self._bare_matrices: list[str] = []  # the files of &read4x4 that have no tool's mark
        self._format_names_a_warp = False

    def describe(self, name: str, header_only: bool = False) -> Header:
        inputs = self._session.inputs
        found = locate(name, lambda path: os.path.realpath(path) in self._planned or is_file(path))
        if found and (planned := self._planned.get(os.path.realpath(found[0].header))):
            return select_volumes(replace(planned, name=name), found[1].volumes, inputs)[0]
        return inputs.header(name) if header_only else inputs.open(name).header

    def describe_warp(self, name: str) -> tuple[Grid, Convention]:
        header, reader = self.describe(name), self._session.reader()
        identity = reader.identify_field(header)
        format = identity.format
        if identity.basis is Basis.WORD:
            self._format_names_a_warp = True
        if format is fsl:
            raise VoxwarpError(f"{name}: is FSL's; make it an AFNI warp with voxwarp convert")
        convention = with_coordinates(format.CONVENTION, reader.coordinates)
        return convention.view(header.grid), convention

    def plan(self, name: str, header: Header) -> None:
        self._targets[name] = self._session.writer.claim(name, header.grid)
        self._planned[os.path.realpath(self._targets[name].header)] = header

    def series(self, name: str, exact_labels: bool) -> Series:
        series = self._session.inputs.open(name)
        return with_exact_labels(series) if exact_labels else series

    def warp(self, name: str) -> WarpField:
        return self._session.reader().warp(self._session.inputs.open(name))

    def matrix(self, name: str) -> MatrixStep:
        if names_dataset(name):
            raise VoxwarpError(f"{name}: is a dataset, not a matrix; use &readnwarp")
        # The operator itself says that bare numbers are AFNI's, which must not count for or against `format`.
        reader = self._session.reader()
        reader = replace(reader, assumed="afni", report=replace(reader.report, heeded=set(), unheeded={}))
        file = reader.open(Link(name))
        if not marked(file) and name not in self._bare_matrices:
            self._bare_matrices.append(name)
            if identify(file, None, None).format is fsl:
                warn(f"{name}: is named as FSL's matrix, but {_BARE_IS_AFNIS}; if it is FSL's, {_CONVERT}")
        chain = reader.chain([Link(name)])
        chain.require_fixed()
        if chain.warps:
            raise VoxwarpError(f"{name}: holds a warp, not just a matrix")
        return MatrixStep(name, chain.matrices())

    def refuse_format_of_matrices(self) -> None:
        """Refuse a `format` that can only be meant for a file of &read4x4."""
        format = self._session.reader().assumed
        if format not in (None, "afni") and self._bare_matrices and not self._format_names_a_warp:
            raise VoxwarpError(
                f"{self._bare_matrices[0]}: {_BARE_IS_AFNIS}, whatever `format` says; {_CONVERT}"
            )

    def parameters(self, name: str) -> NDArray[np.float64]:
        parameters = read_parameters(name)
        self._session.inputs.files.add(text_file_of(name))
        check_parameters(parameters, name)
        return parameters

    def write(self, name: str, result: Series | Work) -> None:
        self._session.write(self._targets[name], result)


@frozen_kw_only
class CalcPlan(Plan):
    calculation: Calculation
    files: _Files


def plan(request: CalcRequest, session: Session) -> CalcPlan:
    """Check the whole expression, and claim the names that it writes."""
    text = request.expression if isinstance(request.expression, str) else " ".join(request.expression)
    operations, files = parse_expression(text, dataset_exists), _Files(session)
    grid, convention = check(operations, files)
    files.refuse_format_of_matrices()
    session.result_is_transform = True
    names = {operation.name for operation in operations}
    interp = convention.kernel or "quintic"
    if names & _INTERPOLATING:
        interp = request.interp or interp
    ainterp = (request.ainterp or interp) if "apply" in names else interp
    if "wsinc5" in (interp, ainterp):
        session.tell_of_wsinc5()
    if not session.outputs.staged and request.dialect != "python":
        warn("the expression has no &write or &apply, so nothing was written")
    calculation = Calculation(operations, grid, convention, interp, Interpolation(ainterp))
    return CalcPlan(cost=_cost(calculation, operations, files), calculation=calculation, files=files)


def _cost(calculation: Calculation, operations: Sequence[Operation], files: _Files) -> Workload:
    voxels, kernel = calculation.grid.voxels, composing_kernel(calculation.interp)
    cost = Workload(held_values=12 * voxels)
    for operation in operations:
        cost.moved_values += 3 * voxels * len(operation.files)
        if operation.name in _INVERTING:
            add_inverse(cost, kernel, voxels)
        if operation.name in _ROOTING:
            add_root(cost, kernel, voxels)
        if operation.name in ("compose", "sqr"):
            cost.add(f"sample_warp {kernel}", voxels)
        if operation.name in ("scale", "sum"):
            cost.add("weighted_sum", voxels)
        if operation.name == "apply":
            source = files.describe(operation.files[0])
            for primitive in calculation.interpolation.primitives:
                cost.add(primitive, source.count * source.grid.voxels)
    return cost


def run(plan: CalcPlan, session: Session) -> WarpField | None:
    """Run the expression, and return the warp that is left on top of the stack, if any."""
    stack = evaluate(plan.calculation, plan.files, session.backend)
    return stack[-1] if stack else None


JOB = Job(plan, run)
