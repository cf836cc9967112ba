"""The clustsim command, its function, and the recipe that ends in equal thresholds."""

import json

import numpy as np
import pytest
from fields import centred, close, noise, write
from PIL import Image

import voxwarp

BOX = (30, 32, 28)
CUBES = centred(BOX, 3)
QUICK = "--pthr 0.001,0.01 --athr 0.1 --athr 0.05 --iterations 300"
SITES = [(0.5, 2, 9), (0.98, 3, 4), (0.75, 2.5, 6)]


def ball_in(box):
    return np.linalg.norm((np.moveaxis(np.indices(box), 0, -1) + 0.5) / box - 0.5, axis=-1) < 0.46


BALL = ball_in(BOX)


def with_acf(acf, seed, box=BOX):
    a, b, c = acf
    axes = np.meshgrid(*(3 * np.minimum(np.arange(n), n - np.arange(n)) for n in box), indexing="ij")
    r = np.linalg.norm(axes, axis=0)
    gain = np.sqrt(np.fft.rfftn(a * np.exp(-(r**2) / (2 * b * b)) + (1 - a) * np.exp(-r / c)).real.clip(0))
    white = np.fft.rfftn(np.random.default_rng(seed).standard_normal((40, *box)), axes=(1, 2, 3))
    return np.moveaxis(np.fft.irfftn(white * gain, box, axes=(1, 2, 3)), 0, -1)


@pytest.fixture(autouse=True)
def mask(isolated):
    write("mask.nii", np.uint8(BALL), CUBES)


def test_the_text_the_json_and_python_agree(cli):
    line = f"clustsim --acf 0.7 3 6 --mask mask.nii --nn 2 --sided 1-sided --seed 4 {QUICK}"
    found = json.loads(cli(f"{line} --json --plot table.png").out)
    assert (found["pthr"], found["athr"], found["voxels"]) == ([0.01, 0.001], [0.1, 0.05], BALL.sum())
    assert found["sizes"] == found["tables"]["NN2_1sided"]["sizes"] != found["tables"]["NN1_1sided"]["sizes"]
    assert Image.open("table.png").width > 500
    *_, last = cli(line).out.replace("(", "").replace(")", "").splitlines()
    expected = np.ravel([found["sizes"][1], found["errors"][1]], order="F")
    close(np.array(last.split(), float), [0.001, *expected], 0.101)
    assert float(last.split()[1]) >= found["sizes"][1][0]
    options = {"pthr": np.array([0.01, 0.001]), "athr": (0.1, 0.05), "iterations": 300, "seed": 4}
    result = voxwarp.clustsim(acf=[0.7, 3, 6], mask="mask.nii", nn=2, sided="1sided", **options)
    assert result.sizes.tolist() == found["sizes"] and result.errors.tolist() == found["errors"]


def test_the_empty_margin_of_a_mask_changes_nothing():
    options = {"acf": (0.7, 3, 6), "athr": 0.1, "iterations": 100}
    padded = voxwarp.clustsim(mask=(np.pad(BALL, 9), CUBES), **options)
    assert np.array_equal(padded.sizes, voxwarp.clustsim(mask="mask.nii", **options).sizes)


def test_subjects_are_measured_as_fwhm_does_and_averaged(cli):
    names = [write(f"s{n}.nii", 500 + with_acf((0.7, b, 6), n), CUBES) for n, b in enumerate((3, 3.4))]
    found = json.loads(cli(f"clustsim s?.nii --mask mask.nii {QUICK} --json").out)
    for subject, name, b in zip(found["subjects"], names, (3, 3.4), strict=True):
        own = [subject["acf"][key] for key in "abc"]
        assert subject["name"] == name and tuple(own) == voxwarp.fwhm(name, mask="mask.nii", detrend=True).acf
        close(own[1], b, 0.15)
    close(found["acf"]["fwhm"], np.mean([one["acf"]["fwhm"] for one in found["subjects"]]), 0.05)
    acf = " ".join(repr(found["acf"][key]) for key in "abc")
    assert (
        json.loads(cli(f"clustsim --acf {acf} --mask mask.nii {QUICK} --json").out)["sizes"] == found["sizes"]
    )
    assert all(word in cli(f"clustsim s0.nii s1.nii {QUICK}").out for word in ("s0.nii:", "s1.nii:", "mean:"))


def test_without_a_mask_the_voxels_are_those_that_all_subjects_cover(cli):
    write("a.nii", noise(1, BOX) * BALL[..., None], CUBES)
    write("b.nii", noise(1.6, BOX) * (np.arange(30) < 20)[:, None, None, None], CUBES)
    said = cli(f"clustsim a.nii b.nii {QUICK} --json", warns="ACF widths run from")
    assert json.loads(said.out)["voxels"] == BALL[:20].sum() and "give the analysis's --mask" in said.err


@pytest.mark.parametrize(
    ("words", "refusal"),
    [
        ("--mask mask.nii", "give either"),
        ("a.nii --acf 0.5 3 6", "give either"),
        ("--acf 0.5 3 6", "needs a --mask"),
        ("--acf 3 0.5 6 --mask mask.nii", "weight from 0 to 1"),
        ("--acf 0.5 nan 6 --mask mask.nii", "weight from 0 to 1"),
        ("--acf 0.5 3 90000 --mask mask.nii", "too smooth"),
        ("--acf 0.5 3 6 --mask empty.nii", "is empty"),
        ("a.nii --pthr 5", "at most 0.5"),
        ("a.nii --pthr ''", "write probabilities"),
        ("a.nii --pthr 0.01 0.001", "by commas"),
        ("a.nii --nn 6", "1, 2 or 3"),
        ("a.nii --seed -1", "--seed must"),
        ("a.nii --iterations 5", "--iterations must"),
        ("a.nii other.nii", "other.nii: its grid"),
        ("a.nii other.nii --mask mask.nii", "is not that of other.nii"),
    ],
)
def test_bad_input_is_refused(cli, words, refusal):
    (
        write("a.nii", noise(1, BOX), CUBES),
        write("other.nii", noise(1)),
        write("empty.nii", np.zeros(BOX), CUBES),
    )
    cli(f"clustsim {words}", fails=refusal)


def test_too_few_fields_or_volumes_get_a_warning(cli):
    cli("clustsim --acf 0.5 3 6 --mask mask.nii --iterations 100", warns="which needs 1000")
    cli(f"clustsim {write('z.nii', noise(1, BOX, 1), CUBES)} {QUICK}", warns="too few volumes")


def thresholds_after(**goal):
    brain = ball_in((48, 54, 45))
    blurred = (voxwarp.blur((with_acf(acf, 0, brain.shape), CUBES), mask=brain, **goal) for acf in SITES)
    options = {"mask": brain, "pthr": 0.001, "athr": 0.05, "iterations": 2000}
    return np.array([voxwarp.clustsim(one, **options).sizes.item() for one in blurred])


def test_one_acf_width_gives_sites_equal_thresholds_and_one_classic_width_does_not():
    equal, unequal = thresholds_after(fwhm=16, acf=True), thresholds_after(fwhm=11)
    close(equal / equal.mean(), 1, 0.1)
    assert unequal.max() > 1.3 * unequal.min()


def test_a_small_mask_cannot_show_the_acf(cli):
    write("spot.nii", np.uint8(np.indices(BOX).max(axis=0) < 5), CUBES)
    cli(f"clustsim {write('a.nii', noise(1, BOX), CUBES)} --mask spot.nii {QUICK}", warns="too small")
