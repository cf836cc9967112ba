"""What `blur` says it reached is what `fwhm` then measures: in thin masks, with holes, and across runs."""

import json
import re

import numpy as np
import pytest
from fields import centred, close, noise, read, write
from PIL import Image

import voxwarp
from voxwarp.smoothing.neighbourhood import parse_neighbourhood, voxel_count

BOX = (30, 30, 30)
CUBES = centred(BOX, 4)
INDEX = np.moveaxis(np.indices(BOX), 0, -1)
BALL = np.linalg.norm(INDEX - 14.5, axis=-1) < 14.5
MASKS = {
    "ribbon": BALL & (np.abs(noise(1.5, BOX, 1, seed=3)[..., 0]) < 0.45),
    "slab": np.abs(INDEX[..., 2] - 14.5) < 2,
    "holes": BALL & (np.random.default_rng(2).random(BOX) > 0.3),
}


def classic_width(values, inside, spacing=4):
    """Of one map, from the differences of all neighbours inside."""
    ratios = []
    for axis in range(3):
        own, mask = np.moveaxis(values, axis, 0), np.moveaxis(inside, axis, 0)
        ratios.append(np.diff(own, axis=0)[mask[1:] & mask[:-1]].var() / (2 * values[inside].var()))
    return np.cbrt(np.prod(spacing * np.sqrt(-2 * np.log(2) / np.log1p(-np.array(ratios)))))


@pytest.mark.parametrize("volumes", [1, 20, 40])
@pytest.mark.parametrize(("acf", "goal", "limit"), [(False, 10, 0.03), (True, 15, 0.05)])
@pytest.mark.parametrize("mask", MASKS)
def test_a_thin_mask_reaches_the_goal(cli, mask, acf, goal, limit, volumes):
    write("in.nii", noise(0.55, BOX, volumes), CUBES), write("mask.nii", np.uint8(MASKS[mask]), CUBES)
    said = cli(f"blur in.nii --mask mask.nii --fwhm {goal} {'--acf' * acf} -o out.nii").err
    found = voxwarp.fwhm("out.nii", mask="mask.nii", **({"detrend": True} if volumes > 1 else {}))
    width = found.acf_fwhm if acf else found.combined
    close(width / goal, 1, limit)
    close(float(re.search(r"FWHM ([\d.]+) mm", said)[1]) / width, 1, 0.005)


def test_afnis_spelling_warns_of_its_miss_in_a_ribbon_but_not_in_a_ball(cli):
    write("in.nii", noise(0.55, BOX, 40), CUBES)
    write("ribbon.nii", np.uint8(MASKS["ribbon"]), CUBES), write("ball.nii", np.uint8(BALL), CUBES)
    cli("3dBlurToFWHM -q -FWHM 10 -mask ribbon.nii -prefix a.nii in.nii", warns="but the result measures")
    cli("3dBlurToFWHM -FWHM 10 -mask ball.nii -prefix b.nii in.nii")
    assert (np.asarray(Image.open("3dFWHMx.1D.png"))[36:52] < 128).any()  # the title's line about the goal


@pytest.mark.parametrize("mask", [None, BALL])
def test_zeros_within_a_signed_map_are_values(mask):
    values = noise(0.55, BOX, 1)[..., 0] * BALL
    inner = np.linalg.norm(INDEX - 14.5, axis=-1) < 12.5
    values[(inner if mask is None else BALL) & (np.abs(values) < 0.06)] = 0
    out = voxwarp.blur((values, CUBES), 10, mask=mask).numpy()
    assert np.array_equal(out != 0, BALL)
    close(classic_width(out, BALL), 10, 0.3)
    close(voxwarp.fwhm((values, CUBES), mask=mask).combined, classic_width(values, BALL), 0.01)


def test_a_map_of_grey_matter_keeps_its_background():
    out = voxwarp.blur((noise(0.55, BOX, 1)[..., 0] * MASKS["ribbon"], CUBES), 8).numpy()
    assert (out[~MASKS["ribbon"]] != 0).mean() < 0.01


def test_blur_and_fwhm_both_leave_out_the_air():
    raw = np.where(BALL[..., None], 900 + 9 * noise(0.8, BOX, 32), 20 + 4 * noise(0, BOX, 32))
    assert (
        voxwarp.fwhm((raw, CUBES), detrend=True).classic
        == voxwarp.fwhm((raw, CUBES), detrend=True, mask=BALL).classic
    )


def two_runs(volumes):
    first, second = 1000 + 10 * noise(0.6, BOX, volumes), 1000 + 10 * noise(0.6, BOX, volumes + 3, seed=1)
    second += 30 * noise(2.5, BOX, 1, seed=2)
    write("run1.nii", first, CUBES), write("run2.nii", second, CUBES)
    return write("both.nii", np.concatenate([first, second], axis=3), CUBES)


@pytest.mark.parametrize(
    ("volumes", "line"),
    [
        (40, "run*.nii"),
        (12, "run*.nii"),
        (40, "run*.nii --no-detrend"),
        (40, "run*.nii --detrend-input"),
        (40, "both.nii --blurmaster run*.nii"),
        (40, "'both.nii[0..39] both.nii[40..$]'"),
    ],
)
def test_each_run_is_detrended_by_itself(cli, volumes, line):
    two_runs(volumes)
    said = cli(f"blur {line} --fwhm 10 -o out.nii").err
    assert ("that width is the noise's" in said) == ("detrend-input" in line)
    first = read("out.nii")[..., :volumes].astype(float)
    first -= first.mean(axis=3, keepdims=True)
    if "detrend-input" in line:
        close(voxwarp.fwhm(f"out.nii[0..{volumes - 1}]", detrend=True).combined, 10, 0.3)
    else:
        close(np.mean([classic_width(volume, np.ones(BOX, bool)) for volume in first.T]), 10, 0.3)


def test_fwhm_takes_runs_apart_and_a_jump_in_one_file_is_found(cli):
    two_runs(40)
    for options in ({"detrend": True}, {"demed": True}, {"detrend": 2}):
        close(
            voxwarp.fwhm("run*.nii", **options).combined / voxwarp.fwhm("run1.nii", **options).combined,
            1,
            0.01,
        )
    cli("fwhm both.nii --detrend", warns="jumps at volume 40")
    cli("blur both.nii --fwhm 9 -o a.nii", warns="FILE[0..39] FILE[40..$]")
    cli("3dBlurToFWHM -q -FWHM 9 -nbhd NULL -prefix b.nii run*.nii", warns="jumps at volume 40")


def test_spikes_drifts_and_louder_stretches_are_not_jumps(cli):
    data = noise(0.6, BOX, 60) + np.linspace(0, 4, 60) * noise(2, BOX, 1, seed=1)
    data[..., 20] += 9 * noise(2, BOX, 1, seed=2)[..., 0]
    data[..., 40:] += 3 * noise(0.6, BOX, 20, seed=3)
    cli(f"fwhm {write('in.nii', data, CUBES)} --detrend")


@pytest.mark.parametrize("thickness", [9, 0.45])
@pytest.mark.parametrize(("volumes", "side"), [(1, 64), (30, 30)])
def test_local_widths_have_no_bias(thickness, volumes, side):
    box = (side, side, side)
    mask = np.abs(noise(1.5, box, 1, seed=3)[..., 0]) < thickness
    found = voxwarp.fwhm((noise(1.7, box, volumes), CUBES), mask=mask, local=True)
    local = found.local.numpy()
    close(np.median(local[local > 0]) / found.combined, 1, 0.03)


def test_a_blur_reports_local_widths_about_its_goal(cli):
    said = cli(f"blur {write('in.nii', noise(0.6, BOX, 30), CUBES)} --fwhm 14 -o out.nii").err
    low, high = map(float, re.search(r"between ([\d.]+) and ([\d.]+) mm", said).groups())
    assert low < 14 < high


@pytest.mark.parametrize(("kind", "volume"), [("RHDD", 2), ("TOHD", 4)])
def test_the_polyhedra_have_their_volumes_and_steer_a_blur(cli, kind, volume):
    close(
        voxel_count(parse_neighbourhood(f"{kind}(30.3)", np.array([1, 1.1, 0.9]), None)) * 0.99 / 30.3**3,
        volume,
        0.05,
    )
    write("in.nii", noise(0.6, BOX, 30), CUBES)
    cli(f"3dBlurToFWHM -q -FWHM 9 -nbhd {kind}(-5) -prefix out.nii in.nii")
    close(voxwarp.fwhm("out.nii").combined, 9, 0.27)


def test_the_automask_of_a_signed_map_is_its_brain_or_gets_a_warning(cli):
    values = noise(0.8, BOX, 1)[..., 0]
    write("brain.nii", values * BALL, CUBES), write("box.nii", values, CUBES)
    cli("blur brain.nii --add 6 --automask -o out.nii")
    assert np.array_equal(read("out.nii") != 0, BALL)
    cli("blur box.nii --add 6 --automask -o box_out.nii", warns="automask holds only")
    cli("3dBlurInMask -FWHM 6 -automask -prefix afni.nii brain.nii", warns="automask holds only")


def test_afni_procs_call_does_not_warn_of_widths_that_it_never_sees(cli):
    write("in.nii", noise(1.7, BOX, 40), CUBES)
    cli("3dFWHMx -detrend -ACF out.1D in.nii")
    picture = np.asarray(Image.open("out.1D.png"))
    assert (picture == (255, 0, 0)).all(axis=-1).sum() > 500  # the model's curve


def test_fwhm_takes_many_subjects(cli):
    names = [write(f"s{n}.nii", noise(sigma, BOX, 4), CUBES) for n, sigma in enumerate((0.8, 1.1))]
    each = [json.loads(cli(f"fwhm {name} --json").out) for name in names]
    group = json.loads(cli("fwhm s0.nii s1.nii --json").out)
    assert group["subjects"] == [{"name": name} | own for name, own in zip(names, each, strict=True)]
    close(group["classic"]["x"], np.mean([own["classic"]["x"] for own in each]), 1e-9)
    assert each[0]["acf"]["fwhm"] < group["acf"]["fwhm"] < each[1]["acf"]["fwhm"]
    assert [one.combined for one in voxwarp.fwhm(names)] == [own["classic"]["combined"] for own in each]
    assert cli("fwhm s0.nii s1.nii").out.count("ACF model") == 3
    cli("fwhm s0.nii s1.nii --local map.nii", fails="names one file")


@pytest.mark.parametrize("slices", [1, 2, 3])
def test_a_thin_slab_has_the_acf_of_the_whole(cli, slices):
    box = (60, 12, 60)
    (
        write("in.nii", noise(1.2, box, 40), CUBES),
        write("slab.nii", np.uint8(np.indices(box)[1] < slices), CUBES),
    )
    close(voxwarp.fwhm("in.nii", mask="slab.nii").acf_fwhm / (1.2 * 4 * 3.33), 1, 0.04)
    cli("3dFWHMx -acf NULL -mask slab.nii in.nii", warns="too thin")


@pytest.mark.parametrize("acf", [False, True])
@pytest.mark.parametrize("options", [{"planar": True}, {"mask": INDEX[..., 2] == 9}])
def test_a_blur_within_slices_aims_at_their_own_smoothness(options, acf):
    out = voxwarp.blur((noise(0.6, BOX, 40), CUBES), 14, acf=acf, **options).numpy()
    found = voxwarp.fwhm((out[:, :, 9:10], CUBES), detrend=True)
    close(found.acf_fwhm if acf else found.combined, 14, 0.6)


def test_the_acfs_width_is_its_models_even_for_white_noise():
    found = voxwarp.fwhm((noise(0, BOX), CUBES))
    (a, b, c), r = found.acf, found.acf_fwhm / 2
    close(a * np.exp(-(r**2) / (2 * b * b)) + (1 - a) * np.exp(-r / c), 0.5, 1e-4)


def test_a_thresholded_map_and_a_short_run_are_pointed_out(cli):
    values = noise(0.8, BOX, 1)
    write("z.nii", values * (np.abs(values) > 1.5), CUBES)
    cli("blur z.nii --fwhm 10 -o out.nii", warns="thresholded at 1.5")
    said = cli(f"blur {write('in.nii', noise(0.6, BOX, 20), CUBES)} --fwhm 8 -o short.nii").err
    assert "any drift counts as noise" in said


def test_a_change_of_gain_is_a_jump_and_a_short_file_is_still_a_run(cli):
    data = 100 + noise(0.8, BOX, 40)
    data[..., 34:] += 10 + 3 * noise(0, BOX, 1, seed=1)
    cli(f"fwhm {write('in.nii', data, CUBES)} --detrend", warns="jumps at volume 34")
    close(voxwarp.fwhm("in.nii[0..33] in.nii[34..$]", detrend=True).combined / (0.8 * 4 * 2.355), 1, 0.03)


def test_an_old_pillow_costs_only_the_picture(cli, monkeypatch):
    monkeypatch.setattr("PIL.ImageFont.load_default", lambda: None)  # before 10.1 it takes no size
    done = cli(f"3dFWHMx {write('in.nii', noise(1, BOX), CUBES)}", warns="needs the 'plot' extra")
    assert len(done.out.split()) == 8 and np.loadtxt("3dFWHMx.1D")[0, 1] == 1
