"""Writing an image that a Python program holds. It needs no device."""

import os
from dataclasses import replace
from typing import Annotated

from voxwarp.frozen import frozen_kw_only
from voxwarp.io.images.dataset import Dataset, with_exact_labels
from voxwarp.io.images.memory import ArraySeries
from voxwarp.io.inputs import ImageLike, PathLike
from voxwarp.jobs.request import FOUR_D, ComputingRequest
from voxwarp.jobs.running import in_session
from voxwarp.jobs.session import Session
from voxwarp.volume import Series, Stack


@frozen_kw_only
class SaveRequest(ComputingRequest):
    four_d: Annotated[bool, FOUR_D] = False


def save_series(image: ImageLike, path: PathLike, *, overwrite: bool, four_d: bool) -> None:
    """Write an image with the values that it has, even those that are not finite."""

    def write(session: Session) -> None:
        series = image if isinstance(image, Stack) else with_exact_labels(_keeping_all(session, image))
        session.write(session.writer.claim(path, series.header.grid), series)
        session.account_for_own_options()
        session.usage.report()

    in_session(
        SaveRequest(dialect="python", command="voxwarp.save", overwrite=overwrite, four_d=four_d), write
    )


def _keeping_all(session: Session, image: ImageLike) -> Series:
    series = session.inputs.open(image)
    if isinstance(series, ArraySeries | Dataset) and not isinstance(image, str | os.PathLike):
        return replace(series, non_finite="keep")
    return series
