"""Every function, argument, command and option of release 9e8625b is still there, with its default.

That release kept all that a0c32cd had.
"""

import functools
import inspect
import json
from pathlib import Path

import pytest
import typer

import voxwarp
from voxwarp.cli.app import build
from voxwarp.cli.dialects import ants
from voxwarp.cli.dialects.afni_options import PROGRAMS
from voxwarp.cli.dialects.afni_parser import COMMON

RELEASED = json.loads(Path(__file__).with_name("released_surface.json").read_text())


def described(parameter):
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return parameter.name + default + " (keyword)" * (parameter.kind == parameter.KEYWORD_ONLY)


@pytest.mark.parametrize(("name", "released"), RELEASED["functions"].items())
def test_functions_keep_their_arguments(name, released):
    assert name.partition(".")[0] in voxwarp.__all__
    function = functools.reduce(getattr, name.split("."), voxwarp)
    now = [described(parameter) for parameter in inspect.signature(function).parameters.values()]
    now = [
        bare if (bare := entry.partition("=")[0]) in released else entry for entry in now
    ]  # may gain a default
    positional = [entry for entry in released if "(keyword)" not in entry]
    assert now[: len(positional)] == positional and set(released) <= set(now)
    assert all("=" in entry for entry in set(now) - set(released))


@pytest.mark.parametrize(("name", "members"), RELEASED["members"].items())
def test_classes_keep_their_members(name, members):
    kind = getattr(voxwarp, name)
    assert set(members) <= {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}


@pytest.mark.parametrize(("name", "released"), RELEASED["commands"].items())
def test_commands_keep_their_options(name, released):
    now = {
        " ".join([*p.opts, *p.secondary_opts]) if p.param_type_name == "option" else "argument": p
        for p in typer.main.get_command(build()).commands[name].params
    }
    for spelling, required, several, flag, default in released:
        option = now.pop(next(key for key in now if set(spelling.split()) <= set(key.split())))
        assert option.required <= required and (option.multiple or option.nargs == -1) >= several, spelling
        assert getattr(option, "is_flag", False) == flag and (required or option.default == default), spelling
    assert not any(option.required for option in now.values())


@pytest.mark.parametrize(("name", "spellings"), RELEASED["afni"].items())
def test_afnis_programs_keep_their_spellings(name, spellings):
    options = (*PROGRAMS[name].options, *COMMON)
    for word in (form for text in spellings for form in (text.partition("|")[0], text.replace("|", ""))):
        assert any(option.matches(word) for option in options), word


def test_ants_spelling_keeps_its_options():
    now = [[name, short] for name, (short, _) in ants.OPTIONS.items()]
    assert all(option in now for option in RELEASED["ants"]["antsApplyTransforms"])
