"""The calls that AFNI's own scripts make, through the real programs and through ours.

They come from afni_proc.py, auto_warp.py, @SSwarper, sswarper2, @animal_warper and 3dttest++.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import MATRIX, centred, close, noise, pattern, places, waves, write, write_matrices

import voxwarp
from voxwarp.jobs.shims import is_shim

REAL = shutil.which("3dNwarpApply")
pytestmark = pytest.mark.skipif(not REAL or is_shim(Path(REAL)), reason="AFNI is not on PATH")

APPLY_EPI = "3dNwarpApply -master base+tlrc -dxyz 3 -source epi+orig"
ALLINEATE_EPI = "3dAllineate -base base+tlrc -input epi+orig -1Dmatrix_apply motion.aff12.1D"
TO_SUBJECT = "3dNwarpApply -overwrite -nwarp w_WARP.nii -master anat.nii"
CALLS = [
    # afni_proc.py
    f"{APPLY_EPI} -nwarp 'w_WARP.nii motion.aff12.1D' -prefix rm.epi.nomask.r01",
    f"{APPLY_EPI} -nwarp 'w_WARP.nii motion.aff12.1D blip+orig' -ainterp wsinc5 -prefix rm.epi.nomask.r01",
    f"{APPLY_EPI}'[0..3]' -nwarp 'w_WARP.nii m.aff12.1D' -interp cubic -ainterp NN -quiet -prefix rm.1",
    "3dNwarpApply -master epi+orig -source epi+orig -nwarp 'motion.aff12.1D blip+orig' -prefix volreg",
    "3dNwarpApply -master epi+orig -source epi+orig'[2]' -nwarp 'm.aff12.1D blip+orig' -prefix vr_base",
    "3dNwarpApply -quintic -nwarp blip+orig -source epi+orig -prefix pb01.r01.blip",
    "3dNwarpApply -nwarp blip+orig -source mask+orig -ainterp NN -prefix blip_med_for_masked",
    "3dNwarpApply -source seg.nii -master base+tlrc -ainterp NN -nwarp w_WARP.nii m.aff12.1D -prefix follow",
    "3dNwarpApply -source anat.nii -master base+tlrc -ainterp wsinc5 -nwarp w_WARP.nii m.aff12.1D "
    "-prefix anat_w_skull",
    f"{ALLINEATE_EPI} -mast_dxyz 3 -prefix rm.epi.nomask.r01",
    f"{ALLINEATE_EPI} -mast_dxyz 2.5 -final NN -quiet -prefix rm.epi.1.r01",
    f"{ALLINEATE_EPI} -master anat.nii -final wsinc5 -prefix follow",
    "3dAllineate -source seg.nii -master base+tlrc -final NN -1Dmatrix_apply m.aff12.1D -prefix follow",
    "3dBlurToFWHM -FWHM 9 -mask mask+orig -input errts+orig -prefix pb03.r01.blur",
    "3dBlurToFWHM -FWHM 8 -automask -input epi+orig -prefix pb03.r01.blur",
    "3dBlurToFWHM -FWHM 13 -ACF -rate 2 -mask mask+orig -input errts+orig -prefix pb03.r01.blur",
    "mkdir files_ACF; for run in 01 02; do 3dFWHMx -detrend -mask mask+orig "
    "-ACF files_ACF/out.3dFWHMx.ACF.errts.r$run.1D errts+orig'[0..20,23..$]'; done",
    "3dFWHMx -mask mask+orig -ACF out.ACF.1D -ShowMeClassicFWHM errts+orig",
    # auto_warp.py
    "3dNwarpApply -nwarp 'w_WARP.nii m.aff12.1D' -master NWARP -source anat.nii -prefix ./anat.aw.nii",
    "3dNwarpApply -nwarp w_WARP.nii -master NWARP -dxyz 3.000000 -source anat.nii -prefix ./anat.aw.nii",
    "3dNwarpApply -nwarp 'w_WARP.nii m.aff12.1D' -master base+tlrc -source anat.nii -prefix ./anat.aw.nii",
    # @SSwarper and sswarper2
    "3dNwarpCat -overwrite -warp1 'INV(w_WARP.nii)' -prefix TAL5_WARPINV.nii",
    "3dNwarpApply -echo_edu -nwarp w_WARP.nii -master anat.nii -source base+tlrc -prefix TAL5ww.nii",
    "3dNwarpApply -nwarp w_WARP.nii -master anat.nii -source seg.nii -prefix MASKO.nii -ainterp NN",
    "3dNwarpApply -echo_edu -warp 'w_WARP.nii m.aff12.1D' -source anat.nii -master base+tlrc -prefix s.nii",
    "3dNwarpCat -echo_edu -warp1 w_WARP.nii -warp2 w_WARP.nii -prefix anatQQ_WARP.nii",
    "3dNwarpApply -nwarp 'INV(m.aff12.1D)  INV(w_WARP.nii)' -ainterp NN -master anat.nii "
    "-source 'seg.nii[0]' -prefix m.nii",
    # @animal_warper
    "3dNwarpCat -echo_edu -warp1 w_WARP.nii -warp2 m.aff12.1D -prefix osh2base_WARP.nii.gz",
    "3dNwarpCat -echo_edu -iwarp -warp2 m.aff12.1D -warp1 w_WARP.nii -space NMT2 -prefix back_WARP.nii.gz",
    "3dNwarpApply -overwrite -prefix warp2std.nii.gz -nwarp w_WARP.nii -source anat.nii -master base+tlrc",
    f"{TO_SUBJECT} -ainterp NN -short -source seg.nii -prefix mask_in_orig.nii.gz",
    f"{TO_SUBJECT} -short -ainterp wsinc5 -source base+tlrc -prefix template_in_orig.nii.gz",
    # 3dttest++
    "3dFWHMx -input errts+orig -acf resid.ACF.out -mask mask+orig | tail -1",
    "3dFWHMx -input errts+orig -acf resid.ACF.out | tail -1",
    # Variations
    "3dAllineate -1Dmatrix_apply IDENTITY -master epi+orig -final NN -prefix out.nii seg.nii",
    "3dcalc -a seg.nii -expr '30*a' -prefix s; 3dAllineate -1Dmatrix_apply m.aff12.1D -prefix out s+orig",
    "3dAllineate -1Dmatrix_apply 'motion.aff12.1D{2}' -base epi+orig -master SOURCE -float -NN "
    "-prefix out.nii seg.nii",
    "3dAllineate -1Dmatrix_apply '1D: 1 0 0 3 0 1 0 -2 0 0 1 1' -newgrid 1.5 -prefix out anat.nii",
    "3dNwarpApply -nwarp 'w_WARP.nii m.aff12.1D' -source anat.nii -prefix new/out -wprefix whole",
    "3dNwarpApply -nwarp w_WARP.nii -source 'seg.nii<1..2>' 'an*.nii' -ainterp NN",
    "3dNwarpCat -space MNI -prefix back 'INV(blip+orig)'",
    "3dNwarpCat -prefix m.aff12.1D 'INV(m.aff12.1D)'; cat m.aff12.1D",
    "for n in 1 2; do AFNI_DECONFLICT=YES 3dNwarpFuncs -all -prefix f.nii w_WARP.nii; done",
    "AFNI_AUTOGZIP=YES 3dNwarpApply -nwarp w_WARP.nii -source seg.nii anat.nii -ainterp NN -prefix a b",
    "3dNwarpXYZ -nwarp 'w_WARP.nii m.aff12.1D' \"1D: 10 -7 3'\"",
    "3dFWHMx -1difMOM -ShowMeClassicFWHM -acf NULL errts+orig",
    "3dFWHMx errts+orig; 3dFWHMx -detrend -out widths.1D -detprefix flat 'errts+orig errts+orig'",
]


def write_inputs():
    def still_at_the_faces(shape, affine):
        inward = np.minimum(np.indices(shape), np.reshape(shape, (3, 1, 1, 1)) - 1 - np.indices(shape))
        taper = (np.sin(np.pi / 2 * np.clip((inward - 2) / 9, 0, 1)) ** 2).prod(axis=0)
        return (waves(places(shape, affine)) * taper[..., None])[:, :, :, None]

    def head(at):
        return pattern(at) * np.exp(-((np.linalg.norm(at, axis=-1) / 22) ** 4))

    anat, epi, warp = (
        (shape, centred(shape, size)) for shape, size in (((36, 38, 34), 2), ((28,) * 3, 3), ((46,) * 3, 2))
    )
    write("anat.nii", head(places(*anat)), anat[1])
    write("seg.nii", (head(places(*anat)) // 35).astype(np.int16), anat[1])
    write("w_WARP.nii", still_at_the_faces(*warp), warp[1], space=4)
    write_matrices("m.aff12.1D"), write_matrices("motion.aff12.1D", [MATRIX, np.eye(4)] * 6)
    for prefix, data, affine, space in (
        ("base", head(places(*anat)), anat[1], 4),
        ("blip", still_at_the_faces(*epi) * [0, 1, 0], epi[1], 1),
        ("epi", head(places(*epi))[..., None] * (10 + 0.1 * noise(0.8, epi[0], 12)), epi[1], 1),
        ("errts", noise(0.7, epi[0], 36) + 0.6 * noise(2.5, epi[0], 36, seed=1), epi[1], 1),
        ("mask", 1.0 * (np.linalg.norm(places(*epi), axis=-1) < 36), epi[1], 1),
    ):
        voxwarp.save(voxwarp.load(write("made.nii", data, affine, space)), prefix)


def outcome(call, folder, programs):
    shutil.copytree("inputs", folder)
    path = {"PATH": f"{programs}:{os.environ['PATH']}"}
    done = subprocess.run(
        ["sh", "-ec", call], cwd=folder, env=os.environ | path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    names = {str(file.relative_to(folder)) for file in Path(folder).rglob("*")} - set(os.listdir("inputs"))
    # AFNI draws its picture with programs that a small installation lacks.
    return done.stdout, sorted(name for name in names if not name.endswith(".png"))


@pytest.mark.parametrize("call", CALLS)
def test_a_script_sees_no_difference(cli, call):
    os.mkdir("inputs"), os.chdir("inputs"), write_inputs(), os.chdir(".."), cli("shims shims")
    ours, theirs = outcome(call, "ours", Path("shims").absolute()), outcome(call, "theirs", Path(REAL).parent)
    number = r"(?<![\w.])-?\d+\.?\d*(?:e-?\d+)?(?![\w.])"
    assert (
        ours[1] == theirs[1] and re.sub(number, "", ours[0]).split() == re.sub(number, "", theirs[0]).split()
    )
    assert ours[0].count("\n") == theirs[0].count("\n")
    found, expected = (np.array(re.findall(number, text), float) for text, _ in (ours, theirs))
    if "3dBlurToFWHM" in call and len(expected) >= 4 and expected[-4] > 0.99:
        # The manual lists this: where the ACF is all Gaussian, AFNI's c changes from one run to the next.
        found, expected = np.delete(found, -2), np.delete(expected, -2)
    np.testing.assert_allclose(found, expected, 5e-3, 1e-4)
    for name in ours[1]:
        if name.endswith((".HEAD", ".nii", ".nii.gz")):
            mine, real = (nibabel.load(f"{folder}/{name}") for folder in ("ours", "theirs"))
            assert (mine.shape, mine.get_data_dtype()) == (real.shape, real.get_data_dtype())
            close(mine.affine, real.affine, 1e-3)
            differs = np.abs(mine.get_fdata() - real.get_fdata()) > 0.02 * np.abs(real.get_fdata()).max()
            inner = np.s_[3:-3, 3:-3, 3:-3]  # the manual lists what differs beyond a warp's faces
            assert differs[inner].mean() < 0.003
        elif name.endswith((".1D", ".out")):
            close(*(np.loadtxt(f"{folder}/{name}") for folder in ("ours", "theirs")), 5e-3)
