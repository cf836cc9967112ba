"""The goal is reached within 3% on awkward inputs, and AFNI's spellings warn where they miss it."""

import nibabel
import numpy as np
import pytest
from fields import centred, close, image, noise, read, write

import voxwarp

BOX = (28, 26, 24)
CUBES = centred(BOX, 2)
EVERYWHERE = np.ones(BOX, bool)
BALL = np.linalg.norm(np.moveaxis(np.indices(BOX), 0, -1) - np.divide(BOX, 2), axis=-1) < 11


def widths(data, brain=EVERYWHERE, spacing=2):
    """From the correlation of neighbours: in time for a long series, and otherwise over the brain."""
    data = data.reshape(*data.shape[:3], -1).astype(float)
    data = data[..., data[brain].any(axis=0)]
    count, found = data.shape[3], []
    data -= data.mean(-1, keepdims=True) if count > 1 else 0
    for axis in range(3):
        values, inside = np.moveaxis(data, axis, 0), np.moveaxis(brain, axis, 0)
        a, b = (part[inside[1:] & inside[:-1]] for part in (values[1:], values[:-1]))
        if count >= 30:
            r = (a * b).sum(-1) / np.sqrt((a * a).sum(-1) * (b * b).sum(-1))
            found.append(np.mean(r + r * (1 - r * r) / (2 * (count - 4))))  # Olkin and Pratt's correction
        else:
            found.append(1 - (a - b).var() / (2 * data[brain].var()))
    with np.errstate(invalid="ignore"):
        return spacing * np.sqrt(-2 * np.log(2) / np.log(found))


def rough(volumes, sigma=0.5, seed=0):
    return noise(sigma, BOX, volumes, seed)


def censored(share, volumes=70):
    return (100 + rough(volumes)) * (np.random.default_rng(1).permutation(volumes) >= share * volumes)


def in_ball(data, outside):
    return np.where(BALL[..., None], data, outside)


def uneven():
    """As in real fMRI, a few voxels are much noisier than the rest."""
    spread = np.exp(0.5 * noise(1, BOX, 1, seed=7))
    return 500 + spread * rough(48)


TURNED = centred(BOX, (2, 2.4, 3.2), (20, -15, 30))
# Each is the data, where its brain is, its affine and the goal.
TABLE = {
    "one white map": lambda: (rough(1, 0), EVERYWHERE, CUBES, 6),
    "one map in zeros": lambda: (in_ball(10 + rough(1, 0.7), 0), BALL, CUBES, 6),
    "one map in NaN": lambda: (in_ball(10 + rough(1, 0, 1), np.nan), BALL, CUBES, 6),
    "small integers in zeros": lambda: (np.int16(in_ball(np.rint(10 * rough(1)), 0)), BALL, CUBES, 6),
    "two volumes that stall": lambda: (rough(2, 0, 5), EVERYWHERE, CUBES, 8),
    "three integer volumes": lambda: (np.int16(np.rint(500 + 2 * rough(3))), EVERYWHERE, CUBES, 6),
    "five volumes in NaN": lambda: (in_ball(300 + rough(5), np.nan), BALL, CUBES, 6),
    "one volume censored": lambda: (censored(0.01, 40), EVERYWHERE, CUBES, 6),
    "most volumes censored": lambda: (censored(0.55), EVERYWHERE, CUBES, 6),
    "most of a short series censored": lambda: (censored(0.6, 20), EVERYWHERE, CUBES, 6),
    "uneven variance": lambda: (uneven(), EVERYWHERE, CUBES, 6),
    "a head in noisy air": lambda: (in_ball(900 + 9 * rough(32, 1), 20 + 4 * rough(32, 0)), BALL, CUBES, 7),
    "oblique and anisotropic": lambda: (rough(8), EVERYWHERE, TURNED, 7),
    "a rodent": lambda: (rough(8), EVERYWHERE, centred(BOX, (0.15, 0.15, 0.3)), 0.6),
}


@pytest.mark.parametrize("case", TABLE)
def test_the_goal_is_reached(cli, case):
    data, brain, affine, goal = TABLE[case]()
    write("in.nii", data, affine)
    said = cli(f"blur in.nii --fwhm {goal} -o out.nii", warns="NaN" * bool(np.isnan(data).any())).err
    assert "the goal was reached" in said and "spread of" in said
    out = read("out.nii").reshape(data.shape)
    close(np.prod(widths(out, brain, nibabel.affines.voxel_sizes(affine))) ** (1 / 3), goal, 0.03 * goal)
    assert (out.any(axis=(0, 1, 2)) == data.any(axis=(0, 1, 2))).all()  # censored volumes stay so
    np.testing.assert_allclose(out[brain].mean(), data[brain].mean(), rtol=0.15, atol=0.05)


def test_a_goal_of_many_voxels_does_not_run_out_of_steps():
    out = voxwarp.blur((rough(2), centred(BOX, (0.6, 2, 2))), 6, nbhd="NULL").numpy()
    close(widths(out, spacing=np.array([0.6, 2, 2])), 6, 0.18)


def test_a_blurmaster_with_uneven_variance_reaches_the_goal_too():
    master = uneven()[:16, :16, :16]
    out = voxwarp.blur((2 * master, CUBES), 6, blurmaster=master).numpy()
    close(out, 2 * voxwarp.blur((master, CUBES), 6).numpy(), 0.01)


@pytest.mark.parametrize("options", ["", "--detrend-input", "--no-detrend --unif", "--blurmaster ball.nii"])
def test_no_bright_voxel_becomes_zero_and_no_censored_volume_bright(cli, options):
    data = np.int16(np.rint(500 + 0.6 * rough(34)))
    data[:3], data[..., 4] = 500, 0
    write("in.nii", data, CUBES), write("ball.nii", in_ball(rough(6), 0), CUBES)
    cli(f"blur in.nii --fwhm 4 -o out.nii {options}")
    close(np.delete(read("out.nii"), 4, -1), 500, 10)
    assert not read("out.nii")[..., 4].any()


@pytest.mark.parametrize(("spacing", "dim_info"), [((0.25, 1, 0.25), 0), ((0.25, 0.25, 0.25), 2 << 4)])
def test_a_planar_blur_follows_the_slices(cli, spacing, dim_info):
    data = noise([0.5, 0, 0.5], (32, 8, 32), 6)
    made = image(data, centred(data.shape[:3], spacing))
    made.header["dim_info"] = dim_info
    made.to_filename("in.nii")
    assert "stacked along y" in cli("blur in.nii --fwhm 0.8 --planar -o out.nii").err
    close(widths(read("out.nii"), np.ones(data.shape[:3], bool), 0.25)[::2], 0.8, 0.024)
    cli("blur in.nii --add 0.8 --planar -o added.nii")
    for name in ("out.nii", "added.nii"):
        close(read(name).sum(axis=(0, 2)), data.sum(axis=(0, 2)), 1e-3)
    cli("3dBlurToFWHM -q -FWHMxy 0.8 -maxite 5 -prefix afni.nii in.nii", warns="voxwarp blur --planar")


def test_slices_thicker_than_the_goal_do_not_make_it_a_miss(cli):
    data = noise([0.5, 0, 0.5], (40, 12, 32), 12)
    write("in.nii", data, centred(data.shape[:3], (0.25, 1, 0.25)))
    assert "wider than the goal" in cli("blur in.nii --fwhm 0.6 -o out.nii").err
    close(widths(read("out.nii"), np.ones(data.shape[:3], bool), 0.25)[::2], 0.6, 0.018)


def test_a_miss_names_its_cure_and_uneven_results_suggest_temper(cli):
    write("in.nii", np.where(np.indices(BOX)[0, ..., None] < 14, rough(20, 0.4), rough(20, 1)), CUBES)
    cli("blur in.nii --fwhm 6 --max-steps 3 -o a.nii", warns="raise --max-steps")
    assert "--temper would" in cli("blur in.nii --fwhm 6 -o b.nii").err
    assert "--temper" not in cli(f"blur {write('even.nii', rough(20), CUBES)} --fwhm 5 -o c.nii").err


@pytest.mark.parametrize("shape", [(642, 1, 1), (1707, 1, 6)])
@pytest.mark.parametrize("line", ["blur --fwhm 6 -o out.nii", "blur --add 6 -o out.nii", "fwhm"])
def test_a_list_of_vertices_is_refused(cli, shape, line):
    cli(f"{line} {write('lh.nii', noise(1, shape, 5))}", fails="surface vertices")


@pytest.mark.parametrize("volumes", [30, 64])
@pytest.mark.parametrize("options", [{"detrend": True}, {"detrend": 3}, {"demed": True}, {"unif": True}])
def test_fwhm_is_right_however_short_the_series(volumes, options):
    data = 1000 + 10 * noise(4 / 2.35482, (32, 32, 24), volumes)
    close(voxwarp.fwhm((data, CUBES), **options).combined, 8, 0.24)


@pytest.mark.parametrize("outside", [0, np.nan])
@pytest.mark.filterwarnings("ignore:.*NaN")
def test_fwhm_leaves_out_the_background_of_a_map(outside):
    data = in_ball(10 + rough(1, 1), outside)
    assert voxwarp.fwhm((data, CUBES)).classic == voxwarp.fwhm((data, CUBES), mask=BALL).classic


@pytest.mark.parametrize(
    ("line", "data", "native"),
    [
        ("3dBlurToFWHM -q -FWHM 6", lambda: rough(1, 0), "voxwarp blur"),
        ("3dBlurToFWHM -q -FWHM 6", lambda: in_ball(10 + rough(1), 0), "voxwarp blur, which leaves"),
        ("3dBlurToFWHM -q -FWHM 4", lambda: censored(0.01, 32), "voxwarp blur leaves"),
        ("3dBlurToFWHM -q -FWHM 4", lambda: np.int16(500 + 8 * rough(2)), "voxwarp blur keeps"),
        ("3dFWHMx -acf NULL -detrend -ShowMeClassicFWHM", lambda: rough(40, 1.7), "voxwarp fwhm does not"),
        ("3dFWHMx -acf NULL", lambda: in_ball(1 + rough(1), 0), "voxwarp fwhm, which leaves"),
    ],
)
def test_afnis_spellings_warn_where_its_numbers_are_wrong(cli, line, data, native):
    cli(f"{line} -input {write('in.nii', data(), CUBES)}", warns=native)
