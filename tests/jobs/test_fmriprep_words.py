"""The words of the `apply` commands that `voxwarp fmriprep` plans are a stored format.

logs/voxwarp.done knows each finished run by them. If their order or the spelling of a number changed, a
study that is resumed would no longer find its records. The words here are those of commit 204b72e.
"""

import json
import os
import shlex
from pathlib import Path

import numpy as np
import pytest
from fields import centred, write

SHAPE = (6, 6, 6)
TEMPLATE = "MNI152NLin2009cAsym"
# The start of each kind of name, within the study's folder.
STEMS = {
    "raw": "raw/sub-01/func/sub-01_task-rest",
    "func": "derivatives/sub-01/func/sub-01_task-rest",
    "anat": "derivatives/sub-01/anat/sub-01",
    "fmap": "derivatives/sub-01/fmap/sub-01_fmapid-auto00000",
    "tpl": f"templateflow/tpl-{TEMPLATE}/tpl-{TEMPLATE}",
    "out": "out/sub-01/func/sub-01_task-rest",
    "figure": "out/sub-01/figures/sub-01_task-rest",
}
IMAGES = (
    "{func}_desc-coreg_boldref.nii.gz",
    "{anat}_desc-preproc_T1w.nii.gz",
    "{anat}_desc-brain_mask.nii.gz",
    "{fmap}_desc-coeff_fieldmap.nii.gz",
    "{fmap}_desc-epi_fieldmap.nii.gz",
    "{tpl}_res-01_T1w.nii.gz",
    "{tpl}_res-01_desc-brain_mask.nii.gz",
    "{tpl}_res-02_T1w.nii.gz",
    "{tpl}_res-02_desc-brain_mask.nii.gz",
    "own_grid.nii",
    "own_mask.nii",
)
MOTION = "{func}_from-orig_to-boldref_mode-image_desc-hmc_xfm.txt"
COREG = "{func}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"
TO_FIELDMAP = "{func}_from-boldref_to-auto00000_mode-image_xfm.txt"
TO_TEMPLATE = f"{{anat}}_from-T1w_to-{TEMPLATE}_mode-image_xfm.h5"


def write_text(name, text):
    path = Path(name.format(**STEMS))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)


def write_image(name, shape):
    path = Path(name.format(**STEMS))
    path.parent.mkdir(parents=True, exist_ok=True)
    write(path, np.ones(shape), centred(SHAPE, 3))


def describe(version):
    write_text("derivatives/dataset_description.json", json.dumps({"GeneratedBy": [{"Version": version}]}))


@pytest.fixture(autouse=True)
def study(isolated):
    """One run with slice times and a fieldmap, but no readout time."""
    os.environ["TEMPLATEFLOW_HOME"] = os.path.abspath("templateflow")
    describe("25.2.3")
    sidecar = {
        "RepetitionTime": 2.5,
        "SliceTiming": [0, 1.2, 0.4, 1.6, 0.8, 2],
        "PhaseEncodingDirection": "j-",
        "EstimatedTotalReadoutTime": 0.0312345678,
    }
    write_text("raw/dataset_description.json", json.dumps({"Name": "A study", "BIDSVersion": "1.9.0"}))
    write_text("{raw}_bold.json", json.dumps(sidecar))
    write_image("{raw}_bold.nii.gz", (*SHAPE, 8))
    for name in IMAGES:
        write_image(name, SHAPE)
    for name in (MOTION, COREG, TO_FIELDMAP, TO_TEMPLATE):
        write_text(name, "")  # planning only finds them


def check_plan(cli, options, *commands):
    """Compare the printed commands with `commands`, in which STEMS and {here} are still to be filled in."""
    printed = cli(f"fmriprep raw derivatives out {options} --dry-run").out
    here = os.getcwd()
    stems = {key: f"{here}/{stem}" for key, stem in STEMS.items()}
    expected = [[word.format(here=here, **stems) for word in command.split()] for command in commands]
    assert [shlex.split(line) for line in printed.splitlines()] == expected


def test_the_words_for_a_template_and_for_the_anatomy(cli):
    check_plan(
        cli,
        f"--space {TEMPLATE}:res-2 --space T1w --fallback-total-readout-time 0.050 --mask --plot --overwrite",
        f"""voxwarp apply {{raw}}_bold.nii.gz -w {TO_TEMPLATE} -w {COREG} -w {MOTION}
        --interp bspline3 --ainterp bspline3 --edge zero
        --master {{tpl}}_res-02_T1w.nii.gz --mask {{tpl}}_res-02_desc-brain_mask.nii.gz
        --fieldmap {{fmap}}_desc-coeff_fieldmap.nii.gz
        --fieldmap-chain {TO_TEMPLATE} --fieldmap-chain {COREG} --fieldmap-chain INV({TO_FIELDMAP})
        --fieldmap-reference {{fmap}}_desc-epi_fieldmap.nii.gz --jacobian fmriprep --readout-time 0.050
        --slice-timing --slice-time-ref 0.5 --dummy-scans 0 --bids
        --plot {{figure}}_space-{TEMPLATE}_res-2_desc-edges_bold.png --overwrite
        -o {{out}}_space-{TEMPLATE}_res-2_desc-preproc_bold.nii.gz""",
        f"""voxwarp apply {{raw}}_bold.nii.gz -w {COREG} -w {MOTION} --ainterp bspline3 --edge zero
        --master {{anat}}_desc-preproc_T1w.nii.gz --voxel-size-of {{func}}_desc-coreg_boldref.nii.gz
        --crop-to {{anat}}_desc-brain_mask.nii.gz --mask {{anat}}_desc-brain_mask.nii.gz
        --fieldmap {{fmap}}_desc-coeff_fieldmap.nii.gz
        --fieldmap-chain {COREG} --fieldmap-chain INV({TO_FIELDMAP})
        --fieldmap-reference {{fmap}}_desc-epi_fieldmap.nii.gz --jacobian fmriprep --readout-time 0.050
        --slice-timing --slice-time-ref 0.5 --dummy-scans 0 --bids
        --plot {{figure}}_space-T1w_desc-edges_bold.png --overwrite
        -o {{out}}_space-T1w_desc-preproc_bold.nii.gz""",
    )


def test_the_words_for_the_users_own_files_and_numbers(cli):
    describe("25.1.4")
    check_plan(
        cli,
        "--space T1w --template own_grid.nii --mask own_mask.nii --plot edges.pdf --no-jacobian "
        "--fallback-total-readout-time estimated --slice-time-ref 1 --dummy-scans 02",
        f"""voxwarp apply {{raw}}_bold.nii.gz -w {COREG} -w {MOTION} --ainterp bspline3 --edge nearest
        --master {{here}}/own_grid.nii --mask {{here}}/own_mask.nii
        --fieldmap {{fmap}}_desc-coeff_fieldmap.nii.gz
        --fieldmap-chain {COREG} --fieldmap-chain INV({TO_FIELDMAP})
        --fieldmap-reference {{fmap}}_desc-epi_fieldmap.nii.gz --jacobian none --readout-time 0.0312345678
        --slice-timing --slice-time-ref 1.0 --dummy-scans 2 --bids
        --plot {{figure}}_space-T1w_edges.pdf -o {{out}}_space-T1w_desc-preproc_bold.nii.gz""",
    )


def test_the_words_for_numbers_from_fmripreps_log(cli):
    write_text(
        "derivatives/sub-01/log/20250101-090000_a/fmriprep.toml",
        "[workflow]\nslice_time_ref = 0\ndummy_scans = 3\nfallback_total_readout_time = 0.050\n",
    )
    check_plan(
        cli,
        "--space T1w --template own_grid.nii",
        f"""voxwarp apply {{raw}}_bold.nii.gz -w {COREG} -w {MOTION} --ainterp bspline3 --edge zero
        --master {{here}}/own_grid.nii --fieldmap {{fmap}}_desc-coeff_fieldmap.nii.gz
        --fieldmap-chain {COREG} --fieldmap-chain INV({TO_FIELDMAP})
        --fieldmap-reference {{fmap}}_desc-epi_fieldmap.nii.gz --jacobian fmriprep --readout-time 0.05
        --slice-timing --slice-time-ref 0 --dummy-scans 3 --bids
        -o {{out}}_space-T1w_desc-preproc_bold.nii.gz""",
    )


def test_the_words_for_an_older_run_with_nothing_to_correct_but_motion(cli):
    describe("23.2.3")
    os.remove(TO_FIELDMAP.format(**STEMS))
    check_plan(
        cli,
        f"--space {TEMPLATE} --no-slice-timing",
        f"""voxwarp apply {{raw}}_bold.nii.gz -w {TO_TEMPLATE} -w {COREG} -w {MOTION}
        --interp bspline3 --ainterp bspline3 --edge constant
        --master {{tpl}}_res-01_T1w.nii.gz --voxel-size-of {{func}}_desc-coreg_boldref.nii.gz
        --crop-to {{tpl}}_res-01_desc-brain_mask.nii.gz --bids
        -o {{out}}_space-{TEMPLATE}_desc-preproc_bold.nii.gz""",
    )


def test_an_option_that_no_run_can_use_is_reported(cli):
    write_text("{raw}_bold.json", json.dumps({"RepetitionTime": 2.5}))
    os.remove(TO_FIELDMAP.format(**STEMS))
    line = "fmriprep raw derivatives out --space T1w --dry-run"
    assert "no effect" not in cli(line).err
    for option in ("--jacobian", "--slice-timing", "--dummy-scans 2", "--fallback-total-readout-time 0.05"):
        assert f"{option.split()[0]} has no effect" in cli(f"{line} {option}").err
    cli(f"{line} --task rest --task nback", warns="nback matches no run")


def words_for(cli, options="", **outcome):
    line = f"fmriprep raw derivatives out --space T1w --fallback-total-readout-time 0.05 --dry-run {options}"
    return cli(line, **outcome).out


def write_log(day, text, folder="sub-01"):
    write_text(f"derivatives/{folder}/log/202501{day:02}-090000_a/fmriprep.toml", text)


@pytest.mark.parametrize(
    ("selection", "covers"),
    [
        ('[execution]\ntask_id = "rest"', True),
        ('[execution]\ntask_id = "motor"', False),
        ('[execution]\nsession_label = ["b"]', False),
        ('[execution.bids_filters.bold]\ntask = ["motor", "rest"]\nrun = "<Query.NONE: 1>"', True),
        ('[execution.bids_filters.bold]\nacquisition = "<Query.ANY: 2>"', False),
        ("anat_only = true", False),
    ],
)
def test_a_run_has_the_version_and_options_of_the_newest_log_that_covers_it(cli, selection, covers):
    write_log(1, '[environment]\nversion = "24.1.1"\n[workflow]\ndummy_scans = 1\n')
    write_log(2, f'[environment]\nversion = "25.1.0"\n[workflow]\ndummy_scans = 2\n{selection}\n')
    words = words_for(cli)
    assert f"--dummy-scans {1 + covers}" in words and f"--edge {'nearest' if covers else 'constant'}" in words


def test_a_fieldmap_that_the_log_ignores_is_left_out_unless_it_is_syns(cli):
    write_log(1, '[workflow]\nignore = ["fieldmaps"]\n')
    assert "--fieldmap" not in words_for(cli)
    write_log(2, '[workflow]\nignore = ["fieldmaps"]\nuse_syn_sdc = "error"\n')
    assert "--fieldmap" in words_for(cli)


def test_two_versions_coefficients_are_told_apart_or_refused(cli):
    for desc in ("coeff0", "coeff1", "preproc"):
        write_image(f"{{fmap}}_desc-{desc}_fieldmap.nii.gz", SHAPE)
    words_for(cli, fails="could be")
    named = {"AssociatedCoefficients": ["sub-01_fmapid-auto00000_desc-coeff_fieldmap.nii.gz"]}
    Path(f"{STEMS['fmap']}_desc-preproc_fieldmap.json").write_text(json.dumps(named))
    assert words_for(cli).count("--fieldmap ") == 1


def test_two_anatomies_are_told_apart_by_the_log_or_refused(cli):
    for top in ("raw", "derivatives"):
        os.makedirs(f"{top}/sub-01/ses-a/func")
        for path in Path(top, "sub-01/func").iterdir():
            path.rename(f"{top}/sub-01/ses-a/func/{path.name.replace('sub-01', 'sub-01_ses-a')}")
    for ending in ("desc-preproc_T1w", "desc-brain_mask"):
        write_image(f"derivatives/sub-01/ses-a/anat/sub-01_ses-a_{ending}.nii.gz", SHAPE)
    words_for(cli, fails="sub-01/anat or ")
    write_log(1, "[workflow]\nlongitudinal = true\n")
    assert "ses-a/anat" not in words_for(cli)
    write_log(2, '[workflow]\nsubject_anatomical_reference = "sessionwise"\n', "sub-01/ses-a")
    write_log(3, '[workflow]\nsubject_anatomical_reference = "unbiased"\n', "sub-01/ses-b-c")
    assert "sub-01/anat" not in words_for(cli, "--session-label ses-a")
    words_for(cli, "--session-label b", fails="no such runs")
    words_for(cli, "--run 1", fails="no such runs")


def test_an_anatomy_in_another_folder_is_found_by_its_link_or_given(cli):
    os.makedirs("earlier/sub-01"), os.rename("derivatives/sub-01/anat", "earlier/sub-01/anat")
    write_log(1, '[execution.derivatives]\nanat = "/gone"\n')
    words_for(cli, fails="--derivatives")
    assert "earlier/sub-01/anat" in words_for(cli, "--derivatives earlier")
    linked = {"GeneratedBy": [{"Version": "25.2.3"}], "DatasetLinks": {"anat": "../earlier"}}
    write_text("derivatives/dataset_description.json", json.dumps(linked))
    assert "earlier/sub-01/anat" in words_for(cli)


def test_names_that_are_not_known_are_listed_and_surfaces_are_refused(cli):
    words_for(cli, "--space fsaverage5", fails="surfaces or CIFTI")
    os.rename(name := COREG.format(**STEMS), name.replace("from-boldref", "from-run"))
    words_for(cli, fails="from-run_to-T1w")


def test_a_raw_folder_needs_no_description_and_a_template_no_res(cli):
    os.remove("raw/dataset_description.json")
    os.rename("{raw}_bold.json".format(**STEMS), "raw/task-rest_bold.json")
    for path in Path("templateflow").rglob("*_res-01_*"):
        path.rename(str(path).replace("_res-01", ""))
    words = words_for(cli, f"--space {TEMPLATE}")
    assert "--slice-timing" in words and f"tpl-{TEMPLATE}_T1w.nii.gz" in words
