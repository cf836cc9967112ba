"""A large warp is read during start-up, and gzip is inflated on several threads.

Neither may change a value.
"""

import gzip
import os
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
from fields import centred, read, write

import voxwarp
from voxwarp import VoxwarpError
from voxwarp.io.compression import open_bytes, reading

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
    monkeypatch.setattr(inflate, "AHEAD_BYTES", 3 << 19)
    monkeypatch.setattr("voxwarp.io.compression.LARGE_BYTES", 1)


def inflated(stream, threads=3):
    Path("stream.gz").write_bytes(stream)
    with reading("stream.gz"), open_bytes(Path("stream.gz"), "gzip", threads) as file:
        assert isinstance(file, inflate.ParallelReader)
        return file.read()


@pytest.mark.parametrize("threads", [2, 4])
@pytest.mark.parametrize("level", [1, 6])
@pytest.mark.parametrize("kind", CONTENTS)
def test_any_stream_is_inflated_exactly(kind, level, threads):
    assert inflated(gzip.compress(CONTENTS[kind], level), threads) == CONTENTS[kind]


@pytest.mark.parametrize("kind", list(CONTENTS)[:3])
def test_guesses_are_used_only_once_they_are_proved(kind, monkeypatch):
    taken, pieces = [], inflate._Guess.pieces

    def noted(guess, file, decoder):
        last = yield from pieces(guess, file, decoder)
        taken.append(last is guess.decoder)
        return last

    monkeypatch.setattr(inflate._Guess, "pieces", noted)
    packer, data = zlib.compressobj(6, wbits=31, memLevel=5), CONTENTS[kind]  # many short blocks
    assert inflated(packer.compress(data) + packer.flush()) == data
    assert taken and (any(taken) or kind == "copies that never settle")


def test_a_false_start_of_a_block_costs_only_time(monkeypatch):
    monkeypatch.setattr(inflate, "_block_after", lambda _, offset, reach: offset)
    assert inflated(gzip.compress(NOISE, 1)) == NOISE


@pytest.mark.parametrize("seed", range(12))
def test_a_damaged_stream_is_refused(seed):
    stream, rng = bytearray(gzip.compress(NOISE, 1)), np.random.default_rng(seed)
    place = int(rng.integers(20, len(stream) - 1))
    stream[place] ^= 1 << seed % 8
    with pytest.raises(VoxwarpError, match=r"cut short|damaged"):
        inflated(stream[:place] if seed % 3 == 0 else stream)


def test_named_padded_and_joined_members_are_read():
    with gzip.open("named.gz", "wb", 1) as file:
        file.write(NOISE)
    stream = Path("named.gz").read_bytes()
    assert inflated(stream + bytes(9) + gzip.compress(b"more") + stream) == NOISE + b"more" + NOISE


def test_a_series_and_some_of_its_volumes_are_read_on_many_threads():
    series = np.int16(RANDOM.normal(900, 50, (40, 40, 30, 30)))
    write("bold.nii.gz", series)
    for selector, wanted in (("", series), ("[3,20..25]", series[..., [3, *range(20, 26)]])):
        result = voxwarp.apply(np.eye(4), f"bold.nii.gz{selector}", ainterp="NN", threads=4)
        assert np.array_equal(result.numpy(), wanted)


def write_large_warp(name, wild=False):
    shape = (90, 80, 70)
    field = np.random.default_rng(1).normal(0, 0.01, (*shape, 1, 3))
    field[5, 6, 7, 0, 2] = np.nan if wild else 0
    return write(name, field, centred(shape, 1))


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
