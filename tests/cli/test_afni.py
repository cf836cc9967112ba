"""AFNI's spellings, through the shims and the clients that use them."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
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
    noise,
    pattern,
    places,
    read,
    through,
    waves,
    write,
    write_group,
    write_matrices,
    write_pattern,
    write_warp,
)

import voxwarp

AT = places()
REAL_3DINFO = shutil.which("3dinfo")


@pytest.fixture(autouse=True)
def inputs(isolated):
    write_warp(), write_matrices(), write_pattern(), write("errts.nii", noise(0.6), centred(spacing=2))


@pytest.fixture
def shims(cli):
    cli(["shims", "my $shims"])
    os.environ["PATH"] = f"{Path('my $shims').absolute()}:{os.environ['PATH']}"


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("3dNwarpApply -nwarp warp.nii -sorce anat.nii", "did you mean -source?"),
        ("3dNwarpApply -nwarp warp.nii", "needs -source"),
        ("3dNwarpApply -nwarp warp.nii -source anat.nii -dxyz two", "-dxyz cannot be 'two'"),
        ("3dNwarpFuncs warp.nii -prefix", "-prefix needs a value"),
        ("3dNwarpFuncs warp.nii -prefix anat.nii", "already exists"),
        ("3dBlurToFWHM errts.nii", "-FWHM or -FWHMxy"),
    ],
)
def test_mistakes(cli, line, said):
    cli(line, fails=said)


def test_afnis_settings(cli):
    os.environ["AFNI_COMPRESSOR"] = "GZIP"
    cli("3dNwarpFuncs warp.nii")
    assert os.path.exists("NFunc+tlrc.BRIK.gz")
    os.environ.update(AFNI_COMPRESSOR="", AFNI_DECONFLICT="OVERWRITE")
    cli("3dNwarpFuncs -all warp.nii")
    assert read("NFunc+tlrc.HEAD").shape[3] == 3 and not os.path.exists("NFunc+tlrc.BRIK.gz")
    cli("3dNwarpApply -DAFNI_WSINC5_RADIUS=5 -nwarp warp.nii -source anat.nii")
    cli("3dNwarpApply -DAFNI_WSINC5_RADIUS=7 -nwarp warp.nii -source anat.nii", warns="AFNI_WSINC5_RADIUS=7")


def test_shims_never_replace_a_real_program(cli):
    os.mkdir("abin"), Path("abin/3dFWHMx").write_bytes(b"\x7fELF")
    cli("shims abin", fails="is not a shim")
    assert os.listdir("abin") == ["3dFWHMx"]


def test_a_shim_survives_any_path_to_python(cli, monkeypatch):
    python = Path("it's $(here) `now`").absolute()
    python.write_text('#!/bin/sh\nprintf "%s|" "$@"'), python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    cli("shims bin")
    assert subprocess.check_output(["bin/3dFWHMx", "a b", "*"]) == b"-P|-m|voxwarp|3dFWHMx|a b|*|"


def test_the_forms_that_afni_proc_and_sswarper_emit(shims):
    write_matrices("mat.r01.warp.aff12.1D", [MATRIX] * 6)
    for name, prefix in (("anat.nii", "anat_final"), ("errts.nii", "pb01.subj.r01.tshift")):
        voxwarp.save(voxwarp.load(name), prefix)
    script = """
    3dNwarpApply -master warp.nii -dxyz 3 -source pb01.subj.r01.tshift+orig \\
        -nwarp "warp.nii mat.r01.warp.aff12.1D" -prefix rm.epi.nomask.r01
    3dNwarpApply -master warp.nii -dxyz 3 -source pb01.subj.r01.tshift+orig'[0..5]' \\
        -nwarp "warp.nii mat.r01.warp.aff12.1D" -interp cubic -ainterp NN -quiet -prefix rm.epi.1.r01
    3dNwarpApply -quintic -nwarp warp.nii -source anat_final+orig -prefix blip_med_for
    3dBlurToFWHM -FWHM 5 -mask anat_final+orig -input anat_final+orig -prefix pb03.subj.r01.blur
    mkdir files_ACF
    3dFWHMx -detrend -mask errts.nii -ACF files_ACF/out.3dFWHMx.ACF.errts.r01.1D \\
        pb01.subj.r01.tshift+orig"[0..4]" >> blur.errts.1D
    3dNwarpCat -overwrite -warp1 "INV(warp.nii)" -prefix ./anatQQ.inv_WARP.nii
    3dNwarpApply -echo_edu -nwarp ./anatQQ.inv_WARP.nii -source blip_med_for+orig -prefix back.nii
    """
    subprocess.run(["sh", "-ec", script], check=True)
    assert (
        read("rm.epi.nomask.r01+tlrc.HEAD").shape == read("rm.epi.1.r01+tlrc.HEAD").shape == (15, 16, 17, 6)
    )
    assert np.loadtxt("blur.errts.1D").shape == (2, 4)
    close(read("back.nii"), pattern(AT), 0.05, INNER)


def test_nipype(shims):
    afni = pytest.importorskip("nipype.interfaces.afni")
    applied = afni.NwarpApply(
        in_file="anat.nii", warp="'warp.nii m.1D'", master="warp.nii", out_file="a.nii"
    ).run()
    close(read(applied.outputs.out_file), pattern(through(MATRIX, moved(AT))), 0.05, INNER)
    joined = afni.NwarpCat(in_files=["warp.nii", ("INV", "warp.nii")], out_file="c.nii").run()
    close(read(joined.outputs.out_file), 0, 0.01, INNER)
    names = write_group(5)
    afni.NwarpAdjust(warps=names, in_files=["anat.nii"] * 5, out_file="mean.nii").run()
    close(np.mean([read(name) for name in names], axis=0), 0, 0.01, INNER)
    blurred = afni.BlurToFWHM(in_file="errts.nii", fwhm=5, outputtype="NIFTI_GZ").run()
    measured = afni.FWHMx(in_file=blurred.outputs.out_file, args="-ShowMeClassicFWHM").run()
    close(measured.outputs.fwhm, 5, 0.3)


def annotated(name):
    volume = voxwarp.load((np.round(noise(1, AT.shape[:3], 2) * 2), centred()))
    table = '<VALUE_LABEL_DTABLE ni_type="2*String" ni_dimen="1">\n"1" "a &amp; b"\n</VALUE_LABEL_DTABLE>'
    notes = {
        "labels": ("mean", "t & <u>"),
        "statistics": {1: (3, (20.0,))},
        "tables": {"VALUE_LABEL_DTABLE": table},
    }
    voxwarp.save(replace(volume, header=replace(volume.header, tr=None, **notes)), name)
    return notes


@pytest.mark.parametrize("name", ["out.nii.gz", "out+tlrc"])
def test_labels_statistics_and_tables_survive_and_history_grows(cli, name):
    notes = annotated("stats")
    cli(f"apply stats+orig -w warp.nii --ainterp NN -o {name}")
    header = voxwarp.load(name).header
    assert {key: getattr(header, key) for key in notes} == notes and header.grid.space == "MNI"
    assert "voxwarp.save" in header.history and "apply stats+orig" in header.history
    if name.endswith("gz"):
        assert nibabel.load(name).shape[3:] == (1, 2)


@pytest.mark.skipif(not REAL_3DINFO, reason="AFNI is not on PATH")
@pytest.mark.parametrize("ending", [".nii", ".nii.gz", "+tlrc"])
def test_afni_reads_each_output(cli, ending):
    def info(name, *questions):
        done = subprocess.run([REAL_3DINFO, *questions, name + ending], capture_output=True, text=True)
        assert done.returncode == 0 and "**" not in done.stderr and "*+" not in done.stderr, done.stderr
        return done.stdout

    annotated("stats"), write_group(2)
    cli(f"apply stats+orig errts.nii -w warp.nii --ainterp NN --master WARP -o a{ending} -o b{ending}")
    cli(f"cat warp.nii m.1D -o c{ending}"), cli(f"funcs warp.nii --all -o f{ending}")
    cli(
        f"adjust s0.nii s1.nii --out-dir new --source a{ending}[0] --source a{ending}[0] --mean m{ending}",
        warns="labels",
    )
    for name, labels in (
        ("a", "mean|t & <u>"),
        ("c", "x_delta|y_delta|z_delta"),
        ("f", "bulk|shear|vorticity"),
    ):
        assert info(name, "-label").strip() == labels
    for name in "abcfm":
        assert info(name, "-space", "-av_space", "-orient", "-o3").split()[:4] == [
            "MNI",
            "+tlrc",
            "LPI",
            "21.000000",
        ]
    assert float(info("b", "-tr")) == 2.5 and "voxwarp cat warp.nii" in info("c", "-history")
    assert "statcode = fitt;  statpar = 20" in info("a", "-verb") and "a &amp; b" in info("a", "-labeltable")


def test_the_main_job(cli):
    cli(["3dNwarpCalc", "&readnwarp(warp.nii) &dup &invert &write(inv) &compose &write(residual.nii.gz)"])
    close(read("residual.nii.gz"), 0, 2e-4)
    close(read("inv+tlrc.HEAD") + waves(AT + read("inv+tlrc.HEAD")), 0, 2e-4, INNER)
