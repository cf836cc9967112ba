"""The library leaves the program that imports it alone."""

import dataclasses
import os
import subprocess
import sys
import threading
import tracemalloc

import nibabel
import numpy as np
import pytest
from fields import (
    AFFINE,
    MATRIX,
    SHAPE,
    close,
    noise,
    pattern,
    places,
    read,
    write,
    write_pattern,
    write_warp,
)

import voxwarp
from voxwarp import threads
from voxwarp.frozen import cached_property, frozen_value

START = """
import faulthandler, os, signal, threading
import numpy as np, voxwarp
image = np.random.default_rng(0).random((8, 8, 8)), np.eye(4)
"""


def status_of(program):
    return subprocess.run(
        [sys.executable, "-c", START + program], capture_output=True, timeout=120
    ).returncode


def test_a_handler_that_c_code_set_outlives_a_save():
    """A HEAD/BRIK pair takes two renames, during which signals are held."""
    program = """
faulthandler.register(signal.SIGTERM)
for name in ("one.nii", "pair"):
    voxwarp.save(voxwarp.load(image), name)
signal.raise_signal(signal.SIGTERM)
"""
    assert status_of(program) == 0
    assert status_of(program.replace("faulthandler.register", "")) != 0


def test_the_environment_is_left_as_it_was(backend):
    before = dict(os.environ)
    voxwarp.save(voxwarp.apply(write_warp(), write_pattern()), "out.nii.gz")
    assert dict(os.environ) == before


def test_importing_cupy_leaves_the_environment_as_it_was():
    pytest.importorskip("cupy")
    program = """
from voxwarp.device_arrays import import_cupy
os.environ.pop("CUPY_CACHE_DIR", None)
import_cupy()
assert "CUPY_CACHE_DIR" not in os.environ
"""
    assert status_of(program) == 0


def test_overwrite_false_beats_afnis_setting():
    write_pattern("taken.nii")
    zeros = voxwarp.load((np.zeros(SHAPE), AFFINE))
    os.environ["AFNI_DECONFLICT"] = "OVERWRITE"
    for call in (
        lambda: voxwarp.save(zeros, "taken.nii", overwrite=False),
        lambda: voxwarp.apply(MATRIX, zeros, output="taken.nii", overwrite=False),
    ):
        with pytest.raises(voxwarp.VoxwarpError, match="already exists"):
            call()
    assert read("taken.nii").all()
    voxwarp.save(zeros, "taken.nii")
    assert not read("taken.nii").any()


def test_a_cached_value_holds_no_lock_that_a_fork_could_inherit():
    entered, leave = threading.Event(), threading.Event()

    class Slow:
        waits = False

        @cached_property
        def value(self):
            if self.waits:
                entered.set()
                leave.wait()
            return 1

    slow = Slow()
    slow.waits = True
    first = threading.Thread(target=lambda: slow.value)
    first.start()
    entered.wait()
    second = threading.Thread(target=lambda: Slow().value)
    second.start()
    second.join(30)
    was_held_up = second.is_alive()
    leave.set()
    assert not was_held_up


def test_a_forked_child_has_threads_of_its_own():
    program = """
work = lambda: voxwarp.apply(np.eye(4), image, device="cpu", threads=3).numpy()
expected = work()
if (child := os.fork()) == 0:
    signal.alarm(60)
    os._exit(0 if np.array_equal(work(), expected) else 1)
assert os.waitpid(child, 0)[1] == 0
"""
    assert status_of(program) == 0


@pytest.mark.parametrize("allowed", [0, 2])
def test_a_job_goes_on_with_the_threads_that_it_gets(monkeypatch, cli, allowed):
    write("series.nii.gz", noise(1, SHAPE, 9))
    line = f"apply series.nii.gz -w {write_warp()} --threads 7 -o"
    cli(f"{line} expected.nii.gz")
    start, asked = threading.Thread.start, []

    def start_or_refuse(thread):
        asked.append(thread)
        if len(asked) > allowed:
            raise RuntimeError("can't start new thread")
        start(thread)

    threads._helpers.cache_clear()
    monkeypatch.setattr(threading.Thread, "start", start_or_refuse)
    cli(f"{line} found.nii.gz")
    assert len(asked) > allowed
    assert np.array_equal(read("found.nii.gz"), read("expected.nii.gz"))


def test_a_nibabel_series_streams_as_its_file_does():
    def peak(volumes):
        write("series.nii", np.broadcast_to(pattern(places((48,) * 3))[..., None], (48, 48, 48, volumes)))
        series = nibabel.load("series.nii", mmap=False)
        tracemalloc.start()
        voxwarp.apply(MATRIX, series, ainterp="linear", output="out.nii", overwrite=True, threads=1)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(240) < 240 * 48**3 * 4 / 2


def test_a_nibabel_master_is_not_read():
    master = nibabel.load(write_pattern("master.nii"))
    os.remove("master.nii")
    assert voxwarp.apply(MATRIX, (pattern(places()), AFFINE), like=master, ainterp="linear").shape == SHAPE


def test_a_nibabel_image_that_holds_its_file_open_keeps_its_values():
    held = nibabel.load(write_pattern(), mmap=False, keep_file_open=True)
    held.dataobj[0]
    os.replace(write("other.nii", np.zeros(SHAPE)), "anat.nii")
    close(voxwarp.load(held).numpy(), pattern(places()), 1e-4)


@pytest.mark.parametrize("name", ["series.mgz", "series+orig.HEAD"])
def test_a_nibabel_series_of_any_format_keeps_its_tr(name):
    voxwarp.save(voxwarp.load(write("series.nii", noise(1, SHAPE))), name)
    assert voxwarp.load(nibabel.load(name)).to_nibabel().header.get_zooms()[3] == 2.5


def test_numpys_strictest_error_state_changes_no_result():
    series = noise(1, SHAPE, 12), AFFINE
    expected = voxwarp.fwhm(series, detrend=1).acf_fwhm
    with np.errstate(all="raise"):
        assert voxwarp.fwhm(series, detrend=1).acf_fwhm == expected
        assert set(np.geterr().values()) == {"raise"}


def test_no_thread_of_a_stream_is_left_when_a_call_returns():
    series = noise(1, SHAPE, 9), AFFINE
    for _ in range(20):
        before = set(threading.enumerate())
        voxwarp.apply(MATRIX, series, output="out.nii.gz", overwrite=True, threads=1)
        assert set(threading.enumerate()) <= before


def test_frozen_classes_are_made_and_compared_as_dataclasses_are():
    @frozen_value
    class Pair:
        first: int
        rest: tuple = dataclasses.field(default_factory=tuple)
        _: dataclasses.KW_ONLY
        word: str = dataclasses.field(default="", compare=False)

    assert vars(Pair(1)) == {"first": 1, "rest": (), "word": ""}
    assert {Pair(1, (2,), word="a"), Pair(rest=(2,), first=1)} == {Pair(1, (2,))} != {Pair(1)}
    assert dataclasses.replace(Pair(1), first=2) == Pair(2) != (2, ())
    for values, named in (((), {}), ((1, (), "a"), {}), ((1,), {"first": 1}), ((1,), {"other": 1})):
        with pytest.raises(TypeError):
            Pair(*values, **named)
    with pytest.raises(dataclasses.FrozenInstanceError):
        Pair(1).first = 2
