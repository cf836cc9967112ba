import os
import shlex
from types import SimpleNamespace

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads; the tests run in parallel themselves

import pytest
from grids import reference  # noqa: F401 (a fixture)
from hypothesis import HealthCheck, settings

from bench.phantom import write_demo
from voxwarp import device_arrays
from voxwarp.backends import select
from voxwarp.backends.cuda import probe
from voxwarp.cli.main import run

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")
COMPILED = ["cpu", "standin", *["cuda"] * bool(probe.gpu_count())]


@pytest.fixture(autouse=True)
def isolated(tmp_path, tmp_path_factory, monkeypatch):
    """Each test has a folder of its own, and none of the user's settings."""
    monkeypatch.chdir(tmp_path)
    before = dict(os.environ)
    for name in before:
        if name.startswith(("AFNI_", "VOXWARP_", "OMP_", "SLURM_", "XDG_")):
            del os.environ[name]
    home = tmp_path_factory.getbasetemp() / "home"
    home.mkdir(exist_ok=True)
    os.environ.update(VOXWARP_DEVICE="cpu", HOME=str(home), NIPYPE_NO_ET="1")
    select.forget()
    yield
    os.environ.clear()
    os.environ.update(before)


@pytest.fixture(scope="session")
def demo_files(tmp_path_factory):
    write_demo(folder := tmp_path_factory.mktemp("demo"))
    return folder


@pytest.fixture
def gpu(monkeypatch):
    """The stand-in for CuPy, behind the real cuda backend."""
    pytest.importorskip("cupy")
    from standin.gpu import Gpu

    standin = Gpu()
    monkeypatch.setattr(probe, "driver_version", lambda: 12090)
    monkeypatch.setattr(probe, "gpu_count", lambda: len(standin.cards))
    monkeypatch.setattr(probe, "import_cupy", lambda: standin)
    monkeypatch.setattr(device_arrays, "import_cupy", lambda: standin)
    monkeypatch.setattr(device_arrays, "loaded_cupy", lambda: standin)
    monkeypatch.setattr("voxwarp.backends.speeds.TIMED_SIDE", 12)
    os.environ["VOXWARP_DEVICE"] = "cuda"
    return standin


def use_device(request):
    if request.param == "standin":
        request.getfixturevalue("gpu")
    else:
        os.environ["VOXWARP_DEVICE"] = request.param
    return select.select()


# Each runs a test on several backends, and makes each the default in turn.
backend = pytest.fixture(use_device, name="backend", params=[*COMPILED, "numpy"])
compiled = pytest.fixture(use_device, name="compiled", params=COMPILED)


@pytest.fixture
def cli(capfd):
    """Runs a command line that must succeed, and warn only as `warns` says, or be refused as `fails` says."""

    def run_line(line, warns=None, fails=None):
        before = {entry.path for entry in os.scandir()}
        status = run(shlex.split(line) if isinstance(line, str) else line)
        out, err = capfd.readouterr()
        if fails:
            assert status and (fails is True or fails in err) and err.count("error:") <= 1, err
            assert before == {entry.path for entry in os.scandir()}
        else:
            assert status == 0, err
            assert (warns in err and "warning" in err) if warns else "warning" not in err, err
        return SimpleNamespace(out=out, err=err)

    return run_line
