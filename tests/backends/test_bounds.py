"""The compiled kernels stay inside their arrays, whatever they are given."""

import mmap
import sys
import zlib

import numpy as np
import pytest
from compiling import ROOT, SANITIZE, run_sanitized, shared_library
from fields import close

from build_kernels import X86_BUILDS
from voxwarp.backends import library, params
from voxwarp.backends.library import runnable_builds
from voxwarp.backends.protocol import FieldOutput, ImageOptions, Points
from voxwarp.backends.weights import SINC_WINDOWS, TAPS
from voxwarp.device_arrays import to_host

WILD = np.array([np.nan, np.inf, -np.inf, 1e30, -1e30, 2**31, -(2**31), 1e9, 3e7, -1, 0.5, 0], np.float32)
# One for each path through the kernels. The weights of a bare windowed sinc do not add up to 1.
KERNELS = {params.weights_of(kernel)[:3]: kernel for kernel in TAPS if kernel not in SINC_WINDOWS}.values()


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 1), (5, 4, 7), (19, 13, 12)])
def test_wild_coordinates_read_only_the_volume(compiled, shape):
    rng = np.random.default_rng(0)
    scattered = rng.choice(WILD, (3, *shape[::-1]))
    ones = compiled.to_device(np.ones_like(scattered))
    only_the_move = FieldOutput(np.eye(4), np.zeros((4, 4)), np.zeros((4, 4)))
    for offsets in (scattered, *(np.full_like(scattered, value) for value in WILD)):
        wild = compiled.to_device(offsets)
        points = Points(shape, np.eye(4), wild)
        for kernel in KERNELS:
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
    block = params.pack(params.JACOBIAN, out=((4, 3, 2), 8, 1, 0), field=(4, 3, 2), slot=[0, *[-1] * 5])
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
    def kernel(*arguments):
        library.bound(runnable_builds()[-1], "jacobian", arguments[:-2])(*arguments[-2:])

    call = jacobian_call()
    kernel(*call)
    call[position] = spoil(call[position])
    with pytest.raises(ValueError):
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


@pytest.mark.sanitizers
def test_the_cpu_kernels_pass_under_the_sanitizers():
    build = runnable_builds()[-1]
    sources = "".join(f'#include "{source}"\n' for source in sorted((ROOT / "kernels/cpu").glob("*.cpp")))
    built = shared_library(
        sources, *SANITIZE, *X86_BUILDS[build], "-w", depends=sorted(ROOT.glob("kernels/c[op]*/*"))
    )
    script = f"""
import ctypes, sys, pytest
from voxwarp.backends import library
sanitized = ctypes.CDLL({str(built)!r})
library.load = lambda build: sanitized
sys.exit(pytest.main(sys.argv[1:]))
"""
    tests = [
        "tests/backends/test_table.py",
        "tests/backends/test_bounds.py",
        "tests/registration/test_metric.py",
    ]
    chosen = f"(cpu or binding or deflate or ((tiles or stages) and {build})) and not sanitizers"
    done = run_sanitized("-c", script, "-q", "--capture=sys", "-k", chosen, *tests)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]


@pytest.mark.parametrize("seed", range(24))
def test_the_float_deflater_writes_what_zlib_reads(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(500, 100, int(rng.integers(1, 60_000))).astype(np.float32)
    if seed % 4 == 1:
        values = np.frombuffer(rng.bytes(values.nbytes), np.float32).copy()
    for start in rng.integers(0, len(values), seed * len(values) // 20_000):
        values[start : start + rng.integers(2, 400)] = rng.choice(WILD)
    values[: len(values) * (seed % 12 == 3)] = 0
    blocks, reader = library.deflated_floats(values.view(np.uint8).data), zlib.decompressobj(-15)
    assert reader.decompress(bytes(blocks) + b"\x03\0") == values.tobytes() and reader.eof
    assert len(blocks) < 1.03 * len(zlib.compress(values, 1)) + 1000


def test_the_float_deflater_leaves_labels_and_repeated_voxels_to_the_library():
    rng = np.random.default_rng(0)
    for values in (rng.integers(0, 999, 50_000), np.repeat(rng.normal(size=25_000), 2)):
        assert library.deflated_floats(np.float32(values).view(np.uint8).data) is None
