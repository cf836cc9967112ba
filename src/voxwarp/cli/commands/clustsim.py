"""The clustsim command."""

import json
from typing import Any

import numpy as np

from voxwarp.cli import console
from voxwarp.cli.declaring import AsJson, command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.io.cluster_tables import SIDE_NAMES
from voxwarp.jobs.clustsim import JOB, ClustsimRequest
from voxwarp.jobs.clustsim.run import Simulated
from voxwarp.thresholds.noise import MixedAcf
from voxwarp.thresholds.tables import TABLE_NAMES

_TOUCHES = ("faces", "faces and edges", "faces, edges and corners")


def _figures(acf: MixedAcf) -> dict[str, float]:
    return acf._asdict() | {"fwhm": acf.fwhm}


def _as_json(found: Simulated, acf: MixedAcf) -> dict[str, Any]:
    tables = found.tables
    by_name = {
        name: {"sizes": tables.sizes[case].tolist(), "errors": tables.errors[case].tolist()}
        for case, name in TABLE_NAMES.items()
    }
    return {
        "acf": _figures(acf),
        "subjects": [{"name": name, "acf": _figures(own)} for name, own in found.subjects],
        "voxels": int(tables.mask.sum()),
        "voxel_size": tables.spacing.tolist(),
        "iterations": tables.iterations,
        "seed": tables.seed,
        "pthr": tables.pthr,
        "athr": tables.athr,
        **by_name[TABLE_NAMES[found.shown]],
        "tables": by_name,
    }


def _as_text(found: Simulated, acf: MixedAcf) -> list[str]:
    tables, (side, touch) = found.tables, found.shown
    listed = [*found.subjects, ("mean", acf)] if len(found.subjects) > 1 else [("ACF model", acf)]
    width = max(len(name) for name, _ in listed) + 2
    lines = []
    for name, own in listed:
        figures = "  ".join(f"{key} {value:.4f}" for key, value in _figures(own).items())
        lines.append(f"{name + ':':<{width}}{figures}")
    voxel = "x".join(f"{size:.3g}" for size in tables.spacing)
    lines += [
        f"{tables.iterations} fields in {tables.mask.sum()} voxels of {voxel} mm; seed {tables.seed}",
        "",
        f"Cluster sizes in voxels, {SIDE_NAMES[side]}, NN{touch + 1} (joined by {_TOUCHES[touch]}).",
        "Keep clusters of at least this size, rounded up. The Monte Carlo error is in brackets.",
        "",
        "voxel p " + "".join(f"alpha {alpha:g}".rjust(17) for alpha in tables.athr),
    ]
    for p, sizes, errors in zip(
        tables.pthr, tables.sizes[side, touch], tables.errors[side, touch], strict=True
    ):
        rounded_up = np.ceil(10 * sizes) / 10  # or 5.03 would be taken for 5 voxels
        cells = (
            f" {size:.1f} ({error:.1f})".rjust(17) for size, error in zip(rounded_up, errors, strict=True)
        )
        lines.append(f"{p:<8g}" + "".join(cells))
    return lines


@command_for(ClustsimRequest)
def clustsim(request: ClustsimRequest, invocation: Invocation, as_json: AsJson = False) -> None:
    """Find the cluster sizes that noise seldom reaches, by simulation.

    \b
    Example:
      voxwarp clustsim errts.nii --mask mask.nii --pthr 0.005,0.001 --iterations 2000
    """
    found = invocation.run(JOB, request)
    acf = found.tables.model
    assert isinstance(acf, MixedAcf)
    lines = [json.dumps(_as_json(found, acf))] if as_json else _as_text(found, acf)
    console.show("\n".join(lines) + "\n")
