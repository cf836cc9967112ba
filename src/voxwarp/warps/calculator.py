"""The stack calculator. It checks a whole expression before any work, and is handed its files."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from voxwarp.backends.protocol import Backend
from voxwarp.device_arrays import to_host
from voxwarp.errors import VoxwarpError
from voxwarp.grid import Grid
from voxwarp.limits import MAX_MILLIMETRES, require_memory
from voxwarp.messages import DETAIL, detail, is_shown, log
from voxwarp.volume import Header, Series
from voxwarp.warps.chain import StepChain
from voxwarp.warps.grammar import Operation
from voxwarp.warps.group import lengths
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.polynomial import polynomial_field
from voxwarp.warps.resample import Resampler
from voxwarp.warps.root import square_root
from voxwarp.warps.source_map import SourceMap, output_grid
from voxwarp.warps.steps import MatrixStep, WarpStep
from voxwarp.warps.warp import AFNI_CONVENTION, Convention, WarpField, warp_header
from voxwarp.work import Work

# How many warps an operator needs on the stack, and how many more it leaves there.
STACK_EFFECTS = {
    "readnwarp": (0, 1),
    "identwarp": (0, 1),
    **dict.fromkeys(("readpoly", "read4x4"), (0, 1)),
    **dict.fromkeys(("dup", "sqrtpair"), (1, 1)),
    **dict.fromkeys(("write", "apply", "invert", "sqrt", "invsqrt", "sqr", "scale"), (1, 0)),
    **dict.fromkeys(("compose", "sum"), (2, -1)),
    "pop": (1, -1),
    "swap": (2, 0),
}


class Files(Protocol):
    """A name that was planned can be described at once, and read after it is written."""

    def describe(self, name: str, header_only: bool = False) -> Header: ...
    def describe_warp(self, name: str) -> tuple[Grid, Convention]: ...
    def plan(self, name: str, header: Header) -> None: ...
    def series(self, name: str, exact_labels: bool) -> Series: ...
    def warp(self, name: str) -> WarpField: ...
    def matrix(self, name: str) -> MatrixStep: ...
    def parameters(self, name: str) -> NDArray[np.float64]: ...
    def write(self, name: str, result: Series | Work) -> None: ...


class Calculation(NamedTuple):
    """An expression that has been checked."""

    operations: Sequence[Operation]
    grid: Grid  # of all its warps
    convention: Convention
    interp: str  # for the warps
    interpolation: Interpolation  # for the images of &apply


def check(operations: Sequence[Operation], files: Files) -> tuple[Grid, Convention]:
    """Refuse whatever would fail, plan the outputs, and return the grid that all the warps share."""
    depth = 0
    shared: tuple[Grid, Convention] | None = None
    for operation in operations:
        needed, change = STACK_EFFECTS[operation.name]
        needed = int(max(operation.numbers)) + 1 if operation.name == "swap" else needed
        if operation.name in ("read4x4", "readpoly") and not shared:
            raise VoxwarpError(
                f"{operation.word}: has no grid of its own, so one must come first; "
                "start with &identwarp(IMAGE) or &readnwarp(WARP)"
            )
        if depth < needed:
            raise VoxwarpError(f"{operation.word}: needs {needed} on the stack, which holds {depth}")
        depth += change
        name = operation.files[0] if operation.files else ""
        if operation.name in ("readnwarp", "identwarp"):
            if operation.name == "readnwarp":
                grid, convention = files.describe_warp(name)
            else:
                convention = shared[1] if shared else AFNI_CONVENTION
                grid = convention.view(files.describe(name, header_only=True).grid)
            shared = shared or (grid, convention)
            if not grid.turned_like(shared[0]).matches(shared[0]):
                raise VoxwarpError(f"{name}: its grid ({grid}) is not that of the first warp ({shared[0]})")
        assert shared
        if operation.name == "readpoly":
            files.parameters(name)
        elif operation.name == "read4x4":
            files.matrix(name)
        elif operation.name == "write":
            files.plan(name, warp_header(name, *shared))
        elif operation.name == "apply":
            source = files.describe(name)
            grid = shared[1].view(source.grid).in_space(shared[0].space, shared[0].view)
            files.plan(operation.files[1], replace(source, grid=grid))
    assert shared
    require_memory(3 * shared[0].voxels, f"a warp of {shared[0]}")
    return shared


def evaluate(calculation: Calculation, files: Files, backend: Backend) -> list[WarpField]:
    """Run an expression, and return the stack with its top last."""
    operations, grid, convention, interp, interpolation = calculation
    stack: list[WarpField] = []

    def on_grid(field: object, name: str, history: str = "") -> WarpField:
        return WarpField(grid, backend.to_device(field), backend, name, convention, history)

    def read(name: str) -> WarpField:
        warp = files.warp(name)
        field = warp.field if warp.grid.matches(grid) else warp.grid.turn(to_host(warp.field), grid)
        return replace(on_grid(field, warp.name, warp.history), has_gaps=warp.has_gaps)

    def weighted_sum(weights: Sequence[float]) -> WarpField:
        terms = [stack.pop() for _ in weights]
        for term in terms:
            term.require_no_gaps("multiple or sum")
        field, largest = backend.weighted_sum([term.field for term in terms], weights)
        if largest >= MAX_MILLIMETRES:
            raise VoxwarpError(f"scaling {terms[0].name} gives displacements beyond {MAX_MILLIMETRES:g} mm")
        return replace(terms[0], field=field)

    def apply(source: Series, prefix: str) -> None:
        chain = StepChain((WarpStep(stack[-1]),), backend)
        source_map = SourceMap(
            chain, output_grid(chain, source.header, None), interp, volumes=source.header.count
        )
        files.write(prefix, Resampler(source_map, source, interpolation))

    for operation in operations:
        log.debug(f"{operation.word}, with {len(stack)} on the stack")
        name = operation.files[0] if operation.files else ""
        match operation.name:
            case "readnwarp":
                stack.append(read(name))
            case "identwarp":
                stack.append(on_grid(backend.xp.zeros((3, *grid.shape[::-1]), np.float32), "the identity"))
            case "readpoly":
                stack.append(on_grid(polynomial_field(files.parameters(name), grid), name))
            case "read4x4":
                step = replace(files.matrix(name), convention=convention)
                stack.append(on_grid(StepChain((step,), backend).as_warp(grid).field, name))
            case "write":
                files.write(name, stack[-1].as_series())
            case "apply":
                apply(files.series(name, interpolation.keeps_labels), operation.files[1])
            case "dup":
                stack.append(stack[-1])
            case "pop":
                stack.pop()
            case "swap":
                a, b = (-1 - int(depth) for depth in operation.numbers)
                stack[a], stack[b] = stack[b], stack[a]
            case "compose":
                stack.append(stack.pop().then(stack.pop(), interp))
            case "sqr":
                stack[-1] = stack[-1].then(stack[-1], interp)
            case "invert":
                stack[-1] = stack[-1].invert(interp)
            case "sqrt":
                stack[-1] = square_root(stack[-1], interp)
            case "invsqrt":
                stack.append(square_root(stack.pop(), interp).invert(interp))
            case "sqrtpair":
                stack[-1] = square_root(stack[-1], interp)
                stack.insert(-1, stack[-1].invert(interp))
            case "scale" | "sum":
                stack.append(weighted_sum(operation.numbers))
        if stack and is_shown(DETAIL) and not stack[-1].has_gaps:
            moves = lengths(to_host(stack[-1].field))
            detail(
                f"  on top is {stack[-1].name}: {moves.mean():.3g} mm on average, {moves.max():.3g} at most"
            )
    return stack
