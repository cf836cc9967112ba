"""The examples in the manual and in every --help run on the demo's files. Blocks marked `text` do not."""

import doctest
import inspect
import os
import re
import shlex
import shutil
from pathlib import Path

import numpy
import pytest

import voxwarp
from voxwarp.cli.app import build
from voxwarp.cli.dialects.afni_options import PROGRAMS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = [entry.callback.__name__ for entry in build().registered_commands]


@pytest.fixture
def run_lines(demo_files, cli):
    shutil.copytree(demo_files, ".", dirs_exist_ok=True)

    def run(text):
        for line in text.replace("\\\n", "").strip().splitlines():
            program, *words = shlex.split(line, comments=True)
            assert program == "voxwarp"
            cli(words)

    return run


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run_and_its_links_lead_somewhere(page, run_lines):
    names = {}
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.M | re.S):
        run_lines(block) if language == "sh" else exec(block, names)
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = (page.parent / target if target else page).read_text(errors="replace")
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", title).lower().replace(" ", "-")
            for title in re.findall(r"^#+ (.*)", linked, re.M)
        ]


@pytest.mark.parametrize("command", ["", *COMMANDS, *PROGRAMS, "antsApplyTransforms"])
def test_every_help_has_an_example_that_runs(command, cli, run_lines):
    run_lines(re.search(r"Example:\n(.*?)\n\n", cli(f"{command} --help").out, re.S)[1])
    assert command in (ROOT / "docs/commands.md").read_text()


FUNCTIONS = [getattr(module, name) for module in (voxwarp, voxwarp.arrays) for name in module.__all__]


@pytest.mark.parametrize(
    "function", list(filter(inspect.isfunction, FUNCTIONS)), ids=lambda one: one.__name__
)
def test_every_docstrings_example_runs(function, run_lines):
    (example,) = doctest.DocTestFinder().find(function, globs={"voxwarp": voxwarp, "numpy": numpy})
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))


def test_nothing_is_guessed_about_the_demos_transforms(run_lines, cli):
    for chain in ("anat_WARP.nii anat.aff12.1D motion.aff12.1D", "ants_1Warp.nii.gz ants_0Affine.txt"):
        said = cli(f"apply bold.nii -w '{chain}' --master bold.nii -o out.nii --overwrite").err
        assert said.count("\n") == 1 and "out.nii: 41x49x41" in said


def test_no_summary_is_cut_off_at_80_columns(cli):
    os.environ["COLUMNS"] = "80"
    assert "..." not in cli("--help").out.partition("Commands:")[2]
