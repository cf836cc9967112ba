"""Each option is declared once, so the front doors agree, and none is dropped in silence."""

import inspect
import json
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import nibabel
import numpy as np
import pytest
import typer
from fields import (
    AFFINE,
    INNER,
    MATRIX,
    SHAPE,
    centred,
    close,
    noise,
    pattern,
    places,
    read,
    waves,
    write,
    write_group,
    write_matrices,
    write_pattern,
    write_warp,
)

import voxwarp
from voxwarp.cli.app import build
from voxwarp.cli.names import COMMANDS
from voxwarp.frozen import frozen
from voxwarp.jobs import funcs
from voxwarp.jobs.options import FLAG, Option
from voxwarp.jobs.running import run_job
from voxwarp.messages import respelt
from voxwarp.warps.functionals import OFFERED

NATIVE = typer.main.get_command(build()).commands
IN_PYTHON = [name for name in COMMANDS if name in voxwarp.__all__]
ONLY_PRINTING = {"verbose", "quiet", "as_json"}


def options_of_command(name):
    return {parameter.name for parameter in NATIVE[name].params} - ONLY_PRINTING


def arguments_of(function):
    return set(inspect.signature(function).parameters)


@pytest.fixture
def files():
    write_warp(), write_pattern(), write_matrices(), write_group()
    write("mask.nii", np.ones(SHAPE, np.uint8))
    write("noise.nii", noise(1, SHAPE, 12))


def test_only_commands_that_manage_files_or_jobs_lack_a_function():
    assert set(COMMANDS) - set(IN_PYTHON) == {"funcs", "batch", "fmriprep", "recover", "shims", "doctor"}


@pytest.mark.parametrize("name", IN_PYTHON)
def test_python_has_every_option_of_its_command(name):
    assert arguments_of(getattr(voxwarp, name)) == options_of_command(name)


def test_python_has_every_option_of_funcs():
    """There it is `save(cat(chain).jacobian(functionals), path)`, and a loop stands for `--each`."""
    in_python = arguments_of(voxwarp.cat) | arguments_of(voxwarp.Warp.jacobian) | arguments_of(voxwarp.save)
    assert options_of_command("funcs") - in_python == {*OFFERED, "all", "each"}


@pytest.mark.parametrize(
    ("line", "call"),
    [
        (
            "apply anat.nii -w warp.nii --from ras-displacements --short",
            lambda: voxwarp.apply(
                "warp.nii", "anat.nii", format="ras-displacements", short=True, output="python.nii"
            ),
        ),
        (
            "apply anat.nii -w m.1D --master anat.nii --voxel-size-of coarse.nii --crop-to spot.nii",
            lambda: voxwarp.apply(
                "m.1D",
                "anat.nii",
                like="anat.nii",
                voxel_size_of="coarse.nii",
                crop_to="spot.nii",
                output="python.nii",
            ),
        ),
        (
            "apply oblique.nii -w m.1D --coordinates true",
            lambda: voxwarp.apply("m.1D", "oblique.nii", coordinates="true", output="python.nii"),
        ),
        (
            "cat warp.nii m.1D --pad 2 --space ORIG",
            lambda: voxwarp.cat(["warp.nii", "m.1D"], pad=2, space="ORIG", output="python.nii"),
        ),
        (
            "blur noise.nii --add 5 --mask spot.nii --preserve",
            lambda: voxwarp.blur("noise.nii", add=5, mask="spot.nii", preserve=True, output="python.nii"),
        ),
    ],
)
def test_both_doors_write_the_same_image(files, cli, line, call):
    write_pattern("coarse.nii", (8, 8, 8), centred((8, 8, 8), 3.5))
    write_pattern("oblique.nii", affine=centred(degrees=(0, 0, 12)))
    write("spot.nii", (np.linalg.norm(places(), axis=-1) < 12).astype(np.uint8))
    cli(f"{line} -o command.nii")
    assert call() is None
    by_command, by_python = nibabel.load("command.nii"), nibabel.load("python.nii")
    assert np.array_equal(read("command.nii"), read("python.nii"))
    assert by_command.header.binaryblock[:108] == by_python.header.binaryblock[:108]
    assert by_command.header.binaryblock[252:] == by_python.header.binaryblock[252:]


def test_python_writes_the_files_beside_a_result(files):
    os.mkdir("in")
    write_pattern("in/sub-01_bold.nii")
    with open("in/sub-01_bold.json", "w") as sidecar:
        json.dump({"TaskName": "rest"}, sidecar)
    voxwarp.apply("warp.nii", "in/sub-01_bold.nii", output="out/x_bold.nii", bids=True, save_warp="w.nii")
    with open("out/x_bold.json") as sidecar:
        assert json.load(sidecar)["TaskName"] == "rest"
    close(read("w_0000.nii"), waves(places()), 1e-5)
    voxwarp.apply(np.eye(4), ["anat.nii", "noise.nii"], suffix="_same", ainterp="NN")
    close(read("anat_same.nii"), pattern(places()), 1e-4)
    assert np.array_equal(read("noise_same.nii"), read("noise.nii"))


def test_an_option_that_a_plan_forgets_is_reported(files, caplog):
    @frozen
    class WithAnother(funcs.FuncsRequest):
        another: Annotated[bool, Option(FLAG, "Nothing reads this.")] = False

    request = WithAnother("warp.nii", output="a.nii", format="afni")
    run_job(funcs.JOB, request)
    assert not caplog.messages
    run_job(funcs.JOB, replace(request, output="b.nii", another=True))
    assert caplog.messages == ["`another` has no effect, since nothing in this job depends on it"]


@pytest.mark.parametrize(
    ("line", "idle"),
    [
        ("apply anat.nii -w m.1D -o o.nii --ainterp linear", "--edge zero"),
        ("apply anat.nii -w m.1D -o o.nii", "--suffix _x"),
        ("apply anat.nii -w m.1D -o o.nii", "--coordinates true"),
        ("apply anat.nii -w m.1D -o o.nii --dxyz 1.5", "--average"),
        ("apply anat.nii -w m.1D -o o.nii", "--4d"),
        ("apply anat.nii -w m.1D -o o.nii --ainterp linear", "--interp cubic"),
        ("cat m.1D -o o.1D", "--pad 2"),
        ("cat m.1D -o o.1D", "--space MNI"),
        ("blur noise.nii --add 4 -o o.nii", "--4d"),
    ],
)
def test_an_option_with_no_effect_gets_one_line(files, cli, line, idle):
    assert "no effect" not in cli(line).err
    (said,) = [one for one in cli(f"{line} {idle} --overwrite").err.splitlines() if "no effect" in one]
    assert f"{idle.split()[0]} has no effect, since" in said
    assert not cli(f"{line} {idle} --overwrite --quiet").err


@pytest.mark.parametrize(
    "line",
    [
        "apply anat.nii -w warp.nii --ainterp linear --average --dxyz 5 --interp",
        "apply anat.nii -w m.1D --ainterp linear --fieldmap anat.nii --fieldmap-chain 'm.1D warp.nii' "
        "--pe-dir j --readout-time 0.01 --interp",
    ],
)
def test_an_interp_that_matters_is_not_called_idle(files, cli, line):
    for kernel in ("linear", "wsinc5"):
        assert "no effect" not in cli(f"{line} {kernel} -o {kernel}.nii").err
    assert not np.array_equal(read("linear.nii"), read("wsinc5.nii"))


def test_an_option_is_named_as_it_was_given(files, cli):
    cli("blur noise.nii --add 5 --no-detrend -o o.nii", fails="--no-detrend steers")
    said = cli("3dBlurInMask -input noise.nii -FWHM 5 -mask mask.nii -Mmask anat.nii", fails=True).err
    assert "more than once" not in said
    write("one.nii", noise(1, SHAPE, 1)[..., 0])
    assert "-nodetrend has no effect" in cli("3dBlurToFWHM -input one.nii -FWHM 8 -nodetrend").err


def file_options():
    """Each option of each command that names a file, with a line that works without it."""
    lines = {
        "apply": "anat.nii -w m.1D -o o.nii",
        "blur": "noise.nii --fwhm 8 -o o.nii",
        "fwhm": "noise.nii",
        "cat": "warp.nii -o o.nii",
        "funcs": "warp.nii -o o.nii",
        "inspect": "warp.nii",
        "convert": "m.1D --to itk -o o.txt",
        "adjust": "s0.nii s1.nii --in-place",
        "check": "anat.nii -w m.1D --master anat.nii",
    }
    for name, line in lines.items():
        for parameter in NATIVE[name].params:
            is_file = parameter.metavar in ("FILE", "MASK", "PNG", "DIR", "CHAIN")
            if is_file and parameter.name != "pe_dir" and parameter.opts[0] not in line:
                yield f"{name} {line}", parameter.opts[0]


@pytest.mark.parametrize(("line", "flag"), list(file_options()))
def test_an_empty_file_name_is_refused(files, cli, line, flag):
    cli(f"{line} {flag} ''", fails=f"{flag} is empty")


def test_an_empty_file_name_is_refused_in_python(files):
    with pytest.raises(voxwarp.VoxwarpError, match="`mask` is empty"):
        voxwarp.apply("m.1D", "anat.nii", mask="")


@pytest.mark.parametrize(
    "line",
    [
        "3dFWHMx -input noise.nii -out",
        "3dFWHMx -input noise.nii -acf",
        "3dFWHMx -input noise.nii -detprefix",
        "3dBlurInMask -input noise.nii -FWHM 5 -Mmask",
        "3dBlurInMask -input noise.nii -FWHMdset",
    ],
)
def test_an_empty_file_name_is_refused_in_afnis_spelling(files, cli, line):
    cli(f"{line} ''", fails=f"{line.split()[-1]} is empty")


def test_other_empty_text_means_the_default_and_says_so(files, cli):
    assert "--ainterp is empty" in cli("apply anat.nii -w m.1D --ainterp '' -o a.nii").err
    cli("apply anat.nii -w m.1D -o b.nii")
    assert np.array_equal(read("a.nii"), read("b.nii"))


def test_an_option_given_twice_warns_and_the_last_is_used(files, cli):
    line = "apply anat.nii -w m.1D --overwrite -o"
    cli(f"{line} a.nii --ainterp NN --ainterp cubic", warns="--ainterp is given more than once, so cubic")
    cli(f"{line} b.nii --ainterp cubic --ainterp cubic")
    assert np.array_equal(read("a.nii"), read("b.nii"))
    cli(f"{line} c.nii --master noise.nii -r anat.nii", warns="anat.nii is used and not noise.nii")


def test_afni_takes_the_last_of_most_options_in_silence(files, cli):
    cli("3dNwarpApply -nwarp warp.nii -source anat.nii -ainterp NN -ainterp linear -prefix a.nii")
    cli("3dNwarpApply -nwarp warp.nii -source anat.nii -ainterp linear -prefix b.nii")
    assert np.array_equal(read("a.nii"), read("b.nii"))


def test_a_length_may_end_in_mm_in_afnis_spelling(files, cli):
    cli("3dBlurInMask -input noise.nii -FWHM 6mm -prefix a.nii")
    cli("3dBlurInMask -input noise.nii -FWHM 6 -prefix b.nii")
    assert np.array_equal(read("a.nii"), read("b.nii"))
    cli("3dBlurInMask -input noise.nii -FWHM 6cm -prefix c.nii", warns="'6cm' is read as 6")


def test_advice_is_kept_only_where_it_can_be_taken():
    def speller(*names):
        return lambda name, value: f"--{name}" if name in names else None

    message = "it aliases; give `average=True`; or use `like`"
    assert respelt(message, speller("average", "like")) == "it aliases; give --average; or use --like"
    assert respelt(message, speller("like")) == "it aliases; or use --like"
    assert respelt(message, speller(), ("cat", speller("like"))) == "it aliases; with cat, or use --like"


@pytest.mark.parametrize("name", COMMANDS)
def test_help_names_only_options_that_the_command_has(name):
    parameters = NATIVE[name].params
    flags = {flag for parameter in parameters for flag in (*parameter.opts, *parameter.secondary_opts)}
    for parameter in parameters:
        assert "`" not in parameter.help
        assert set(re.findall(r"--[a-z][\w-]*", parameter.help)) - {"--level"} <= flags  # fMRIPrep's own


def test_adjust_does_not_advise_a_kernel_that_it_cannot_take(files, cli):
    write("labels.nii", (np.indices(SHAPE)[0] // 4).astype(np.int16))
    sources = "--source labels.nii " * 2
    said = cli(f"adjust s0.nii s1.nii --out-dir o {sources} --mean mean.nii", warns="label").err
    assert "ainterp" not in said
    assert "--ainterp" in cli("apply labels.nii -w m.1D -o a.nii", warns="label").err


def test_python_shows_each_assumption_that_the_command_shows(files, cli, caplog):
    write_pattern("oblique.nii", affine=centred(degrees=(0, 0, 12)))
    printed = cli("apply oblique.nii -w m.1D -o a.nii").err
    caplog.clear()
    voxwarp.apply("m.1D", "oblique.nii")
    shown = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    assert any("oblique" in line and "coordinates" in line for line in shown)
    assert len(shown) == len(printed.splitlines()) - 1  # the command also says what it wrote


def test_an_oblique_warp_is_said_to_be_snapped(caplog):
    oblique = waves(places()), centred(degrees=(0, 0, 12))
    assert voxwarp.cat(oblique, coordinates="true").affine[0, 1] and not caplog.messages
    assert not voxwarp.load_warp(oblique).affine[0, 1]
    (said,) = caplog.messages
    assert "snapped" in said and "with voxwarp.cat, `coordinates`" in said


def test_a_loaded_chain_is_said_to_keep_its_coordinates(files, caplog):
    chain = voxwarp.load_chain(MATRIX)
    voxwarp.apply(chain, "anat.nii", coordinates="snapped")
    caplog.clear()
    with pytest.warns(voxwarp.VoxwarpWarning, match="keeps the coordinates that it was loaded with"):
        voxwarp.apply(chain, "anat.nii", coordinates="true")
    assert not caplog.messages


def test_coordinates_that_a_result_keeps_are_not_called_idle(files, cli):
    cli("cat m.1D -o plain.1D")
    assert "no effect" not in cli("cat m.1D --coordinates true -o true.1D").err
    assert Path("plain.1D").read_text() != Path("true.1D").read_text()


def test_an_empty_suffix_never_replaces_a_source(files, cli):
    cli("apply anat.nii -w m.1D --suffix '' --overwrite", fails="would replace its source")
    close(read("anat.nii"), pattern(places()), 1e-4)
    os.mkdir("in")
    assert "--suffix is empty" in cli(f"apply {write_pattern('in/b.nii')} -w m.1D --suffix ''").err
    assert os.path.exists("b.nii")


def test_two_orders_of_detrending_are_not_both_accepted_in_silence(files):
    with pytest.warns(voxwarp.VoxwarpWarning, match="`detrend` has no effect"):
        voxwarp.fwhm("noise.nii", detrend=1, detrend_order=2)


@pytest.mark.parametrize("arguments", [{"fill": 10**400}, {"like": "a\0.nii"}, {"output": "a\0.nii"}])
def test_a_value_that_the_system_cannot_take_is_refused(files, arguments):
    with pytest.raises(voxwarp.VoxwarpError):
        voxwarp.apply(MATRIX, "anat.nii", **arguments)


def test_nothing_is_assumed_about_an_array(caplog):
    out = voxwarp.apply([(waves(places()), AFFINE), MATRIX], (pattern(places()), AFFINE))
    assert out.shape == SHAPE and not caplog.messages


def test_apply_takes_a_bare_mask():
    inside = np.indices(SHAPE)[0] > 9
    found = voxwarp.apply(np.eye(4), (pattern(places()), AFFINE), mask=inside, fill=-1).numpy()
    close(found, np.where(inside, pattern(places()), -1), 1e-3, INNER)
    with pytest.raises(voxwarp.VoxwarpError, match="mask"):
        voxwarp.apply(np.eye(4), (pattern(places()), AFFINE), mask=inside[1:])


def test_a_setting_of_one_command_does_not_reach_the_next(files, cli):
    before = dict(os.environ)
    line = "3dNwarpCat -warp1 warp.nii -prefix"
    cli(f"{line} first -DAFNI_COMPRESSOR=GZIP")
    assert dict(os.environ) == before
    cli(f"{line} second")
    assert os.path.exists("first+tlrc.BRIK.gz") and os.path.exists("second+tlrc.BRIK")


def test_a_taken_name_is_refused_before_a_root_is_taken(files, cli, monkeypatch):
    monkeypatch.setattr("voxwarp.warps.steps.square_root", lambda *_, **__: pytest.fail("work was done"))
    cli("apply anat.nii -w 'SQRT(warp.nii)' -o noise.nii", fails="already exists")
    with pytest.raises(pytest.fail.Exception):
        voxwarp.apply("SQRT(warp.nii)", "anat.nii")


def test_a_request_shows_its_fields():
    shown = repr(funcs.FuncsRequest("warp.nii", output="out.nii", shear=True))
    assert shown.startswith("FuncsRequest(") and "shear=True" in shown and "output='out.nii'" in shown
