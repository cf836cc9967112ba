"""Each computing command from end to end, on every backend, against the numpy one."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
from fields import (
    MATRIX,
    SHAPE,
    close,
    noise,
    read,
    write,
    write_group,
    write_matrices,
    write_pattern,
    write_warp,
)

BOX = (14, 13, 12)
COMMANDS = [
    "calc &readnwarp(warp.nii) &dup &sqrtpair &compose &sum(2,-1) &read4x4(m.1D) &compose &write(out.nii)",
    "calc &identwarp(anat.nii) &readpoly(poly.1D) &scale(0.5) &apply(anat.nii,out.nii) --ainterp cubic",
    "funcs warp.nii m.1D --all --log-jacobian -o out.nii",
    "apply series.nii -w warp.nii -w motion.1D --modulate --dxyz 4 -o out.nii",
    "apply series.nii -w motion.1D -w warp.nii --modulate --interp linear -o out.nii",
    "apply complex.nii -w warp.nii --inverse --interp quintic -o out.nii",
    "apply anat.nii -w warp.nii --short --ainterp NN -o out.nii",
    "cat INV(warp.nii) AP:0.01:anat.nii FAC:1,0,2:warp.nii IDENT(anat.nii) m.1D --interp quintic -o out.nii",
    "xyz points.1D -w warp.nii --inverse",
    "adjust s0.nii s1.nii --out-dir new --source anat.nii --source anat.nii --mean out.nii",
    "blur noise.nii --fwhm 6 --temper -o out.nii --save-steps step.nii",
    "blur noise.nii --fwhm 8 --acf --no-detrend --unif -o out.nii",
    "blur noise.nii --fwhm 6 --planar --nbhd RECT(-2,-2,-1) --blurmaster noise.nii[0..2] -o out.nii",
    "blur noise.nii --add 4,5,0 --mask noise.nii[0] --preserve -o out.nii",
    "fwhm noise.nii --unif --local out.nii",
    "fwhm noise.nii --estimator 2difMAD",
    "convert warp.nii --to fsl --source anat.nii -o out.nii",
    "check anat.nii -w IDENT(anat.nii) --master anat.nii --json",
    "inspect warp.nii --plot out.png --underlay anat.nii",
]
BY_NUMPY = {}  # each command's result, which is slow to get and serves every other backend


@pytest.mark.parametrize("line", COMMANDS)
def test_command(compiled, cli, line):
    write_warp(), write_pattern(), write_matrices(), write_group(2)
    write_matrices("motion.1D", [np.eye(4), MATRIX])
    write("series.nii", noise(1, SHAPE, 2))
    write("complex.nii", (noise(1, SHAPE, 2) @ [1, 1j]).astype(np.complex64))
    write("noise.nii", noise(0.7, BOX, 17))
    Path("points.1D").write_text("1 2 3\n-4 5 -6\n")
    Path("poly.1D").write_text("1 2 0.3 4 5 6 1 1.1 0.9 0 0.1 0")

    def result_on(device):
        printed = cli([*line.split(), "--device", device, "--overwrite"]).out
        numbers = np.array(re.findall(r"-?\d+\.\d+(?:e-\d+)?", printed), float)
        return np.array(read("out.nii")) if os.path.exists("out.nii") else numbers

    found = result_on(os.environ["VOXWARP_DEVICE"])
    if line not in BY_NUMPY:
        BY_NUMPY[line] = result_on("numpy")
    close(found, BY_NUMPY[line], 3e-4 * np.abs(BY_NUMPY[line]).max())
