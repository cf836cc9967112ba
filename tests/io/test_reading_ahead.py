"""A large warp is read during start-up, and inflated on several threads. Neither may change a value."""

import gzip
import os
import pickle
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from fields import centred, read, write, write_pattern

from voxwarp.io.head_start import HeadStart

inflate = pytest.importorskip("voxwarp.io.inflate", reason="needs ISA-L")

RANDOM = np.random.default_rng(0)
NOISE = RANDOM.standard_normal(1 << 20, np.float32).tobytes()
WORDS = RANDOM.integers(0, 256, (300, 9), np.uint8)
CONTENTS = {
    "noise": NOISE,
    "copies that never settle": WORDS[RANDOM.integers(0, 300, 1 << 20)].tobytes(),
    "noise between zeros": b"".join(NOISE[n << 18 : n + 1 << 18] + bytes(n << 17) for n in range(16)),
    "random bytes": RANDOM.bytes(1 << 21),
    "short": b"abc",
}


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(inflate, "PART_BYTES", 1 << 19)
    monkeypatch.setattr(inflate, "READ_BYTES", 1 << 16)


def inflated(stream, size, threads=3):
    Path("stream.gz").write_bytes(stream)
    with open("stream.gz", "rb") as file:
        out = bytearray(size)
        return bytes(out) if inflate.inflate_into(file.fileno(), memoryview(out), threads) else None


@pytest.mark.parametrize("threads", [2, 4])
@pytest.mark.parametrize("level", [1, 6])
@pytest.mark.parametrize("kind", CONTENTS)
def test_any_stream_is_inflated_exactly(kind, level, threads):
    assert inflated(gzip.compress(CONTENTS[kind], level), len(CONTENTS[kind]), threads) == CONTENTS[kind]


@pytest.mark.parametrize("kind", list(CONTENTS)[:3])
def test_guesses_are_mended_when_the_back_threads_do_most_of_the_work(kind, monkeypatch):
    """Here they finish before the front thread starts."""
    parts, start = [], inflate.in_background

    def finished_at_once(call):
        parts.extend((future := start(call)).result())
        return future

    monkeypatch.setattr(inflate, "in_background", finished_at_once)
    packer, data = zlib.compressobj(6, wbits=31, memLevel=5), CONTENTS[kind]  # many short blocks
    assert inflated(packer.compress(data) + packer.flush(), len(data)) == data and len(parts) >= 3


@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_stream_gives_nothing(seed):
    stream, rng = bytearray(gzip.compress(NOISE, 1)), np.random.default_rng(seed)
    place = int(rng.integers(20, len(stream) - 1))
    stream[place] ^= 1 << seed % 8
    assert inflated(stream[:place] if seed % 3 == 0 else stream, len(NOISE)) is None


def test_a_stream_of_another_size_or_in_several_members_gives_nothing():
    stream = gzip.compress(NOISE, 1)
    assert inflated(stream, len(NOISE) - 4) is None and inflated(stream, len(NOISE) + 4) is None
    assert inflated(stream + stream, 2 * len(NOISE)) is None


def write_large_warp(name, wild=False):
    shape = (90, 80, 70)
    field = np.random.default_rng(1).normal(0, 0.01, (*shape, 1, 3))
    field[5, 6, 7, 0, 2] = np.nan if wild else 0
    return write(name, field, centred(shape, 1))


@pytest.mark.parametrize("name", ["warp.nii", "warp.nii.gz"])
def test_the_bytes_are_given_once_and_only_for_the_file_as_it_was(name):
    words = ["--threads", "2", write_pattern(), f"INV({write_large_warp(name)}) m.1D"]
    early, stale = HeadStart(words), HeadStart(words)
    values = read(name).astype(np.float32).tobytes("F")
    place = range(352, 352 + len(values))
    assert early.take(os.stat("anat.nii"), place) is None
    assert early.take(os.stat(name), place).tobytes() == values
    assert early.take(os.stat(name), place) is None and pickle.loads(pickle.dumps(stale)) is None
    stale.take(os.stat("anat.nii"), place)  # by now it has opened the file
    os.replace(write_large_warp(f"new_{name}"), name)
    assert stale.take(os.stat(name), place) is None


@pytest.mark.parametrize("wild", [np.nan, -np.inf, 2e9])
@pytest.mark.parametrize("index", [0, 777_777, -1])
def test_a_wild_value_anywhere_leaves_the_file_to_the_usual_reader(index, wild, monkeypatch):
    monkeypatch.setattr("voxwarp.io.head_start.CHECKED_BYTES", 1 << 16)
    contents = bytearray(Path(write_large_warp("warp.nii")).read_bytes())
    np.frombuffer(contents, np.float32, offset=352)[index] = wild
    Path("warp.nii").write_bytes(contents)
    early = HeadStart(["--threads", "2", "warp.nii"])
    assert early.take(os.stat("warp.nii"), range(352, len(contents))) is None


def command(line):
    words = [sys.executable, "-m", "voxwarp", *line.split(), "--threads", "2"]
    return subprocess.run(words, capture_output=True, text=True)


@pytest.mark.parametrize("name", ["warp.nii", "warp.nii.gz"])
def test_a_command_gives_the_same_result_and_finds_the_same_faults(name, cli):
    cli(f"funcs {write_large_warp(name)} --all -o expected.nii")
    assert command(f"funcs {name} --all -o out.nii").returncode == 0
    assert np.array_equal(read("out.nii"), read("expected.nii"))
    Path(name).write_bytes(Path(name).read_bytes()[:-5])
    assert "cut short" in command(f"funcs {name} -o cut.nii").stderr
    assert "(5, 6, 7)" in command(f"funcs {write_large_warp(name, wild=True)} -o wild.nii").stderr
    assert not {"cut.nii", "wild.nii"} & set(os.listdir())


def test_a_header_that_gives_no_offset_is_read_as_usual(cli):
    contents = bytearray(Path(write_large_warp("warp.nii")).read_bytes())
    cli("funcs warp.nii -o expected.nii")
    contents[108:112] = bytes(4)
    Path("warp.nii").write_bytes(contents)
    assert command("funcs warp.nii -o out.nii").returncode == 0
    assert np.array_equal(read("out.nii"), read("expected.nii"))
