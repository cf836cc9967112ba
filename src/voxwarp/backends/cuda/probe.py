"""Whether CUDA can be used here and, if not, why not and what mends it."""

import contextlib
import ctypes
import importlib.util
import os
from typing import Any

from voxwarp.device_arrays import import_cupy, on_gpu
from voxwarp.errors import VoxwarpError

OLDEST_CUDA = 12  # the major version that the driver must run
_KERNEL_TIMEOUT = 17  # cudaDevAttrKernelExecTimeout
_IMPORTING_PROCESS = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40  # PF_FORKNOEXEC, among a Linux process's flags


class _Unusable(VoxwarpError):
    """A reason why a GPU cannot be used, with its remedy."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(f"{cause}. To mend it, {remedy}")


class _Forked(_Unusable):
    """CUDA refuses all work from the child of a process that has started it."""

    def __init__(self) -> None:
        super().__init__(
            "this process was forked after CUDA had started",
            "start workers with multiprocessing's 'spawn' method",
        )


def comes_of_fork(error: BaseException) -> bool:
    """Return whether an error of CuPy's is the one that CUDA gives a forked child, in such a child."""
    is_refusal = "cudaErrorInitializationError" in str(error) or "NOT_INITIALIZED" in str(error)
    return is_refusal and _was_forked()


def _was_forked() -> bool:
    """Return whether this process was forked, before or after voxwarp was imported."""
    try:
        with open("/proc/self/stat") as file:
            flags = int(file.read().rpartition(")")[2].split()[6])
    except (OSError, ValueError, IndexError):
        flags = 0
    return os.getpid() != _IMPORTING_PROCESS or bool(flags & _FORKED_WITHOUT_EXEC)


def driver_version() -> int:
    """Return the newest CUDA that the driver runs (12040 for 12.4), or 0 without one. CuPy is not loaded."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return 0
    version = ctypes.c_int(0)
    driver.cuDriverGetVersion(ctypes.byref(version))
    return version.value


def may_have_gpu() -> bool:
    """Return whether there is a driver and GPUs are not hidden. It neither loads CuPy nor starts CUDA."""
    return os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1") and bool(driver_version())


def gpu_count() -> int:
    """Return how many GPUs CuPy would see. Only the driver is asked, which makes no context on any."""
    if not may_have_gpu() or not importlib.util.find_spec("cupy"):
        return 0
    driver = ctypes.CDLL("libcuda.so.1")
    count = ctypes.c_int(0)
    # The driver's functions return 0 for success.
    if driver.cuInit(0) != 0 or driver.cuDeviceGetCount(ctypes.byref(count)) != 0:
        return 0
    return count.value


def visible_gpus() -> list[str]:
    """Return the number and the place on the bus of each GPU that CuPy would see.

    The number alone does not tell GPUs apart: Slurm may give each task its own, and call every one number 0.
    """
    count = gpu_count()
    numbers = (os.environ.get("CUDA_VISIBLE_DEVICES") or ",".join(map(str, range(count)))).split(",")
    return [f"{number} {_bus_address(index)}" for index, number in enumerate(numbers[:count])]


def _bus_address(index: int) -> str:
    """Return where a GPU is plugged in, or "" if the driver does not say."""
    device, address = ctypes.c_int(), ctypes.create_string_buffer(32)
    with contextlib.suppress(OSError, AttributeError):
        driver = ctypes.CDLL("libcuda.so.1")
        if driver.cuDeviceGet(ctypes.byref(device), index) == 0:
            driver.cuDeviceGetPCIBusId(address, len(address), device)
    return address.value.decode()


def _first_line(error: Exception) -> str:
    """Return an error's first line that is not blank or a row of equals signs, or else its type's name."""
    for line in str(error).splitlines():
        if line.strip("= "):
            return line.strip()
    return type(error).__name__


def compute_capability(cupy: Any, index: int) -> int:
    """Return a GPU's compute capability, such as 86 for sm_86.

    CuPy's own `Device.compute_capability` is not used, since it switches devices and so starts GPU 0.
    """
    properties = cupy.cuda.runtime.getDeviceProperties(index)
    return 10 * properties["major"] + properties["minor"]


def has_watchdog(cupy: Any, index: int) -> bool:
    """Return whether the driver ends a long launch on this GPU, as it does on one that drives a display."""
    return bool(cupy.cuda.runtime.deviceGetAttribute(_KERNEL_TIMEOUT, index))


def usable_cupy(index: int) -> Any:
    """Return CuPy if the driver, the runtime, NVRTC and GPU number `index` work together, or say why not."""
    try:
        return _checked_cupy(index)
    except _Unusable as error:
        raise VoxwarpError(f"cuda:{index} is not usable: {error}") from None


def _how_to_install() -> str:
    extra = "cuda13" if driver_version() >= 13000 else "cuda12"
    return f"run pip install '.[{extra}]' in voxwarp's source"


class MissingCufft(_Unusable):
    """An install without cuFFT, which only `clustsim` needs. `auto` then takes the CPU."""

    def __init__(self, error: Exception) -> None:
        super().__init__(f"cuFFT does not load ({_first_line(error)})", _how_to_install())


def _checked_cupy(index: int) -> Any:
    """Try each thing that a GPU needs in turn, and return CuPy. The first that fails raises `_Unusable`."""
    driver = driver_version()
    if not driver:
        raise _Unusable(
            "no NVIDIA driver was found",
            "install one, or give the container --gpus all (Docker) or --nv (Apptainer)",
        )
    driver_major = driver // 1000
    if driver_major < OLDEST_CUDA:
        raise _Unusable(f"the driver runs only CUDA {driver_major}", "install driver 525 or newer")
    install = _how_to_install()

    try:
        cupy = import_cupy()
    except ImportError as error:
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        cause = "CuPy is not installed" if absent else f"CuPy does not load ({_first_line(error)})"
        raise _Unusable(cause, install) from None

    runtime = cupy.cuda.runtime
    try:
        built_for = runtime.runtimeGetVersion() // 1000
        if built_for > driver_major:
            raise _Unusable(
                f"CuPy is built for CUDA {built_for}, and the driver runs only CUDA {driver_major}",
                f"run pip uninstall cupy-cuda{built_for}x, then {install}",
            )
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if comes_of_fork(error):
            raise _Forked() from None
        raise _Unusable(_first_line(error), "check nvidia-smi and CUDA_VISIBLE_DEVICES") from None
    if index >= count:
        raise _Unusable(f"there is no GPU {index} among the {count} visible", "check CUDA_VISIBLE_DEVICES")

    try:
        oldest_capability = min(cupy.cuda.nvrtc.getSupportedArchs())
        compiler = cupy.cuda.nvrtc.getVersion()[0]
    except (RuntimeError, OSError, ImportError) as error:
        raise _Unusable(f"NVRTC does not load ({_first_line(error)})", install) from None
    capability = compute_capability(cupy, index)
    if compiler > built_for and (compiler > driver_major or capability < oldest_capability):
        raise _Unusable(
            f"NVRTC {compiler} was loaded first, as PyTorch does, and its code cannot run here",
            f"install a PyTorch that is built for CUDA {built_for}, or use the GPU before importing it",
        )
    if capability < oldest_capability:
        raise _Unusable(
            f"CUDA {built_for} no longer compiles for this GPU (sm_{capability})",
            f"run pip uninstall cupy-cuda{built_for}x, then pip install '.[cuda12]' in voxwarp's source",
        )

    try:
        on_gpu(index, runtime.memGetInfo)  # makes its context, which a busy or full GPU refuses
    except runtime.CUDARuntimeError as error:
        remedy = "see who holds it with nvidia-smi, or choose another device"
        raise _Unusable(_first_line(error), remedy) from None
    return cupy


def gpu_name(cupy: Any, index: int) -> str:
    return cupy.cuda.runtime.getDeviceProperties(index)["name"].decode()


def is_gpu_failure(error: BaseException) -> bool:
    """Return whether CuPy raised an error, as it does for a kernel, the driver or the GPU's memory."""
    return isinstance(error, MissingCufft) or type(error).__module__.startswith("cupy")


def failure_of(device: str, error: BaseException) -> str:
    """Return the message for a failure of the GPU called `device`."""
    if comes_of_fork(error):
        return f"{device} is not usable: {_Forked()}"
    cause = "is out of memory" if isinstance(error, MemoryError) else "failed"
    return f"{device} {cause} ({str(error).strip()[:300]})"
