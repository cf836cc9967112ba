"""The 3dClustSim spelling, against what AFNI 26.2.03's own program printed for the same command lines."""

import base64
import os
import shutil
import subprocess
import zlib
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import close, write

SMALL = "3dClustSim -nxyz 16 16 16 -acf 0.9 1.5 2"
RECORDED = "3dClustSim -BALL -nxyz 24 22 20 -dxyz 3.5 3.5 4 -pthr 0.02 0.002 -athr 0.05"
# From 50,000 fields. For 1-sided, 2-sided and bi-sided: both rows of NN1, of NN2 and of NN3.
AFNIS_SIZES = {
    "-acf 0.4 3 7": [
        [33.1, 6.7, 44.4, 7.6, 49.2, 7.9],
        [22.5, 5.7, 27.9, 6.4, 30.1, 6.5],
        [22.5, 5.7, 27.8, 6.4, 30.0, 6.5],
    ],
    "-fwhmxyz 7 5 0": [
        [13.1, 5.0, 15.5, 5.1, 16.6, 5.1],
        [10.7, 4.5, 12.7, 4.6, 13.8, 4.7],
        [10.1, 4.5, 11.2, 4.6, 11.6, 4.6],
    ],
}
AFNIS_HEADER = """\
# bi-sided thresholding
# Grid: 30x28x26 4.00x4.00x4.00 mm^3 (6187 voxels in mask)
#
# CLUSTER SIZE THRESHOLD(pthr,alpha) in Voxels
# -NN 2  | alpha = Prob(Cluster >= given size)
#  pthr  | .05000 .01000
# ------ | ------ ------
"""
AFNI_PROC = "3dClustSim -both -mask mask.nii -acf 0.7 3 5 -iter 2000 -cmd c.cmd -prefix files/CS"


@pytest.fixture
def mask():
    inside = ((np.indices((30, 28, 26)) - 13) ** 2).sum(axis=0) < 130
    write("mask.nii", np.uint8(inside), np.diag([4, 4, 4, 1])), os.mkdir("files")
    return inside


def table(text):
    return np.loadtxt(text.splitlines(), ndmin=2)


@pytest.mark.parametrize("noise", AFNIS_SIZES)
def test_the_nine_tables_are_afnis(cli, noise):
    printed = cli(f"{RECORDED} {noise} -iter 20000", warns="too low").out
    ratios = table(printed)[:, 1] / np.ravel(AFNIS_SIZES[noise])
    close(ratios, 1, 0.035), close(ratios.mean(), 1, 0.015)


def test_afni_procs_call_writes_afnis_files(cli, mask):
    for _ in range(2):  # the second run replaces the first's files
        cli(f"{AFNI_PROC} -pthr 0.00005 0.01 -athr 0.05 0.01")
    assert len(os.listdir("files")) == 19
    text = Path("files/CS.NN2_bisided.1D").read_text()
    assert AFNIS_HEADER in text and [line[:10] for line in text.splitlines()[-2:]] == [
        " 0.010000 ",
        " 5.000e-5 ",
    ]
    head, _, body = Path("files/CS.NN2_bisided.niml").read_text().partition(">")
    for attribute in ('ni_type="2*float"', 'ni_dimen="2"', 'pthr="0.01,5e-05"', 'mask_count="6187"'):
        assert attribute in head
    close(table(body.partition("<")[0]), table(text)[:, 1:], 0.051)
    encoded, _, count = Path("files/CS.mask").read_text().rpartition("===")
    bits = np.unpackbits(
        np.frombuffer(zlib.decompress(base64.b64decode(encoded)), np.uint8), bitorder="little"
    )
    assert int(count) == mask.size and np.array_equal(bits[: mask.size], mask.ravel("F"))
    words = Path("c.cmd").read_text().split()
    assert words[:4] == ["3drefit", "-atrstring", "AFNI_CLUSTSIM_NN1_1sided", "file:files/CS.NN1_1sided.niml"]
    assert len(words) == 31 and all(os.path.isfile(word[5:]) for word in words[3::3])


@pytest.mark.skipif(not shutil.which("3drefit"), reason="AFNI is not on PATH")
def test_3drefit_attaches_the_tables(cli, mask):
    cli(AFNI_PROC)
    subprocess.run([*Path("c.cmd").read_text().split(), "mask.nii"], check=True)
    attached = nibabel.load("mask.nii").header.extensions[0].get_content()
    assert attached.count(b'atr_name="AFNI_CLUSTSIM_') == 10 and attached.count(b"&lt;3dClustSim_NN") == 9


@pytest.mark.parametrize(
    ("options", "shape"),
    [
        ("", (9, 4)),
        ("-LOTS", (29, 10)),
        ("-pthr LOTS -athr 0.05", (29, 1)),
        ("-LOTS -pthr 0.01", (1, 10)),
        ("-MEGA -iter 4000", (38, 22)),
    ],
)
def test_the_lists_of_thresholds(cli, options, shape):
    rows = table(cli(f"{SMALL} -iter 2000 -nodec {options}").out)
    assert rows.shape == (9 * shape[0], 1 + shape[1]) and (rows[:, 1:] % 1 == 0).all()
    first = rows[: shape[0]]
    assert (np.diff(first, axis=0) <= 0).all() and (np.diff(first[:, 1:], axis=1) >= 0).all()


def test_a_seed_repeats_and_zero_asks_for_a_fresh_one(cli):
    def sizes(options):
        return table(cli(f"{SMALL} -iter 2000 {options}").out).tolist()

    assert sizes("-seed 5") == sizes("-DAFNI_RANDOM_SEEDVAL=5") != sizes("")
    assert sizes("-seed 0") != sizes("-seed 0")


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ("-iter 10", "raised to 2000"),
        ("-iter 2000 -pthr 0.01 -LOTS", "put -pthr last"),
        ("-iter 2000 -fwhm 6", "-acf replaces -fwhm"),
        ("-iter 2000 -acf 0.6 5 9", "small for noise this smooth"),
    ],
)
def test_what_afni_overrules_gets_a_warning(cli, options, warning):
    cli(f"{SMALL} {options}", warns=warning)


@pytest.mark.parametrize(
    ("options", "refusal"),
    [("-nxyz 0 5 5", "-nxyz needs"), ("-dxyz 3 3", "three numbers"), ("-athr 0.7", "at most 0.5")],
)
def test_bad_options_are_refused(cli, options, refusal):
    cli(f"{SMALL} {options}", fails=refusal)
