"""The rules that commands share: derivatives, unmapped voxels, kinds of values, the fill, and a cut head."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import (
    AFFINE,
    SHAPE,
    centred,
    close,
    image,
    noise,
    pattern,
    places,
    read,
    waves,
    write,
    write_matrices,
    write_pattern,
    write_warp,
)
from scipy.linalg import sqrtm

import voxwarp
from voxwarp.cli.main import run

SLOPES = np.array([[1.1, 0.05, 0], [0, 0.9, 0.1], [-0.05, 0, 1.2]])
ATLAS = np.float32(1 + np.indices(SHAPE)[0] // 6 + 10 * (np.indices(SHAPE)[1] // 7))
BALL = np.linalg.norm(places(), axis=-1) < 15


def shift(x=0, y=0, z=0):
    return nibabel.affines.from_matvec(np.eye(3), [x, y, z])


@pytest.mark.parametrize(
    "part", [np.s_[:, :, 8:9], np.s_[4:5], np.s_[:, :1], np.s_[:, :, -1:], np.s_[3:9, 5:7, 2:]]
)
@pytest.mark.parametrize(
    "line",
    [
        "funcs warp.nii m.1D --all --jacobian --stencil central",
        "funcs warp.nii --all",
        "apply anat.nii -w warp.nii --modulate",
        "apply anat.nii -w m.1D --modulate",
        "apply series.nii -w motion.1D -w INV(wide.nii) --modulate",
        "apply anat.nii -w warp.nii --fieldmap hz.nii --pe-dir k --readout-time 0.05 --modulate",
    ],
)
def test_part_of_a_grid_has_the_derivatives_of_the_whole(line, part):
    write_warp(), write_pattern(), write_matrices(), write_matrices("motion.1D", [shift(1), shift(0, 1)])
    write_warp("wide.nii", shape=(30, 26, 24), affine=centred((30, 26, 24)))
    write("series.nii", 100 + noise(1, SHAPE, 2)), write("hz.nii", 12 * waves(places(), 2)[..., 0])
    image(ATLAS).slicer[part].to_filename("part.nii")
    for master in ("anat", "part"):
        assert not run(f"{line} --master {master}.nii -o on_{master}.nii".split())
    close(read("on_part.nii"), read("on_anat.nii")[part], 0.02 if "apply" in line else 1e-4)


def test_a_warp_of_one_slice_is_said_to_stretch_nothing_across_it(cli):
    write_warp(shape=(9, 9, 1), affine=centred((9, 9, 1))), write_pattern()
    assert "only one slice" in cli("apply anat.nii -w warp.nii --master WARP --modulate -o out.nii").err


@pytest.fixture
def gappy(backend):
    """A linear field with a hole and an unmapped corner. Returns the voxels that are well away from both."""
    positions = places() @ SLOPES.T
    positions[:3, :3, 0] = positions[15, 12, 11] = np.nan
    write("y.nii", positions)
    is_far = np.zeros(SHAPE, bool)
    is_far[6:12, 5:10, 4:9] = True
    return is_far


GAPPY = "LPS-POSITIONS(y.nii)"


def test_unmapped_voxels_spoil_only_their_neighbours_jacobians(cli, gappy):
    cli(f"funcs {GAPPY} --jacobian --stencil central -o det.nii", warns="59 voxels are unmapped or touch one")
    known = ~np.isnan(read("det.nii"))
    close(read("det.nii"), np.linalg.det(SLOPES), 1e-4, known)
    write("ones.nii", np.full((40, 40, 40), 0.5), centred((40, 40, 40)))
    cli(f"apply ones.nii -w {GAPPY} --master WARP --modulate --fill -1 -o out.nii")
    close(read("out.nii"), np.where(known, np.linalg.det(SLOPES) / 2, -1), 2e-3)
    found = json.loads(cli(f"inspect {GAPPY} --json --plot warp.png").out)
    assert (found["unmapped_voxels"], found["folded_voxels"]) == (10, 0)
    close(list(found["jacobian"].values()), np.linalg.det(SLOPES), 1e-4)


def test_a_warp_with_gaps_has_an_inverse_a_root_and_multiples_elsewhere(gappy):
    warp = voxwarp.load_warp(GAPPY)
    halved = voxwarp.calc("&readnwarp(y.nii) &dup &sum(0.75,-0.25)", format="lps-positions")
    for result, slopes in (
        (warp.invert(), np.linalg.inv(SLOPES)),
        (warp.sqrt(), sqrtm(SLOPES)),
        (halved[-1] if isinstance(halved, list) else halved, (SLOPES + np.eye(3)) / 2),
    ):
        close(places() + result.numpy(), places() @ slopes.T, 0.02, gappy)
        assert 0 < (np.abs(result.numpy()[..., 0]) > 1e9).sum() < 400
    with pytest.warns(voxwarp.VoxwarpWarning, match="1 points meet voxels"):
        back = voxwarp.xyz(GAPPY, places()[[15, 8], [12, 8], [11, 8]] @ SLOPES.T, inverse=True)
    assert np.isnan(back[0]).all()
    close(back[1], places()[8, 8, 8], 1e-3)


@pytest.mark.parametrize("fill", [0, -1000, np.nan])
@pytest.mark.parametrize(
    "options", [{"average": True, "dxyz": 7, "ainterp": "linear"}, {"average": True, "dxyz": 7}]
)
def test_the_fill_is_never_averaged_into_data(backend, options, fill):
    result = voxwarp.apply(shift(9, -4, 3), (np.full(SHAPE, 50.5), AFFINE), fill=fill, **options).numpy()
    is_fill = np.isclose(result, fill, equal_nan=True)
    assert 0.05 < is_fill.mean() < 0.5
    close(result, 50.5, 0.01, ~is_fill)


@pytest.mark.parametrize("fill", [-1000, np.nan])
def test_a_spline_that_falls_to_zero_does_not_ring_with_the_fill(fill):
    source, options = (pattern(places()), AFFINE), {"ainterp": "bspline3", "edge": "zero"}
    filled = voxwarp.apply(shift(5), source, fill=fill, **options).numpy()
    is_fill = np.isclose(filled, fill, equal_nan=True)
    assert is_fill[:2].all() and not is_fill[3:].any()
    close(filled, voxwarp.apply(shift(5), source, **options).numpy(), 1e-3, ~is_fill)


def test_a_groups_mean_counts_only_the_sources_that_cover_a_voxel(cli):
    write_warp("a.nii", lambda at: 0 * at + [4, 0, 0]), write_warp("b.nii", lambda at: 0 * at - [4, 0, 0])
    write("flat.nii", np.full(SHAPE, 50.5))
    cli("adjust a.nii b.nii --out-dir new --source flat.nii --source flat.nii --mean mean.nii")
    close(read("mean.nii"), 50.5, 0.01)
    cli("3dNwarpAdjust -nwarp a.nii b.nii -source flat.nii flat.nii -prefix afni.nii")
    close(read("afni.nii")[0], 25.25, 0.01)


@pytest.mark.parametrize("chain", ["m.1D", "warp.nii", "INV(back.nii)", "warp.nii warp.nii INV(m.1D)"])
@pytest.mark.parametrize(
    "line", ["apply head.nii -w '{}'", "apply head.nii -w '{}' --master head.nii --dxyz 2.2"]
)
def test_a_head_that_is_cut_off_is_said_to_be(cli, line, chain):
    write("head.nii", BALL * (100 + noise(1, SHAPE, 1)[..., 0])), write_matrices(matrices=shift(22))
    (
        write_warp(function=lambda at: 0 * at + [22, 0, 0]),
        write_warp("back.nii", lambda at: 0 * at - [22, 0, 0]),
    )
    said = cli(f"{line.format(chain)} -o out.nii -q", warns="is cut off").err
    assert 40 <= int(said.split("about ")[-1].split("%")[0]) <= 60


@pytest.mark.parametrize(
    ("first", "is_said", "warns"), [(14, False, None), (23, True, None), (30, True, "cut off")]
)
def test_a_master_may_leave_out_a_neck_but_not_half_the_head(cli, first, is_said, warns):
    affine = centred((60, 60, 60), 1)
    places_in_head = places((60, 60, 60), affine)
    head = image((np.linalg.norm(places_in_head, axis=-1) < 20) * pattern(places_in_head), affine)
    head.to_filename("head.nii"), head.slicer[:, :, first:].to_filename("master.nii")
    assert ("cut off" in cli("apply head.nii --master master.nii -o out.nii", warns=warns).err) == is_said


def scaled(name, values):
    """Store values as nibabel does in 16 bits: with a slope and an offset, so that zero is not zero."""
    made = image(values)
    made.set_data_dtype("i2"), made.to_filename(name)
    assert nibabel.load(name).get_fdata()[values == 0].all()
    return name


@pytest.mark.parametrize("line", ["apply anat.nii", "blur anat.nii --add 5", "blur noise.nii --fwhm 7"])
def test_every_command_reads_a_mask_alike(cli, line):
    write_pattern(), write("noise.nii", noise(0.6, SHAPE, 4)), write("mask.nii", np.uint8(BALL))
    cli(f"{line} --mask mask.nii -o plain.nii")
    masks = {
        scaled("scaled.nii", BALL * np.where(places()[..., 0] > 0, 7.0, -2.0)): "",
        write("two.nii", np.stack([BALL, ~BALL], -1).astype("u1")): "only its first volume",
        write("fractions.nii", BALL * pattern(places()) / 200): "holds fractions",
    }
    for name, words in masks.items():
        assert words in cli(f"{line} --mask {name} -o out.nii --overwrite").err
        close(read("out.nii"), read("plain.nii"), 0)


def test_a_scaled_background_is_no_signal():
    values = BALL * noise(0.8, SHAPE, 1)[..., 0]
    widths = [
        voxwarp.fwhm(name).classic for name in (scaled("short.nii", values), write("float.nii", values))
    ]
    close(widths[0], widths[1], 0.01)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("apply {} -o out.nii", "will blend"),
        ("apply {} -o out.nii --ainterp NN --modulate", "labels no longer"),
        ("blur {} --add 4 -o out.nii", "a blur will blend"),
        ("fwhm {}", "not noise"),
    ],
)
def test_a_step_for_amounts_warns_of_labels_however_they_are_stored(cli, line, words):
    values = ATLAS * (ATLAS > 1) - 3.0 * (ATLAS == 2)
    cli(line.format(scaled("atlas.nii", values)), warns=words)
    assert words not in cli(line.format(write("noise.nii", noise(1, SHAPE, 1))).replace("out", "other")).err


def test_a_step_for_labels_warns_of_amounts(cli):
    write_pattern(), write("fractions.nii", pattern(places()) / 200)
    cli("apply anat.nii --ainterp label -o out.nii", warns="is for labels")
    cli(
        "blur anat.nii --add 4 --mask fractions.nii --each-label -o blurred.nii",
        warns="fractions and not labels",
    )


def test_a_smooth_image_in_bytes_is_not_taken_for_labels(cli):
    levels = np.uint8(np.clip(128 + 8 * noise(16, (90, 90, 16), 1)[..., 0], 1, 255))
    assert 0.5 < (levels[1:] == levels[:-1]).mean() < 0.7
    cli(f"apply {write('smooth.nii', levels)} -o out.nii")


def test_dipys_mapping_is_refused_with_the_way_on(cli):
    cli(f"funcs {write('mapping.nii', np.zeros((*SHAPE, 3, 2)))} -o out.nii", fails="get_forward_field")


def test_large_labels_stay_apart_in_a_blur(cli):
    step = np.indices(SHAPE)[0] > 10
    write("step.nii", 100.5 * step), write("labels.nii", np.int32(484682470 + 5 * step))
    cli("blur step.nii --mask labels.nii --each-label --add 6 -o out.nii")
    close(read("out.nii"), 100.5 * step, 1e-3)


def test_a_constant_fill_around_residuals_is_not_taken_for_the_head(cli):
    write("filled.nii", np.where(BALL[..., None], noise(0.6, SHAPE, 30), 7.5))
    assert "FWHM 6.0" in cli("blur filled.nii --fwhm 6 -o out.nii").err


def test_a_fill_that_an_atlas_cannot_hold_widens_it():
    result = voxwarp.apply(shift(4), (ATLAS.astype("u1"), AFFINE), ainterp="label", fill=-1).numpy()
    assert set(np.unique(result)) - set(np.unique(ATLAS)) == {-1}


def test_an_oblique_masters_mask_may_be_in_another_order_under_afnis_rule(cli):
    master = image(pattern(places()), centred(degrees=(12, 0, 0)))
    mask = image(np.uint8(np.indices(SHAPE)[1] > 5), master.affine)
    (
        master.to_filename("anat.nii"),
        mask.slicer[:, ::-1].to_filename("mask.nii"),
        write_matrices(matrices=shift()),
    )
    cli("apply anat.nii -w m.1D --master anat.nii --mask mask.nii -o out.nii")
    close(read("out.nii"), pattern(places()) * mask.get_fdata(), 1e-3)


def test_slice_timing_follows_the_headers_slice_axis_and_writes_the_tr_that_it_used(cli):
    times = np.random.default_rng(0).permutation(8) / 4.5
    series = image(np.broadcast_to(np.sin((2 * np.arange(40) + times[:, None, None]) / 5), (8, 8, 8, 40)))
    series.header.set_dim_info(slice=1), series.to_filename("bold.nii")
    Path("bold.json").write_text(json.dumps({"RepetitionTime": 2, "SliceTiming": times.tolist()}))
    cli("apply bold.nii --slice-timing --slice-time-ref 0 -o out.nii", warns="RepetitionTime is 2")
    close(read("out.nii")[..., 8:32], np.sin(2 * np.arange(8, 32) / 5), 0.05)
    assert nibabel.load("out.nii").header["pixdim"][4] == 2
    cli("apply bold.nii[0..$(2)] --slice-timing -o half.nii", warns="do not follow one another")
    Path("bold.json").write_text(json.dumps({"RepetitionTime": 2000, "SliceTiming": times.tolist()}))
    cli("apply bold.nii --slice-timing -o no.nii", fails="milliseconds")


@pytest.mark.parametrize(
    "title", ["Peak voxel coordinates in mm", "# RAI order, flipped from RAS", "# not RAS"]
)
def test_free_text_neither_refuses_points_nor_turns_them(title):
    Path("points.1D").write_text(f"{title}\n1 2 3\n")
    assert not run(["xyz", "points.1D", "-w", write_matrices(matrices=shift(5)), "-o", "out.1D"])
    assert Path("out.1D").read_text() == f"{title}\n6 2 3\n"


def test_a_format_for_a_field_does_not_claim_afnis_matrix(cli):
    positions = image(places()[:, :, :, None] * [-1, -1, 1])
    positions.header["descrip"] = b"Deformation"
    positions.to_filename("y.nii"), write_matrices("m.aff12.1D", shift(5))
    with pytest.warns(voxwarp.VoxwarpWarning, match="has no effect"):
        close(voxwarp.xyz("y.nii m.aff12.1D", [[1, 2, 3]], format="ras-positions"), [[6, 2, 3]], 1e-3)
