"""Every pair of options, with each kind of step: it takes effect, is said to have none, or is refused.

Where it takes effect it must obey its law. The options are listed from the commands, so a new one fails here
until it is given a value.
"""

import itertools
import os
import shlex
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import typer
from fields import (
    MATRIX,
    centred,
    close,
    image,
    pattern,
    places,
    read,
    waves,
    write,
    write_matrices,
    write_warp,
)

from voxwarp.cli.app import build
from voxwarp.cli.main import run

SHAPE, MASTER = (18, 17, 16), (15, 14, 16)
AFFINE = centred(SHAPE, 2)
CORE = (slice(5, -5),) * 3
STEPS = {
    "AFNI warp": "warp.nii",
    "ITK field": "itk.nii",
    "unmarked field": "bare.nii",
    "matrix": "m.1D",
    "unmarked matrix": "square.txt",
    "inverted warp": "INV(warp.nii)",
    "two steps": "itk.nii itk.txt",
}
DISTORTION = "--fieldmap hz.nii --pe-dir j --readout-time 0.05"
# These do not bear on the result, or are in every command line here.
PLUMBING = {"--output", "--warp", "--device", "--threads", "--overwrite", "--verbose", "--quiet", "--plot"}
# These need a series or a study, and tests/jobs/test_fmriprep.py holds them to fMRIPrep.
FOR_STUDIES = {"--slice-timing", "--slice-interp", "--slice-time-ref", "--dummy-scans", "--bids"}
FOR_STUDIES |= {"--voxel-size-of", "--crop-to", "--fieldmap-reference"}
# This names a group's outputs, and tests/jobs/test_groups.py holds them to those of single runs.
FOR_GROUPS = {"--each"}
# These need directions or a tractogram, as in tests/jobs/test_directions.py and tests/io/test_points.py.
FOR_OTHER_FILES = {"apply": {"--reorient", "--layout"}, "xyz": {"--master"}}
SHARED = {"--from": "ras-displacements", "--coordinates": "true"}
VALUES = {
    "apply": SHARED
    | {
        "--suffix": "_w",
        "--master": "master.nii",
        "--dxyz": "5",
        "--interp": "cubic",
        "--ainterp": "bspline3",
    }
    | {"--inverse": "", "--modulate": "", "--average": "", "--fill": "7", "--edge": "zero", "--4d": ""}
    | {
        "--mask": "mask.nii",
        "--dtype": "float64",
        "--short": "",
        "--save-warp": "saved.nii",
        "--jacobian": "exact",
    }
    | {"--fieldmap": "hz.nii", "--fieldmap-chain": "itk.txt", "--pe-dir": "i-", "--readout-time": "0.02"},
    "cat": SHARED
    | {"--master": "master.nii", "--pad": "2", "--space": "TT_N27", "--inverse": "", "--interp": "cubic"},
    "funcs": SHARED
    | dict.fromkeys(("--bulk", "--shear", "--vorticity", "--all", "--jacobian", "--log-jacobian", "--4d"), "")
    | {"--stencil": "central", "--master": "master.nii"},
    "xyz": SHARED | {"--inverse": "", "--interp": "cubic", "--ras": ""},
}
LINES = {
    "apply": "apply anat.nii -w '{}' -o out.nii",
    "cat": "cat '{}' -o out.nii",
    "funcs": "funcs '{}' -o out.nii",
    "xyz": "xyz ../points.1D -w '{}' -o out.1D",
}


@pytest.fixture
def outcome(capfd):
    """Runs a command line in an empty folder. Gives its files' contents, or None, and what it said."""
    rng = np.random.default_rng(5)
    write("anat.nii", pattern(places(SHAPE, AFFINE)) + rng.normal(size=SHAPE), AFFINE)
    Path("anat.json").write_text('{"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.05}')
    write("mask.nii", np.indices(SHAPE)[0] % 9 / 1.0, AFFINE)
    write("master.nii", np.zeros(MASTER), centred(MASTER, 2.1))
    write("hz.nii", 12 * waves(places(SHAPE, AFFINE), 2)[..., 0], AFFINE)
    write_warp(shape=SHAPE, affine=AFFINE)
    write("bare.nii", waves(places(SHAPE, AFFINE), 1), AFFINE)
    field = image(waves(places(SHAPE, AFFINE), 3)[:, :, :, None], AFFINE)
    field.header.set_intent("vector"), field.to_filename("itk.nii")
    np.savetxt("square.txt", MATRIX), np.savetxt("points.1D", rng.uniform(-9, 9, (6, 3)))
    assert run(["convert", write_matrices(), "--to", "itk", "-o", "itk.txt"]) == 0
    inputs = os.listdir()

    def contents(name):
        if not name.endswith(".nii"):
            return Path(name).read_text()
        made = nibabel.load(name, mmap=False)
        return (
            made.shape,
            made.affine.tobytes(),
            int(made.header["sform_code"]),
            int(made.header["intent_code"]),  # it says whose rules a warp follows
            np.asarray(made.dataobj).tobytes(),
        )

    def of(line):
        shutil.rmtree("run", ignore_errors=True), os.mkdir("run"), os.chdir("run"), capfd.readouterr()
        try:
            for name in inputs:
                os.symlink(f"../{name}", name)
            status, said = run(shlex.split(line)), capfd.readouterr().err
            made = {name: contents(name) for name in os.listdir() if name not in inputs}
        finally:
            os.chdir("..")
        assert (status, said.count("error:"), bool(made)) in ((0, 0, True), (1, 1, False)), (line, said)
        return made or None, said

    return of


@pytest.mark.parametrize("command", VALUES)
def test_every_option_has_a_value_here(command):
    options = typer.main.get_command(build()).commands[command].params
    flags = {option.opts[0] for option in options if option.param_type_name == "option"}
    flags -= FOR_OTHER_FILES.get(command, set())
    assert flags - PLUMBING - FOR_STUDIES - FOR_GROUPS == set(VALUES[command])


each_step = pytest.mark.parametrize(
    "step",
    [
        pytest.param(step, id=name, marks=[pytest.mark.slow] * (name not in ("matrix", "ITK field")))
        for name, step in STEPS.items()
    ],
)


@each_step
@pytest.mark.parametrize("command", VALUES)
def test_no_option_is_dropped_without_a_word(outcome, command, step):
    values, line = VALUES[command], LINES[command].format(step)
    pairs = [(first,) for first in values] + list(itertools.combinations(values, 2))
    results = {
        chosen: outcome(" ".join([line, *(f"{flag} {values[flag]}" for flag in chosen)]))
        for chosen in [(), *pairs]
    }
    dropped = [
        (flag, chosen)
        for chosen in pairs
        for flag in chosen
        if results[chosen][0] is not None
        and results[chosen][0] == results[tuple(other for other in chosen if other != flag)][0]
        and flag not in results[chosen][1]
        and not asks_for_what_is_there(flag, chosen)
    ]
    assert not dropped


def asks_for_what_is_there(flag, chosen):
    """The option is obeyed, and the result would have been so without it."""
    default = flag == "--bulk" and not {"--shear", "--vorticity", "--jacobian", "--log-jacobian"} & set(
        chosen
    )
    among_all = "--all" in chosen and flag in ("--bulk", "--shear", "--vorticity")
    # Nothing lies outside the source on a grid within it, and averaging gives a rim of part voxels a value.
    nothing_to_fill = flag == "--fill" and bool({"--master", "--dxyz", "--average"} & set(chosen))
    return default or among_all or nothing_to_fill


@each_step
@pytest.mark.parametrize("command", ["apply", "cat", "xyz"])
def test_the_inverse_option_is_the_chain_written_backwards_with_any_other(outcome, command, step):
    backwards = " ".join(f"INV({word})" for word in reversed(step.split()))
    for flag, value in VALUES[command].items():
        if flag != "--inverse":
            by_option, _ = outcome(f"{LINES[command].format(step)} {flag} {value} --inverse")
            written, _ = outcome(f"{LINES[command].format(backwards)} {flag} {value}")
            assert by_option == written, flag


@each_step
@pytest.mark.parametrize("options", ["", "--interp cubic", "--ras", "--from ras-displacements"])
def test_points_return_through_the_inverse(outcome, step, options):
    there, _ = outcome(f"{LINES['xyz'].format(step)} {options}")
    Path("there.1D").write_text(there["out.1D"])
    back, _ = outcome(f"xyz ../there.1D -w '{step}' {options} --inverse -o out.1D")
    close(np.loadtxt(back["out.1D"].splitlines()), np.loadtxt("points.1D"), 1e-3)


@each_step
@pytest.mark.parametrize(
    "options",
    ["", "--inverse", "--master master.nii", DISTORTION, f"{DISTORTION} --dxyz 3", f"{DISTORTION} --inverse"],
)
def test_a_saved_warp_gives_the_same_image(outcome, step, options):
    assert (
        run(shlex.split(f"apply anat.nii -w '{step}' {options} --ainterp linear --save-warp w.nii -o a.nii"))
        == 0
    )
    assert run(shlex.split("apply anat.nii -w w_0000.nii --master a.nii --ainterp linear -o b.nii")) == 0
    core = (slice(3, -3),) * 3 if "dxyz" in options else CORE
    close(read("b.nii"), read("a.nii"), 0.15, core)  # the shift changes the image by 10 and more
