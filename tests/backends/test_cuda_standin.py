"""The stand-in must catch what a GPU would punish, or the tests that use it prove nothing."""

import numpy as np
import pytest
from compiling import run_sanitized
from standin.cards import Card

from voxwarp.backends import selfcheck
from voxwarp.backends.cuda import source
from voxwarp.backends.cuda.backend import CudaBackend
from voxwarp.backends.select import select

FILL = 'extern "C" __global__ void fill(int count, float* out) { out[threadIdx.x] = count; }'


def plant(old, new, text=source.text):
    return lambda kernel: text(kernel).replace(old, new)


def run_case(name):
    return next(case for case in selfcheck.cases() if case.name == name).run(select())[0].get()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda gpu: (4, gpu.zeros(4, np.float32)), "takes int32, and was given int64"),
        (lambda gpu: (np.int32(4), gpu.zeros(4, np.float64)), r"takes float32\*, and was given float64\*"),
        (lambda gpu: (np.int32(4), np.zeros(4, np.float32)), "host array"),
        (lambda gpu: (np.int32(4), gpu.zeros(8, np.float32)[::2]), "not contiguous"),
    ],
)
def test_wrong_arguments_are_refused(gpu, mistake, message):
    with pytest.raises(TypeError, match=message):
        gpu.RawKernel(FILL, "fill")((1,), (4, 1), mistake(gpu))


@pytest.mark.parametrize(("grid", "block"), [((2**31,), (4, 1)), ((1,), (64, 32)), ((0,), (4, 1))])
def test_impossible_launches_are_refused(gpu, grid, block):
    with pytest.raises(ValueError, match="launch"):
        gpu.RawKernel(FILL, "fill")(grid, block, (np.int32(4), gpu.zeros(4, np.float32)))


@pytest.mark.parametrize(
    "mistake",
    [
        lambda array: array + np.ones(3),
        lambda array: np.ones(3) * array,
        lambda array: array.__setitem__(..., np.ones(3)),
        np.asarray,
        np.sqrt,
        lambda array: array.gpu.sqrt(np.ones(3)),
        lambda array: array.gpu.vectorise(array),
        lambda array: array.gpu.concatenate([array], 0, None, None),  # NumPy takes this, and CuPy does not
    ],
)
def test_host_and_device_do_not_mix(gpu, mistake):
    with pytest.raises((TypeError, AttributeError)):
        mistake(gpu.ones(3))


def test_a_planted_wrong_type_is_caught(gpu, monkeypatch):
    to_device = CudaBackend.to_device
    monkeypatch.setattr(CudaBackend, "to_device", lambda self, array: to_device(self, array.astype(float)))
    with pytest.raises(TypeError, match="was given float64"):
        run_case("local_smoothness")


def test_an_array_cannot_be_used_from_another_gpu(gpu):
    gpu.cards.append(Card())
    array = gpu.ones(3)
    with gpu.cuda.Device(1), pytest.raises(ValueError, match="current device"):
        array + 1


def test_asking_cupy_for_a_compute_capability_starts_gpu_0(gpu):
    gpu.cards.append(Card())
    assert gpu.cuda.Device(1).compute_capability and gpu.cards[0].touched


def test_cupys_own_kernels_are_noticed(gpu):
    array = gpu.zeros((3, 3), np.float32)
    array[0], array[:, 0] = array[1], 2
    array.sum(), array.T.get()
    assert gpu.own_kernels == {"assign", "sum", "copy"}


def in_both_orders(gpu, case):
    results = []
    for gpu.reversed in (False, True):
        results.append([np.asarray(getattr(part, "values", part)).tobytes() for part in case.run(select())])
    return results


VOTING_OR_SHARING = ("sample_image wsinc5", "sample_warp cubic", "local_smoothness in a wide neighbourhood")
CASES = {case.name: case for case in selfcheck.cases()}


@pytest.mark.parametrize(
    "name",
    [name if name in VOTING_OR_SHARING else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
def test_results_do_not_depend_on_the_order_of_threads_or_on_their_votes(gpu, name):
    forwards, backwards = in_both_orders(gpu, CASES[name])
    assert forwards == backwards


def test_a_missing_barrier_is_caught(gpu, monkeypatch):
    monkeypatch.setattr(source, "text", plant("__syncthreads();  // the shorter", "// the shorter"))
    forwards, backwards = in_both_orders(gpu, CASES["local_smoothness"])
    assert forwards != backwards


def test_a_planted_race_is_caught(gpu, monkeypatch):
    monkeypatch.setattr(source, "text", plant("out[element] = ", "out[element] = out[element - 1] + "))
    forwards = run_case("diffuse")
    gpu.reversed = True
    assert not np.array_equal(forwards, run_case("diffuse"))


@pytest.mark.sanitizers
def test_a_planted_read_out_of_bounds_is_caught(gpu):
    script = """
from standin.gpu import Gpu
from voxwarp.backends import selfcheck
from voxwarp.backends.cuda import backend, source
text = source.text
source.text = lambda name: text(name).replace("k, 0, shape.n[2] - 1)", "k, 0, shape.n[2])")
case = next(case for case in selfcheck.cases() if case.name == "sample_warp linear")
case.run(backend.CudaBackend(Gpu(), 0, 1))
"""
    assert "heap-buffer-overflow" in run_sanitized("-c", script).stderr


@pytest.mark.sanitizers
@pytest.mark.parametrize(
    "tests",
    [
        pytest.param(["tests/backends/test_table.py", "tests/backends/test_bounds.py"], id="kernels"),
        pytest.param(["tests/cli/test_every_command.py"], id="commands", marks=pytest.mark.slow),
    ],
)
def test_the_cuda_kernels_pass_under_the_sanitizers_in_reverse(gpu, tests):
    done = run_sanitized("-m", "pytest", "-q", "--capture=sys", "-k", "standin", *tests, STANDIN_REVERSED="1")
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
