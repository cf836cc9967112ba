import json

import numpy as np
import pytest
from fields import centred, close, noise, places, read, write

import voxwarp
from voxwarp.smoothing.acf import fit_model
from voxwarp.smoothing.automask import brain_mask

BOX = (36, 34, 32)
CUBES = centred(BOX, 2)
FWHM = np.sqrt(8 * np.log(2)) * 2  # of a sigma of one voxel


@pytest.mark.parametrize("estimator", ["classic", "2dif", "2difMAD"])
def test_noise_of_known_smoothness_is_measured_rightly(backend, estimator):
    sigma = np.array([1, 1.5, 0.8])
    found = voxwarp.fwhm((noise(sigma, BOX, 3), CUBES), estimator=estimator)
    close(found.classic / (FWHM * sigma), 1, 0.04)
    close(found.combined, np.cbrt(np.prod(found.classic)), 1e-9)


def test_the_acf_of_gaussian_noise_is_root_two_wider(backend):
    found = voxwarp.fwhm((noise(1.3, (48, 48, 48), 4), CUBES))
    close(found.acf_fwhm / (1.3 * FWHM * np.sqrt(2)), 1, 0.03)
    assert found.acf[0] > 0.9


def test_the_fit_recovers_a_mixed_model():
    radii = np.linspace(0, 30, 60)
    fit = fit_model(radii, 0.6 * np.exp(-(radii**2) / 32) + 0.4 * np.exp(-radii / 11))
    close([fit.a, fit.b, fit.c], [0.6, 4, 11], 2e-3)


@pytest.mark.parametrize("options", [{"detrend": True}, {"detrend": 2}, {"demed": True}, {"unif": True}])
def test_anatomy_is_removed_first(options):
    data = noise(1, volumes=150) + 500 + 90 * noise(3, volumes=1)
    close(voxwarp.fwhm((data, CUBES), **options).combined / FWHM, 1, 0.07)


def test_forgetting_to_detrend_warns():
    with pytest.warns(voxwarp.VoxwarpWarning, match="anatomy rather than noise"):
        voxwarp.fwhm((noise(1) + 500 + 9 * noise(1, volumes=1), CUBES))


def test_only_the_mask_counts_and_the_local_map_follows_the_noise(backend, cli):
    left = np.broadcast_to(np.arange(36)[:, None, None] < 18, BOX)
    write("mixed.nii", np.where(left[..., None], noise(0.7, BOX, 3), noise(1.2, BOX, 3)), CUBES)
    write("mask.nii", left * 0.25, CUBES)
    close(json.loads(cli("fwhm mixed.nii --mask mask.nii --json").out)["classic"]["y"] / FWHM, 0.7, 0.04)
    cli("fwhm mixed.nii --local map.nii")
    close([read("map.nii")[:12].mean() / FWHM, read("map.nii")[24:].mean() / FWHM], [0.7, 1.2], 0.13)


def test_afnis_output_is_what_scripts_parse(cli):
    write("noise.nii", noise(1, BOX, 3), CUBES)
    classic, acf = (
        line.split() for line in cli("3dFWHMx -ShowMeClassicFWHM -out each.1D noise.nii").out.splitlines()
    )
    close(np.array([*classic, acf[3]], float) / FWHM, [1, 1, 1, 1, np.sqrt(2)], 0.05)
    assert np.loadtxt("each.1D").shape == (3, 3) and np.loadtxt("3dFWHMx.1D")[0].tolist() == [0, 1, 1, 1]
    lines = cli("3dFWHMx -ACF NULL noise.nii").out.splitlines()
    assert [line[0] for line in lines] == list("# # ") and lines[1].split() == ["0"] * 4


def test_the_automask_finds_a_head_and_drops_specks():
    radius = np.linalg.norm(places(BOX, CUBES), axis=-1)
    image = np.where(radius < 24, 800, 20) + 15 * noise(0, BOX, 1)[..., 0]
    image[radius < 5], image[1, 1, 1] = 0, 900
    mask = brain_mask(np.abs(image))
    assert mask[radius < 22].all() and not mask[radius > 25].any()
