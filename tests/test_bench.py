"""Every section of the benchmark runs at its tiny size, and prints a table. Nothing here is about speed."""

import importlib.util
import math
import re
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest

import bench
from bench import inputs, peers
from bench.__main__ import SECTIONS, main
from voxwarp.backends.cuda import probe

FOLDER = Path(bench.__file__).parent
NEEDS = {"gpu": "cupy", "study": "sdcflows"}
NUMBER = re.compile(r"(?<![\w.])-?(?:\d+\.?\d*(?:e[-+]\d+)?|nan|inf)", re.IGNORECASE)
NO_FIGURE = ("-", "nothing to compare with")  # where a peer did not run
WORDS = (
    "Job",
    "Space",
    "Kernel",
    "Command",
    "Peer",
    "Ten times the work",
    "Pairs",
    "Program",
    "Mode",
    "Points",
    "Call",
    "Primitive",
    "Would bound it on an A100",
)  # titles of columns of names


def modules_with(pattern):
    return sorted(path.stem for path in FOLDER.glob("*.py") if re.search(pattern, path.read_text(), re.M))


REPORTS, PROGRAMS = modules_with(r"^def report\("), modules_with(r'^if __name__ == "__main__":')


def checked_tables(text):
    """Return each table as rows by their titles, once every cell that should have finite figures does."""
    tables = []
    for block in re.findall(r"(?:^\|.*\n)+", text, re.M):
        titles, rule, *rows = (line[2:-2].split(" | ") for line in block.splitlines())
        assert rule == ["---"] * len(titles) and rows, block
        tables.append([dict(zip(titles, cells, strict=True)) for cells in rows])
        for row in tables[-1]:
            cells = [cell for title, cell in row.items() if title not in WORDS and cell not in NO_FIGURE]
            assert cells, row
            for cell in cells:
                figures = NUMBER.findall(cell)
                assert figures and all(math.isfinite(float(figure)) for figure in figures), row
    assert tables, text
    return tables


def test_every_report_is_a_section():
    assert sorted(SECTIONS) == REPORTS


@pytest.mark.parametrize("section", REPORTS)
def test_a_section_prints_its_tables(section, capfd):
    if section in NEEDS and not importlib.util.find_spec(NEEDS[section]):
        pytest.skip(f"{NEEDS[section]} is not installed")
    main(["--tiny", "--device", "cpu", "--sections", section])
    checked_tables(capfd.readouterr().out)


@pytest.mark.skipif(not probe.gpu_count(), reason="there is no GPU; NVRTC and the stand-in ran without one")
def test_the_sections_for_a_gpu_run_on_one(capfd):
    main(["--tiny", "--device", "cuda", "--sections", "kernels", "jobs", "gpu"])
    checked_tables(capfd.readouterr().out)


def test_a_given_run_is_shortened_and_left_as_it_was(capfd):
    inputs.prepare(None, inputs.TINY)
    for name, copy in (("bold.nii", "run.nii.gz"), ("WARP.nii", "WARP_z.nii.gz")):
        nibabel.load(name).to_filename(copy)
    Path("run.aff12.1D").symlink_to("motion.aff12.1D")
    peers.write_fieldmap("hz.nii.gz")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    lengths = "--peer-volumes 3 --volumes 2"  # the whole run is linked first, and then written anew
    main(f"--inputs . {lengths} --repeats 1 --device cpu --sections runs --only run-still".split())
    out = capfd.readouterr().out
    assert "The first 2 volumes of the given run's 3" in out and len(checked_tables(out)) == 1
    assert before == {path: path.read_bytes() for path in Path().rglob("*.*")}


def test_a_failed_section_fails_the_run_but_does_not_end_it(capfd, monkeypatch):
    monkeypatch.setattr("bench.scaling.report", lambda options: 1 / 0)
    monkeypatch.setattr("bench.labels.report", lambda options: print("the next one ran"))
    with pytest.raises(SystemExit, match=r"These sections failed: scaling$"):
        main(["--tiny", "--sections", "scaling", "labels"])
    assert "the next one ran" in capfd.readouterr().out


def run_module(name, *arguments):
    command = [sys.executable, "-m", name, *map(str, arguments)]
    return subprocess.run(command, cwd=FOLDER.parent, check=True, stdout=subprocess.PIPE, text=True).stdout


def run_the_benchmark():
    checked_tables(run_module("bench", "--tiny", "--sections", "jobs", "--only", "funcs"))


def run_the_phantom():
    run_module("bench.phantom", Path("demo").absolute())
    assert np.isfinite(nibabel.load("demo/anat_WARP.nii").get_fdata()).all()


def run_the_torch_peer():
    if not importlib.util.find_spec("torch"):
        pytest.skip("PyTorch is not installed")
    inputs.prepare(None, inputs.TINY)
    peers.write_inputs()
    words = peers.arguments("PyTorch", "anatomy", "bilinear", threads=1)
    subprocess.run([sys.executable, FOLDER / "torch_peer.py", *words], check=True)
    assert np.isfinite(peers.result()).all() and peers.result().any()


def run_the_registration_peers():
    if not importlib.util.find_spec("picsl_greedy"):
        pytest.skip("greedy is not installed")
    inputs.prepare(None, inputs.TINY)
    subprocess.run(
        [sys.executable, FOLDER / "registration_peers.py", "greedy", "mni_1mm.nii", "anat.nii"], check=True
    )
    assert np.isfinite(nibabel.load("out_warp.nii.gz").get_fdata()).all()


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_module_with_a_main_of_its_own_runs(name):
    """A new one fails here until it is given a line."""
    {
        "__main__": run_the_benchmark,
        "phantom": run_the_phantom,
        "registration_peers": run_the_registration_peers,
        "torch_peer": run_the_torch_peer,
    }[name]()


def test_the_scores_of_a_known_warp():
    from bench import registration

    labels = np.zeros((30, 12, 12))
    labels[5:15, 1:11, 1:11], labels[15:25, 1:11, 1:11] = 1, 2
    places = np.indices(labels.shape, float)
    assert registration.dice(labels, labels, places + np.reshape([2, 0, 0], (3, 1, 1, 1))) == pytest.approx(
        0.8
    )
    stretched = places * np.reshape([2, 1, 1], (3, 1, 1, 1))
    expected = (0, np.log(6 / 3 / 2 ** (2 / 3)), 0)
    assert registration.roughness(stretched, labels > 0) == pytest.approx(expected, abs=1e-9)
    assert registration.roughness(stretched[:, ::-1], labels > 0)[2] == 100
