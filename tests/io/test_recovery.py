"""After a kill, and whatever is then done to the folder, no original is lost and no mixture is read."""

import json
import os
import random
import shutil
import warnings
from pathlib import Path

import pytest
from faults import run_with_fault
from fields import read, write_group

import voxwarp
from voxwarp.io.atomic import hidden

GROUP = ["s0.nii", "s1.nii", "s2.nii"]
ADJUST = f"adjust {' '.join(GROUP)} --in-place"
SCALE_PAIR = "calc --overwrite '&readnwarp(pair+tlrc) &scale(2) &write(pair)'"
LONG_STEM = "w" * 190  # too long to be part of a hidden file's name
MOST_STEPS = 99  # more changes to files than any of these commands makes


def files_in(folder="."):
    """Return the contents of each file in a folder, hidden ones too, by its name."""
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def voxels_of(name):
    """Return the bytes of an image's voxels, or None if voxwarp refuses to read it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return voxwarp.load(name).numpy().tobytes()
    except voxwarp.VoxwarpError:
        return None


def copied(source, target, copy=shutil.copy2):
    """Replace the folder `target` by a copy of `source`, made with `copy`, and return its path."""
    shutil.rmtree(target, ignore_errors=True)
    return Path(shutil.copytree(source, target, copy_function=copy))


def disturbed_copies(folder, rng):
    """Yield a folder in the states that people leave one in, and remove it at the end.

    It is copied without its times, touched, copied with each file missing in turn, and moved.
    """
    yield copied(folder, "copy", shutil.copyfile)
    for path in copied(folder, "copy").iterdir():
        time = rng.randrange(2**31)
        os.utime(path, (time, time))
    yield Path("copy")
    for name in sorted(os.listdir(folder)):
        copy = copied(folder, "copy", rng.choice([shutil.copyfile, shutil.copy2]))
        (copy / name).unlink()
        yield copy
    os.rename(folder, "moved")  # this keeps the hard links
    yield Path("moved")
    shutil.rmtree("moved")


@pytest.mark.parametrize(
    ("line", "names"), [(ADJUST, GROUP), (SCALE_PAIR, ["pair+tlrc"])], ids=["group", "pair"]
)
def test_a_kill_at_every_step_and_then_a_disturbed_folder(line, names, cli, monkeypatch):
    monkeypatch.setattr("voxwarp.io.atomic.recovery.NEWBORN_SECONDS", 0)
    rng = random.Random(11)
    os.mkdir("start")
    os.chdir("start")
    if names == GROUP:
        write_group(3)
    else:
        voxwarp.save(voxwarp.load_warp(write_group(1)[0]), "pair")
    originals = set(files_in().values())
    old = [voxels_of(name) for name in names]
    os.chdir(copied(".", "../done"))
    cli(line)
    new = [voxels_of(name) for name in names]
    os.chdir("..")

    outcomes = set()
    for step in range(MOST_STEPS):
        os.chdir(copied("start", "work"))
        struck = run_with_fault(line, "SIGKILL", step)
        os.chdir("..")
        for folder in disturbed_copies("work", rng):
            surviving = originals & set(files_in(folder).values())
            states = set()
            for index in rng.sample(range(len(names)), len(names)):  # any may be the first to be read
                state_of = {old[index]: "old", new[index]: "new", None: "refused"}
                states.add(state_of[voxels_of(folder / names[index])])
            assert not {"old", "new"} <= states, (step, os.listdir(folder))
            if "new" not in states:
                assert surviving <= set(files_in(folder).values()), (step, os.listdir(folder))
            outcomes |= states
        if not struck:
            break
    assert outcomes == {"old", "new", "refused"} and step > 8


@pytest.fixture
def half_adjusted():
    """Kill a run when it has replaced only s0.nii, and return the contents of the original files."""
    write_group(3)
    before = files_in()
    for step in range(MOST_STEPS):
        run_with_fault(ADJUST, "SIGKILL", step)
        if Path("s0.nii").read_bytes() != before["s0.nii"]:
            assert Path("s1.nii").read_bytes() == before["s1.nii"]
            return before
        for path in Path().glob(".*"):
            path.unlink()
    raise AssertionError("the run was never caught half done")


def test_a_read_in_a_copy_undoes_the_copy_and_leaves_the_first_folder(cli, half_adjusted, tmp_path_factory):
    here = files_in()
    copy = copied(".", tmp_path_factory.mktemp("copy"), shutil.copyfile)
    cli(f"inspect {copy}/s2.nii", warns="its changes were undone")
    assert files_in(copy) == half_adjusted and files_in() == here


@pytest.mark.parametrize(
    "harm", [lambda: os.rename("s2.nii", "x.nii"), lambda: Path("s0.nii").write_text("mine")]
)
def test_what_cannot_be_proved_is_refused_and_left_alone(cli, half_adjusted, harm):
    harm()
    before = files_in()
    said = cli("inspect s1.nii", fails="voxwarp recover s1.nii").err
    assert ".s0.nii.voxwarp-journal" in said and ".s0.nii.voxwarp.old" in said
    assert "--undo" in cli("recover s1.nii").out and files_in() == before


@pytest.mark.parametrize("choice", ["undo", "finish", "keep"])
def test_recover_does_as_it_is_told_and_destroys_nothing(cli, half_adjusted, choice):
    Path("s2.nii").unlink()
    Path("s2.nii").write_text("edited since")
    cli(f"recover . --{choice}")
    after = files_in()
    assert {b"edited since", *half_adjusted.values()} <= set(after.values())
    assert [name for name in after if name.startswith(".")] == []
    expected_originals = {"undo": [True] * 3, "finish": [False] * 3, "keep": [False, True, False]}[choice]
    assert [after[name] == half_adjusted[name] for name in GROUP] == expected_originals
    if choice == "finish":  # adjusted warps sum to zero, away from the edges
        assert abs(sum(map(read, GROUP))[6:-6, 6:-6, 6:-6]).max() < 0.01


@pytest.mark.parametrize("copy", [shutil.copy2, shutil.copyfile], ids=["with its times", "without"])
def test_a_version_1_journal_still_recovers(cli, copy):
    """The files are laid out as a run with a version 1 journal left them, after the first of two renames."""
    token = "0a1b2c3d-77-deadbeef"
    os.mkdir("old")
    os.chdir("old")
    write_group(4)
    entries = []
    for name, replacement in (("s0.nii", "s2.nii"), ("s1.nii", "s3.nii")):
        staged = Path(replacement).rename(f".{name}.{token}.new")
        os.utime(staged, (1.7e9, 1.7e9))
        entries.append([name, [staged.stat().st_size, staged.stat().st_mtime_ns]])
        os.link(name, f".{name}.{token}.old")
    originals = {name: Path(name).read_bytes() for name in GROUP[:2]}
    os.replace(f".s0.nii.{token}.new", "s0.nii")
    head = {"version": 1, "token": token}
    Path(".s0.nii.voxwarp-journal").write_text(json.dumps(head | {"files": entries}))
    Path(".s1.nii.voxwarp-journal").write_text(json.dumps(head | {"journal": ".s0.nii.voxwarp-journal"}))
    os.chdir(copied(".", "../copy", copy))
    cli("inspect s1.nii", warns="its changes were undone")
    assert originals.items() <= files_in().items() and not list(Path().glob(".*"))


def test_a_kill_is_undone_where_there_are_no_hard_links(monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    for step in range(6, 15):
        os.mkdir(str(step))
        os.chdir(str(step))
        old = list(map(voxels_of, write_group(3)))
        assert run_with_fault(ADJUST, "SIGKILL", step)
        now = list(map(voxels_of, GROUP))
        are_all_new = all(voxels is not None and voxels not in old for voxels in now)
        assert now == old or are_all_new


def kill_when(line, is_reached):
    """Leave the folder as `line` does when it is killed at the first step where `is_reached()` holds."""
    before = files_in()
    for step in range(MOST_STEPS):
        assert run_with_fault(line, "SIGKILL", step)
        if is_reached():
            return
        for name in os.listdir():
            os.unlink(name)
        for name, contents in before.items():
            Path(name).write_bytes(contents)


def remove_markers():
    for marker in Path().glob(f".*.{hidden.MARKER_ENDING}"):
        marker.unlink()


@pytest.fixture
def long_group():
    """Kill a run when it has replaced only the first of three long names. Return the original files."""
    names = [str(Path(name).rename(LONG_STEM + name)) for name in write_group(3)]
    before = files_in()
    kill_when(f"adjust {' '.join(names)} --in-place", lambda: files_in()[names[0]] != before[names[0]])
    return before


@pytest.mark.parametrize("given", ["folder", "marker", "folder with no markers", "name with no markers"])
def test_long_names_are_listed_once_and_undone(cli, long_group, given):
    first = min(long_group)
    path = {"folder": ".", "marker": hidden.marker_of(Path(first)), "name": first}[given.split()[0]]
    if given.endswith("no markers"):
        remove_markers()
    shown = cli(f"recover {path}").out
    assert shown.count("A run was cut off") == 1 and shown.count("its backup") == 3
    assert "is missing," not in shown
    cli(f"recover {path} --undo")
    assert {name: data for name, data in files_in().items() if name.endswith(".nii")} == long_group
    assert not list(Path().glob("[0-9a-f]*")) and not list(Path().glob(".*.old"))


@pytest.mark.parametrize("choice", ["undo", "finish"])
def test_the_journal_gives_a_long_name_whose_file_is_gone(cli, long_group, choice):
    last = Path(max(long_group))
    last.unlink()
    cli(f"recover {hidden.marker_of(last)} --{choice}")
    assert (last.read_bytes() == long_group[last.name]) == (choice == "undo")
    assert all(name.startswith(LONG_STEM) for name in os.listdir())


def test_a_brik_gives_the_long_name_of_its_missing_header(cli):
    voxwarp.save(voxwarp.load_warp(write_group(1)[0]), LONG_STEM)
    before = files_in()
    header = Path(f"{LONG_STEM}+tlrc.HEAD")
    kill_when(SCALE_PAIR.replace("pair", LONG_STEM), lambda: not header.exists())
    remove_markers()
    cli("recover . --undo")
    assert {name: data for name, data in files_in().items() if not name.endswith(".new")} == before


@pytest.mark.parametrize("option", ["", "--undo", "--finish", "--keep"])
def test_a_long_name_that_cannot_be_known_is_refused_until_it_is_given(cli, long_group, option):
    lost = Path(min(long_group))
    lost.unlink()
    remove_markers()
    before = files_in()
    backup = hidden.backup_of(lost).name
    hashed_name = hidden.target_of(Path(backup))
    for path in (".", backup, hashed_name, max(long_group)):
        assert backup in cli(f"recover {path} {option}", fails="name is not known").err
    assert files_in() == before
    cli(f"recover {lost} --undo")
    assert long_group.items() <= files_in().items()


def test_a_true_name_may_look_like_a_hash(cli):
    target = Path("ab" * 32)
    target.write_text("new")
    hidden.backup_of(target).write_text("original")
    cli("recover . --undo")
    assert target.read_text() == "original"
