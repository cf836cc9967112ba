from pathlib import Path

import numpy as np
import pytest
from fields import centred, close, noise, read, write
from scipy import ndimage

import voxwarp
from voxwarp.smoothing import blur
from voxwarp.smoothing.schedule import Schedule

BOX = (26, 24, 22)
CUBES = centred(BOX, 2)
BALL = np.linalg.norm(np.moveaxis(np.indices(BOX), 0, -1) - np.divide(BOX, 2), axis=-1) < 10


def widths(data, spacing=2):
    """From the correlation of neighbours, without voxwarp."""
    pairs = [
        (np.delete(data, 0, axis), np.delete(data, -1, axis)) for axis in range(3) if data.shape[axis] > 1
    ]
    correlations = np.array([np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in pairs])
    return spacing * np.sqrt(-2 * np.log(2) / np.log(correlations))


def blurred(data, fwhm, affine=CUBES, **options):
    return voxwarp.blur((data, affine), fwhm, **options).numpy()


def test_noise_comes_within_a_tenth_of_its_goal(backend):
    close(widths(blurred(noise(0.6, (20, 18, 16), 2), 5)), 5, 0.5)


@pytest.mark.parametrize(
    "options", [{"nbhd": "NULL"}, {"nbhd": "RECT(6,6,6)"}, {"rate": 2}, {"all_volumes": True}]
)
def test_every_axis_reaches_the_goal_on_unequal_voxels(options):
    out = blurred(noise([0.9, 0.6, 0.5]), 7, centred(BOX, (2, 2.5, 3)), **options)
    close(widths(out, np.array([2, 2.5, 3])), 7, 0.7)


def test_the_acf_goal_smooths_less_by_root_two():
    close(widths(blurred(noise(0.6), 9, acf=True)), 9 / np.sqrt(2), 0.6)


def test_the_sum_is_conserved_and_nothing_crosses_the_mask(backend):
    mask, data = BALL.copy(), noise(0.6, volumes=3)
    mask[13] = False  # two halves, which must not mix
    data[:13] += 50
    data[~mask] = 1e6
    out = blurred(data, 5, mask=(mask, CUBES), nbhd="SPHERE(-3)")
    assert not out[~mask].any() and out[14:][mask[14:]].std() < 0.7
    for half in (slice(13), slice(14, None)):
        close(out[half][mask[half]].mean(axis=0, dtype=float), data[half][mask[half]].mean(axis=0), 1e-5)


def test_one_volume_with_a_large_mean_blurs_like_one_without():
    data = noise(0.6, volumes=1)[..., 0]
    close(blurred(data + 3000, 5) - 3000, blurred(data, 5), 5e-3)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_datas_units_do_not_matter(scale):
    data = noise(0.6, volumes=3)
    close(blurred(data * scale, 5) / scale, blurred(data, 5), 1e-4)
    close(voxwarp.fwhm((data * scale, CUBES)).classic, widths(data), 0.05)


def test_one_slice_and_planar_blurring():
    close(widths(blurred(noise([0.6, 0.6, 0], (60, 60, 1)), 6)), 6, 0.6)
    data = noise(0.6)
    out = blurred(data, 6, planar=True)
    close(widths(out)[:2], 6, 0.6)
    close(out.sum(axis=(0, 1)), data.sum(axis=(0, 1)), 1e-3)


def test_the_blurmaster_alone_sets_the_steps(monkeypatch):
    master, a, b = (noise(0.6, seed=seed) for seed in range(3))
    separately = [blurred(data, 5, blurmaster=(master, CUBES)) for data in (a, b)]
    monkeypatch.setattr(blur, "PENDING_BYTES", 1)
    close(blurred(a + 2 * b, 5, blurmaster=(master, CUBES)), separately[0] + 2 * separately[1], 1e-5)


def uneven_noise():
    share = np.linspace(0, 1, 60)[:, None, None, None] > 0.5
    return np.where(share, noise(1.0, (60, 24, 22), 8), noise(0.55, (60, 24, 22), 8, seed=1))


def test_smooth_regions_are_left_alone():
    data = uneven_noise()
    out = blurred(data, 4.2)
    assert np.abs(out - data)[40:].mean() < np.abs(out - data)[:20].mean() / 10


@pytest.mark.filterwarnings("ignore:.*missed the goal")
def test_temper_makes_the_smoothness_more_uniform():
    gaps = []
    for temper in (False, True):
        out = blurred(uneven_noise(), 6.5, temper=temper)
        gaps.append(abs(widths(out[36:]).mean() - widths(out[:24]).mean()))
    assert gaps[1] < 0.7 * gaps[0]


def test_temper_treats_the_three_axes_alike():
    schedule, local = Schedule(10, np.ones(3), 1, False, 9), np.linspace(2, 7, 1000, dtype=np.float32)
    x, y, z = (schedule.local_rate(axis, 1, local) for axis in range(3))
    assert x == y == z
    close([x.start, x.end, x.floor], [2.75, 6.25, 0.2], 0.01)


def test_detin_leaves_trends_unblurred_and_unif_keeps_each_voxels_scale():
    steady = 100 * noise(0, volumes=1, seed=5)
    close(blurred(noise(0.6, volumes=30) + steady, 5, detrend_input=True).mean(-1, keepdims=True), steady, 1)
    scale = np.where(np.indices(BOX)[0] % 2, 20, 1)[..., None]
    spread = blurred(noise(0.6, volumes=20) * scale, 5, detrend=False, unif=True).std(-1)
    assert 10 < spread[1::2].mean() / spread[::2].mean() < 30


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ("--fwhm 2", "already smoother"),
        ("--fwhm 12 --max-steps 2", "missed the goal"),
        ("--fwhm 5 --unif", "unif has no effect"),
        ("--fwhm 5 --detrend-input", "detrend-input has no effect"),
        ("--fwhm 5 --temper --nbhd NULL", "temper has no effect"),
    ],
)
def test_warnings(cli, options, warning):
    write("noise.nii", noise(0.7), CUBES), write("mask.nii", BALL.astype(np.uint8), CUBES)
    cli(f"blur noise.nii --mask mask.nii -o out.nii {options}", warns=warning)
    assert not read("out.nii")[~BALL].any()


def test_it_says_what_it_reached_and_can_show_each_step(cli):
    said = cli(
        f"blur {write('noise.nii', noise(0.7), CUBES)} --fwhm 5 -o out.nii --save-steps s.nii --plot p.png"
    ).err
    close(float(said.split("FWHM ")[1].split()[0]), 5, 0.05)
    assert "because the goal was reached" in said
    close(ndimage.mean(read("s_0001x.nii"), BALL), widths(noise(0.7))[0], 0.3)
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_the_saved_blurmaster_is_in_the_datas_units(cli):
    data = 300 * noise(0.7, volumes=1)[..., 0]
    cli(f"blur {write('noise.nii', data, CUBES)} --fwhm 5 -o out.nii --save-steps s.nii")
    close(read("s_0001_bm.nii"), data, 1e-3)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--fwhm -1", "positive"),
        ("--fwhm 5 --rate 9", "rate"),
        ("--fwhm 5 --nbhd CUBE(2)", "CUBE"),
        ("--fwhm 5 --nbhd SPHERE(1)", "holds 1 voxels"),
        ("--fwhm 5 --mask empty.nii", "empty.nii"),
        ("--fwhm 5 --mask small.nii", "small.nii: its grid"),
        ("--fwhm 5 --blurmaster empty.nii", "all zero"),
    ],
)
def test_refusals(cli, options, said):
    write("noise.nii", noise(0.7), CUBES)
    write("empty.nii", np.zeros(BOX), CUBES)
    write("small.nii", np.ones((5, 5, 5)))
    cli(f"blur noise.nii -o out.nii {options}", fails=said)
