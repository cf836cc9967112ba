"""What a user may give as a chain, and the items that the reader takes for it."""

import numbers
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from voxwarp.device_arrays import gpu_of, own_array, to_host
from voxwarp.errors import VoxwarpError
from voxwarp.io.images import memory
from voxwarp.io.inputs import ArrayLike, ImageLike, Inputs, Loaded, is_array, is_array_with_affine
from voxwarp.io.transforms.interface import with_coordinates
from voxwarp.io.transforms.matrices import as_matrices
from voxwarp.io.transforms.raw_files import transform_exists
from voxwarp.limits import MAX_STEPS
from voxwarp.volume import Series, Stack
from voxwarp.warps.chain import StepChain
from voxwarp.warps.grammar import Link, parse_chain
from voxwarp.warps.steps import MatrixStep, Step, WarpStep
from voxwarp.warps.warp import AFNI_CONVENTION, SFORM_CONVENTION

IDENTITY = "identity"

# One file with what the chain says of it, a field in memory, or a step that needs no reading.
Part: TypeAlias = Link | Series | Step
# A string is text in the chain grammar, and any other path is one file.
StepLike: TypeAlias = ImageLike | Loaded | ArrayLike | Part
ChainLike: TypeAlias = StepLike | Sequence[StepLike]


def _is_row(row: Any) -> bool:
    if isinstance(row, np.ndarray):
        return row.shape == (4,)
    return isinstance(row, list | tuple) and bool(row) and all(isinstance(one, numbers.Real) for one in row)


def _is_nested_matrix(item: Any) -> bool:
    """Return whether it is a list of numbers, or of rows of numbers. A list of whole matrices is a chain."""
    return isinstance(item, list | tuple) and bool(item) and (_is_row(item) or all(map(_is_row, item)))


def items_of(chain: ChainLike) -> list[Any]:
    """Return a chain as a list, whether it was given as one item or as several."""
    given = own_array(chain)
    if not isinstance(given, list | tuple) or is_array_with_affine(given) or _is_nested_matrix(given):
        return [given]
    return list(map(own_array, given))


def _matrix_step(item: Any, coordinates: str | None) -> MatrixStep:
    try:
        table = to_host(item).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise VoxwarpError("a matrix must be real numbers, in rows of one length") from None
    if table.ndim > 3:
        raise VoxwarpError(
            f"the array is shaped {table.shape}, which is not a matrix; give a warp as (array, affine)"
        )
    convention = with_coordinates(AFNI_CONVENTION, coordinates)
    return MatrixStep("the matrix", as_matrices(table, "the matrix"), convention)


def _field(item: Any, inputs: Inputs) -> Series:
    """Open a warp that is in memory. Values that are not finite are left for its format to judge."""
    if isinstance(item, Stack):
        series = memory.from_stack(item)
    elif is_array_with_affine(item):
        shape = tuple(item[0].shape)
        if shape[-1] != 3 and (len(shape) > 4 or shape[0] == 3) and 3 in shape[:2]:
            raise VoxwarpError(
                f"the array is shaped {shape}; a warp is (x, y, z, 3), "
                "so move its components to the last axis"
            )
        series = memory.from_array(*item)
        series = replace(series, header=replace(series.header, tr=None, is_bare_field=True))
    else:
        return inputs.open(item)
    return series if gpu_of(series.array) is None else series.moved_by(inputs.to_device, "keep")


def _is_identity(part: Part) -> bool:
    """Return whether a part is the word "identity", and no file of that name."""
    if not isinstance(part, Link) or part.identity or part.direction or part.factors or part.format:
        return False
    return part.name.lower() == IDENTITY and not transform_exists(part.name)


def parts_of(chain: ChainLike, inputs: Inputs, coordinates: str | None) -> list[Part]:
    """Return the parts of a chain in order, with no file read.

    `coordinates` places a bare matrix's images.
    """
    parts: list[Part] = []
    for item in items_of(chain):
        if isinstance(item, str):
            parts += parse_chain(item, transform_exists)
        elif isinstance(item, os.PathLike):
            parts.append(Link(os.fspath(item)))
        elif isinstance(item, Link | MatrixStep | WarpStep):
            parts.append(item)
        elif hasattr(item, "unwrapped"):
            loaded = item.unwrapped()
            parts += loaded.steps if isinstance(loaded, StepChain) else [WarpStep(loaded)]
        elif _is_nested_matrix(item) or is_array(item):
            parts.append(_matrix_step(item, coordinates))
        elif isinstance(item, Stack) or is_array_with_affine(item) or hasattr(item, "dataobj"):
            parts.append(_field(item, inputs))
        else:
            raise VoxwarpError(
                f"a {type(item).__name__} cannot be a step of a chain: give a path, a matrix in LPS mm, or a "
                "warp as (array, affine). Another library's transform must be saved to a file first"
            )
    if not 1 <= len(parts) <= MAX_STEPS:
        raise VoxwarpError(f"a chain must have 1 to {MAX_STEPS} steps, not {len(parts)}")
    # Beside other steps the identity is left out, so that they decide how the images are placed.
    by_headers = MatrixStep(IDENTITY, np.eye(4)[None], with_coordinates(SFORM_CONVENTION, coordinates))
    return [part for part in parts if not _is_identity(part)] or [by_headers]
