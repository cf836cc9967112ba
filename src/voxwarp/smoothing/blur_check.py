"""Measuring a blurred series as `fwhm` would.

A blur steers by a few volumes that were detrended and scaled once, at its start. Their smoothness drifts from
the result's wherever the variance is uneven, and a blur makes it so in any thin mask.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from voxwarp.errors import VoxwarpError
from voxwarp.messages import hushed, without_progress
from voxwarp.smoothing.blur_settings import BlurSettings
from voxwarp.smoothing.estimators import average
from voxwarp.smoothing.measure import MeasureSettings, Noise
from voxwarp.smoothing.region import Region
from voxwarp.smoothing.table import (
    Table,
    filled_volumes,
)

ENOUGH_VALUES = 1 << 20  # a longer series is measured on some of its volumes
FEWEST_VOLUMES = 32  # but on at least these
STEADY_DEVIATION = 12  # volumes; a voxel's standard deviation from fewer is too unsure to divide by
LOCAL_SAMPLE = 10_000  # about so many voxels show how even the smoothness is


class Check:
    """The smoothness of a blurmaster, as it is now.

    Attributes:
        widths: The FWHM in mm along x, y and z, or the ACF's three times. It is 0 where there is no estimate.
    """

    def __init__(self, table: Table, runs: Sequence[int], region: Region, settings: BlurSettings) -> None:
        count = int(filled_volumes(table).sum())
        divides = count >= STEADY_DEVIATION
        measuring = MeasureSettings(
            detrend=settings.detrend and divides,
            demed=count > 1,
            unif=settings.unif and divides,
            remarks=False,
            fewest_to_centre=2,
            across=None if settings.as_afni else settings.across,
        )
        if not settings.all_volumes:
            enough = max(FEWEST_VOLUMES, math.ceil(ENOUGH_VALUES / region.count))
            measuring = replace(measuring, most_volumes=enough)
        with hushed(), without_progress():
            self._noise = Noise(table, region.like.selected([0] * len(table)), runs, region, measuring)
            self.widths = average(self._noise.widths(), geometric=True)
            if settings.acf:
                self.widths = np.full(3, self._noise.acf(float(average(self.widths, geometric=True))).fwhm)

    @staticmethod
    def if_possible(
        table: Table, runs: Sequence[int], region: Region, settings: BlurSettings
    ) -> "Check | None":
        """Return the check, or None for a series that `fwhm` would refuse."""
        try:
            return Check(table, runs, region, settings)
        except VoxwarpError:
            return None

    def local_widths(self, columns: NDArray[np.int32], axes: Sequence[int]) -> NDArray[np.float64]:
        """Return the FWHM in mm about a sample of the voxels, as the geometric mean over these axes."""
        step = max(1, self._noise.region.count // LOCAL_SAMPLE)
        widths = self._noise.local_widths(columns, step)[:, list(axes)]
        return np.exp(np.log(widths[(widths > 0).all(axis=1)]).mean(axis=1))
