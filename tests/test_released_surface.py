"""Every released function, argument, member, command and option is still there, with its default.

released_surface.json describes commit 204b72e.
"""

import builtins
import functools
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from fields import AFFINE, MATRIX, noise, write
from typer.core import TyperCommand

import voxwarp

RELEASED = json.loads(Path(__file__).with_name("released_surface.json").read_text())
ANTS = "antsApplyTransforms"
EXAMPLES = {
    "Chain": lambda: voxwarp.load_chain(MATRIX),
    "Smoothness": lambda: voxwarp.fwhm((noise(1.2, volumes=2), AFFINE)),
    "Volume": lambda: voxwarp.load((np.ones((4, 4, 4)), AFFINE)),
    "Warp": lambda: voxwarp.load_warp((np.zeros((4, 4, 4, 3)), AFFINE)),
}


def described(parameter, with_default=True):
    """Spell a function's parameter as the JSON does."""
    text = parameter.name
    if with_default and parameter.default is not parameter.empty:
        text += f"={parameter.default!r}"
    if parameter.kind == parameter.KEYWORD_ONLY:
        text += " (keyword)"
    return text


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_functions_keep_their_arguments(name):
    released = RELEASED["functions"][name]
    assert name.partition(".")[0] in voxwarp.__all__
    function = functools.reduce(getattr, name.split("."), voxwarp)
    now = []
    for parameter in inspect.signature(function).parameters.values():
        was_required = described(parameter, with_default=False) in released  # it may gain a default
        now.append(described(parameter, with_default=not was_required))
    positional = [entry for entry in released if "(keyword)" not in entry]
    assert now[: len(positional)] == positional
    assert set(released) <= set(now)
    assert all("=" in entry for entry in set(now) - set(released))


@pytest.mark.parametrize("name", RELEASED["members"])
def test_results_keep_their_members(name):
    result = EXAMPLES[name]()
    assert name in voxwarp.__all__ and isinstance(result, getattr(voxwarp, name))
    assert set(RELEASED["members"][name]) <= set(dir(result))


@pytest.mark.parametrize(("name", "base"), RELEASED["exceptions"].items())
def test_exceptions_keep_their_bases(name, base):
    assert name in voxwarp.__all__ and issubclass(getattr(voxwarp, name), getattr(builtins, base))


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_commands_keep_their_options(cli, monkeypatch, name):
    # The text of the help leaves out most defaults, so take the parameters that Typer would make it from.
    now = []
    monkeypatch.setattr(TyperCommand, "format_help", lambda command, *_: now.extend(command.params))
    cli([name, "--help"])
    assert now
    for spelling, required, several, flag, default in RELEASED["commands"][name]:
        names, _, opposites = spelling.partition(" / ")
        if spelling == "argument":
            matching = [one for one in now if one.param_type_name == "argument"]
        else:
            matching = [one for one in now if set(names.split()) <= set(one.opts)]
        assert matching, spelling
        parameter = matching[0]
        now.remove(parameter)
        assert set(opposites.split()) <= set(parameter.secondary_opts), spelling
        assert getattr(parameter, "is_flag", False) == flag, spelling
        if several:
            assert parameter.multiple or parameter.nargs == -1, spelling
        if not required:
            assert not parameter.required and parameter.default == default, spelling
    assert not any(added.required for added in now)


def test_the_version_can_be_asked_for(cli):
    assert cli("--version").out == cli([ANTS, "--version"]).out == f"voxwarp {voxwarp.__version__}\n"


@pytest.mark.parametrize("name", RELEASED["afni"])
def test_afnis_programs_keep_their_spellings(cli, name):
    """No option is enough for a run, so each is refused when given alone, and the refusal says why."""
    cli([name, "-zzz"], fails="has no option")
    for entry in RELEASED["afni"][name]:
        spelling, _, value = entry.partition(" ")
        shortest = spelling.partition("|")[0]  # AFNI compares only the part before the bar
        for word in {shortest, spelling.replace("|", "")}:
            refusal = cli([name, word], fails=True).err
            assert "has no option" not in refusal, word
            assert ("needs a value" in refusal) == bool(value), word


def test_ants_options_keep_their_long_and_short_names(cli):
    cli([ANTS, "--zzz"], fails="has no option")
    for name, short in RELEASED["ants"][ANTS]:
        refusal = cli([ANTS, f"--{name}"], fails=True).err
        assert "has no option" not in refusal, name
        if short:
            assert cli([ANTS, f"-{short}"], fails=True).err == refusal


@pytest.mark.parametrize("option", RELEASED["ants_values"])
def test_ants_options_keep_their_values(cli, option):
    write("labels.nii", np.arange(64).reshape(4, 4, 4) // 16 * 1.0)
    for value in RELEASED["ants_values"][option]:
        cli(f"{ANTS} -i labels.nii -r labels.nii {option} {value} -o {value}.nii")
        assert Path(f"{value}.nii").is_file()
