import re
from pathlib import Path

import numpy as np
import pytest
from fields import (
    INNER,
    MATRIX,
    centred,
    close,
    moved,
    pattern,
    places,
    read,
    through,
    waves,
    write_matrices,
    write_pattern,
    write_warp,
)

import voxwarp
from voxwarp.backends.protocol import FieldOutput
from voxwarp.warps.warp import listed

AT = places()
A, B = "&readnwarp(a.nii)", "&readnwarp(b.nii)"


@pytest.fixture(autouse=True)
def inputs(isolated):
    write_warp("a.nii"), write_warp("b.nii", lambda at: waves(at, 1)), write_matrices(), write_pattern()


@pytest.mark.parametrize(
    ("expression", "landing"),
    [
        (f"{B} {A} &compose", moved(moved(AT), 1)),
        (f"{A} {B} &swap &mult", moved(moved(AT), 1)),
        ("%READWARP(b.nii) @ReadNwarp(a.nii) *", moved(moved(AT), 1)),
        (f"{A} &sqr", moved(moved(AT))),
        (f"{A} &square &sqrt", moved(AT)),
        (f"{A} &dup &inverse &compose", AT),
        (f"{A} &sqrtpair &compose", AT),
        (f"{A} &sqrtpair &sqr", moved(AT)),
        (f"{A} &invsqrt &sqr &invert", moved(AT)),
        (f"{A} &sqrtinv &sqr &invert", moved(AT)),
        (f"{A} &scale(-0.5)", AT - waves(AT) / 2),
        (f"{B} {A} &sum", AT + waves(AT) + waves(AT, 1)),
        (f"{B} {A} &sum(2,3)", AT + 2 * waves(AT) + 3 * waves(AT, 1)),
        (f"{A} {B} {B} &swap(0,2)", moved(AT)),
        (f"{A} {B} &pop", moved(AT)),
        ("&identwarp(anat.nii)", AT),
        ("&identwarp(anat.nii) &read4x4(m.1D)", through(MATRIX, AT)),
        (f"{A} &write(kept) &scale(3) &readnwarp(kept+tlrc)", moved(AT)),
    ],
)
def test_operators(expression, landing):
    close(AT + voxwarp.calc(expression).numpy(), landing, 3e-3, INNER)


def test_affine_parameters_shift_turn_and_scale():
    Path("p.1D").write_text("1 2 3  90 0 0  2 1 1  0 0 0")
    x, y, z = np.moveaxis(AT, -1, 0)
    landed = AT + voxwarp.calc("&identwarp(anat.nii) &readpoly(p.1D)").numpy()
    close(landed, np.stack([2 * y + 1, 2 - x, z + 3], -1), 1e-4)


@pytest.mark.parametrize("count", [64, 172, 364, 664])
def test_the_first_polynomial_term_is_legendres_second_in_x(count):
    parameters = np.zeros(count)
    parameters[6:9], parameters[13], parameters[-1] = 1, 0.02, 1 / 50
    np.savetxt("p.1D", parameters)
    field = voxwarp.calc("&identwarp(anat.nii) &readpoly(p.1D)").numpy()
    close(field, ((AT[..., :1] / 50) ** 2 - 1 / 3) * [0, 1, 0], 1e-5)


def test_apply_and_many_strings(cli):
    said = cli(["calc", A, "&apply(anat.nii,out.nii)", "&invert", "--verbose"]).err
    close(read("out.nii"), pattern(moved(AT)), 0.01, INNER)
    assert "residual of the inverse" in said and "mm rms" in said


def test_writing_nothing_warns(cli):
    cli(["calc", A], warns="nothing was written")


@pytest.mark.parametrize(
    ("ending", "said"),
    [
        ("&frobnicate", "frobnicate"),
        ("&compose", "needs 2 on the stack"),
        ("&swap(0,5)", "needs 6"),
        ("&scale(two)", "scale(two)"),
        ("&scale(nan)", "finite"),
        ("&readnwarp(absent.nii)", "absent.nii"),
        ("&readnwarp(anat.nii)", "anat.nii: is not a warp"),
        ("&readnwarp(coarse.nii)", "coarse.nii: its grid"),
        ("&readpoly(m.1D)", "read4x4"),
        ("&write(./out.nii)", "written twice"),
        ("&write(b.nii)", "already exists"),
        ("&write(nowhere/x.nii)", "folder does not exist"),
        ("&apply(anat.nii)", "source,prefix"),
    ],
)
def test_the_whole_expression_is_checked_before_any_work(cli, ending, said):
    write_warp("coarse.nii", affine=centred(spacing=4))
    assert "on the stack\n" not in cli(["calc", "-v", f"{A} &write(out.nii) {ending}"], fails=said).err


@pytest.mark.parametrize("operator", ["&read4x4(m.1D)", "&readpoly(m.1D)"])
def test_a_matrix_that_comes_first_is_told_that_it_needs_a_grid(cli, operator):
    cli(f"calc '{operator} &write(out.nii)'", fails="grid")


@pytest.mark.parametrize("operator", ["&invert", "&invsqrt"])
def test_verb_shows_the_iterations_and_a_second_shows_more(cli, operator):
    line = f"'{A} {operator} &write(out.nii)'"
    silent, once, twice = (cli(f"3dNwarpCalc -overwrite {'-verb ' * n} {line}").err for n in range(3))
    assert "iteration" not in silent
    residuals = [float(found) for found in re.findall(r"iteration \d+: residual (\S+)", once)]
    assert len(residuals) > 2 and residuals[-1] < max(residuals) / 100
    assert set(once.splitlines()) < set(twice.splitlines())


def test_the_iterations_of_an_inverse_start_from_the_plain_guess(backend):
    """With no step allowed the residual is large, and Newton's steps then shrink it."""
    warp = voxwarp.load_warp("a.nii").unwrapped()
    points = listed(AT[INNER].reshape(-1, 3), backend)
    worst = [
        warp.solve_inverse(points, FieldOutput.total(), "quintic", steps)[1].worst for steps in (0, 1, 9)
    ]
    assert worst[0] > 5 * worst[1] and worst[0] > 0.05 and worst[2] < 2e-4


def test_a_matrix_of_another_tool_is_never_read_as_afnis_in_silence(cli):
    np.savetxt("flirt.mat", MATRIX)
    line = "calc '&identwarp(anat.nii) &read4x4(flirt.mat) &write(out.nii)'"
    cli(f"{line} --from ras-positions", fails="voxwarp convert")
    cli(line, warns="FSL")
    cli(f"calc --from ras-displacements '{A} &read4x4(m.1D) &compose &write(both.nii)'")
