"""A shim gives the real program what voxwarp does not support, and nothing else."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from fields import write_pattern, write_warp

from voxwarp.jobs.shims import SHIM_START

ANTS = "antsApplyTransforms -i anat.nii -r anat.nii"


@pytest.fixture
def call(cli):
    """Behind two folders of shims, each real program prints its words and a setting, and returns 7."""
    write_pattern(), write_warp(), cli("shims --ants shims"), cli("shims --ants more"), os.mkdir("real")
    for name in os.listdir("shims"):
        Path("real", name).write_text('#!/bin/sh\nprintf "%s|" "$@" "$AFNI_X"\nexit 7\n')
        Path("real", name).chmod(0o755)

    def run_line(line, folders=("shims", "more", "real")):
        before = set(os.listdir())
        settings = os.environ | {"PATH": ":".join(map(os.path.abspath, folders))}
        done = subprocess.run(["/bin/sh", "-c", line], env=settings, capture_output=True, text=True)
        assert before == set(os.listdir()) and len(done.stderr.splitlines()) == 1, done.stderr
        return done

    return run_line


@pytest.mark.parametrize(
    "line",
    [
        f"{ANTS} -d 2 -o out.nii",
        f"{ANTS} -e 2 -o out.nii",
        f"{ANTS} -o out.nrrd",
        f"{ANTS} -v -o CompositeTransform[out.h5]",
        "antsApplyTransforms -i a.mha -r anat.nii -o out.nii",
        "3dNwarpApply -DAFNI_X=1 -nwarp warp.nii -source anat.nii -from_a_newer_afni",
        "3dBlurToFWHM -FWHM 6 -prefix new/out -input jRandomDataset:9,9,9,9",
        "3dAllineate -base anat.nii -source anat.nii -prefix out.nii",
        "3dAllineate -1Dparam_apply p.1D -source anat.nii -prefix out.nii",
        "3dAllineate -1Dmatrix_apply m.1D -realaxes -source anat.nii -prefix out.nii",
        "3dAllineate -help",
        "3dAllineate -1Dmatrix_apply repeats.1D -source anat.nii -prefix out.nii",
        "3dClustSim -prefix out -insdat mask.nii residuals.sdat",
        "3dClustSim -DAFNI_CLUSTSIM_MEGA=YES -acf 0.6 3 9",
    ],
)
def test_what_is_not_supported_is_handed_on_unchanged(call, line):
    Path("a.mha").write_text("ObjectType = Image\nNDims = 3\n")
    Path("repeats.1D").write_text("1 2@0 1.5 0 1 0 2 2@0 1 0\n")
    done = call(line)
    assert (done.returncode, done.stdout) == (7, "|".join(line.replace("'", "").split()[1:]) + "||")
    assert "handing this call to" in done.stderr


def test_a_real_error_is_not_handed_on(call):
    done = call(f"{ANTS} -t absent.mat -o out.nii")
    assert done.returncode == 1 and "absent.mat" in done.stderr and not done.stdout


def test_a_shim_never_calls_a_shim_or_goes_round_in_a_circle(call):
    assert "no other antsApplyTransforms" in call(f"{ANTS} -d 2 -o out.nii", ("shims", "more")).stderr
    shim = Path("shims/antsApplyTransforms").read_text()
    Path("real/antsApplyTransforms").write_text(shim.replace(SHIM_START, "#!/bin/sh\nexec 2>&1\n"))
    assert "no other antsApplyTransforms" in call(f"{ANTS} -d 2 -o out.nii").stdout


def test_voxwarp_called_by_its_own_name_refuses(call):
    done = call(f"{sys.executable} -m voxwarp {ANTS} -d 2 -o out.nii")
    assert done.returncode == 1 and "not supported" in done.stderr
