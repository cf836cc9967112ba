"""Whether CUDA can be used here and, if not, why not and what mends it."""

import ctypes
import hashlib
import os
from pathlib import Path
from typing import Any

from voxwarp import __version__
from voxwarp.errors import VoxwarpError


class CudaUnusable(VoxwarpError):
    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"cuda is not usable: {cause}. To mend it, {remedy}")


def driver_version() -> int:
    """The newest CUDA that the driver runs (12040 for 12.4), or 0 without a driver. CuPy is not loaded."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return 0
    version = ctypes.c_int(0)
    driver.cuDriverGetVersion(ctypes.byref(version))
    return version.value


def _usable_folder(folder: Path) -> bool:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Cached kernels are code, so the folder must be the user's own.
        return folder.stat().st_uid == os.getuid() and os.access(folder, os.W_OK)
    except OSError:
        return False


def cache_folder() -> Path | None:
    """Where compiled kernels and passed checks are remembered; None if nowhere can be written."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "voxwarp"
    if home.is_absolute() and _usable_folder(home):
        return home
    scratch = Path(os.environ.get("TMPDIR") or "/tmp") / f"voxwarp-{os.getuid()}"
    return scratch if _usable_folder(scratch) else None


def import_cupy() -> Any:
    # CuPy makes its cache folder while it is imported, and fails if the home is read-only.
    if "CUPY_CACHE_DIR" not in os.environ:
        folder = cache_folder()
        os.environ["CUPY_CACHE_DIR"] = str(folder / "kernels" if folder else "/")
        if not folder:
            os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
    import cupy

    return cupy


def _first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if line.strip("= ")), type(error).__name__)


def usable_cupy(index: int) -> Any:
    """CuPy, once the driver, the runtime, NVRTC and GPU number `index` are known to work together."""
    driver = driver_version()
    if not driver:
        raise CudaUnusable(
            "no NVIDIA driver was found",
            "install one, or give the container --gpus all (Docker) or --nv (Apptainer)",
        )
    if driver < 12000:
        raise CudaUnusable(f"the driver runs only CUDA {driver // 1000}", "install driver 525 or newer")
    install = f"run pip install '.[cuda{13 if driver >= 13000 else 12}]' in voxwarp's source"
    try:
        cupy = import_cupy()
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "CuPy is not installed" if absent else f"CuPy does not load ({_first_line(error)})"
        raise CudaUnusable(cause, install) from None
    runtime = cupy.cuda.runtime
    try:
        built_for = runtime.runtimeGetVersion() // 1000
        if built_for > driver // 1000:
            raise CudaUnusable(
                f"CuPy is built for CUDA {built_for}, and the driver runs only CUDA {driver // 1000}",
                f"run pip uninstall cupy-cuda{built_for}x, then {install}",
            )
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        raise CudaUnusable(_first_line(error), "check nvidia-smi and CUDA_VISIBLE_DEVICES") from None
    if index >= count:
        raise CudaUnusable(f"there is no GPU {index} among the {count} visible", "check CUDA_VISIBLE_DEVICES")
    try:
        oldest = min(cupy.cuda.nvrtc.getSupportedArchs())
    except (RuntimeError, OSError, ImportError) as error:
        raise CudaUnusable(f"NVRTC does not load ({_first_line(error)})", install) from None
    capability = int(cupy.cuda.Device(index).compute_capability)
    if capability < oldest:
        raise CudaUnusable(
            f"CUDA {built_for} no longer compiles for this GPU (sm_{capability})",
            f"run pip uninstall cupy-cuda{built_for}x, then pip install '.[cuda12]' in voxwarp's source",
        )
    return cupy


def gpu_name(cupy: Any, index: int) -> str:
    return cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()


def trust_marker(cupy: Any, index: int) -> Path | None:
    """The file whose presence says that this version passed its check on this GPU and driver."""
    kernel_module = Path("/proc/driver/nvidia/version")
    release = kernel_module.read_text() if os.access(kernel_module, os.R_OK) else ""
    setting = (__version__, cupy.__version__, gpu_name(cupy, index), driver_version(), release)
    folder = cache_folder()
    return folder and folder / f"checked-{hashlib.sha256(repr(setting).encode()).hexdigest()[:16]}"


def gpu_count() -> int:
    try:
        return int(usable_cupy(0).cuda.runtime.getDeviceCount())
    except CudaUnusable:
        return 0
