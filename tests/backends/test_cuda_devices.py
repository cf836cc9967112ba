"""Cold starts, the choice that `auto` makes, and nodes whose GPUs are shared."""

import os
import re
import threading
from pathlib import Path

import numpy as np
import pytest
from fields import (
    AFFINE,
    MATRIX,
    SHAPE,
    centred,
    close,
    noise,
    places,
    read,
    waves,
    write,
    write_group,
    write_matrices,
    write_pattern,
    write_warp,
)
from standin.cards import Card

import voxwarp
from bench.gpu import COMPILED
from voxwarp.backends import selfcheck, speeds, timings, workload
from voxwarp.backends.cuda import probe, source
from voxwarp.backends.select import forget, select

ALWAYS_FASTER = speeds.Speeds(
    gpu_start=1e-9, gpu_bytes=1e30, gpu_operations=1e30, host_bytes=1e30, zipped_bytes=1e30
)


@pytest.fixture
def auto(gpu, monkeypatch):
    """`auto`, with a cache of its own, on a GPU that is the faster for any job."""
    os.environ.update(VOXWARP_DEVICE="auto", XDG_CACHE_HOME=os.getcwd())
    monkeypatch.setattr(speeds, "speeds", lambda: ALWAYS_FASTER)


@pytest.mark.parametrize("line", COMPILED)
def test_what_a_first_run_compiles(gpu, auto, cli, line):
    write_warp(), write_pattern(), write_matrices(), write_group(2)
    write("series.nii", noise(0.6, (14, 13, 12), 30), centred(spacing=2))
    Path("points.1D").write_text("1 2 3")
    write("atlas.nii", np.float32(np.indices(SHAPE)[0] > 9))
    endings = {
        "calc": ["&readnwarp(warp.nii) &dup &invert &compose &scale(2) &write(out.nii)"],
        "adjust": ["--out-dir", "new"],
        "fwhm": [],
        "inspect": [],
    }
    cli([*line.split(), *endings.get(line.split()[0], ["-o", "out.nii"])])
    compiled = sorted(
        name + "".join(options[1:]).replace("-DKERNEL_TAPS=", ":") for name, options in gpu.raw_kernels
    )
    assert (" ".join(compiled), gpu.own_kernels) == (COMPILED[line], set())


def test_a_passed_check_holds_only_for_the_same_source(gpu, auto, monkeypatch):
    def launches():
        forget(), gpu.counts.clear(), select()
        return gpu.counts["launches"]

    assert launches() and not launches()
    monkeypatch.setattr(source, "text", lambda name, text=source.text: text(name) + "\n" * (name == "totals"))
    assert launches()


def test_a_small_job_never_loads_cupy_and_says_why(gpu, cli, monkeypatch):
    os.environ.update(VOXWARP_DEVICE="auto", XDG_CACHE_HOME=os.getcwd())
    with monkeypatch.context() as patch:
        patch.setattr(probe, "import_cupy", pytest.fail)
        said = cli(f"funcs {write_warp()} -o out.nii --verbose").err
    assert "the CPU should be faster: an estimated" in said and "assumed speeds" in said
    assert voxwarp.load_warp("warp.nii").backend.name == "cuda:0"  # Python still prefers the GPU
    large = workload.Workload()
    large.add("sample_image wsinc5", 2e9)
    assert select(None, 2, large).name == "cuda:0"


def test_doctor_stores_this_machines_own_speeds(gpu, cli):
    os.environ.update(VOXWARP_DEVICE="auto", XDG_CACHE_HOME=os.getcwd())
    assert not speeds.speeds().measured and "measured for auto" in cli("doctor").out
    assert "that doctor measured" in cli(f"funcs {write_warp()} -o out.nii --verbose").err


@pytest.fixture
def small_doctor(monkeypatch):
    few = selfcheck.cases()[-1:]
    monkeypatch.setattr(selfcheck, "cases", lambda: few)
    monkeypatch.setattr(timings, "SIDES", (16,)), monkeypatch.setattr(timings, "RUNS", 1)
    os.environ.update(XDG_CACHE_HOME=os.getcwd())


def test_doctor_times_every_primitive_and_job_and_auto_goes_by_that(compiled, small_doctor, cli):
    said = cli(f"doctor --speed --device {compiled.name}").out
    rows = dict(re.findall(r"(?m)^  \| (.*?) \| (\d[\d.e+-]*) \|", said.partition("is timed")[2]))
    checked = {case.name.split()[0] for case in selfcheck._all_cases()} - {"stream"}
    assert {name.split()[0].strip(",") for name in rows} >= checked | {
        "apply",
        "blur",
        "register",
        "clustsim",
    }
    assert all(float(figure) > 0 for figure in rows.values()) and "failed" not in said
    assert bool(speeds.speeds().timed) == ("GPU's gain" in said) == (not compiled.on_host)
    if not compiled.on_host:
        cli(f"doctor --device {compiled.name}")
        assert "--speed measured" in cli(f"funcs {write_warp()} -o out.nii --verbose --device auto").err


def test_a_measured_primitive_counts_in_place_of_the_estimate(small_doctor):
    job = workload.Workload()
    job.add("sample_image lanczos", 1e9), job.add("diffuse", 1e9)
    estimated = speeds.speeds().seconds(job, 2)
    speeds.store_timings({"sample_image quintic": (8e-9, 1e-7), "diffuse": (2e-9, 1e-9)})
    assert speeds.speeds().seconds(job, 2) == pytest.approx((5, 1.5 + 101))
    speeds.store_timings({"diffuse": (-1, "x")})
    assert speeds.speeds().seconds(job, 2) == estimated


@pytest.mark.parametrize(
    ("card", "said"),
    [
        (Card(busy=True), "busy"),
        (Card(capacity=1000), "memory|MB free"),
        (Card(1000, reported_free=1 << 30), "memory"),
    ],
    ids=["busy", "full", "filled meanwhile"],
)
def test_auto_leaves_a_gpu_it_cannot_have_and_a_named_one_fails(gpu, auto, cli, card, said):
    gpu.cards[0] = card
    cli(f"funcs {write_warp()} -o auto.nii", warns="using the CPU, because cuda:0")
    cli("funcs warp.nii -o cpu.nii --device cpu"), close(read("auto.nii"), read("cpu.nii"), 0)
    assert any(
        word in cli("funcs warp.nii -o out.nii --device cuda:0", fails="cuda:0").err
        for word in said.split("|")
    )


def test_auto_starts_again_on_the_cpu_when_memory_runs_out_midway(gpu, auto, cli):
    cli(f"cat INV({write_warp()}) -o roomy.nii")
    gpu.cards[0].capacity, gpu.cards[0].reported_free = 120_000, 1 << 30
    cli("cat INV(warp.nii) -o tight.nii", warns="cuda:0 is out of memory")
    close(read("tight.nii"), read("roomy.nii"), 1e-3)


def test_gpu_1_never_touches_a_busy_gpu_0(gpu, cli):
    gpu.cards[:] = Card(busy=True), Card()
    warp = voxwarp.load_warp(write_warp(), device="cuda:1")
    close(warp.sqrt().then(warp.sqrt()), warp, 0.02, (slice(4, -4),) * 3)
    assert (gpu.current.index, gpu.current.has_context) == (0, False)
    cli(f"apply {write_pattern()} -w warp.nii -o out.nii --device cuda:1"), cli("doctor --device cuda:1")
    assert not gpu.cards[0].touched
    lines = cli("doctor").out
    assert "cuda:0: not usable" in lines and "cuda:1: usable" in lines


@pytest.mark.parametrize("current", [0, 1])
@pytest.mark.parametrize("device", ["cuda:0", "cuda:1", "cpu"])
def test_calls_work_from_any_thread_and_leave_its_device_as_it_was(gpu, current, device):
    gpu.cards.append(Card())
    with gpu.cuda.Device(1):
        source, field = gpu.asarray(noise(1, SHAPE, 2)), gpu.asarray(waves(places()))
    found = []

    def work():
        gpu.cuda.Device(current).use()
        warp = voxwarp.load_warp((field, AFFINE), device=device)
        results = [
            warp.sqrt(),
            warp.invert(),
            warp.jacobian(),
            voxwarp.apply([warp, MATRIX], (source, AFFINE)),
        ]
        voxwarp.save(results[-1], "out.nii")
        found.extend([*(np.asarray(result).ndim for result in results), warp.folds, gpu.current.index])

    thread = threading.Thread(target=work)
    thread.start(), thread.join()
    assert found == [4, 4, 3, 4, 0, current]
    close(
        read("out.nii"),
        voxwarp.apply([(waves(places()), AFFINE), MATRIX], (noise(1, SHAPE, 2), AFFINE), device="cpu"),
        1e-4,
    )


def test_the_estimate_counts_the_hosts_own_work():
    def run_of(kernel):
        job = workload.Workload(moved_values=6e8, zipped_values=6e8)
        job.add(f"sample_image {kernel}", 4e8)
        return job

    def gpu_wins(kernel, threads):
        on_cpu, on_gpu = speeds.Speeds().seconds(run_of(kernel), threads)
        return on_gpu < on_cpu

    assert gpu_wins("wsinc5", 2) and not gpu_wins("linear", 2) and not gpu_wins("wsinc5", 32)


def test_doctor_calls_a_gpu_usable_when_nothing_can_be_pinned(gpu, cli, monkeypatch):
    gpu.pinnable = 0
    few = selfcheck.cases()[-1:]
    monkeypatch.setattr(selfcheck, "cases", lambda: few)
    said = cli("doctor --device cuda").out
    assert "cuda:0: usable" in said and "no memory can be pinned" in said and "| Start-up, s |" in said
