import copy
import inspect
import pickle
import re
import subprocess
import sys
import tracemalloc
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import (
    AFFINE,
    INNER,
    MATRIX,
    SHAPE,
    close,
    image,
    moved,
    noise,
    pattern,
    places,
    read,
    through,
    waves,
    write,
    write_matrices,
    write_pattern,
    write_warp,
)

import voxwarp

AT = places()


def test_paths_images_and_arrays_are_alike(backend):
    warps = [
        write_warp(),
        Path("warp.nii"),
        nibabel.load("warp.nii"),
        (waves(AT), AFFINE),
        voxwarp.load_warp("warp.nii"),
    ]
    sources = [
        write_pattern(),
        Path("anat.nii"),
        image(pattern(AT)),
        (pattern(AT), AFFINE),
        voxwarp.load("anat.nii"),
    ]
    for warp, source in zip(warps, sources, strict=True):
        out = voxwarp.apply([warp, write_matrices()], source, like=source, interp="quintic")
        close(out.numpy(), pattern(through(MATRIX, moved(AT))), 2e-3, INNER)
        close(out.affine, AFFINE, 1e-6)


def test_inputs_are_never_changed():
    data = pattern(AT).astype(np.float32, order="F")
    data[3, 3, 3] = np.nan
    with pytest.warns(voxwarp.VoxwarpWarning, match="1 values are NaN"):
        voxwarp.apply(MATRIX, (data, AFFINE))
    assert np.isnan(data[3, 3, 3])


def test_results_are_saved_or_handed_to_nibabel(backend):
    warp = voxwarp.load_warp(write_warp())
    voxwarp.save(warp, Path("copy.nii.gz"))
    close(read("copy.nii.gz"), waves(AT), 1e-6)
    assert warp.to_nibabel().shape == (*AT.shape[:3], 1, 3) and warp.to_nibabel().header["sform_code"] == 4
    with pytest.raises(voxwarp.VoxwarpError, match="already exists"):
        voxwarp.save(warp, "copy.nii.gz")
    voxwarp.save(voxwarp.load_chain([MATRIX]).inverse(), "back.1D")
    close(np.loadtxt("back.1D"), np.linalg.inv(MATRIX)[:3].ravel(), 1e-8)


def test_a_warp_moves_to_the_device_asked_for(backend):
    elsewhere = voxwarp.load_warp(write_warp(), device="numpy")
    close(voxwarp.load_warp("warp.nii").then(elsewhere).numpy(), moved(moved(AT)) - AT, 1e-4, INNER)
    assert voxwarp.cat(elsewhere, device=backend.name).backend.name == backend.name


@pytest.mark.parametrize(
    "call",
    [
        lambda: voxwarp.load(np.ones((3, 3, 3))),
        lambda: voxwarp.load((np.ones((3, 3, 3)), np.zeros((4, 4)))),
        lambda: voxwarp.load_warp((np.ones((3, 3, 3, 2)), AFFINE)),
        lambda: voxwarp.load_warp((np.full((3, 3, 3, 3), np.inf), AFFINE)),
        lambda: voxwarp.apply([], (AT, AFFINE)),
        lambda: voxwarp.apply(MATRIX, (AT, AFFINE), ainterp="spline"),
        lambda: voxwarp.xyz(MATRIX, [1, 2]),
        lambda: voxwarp.adjust(["a.nii", "b.nii"]),
        lambda: voxwarp.adjust("a.nii", out_dir="new"),
        lambda: voxwarp.load_warp((np.ones((3, 8, 8, 8)), AFFINE)),
        lambda: voxwarp.apply([[1, 2], [3]], (AT, AFFINE)),
        lambda: voxwarp.apply(MATRIX, (AT, AFFINE), dxyz="2"),
        lambda: voxwarp.apply(MATRIX, (AT, AFFINE), dtype=str),
        lambda: voxwarp.apply(MATRIX, (AT, "affine")),
        lambda: voxwarp.apply(None, (AT, AFFINE)),
        lambda: voxwarp.blur((AT, AFFINE), None),
        lambda: voxwarp.fwhm((AT, AFFINE), mask=np.ones((2, 2, 2))),
        lambda: voxwarp.save(AT, "x.nii"),
        lambda: voxwarp.convert(MATRIX, "x.mat", to="spm"),
    ],
)
def test_bad_arguments_raise_the_one_error(call):
    with pytest.raises(voxwarp.VoxwarpError):
        call()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result))])
def test_results_can_be_copied_and_pickled(backend, clone):
    warp, chain = voxwarp.load_warp(write_warp()), voxwarp.load_chain(["warp.nii", MATRIX]).inverse()
    for result in (warp, warp.jacobian(), voxwarp.load(write_pattern())):
        twin = clone(result)
        assert np.array_equal(twin, result) and twin.shape == result.numpy().shape
        assert type(twin.data) is type(result.data) and np.array_equal(twin.affine, result.affine)
    close(clone(warp).invert(), warp.invert(), 0)
    close(voxwarp.xyz(clone(chain), [1, 2, 3]), voxwarp.xyz(chain, [1, 2, 3]), 0)


def test_dlpack_shares_the_memory():
    volume = voxwarp.load(write_pattern())
    assert np.shares_memory(np.from_dlpack(volume), volume.data) and np.from_dlpack(volume).shape == SHAPE


def test_bare_arrays_serve_as_masks_and_lists_as_matrices():
    data, mask = (noise(1, SHAPE), AFFINE), AT[..., 0] > 0
    assert voxwarp.fwhm(data, mask=mask).classic == voxwarp.fwhm(data, mask=(mask, AFFINE)).classic
    close(voxwarp.xyz(MATRIX.tolist(), [1, 2, 3]), through(MATRIX, [1, 2, 3]), 1e-6)


def test_messages_name_pythons_arguments():
    labels = (np.indices(SHAPE)[0] // 5, AFFINE)
    with pytest.warns(voxwarp.VoxwarpWarning, match="ainterp='label'"):
        voxwarp.apply(MATRIX, labels, output="out.nii")
    with pytest.raises(voxwarp.VoxwarpError, match="overwrite=True"):
        voxwarp.apply(MATRIX, labels, output="out.nii")


def test_a_series_is_streamed_to_a_file_as_the_command_does(cli, monkeypatch):
    monkeypatch.setattr("voxwarp.volume.BATCH_BYTES", 1 << 16)
    write("bold.nii", noise(1, SHAPE, 300)), write_warp()
    cli("apply bold.nii -w warp.nii --interp linear -o expected.nii")
    tracemalloc.start()
    assert voxwarp.apply("warp.nii", "bold.nii", interp="linear", output="out.nii", threads=2) is None
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(read("out.nii"), read("expected.nii")) and peak < read("out.nii").nbytes / 4


def test_every_public_name_is_in_the_manual_and_describes_its_arguments():
    manual = (Path(__file__).parents[1] / "docs/python.md").read_text()
    for name in (*voxwarp.__all__, *voxwarp.arrays.__all__):
        member = getattr(voxwarp, name, None) or getattr(voxwarp.arrays, name)
        assert member.__doc__ and f"`{name}" in manual, name
        if inspect.isfunction(member):
            labels = re.findall(r"(?m)^ {4}[\w, ]+:", inspect.getdoc(member))
            described = re.findall(r"(\w+)[,:]", " ".join(labels))
            assert set(inspect.signature(member).parameters) <= set(described) and ">>>" in member.__doc__, (
                name
            )


def test_a_command_imports_nothing_heavy():
    script = "import sys; from voxwarp.cli.main import run; run(sys.argv[1:]); print(*sys.modules)"
    line = ["apply", write_pattern(), "-w", write_warp(), "-o", "out.nii.gz"]
    loaded = subprocess.check_output([sys.executable, "-c", script, *line], text=True).split()
    assert Path("out.nii.gz").exists() and not {"nibabel", "scipy", "rich", "pydantic", "cupy"} & set(loaded)


def test_a_grid_may_be_a_shape_and_an_affine():
    image, coarse = (noise(1, SHAPE), AFFINE), AFFINE @ np.diag([2, 2, 2, 1])
    expected = voxwarp.apply(np.eye(4), image, like=(np.zeros((5, 6, 7)), coarse))
    for shape in ((5, 6, 7), [5, 6, 7, 100], np.array([5, 6, 7])):
        found = voxwarp.apply(np.eye(4), image, like=(shape, coarse))
        close(found.numpy(), expected.numpy(), 0), close(found.affine, expected.affine, 0)
    for shape, said in (((5, 6), "shaped"), ((5, 0, 7), "the grid"), ((1, 1, 5, 6, 7), "only one axis")):
        with pytest.raises(voxwarp.VoxwarpError, match=said):
            voxwarp.apply(np.eye(4), image, like=(shape, coarse))
    with pytest.raises(voxwarp.VoxwarpError, match="only a grid"):
        voxwarp.load(((5, 6, 7), coarse))


def test_a_shape_that_could_be_read_two_ways_is_refused(caplog):
    for shape in ((1, 1, 6, 7, 8), (6, 7, 8, 4, 2)):
        with pytest.raises(voxwarp.VoxwarpError, match="only one axis may follow"):
            voxwarp.load((np.zeros(shape), AFFINE))
    assert voxwarp.load((np.zeros((6, 7, 8, 1, 3)), AFFINE)).shape == (6, 7, 8, 3)
    voxwarp.load((np.zeros((1, 6, 7, 8)), AFFINE))
    assert "8 volumes of one slice" in caplog.text


@pytest.mark.parametrize(
    ("dtype", "name"), [(float, "float64"), ("f4", "float32"), (np.dtype("i2"), "int16")]
)
def test_a_type_and_a_device_may_be_spelt_as_an_arrays_own(dtype, name):
    values = noise(1, SHAPE)
    assert voxwarp.apply(np.eye(4), (values, AFFINE), dtype=dtype, device=values.device).dtype == name


def test_a_warning_points_at_the_callers_line_from_any_thread():
    values = noise(1, SHAPE, 3)
    values[1, 1, 1] = np.nan
    warp = voxwarp.load_warp((30 * waves(places()), AFFINE))
    for call in (lambda: voxwarp.apply(np.eye(4), (values, AFFINE), threads=2), lambda: warp.invert()):
        with pytest.warns(voxwarp.VoxwarpWarning) as caught:
            call()
        assert {(one.filename, one.lineno) for one in caught} == {(__file__, call.__code__.co_firstlineno)}
