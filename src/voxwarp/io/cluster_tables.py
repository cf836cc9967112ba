"""3dClustSim's files: a table as text or as NIML, and the mask. Programs parse them, so they are AFNI's."""

import base64
import textwrap
import zlib
from collections.abc import Sequence
from xml.sax.saxutils import escape

import numpy as np
from numpy.typing import NDArray

from voxwarp.frozen import frozen
from voxwarp.thresholds.noise import BlurredWhite
from voxwarp.thresholds.tables import Tables

SIDE_NAMES = ("1-sided", "2-sided", "bi-sided")
LEAST_IN_DECIMALS = 1e-4  # a smaller probability is written with an exponent
MOST_WITH_TENTHS = 9999.9  # voxels
ROUNDING_UP = 0.951  # is added to a size before its decimals are dropped
MASK_LINE = 72  # characters


def _probability(value: float, width: int, decimals: int) -> str:
    """Return a probability in `width` characters, with so many `decimals` unless it needs an exponent."""
    if value >= LEAST_IN_DECIMALS:
        return f"{value:{width}.{decimals}f}"
    mantissa, exponent = f"{value:.{width - 6}e}".split("e")
    return f"{mantissa}e{int(exponent)}".rjust(width)


def _listed(values: Sequence[float] | NDArray[np.float64], style: str) -> str:
    return ",".join(format(value, style) for value in values)


@frozen
class AfniTables:
    """The tables of one simulation, as 3dClustSim writes them. `side` and `touch` count from 0."""

    tables: Tables
    command: str  # the command line, for their headers
    whole_sizes: bool
    mask_name: str | None

    def _sizes(self, side: int, touch: int) -> NDArray[np.float64]:
        sizes = self.tables.sizes[side, touch]
        return np.floor(sizes + ROUNDING_UP) if self.whole_sizes else sizes

    def text(self, side: int, touch: int) -> str:
        """Return one table as a .1D file."""
        tables = self.tables
        grid = "x".join(map(str, tables.mask.shape[::-1]))
        voxel = "x".join(f"{size:.2f}" for size in tables.spacing)
        where = "" if tables.mask.all() else " in mask"
        lines = [
            f"# {self.command}",
            f"# {SIDE_NAMES[side]} thresholding",
            f"# Grid: {grid} {voxel} mm^3 ({tables.mask.sum()} voxels{where})",
            "#",
            "# CLUSTER SIZE THRESHOLD(pthr,alpha) in Voxels",
            f"# -NN {touch + 1}  | alpha = Prob(Cluster >= given size)",
            "#  pthr  |" + "".join(f" {_probability(alpha, 7, 5)[1:]}" for alpha in tables.athr),
            "# ------ |" + " ------" * len(tables.athr),
        ]
        for p, row in zip(tables.pthr, self._sizes(side, touch), strict=True):
            cells = (
                f" {size:6.0f}" if self.whole_sizes or size > MOST_WITH_TENTHS else f" {size:6.1f}"
                for size in row
            )
            lines.append(f"{_probability(p, 9, 6)} {''.join(cells)}")
        return "\n".join(lines) + "\n"

    def niml(self, side: int, touch: int) -> str:
        """Return one table as the element that 3drefit attaches to a dataset."""
        tables = self.tables
        attributes = {
            "ni_type": f"{len(tables.athr)}*float" if len(tables.athr) > 1 else "float",
            "ni_dimen": str(len(tables.pthr)),
            "commandline": self.command,
            "thresholding": SIDE_NAMES[side],
            "nxyz": _listed(tables.mask.shape[::-1], "d"),
            "dxyz": _listed(tables.spacing, ".3f"),
            "fwhmxyz": _listed(tables.model if isinstance(tables.model, BlurredWhite) else (0, 0, 0), ".2f"),
            "iter": str(tables.iterations),
            "pthr": _listed(tables.pthr, ".6g"),
            "athr": _listed(tables.athr, ".6g"),
        }
        if self.mask_name:
            attributes |= {"mask_dset_name": self.mask_name, "mask_count": str(tables.mask.sum())}
        quotes = {'"': "&quot;", "'": "&apos;"}
        head = "".join(f'\n  {name}="{escape(value, quotes)}"' for name, value in attributes.items())
        rows = "".join("".join(f" {size:.7g}" for size in row) + "\n" for row in self._sizes(side, touch))
        return f"<3dClustSim_NN{touch + 1}{head} >\n{rows}</3dClustSim_NN{touch + 1}>\n\n"

    def mask(self) -> str:
        """Return the mask as text: a bit for each voxel, deflated and in base 64, and then their count."""
        bits = np.packbits(self.tables.mask, axis=None, bitorder="little")
        encoded = base64.b64encode(zlib.compress(bits.tobytes(), 9)).decode()
        return "\n".join(textwrap.wrap(encoded, MASK_LINE)) + f"==={self.tables.mask.size}\n"
