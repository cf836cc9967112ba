"""Turning the gradient table of a diffusion series with a chain."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from voxwarp.directions import frame_of, nearest_rotation
from voxwarp.grid import Grid, transformed
from voxwarp.limits import MAX_MILLIMETRES
from voxwarp.warps.chain import StepChain
from voxwarp.warps.coverage import trace

Floats = NDArray[np.float64]

PROBES = 14  # along each axis of the output
TISSUE = 0.15  # a probe counts if the source has this share of its bright voxels' signal where it lands
MOST = 0.95  # the share of the probes that the larger of two angles holds for


class Departure(NamedTuple):
    """By how many degrees the local rotations differ from the mean one."""

    median: float
    most: float  # for MOST of the tissue


def _local_rotations(chain: StepChain, output: Grid, source: Grid, signal: NDArray[Any]) -> Floats:
    """Return the rotation (probe, 3, 3) that directions take, at some of the output's places in tissue."""
    centres, steps = output.thinned(PROBES).centres(), output.spacing.min() * np.eye(3)
    probes = centres + np.concatenate([np.zeros((1, 3)), steps, -steps])[:, None]
    landed = trace(chain, probes.reshape(-1, 3)).landed.reshape(probes.shape)
    is_known = (np.abs(landed) < MAX_MILLIMETRES).all(axis=(0, 2))
    is_inside = is_known & source.holds(landed[0])
    voxels = np.rint(transformed(source.to_voxel, landed[0, is_inside])).astype(int)
    x, y, z = np.clip(voxels, 0, np.array(source.shape) - 1).T
    sizes, in_tissue = np.abs(signal[z, y, x]), is_inside.copy()
    if sizes.size:
        in_tissue[is_inside] = sizes >= TISSUE * np.quantile(sizes, 0.98)
    counted = landed[:, in_tissue if in_tissue.any() else is_known]
    jacobians = (counted[1:4] - counted[4:]).transpose(1, 2, 0)
    return nearest_rotation(jacobians).transpose(0, 2, 1)


def _mean_rotation(rotations: Floats) -> tuple[Floats, Departure]:
    mean = nearest_rotation(rotations.mean(axis=0))
    cosines = (np.einsum("nij,ij->n", rotations, mean) - 1) / 2
    median, most = np.quantile(np.degrees(np.arccos(np.clip(cosines, -1, 1))), [0.5, MOST])
    return mean, Departure(float(median), float(most))


def turned_gradients(
    table: Floats, chain: StepChain, source: Grid, output: Grid, signal: NDArray[Any] | None
) -> tuple[Floats, Departure | None]:
    """Return a table (3, volume) in FSL's axes on the `output`, from one in FSL's axes on the `source`.

    Each gradient keeps its length. Under matrices it turns as a line in the tissue does. Under a warp it
    takes the mean rotation where `signal`, a volume of the source, shows tissue; how far the local ones
    depart from that is returned too.
    """
    placed, volumes = chain.steps[-1].convention.view(source), range(table.shape[1])
    departure = None
    if chain.warps:
        assert signal is not None
        numbers = volumes if chain.varying else [0]
        found = [_mean_rotation(_local_rotations(chain.at(n), output, placed, signal)) for n in numbers]
        carriers, departure = np.array([mean for mean, _ in found]), max(own for _, own in found)
    else:
        carriers = np.linalg.inv(chain.matrices(volumes)[:, :3, :3])
    whole = frame_of("fsl", output)[:3, :3].T @ carriers @ frame_of("fsl", source, placed)[:3, :3]
    turned = (whole @ table.T[:, :, None])[..., 0].T
    lengths = np.linalg.norm(turned, axis=0)
    return turned * np.linalg.norm(table, axis=0) / np.where(lengths > 0, lengths, 1), departure
