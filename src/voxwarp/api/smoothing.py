"""The public functions that blur, that measure smoothness, and that find cluster thresholds."""

from dataclasses import dataclass
from typing import Any, Protocol, cast, overload

import numpy as np
from numpy.typing import NDArray

from voxwarp.api.arguments import function_for, streaming
from voxwarp.api.results import Smoothness, Volume, volume_of
from voxwarp.io.inputs import ImageLike
from voxwarp.jobs import blur as blurring
from voxwarp.jobs import clustsim as simulating
from voxwarp.jobs import fwhm as measuring
from voxwarp.jobs.running import run_job
from voxwarp.thresholds.noise import MixedAcf
from voxwarp.thresholds.tables import TABLE_NAMES


@streaming
@function_for(blurring.BlurRequest)
def blur(request: blurring.BlurRequest) -> Volume | None:
    """Blur an image to a given smoothness or by a fixed amount, and return a `Volume`.

    The result is zero outside the mask, which may be a bare array on the image's grid. With `output`, the
    result goes into that file instead.

    Example:
        >>> smooth = voxwarp.blur("errts.nii", 10, mask="mask.nii")
    """
    result = run_job(blurring.JOB, request).result
    return volume_of(result) if result else None


class _OneOrEach(Protocol):
    """A function that returns one result for an image, and a list of them for a list."""

    @overload
    def __call__(self, image: list[Any], **options: Any) -> list[Smoothness]: ...
    @overload
    def __call__(self, image: ImageLike, **options: Any) -> Smoothness: ...


def _one_or_each(function: object) -> _OneOrEach:
    """Tell a type checker that a function returns a list only when it is given one."""
    return cast(_OneOrEach, function)


@_one_or_each
@function_for(measuring.FwhmRequest)
def fwhm(request: measuring.FwhmRequest) -> Smoothness | list[Smoothness]:
    """Measure smoothness: the classic widths, and the mixed model of the autocorrelation.

    `detrend` may also be the order to go to. A list of images gives a list of results.

    Example:
        >>> round(voxwarp.fwhm("errts.nii", mask="mask.nii").combined)
        6
    """
    results = []
    for found in run_job(measuring.JOB, request).found:
        members: dict[str, Any] = vars(found) | {"local": volume_of(found.local) if found.local else None}
        results.append(Smoothness(**members))
    return results if isinstance(request.image, list) else results[0]


@dataclass(frozen=True, eq=False)
class Thresholds:
    """What `clustsim` finds: the sizes in voxels that clusters of noise reach with a probability alpha."""

    sizes: NDArray[np.float64]  # (pthr, athr), for the `sided` and `nn` that were asked for
    errors: NDArray[np.float64]  # their Monte Carlo standard errors
    pthr: tuple[float, ...]  # the rows' voxel thresholds, falling
    athr: tuple[float, ...]  # the columns' alphas, falling
    tables: dict[str, NDArray[np.float64]]  # all nine tables of sizes, under names such as "NN2_1sided"
    acf: tuple[float, float, float]  # a, b and c of the noise that was simulated
    subject_acfs: list[tuple[float, float, float]]  # those of each of the residuals

    def __repr__(self) -> str:
        return f"<Thresholds: {len(self.pthr)} voxel thresholds by {len(self.athr)} alphas>"


@function_for(simulating.ClustsimRequest)
def clustsim(request: simulating.ClustsimRequest) -> Thresholds:
    """Find the cluster sizes that noise seldom reaches, by simulation, and return `Thresholds`.

    Example:
        >>> found = voxwarp.clustsim("errts.nii", mask="mask.nii", pthr=0.001, athr=0.05, iterations=1000)
        >>> found.sizes.shape
        (1, 1)
    """
    tables, shown, subjects, _ = run_job(simulating.JOB, request)
    acf = tables.model
    assert isinstance(acf, MixedAcf)
    return Thresholds(
        sizes=tables.sizes[shown],
        errors=tables.errors[shown],
        pthr=tuple(tables.pthr),
        athr=tuple(tables.athr),
        tables={name: tables.sizes[case] for case, name in TABLE_NAMES.items()},
        acf=(acf.a, acf.b, acf.c),
        subject_acfs=[(own.a, own.b, own.c) for _, own in subjects],
    )
