"""The compiled kernels stay inside their arrays, whatever they are given."""

import mmap
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from compiling import ROOT, SANITIZE, run_sanitized, shared_library
from fields import close

from voxwarp.arrays import to_host
from voxwarp.backends import params
from voxwarp.backends.cpu import CpuBackend
from voxwarp.backends.library import runnable_builds
from voxwarp.backends.protocol import FieldOutput, ImageOptions, Points
from voxwarp.backends.weights import SINC_WINDOWS, TAPS

WILD = np.array([np.nan, np.inf, -np.inf, 1e30, -1e30, 2**31, -(2**31), 1e9, 3e7, -1, 0.5, 0], np.float32)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 1), (5, 4, 7), (19, 13, 12)])
def test_wild_coordinates_read_only_the_volume(compiled, shape):
    rng = np.random.default_rng(0)
    scattered = rng.choice(WILD, (3, *shape[::-1]))
    ones = compiled.to_device(np.ones_like(scattered))
    only_the_move = FieldOutput(np.eye(4), np.zeros((4, 4)), np.zeros((4, 4)))
    for offsets in (scattered, *(np.full_like(scattered, value) for value in WILD)):
        wild = compiled.to_device(offsets)
        points = Points(shape, np.eye(4), wild)
        for kernel in set(TAPS) - set(SINC_WINDOWS):  # their weights do not add up to 1
            image = to_host(compiled.sample_image(ones, points, np.stack([np.eye(4)] * 3), kernel))
            assert np.isin(image.round(4), (0, 1)).all()
            moves = to_host(compiled.sample_warp(ones, np.eye(4), points, kernel, only_the_move))
            close(moves[:, np.isfinite(offsets).all(axis=0)], 1, 1e-5)
        for kernel in ("label", "gaussian", "multilabel"):
            options = ImageOptions(shifts=wild[:1], cutoff=4)
            image = to_host(compiled.sample_image(ones, points, np.stack([np.eye(4)] * 3), kernel, options))
            assert np.isin(image.round(4), (0, 1)).all()
        compiled.invert_warp(wild, np.eye(4), points, "quintic", only_the_move, 1e-4)
        compiled.refine_root(wild, ones, np.eye(4), "quintic", 0.1)
        compiled.jacobian(wild, np.eye(4), ("bulk", "log_jacobian"), "central")


def jacobian_call():
    block = params.pack(params.JACOBIAN, out=((4, 3, 2), 8, 1, 0), field=(4, 3, 2), slot=[0, -1, -1, -1, -1])
    arrays = [np.zeros(shape, np.float32) for shape in ((3, 2, 3, 4), (1, 2, 3, 4), (1, 2, 1))]
    return [block.view(np.uint8), *arrays, 0, 2]


@pytest.mark.parametrize(
    ("position", "spoil"),
    [
        (0, lambda block: block[:-4]),
        (1, lambda field: field[:2]),
        (1, lambda field: field.astype(np.float64)),
        (1, np.asfortranarray),
        (1, lambda field: None),
        (2, lambda out: out[0]),
        (2, lambda out: np.frombuffer(out.tobytes(), np.float32).reshape(out.shape)),
        (3, lambda folds: folds[:, :1]),
        (4, lambda first: -1),
        (5, lambda end: 3),
    ],
)
def test_the_binding_checks_its_arguments(position, spoil):
    call, kernel = jacobian_call(), CpuBackend(1).kernels.jacobian
    kernel(*call)
    call[position] = spoil(call[position])
    with pytest.raises((TypeError, ValueError)):
        kernel(*call)


@pytest.mark.skipif(sys.platform != "linux", reason="needs memory that is only reserved")
def test_indices_hold_past_two_to_the_31(compiled):
    shape, no_reserve = (3, 1100, 1400, 1400), 0x4000
    memory = mmap.mmap(-1, 4 * int(np.prod(shape)), mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | no_reserve)
    field = np.frombuffer(memory, np.float32).reshape(shape)
    assert field[0].size > 2**31
    z, y, x = np.indices((12, 12, 12))
    field[:, -12:, -12:, -12:] = x, y, z
    if compiled.xp.__version__ == "stand-in":
        from standin.array import DeviceArray

        field = DeviceArray(compiled.xp, field)
    elif compiled.name != "cpu":
        pytest.skip("a real GPU would need 26 GB")
    base = np.eye(4)
    base[:3, 3] = np.array(shape[:0:-1]) - 12 + 3.25
    out = compiled.sample_warp(field, np.eye(4), Points((4, 4, 4), base), "quintic", FieldOutput.total())
    close(to_host(out), np.indices((4, 4, 4))[::-1] + 3.25, 1e-5)


def test_the_cpu_kernels_pass_under_the_sanitizers():
    nanobind = Path(pytest.importorskip("nanobind").include_dir()).parent
    build = runnable_builds()[-1]
    sets = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-march=skylake-avx512"]}.get(build, [])
    sources = [*sorted((ROOT / "kernels/cpu").glob("*.cpp")), nanobind / "src/nb_combined.cpp"]
    folders = (sysconfig.get_path("include"), nanobind / "include", nanobind / "ext/robin_map/include")
    library = shared_library(
        "".join(f'#include "{source}"\n' for source in sources),
        *SANITIZE,
        *sets,
        *(f"-I{folder}" for folder in folders),
        "-DMODULE_NAME=sanitized",
        "-w",
        name="sanitized",
        depends=sorted(ROOT.glob("kernels/*/*")),
    )
    script = """
import sys, pytest, sanitized
from voxwarp.backends import cpu
cpu._kernels = lambda build: sanitized
sys.exit(pytest.main(sys.argv[1:]))
"""
    tests = ["tests/backends/test_table.py", "tests/backends/test_bounds.py"]
    chosen = f"(cpu or binding or (tiles and {build})) and not sanitizers"
    done = run_sanitized("-c", script, "-q", "--capture=sys", "-k", chosen, *tests, path=library.parent)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
