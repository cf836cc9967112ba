"""The part of `adjust` that takes the mean out of a group's matrices."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.grid import Matrix, inverse
from voxwarp.io.transforms import afni, itk, itk_files
from voxwarp.jobs.session import Session
from voxwarp.warps.grammar import Link
from voxwarp.warps.group import mean_matrix
from voxwarp.warps.steps import MatrixStep
from voxwarp.warps.warp import Convention

WIDEST_TURN = 170  # degrees; towards half a turn, a logarithm could go either way round


class Matrices(NamedTuple):
    """A group's matrices, which all one tool made."""

    matrices: Matrix  # (subject, 4, 4)
    mean: Matrix
    convention: Convention

    @property
    def adjusted(self) -> Matrix:
        return self.matrices @ inverse(self.mean)

    def encoded(self, matrix: Matrix, path: Path) -> bytes:
        """Return a file of one matrix: ITK's if the group is and the name allows, and otherwise AFNI's."""
        if self.convention.placement == "itk" and path.suffix.lower() in itk_files.MATRIX_SUFFIXES:
            return itk_files.encode_matrices(matrix[None], path)
        return afni.marked_matrices(matrix[None], self.convention).encode()


def _read_one(session: Session, name: str) -> MatrixStep:
    reader, link = session.reader(), Link(name)
    file = reader.open(link)
    identity = reader.identify(file)
    is_rewritable = identity.format is afni or (
        identity.format is itk and Path(name).suffix.lower() in itk_files.MATRIX_SUFFIXES
    )
    if not is_rewritable or not os.path.isfile(name):
        raise VoxwarpError(
            f"{name}: is neither AFNI's matrix file nor ITK's .mat, .txt or .tfm; see voxwarp convert"
        )
    step, *more = reader.steps(link, file, identity)
    if more or not isinstance(step, MatrixStep) or len(step.matrices) > 1:
        raise VoxwarpError(
            f"{name}: is not one matrix; give a group's warps as arguments, and theirs as `matrices`"
        )
    roots = np.linalg.eigvals(step.matrices[0, :3, :3])
    if np.degrees(np.abs(np.angle(roots))).max() > WIDEST_TURN:
        raise VoxwarpError(f"{name}: mirrors, or turns by nearly half a turn, so it has no part in a mean")
    return step


def read_matrices(session: Session, names: Sequence[str]) -> Matrices:
    """Read one matrix from each file, and find their log-Euclidean mean."""
    steps = [_read_one(session, name) for name in names]
    for step in steps:
        if step.convention.placement != steps[0].convention.placement:
            raise VoxwarpError(f"{step.name}: a group must be all AFNI's or all ITK's; see voxwarp convert")
    matrices = np.concatenate([step.matrices for step in steps])
    return Matrices(matrices, mean_matrix(matrices), steps[0].convention)
