"""Points as people have them: tables with other columns, and surfaces."""

import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import (
    FLIP,
    MATRIX,
    centred,
    close,
    moved,
    places,
    through,
    write,
    write_matrices,
    write_pattern,
    write_warp,
)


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


@pytest.mark.parametrize(
    ("table", "moved"),
    [
        ("# 5% of them\r\nx,y,z\r\n1, 2, 3 # first\r\n", "# 5% of them\r\nx,y,z\r\n2, 4, 6 # first\r\n"),
        ("R\tA\tS\n1\t2\t3\n", "R\tA\tS\n0\t0\t6\n"),
        ("# RAS\n1 2 3\n\n# more\n4 5 6\n", "# RAS\n0 0 6\n\n# more\n3 3 9\n"),
        ("x (cm);y (cm);z (cm);é\n1;2;3;ü\n", "x (cm);y (cm);z (cm);é\n1.1;2.2;3.3;ü\n"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_comes_back_in_its_own_form(cli, table, moved, encoding):
    Path("points.txt").write_bytes(table.encode(encoding))
    cli("xyz points.txt -w m.1D -o out.txt")
    assert Path("out.txt").read_bytes() == moved.encode(encoding)


def test_a_sentence_is_no_mark_and_what_is_assumed_is_said(cli):
    Path("points.txt").write_text("# converted from RAS\n1 2 3\n")
    assert cli("xyz points.txt -w m.1D", warns="converted from RAS").out.endswith("2 4 6\n")
    Path("points.txt").write_text("x y z\n1 2 3\n")
    assert "taken to be in LPS" in cli("xyz points.txt -w m.1D").err
    assert "taken to be" not in cli("xyz points.txt -w m.1D --lps").err


@pytest.mark.parametrize(("system", "moved"), [("0", "0,0,6"), ("RAS", "0,0,6"), ("LPS", "2,4,6")])
def test_slicers_markups(cli, system, moved):
    top = f"# Markups fiducial file version = 4.11\n# CoordinateSystem = {system}\n"
    top += "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
    rest = '0,0,0,1,1,1,0,"AC, front",,node,2,0\n'
    Path("marks.fcsv").write_text(f"{top}1,1,2,3,{rest}")
    assert cli("xyz marks.fcsv -w m.1D").out == f"{top}1,{moved},{rest}"


def test_electrodes_have_the_unit_and_axes_of_their_coordsystem(cli):
    Path("sub-1_space-ACPC_electrodes.tsv").write_text("name\tx\ty\tz\nA\t0.01\t0.02\t0.03\n")
    system = Path("sub-1_space-ACPC_coordsystem.json")
    system.write_text('{"iEEGCoordinateSystem": "ACPC", "iEEGCoordinateUnits": "m"}')
    assert cli("xyz sub-1_space-ACPC_electrodes.tsv -w m.1D").out.endswith("A\t0.009\t0.018\t0.033\n")
    system.write_text('{"iEEGCoordinateSystem": "Pixels", "iEEGCoordinateUnits": "pixels"}')
    cli("xyz sub-1_space-ACPC_electrodes.tsv -w m.1D", fails="pixels")


def test_points_outside_a_warp_are_counted(cli):
    Path("points.txt").write_text("0 0 0\n500 0 0\n0 0 -90\n")
    cli(f"xyz points.txt -w {write_warp()}", warns="2 of 3 points")


@pytest.mark.parametrize("encoding", ["ASCII", "B64BIN", "B64GZ"])
@pytest.mark.parametrize("name", ["surf.gii", "surf.gii.gz"])
def test_gifti_in_each_encoding(cli, encoding, name):
    vertices, faces = np.arange(12, dtype=np.float32).reshape(4, 3), np.array([[0, 1, 3]], np.uint32)
    arrays = [
        nibabel.gifti.GiftiDataArray(data, intent, data.dtype, encoding)
        for data, intent in ((vertices, "pointset"), (faces, "triangle"))
    ]
    nibabel.GiftiImage(darrays=arrays).to_filename(f"in.{name}", mode="force")
    cli(f"xyz in.{name} -w m.1D -o out.{name}")
    moved, kept = nibabel.load(f"out.{name}").agg_data()
    close(moved - vertices, [-1, -2, 3], 1e-6), close(kept, faces, 0)


def test_a_freesurfer_surface_moves_in_the_scanners_coordinates(cli):
    vertices, faces, centre = 10 * np.eye(3), np.array([[0, 1, 2]]), np.array([5.0, -18, 30])
    volume = {"head": [2, 0, 20], "valid": "1", "filename": "T1.mgz", "volume": [256] * 3}
    volume |= {
        "voxelsize": [1] * 3,
        "xras": [-1, 0, 0],
        "yras": [0, 0, -1],
        "zras": [0, 1, 0],
        "cras": centre,
    }
    nibabel.freesurfer.write_geometry("lh.pial", vertices, faces, volume_info=volume)
    cli(f"xyz lh.pial -w {write_matrices(matrices=MATRIX)} -o lh.moved")
    moved, kept, still = nibabel.freesurfer.read_geometry("lh.moved", read_metadata=True)
    (
        close(moved + still["cras"], through(FLIP @ MATRIX @ FLIP, vertices + centre), 1e-4),
        close(kept, faces, 0),
    )


def write_tractogram(name):
    """Enough streamlines to fill several blocks. A .trk has data beside its points, and an oblique grid."""
    rng = np.random.default_rng(0)
    lines = [rng.uniform(-12, 12, (count, 3)).astype(np.float32) for count in rng.integers(1, 200, 700)]
    tracts, header = nibabel.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), {"step_size": "0.5"}
    if name.endswith(".trk"):
        tracts.data_per_point["fa"] = [line[:, :2] / 12 for line in lines]
        tracts.data_per_streamline["id"] = np.arange(700.0)[:, None]
        header = {"voxel_to_rasmm": centred((20,) * 3, (-2, 2, 3)), "voxel_order": "LAS"}
        header |= {"dimensions": (20,) * 3, "voxel_sizes": (2, 2, 3)}
    nibabel.streamlines.save(tracts, name, header=header)
    return nibabel.streamlines.load(name)


@pytest.mark.parametrize("kind", ["tck", "trk"])
def test_streamlines_move_and_keep_their_other_data(backend, cli, kind):
    before = write_tractogram(f"in.{kind}")
    master = f"--master {write_pattern('master.nii', (7, 8, 9), centred((7, 8, 9), (3, -2, 4)))}"
    cli(f"xyz in.{kind} -w {write_warp()} -w m.1D -o out.{kind} {master * (kind == 'trk')}")
    after = nibabel.streamlines.load(f"out.{kind}")
    assert list(map(len, after.streamlines)) == list(map(len, before.streamlines))
    expected = through(FLIP, moved(through(FLIP, before.streamlines.get_data())) + np.array([1, 2, 3]))
    close(after.streamlines.get_data(), expected, 2e-3)
    if kind == "tck":
        assert after.header["step_size"] == "0.5"
        return
    close(after.affine, nibabel.load("master.nii").affine, 1e-5)
    assert after.header["dimensions"].tolist() == [7, 8, 9]
    close(*(one.tractogram.data_per_point["fa"].get_data() for one in (after, before)), 0)
    close(after.tractogram.data_per_streamline["id"][:, 0], np.arange(700), 0)


@pytest.mark.parametrize("kind", ["tck", "trk"])
def test_a_tractogram_that_is_cut_short_is_refused(cli, kind):
    write_tractogram(f"in.{kind}"), write_warp()
    Path(f"in.{kind}").write_bytes(Path(f"in.{kind}").read_bytes()[:-600])
    cli(f"xyz in.{kind} -w warp.nii -o out.{kind}", fails="cut short")
    cli(f"xyz in.{kind} -w warp.nii -o out.txt", fails=f".{kind}")


@pytest.mark.skipif(not shutil.which("tcktransform"), reason="MRtrix3 is not installed")
def test_streamlines_land_where_tcktransform_puts_them(cli):
    write_tractogram("in.tck"), write_warp()
    write("positions.nii", through(FLIP, moved(places())))
    subprocess.run(["tcktransform", "-quiet", "in.tck", "positions.nii", "theirs.tck"], check=True)
    cli("xyz in.tck -w warp.nii --interp linear -o ours.tck")
    close(
        *(nibabel.streamlines.load(f"{one}.tck").streamlines.get_data() for one in ("ours", "theirs")), 1e-4
    )


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ("name,x,y,z\n#1,1,2,3\nB,1,2,3\n", "1 hold points, from line 2"),
        ("# z y x\n1 2 3\n", "order"),
        ("# voxel indices\n1 2 3\n", "unit"),
        ("# measured in metres\n1 2 3\n", "unit"),
        ("x,y,z,units\n1,2,3,m\n", "unit"),
    ],
)
def test_what_a_table_says_and_is_not_heeded_gets_a_warning(cli, table, said):
    Path("points.txt").write_text(table)
    cli("xyz points.txt -w m.1D --ras", warns=said)


@pytest.mark.parametrize("marks", ["# coordinates: RAS cm", "# RAS\n# units: cm"])
def test_a_mark_may_give_the_unit(cli, marks):
    Path("points.txt").write_text(f"{marks}\n1 2 3\n")
    assert cli("xyz points.txt -w m.1D").out == f"{marks}\n0.9 1.8 3.3\n"


def test_a_long_table_with_odd_rows_keeps_its_order(cli):
    def table(x, y, z):
        names = [f'"p, {n}"' if n % 1000 == 96 else n for n in range(9000)]
        return "z,name,y,x\n" + "".join(f"{n + z},{name},{y},{x}\n" for n, name in enumerate(names))

    Path("points.csv").write_text(table(1, 1, 1))
    assert cli("xyz points.csv -w m.1D").out == table(2, 3, 4)


@pytest.mark.parametrize("comment", ["# M", "# made by peaks.m", "# 2 mm voxels"])
def test_other_words_give_no_unit(cli, comment):
    Path("points.txt").write_text(f"{comment}\n1 2 3\n")
    assert cli("xyz points.txt -w m.1D --lps").out == f"{comment}\n2 4 6\n"
