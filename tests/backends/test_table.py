"""Every backend against NumPy, and the kernels against their definitions."""

import numpy as np
import pytest
from fields import close

from voxwarp.backends import selfcheck
from voxwarp.backends.cpu import CpuBackend
from voxwarp.backends.library import runnable_builds
from voxwarp.backends.protocol import FieldOutput, Points
from voxwarp.backends.reference.backend import NumpyBackend
from voxwarp.backends.weights import TAPS, polynomials, weights
from voxwarp.device_arrays import to_host

CASES = {case.name: case for case in selfcheck.cases()}


def test_the_table_holds(compiled):
    assert selfcheck.failures(compiled) == []


@pytest.mark.parametrize("build", runnable_builds()[:-1])
def test_the_table_holds_on_narrower_vectors(build):
    assert selfcheck.failures(CpuBackend(2, build)) == []


def test_the_table_notices_a_wrong_kernel():
    class Wrong(CpuBackend):
        def sample_warp(self, *arguments, **hints):
            out = super().sample_warp(*arguments, **hints)
            out[2, -1, -1, -1] += 0.01
            return out

    assert {line.split()[0] for line in selfcheck.failures(Wrong(1))} == {"sample_warp"}


@pytest.mark.parametrize("name", CASES)
def test_results_do_not_depend_on_threads(name):
    for one, many in zip(CASES[name].run(CpuBackend(1)), CASES[name].run(CpuBackend(5)), strict=True):
        np.testing.assert_array_equal(one, many)


@pytest.mark.parametrize("kernel", TAPS)
def test_polynomials_match_the_definitions(kernel):
    fraction = np.linspace(0, 0.499, 200)
    found = np.polynomial.polynomial.polyval(fraction, polynomials(kernel)).T[:, : TAPS[kernel]]
    close(found, weights(kernel, fraction), 2e-6)


@pytest.mark.parametrize(("kernel", "degree"), [("linear", 1), ("cubic", 3), ("quintic", 5)])
def test_lagrange_kernels_are_exact_for_polynomials(backend, kernel, degree):
    def polynomial(x, y, z):
        return (x / 9) ** degree - (y / 7) ** degree * (z / 8) ** degree

    z, y, x = np.indices((11, 10, 13))
    field = backend.to_device(np.array([polynomial(x, y, z)] * 3, np.float32))
    base = np.array([[0.7, 0, 0.1, 3.3], [0, 0.6, 0, 2.4], [0.1, 0, 0.5, 3.7], [0, 0, 0, 1]])
    out = backend.sample_warp(field, np.eye(4), Points((7, 5, 6), base), kernel, FieldOutput.total())
    z, y, x = np.indices((6, 5, 7))
    close(to_host(out)[0], polynomial(0.7 * x + 0.1 * z + 3.3, 0.6 * y + 2.4, 0.1 * x + 0.5 * z + 3.7), 3e-6)


@pytest.mark.parametrize("build", runnable_builds())
@pytest.mark.parametrize("seed", range(25))
def test_tiles_are_right_for_any_pair_of_grids(build, seed):
    """Flipped, turned, coarser and finer grids, over every face, with jitter that widens the windows."""
    rng = np.random.default_rng(seed)
    source, shape = rng.integers(1, 40, 3), tuple(rng.integers(1, 14, 3).tolist())
    base = np.eye(4)
    base[:3, :3] = rng.permutation(np.eye(3)) * rng.choice([-3, -1, 0.3, 1, 2, 9], 3)
    base[:3, :3] += rng.normal(0, 0.1, (3, 3)) * (seed % 3 > 0)
    base[:3, 3] = (source / 2 - base[:3, :3] @ shape / 2).round() + rng.uniform(0.1, 0.4, 3) * (
        rng.random(3) < 0.7
    )
    jitter = rng.normal(0, rng.choice([0.2, 2]), (3, *shape[::-1])).astype(np.float32) if seed % 3 else None
    points, data = Points(shape, base, jitter), rng.standard_normal((3, *source[::-1]), np.float32)
    for kernel in TAPS:
        found, expected = (
            [
                backend.sample_image(data, points, np.stack([np.eye(4)] * 3), kernel),
                backend.sample_warp(data, np.eye(4), points, kernel, FieldOutput.total()),
            ]
            for backend in (CpuBackend(1, build), NumpyBackend(1))
        )
        close(found, expected, 1e-4)
        series = (cpu := CpuBackend(1, build)).interleaved(np.concatenate([data] * 3))
        close(cpu.sample_image(series, points, np.stack([np.eye(4)] * 9), kernel), [*expected[0]] * 3, 1e-4)


@pytest.mark.parametrize("build", runnable_builds())
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("kernel", ["linear", "cubic", "quintic", "wsinc5"])
def test_tiles_and_series_are_right_for_every_pattern_of_steps(build, direction, kernel):
    """Along x each point lies in the last one's voxel or in the next, at random. The rows end unevenly."""
    rng, shape = np.random.default_rng(0), (37, 9, 6)
    offsets = rng.uniform(0.05, 0.95, (3, *shape[::-1])).astype(np.float32)
    offsets[0] += (direction < 0) * 27 + direction * rng.integers(0, 2, shape[::-1]).cumsum(axis=-1)
    points, data = (
        Points(shape, np.diag([0.0, 1, 1, 1]), offsets),
        rng.standard_normal((8, 7, 10, 29), np.float32),
    )
    cpu, matrices = CpuBackend(1, build), np.stack([np.eye(4)] * 8)
    expected = NumpyBackend(1).sample_image(data, points, matrices, kernel)
    for volumes in (data, cpu.interleaved(data)):
        close(cpu.sample_image(volumes, points, matrices, kernel), expected, 3e-5)


@pytest.mark.parametrize("build", runnable_builds())
@pytest.mark.parametrize("count", [1, 4, 5, 16, 19])
def test_products_are_right_for_any_count_of_volumes(build, count):
    """Offsets point every way, some reach past the box, and the mask has holes and empty planes."""
    rng, mask = np.random.default_rng(count), np.zeros((1, 21, 30, 32), np.float32)
    mask[0, 1:-1, 1:-1, :-1] = rng.random((19, 28, 31)) < 0.8
    mask[0, 7:9], mask[0, 3, 2, 1] = 0, 1
    volumes, means = rng.normal(50, 1, (count, *mask.shape[1:])).astype(np.float32), rng.normal(0, 1, count)
    offsets = rng.integers([-31, -6, -6], [32, 7, 7], (43, 3), np.int32)
    found, again, expected = (
        backend.autocorrelation(volumes, mask, (1, 2, 3), means, offsets)
        for backend in (CpuBackend(1, build), CpuBackend(3, build), NumpyBackend(1))
    )
    close(found / np.abs(expected).max(), expected / np.abs(expected).max(), 1e-5)
    np.testing.assert_array_equal(found, again)


@pytest.mark.parametrize("seed", range(30))
def test_a_warp_on_its_own_lattice_is_as_interpolated(seed):
    """Inside its grid it is copied. Here it is also thinned, flipped, overhung and taken in slabs."""
    rng = np.random.default_rng(seed)
    field, base = (
        rng.standard_normal((3, 14, 12, 13), np.float32),
        np.diag([*rng.choice([1, 1, 1, 2, 2, -1], 3), 1.0]),
    )
    base[:3, 3] = rng.integers(-1, 5, 3)
    points = Points((5, 4, 6), base).slab(range(seed % 3, 6))
    found, expected = (
        backend.sample_warp(field, np.eye(4), points, "linear", FieldOutput.total(), 0.5)
        for backend in (CpuBackend(2), NumpyBackend(1))
    )
    np.testing.assert_array_equal(found, expected)
