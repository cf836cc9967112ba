"""Large jobs take other paths, to hold less. With the limits made tiny, those must give the same values."""

import gc
import json
import resource
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import centred, close, noise, read, waves, write, write_group, write_pattern, write_warp

from voxwarp import held
from voxwarp.io.compression import PackedFile
from voxwarp.smoothing.table import shrunk
from voxwarp.warps import source_map
from voxwarp.warps.warp import WarpField


@pytest.mark.parametrize("inverse", ["", "--inverse"])
@pytest.mark.parametrize("master", ["anat.nii", "inner.nii"])
@pytest.mark.parametrize("voxels", [1, 300])
def test_jacobians_in_layers_are_those_of_the_whole(cli, monkeypatch, inverse, master, voxels):
    write_pattern(), write_warp(), write_pattern("inner.nii", (9, 8, 11), centred((9, 8, 11), 2, (5, 0, 9)))
    line = f"apply anat.nii -w warp.nii --master {master} --modulate {inverse} --quiet -o"
    cli(f"{line} whole.nii")
    monkeypatch.setattr(source_map, "DERIVED_VOXELS", voxels)
    cli(f"{line} layers.nii")
    close(read("layers.nii"), read("whole.nii"), 0.03)  # an inverse's tolerance, through a derivative


def test_an_inverse_in_slabs_warns_once(cli):
    write_pattern(), write_warp(function=lambda at: 14 * waves(at))
    said = cli("apply anat.nii -w warp.nii --inverse --dxyz 0.5 --ainterp NN -o out.nii", warns="fold").err
    assert said.count("no inverse is unique") == 1


@pytest.mark.parametrize("dtype", ["int16", "float32"])
@pytest.mark.parametrize(("direction", "axis"), [("i", 0), ("j", 1), ("k", 2)])
def test_slice_timing_through_a_file_is_the_same(cli, monkeypatch, dtype, direction, axis):
    shape = (7, 6, 5)
    write("run.nii", (1000 + 50 * noise(0.5, shape, 12)).astype(dtype))
    times = np.linspace(0, 2, shape[axis]).tolist()
    sidecar = {"RepetitionTime": 2.5, "SliceTiming": times, "SliceEncodingDirection": direction}
    Path("run.json").write_text(json.dumps(sidecar))
    line = "apply run.nii --slice-timing --dummy-scans 1 --ainterp NN --verbose -o"
    assert "temporary file" not in cli(f"{line} memory.nii").err
    monkeypatch.setattr(held, "MOST_IN_MEMORY", 0)
    monkeypatch.setattr(held, "BLOCK_BYTES", 2 * 12 * 42 * np.dtype(dtype).itemsize)
    assert "temporary file" in cli(f"{line} file.nii").err
    close(read("file.nii"), read("memory.nii"), 1e-3)
    assert np.abs(read("file.nii") - read("run.nii")).max() > 10


def test_a_table_shrinks_within_its_own_memory():
    table = np.arange(60, dtype=np.float32).reshape(6, 10)
    keep = np.arange(10) % 3 > 0
    expected = table[[0, 2, 5]][:, keep]
    smaller = shrunk(table, [0, 2, 5], keep)
    assert np.array_equal(smaller, expected) and np.shares_memory(smaller, table)


def test_a_streamed_output_needs_no_memory_for_all_its_voxels():
    write("ones.nii", np.ones((12, 12, 12), np.uint8), centred((12, 12, 12), 4))
    line = "apply ones.nii --dxyz 0.11 --ainterp NN --dtype uint8 --threads 2 --device cpu -o out.nii.gz"
    subprocess.run(
        [sys.executable, "-m", "voxwarp", *line.split()],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (1 << 30, 1 << 30)),
        check=True,
    )
    assert nibabel.load("out.nii.gz").shape == (436,) * 3 and read("out.nii.gz").all()


@pytest.mark.parametrize(
    "line",
    [
        "adjust s0.nii s1.nii s2.nii --out-dir out",
        "funcs s0.nii s1.nii --each -o out",
        "apply anat.nii -w 'INV(s0.nii)' --modulate -o out.nii",
    ],
)
def test_no_warp_waits_for_the_garbage_collector(cli, line):
    def count():
        return sum(type(one) is WarpField for one in gc.get_objects())

    write_group(), write_pattern(), gc.collect(), gc.disable()
    try:
        before = count()
        cli(line)
        assert count() == before
    finally:
        gc.enable()


def test_a_useless_temporary_folder_is_named(cli, monkeypatch):
    write("run.nii", noise(0.5, (7, 6, 2), 12))
    Path("run.json").write_text(json.dumps({"RepetitionTime": 2.5, "SliceTiming": [0, 1]}))
    monkeypatch.setattr(held, "MOST_IN_MEMORY", 0), monkeypatch.setenv("TMPDIR", "absent")
    said = cli("apply run.nii --slice-timing -o out.nii").err
    assert "held in memory" in said and "absent" in said


def test_a_late_writer_cannot_reach_another_file():
    with open("failed.nii", "wb") as file:
        packed, number = PackedFile(file, Path("failed.nii")), file.fileno()
    with open("other.nii", "wb") as other:
        assert other.fileno() == number
        packed.write(packed.pack(0, b"late"))
    assert Path("other.nii").read_bytes() == b""
