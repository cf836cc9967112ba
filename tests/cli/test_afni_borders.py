"""What scripts rely on in AFNI's programs, held without AFNI itself. See also test_afni_scripts.py."""

import os
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import SHAPE, centred, close, noise, read, write, write_matrices, write_pattern, write_warp

import voxwarp

FAKE_3DCALC = """
import sys, voxwarp
open("words", "w").write(" ".join(sys.argv))
given = dict(zip(sys.argv[1::2], sys.argv[2::2]))
voxwarp.save(voxwarp.load(given["-a"]), given["-session"] + "/" + given["-prefix"])
"""


@pytest.fixture(autouse=True)
def inputs(isolated):
    write_warp(), write_matrices(), write_pattern(), write("errts.nii", noise(0.7), centred(spacing=2))


def test_fwhmx_prints_its_numbers_whatever_becomes_of_its_tables(cli):
    first = cli("3dFWHMx errts.nii").out
    assert len(first.splitlines()) == 2 and Path("3dFWHMx.1D.png").read_bytes().startswith(b"\x89PNG")
    assert cli("3dFWHMx errts.nii", warns="3dFWHMx.1D is not written").out == first
    assert (
        cli("3dFWHMx -acf missing/table.1D -out missing/w.1D errts.nii", warns="is not written").out == first
    )


def test_parallel_calls_of_fwhmx_all_succeed():
    line = [sys.executable, "-m", "voxwarp", "3dFWHMx", "errts.nii"]
    calls = [subprocess.Popen(line, stdout=subprocess.PIPE) for _ in range(4)]
    assert len({call.communicate()[0] for call in calls}) == 1 and {call.returncode for call in calls} == {0}
    assert np.loadtxt("3dFWHMx.1D").shape[1] == 4 and not list(Path().glob(".*"))


def test_blur_ends_with_afnis_report_unless_it_is_quiet(cli):
    assert cli("3dBlurToFWHM -quiet -FWHM 5 -prefix a errts.nii").out == "" and not os.path.exists(
        "3dFWHMx.1D"
    )
    assert len(cli("3dBlurToFWHM -FWHM 5 -prefix b errts.nii").out.splitlines()) == 2 and os.path.exists(
        "3dFWHMx.1D"
    )


def test_the_acf_is_afnis_on_a_sphere_that_has_to_be_thinned(cli):
    """The figures are those that AFNI 26.2.03 prints for this file."""
    write(
        "wide.nii",
        noise(1.6, (40, 40, 40), 4, seed=3) + 0.6 * noise(4, (40, 40, 40), 4, seed=4),
        centred(spacing=2),
    )
    np.testing.assert_allclose(
        np.loadtxt(cli("3dFWHMx -acf NULL wide.nii").out.splitlines())[1],
        [0.655144, 5.25812, 11.2159, 12.9622],
        5e-4,
    )


@pytest.mark.parametrize(
    ("name", "kept"),
    [
        ("seg.nii<1..2>", [1, 2]),
        ("seg.nii<1,3>", [1, 3]),
        ("seg.nii[0]<4>", [4]),
        ("se?.n*", [1, 2, 3, 4]),
        ("named+orig<cortex>", [3]),
    ],
)
def test_value_selectors_and_wildcards(name, kept):
    write("seg.nii", labels := (np.indices(SHAPE)[0] // 5).astype(np.int16))
    voxwarp.save(voxwarp.load("seg.nii"), "named")
    table = '<VALUE_LABEL_DTABLE ni_type="2*String" ni_dimen="1">\n"3" "cortex"\n</VALUE_LABEL_DTABLE>'
    with open("named+orig.HEAD", "a") as head:
        head.write(
            f"\ntype = string-attribute\nname = VALUE_LABEL_DTABLE\ncount = {len(table) + 1}\n'{table}~\n"
        )
    close(voxwarp.load(name), labels * np.isin(labels, kept), 0)


@pytest.mark.parametrize(
    ("name", "volumes"),
    [
        ("errts.nii[1dcat keep.1D]", [4, 0, 2]),
        ("errts.nii[5] errts.nii[0..1]", [5, 0, 1]),
        ("e.nii.gz[$..0]", [5, 4, 3, 2, 1, 0]),
    ],
)
def test_volumes_from_a_list_from_several_datasets_and_backwards(name, volumes):
    Path("keep.1D").write_text("4 0 2\n"), nibabel.load("errts.nii").to_filename("e.nii.gz")
    close(voxwarp.load(name), read("errts.nii")[..., volumes], 0)


def test_a_gzipped_file_is_unpacked_once_in_any_order():
    nibabel.load(write("long.nii", noise(0, SHAPE, 60))).to_filename("long.nii.gz")

    def bytes_read():
        return int(Path("/proc/self/io").read_text().split()[1])

    voxwarp.load("long.nii.gz[1,0]")
    before = bytes_read() if os.path.exists("/proc/self/io") else pytest.skip("needs Linux's accounts")
    voxwarp.load("long.nii.gz[$..0]")
    assert bytes_read() - before < 5 * os.path.getsize("long.nii")


def test_inline_text_and_forms_that_are_not_supported(cli):
    assert cli(["3dNwarpXYZ", "-nwarp", "1D: 1 0 0 1 0 1 0 2 0 0 1 3'", "1D: 10 20 30'"]).out.split() == [
        "11",
        "22",
        "33",
    ]
    cli(["fwhm", "3dcalc( -a errts.nii -expr a )"], fails="3dcalc")
    assert "no such file" not in cli("3dFWHMx jRandomDataset:8,8,8,4", fails="not supported").err


def test_3dcalc_is_run_from_the_path_with_no_shell(cli):
    Path("3dcalc").write_text(f"#!{sys.executable}\n{FAKE_3DCALC}"), os.chmod("3dcalc", 0o755)
    os.environ["PATH"] = f"{os.getcwd()}:{os.environ['PATH']}"
    found = cli(["3dFWHMx", "-acf", "NULL", "3dcalc( -a errts.nii -expr a;$(ls) )"]).out
    assert found == cli("3dFWHMx -acf NULL errts.nii").out and "a;$(ls)" in Path("words").read_text()


def test_names_and_views_of_outputs(cli):
    cli("3dNwarpApply -nwarp 'warp.nii m.1D' -master NWARP -source anat.nii -prefix new/o")
    assert read("new/o+orig.HEAD").shape[:3] == tuple(size + 2 for size in SHAPE)
    cli(f"3dNwarpCat -space ORIG -prefix back 'INV({write_warp('still.nii', np.zeros_like)})'")
    assert os.path.exists("back+tlrc.HEAD")
    for _ in range(2):
        cli("3dNwarpCat -prefix inv.1D 'INV(m.1D)'")
        cli(
            "3dNwarpFuncs -DAFNI_DECONFLICT=YES -prefix f.nii warp.nii",
            warns="f_AA1" * os.path.exists("f.nii"),
        )
    assert os.path.exists("f_AA1.nii")
    os.environ["AFNI_AUTOGZIP"] = "YES"
    cli("3dNwarpFuncs -prefix flat still.nii"), cli("3dNwarpFuncs -prefix rough warp.nii")
    assert os.path.exists("flat+tlrc.BRIK.gz") and os.path.exists("rough+tlrc.BRIK")


def test_a_mask_elsewhere_is_used_voxel_for_voxel_only_in_afnis_spelling(cli):
    mask = 1.0 * (np.indices(read("errts.nii").shape[:3])[0] > 9)
    write("here.nii", mask, centred(spacing=2)), write("there.nii", mask, centred((9, 9, 9), 2))
    expected = cli("3dFWHMx -acf NULL -mask here.nii errts.nii").out
    assert cli("3dFWHMx -acf NULL -mask there.nii errts.nii", warns="voxel for voxel").out == expected
    cli("fwhm errts.nii --mask there.nii", fails="there.nii")
