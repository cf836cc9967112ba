"""The signs that a registration has failed, each put into words that name its likely cause."""

import numpy as np

from voxwarp.errors import VoxwarpError
from voxwarp.registration.estimate import LinearFit
from voxwarp.registration.scan import Scan

SIZES_APART = 4.0  # images whose radii differ by this factor are not searched
SIZES_DIFFER = 1.7  # from this factor on, their sizes are named as a cause of a failure
# On real scans, a right fit scored at least 1.7 times chance, and a wrong one or one of unrelated images at
# most 1.4 times. Smooth images correlate well in any pose, so a high correlation clears a fit too.
NO_BETTER_THAN_CHANCE = 1.3
LITTLE_BETTER_THAN_CHANCE = 1.55
CLEAR_CORRELATION = 0.7
NARROW_LEAD = 1.1
MIRROR_ADVANTAGE = 1.15  # one person's mirrored scan gave 1.4 and more, and another person's up to 1.05
LARGEST_SCALE = 1.65  # an infant's head is about 0.65 of a template's
LARGEST_STRETCH = 1.5  # along one axis, over another
LARGEST_IN_RIGID = 1.35  # a template is up to 1.25 times as large as an adult's head
UNSETTLED = 0.1  # voxels, that the optimiser would still have moved
_WAY_ON = "if they do show the same head, give a rough transform as `initial`"


def _sizes(master: Scan, source: Scan) -> str:
    ratio = source.radius / master.radius
    return f"{source.name} is {ratio:.3g} times as wide as {master.name}, so a voxel size may be wrong"


def _size_factor(master: Scan, source: Scan) -> float:
    """Return how many times wider the wider image is."""
    return max(source.radius / master.radius, master.radius / source.radius)


def require_like_sizes(master: Scan, source: Scan) -> None:
    """Refuse images that are too unlike in size to be searched."""
    if _size_factor(master, source) > SIZES_APART:
        raise VoxwarpError(
            f"the scale is implausible: {_sizes(master, source)}; mend the header, or give `initial`"
        )


def _is_weak(fit: LinearFit, least_over_chance: float) -> bool:
    return fit.over_chance < least_over_chance and fit.correlation < CLEAR_CORRELATION


def require_something_shared(fit: LinearFit, master: Scan, source: Scan, was_started: bool) -> None:
    """Refuse a fit that is no better than chance. One that `was_started` came from the user's transform."""
    if not _is_weak(fit, NO_BETTER_THAN_CHANCE):
        return
    problem = f"{source.name} and {master.name} share nothing: the best fit is no better than chance"
    if was_started:
        raise VoxwarpError(f"{problem} near `initial`; it may be too far off, or run the other way")
    if _size_factor(master, source) > SIZES_DIFFER:
        problem += f", and {_sizes(master, source)}"
    raise VoxwarpError(f"{problem}; {_WAY_ON}")


def doubts_about(fit: LinearFit, master: Scan, source: Scan) -> list[str]:
    """Return a sentence for each reason to doubt a fit."""
    doubts = []
    if _is_weak(fit, LITTLE_BETTER_THAN_CHANCE):
        doubts.append(
            f"{source.name} and {master.name} share little: the fit is barely better than chance, "
            f"and may be wrong; {_WAY_ON}"
        )
    elif fit.lead < NARROW_LEAD:
        doubts.append(
            f"{source.name} fits {master.name} nearly as well in quite another pose, "
            "so this one may be wrong; `initial` chooses between them"
        )
    if fit.mirror_advantage > MIRROR_ADVANTAGE:
        doubts.append(
            f"{source.name} fits {master.name} better as its mirror image, "
            "so left and right are probably flipped, by a header or by an initial matrix"
        )
    largest, _, smallest = np.linalg.svd(fit.pose[:3, :3], compute_uv=False)
    if max(largest, 1 / smallest) > LARGEST_SCALE or largest > LARGEST_STRETCH * smallest:
        doubts.append(
            f"the scale is implausible: the fit takes {source.name} to be {smallest:.2f} to {largest:.2f} "
            f"times the size of {master.name}, so it has failed or a voxel size is wrong"
        )
    if fit.stretch_wanted > LARGEST_IN_RIGID:
        doubts.append(
            f"the scale is implausible for a rigid fit: {source.name} and {master.name} fit better with one "
            f"stretched {fit.stretch_wanted:.2g} times or more, so a voxel size may be wrong"
        )
    if fit.next_step > UNSETTLED:
        doubts.append(
            f"the fit of {source.name} to {master.name} did not converge: it was still moving by "
            f"{fit.next_step:.2g} voxels a step"
        )
    return doubts
