"""Results that released versions pickled still load, hold their values, and work.

Each folder of tests/stored is named after the commit that wrote it, by way of stored/make.py.
A pickle names classes by their modules, so moving or renaming one of them fails here.
"""

import pickle
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import MATRIX, centred, close, places, read, through
from stored.make import (
    FIRST,
    MOTION,
    NOISE_AFFINE,
    NOISE_SHAPE,
    NOISE_SIGMA,
    NOISE_VOLUMES,
    OBLIQUE,
    SECOND,
    SERIES,
    SHAPE,
    STRAIGHT,
    displacements,
)

import voxwarp

CORE_SHAPE, WIDE_SHAPE = (4, 4, 4), (20, 20, 20)
CORE = centred(CORE_SHAPE, 2)  # well inside every warp
WIDE = centred(WIDE_SHAPE, 3)
POINTS = places(CORE_SHAPE, CORE)
WARPS = {"warp": STRAIGHT, "itk_warp": OBLIQUE}


@pytest.fixture(params=["9e8625b", "204b72e"])
def stored(request):
    """Loads one of a release's pickles by name."""
    folder = Path(__file__).with_name("stored") / request.param
    return lambda name: pickle.loads((folder / f"{name}.pickle").read_bytes())


def ramp(points):
    """An image that linear interpolation gives exactly."""
    return 100 + points @ [1.0, 2.0, -3.0]


def ramp_through(chain, volumes=1):
    series = np.repeat(ramp(places(WIDE_SHAPE, WIDE))[..., None], volumes, -1)
    return voxwarp.apply(chain, (series, WIDE), like=(np.zeros(CORE_SHAPE), CORE), interp="linear").numpy()


def test_a_volume_keeps_its_values_place_and_timing(stored):
    volume = stored("volume")
    assert isinstance(volume, voxwarp.Volume)
    assert volume.shape == SERIES.shape and volume.dtype == np.float32
    close(volume, SERIES, 1e-4)
    close(volume.affine, OBLIQUE, 1e-5)
    close(voxwarp.apply(np.eye(4), volume, interp="linear"), SERIES, 1e-3)
    volume.to_filename("saved.nii.gz")
    for image in (nibabel.load("saved.nii.gz"), volume.to_nibabel()):
        close(image.dataobj, SERIES, 1e-4)
        close(image.affine, OBLIQUE, 1e-5)
        close(image.header.get_zooms(), (4, 5, 6, 2.5), 1e-5)


@pytest.mark.parametrize("name", WARPS)
def test_a_warp_keeps_its_values_and_can_be_saved(stored, name):
    warp = stored(name)
    expected = displacements(FIRST)(places(SHAPE, WARPS[name]))
    assert isinstance(warp, voxwarp.Warp) and warp.folds == 0
    close(warp, expected, 1e-5)
    close(warp.affine, WARPS[name], 1e-5)
    voxwarp.save(warp, "saved.nii")
    close(read("saved.nii"), expected, 1e-5)
    close(voxwarp.xyz("saved.nii", POINTS, interp="linear"), through(FIRST, POINTS), 1e-4)


@pytest.mark.parametrize("name", WARPS)
def test_a_warp_can_be_applied_and_inverted(stored, name):
    warp = stored(name)
    close(ramp_through(warp), ramp(through(FIRST, POINTS)), 1e-3)
    undone = voxwarp.xyz(warp.invert("linear"), POINTS, interp="linear")
    close(undone, through(np.linalg.inv(FIRST), POINTS), 1e-3)
    close(warp.jacobian(["jacobian"], "central").numpy()[1:-1, 1:-1, 1:-1], np.linalg.det(FIRST), 1e-5)


def test_each_warp_keeps_its_tools_rule_beyond_its_grid(stored):
    far = np.array([[40.0, 0, 0]])
    close(voxwarp.xyz(stored("itk_warp"), far), far, 1e-5)
    assert np.linalg.norm(voxwarp.xyz(stored("warp"), far) - far) > 0.5


def test_a_chain_keeps_its_steps_their_order_and_each_volumes_matrix(stored):
    chain = stored("chain")
    assert isinstance(chain, voxwarp.Chain)
    totals = MOTION @ np.linalg.inv(SECOND) @ FIRST @ MATRIX
    expected = np.stack([ramp(through(total, POINTS)) for total in totals], -1)
    close(ramp_through(chain, len(MOTION)), expected, 2e-3)
    expected = np.stack([ramp(through(total, POINTS)) for total in np.linalg.inv(totals)], -1)
    close(ramp_through(chain.inverse(), len(MOTION)), expected, 2e-3)


def test_a_spline_can_be_applied_inverted_and_saved(stored):
    chain = stored("spline_chain")
    close(ramp_through(chain), ramp(through(SECOND, POINTS)), 1e-3)
    close(voxwarp.xyz(chain.inverse(), POINTS), through(np.linalg.inv(SECOND), POINTS), 1e-3)
    voxwarp.save(chain, "saved.nii")
    close(voxwarp.xyz("saved.nii", POINTS), through(SECOND, POINTS), 1e-3)


def test_a_smoothness_keeps_its_widths_and_their_map(stored):
    smoothness = stored("smoothness")
    widths = np.sqrt(8 * np.log(2)) * NOISE_SIGMA * np.diag(NOISE_AFFINE)[:3]
    assert isinstance(smoothness, voxwarp.Smoothness)
    close(smoothness.classic / widths, 1, 0.05)
    close(smoothness.combined / widths.prod() ** (1 / 3), 1, 0.05)
    assert smoothness.per_volume.shape == (NOISE_VOLUMES, 3)
    close(smoothness.per_volume.mean(0) / widths, 1, 0.05)

    a, b, c = smoothness.acf

    def model(radius):
        return a * np.exp(-(radius**2) / (2 * b**2)) + (1 - a) * np.exp(-radius / c)

    radii, _, fitted = smoothness.acf_curve.T
    close(fitted, model(radii), 1e-5)
    close(model(smoothness.acf_fwhm / 2), 0.5, 1e-3)

    assert smoothness.local.labels == ("FWHMx", "FWHMy", "FWHMz")
    close(smoothness.local.affine, NOISE_AFFINE, 1e-5)
    voxwarp.save(smoothness.local, "local.nii")
    assert read("local.nii").shape == (*NOISE_SHAPE, 3)
    close(np.median(read("local.nii"), (0, 1, 2)) / widths, 1, 0.15)


@pytest.mark.parametrize("name", ["volume", *WARPS, "chain", "spline_chain", "smoothness"])
def test_what_was_loaded_can_be_pickled_again(stored, name):
    result = stored(name)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
