"""Compile every kernel ahead of time, which needs no GPU: python -m voxwarp.backends.cuda.precompile [SM...]

A container's image does this while it is built, because a new container starts with no kernel cache.
"""

import importlib.util
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

from voxwarp.backends.cuda import source
from voxwarp.backends.cuda.probe import import_cupy
from voxwarp.threads import map_ahead, thread_count

ARCHITECTURES = (70, 75, 80, 86, 89, 90, 100, 120)


class Compiled(NamedTuple):
    cubin: bytes
    ptx: str
    log: str  # has the assembler's count of registers and spills


def _nvrtc() -> Any:
    import_cupy()
    return importlib.import_module("cupy_backends.cuda.libs.nvrtc")


def compile_text(code: str, options: Sequence[str], architecture: int) -> Compiled:
    """As a RawKernel is compiled; CuPy adds -ftz. No include path is given, so no header can be found."""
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
    """Returns how many files were written. Architectures that this NVRTC does not know are passed over."""

    def write(job: tuple[str, int | None, int]) -> None:
        compiled = compile_text(source.text(job[0]), source.options(job[1]), job[2])
        source.cubin_path(*job).write_bytes(compiled.cubin)

    known = set(architectures) & set(_nvrtc().getSupportedArchs())
    source.CUBINS.mkdir(parents=True, exist_ok=True)
    jobs = [(*variant, number) for variant in source.variants() for number in sorted(known)]
    return len(list(map_ahead(write, jobs, thread_count())))


if __name__ == "__main__":
    if importlib.util.find_spec("cupy"):
        print(
            f"wrote {precompile([int(word) for word in sys.argv[1:]] or ARCHITECTURES)} kernels to "
            f"{source.CUBINS}"
        )
    else:
        print("CuPy is not installed, so there is nothing to compile")
