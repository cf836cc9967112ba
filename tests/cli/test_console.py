import sys

import pytest
from fields import SHAPE, centred, noise, write, write_warp


@pytest.mark.parametrize(
    ("line", "shown"),
    [
        ("apply noise.nii -w warp.nii --master warp.nii", "100% noise.nii"),
        ("blur noise.nii --fwhm 5", "of 5 mm"),
        ("blur noise.nii --fwhm 5", "reading"),
        ("blur noise.nii --fwhm 5", "detrending"),
    ],
)
def test_progress_shows_only_on_a_terminal_and_not_when_quiet(cli, monkeypatch, line, shown):
    write("noise.nii", noise(0.6, SHAPE, 30), centred(spacing=2)), write_warp()
    assert "\r" not in cli(f"{line} -o piped.nii").err
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: True)
    assert shown in cli(f"{line} -o shown.nii").err
    assert shown not in cli(f"{line} -o quiet.nii --quiet").err
