"""A NIfTI header's times mean the same after resampling, whichever unit they were given in."""

import nibabel
import numpy as np
import pytest
from fields import image, noise, write_matrices

PER_SECOND = {"sec": 1, "msec": 1e3, "usec": 1e6}


@pytest.mark.parametrize("unit", PER_SECOND)
def test_times_keep_their_length(cli, unit):
    series = image(noise(1, (5, 5, 4), 3))
    header = series.header
    header.set_xyzt_units("mm", unit)
    header["pixdim"][4] = 2 * PER_SECOND[unit]
    header["toffset"] = 0.25 * PER_SECOND[unit]
    series.to_filename("bold.nii")

    cli(f"apply bold.nii -w {write_matrices(matrices=np.eye(4))} -o out.nii")
    written = nibabel.load("out.nii").header
    per_second = PER_SECOND[written.get_xyzt_units()[1]]
    assert written["pixdim"][4] / per_second == pytest.approx(2)
    assert written["toffset"] / per_second == pytest.approx(0.25)
