"""Whether CUDA can be used here and, if not, why not and what mends it."""

import ctypes
import importlib.util
import os
from typing import Any

from voxwarp.device_arrays import import_cupy, on_gpu
from voxwarp.errors import VoxwarpError


class _Unusable(VoxwarpError):
    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}. To mend it, {remedy}")


def driver_version() -> int:
    """The newest CUDA that the driver runs (12040 for 12.4), or 0 without a driver. CuPy is not loaded."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return 0
    version = ctypes.c_int(0)
    driver.cuDriverGetVersion(ctypes.byref(version))
    return version.value


def may_have_gpu() -> bool:
    """Without loading CuPy or starting the driver."""
    return os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1") and bool(driver_version())


def gpu_count() -> int:
    """How many GPUs CuPy would see. It asks the driver alone, which makes no context on any."""
    if not may_have_gpu() or not importlib.util.find_spec("cupy"):
        return 0
    driver, count = ctypes.CDLL("libcuda.so.1"), ctypes.c_int(0)
    return 0 if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)) else count.value


def _first_line(error: Exception) -> str:
    return next((line.strip() for line in str(error).splitlines() if line.strip("= ")), type(error).__name__)


def compute_capability(cupy: Any, index: int) -> int:
    """86 for sm_86. CuPy's own `Device.compute_capability` switches devices, and so starts GPU 0."""
    properties = cupy.cuda.runtime.getDeviceProperties(index)
    return 10 * properties["major"] + properties["minor"]


def usable_cupy(index: int) -> Any:
    """CuPy, once the driver, the runtime, NVRTC and GPU number `index` are known to work together."""
    try:
        return _checked_cupy(index)
    except _Unusable as error:
        raise VoxwarpError(f"cuda:{index} is not usable: {error}") from None


def _checked_cupy(index: int) -> Any:
    driver = driver_version()
    if not driver:
        raise _Unusable(
            "no NVIDIA driver was found",
            "install one, or give the container --gpus all (Docker) or --nv (Apptainer)",
        )
    if driver < 12000:
        raise _Unusable(f"the driver runs only CUDA {driver // 1000}", "install driver 525 or newer")
    install = f"run pip install '.[cuda{13 if driver >= 13000 else 12}]' in voxwarp's source"
    try:
        cupy = import_cupy()
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "CuPy is not installed" if absent else f"CuPy does not load ({_first_line(error)})"
        raise _Unusable(cause, install) from None
    runtime = cupy.cuda.runtime
    try:
        built_for = runtime.runtimeGetVersion() // 1000
        if built_for > driver // 1000:
            raise _Unusable(
                f"CuPy is built for CUDA {built_for}, and the driver runs only CUDA {driver // 1000}",
                f"run pip uninstall cupy-cuda{built_for}x, then {install}",
            )
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        raise _Unusable(_first_line(error), "check nvidia-smi and CUDA_VISIBLE_DEVICES") from None
    if index >= count:
        raise _Unusable(f"there is no GPU {index} among the {count} visible", "check CUDA_VISIBLE_DEVICES")
    try:
        oldest = min(cupy.cuda.nvrtc.getSupportedArchs())
    except (RuntimeError, OSError, ImportError) as error:
        raise _Unusable(f"NVRTC does not load ({_first_line(error)})", install) from None
    capability = compute_capability(cupy, index)
    if capability < oldest:
        raise _Unusable(
            f"CUDA {built_for} no longer compiles for this GPU (sm_{capability})",
            f"run pip uninstall cupy-cuda{built_for}x, then pip install '.[cuda12]' in voxwarp's source",
        )
    try:
        on_gpu(index, runtime.memGetInfo)  # makes its context, which a busy or full GPU refuses
    except runtime.CUDARuntimeError as error:
        raise _Unusable(
            _first_line(error), "see who holds it with nvidia-smi, or choose another device"
        ) from None
    return cupy


def gpu_name(cupy: Any, index: int) -> str:
    return cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()


def is_gpu_failure(error: BaseException) -> bool:
    """Whether CuPy raised it: for a kernel, the driver, or the GPU's memory."""
    return type(error).__module__.startswith("cupy")
