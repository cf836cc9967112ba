"""Points as people have them: tables with other columns, and surfaces."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import close, write_matrices


@pytest.fixture(autouse=True)
def shift(isolated):
    write_matrices(matrices=nibabel.affines.from_matvec(np.eye(3), [1, 2, 3]))


@pytest.mark.parametrize(
    ("table", "options", "moved"),
    [
        ('x,y,z,t,label\n1,2,3,0,"a, b"\n', "", 'x,y,z,t,label\n2,4,6,0,"a, b"\n'),
        (
            "name\tx\ty\tz\nA1\t1\t2\t3\nA2\tn/a\tn/a\tn/a\n",
            "--ras",
            "name\tx\ty\tz\nA1\t0\t0\t6\nA2\tn/a\tn/a\tn/a\n",
        ),
        ("Z;id;Y;X\n30;007;20;10\n", "", "Z;id;Y;X\n33;007;22;11\n"),
        ("id  x  y  z\np  1  1  1\n", "--inverse", "id  x  y  z\np  0  -1  -2\n"),
    ],
)
def test_only_the_coordinates_of_a_table_change(cli, table, options, moved):
    Path("points.txt").write_text(table)
    assert cli(f"xyz points.txt -w m.1D {options}").out == moved


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("x,y,z,t\n1,2,three,0\n", "line 2"),
        ("x,y,z,t\n1,2\n", "line 2"),
        ("x,y,z,x\n1,2,3,4\n", "two columns"),
    ],
)
def test_a_doubtful_table_is_refused(cli, table, said):
    Path("points.csv").write_text(table)
    cli("xyz points.csv -w m.1D -o out.csv", fails=said)


def test_a_surface_is_in_ras_and_keeps_its_faces(cli):
    vertices, faces = np.eye(3, dtype=np.float32), np.array([[0, 1, 2]], np.int32)
    arrays = [nibabel.gifti.GiftiDataArray(*pair) for pair in ((vertices, "pointset"), (faces, "triangle"))]
    nibabel.GiftiImage(darrays=arrays).to_filename("in.surf.gii")
    cli("xyz in.surf.gii -w m.1D -o out.surf.gii")
    moved, kept = nibabel.load("out.surf.gii").agg_data()
    close(moved - vertices, [-1, -2, 3], 1e-6)
    assert np.array_equal(kept, faces)
