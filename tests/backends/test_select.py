"""Choosing a device, and what doctor says about each."""

import os
import shutil
import subprocess
import sys
from importlib.metadata import distributions
from pathlib import Path

import pytest
from compiling import shared_library
from fields import write_warp
from standin.cards import CUDARuntimeError

from voxwarp import VoxwarpWarning
from voxwarp.backends import library
from voxwarp.backends.cuda import probe, source
from voxwarp.backends.select import forget, select
from voxwarp.threads import thread_count


def raising(error):
    def call(*_):
        raise error

    return call


@pytest.fixture
def auto():
    os.environ.update(VOXWARP_DEVICE="auto", XDG_CACHE_HOME=os.getcwd())


def test_the_default_threads_follow_affinity_and_omp(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 2, 4, 6}, raising=False)
    for setting, expected in (("", 4), ("3", 3), ("2,1", 2), ("64", 4), ("many", 4)):
        os.environ["OMP_NUM_THREADS"] = setting
        assert (thread_count(), thread_count(7)) == (expected, 7)


@pytest.mark.parametrize("option", ["--device tpu", "--threads 0"])
def test_a_wrong_choice_is_refused(cli, option):
    cli(f"funcs {write_warp()} -o out.nii {option}", fails=option.split()[1])


def test_without_compiled_kernels_auto_says_why_and_only_once(auto, cli, monkeypatch, tmp_path):
    monkeypatch.setattr(probe, "driver_version", lambda: 0)
    monkeypatch.setattr(library, "load", library.load.__wrapped__)
    monkeypatch.setattr(library, "FOLDER", tmp_path)
    (tmp_path / "why-not.txt").write_text("g++ failed (too old)")
    cli(f"funcs {write_warp()} -o first.nii.gz", warns="g++ failed (too old). To mend it")
    cli("funcs warp.nii -o second.nii")
    cli("funcs warp.nii -o third.nii --device cpu", fails="not compiled")


@pytest.mark.parametrize(
    ("target", "member", "value", "said"),
    [
        ("probe", "driver_version", lambda: 0, "no NVIDIA driver"),
        ("probe", "driver_version", lambda: 11080, "install driver 525"),
        ("probe", "import_cupy", raising(ModuleNotFoundError(name="cupy")), "pip install '.[cuda12]'"),
        ("runtime", "runtimeGetVersion", lambda: 13000, "pip uninstall cupy-cuda13x"),
        ("runtime", "getDeviceCount", raising(CUDARuntimeError("cudaErrorNoDevice")), "CUDA_VISIBLE_DEVICES"),
        ("nvrtc", "getSupportedArchs", raising(RuntimeError("libnvrtc.so.12")), "NVRTC does not load"),
        ("nvrtc", "getSupportedArchs", lambda: (89, 90), "no longer compiles for this GPU"),
    ],
)
def test_an_unusable_gpu_is_explained(gpu, cli, monkeypatch, target, member, value, said):
    monkeypatch.setattr(probe if target == "probe" else getattr(gpu.cuda, target), member, value)
    assert cli(f"funcs {write_warp()} -o out.nii --device cuda", fails=said).err.count("\n") == 1
    assert said in cli("doctor").out


def test_doctor_holds_each_device_to_numpy(gpu, cli):
    lines = cli("doctor").out.splitlines()
    assert [line.split(": ")[0] for line in lines if ": usable" in line] == ["cuda:0", "cpu", "numpy"]
    cli(f"funcs {write_warp()} -o out.nii --device cuda:3", fails="there is no GPU 3")


def test_auto_checks_a_gpu_once(gpu, auto):
    assert select().name == "cuda:0" and gpu.counts["launches"] > 0
    forget(), gpu.counts.clear()
    assert select().name == "cuda:0" and gpu.counts["launches"] == 0
    gpu.cuda.runtime.getDeviceProperties = lambda _: {"name": b"Another", "major": 8, "minor": 6}
    forget()
    assert select().name == "cuda:0" and gpu.counts["launches"] > 0


def test_auto_does_not_trust_a_gpu_that_is_wrong(gpu, auto, cli, monkeypatch):
    text = source.text
    wrong = text("diffuse").replace("here + inflow", "here - inflow")
    monkeypatch.setattr(source, "text", lambda name: wrong if name == "diffuse" else text(name))
    with pytest.warns(VoxwarpWarning, match="failed its check .diffuse"):
        assert select().name == "cpu"
    assert "FAILED diffuse" in cli("doctor --device cuda", fails=True).out


def test_cupy_loads_when_the_home_cannot_be_written():
    pytest.importorskip("cupy")
    Path("file").touch()  # no folder can be made under it, even by root
    script = (
        "import os; from voxwarp.device_arrays import import_cupy; cupy = import_cupy(); "
        "assert 'CUPY_CACHE_DIR' not in os.environ; "
        "print(cupy.cuda.compiler._kernel_cache_backend._cache_dir)"
    )
    environment = {name: value for name, value in os.environ.items() if not name.startswith("CUPY")}
    environment |= {"HOME": os.path.abspath("file/home"), "TMPDIR": os.getcwd()}
    cache = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).strip()
    assert Path(cache).parents[1] == Path.cwd()


def test_a_compiler_that_pytorch_loaded_is_named_as_the_cause(gpu, cli):
    gpu.cuda.nvrtc.getVersion = lambda: (13, 0)
    cli(f"funcs {write_warp()} -o out.nii --device cuda", fails="NVRTC 13 was loaded first")


def test_the_cuda12_extra_keeps_its_compiler_beside_a_newer_one():
    pytest.importorskip("cupy")
    newer = Path("nvidia/cu13/lib/libnvrtc.so.13")
    newer.parent.mkdir(parents=True)
    shutil.copy(shared_library('extern "C" int nvrtcVersion(int* major) { return !(*major = 13); }'), newer)
    script = "from voxwarp.device_arrays import import_cupy; print(import_cupy().cuda.nvrtc.getVersion()[0])"
    environment = os.environ | {"PYTHONPATH": os.getcwd()}
    if not any(distributions(name="cupy-cuda12x")):
        pytest.skip("CuPy is not built for CUDA 12")
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True) == "12\n"


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_after_cuda_started_is_told_so(gpu, cli):
    select("cuda")
    gpu.cuda.runtime.getDeviceCount = raising(CUDARuntimeError("cudaErrorInitializationError"))
    if not (child := os.fork()):
        try:
            select("cuda")
        except Exception as error:
            os._exit(0 if "forked after CUDA had started" in str(error) else 1)
        os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
