"""blur --add and 3dBlurInMask: against the definition of a width, and against AFNI where it is on PATH."""

import os
import shutil
import subprocess

import nibabel
import numpy as np
import pytest
from fields import centred, close, noise, read, write

import voxwarp

BOX = (25, 23, 21)
SPACING = np.array([2, 2.5, 3])
AFFINE = centred(BOX, SPACING)


def labels():
    """Two that touch, one that is small, and a lone voxel."""
    values = np.zeros(BOX, np.int16)
    values[2:12, 3:20, :15], values[12:20, 3:20, 4:], values[22:24, :2, :2], values[0, 0, 0] = 1, 7, 3, 1
    return values


@pytest.mark.parametrize("add", [5, (6, 0, 4)])
def test_a_point_spreads_to_the_width_that_was_asked_for(backend, add):
    point, centre = np.zeros(BOX), np.array(BOX) // 2
    point[tuple(centre)] = 1
    out = voxwarp.blur((point, AFFINE), add=add).numpy()
    offsets = (np.moveaxis(np.indices(BOX), 0, -1) - centre) * SPACING
    close(np.sqrt(8 * np.log(2) * np.einsum("xyz,xyzc->c", out, offsets**2)), add, 1e-3)


def test_nothing_crosses_a_label_and_each_keeps_its_sum(backend, cli, monkeypatch):
    monkeypatch.setattr("voxwarp.volume.BATCH_BYTES", 1)
    parts = labels()
    data = noise(0, BOX, 5) + 100 * parts[..., None] + 5
    write("in.nii", data, AFFINE), write("labels.nii", parts, AFFINE)
    cli("blur in.nii --add 8 --mask labels.nii --each-label -o out.nii")
    out = read("out.nii")
    for label in (1, 3, 7):
        close(out[parts == label].mean(axis=0, dtype=float), data[parts == label].mean(axis=0), 1e-3)
    assert out[parts == 7].std() < 0.2 and not out[parts == 0].any()
    said = cli("blur in.nii --add 8 8 8 --mask labels.nii --preserve -o one.nii").err
    assert "--each-label" in said and read("one.nii")[11, 10, 10, 0] > 200
    close(read("one.nii")[parts == 0], data[parts == 0], 1e-5)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("", "either --fwhm"),
        ("--add 4 --fwhm 6", "either --fwhm"),
        ("--add 4,4", "one FWHM in mm or three"),
        ("--add -4", "none negative"),
        ("--add wide", "--add wide"),
        ("--add 0", "over 0 mm"),
        ("--add 9e5", "steps"),
        ("--add 4 --temper", "--temper steers"),
        ("--add 4 --blurmaster in.nii", "--blurmaster steers"),
        ("--add 4 --each-label", "needs a --mask"),
        ("--fwhm 6 --preserve", "--preserve goes with --add"),
    ],
)
def test_refusals(cli, options, said):
    cli(f"blur {write('in.nii', noise(0, BOX, 2), AFFINE)} -o out.nii {options}", fails=said)


def test_afnis_spelling_drops_specks_and_keeps_int16(cli):
    write("in.nii", np.int16(500 + 50 * noise(0, BOX, 2)), AFFINE), write("labels.nii", labels(), AFFINE)
    cli("3dBlurInMask -FWHM 6 -Mmask labels.nii -prefix out.nii in.nii")
    out = read("out.nii")
    assert out.dtype == np.int16 and out[5, 5, 5].all() and not out[0, 0, 0].any() and not out[22:].any()


@pytest.mark.skipif(not shutil.which("3dBlurInMask"), reason="needs AFNI")
@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize(
    "options",
    [
        "-FWHM 6",
        "-FWHM 5 -mask labels.nii -float",
        "-preserve -FWHM 7.5 -Mmask labels.nii",
        "-FWHMxyz 4 0 9 -Mmask labels.nii",
        "-preserve -FWHM 4 -automask",
        "-FWHMdset widths.nii -mask labels.nii",
    ],
)
def test_it_gives_afnis_numbers(cli, options, dtype):
    data = (50 + 900 * (labels() > 0)[..., None] + 20 * noise(0, BOX, 3)).astype(dtype)
    write("in.nii", data, AFFINE), write("labels.nii", labels(), AFFINE)
    write("widths.nii", 4 + 2.5 * noise(3, BOX, 1)[..., 0], AFFINE)
    os.environ["OMP_NUM_THREADS"] = "1"  # AFNI's threads share one count of a label's voxels
    subprocess.run(f"3dBlurInMask {options} -prefix afni.nii in.nii".split(), check=True, capture_output=True)
    cli(f"3dBlurInMask {options} -prefix out.nii in.nii")
    ours, afnis = nibabel.load("out.nii"), nibabel.load("afni.nii")
    assert (ours.shape, ours.get_data_dtype()) == (afnis.shape, afnis.get_data_dtype())
    gaps = np.abs(ours.get_fdata() - afnis.get_fdata())
    assert gaps.max() <= 1 and (gaps > 0.01).mean() <= 1e-3 * (afnis.get_data_dtype() == np.int16)
