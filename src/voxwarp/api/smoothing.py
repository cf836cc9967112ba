"""The public functions that blur, and that measure smoothness."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from voxwarp.api.arguments import checked
from voxwarp.api.inputs import (
    ImageLike,
    MaskLike,
    on_device,
    run,
    series_of,
)
from voxwarp.api.results import Smoothness, Volume, volume_of
from voxwarp.jobs import blur as blurring
from voxwarp.jobs import fixed_blur
from voxwarp.jobs.fwhm import measure
from voxwarp.jobs.session import Session
from voxwarp.jobs.smoothing_inputs import Masking
from voxwarp.smoothing.fixed import FixedSettings
from voxwarp.smoothing.measure import MeasureSettings
from voxwarp.volume import Series


def _masking(session: Session, series: Series, mask: MaskLike | None, automask: bool) -> Masking:
    return Masking(
        mask=None if mask is None else series_of(session, mask, series.header.grid), automask=automask
    )


@checked
def blur(
    image: ImageLike,
    fwhm: float | None = None,
    *,
    add: float | Sequence[float] | None = None,
    each_label: bool = False,
    preserve: bool = False,
    mask: MaskLike | None = None,
    automask: bool = False,
    blurmaster: MaskLike | None = None,
    planar: bool = False,
    acf: bool = False,
    nbhd: str | None = None,
    rate: float = 1.0,
    max_steps: int | None = None,
    all_volumes: bool = False,
    detrend: bool = True,
    detrend_input: bool = False,
    unif: bool = False,
    temper: bool = False,
    device: str | None = None,
    threads: int | None = None,
) -> Volume:
    """Blur an image to a given smoothness, or by a fixed amount. The result is zero outside the mask.

    Args:
        image: As for `load`.
        fwhm: The smoothness to reach, in mm.
        add: Instead, the FWHM to add in mm, or one for each stored axis.
        each_label: With `add`, blur within each label of the mask separately.
        preserve: With `add`, keep the image outside the mask.
        mask: Work only where this is not zero. It may be a bare array shaped as the image's grid.
        automask: Make a brain mask from the image instead.
        blurmaster: The series whose noise sets the pace. The default is the image.
        planar: Blur only within slices.
        acf: Aim at the width of the autocorrelation, which is 1.41 times the classic width.
        nbhd: Where local smoothness is measured: SPHERE(r), RECT(a,b,c) or NULL. Negative sizes count voxels.
        rate: The size of a step, from 0.05 to 3.5.
        max_steps: Stop after this many steps.
        all_volumes: Measure every volume of the blurmaster.
        detrend: Detrend the blurmaster.
        detrend_input: Leave the image's own trends unblurred.
        unif: Equalise each voxel's MAD while blurring. It needs `detrend=False`.
        temper: Try harder to make the smoothness uniform.
        device, threads: As for `load`.

    Example:
        >>> smooth = voxwarp.blur("errts.nii", 10, mask="mask.nii")
    """

    def job(session: Session) -> Volume:
        series = series_of(session, image)
        master = None if blurmaster is None else series_of(session, blurmaster, series.header.grid)
        settings = fixed_blur.choose(
            series.header,
            fwhm,
            None if add is None else np.ravel(add).tolist(),
            each_label=each_label,
            preserve=preserve,
            blurmaster=master,
            planar=planar,
            acf=acf,
            nbhd=nbhd,
            rate=rate,
            max_steps=max_steps,
            all_volumes=all_volumes,
            detrend=detrend,
            detrend_input=detrend_input,
            unif=unif,
            temper=temper,
        )
        masking = _masking(session, series, mask, automask)
        if isinstance(settings, FixedSettings):
            return on_device(session, fixed_blur.add_blur(session, series, settings, masking))
        done, _ = blurring.blur(session, series, settings, masking=masking, blurmaster=master)
        return on_device(session, done.result())

    return run(job, device=device, threads=threads)


@checked
def fwhm(
    image: ImageLike,
    *,
    mask: MaskLike | None = None,
    automask: bool = False,
    detrend: bool | int = False,
    demed: bool = False,
    unif: bool = False,
    estimator: str = "classic",
    geometric: bool = True,
    acf_radius: float | None = None,
    local: bool = False,
    nbhd: str | None = None,
    device: str | None = None,
    threads: int | None = None,
) -> Smoothness:
    """Measure smoothness: the classic widths, and the mixed model of the autocorrelation.

    Args:
        image: As for `load`.
        mask, automask: As for `blur`.
        detrend: Remove slow trends first: True, or the order to go to.
        demed: Subtract each voxel's mean.
        unif: Also divide by each voxel's standard deviation.
        estimator: classic, 2dif, 2difMAD or 1difMOM.
        geometric: Take geometric means over volumes and axes, and not arithmetic ones.
        acf_radius: In mm. The default is three classic widths.
        local: Also map the classic widths about each voxel.
        nbhd: The neighbourhood for that, as for `blur`.
        device, threads: As for `load`.

    Example:
        >>> round(voxwarp.fwhm("errts.nii", mask="mask.nii").combined)
        6
    """
    settings = MeasureSettings(
        detrend=detrend if isinstance(detrend, int | np.integer) else bool(detrend),
        demed=demed,
        unif=unif,
        estimator=estimator,
        geometric=geometric,
        acf_radius=acf_radius,
        local=bool(local),
        nbhd=nbhd,
    )

    def job(session: Session) -> Smoothness:
        series = series_of(session, image)
        found = measure(session, series, settings, masking=_masking(session, series, mask, automask))
        members: dict[str, Any] = vars(found) | {"local": found.local and volume_of(found.local)}
        return Smoothness(**members)

    return run(job, device=device, threads=threads)
