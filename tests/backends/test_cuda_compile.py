"""The backend's own sources and options, through NVRTC. This needs no GPU."""

import ctypes
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from compiling import shared_library
from fields import write_warp

from bench import instructions
from voxwarp.backends.cuda import source
from voxwarp.backends.cuda.precompile import compile_text, precompile
from voxwarp.backends.kernels import GPU_KERNELS
from voxwarp.backends.params import STRUCTS
from voxwarp.backends.select import forget

nvrtc = pytest.importorskip("cupy_backends.cuda.libs.nvrtc")

ARCHITECTURES = (70, 80, 120, *(pytest.param(n, marks=pytest.mark.slow) for n in (75, 86, 89, 90)))


def compiled(kernel, taps, architecture):
    if architecture not in nvrtc.getSupportedArchs():
        pytest.skip(f"this NVRTC does not compile for sm_{architecture}")
    return compile_text(source.text(kernel), source.options(taps), architecture)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize(("kernel", "taps"), source.variants())
def test_kernels_compile_without_spills_or_doubles(kernel, taps, architecture):
    _, ptx, log = compiled(kernel, taps, architecture)
    assert f".entry {kernel}(" in ptx
    assert set(re.findall(r"(\d+) bytes (?:stack frame|spill stores|spill loads)", log)) == {"0"}, log
    assert (".f64" in ptx) == (kernel in ("place_points", "pick_voxels"))  # these take a caller's doubles
    if architecture in (80, 89) and (taps or 0) <= 6:
        assert int(re.search(r"Used (\d+) registers", log)[1]) <= 128


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
@pytest.mark.slow
def test_each_file_compiles_by_itself_with_nvcc():
    files = sorted((source.FOLDER / "cuda").glob("*.cu"))
    assert {file.stem for file in files} == set(GPU_KERNELS)
    subprocess.run(["nvcc", "-std=c++17", "-DKERNEL_TAPS=6", "-ptx", *files], check=True)


def test_kernels_compiled_ahead_of_time_are_used_until_their_source_changes(gpu, cli, monkeypatch):
    monkeypatch.setattr(source, "CUBINS", Path("cubins").absolute())
    monkeypatch.setattr(source, "variants", lambda: [("jacobian", None), ("totals", None)])
    assert precompile([80, 11]) == 2  # the stand-in is sm_86, which runs sm_80's code
    cli(f"funcs {write_warp()} -o first.nii")
    assert not gpu.raw_kernels
    monkeypatch.setattr(source, "text", lambda name, text=source.text: text(name) + "\n" * (name == "totals"))
    forget(), cli("funcs warp.nii -o second.nii")
    assert [name for name, _ in gpu.raw_kernels] == ["totals"]


def test_a_double_would_be_noticed():
    code = 'extern "C" __global__ void k(float* x) { *x *= 0.1; }'
    assert ".f64" in compile_text(code, [], 80).ptx


def test_structs_agree_in_python_on_the_host_and_on_the_device():
    terms, expected = [], []
    for struct, record in STRUCTS.items():
        terms += [f"sizeof({struct})", *(f"OFFSET({struct}, {member})" for member in record.names)]
        expected += [record.itemsize, *(record.fields[member][1] for member in record.names)]
    header = (source.FOLDER / "common/params.h").read_text().replace("#pragma once", "")
    header += "#define OFFSET(T, member) ((unsigned long)&((T*)0)->member)\n"
    body = "".join(f"out[{n}] = {term};" for n, term in enumerate(terms))

    on_host = np.zeros(len(terms), np.int32)
    ctypes.CDLL(shared_library(f'{header}extern "C" void f(int* out) {{{body}}}')).f(on_host.ctypes)
    assert on_host.tolist() == expected

    marks = "".join(f'asm volatile("// layout %0" :: "r"(int({term})));' for term in terms)
    ptx = compile_text(f'{header}extern "C" __global__ void f() {{{marks}}}', source.options(None), 80).ptx
    constants = dict(re.findall(r"mov\.[bu]32\s+(%r\d+), (\d+);", ptx))
    assert [int(constants.get(name, name)) for name in re.findall(r"// layout (\S+)", ptx)] == expected


counting = pytest.mark.skipif(not instructions.disassembler(), reason="needs nvdisasm")


@counting
@pytest.mark.parametrize(
    ("call", "most"), [("sample_image wsinc5", 3000), ("sample_image wsinc5, near a face", 9500)]
)
def test_the_taps_of_wsinc5_take_few_instructions(call, most):
    count = instructions.count(instructions.CALLS[call], only_within="_taps(data")
    assert count.loads == 1000 and 2000 < count.instructions <= most


@counting
def test_the_threads_of_a_warp_choose_one_path_by_a_vote():
    assert any(one.text.startswith("VOTE.ALL") for one in instructions.disassembled("sample_image", 10))


@counting
def test_local_smoothness_takes_few_loads():
    assert instructions.count(instructions.CALLS["diffuse"]).loads == 14  # as its source has
    assert 49 * 3 < instructions.count(instructions.CALLS["local_smoothness, a sphere of 4"]).loads < 500


def test_every_kernel_is_counted():
    assert {call.kernel for call in instructions.CALLS.values()} == set(GPU_KERNELS)


@counting
@pytest.mark.slow
@pytest.mark.parametrize("name", instructions.CALLS)
def test_each_count_follows_a_path_that_does_the_work(name):
    count = instructions.count(instructions.CALLS[name])
    assert count.instructions > count.loads >= 1
