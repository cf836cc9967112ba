"""The backend's own sources and options, through NVRTC. This needs no GPU."""

import ctypes
import re

import numpy as np
import pytest
from compiling import shared_library

from voxwarp.backends import cuda_source
from voxwarp.backends.params import STRUCTS
from voxwarp.backends.weights import TAPS

nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc")

ARCHITECTURES = (70, 75, 80, 86, 89, 90, 120)
KERNELS = [
    (file.stem, taps)
    for file in sorted((cuda_source.KERNELS / "cuda").glob("*.cu"))
    for taps in (sorted(set(TAPS.values())) if "KERNEL_TAPS" in file.read_text() else [None])
]


def compiled(code, options, architecture):
    """The PTX, and what the assembler said. No include path is given, so no header can be found."""
    program = nvrtc.createProgram(code, "kernel.cu", [], [])
    try:  # CuPy adds -ftz
        nvrtc.compileProgram(
            program, [*options, "-ftz=true", f"-arch=sm_{architecture}", "--ptxas-options=-v"]
        )
    except nvrtc.NVRTCError:
        pytest.fail(nvrtc.getProgramLog(program))
    return nvrtc.getPTX(program).decode(), nvrtc.getProgramLog(program)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(("kernel", "taps"), KERNELS)
def test_kernels_compile_without_spills_or_doubles(kernel, taps, architecture):
    if architecture == 70 and nvrtc.getVersion() >= (13, 0):
        pytest.skip("CUDA 13 no longer compiles for sm_70")
    ptx, log = compiled(cuda_source.source(kernel), cuda_source.options(taps), architecture)
    assert f".entry {kernel}(" in ptx
    assert set(re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", log)) == {"0"}, log
    assert ".f64" not in ptx


def test_a_double_would_be_noticed():
    code = 'extern "C" __global__ void k(float* x) { *x *= 0.1; }'
    assert ".f64" in compiled(code, [], 80)[0]


def test_structs_agree_in_python_on_the_host_and_on_the_device():
    terms, expected = [], []
    for struct, record in STRUCTS.items():
        terms += [f"sizeof({struct})", *(f"OFFSET({struct}, {member})" for member in record.names)]
        expected += [record.itemsize, *(record.fields[member][1] for member in record.names)]
    header = (cuda_source.KERNELS / "common/params.h").read_text().replace("#pragma once", "")
    header += "#define OFFSET(T, member) ((unsigned long)&((T*)0)->member)\n"
    body = "".join(f"out[{n}] = {term};" for n, term in enumerate(terms))

    on_host = np.zeros(len(terms), np.int32)
    ctypes.CDLL(shared_library(f'{header}extern "C" void f(int* out) {{{body}}}')).f(on_host.ctypes)
    assert on_host.tolist() == expected

    marks = "".join(f'asm volatile("// layout %0" :: "r"(int({term})));' for term in terms)
    ptx, _ = compiled(f'{header}extern "C" __global__ void f() {{{marks}}}', cuda_source.options(None), 80)
    constants = dict(re.findall(r"mov\.[bu]32\s+(%r\d+), (\d+);", ptx))
    assert [int(constants.get(name, name)) for name in re.findall(r"// layout (\S+)", ptx)] == expected
