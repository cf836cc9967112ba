"""The calculator, whose operators work on a stack of warps.

`check` goes through a whole expression before any work, and `evaluate` then runs it. Neither opens a file
itself: the caller hands them a `Files`.
"""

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
    "readpoly": (0, 1),
    "read4x4": (0, 1),
    "dup": (1, 1),
    "sqrtpair": (1, 1),
    "write": (1, 0),
    "apply": (1, 0),
    "invert": (1, 0),
    "sqrt": (1, 0),
    "invsqrt": (1, 0),
    "sqr": (1, 0),
    "scale": (1, 0),
    "compose": (2, -1),
    "sum": (2, -1),
    "pop": (1, -1),
    "swap": (2, 0),  # or as many as its arguments reach
}


class Files(Protocol):
    """The files that an expression names.

    An output that has been planned can be described at once, and can be read after it is written.
    """

    def describe(self, name: str, header_only: bool = False) -> Header:
        """Return an image's header. `header_only` says that its values will not be needed."""

    def describe_warp(self, name: str) -> tuple[Grid, Convention]:
        """Return a warp's grid, as the tool that made it sees it, and that tool's convention."""

    def plan(self, name: str, header: Header) -> None:
        """Claim the name of an output that will have this header."""

    def series(self, name: str, exact_labels: bool) -> Series:
        """Open an image. With `exact_labels`, labels that are too large for float32 keep their values."""

    def warp(self, name: str) -> WarpField:
        """Read a warp."""

    def matrix(self, name: str) -> MatrixStep:
        """Read a file that holds one matrix, and refuse any other."""

    def parameters(self, name: str) -> NDArray[np.float64]:
        """Read and check the parameters of a polynomial warp."""

    def write(self, name: str, result: Series | Work) -> None:
        """Write an output that was planned."""


class Calculation(NamedTuple):
    """An expression that has been checked."""

    operations: Sequence[Operation]
    grid: Grid  # of all its warps
    convention: Convention
    interp: str  # for the warps
    interpolation: Interpolation  # for the images of &apply


def _shared_grid(
    operation: Operation, files: Files, shared: tuple[Grid, Convention] | None
) -> tuple[Grid, Convention]:
    """Return the grid and convention of an expression's warps, after a &readnwarp or an &identwarp.

    The first of those sets them. A later one is refused unless its file has the voxels of the `shared` grid.
    """
    name = operation.files[0]
    if operation.name == "readnwarp":
        grid, convention = files.describe_warp(name)
    else:
        convention = shared[1] if shared else AFNI_CONVENTION
        grid = convention.view(files.describe(name, header_only=True).grid)
    shared = shared or (grid, convention)
    first_grid, _ = shared
    if not grid.turned_like(first_grid).matches(first_grid):
        raise VoxwarpError(f"{name}: its grid ({grid}) is not that of the first warp ({first_grid})")
    return shared


def _check_files(operation: Operation, files: Files, grid: Grid, convention: Convention) -> None:
    """Try the matrix, parameters or image that an operator reads, and plan the output that it writes."""
    if operation.name == "readpoly":
        files.parameters(operation.files[0])
    elif operation.name == "read4x4":
        files.matrix(operation.files[0])
    elif operation.name == "write":
        name = operation.files[0]
        files.plan(name, warp_header(name, grid, convention))
    elif operation.name == "apply":
        source = files.describe(operation.files[0])
        result_grid = convention.view(source.grid).in_space(grid.space, grid.view)
        files.plan(operation.files[1], replace(source, grid=result_grid))


def check(operations: Sequence[Operation], files: Files) -> tuple[Grid, Convention]:
    """Refuse whatever would fail, plan the outputs, and return the grid and convention of all the warps."""
    depth = 0
    shared: tuple[Grid, Convention] | None = None
    for operation in operations:
        needed, change = STACK_EFFECTS[operation.name]
        if operation.name == "swap":
            needed = int(max(operation.numbers)) + 1
        if operation.name in ("read4x4", "readpoly") and not shared:
            raise VoxwarpError(
                f"{operation.word}: has no grid of its own, so one must come first; "
                "start with &identwarp(IMAGE) or &readnwarp(WARP)"
            )
        if depth < needed:
            raise VoxwarpError(f"{operation.word}: needs {needed} on the stack, which holds {depth}")
        depth += change
        if operation.name in ("readnwarp", "identwarp"):
            shared = _shared_grid(operation, files, shared)
        assert shared
        _check_files(operation, files, *shared)
    assert shared
    grid, convention = shared
    require_memory(3 * grid.voxels, f"a warp of {grid}")
    return grid, convention


def _show_top(warp: WarpField) -> None:
    """Log how far the warp on top of the stack moves points, if anyone will see that."""
    if is_shown(DETAIL) and not warp.has_gaps:
        moves = lengths(to_host(warp.field))
        detail(f"  on top is {warp.name}: {moves.mean():.3g} mm on average, {moves.max():.3g} at most")


def evaluate(calculation: Calculation, files: Files, backend: Backend) -> list[WarpField]:
    """Run an expression that has been checked, and return the stack with its top last."""
    operations, grid, convention, interp, interpolation = calculation
    stack: list[WarpField] = []

    def on_grid(field: object, name: str, history: str = "") -> WarpField:
        """Return a field (3, z, y, x) as a warp on the shared grid."""
        return WarpField(grid, backend.to_device(field), backend, name, convention, history)

    def read(name: str) -> WarpField:
        """Read a warp, and turn its axes to those of the shared grid."""
        warp = files.warp(name)
        field = warp.field
        if not warp.grid.matches(grid):
            field = warp.grid.turn(to_host(field), grid)
        return replace(on_grid(field, warp.name, warp.history), has_gaps=warp.has_gaps)

    def weighted_sum(weights: Sequence[float]) -> WarpField:
        """Pop one warp for each weight, and return their weighted sum. The first weight is the top's."""
        terms = [stack.pop() for _ in weights]
        field, largest = backend.weighted_sum([term.bridged.field for term in terms], weights)
        if largest >= MAX_MILLIMETRES:
            raise VoxwarpError(f"scaling {terms[0].name} gives displacements beyond {MAX_MILLIMETRES:g} mm")
        total = replace(terms[0], field=field, has_gaps=False)
        for term in terms:
            if term.has_gaps:
                total = total.with_gaps(term.unmapped)
        return total

    def apply(source: Series, prefix: str) -> None:
        """Resample an image through the warp on top, and write it under the name `prefix`."""
        chain = StepChain((WarpStep(stack[-1]),), backend)
        result_grid = output_grid(chain, source.header, None)
        source_map = SourceMap(chain, result_grid, interp, sources=[source.header])
        files.write(prefix, Resampler(source_map, source, interpolation))

    # No field gets a name in this loop, so that each is freed as soon as it leaves the stack.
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
                one, other = (-1 - int(depth) for depth in operation.numbers)
                stack[one], stack[other] = stack[other], stack[one]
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
        if stack:
            _show_top(stack[-1])
    return stack
