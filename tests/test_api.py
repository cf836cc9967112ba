import inspect
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import (
    AFFINE,
    INNER,
    MATRIX,
    close,
    image,
    moved,
    pattern,
    places,
    read,
    through,
    waves,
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
    ],
)
def test_bad_arguments_raise_the_one_error(call):
    with pytest.raises(voxwarp.VoxwarpError):
        call()


def test_every_public_name_is_documented():
    manual = (Path(__file__).parents[1] / "docs/python.md").read_text()
    for name in voxwarp.__all__:
        member = getattr(voxwarp, name)
        assert member.__doc__ and f"`{name}" in manual, name
        for argument in inspect.signature(member).parameters if inspect.isfunction(member) else ():
            assert argument in manual, (name, argument)


def test_a_command_imports_nothing_heavy():
    script = "import sys; from voxwarp.cli.main import run; run(sys.argv[1:]); print(*sys.modules)"
    line = ["apply", write_pattern(), "-w", write_warp(), "-o", "out.nii.gz"]
    loaded = subprocess.check_output([sys.executable, "-c", script, *line], text=True).split()
    assert Path("out.nii.gz").exists() and not {"nibabel", "scipy", "rich", "pydantic", "cupy"} & set(loaded)
