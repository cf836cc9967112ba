from pathlib import Path

import numpy as np
import pytest
from fields import MATRIX, close
from hypothesis import given
from hypothesis import strategies as st

from voxwarp import VoxwarpError
from voxwarp.io.text import read_table
from voxwarp.io.transforms.matrices import as_matrices


def read_matrices(name):
    return as_matrices(read_table(name), name)


@given(
    rows=st.sampled_from([(1, 12), (3, 4), (4, 4), (1, 16), (12, 1)]),
    separator=st.sampled_from([" ", "\t", ",", ", ", ";", "   "]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "  # note\n", "\n\n"]),
    title=st.sampled_from(["", "# 3dAllineate matrices\n", "a11 a12 a13 shift\n", "\n"]),
    style=st.sampled_from(["{:.8f}", "{:.8e}", "{:+.8E}", "fortran"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]),
)
def test_a_matrix_reads_the_same_however_it_was_saved(rows, separator, ending, title, style, encoding):
    words = [f"{v:.8E}".replace("E", "D") if style == "fortran" else style.format(v) for v in MATRIX.flat]
    lines = np.reshape(words[: np.prod(rows)], rows)
    Path("m.1D").write_bytes(
        (title + "".join(separator.join(line) + ending for line in lines)).encode(encoding)
    )
    close(read_matrices("m.1D")[0], MATRIX, 1e-8)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("# fine\n1,5 2,5 3,5\n", "line 2: commas"),
        ("1,5;2,5;3,5\n", "line 1: commas"),
        ("1 2 3\n4 5\n", "line 2: 2 numbers"),
        ("1 2 3\n4 five 6\n", "line 2: 'five'"),
        ("l 2 3\n4 5 6\n", "line 1: 'l'"),
        ("1,,3\n", "line 1"),
        ("1,2,3\n#VALUE!,5,6\n", "line 2: holds the spreadsheet error"),
        ("Z (mm),Y (mm),X (mm)\n1,2,3\n", "line 1: the columns are titled z, y, x"),
        ("1 nan 3\n", "line 1: 'nan'"),
        ("# nothing\n", "holds no numbers"),
        ("\0\1\2\0\0", "not a text file"),
        ("1 2 3 4 5 6", "1 by 6"),
        ("1 0 0 0 0 1 0 0 1 0 0 0", "singular"),
        ("1 0 0 0\n0 1 0 0\n0 0 1 0\n5 0 0 1", "last row"),
    ],
)
def test_what_is_ambiguous_or_wrong_names_the_file_and_line(text, said):
    Path("m.1D").write_text(text)
    with pytest.raises(VoxwarpError, match=f"m.1D.*{said}"):
        read_matrices("m.1D")


def test_afnis_selectors_and_transpose():
    Path("t.1D").write_text("1 2 3\n4 5 6\n")
    assert read_table("t.1D[2,0]{1}'").tolist() == [[6], [4]]


@given(text=st.text("01.eED+-,;\"' \t\n\r#an\u2212", max_size=30))
def test_any_text_gives_finite_numbers_or_a_message(text):
    Path("t.1D").write_text(text)
    try:
        assert np.isfinite(read_table("t.1D")).all()
    except VoxwarpError as error:
        assert "t.1D" in str(error)
