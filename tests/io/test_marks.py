"""Marks that other tools leave on a transform, numbers as they print them, and the words of a chain."""

import shutil
import subprocess
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import (
    FLIP,
    INNER,
    MATRIX,
    SHAPE,
    centred,
    close,
    image,
    pattern,
    places,
    read,
    through,
    waves,
    write,
    write_matrices,
    write_pattern,
)

import voxwarp

POINTS = np.array([[0.0, 0, 0], [9, -12, 7], [-8, 5, 11]])
RAS_MATRIX = FLIP @ MATRIX @ FLIP


def rows_of(matrix, spell=repr):
    return "".join(" ".join(map(spell, row)) + "\n" for row in matrix.tolist())


def test_hexadecimal_numbers_are_read_exactly():
    Path("hex.txt").write_text(rows_of(RAS_MATRIX, float.hex))
    close(voxwarp.xyz("RAS-POSITIONS(hex.txt)", POINTS), through(MATRIX, POINTS), 1e-5)
    Path("huge.txt").write_text(rows_of(RAS_MATRIX, float.hex).replace("0x1.0000000000000p+0", "0x1p+9999"))
    with pytest.raises(voxwarp.VoxwarpError, match="not a finite number"):
        voxwarp.xyz("RAS-POSITIONS(huge.txt)", POINTS)


@pytest.mark.parametrize("name", ["affine.txt", "forward1.mat"])
def test_rniftyregs_comment_is_a_mark(name, caplog):
    Path(name).write_text("# affineType: niftyreg\n" + rows_of(RAS_MATRIX))
    close(voxwarp.xyz(name, POINTS), through(MATRIX, POINTS), 1e-5)
    assert not caplog.text


def test_an_xfm_by_itk_pulls_in_lps(cli):
    body = f"Transform_Type = Linear;\nLinear_Transform =\n{rows_of(MATRIX[:3]).rstrip()};\n"
    Path("ants.xfm").write_text(f"MNI Transform File\n%ITK-XFM writer\n\n{body}")
    Path("minc.xfm").write_text(f"MNI Transform File\n\n{body}")
    close(voxwarp.xyz("ants.xfm", POINTS), through(MATRIX, POINTS), 1e-5)
    close(voxwarp.xyz("minc.xfm", POINTS), through(np.linalg.inv(RAS_MATRIX), POINTS), 1e-5)
    assert not cli(f"antsApplyTransforms -i {write_pattern()} -r anat.nii -t ants.xfm -o out.nii").err


@pytest.mark.skipif(not shutil.which("antsRegistration"), reason="ANTs' programs are not installed")
def test_the_xfm_that_ants_writes_is_its_matrix():
    write_pattern("fixed.nii"), write("moving.nii", pattern(through(MATRIX, places())))
    fit = "-t Affine[0.1] -m MeanSquares[fixed.nii,moving.nii,1,0] -c 20 -f 1 -s 0"
    for more in ("-o plain", "-o minc --minc 1"):
        subprocess.run(f"antsRegistration -d 3 --random-seed 1 {fit} {more}".split(), check=True)
    (xfm,) = Path().glob("minc*.xfm")
    close(voxwarp.xyz(xfm, POINTS), voxwarp.xyz("plain0GenericAffine.mat", POINTS), 1e-3)


@pytest.mark.skipif(not shutil.which("wb_command"), reason="Workbench is not installed")
def test_workbench_keeps_the_intent_of_a_field_that_it_converts(cli):
    field = image(waves(places())[:, :, :, None])
    field.header["intent_code"] = 1007
    field.to_filename("itk.nii")
    for kind in ("world", "itk"):
        words = f"wb_command -convert-warpfield -from-itk itk.nii -to-{kind} by_{kind}.nii"
        subprocess.run(words.split(), check=True)
    cli("cat by_world.nii -o doubted.nii", warns="RAS-DISPLACEMENTS(by_world.nii)")
    cli("cat by_world.nii --from ras-displacements -o world.nii")
    cli("cat by_itk.nii -o same.nii")
    for name in ("world.nii", "same.nii"):
        close(read(name), waves(places()), 1e-5)


def test_a_matrix_is_written_in_ras(cli):
    said = cli(f"convert {write_matrices()} --to ras-positions -o ras.txt").err
    close(np.loadtxt("ras.txt"), RAS_MATRIX, 1e-8)
    assert "RAS-POSITIONS(ras.txt)" in said


@pytest.mark.parametrize(
    ("chain", "matrix"),
    [
        ("[m.1D,1]", np.linalg.inv(MATRIX)),
        ("[ m.1D, 0 ] m.1D", MATRIX @ MATRIX),
        ("INV([m.1D,1])", MATRIX),
        ("identity m.1D Identity", MATRIX),
        ("identity", np.eye(4)),
    ],
)
def test_ants_words_serve_in_any_chain(chain, matrix):
    write_matrices()
    close(voxwarp.xyz(chain, POINTS), through(matrix, POINTS), 1e-5)


@pytest.mark.parametrize("chain", ["", "-w identity"])
def test_the_headers_alone_place_an_oblique_image(cli, chain):
    source, master = centred((40, 40, 34), 2, (-9, 4, 0)), centred(SHAPE, 1.5, (15, 0, 6))
    write_pattern("source.nii", (40, 40, 34), source), write_pattern("master.nii", SHAPE, master)
    said = cli(f"apply source.nii {chain} --master master.nii --ainterp quintic -o out.nii").err
    close(read("out.nii"), read("master.nii"), 0.01, INNER)
    close(nibabel.load("out.nii").affine, master, 1e-5)
    assert ("headers alone" in said) == (not chain)


@pytest.mark.parametrize("kernel", ["linear", "bspline1", "gaussian"])
def test_a_kernel_without_negative_weights_stays_in_the_sources_range(backend, kernel):
    prior = np.clip((20 - np.linalg.norm(places(), axis=-1)) / 4, 0, 1), centred()
    moved = voxwarp.apply(MATRIX, prior, ainterp=kernel).numpy()
    assert moved.min() == 0 and moved.max() == 1


def test_averaging_labels_is_warned_of(cli):
    write("atlas.nii", (10 + 20 * (np.indices(SHAPE)[0] >= 8)).astype(np.uint8))
    cli("apply atlas.nii --dxyz 7 --average --ainterp NN -o out.nii", warns="--average will blend")


def test_a_wildcard_that_scrambles_numbers_is_warned_of(cli):
    for number in (1, 2, 10):
        write_pattern(f"vol{number}.nii"), write_pattern(f"padded{number:02}.nii")
    cli("apply vol*.nii -o scrambled.nii", warns="vol10.nii comes before vol2.nii")
    cli("apply padded*.nii -o in_order.nii")


@pytest.mark.parametrize("name", ["out.1D", "out.niml.dset", "out.nii.gzz"])
def test_a_name_of_another_format_is_refused(cli, name):
    cli(f"apply {write_pattern()} -o {name}", fails="does not write this format")


def test_refusals_name_what_the_input_is(cli):
    write_matrices(), write_pattern()
    write("flat.nii", np.zeros((9, 9, 1, 1, 2)))
    cli("funcs flat.nii -o out.nii", fails="2D warp")
    Path("lines.tck").write_bytes(b"mrtrix tracks\n")
    cli("xyz lines.tck -w m.1D", fails="tractogram")
    nibabel.freesurfer.write_geometry("lh.pial", POINTS, np.array([[0, 1, 2]]))
    cli("xyz lh.pial -w m.1D", fails="FreeSurfer surface")
    cli("antsApplyTransforms -d 4 -i anat.nii -r anat.nii -o out.nii", fails="-d 3 -e 3")
    np.savetxt("greedy.mat", RAS_MATRIX)
    cli("apply anat.nii -w m.1D -w greedy.mat -o out.nii", fails="RAS-POSITIONS(greedy.mat)")
