import io
import shutil
from pathlib import Path

import nibabel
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
from hypothesis import given
from hypothesis import strategies as st

import voxwarp
from voxwarp.warps.grammar import parse_chain, parse_expression

AT = places()
BACK = np.linalg.inv(MATRIX)
HEIGHT = pattern(AT)[..., None]


@pytest.fixture(autouse=True)
def inputs(isolated):
    write_warp(), write_matrices(), write_pattern()
    write_warp("other.nii", lambda at: waves(at, 1), (30, 33, 31), centred((30, 33, 31), (-1.8, 1.7, 1.9)))


@pytest.mark.parametrize(
    ("chain", "landing"),
    [
        ("warp.nii m.1D", through(MATRIX, moved(AT))),
        ("m.1D warp.nii", moved(through(MATRIX, AT))),
        ("warp.nii m.1D other.nii INV(m.1D)", through(BACK, moved(through(MATRIX, moved(AT)), 1))),
        ("warp.nii INVERT(warp.nii)", AT),
        ("inverse(warp.nii) warp.nii", AT),
        ("SQRT(warp.nii) SQRT(warp.nii)", moved(AT)),
        ("SQRTINV(warp.nii) INVSQRT(warp.nii) warp.nii", AT),
        ("IDENT(anat.nii) SQRT(m.1D) SQRT(m.1D)", through(MATRIX, AT)),
        ("RL:anat.nii", AT + HEIGHT * [1, 0, 0]),
        ("AP:0.01:anat.nii", AT + HEIGHT * [0, 0.01, 0]),
        ("IS:-0.02:anat.nii", AT + HEIGHT * [0, 0, -0.02]),
        ("VEC:3,0,4:0.01:anat.nii", AT + HEIGHT * [0.006, 0, 0.008]),
        ("FAC:2,0,-1:warp.nii", AT + waves(AT) * [2, 0, -1]),
    ],
)
def test_the_grammar(chain, landing):
    close(AT + voxwarp.cat(chain, interp="quintic").numpy(), landing, 3e-3, INNER)


def test_a_list_takes_paths_with_spaces_warps_and_matrices():
    shutil.copy("warp.nii", "my warp (1).nii")
    chain = ["my warp (1).nii", MATRIX, voxwarp.load_warp("other.nii"), Path("m.1D")]
    expected = through(MATRIX, moved(through(MATRIX, moved(AT)), 1))
    close(voxwarp.xyz(chain, AT), expected, 1e-4, INNER)
    close(voxwarp.xyz(chain, expected, inverse=True), AT, 3e-4, INNER)


def test_cat_keeps_the_first_warps_space_and_pads(cli):
    cli("cat warp.nii m.1D --pad 2 -o out.nii")
    out = nibabel.load("out.nii")
    assert (out.shape, out.header["sform_code"]) == ((26, 23, 21, 1, 3), 4)
    close(places(out.shape, out.affine)[2:-2, 2:-2, 2:-2], AT, 1e-5)
    close(read("out.nii")[2:-2, 2:-2, 2:-2], through(MATRIX, moved(AT)) - AT, 1e-4)


def test_matrices_alone_give_a_matrix(cli):
    turn = np.eye(4)[[1, 0, 2, 3]]
    cli(f"cat m.1D {write_matrices('turn.1D', turn)} -o both")
    close(np.loadtxt("both.aff12.1D"), (turn @ MATRIX)[:3].ravel(), 1e-8)


def test_xyz_reads_standard_input(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"1 2 3\n")))
    close(np.array(cli("xyz - -w warp.nii").out.split(), float), moved(np.array([1, 2, 3])), 1e-4)


def test_a_series_of_matrices_is_not_one_warp(cli):
    write_matrices("many.1D", [MATRIX, BACK])
    cli("cat warp.nii many.1D -o out.nii", fails="many.1D: holds 2 matrices")
    cli("3dNwarpCat warp.nii many.1D -prefix out.nii", warns="only the first")


PIECES = (
    "INV( SQRT( FSL( IDENT( ) ( [ ] , : ; AP: VEC: FAC: 1 -2e400 nan a.nii & %swap &sum &apply &scale * \0"
)


@pytest.mark.parametrize("parse", [parse_chain, parse_expression])
@given(pieces=st.lists(st.sampled_from([*PIECES.split(), " "]) | st.text(max_size=2), max_size=14))
def test_any_text_parses_or_is_refused(parse, pieces):
    try:
        assert parse("".join(pieces), lambda name: name == "a.nii")
    except voxwarp.VoxwarpError as error:
        assert str(error)


@given(wrappers=st.lists(st.sampled_from(["INV", "invert", "SQRT", "InvSqrt", "SQRTINV"]), max_size=8))
def test_wrappers_nest(wrappers):
    (link,) = parse_chain("(".join([*wrappers, "a.nii"]) + ")" * len(wrappers), lambda _: False)
    text = " ".join(wrappers).lower()
    assert (link.name, link.inverted, link.roots) == ("a.nii", text.count("inv") % 2 == 1, text.count("sqrt"))
