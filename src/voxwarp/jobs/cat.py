"""Writing a chain of matrices as one."""

from pathlib import Path

from voxwarp.errors import log
from voxwarp.io.matrices import format_matrices
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.warps.chain import Chain


def matrix_text(chain: Chain) -> str:
    return format_matrices(chain.all_matrices())


def write_matrix(chain: Chain, prefix: str, outputs: Outputs) -> None:
    """As in AFNI, the name gains .aff12.1D unless it is already that of a matrix file."""
    path = Path(prefix if ".1D" in Path(prefix).name or prefix.endswith(".txt") else f"{prefix}.aff12.1D")
    outputs.claim(path)
    outputs.write(path, [matrix_text(chain).encode()])
    if str(path) != prefix:
        log.info(f"the chain holds only matrices, so it is written as one, to {path}")
