"""The files of a registration, as each tool names and means them."""

import os
import shlex
from pathlib import Path
from typing import NamedTuple

from voxwarp.backends.protocol import ITK_MARGIN
from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.grid import Grid, Matrix
from voxwarp.io.images.names import DatasetFiles
from voxwarp.io.transforms import afni, itk_files
from voxwarp.jobs.session import Session
from voxwarp.messages import note, warn
from voxwarp.warps.interpolation import Interpolation
from voxwarp.warps.warp import AFNI_CONVENTION, ITK_CONVENTION, Convention

WARPED = "Warped.nii.gz"


class Style(NamedTuple):
    """How one tool's registration is stored. The first three are what follows the prefix in each name."""

    matrix: str
    warp: str
    inverse: str
    convention: Convention
    interpolation: Interpolation  # that the tool's resampler uses by default


STYLES = {
    "itk": Style(
        "0GenericAffine.mat",
        "1Warp.nii.gz",
        "1InverseWarp.nii.gz",
        ITK_CONVENTION,
        Interpolation("linear", margin=ITK_MARGIN),
    ),
    "afni": Style(".aff12.1D", "_WARP.nii.gz", "_WARPINV.nii.gz", AFNI_CONVENTION, Interpolation("wsinc5")),
}


@frozen
class Files:
    """The claimed files of one registration. A rigid or affine one has no `warp` or `inverse`."""

    style: Style
    prefix: str
    matrix: Path
    warp: DatasetFiles | None
    inverse: DatasetFiles | None
    warped: DatasetFiles

    @property
    def forward(self) -> list[str]:
        """The chain that pulls the source onto the master, as values for -w."""
        warps = [os.fspath(self.warp.header)] if self.warp else []
        return [*warps, os.fspath(self.matrix)]

    @property
    def backward(self) -> list[str]:
        """The chain that pulls the master onto the source."""
        warps = [os.fspath(self.inverse.header)] if self.inverse else []
        return [f"INV({os.fspath(self.matrix)})", *warps]

    def encoded(self, matrix: Matrix) -> bytes:
        """Return the contents of the matrix's file."""
        if self.style.convention is AFNI_CONVENTION:
            return afni.marked_matrices(matrix[None]).encode()
        return itk_files.encode_matrices(matrix[None], self.matrix)

    def apply_command(self, image: str, chain: list[str], master: str, ending: str) -> str:
        """Return the command line that resamples an image as the warped one was."""
        words = ["voxwarp", "apply", image]
        for step in chain:
            words += ["-w", step]
        words += [
            "--master",
            master,
            "--ainterp",
            self.style.interpolation.kernel,
            "-o",
            self.prefix + ending,
        ]
        return shlex.join(words)


def claim(session: Session, prefix: str, style: Style, has_warp: bool, master: Grid) -> Files:
    """Claim the names that start with `prefix`."""
    for extension in (".nii.gz", ".nii"):
        if prefix.endswith(extension):
            note(f"{prefix}: `output` is only the start of the results' names, so {extension} is left out")
            prefix = prefix.removesuffix(extension)
    if not os.path.basename(prefix) and style.matrix.startswith("."):
        raise VoxwarpError(f"{prefix}: the matrix would be a hidden file; end `output` with a name")
    if os.path.basename(prefix) and os.path.isdir(prefix):
        note(f"{prefix} is a folder, but the results go beside it; end `output` with / to put them inside")
    matrix = Path(prefix + style.matrix)
    session.outputs.claim(matrix)
    fields: list[DatasetFiles | None] = []
    for name in (prefix + style.warp, prefix + style.inverse):
        fields.append(session.writer.claim(name, master) if has_warp else None)
        if not has_warp and os.path.exists(name):
            warn(f"{name} is from another registration, and does not go with the new {matrix}")
    warp, inverse = fields
    return Files(style, prefix, matrix, warp, inverse, session.writer.claim(prefix + WARPED, master))
