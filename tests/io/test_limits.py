"""Input past a limit is refused, under a 2 GB cap on memory."""

import gzip
import os
import resource
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import AFFINE, image, noise, write, write_warp

from voxwarp.grid import Grid


def header_claiming(name, padding=1000, **members):
    header = image(np.zeros((2, 2, 2, 1, 3))).header
    for key, value in members.items():
        header[key] = value
    raw = header.binaryblock + np.random.default_rng(0).bytes(padding).rjust(padding + 4, b"\0")
    Path(name).write_bytes(gzip.compress(raw, 1) if name.endswith("gz") else raw)


@pytest.fixture(autouse=True)
def inputs(isolated):
    write_warp(), write("noise.nii", noise(1, volumes=1))
    header_claiming("short.nii", dim=[5, 3000, 3000, 3000, 1, 3, 1, 1])
    header_claiming("short.nii.gz", dim=[5, 3000, 3000, 3000, 1, 3, 1, 1])
    header_claiming("large.nii", dim=[5, 700, 700, 700, 1, 3, 1, 1])
    os.truncate("large.nii", 5 << 30)
    header_claiming("singular.nii", srow_y=[0, 0, 0, 1], qform_code=0)
    header_claiming("nan.nii", srow_x=[np.nan, 0, 0, 1], qform_code=0)
    laughs = image(np.zeros((2, 2, 2, 1, 3)))
    laughs.header.extensions.append(nibabel.nifti1.Nifti1Extension(4, b'<!DOCTYPE x [<!ENTITY a "&b;&b;">]>'))
    laughs.to_filename("entity.nii")


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("funcs short.nii", "short.nii: the file is cut short"),
        ("funcs short.nii.gz", "short.nii.gz: the file is cut short"),
        ("funcs large.nii", "large.nii needs"),
        ("apply noise.nii -w warp.nii --master short.nii", "GB of memory"),
        ("funcs singular.nii", "singular.nii: the voxel-to-world affine"),
        ("funcs nan.nii", "nan.nii: the voxel-to-world affine"),
        ("funcs entity.nii", "entity.nii: its AFNI extension declares XML entities"),
        ("funcs warp.nii[0..999999999]", "selector"),
        ("apply noise.nii -w warp.nii --master warp.nii --dxyz 0.01", "GB of memory"),
        ("apply noise.nii -w warp.nii --master warp.nii --dxyz 0.00001", "dxyz"),
        ("cat warp.nii --pad 9999", "GB of memory"),
        ("cat warp.nii --pad 99999999999999", "expad"),
        ("blur noise.nii --fwhm 9 --nbhd SPHERE(1e6)", "the limit is 50"),
        pytest.param("cat " + "INV(" * 999 + "warp.nii" + ")" * 999, "nested", id="nesting"),
        pytest.param("calc &readnwarp(warp.nii)" + " &dup" * 20_000, "steps", id="endless"),
        pytest.param(
            "calc &readnwarp(warp.nii)" + " &dup &invert" * 3 + " &write(x.nii) &pop" * 9, "twice", id="clash"
        ),
    ],
)
def test_refused(line, said):
    done = subprocess.run(
        [sys.executable, "-m", "voxwarp", *line.split(), *["-o", "out.nii"] * (not line.startswith("calc"))],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30)),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and said in done.stderr and done.stderr.count("\n") == 1, done.stderr[-900:]


def test_the_limits_lie_above_real_use(cli):
    assert Grid.checked((2000, 2400, 2000), np.diag([0.1, 0.1, 0.1, 1]), "ORIG", "x").voxels > 2**33
    nibabel.Nifti2Image(np.ones((2, 2, 2, 40_000), np.float32), AFFINE).to_filename("long.nii")
    np.savetxt("motion.1D", np.tile(np.eye(4)[:3].ravel(), (40_000, 1)), "%g")
    cli("apply long.nii -w motion.1D -o out.nii --interp NN")
    assert nibabel.load("out.nii").get_fdata().sum() == 8 * 40_000
