"""Facts that several places state are compared, and a result keeps what is still true of it."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from fields import SHAPE, centred, close, image, noise, places, read, write, write_matrices, write_pattern

TIMES = np.linspace(0, 2, SHAPE[2], endpoint=False).tolist()


def write_run(name="bold", **entries):
    """Its header's TR is 2.5 s."""
    write(f"{name}.nii", noise(1, SHAPE, 8))
    sidecar = {
        "RepetitionTime": 2.5,
        "SliceTiming": TIMES,
        "PhaseEncodingDirection": "j",
        "TotalReadoutTime": 0.05,
    }
    Path(f"{name}.json").write_text(json.dumps(sidecar | entries))


@pytest.mark.parametrize("options", ["--slice-timing", "--bids"])
@pytest.mark.parametrize(
    ("tr", "warns"), [(2.5004, None), (3, "3 in bold.json, which is used, but 2.5 in the header")]
)
def test_two_repetition_times_are_both_named(cli, options, tr, warns):
    write_run(RepetitionTime=tr)
    cli(f"apply bold.nii {options} -o out.nii", warns=warns)


def test_slices_are_not_timed_by_a_repetition_time_in_milliseconds(cli):
    write_run(RepetitionTime=2500)
    cli("apply bold.nii --slice-timing -o out.nii", fails="2500 s looks like milliseconds")


def test_joined_runs_are_compared(cli):
    write("hz.nii", np.full(SHAPE, 20.0))
    write_run("one"), write_run("two"), write_run("reversed", PhaseEncodingDirection="j-")
    cli("apply 'one.nii two.nii' --fieldmap hz.nii -o joined.nii")
    cli("apply one.nii --fieldmap hz.nii -o alone.nii")
    close(read("joined.nii")[..., :8], read("alone.nii"), 1e-5)
    cli("apply 'one.nii reversed.nii' --fieldmap hz.nii -o mixed.nii", warns="but j- in reversed.json")


def test_an_option_that_overrules_a_sidecar_says_so(cli):
    write("hz.nii", np.full(SHAPE, 20.0)), write_run()
    assert (
        "j- in --pe-dir, which is used, but j in"
        in cli("apply bold.nii --fieldmap hz.nii --pe-dir j- -o a.nii").err
    )
    assert "which is used" not in cli("apply bold.nii --fieldmap hz.nii --pe-dir j -o b.nii").err


def test_slice_timing_is_corrected_only_once(cli):
    write_run()
    cli("apply bold.nii --slice-timing --bids -o once.nii")
    cli("apply once.nii --bids -o moved.nii")
    before, after = (json.loads(Path(f"{name}.json").read_text()) for name in ("once", "moved"))
    assert after["SliceTimingCorrected"] and after["StartTime"] == before["StartTime"]
    write_run("corrected", SliceTimingCorrected=True)
    cli("apply corrected.nii --slice-timing -o twice.nii", fails="corrected already")


def test_labels_that_nibabel_left_behind_are_not_trusted(cli):
    maps = image(np.broadcast_to([0.5, 1.5, 2.5], (*SHAPE, 1, 3)))
    labels = '<AFNI_atr ni_type="String" ni_dimen="1" atr_name="BRICK_LABS" >"Coef~Tstat~Fstat"</AFNI_atr>'
    xml = f'<AFNI_attributes NIfTI_nums="22,19,17,1,3,16" ni_form="ni_group" >{labels}</AFNI_attributes>'
    maps.header.extensions.append(nibabel.nifti1.Nifti1Extension(4, xml.encode()))
    maps.to_filename("whole.nii")
    nibabel.load("whole.nii").slicer[:, :, :, :, 1:].to_filename("cut.nii")
    cli("apply whole.nii[Tstat] -o t.nii")
    close(read("t.nii"), 1.5, 1e-6)
    cli("apply cut.nii[Tstat] -o wrong.nii", fails="is for 3 volumes")


@pytest.mark.parametrize("command", ["apply p.nii", "blur p.nii --add 4"])
def test_a_statistics_marks_are_kept_or_named(cli, command):
    made = image(noise(1, SHAPE, 1)[..., 0])
    made.header["intent_code"], made.header["descrip"] = 22, "SPM{T_[28.0]} - contrast 1"
    made.header.extensions.append(nibabel.nifti1.Nifti1Extension(30, b"<CaretExtension/>"))
    made.to_filename("p.nii")
    assert "does not keep NIfTI extension 30" in cli(f"{command} -o out.nii").err
    header = nibabel.load("out.nii").header
    assert header["intent_code"] == 22 and header["descrip"].item().startswith(b"SPM{T_[28.0]}")
    assert "the intent 22 or SPM's description" in cli(f"{command} -o out.mgz").err


@pytest.mark.parametrize("resized", ["", "--voxel-size-of anat.nii"])
def test_a_crop_holds_its_mask_where_afni_places_an_oblique_master(cli, resized):
    shape, affine = (40, 40, 34), centred((40, 40, 34), 3, (15, 0, 0))
    brain = np.linalg.norm(places(shape, affine) - [0, -10, 15], axis=-1) < 20
    write("anat.nii", brain.astype(np.uint8), affine), write_matrices("same.1D", np.eye(4))
    cli(f"apply anat.nii -w same.1D --master anat.nii --crop-to anat.nii {resized} --ainterp NN -o out.nii")
    assert read("out.nii").sum() == brain.sum() and read("out.nii").size < brain.size / 4


def test_joining_two_tools_rules_into_one_warp_is_warned_of(cli):
    write_pattern(), write_matrices()
    cli("cat ITK(IDENT(anat.nii)) m.1D -o joined.nii", warns="not oblique")
