"""Totals, means, phase, large labels and "no data" keep their meaning through a resampling."""

import os
import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import AFFINE, MATRIX, SHAPE, centred, close, noise, read, write, write_matrices, write_warp

import voxwarp
from voxwarp.backends.library import runnable_builds
from voxwarp.warps.interpolation import IMAGE_KERNELS, VOTES

SAME = np.eye(4)
IDS = np.array([614454277, 484682470, 484682475, 182305689, 997, 0])
LABELS = IDS[(np.indices(SHAPE) // 2).sum(0) % len(IDS)]


def save(name, data, dtype, offset=0):
    made = nibabel.Nifti1Image(np.asarray(data, dtype), AFFINE, dtype=dtype)
    made.header["scl_slope"], made.header["scl_inter"], made.header["vox_offset"] = 1, offset, 352
    Path(name).write_bytes(made.header.binaryblock + bytes(4) + np.asarray(data, dtype).tobytes("F"))
    return name


@pytest.mark.parametrize("kernel", [name for name in IMAGE_KERNELS if name not in VOTES])
def test_modulation_conserves_the_total_with_any_kernel(compiled, kernel):
    counts = np.pad(1.5 * (np.random.default_rng(0).random((10,) * 3) < 0.05), 12)
    shift = nibabel.affines.from_matvec(np.eye(3), [0.45, 0.5, 0.3])
    moved = voxwarp.apply(shift, (counts, SAME), ainterp=kernel, modulate=True).numpy()
    assert moved.sum(dtype=float) == pytest.approx(counts.sum(), rel=1e-4)


@pytest.mark.parametrize("name", ["out.nii", "out.nii.gz", "out.mgz"])
def test_averaging_gives_block_means(backend, cli, name):
    cells = np.random.default_rng(0).random((24, 16, 20, 2))
    write("cells.nii", cells, centred((24, 16, 20), 0.5))
    write("coarse.nii", np.zeros((6, 8, 4)), centred((6, 8, 4), (2, 1, 2.5)))
    line = f"apply cells.nii -w {write_matrices(matrices=SAME)} --master coarse.nii -o {name}"
    cli(line, warns="--average")
    cli(f"{line} --average --overwrite")
    close(read(name), cells.reshape(6, 4, 8, 2, 4, 5, 2).mean((1, 3, 5)), 1e-5)


def test_averaging_with_modulation_conserves_sparse_counts_through_a_warp():
    counts = np.pad(1.5 * (np.random.default_rng(0).random((30,) * 3) < 0.01), 15)
    fine = (counts, centred(counts.shape, 0.5))
    coarse = voxwarp.apply([write_warp(), MATRIX], fine, dxyz=3, average=True, modulate=True).numpy()
    assert 216 * coarse.sum() == pytest.approx(counts.sum(), rel=0.01)


@pytest.mark.skipif(not shutil.which("mrtransform"), reason="needs MRtrix3")
def test_averaging_is_mrtransforms_oversampling(cli):
    write("fine.nii", noise(0.7, (50, 48, 46), 1)[..., 0], centred((50, 48, 46), 1))
    write("coarse.nii", np.zeros((9, 9, 9)), centred((9, 9, 9), (2.5, 3.3, 3.7), (5, 10, -8)))
    np.savetxt("m.txt", MATRIX)
    words = "-quiet fine.nii -linear m.txt -template coarse.nii -interp linear theirs.nii"
    subprocess.run(["mrtransform", *words.split()], check=True)
    cli("apply fine.nii -w RAS-POSITIONS(m.txt) --master coarse.nii --ainterp linear --average -o ours.nii")
    close(read("ours.nii"), read("theirs.nii"), 1e-4)


def test_labels_are_not_averaged(cli):
    cli(
        f"apply {save('a.nii', LABELS, 'i4')} -w {write_matrices()} --ainterp label --average -o o.nii",
        fails="blend",
    )


@pytest.mark.parametrize(
    ("name", "sidecar", "scale"),
    [("sub-1_part-phase_bold", "", 1000), ("run", '{"ImageType": ["PHASE"]}', 1000), ("run", "", 1)],
)
def test_interpolating_phase_gets_a_warning(cli, name, sidecar, scale):
    write(f"{name}.nii", scale * np.angle(np.exp(3j * noise(1, SHAPE, 1)[..., 0])))
    Path(f"{name}.json").write_text(sidecar)
    cli(f"apply {name}.nii -w {write_matrices()} -o out.nii", warns="wrapped phase")
    cli(f"apply {name}.nii -w m.1D --ainterp NN -o nearest.nii")


@pytest.mark.filterwarnings("ignore:.*NaN or infinite")
@pytest.mark.parametrize(
    ("dtype", "mark"), [("f8", np.nan), ("f8", np.inf), ("f8", -3.4e38), ("u8", 2**64 - 1)]
)
def test_large_labels_are_exact_beside_a_mark_for_no_data(dtype, mark):
    data = LABELS.astype(dtype)
    data[0, 0, 0] = mark
    for given in (save("atlas.nii", data, dtype), (data, AFFINE), nibabel.load("atlas.nii")):
        assert np.array_equal(voxwarp.apply(SAME, given, ainterp="NN").numpy()[1:], LABELS[1:])


@pytest.mark.parametrize("selector", ["484682470", "484682470,997", "484682469..484682474"])
@pytest.mark.parametrize("dtype", ["u4", "f8", "i8"])
def test_a_selector_tells_large_labels_apart(selector, dtype):
    kept = (LABELS == 484682470) | ((LABELS == 997) & ("997" in selector))
    name, values = f"{save('atlas.nii', LABELS, dtype)}<{selector}>", write("noise.nii", noise(1, SHAPE))
    assert np.array_equal(voxwarp.load(name).numpy(), LABELS * kept)
    assert voxwarp.fwhm(values, mask=name).classic == voxwarp.fwhm(values, mask=kept).classic


def test_large_labels_are_exact_when_joined_or_offset(cli):
    save("a.nii", LABELS, "i4"), save("b.nii", LABELS % 100, "u1"), save("c.nii", LABELS % 100, "i2", 2**30)
    cli(f"apply 'a.nii b.nii c.nii' -w {write_matrices(matrices=SAME)} --ainterp NN -o out.nii")
    assert np.array_equal(read("out.nii"), np.stack([LABELS, LABELS % 100, LABELS % 100 + 2**30], -1))
    save("d.nii", LABELS * 2**30 + 1, "i8"), save("e.nii", LABELS % 100, "f4")
    cli("apply 'd.nii e.nii' -w m.1D --ainterp NN -o lost.nii", fails="too large")


@pytest.mark.parametrize(
    ("dtype", "times", "options", "exact"),
    [
        ("u4", 1, "-o out.mgz", True),
        ("u4", 6, "-o out.mgz", False),
        ("f8", 1, "-o out.mgz", False),
        ("u4", 6, "-o out+orig.HEAD", True),
        ("i8", 2**30 + 1, "-o out+orig.HEAD", False),
        ("i4", 1, "--dtype float32 -o out.nii", False),
        ("i4", 1, "--short -o out.nii", False),
        ("i4", 1, "--dtype float64 -o out.nii", True),
    ],
)
def test_large_labels_are_written_exactly_or_not_at_all(cli, dtype, times, options, exact):
    save("a.nii", LABELS * times, dtype), write_matrices(matrices=SAME)
    line = f"apply a.nii -w m.1D --ainterp NN {options}"
    cli(line, fails=None if exact else "too large")
    assert not exact or np.array_equal(voxwarp.load(options.split()[-1]).numpy(), LABELS * times)


@pytest.mark.parametrize("build", runnable_builds())
@pytest.mark.parametrize("kernel", ["linear", "cubic", "quintic", "wsinc5", "lanczos"])
@pytest.mark.parametrize("turn", [0, 0.1])
def test_a_background_of_no_data_spoils_no_voxel_beyond_its_taps(cli, build, kernel, turn):
    os.environ["VOXWARP_CPU_BUILD"] = build
    clean = np.random.default_rng(0).normal(100, 5, (32, 20, 20, 9))
    spoilt = clean.copy()
    spoilt[:6], spoilt[:, :2] = (np.finfo("f4").min,) * 2
    write("in.nii", spoilt, SAME)
    write_matrices(matrices=[[1, turn, 0, 0.33], [0, 1, turn, 2.3 * turn], [0, 0, 1, 0.4], [0, 0, 0, 1]])
    for device in ("cpu", "numpy"):
        cli(f"apply in.nii -w m.1D --ainterp {kernel} --device {device} -o {device}.nii")
    one = voxwarp.apply("m.1D", (spoilt[..., 0], SAME), ainterp=kernel).numpy()
    clear = np.abs(read("numpy.nii")) < 200
    assert clear.mean() > 0.3 and np.isfinite(read("cpu.nii")).all()
    close(read("cpu.nii"), read("numpy.nii"), 0.01, clear)
    close(one, read("numpy.nii")[..., 0], 0.01, clear[..., 0])


def test_a_spline_over_no_data_gets_a_warning_whose_advice_works(cli):
    data = noise(1, SHAPE, 1)[..., 0]
    data[:3] = -3.4e38
    line = f"-w {write_matrices()} --ainterp bspline3 --overwrite -o out.nii"
    cli(f"apply {write('in.nii', data)} {line}", warns="'in.nii<-1e30..1e30>'")
    cli(f"apply in.nii<-1e30..1e30> {line}")
    assert np.abs(read("out.nii")).max() < 10


def test_native_funcs_is_right_on_the_last_faces_and_afnis_spelling_is_afnis(backend, cli):
    write_warp(function=lambda at: 0.1 * at)
    cli("funcs warp.nii -o native.nii"), cli("3dNwarpFuncs -nwarp warp.nii -prefix afni.nii")
    close(read("native.nii"), 0.331, 1e-4)
    close(voxwarp.load_warp("warp.nii").jacobian().numpy(), 0.331, 1e-4)
    close(read("afni.nii")[:-1, :-1, -1], 0.21, 1e-4)
