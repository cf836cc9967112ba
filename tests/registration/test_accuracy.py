"""Registration of a phantom under known transforms, with noise and bias. Its voxels are 4 mm."""

import numpy as np
import pytest
from fields import FLIP, centred, places, through
from heads import (
    AFFINE,
    BRAIN_POINTS,
    SHAPE,
    STRETCHED,
    as_scanned,
    bent,
    depth,
    error_of,
    master_image,
    rigid,
    rms,
    source_image,
    t1,
    t2,
)

import voxwarp
from voxwarp.backends.cpu import CpuBackend
from voxwarp.grid import Grid
from voxwarp.registration import deformable
from voxwarp.registration.search import even_turns

MASTER = master_image()
TENTH_OF_A_VOXEL = 0.4


@pytest.mark.parametrize("pose", [rigid(), rigid(30, (20, -35, 30)), rigid(90), rigid(170, (300, 0, -500))])
def test_a_rigid_fit_finds_any_pose(pose):
    found = voxwarp.register(source_image(pose), like=MASTER, model="rigid")
    assert error_of(found, pose) < TENTH_OF_A_VOXEL
    assert found.report["scales"] == [1, 1, 1] and found.report["same_contrast"]


@pytest.mark.parametrize("scale", [1, 0.8])
def test_an_affine_fit_finds_scales_and_shears(scale):
    pose = rigid(50) @ STRETCHED @ np.diag([scale, scale, scale, 1])
    found = voxwarp.register(source_image(pose), like=MASTER, model="affine")
    assert error_of(found, pose) < 1.5 * TENTH_OF_A_VOXEL
    np.testing.assert_allclose(found.report["scales"], np.linalg.svd(pose[:3, :3])[1], atol=0.015)


def bent_pair(head=t1):
    """The master is the bent one, so that the true chain is known in closed form."""
    return source_image(STRETCHED, head), (t1(bent(places(SHAPE, AFFINE))), AFFINE)


def warp_error(chain):
    return rms(voxwarp.xyz(chain, BRAIN_POINTS) - through(STRETCHED, bent(BRAIN_POINTS)))


@pytest.mark.parametrize(
    ("head", "same_contrast"), [(t1, True), (t2, False), (lambda at: t1(at, skull=True), True)]
)
def test_a_warp_recovers_a_smooth_field(head, same_contrast):
    source, master = bent_pair(head)
    assert warp_error(voxwarp.register(source, like=master, model="affine")) > 3
    found = voxwarp.register(source, like=master)
    assert warp_error(found) < 1.2 and voxwarp.cat(found).folds == 0
    assert found.report["same_contrast"] == same_contrast
    assert ("joint histogram" in found.report["metric"]) != same_contrast


def test_smoothness_trades_fit_for_a_smoother_warp():
    source, master = bent_pair()
    usual, smooth = (voxwarp.register(source, like=master, smoothness=amount) for amount in (1, 16))
    rough, even = (rms(np.diff(voxwarp.cat(one).numpy()[8:-8, 8:-8, 8:-8], 2, 0)) for one in (usual, smooth))
    assert even < 0.7 * rough and warp_error(smooth) > warp_error(usual)


def test_no_length_is_fixed_in_millimetres():
    (source, source_affine), (master, master_affine) = bent_pair()
    mouse = np.diag([1 / 16, 1 / 16, 1 / 16, 1])
    large = voxwarp.register((source, source_affine), like=(master, master_affine))
    small = voxwarp.register((source, mouse @ source_affine), like=(master, mouse @ master_affine))
    assert rms(16 * voxwarp.xyz(small, BRAIN_POINTS / 16) - voxwarp.xyz(large, BRAIN_POINTS)) < 0.02


def test_the_result_does_not_depend_on_threads():
    source, master = bent_pair()
    one, five = (
        voxwarp.cat(voxwarp.register(source, like=master, threads=count)).numpy() for count in (1, 5)
    )
    np.testing.assert_array_equal(one, five)


def with_long_neck(points):
    radial = np.linalg.norm(points[..., :2] - [0, 15], axis=-1)
    return t1(points, skull=True) + 90 * (radial < 45) * (points[..., 2] < -72)


def spoilt(values, how):
    rng = np.random.default_rng(2)
    is_brain = values > 20
    return {
        "NaN around the brain": np.where(is_brain, values, np.nan),
        "NaN here and there": np.where(rng.random(values.shape) < 0.1, np.nan, values),
        "hot voxels": np.where(rng.random(values.shape) < 1e-3, 1e30, values),
        "an offset": 1e-9 * values - 1e-6,
        "standardised": np.where(is_brain, (values - values[is_brain].mean()) / 20, 0),
        "a far background": np.where(is_brain, values, -3000),
        "raised tissue": np.where(is_brain, values + 1000, 0),
        "a fill in some slices": np.where(np.arange(len(values))[:, None, None] < 6, -30000, values),
        "a strong bias": values * np.geomspace(0.25, 4, len(values))[:, None, None],
    }[how]


@pytest.mark.parametrize(
    "how",
    [
        "NaN around the brain",
        "NaN here and there",
        "hot voxels",
        "an offset",
        "standardised",
        "a far background",
        "raised tissue",
        "a fill in some slices",
        "a strong bias",
    ],
)
def test_values_as_they_come(how):
    values, affine = source_image(rigid(40))
    found = voxwarp.register((spoilt(values, how), affine), like=MASTER, model="rigid")
    assert error_of(found, rigid(40)) < TENTH_OF_A_VOXEL


@pytest.mark.parametrize(
    "source",
    [
        {"head": t2},
        {"head": with_long_neck, "shape": (50, 52, 110)},
        {"shape": (50, 52, 12)},  # a slab
        {"shape": (66, 70, 18), "spacing": (3, 3, 9)},
    ],
)
def test_scans_as_they_come(source):
    pose = rigid(25)
    image = source_image(pose, **source)
    assert error_of(voxwarp.register(image, like=MASTER, model="rigid"), pose) < 1.5 * TENTH_OF_A_VOXEL
    assert (
        error_of(voxwarp.register(MASTER, like=image, model="rigid").inverse(), pose) < 1.5 * TENTH_OF_A_VOXEL
    )


def test_a_master_may_be_oblique_flipped_and_uneven():
    shape = (56, 30, 44)
    master = master_image(centred(shape, (-3, 5.5, 4), (20, 0, 70)), shape)
    assert error_of(voxwarp.register(source_image(rigid()), like=master), rigid()) < 1


@pytest.mark.parametrize("side", ["mask", "source_mask"])
def test_a_mask_keeps_a_lesion_from_bending_the_warp(side):
    points = places(SHAPE, AFFINE)
    is_lesion = np.linalg.norm(points - [15, 10, 0], axis=-1) < 30
    images = [(as_scanned(t1(points + 5 * is_lesion[..., None])), AFFINE), MASTER]  # it shows a false shift
    source, master = images if side == "source_mask" else images[::-1]

    def shift(**masks):
        return rms(voxwarp.xyz(voxwarp.register(source, like=master, **masks), [[15, 10, 0]]) - [15, 10, 0])

    assert shift() > 4 and shift(**{side: ~is_lesion}) < 1


@pytest.mark.parametrize("side", ["mask", "source_mask"])
def test_values_outside_a_mask_change_nothing(side):
    inside = depth(places(SHAPE, AFFINE)) < 0.95
    masked, other = as_scanned(t1(bent(places(SHAPE, AFFINE)))), MASTER
    fields = []
    for outside in (masked, -1000, 255):
        images = [(np.where(inside, masked, outside), AFFINE), other]
        source, master = images if side == "source_mask" else images[::-1]
        fields.append(voxwarp.cat(voxwarp.register(source, like=master, **{side: inside})).numpy())
    np.testing.assert_array_equal(fields[1], fields[0])
    np.testing.assert_array_equal(fields[2], fields[0])


def test_a_slab_that_is_padded_with_zeros_is_not_stretched_to_fill_the_head():
    points = places(SHAPE, AFFINE)
    slab = np.where(np.abs(points[..., 2] - 10) < 24, as_scanned(MASTER[0]), 0), AFFINE
    in_slab = BRAIN_POINTS[np.abs(BRAIN_POINTS[:, 2] - 10) < 20]
    assert rms(voxwarp.xyz(voxwarp.register(slab, like=MASTER), in_slab) - in_slab) < 0.7


def smooth_blobs(points):
    centres = np.random.default_rng(0).uniform(-40, 40, (7, 3))
    return sum(
        np.exp(-((points - centre) ** 2).sum(axis=-1) / (200 + 70 * n)) for n, centre in enumerate(centres)
    )


def flat_shapes(points):
    spots = (
        np.linalg.norm(points - centre, axis=-1) < 13
        for centre in ([20, 25, 5], [-25, -15, -10], [0, -40, 15])
    )
    return 50.0 * (depth(points) < 1) + sum(
        level * spot for level, spot in zip((40, -30, 60), spots, strict=True)
    )


@pytest.mark.parametrize("phantom", [smooth_blobs, flat_shapes])
def test_plain_phantoms_gain_no_scale_and_no_warp(phantom):
    points = places(SHAPE, AFFINE)
    master = phantom(points), AFFINE
    source = phantom(through(np.linalg.inv(rigid()), points)), AFFINE
    np.testing.assert_allclose(
        voxwarp.register(source, like=master, model="affine").report["scales"], 1, atol=0.015
    )
    assert error_of(voxwarp.register(master, like=master), np.eye(4)) < 0.2


def test_a_small_mask_is_fitted_from_the_pose_of_the_whole(caplog):
    points, pose = places(SHAPE, AFFINE), rigid(100)
    apart = np.linalg.norm(points - [15, 10, 0], axis=-1)
    master = t1(points + 3 * (apart < 34)[..., None]), AFFINE
    found = voxwarp.register(source_image(pose), like=master, mask=apart < 28, model="rigid")
    assert rms(voxwarp.xyz(found, [[15, 10, 0]]) - through(pose, [18, 13, 3])) < 0.6
    assert "keeps only" in caplog.text


def test_an_initial_matrix_is_included_and_may_rescale():
    values, affine = source_image(rigid())
    tenfold = np.diag([10, 10, 10, 1])
    found = voxwarp.register(
        (values, FLIP @ tenfold @ FLIP @ affine), like=MASTER, model="rigid", initial=tenfold
    )
    assert error_of(found, tenfold @ rigid()) < 10 * TENTH_OF_A_VOXEL


def test_the_starting_turns_cover_all_rotations():
    from scipy.spatial.transform import Rotation

    turns = even_turns(72)
    np.testing.assert_allclose(turns @ turns.transpose(0, 2, 1), np.tile(np.eye(3), (72, 1, 1)), atol=1e-12)
    cosines = (np.einsum("aij,bij->ab", Rotation.random(2000, 0).as_matrix(), turns).max(axis=1) - 1) / 2
    assert np.degrees(np.arccos(cosines.min())) < 55


def test_a_field_that_folds_is_smoothed_until_it_does_not():
    backend, shifts = CpuBackend(1), np.zeros((3, 12, 12, 12), np.float32)
    shifts[0, 5:7, 5:7, 5] = 2.5
    field = deformable._unfolded(backend, deformable.Field(shifts, Grid((12, 12, 12), np.eye(4))))
    assert np.diff(field.shifts[0], axis=2).min() > -1 and field.shifts.max() > 0.5
