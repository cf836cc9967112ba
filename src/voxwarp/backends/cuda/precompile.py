"""Compile every kernel ahead of time, which needs no GPU: python -m voxwarp.backends.cuda.precompile [SM...]

A container's image does this while it is built, because a new container starts with no kernel cache.
"""

import importlib.util
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

from voxwarp.backends.cuda import source
from voxwarp.device_arrays import import_cupy
from voxwarp.threads import map_ahead, thread_count

ARCHITECTURES = (70, 75, 80, 86, 89, 90, 100, 120)  # compute capabilities: 86 stands for 8.6, or sm_86


class Compiled(NamedTuple):
    """What NVRTC makes of one kernel: its machine code, its PTX assembly, and the compiler's log."""

    cubin: bytes
    ptx: str
    log: str  # has the assembler's count of registers and spills


def _nvrtc() -> Any:
    """Return CuPy's binding of NVRTC."""
    import_cupy()
    return importlib.import_module("cupy_backends.cuda.libs.nvrtc")


def compile_text(code: str, options: Sequence[str], architecture: int) -> Compiled:
    """Compile CUDA source as CuPy compiles a RawKernel, or raise RuntimeError with the compiler's log.

    CuPy adds -ftz, so this does too. No include path is given, so no header can be found.
    """
    nvrtc = _nvrtc()
    program = nvrtc.createProgram(code, "kernel.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, [*options, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
        )
        cubin = nvrtc.getCUBIN(program) + b"\0"  # CuPy takes its last byte for the end of a string
        return Compiled(cubin, nvrtc.getPTX(program).decode(), nvrtc.getProgramLog(program))
    except nvrtc.NVRTCError:
        raise RuntimeError(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)


def precompile(architectures: Sequence[int]) -> int:
    """Compile every kernel into `source.CUBINS` for these architectures, and return how many files that made.

    Architectures that this NVRTC does not know are passed over.
    """

    def write(job: tuple[str, int | None, int]) -> None:
        kernel, taps, architecture = job
        compiled = compile_text(source.text(kernel), source.options(taps), architecture)
        source.cubin_path(kernel, taps, architecture).write_bytes(compiled.cubin)

    known = sorted(set(architectures) & set(_nvrtc().getSupportedArchs()))
    source.CUBINS.mkdir(parents=True, exist_ok=True)
    jobs = [(kernel, taps, architecture) for kernel, taps in source.variants() for architecture in known]
    return len(list(map_ahead(write, jobs, thread_count())))


if __name__ == "__main__":
    if importlib.util.find_spec("cupy"):
        requested = [int(word) for word in sys.argv[1:]]
        written = precompile(requested or ARCHITECTURES)
        print(f"wrote {written} kernels to {source.CUBINS}")
    else:
        print("CuPy is not installed, so there is nothing to compile")
