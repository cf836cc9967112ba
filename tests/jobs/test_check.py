"""check: its rates on seeded phantoms, its verdicts, and its picture."""

import json
import shlex
import shutil

import nibabel
import numpy as np
import pytest
from fields import centred, read, write, write_matrices

import voxwarp
from bench import landing, phantom
from voxwarp.cli.main import run

RIGHT = "-w ants_1Warp.nii.gz -w ants_0Affine.txt"
REVERSED = "-w INV(ants_0Affine.txt) -w INV(ants_1Warp.nii.gz)"


@pytest.fixture(autouse=True)
def demo(demo_files):
    shutil.copytree(demo_files, ".", dirs_exist_ok=True)


@pytest.fixture
def check(capfd):
    def run_check(line, master="template.nii"):
        status = run(["check", *shlex.split(line), "--master", master, "--json"])
        found = json.loads(capfd.readouterr().out)
        assert status == (0 if found["stands"] else 3)
        return found

    return run_check


@pytest.mark.slow
def test_no_right_chain_is_called_wrong_and_few_mistakes_are_missed():
    matrix = np.vstack([phantom.ALIGNMENT, [0, 0, 0, 1]])
    registration = landing.Registration("anat.nii", "template.nii", "anat_WARP.nii", matrix)
    landing.write_fields(registration)
    counts = landing.tally([result for seed in range(4) for result in landing.trial(registration, seed)])
    assert counts["right"] == 4 and counts["false alarms"] == counts["made worse"] == 0
    assert counts["mistakes"] > 35 and counts["missed"] < 0.05 * counts["mistakes"]
    assert counts["mended"] > 0.95 * counts["mendable"]


@pytest.mark.parametrize("source", ["anat.nii", "bold.nii"])
def test_a_reversed_chain_is_caught_and_its_cure_stands(check, source):
    found = check(f"{source} {REVERSED}")
    assert found["verdict"] == "wrong" and "wrong way" in found["summary"]
    assert found["better"] == ["ants_1Warp.nii.gz", "ants_0Affine.txt"]
    again = check(f"{source} {RIGHT}")
    assert (again["verdict"], again["better"]) == ("right", None)
    assert (
        again["score"] == pytest.approx(found["better_score"], abs=0.01) and again["score"] > found["score"]
    )


def test_the_inverse_option_is_part_of_the_chain(check):
    assert check(f"template.nii {RIGHT} --inverse", "anat.nii")["verdict"] == "right"
    assert check(f"anat.nii {RIGHT} --inverse")["better"] == ["ants_1Warp.nii.gz", "ants_0Affine.txt"]


@pytest.mark.parametrize("level", [0, 1], ids=["empty grid", "mask"])
def test_a_master_without_anatomy_cannot_tell(check, level):
    write("blank.nii", level * np.uint8(read("template.nii") > 0), nibabel.load("template.nii").affine)
    found = check(f"anat.nii {REVERSED}", "blank.nii")
    assert (found["verdict"], found["stands"]) == ("cannot tell", True) and "blank.nii" in found["summary"]


def test_a_step_near_the_identity_cannot_tell(check):
    np.savetxt("tiny.1D", [[1, 0, 0, 0.1, 0, 1, 0, 0, 0, 0, 1, -0.1]])
    assert check("template.nii -w tiny.1D")["verdict"] == "cannot tell"


@pytest.mark.parametrize(
    ("scale", "verdict"), [(0.9, "nothing lines up"), (1.1, "nothing lines up"), (0.98, "right")]
)
def test_the_distance_from_the_best_fit_decides_and_is_true(check, scale, verdict):
    template = nibabel.load("template.nii")
    resize = nibabel.affines.from_matvec(scale * np.eye(3), [-30, 0, 0])
    write("resized.nii", read("template.nii"), resize @ template.affine)
    tissue = nibabel.affines.apply_affine(template.affine, np.argwhere(read("template.nii") > 0))
    np.savetxt("shift.1D", [[1, 0, 0, 30, 0, 1, 0, 0, 0, 0, 1, 0]])
    found = check("resized.nii -w shift.1D")
    assert found["verdict"] == verdict
    assert found["distance"] == pytest.approx(
        abs(1 - scale) * np.sqrt((tissue**2).sum(1).mean()), rel=0.2, abs=0.5
    )


def test_readings_that_tie_are_listed_and_none_is_chosen(check):
    """A head that is the same after half a turn fits as well after a quarter turn either way."""
    template = nibabel.load("template.nii")
    values = read("template.nii").astype("f4")
    affine = centred(values.shape, template.header.get_zooms())
    quarter = np.array([[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1.0]])
    write("even.nii", values + values[::-1, ::-1], affine)
    write("turned.nii", read("even.nii"), quarter @ affine)
    write_matrices("one.1D", quarter), write_matrices("other.1D", quarter.T)
    found = check("turned.nii -w one.1D -w other.1D", "even.nii")
    assert (found["verdict"], found["better"]) == ("wrong", None)
    assert sorted(found["tied"]) == [["one.1D"], ["other.1D"]]
    found = check("turned.nii -w one.1D", "even.nii")
    assert (found["verdict"], found["stands"]) == ("cannot tell", True) and ["INV(one.1D)"] in found["alike"]


def test_nothing_lines_up_with_another_image(check):
    found = check(f"errts.nii {RIGHT}")
    assert (found["verdict"], found["stands"], found["better"]) == ("nothing lines up", False, None)


def test_a_long_chain_is_searched_in_part_and_says_so(check):
    for number in range(8):
        np.savetxt(f"{number}.txt", np.eye(4) + np.eye(4, k=3) * (-1) ** number)
    found = check(f"anat.nii {RIGHT} {' '.join(f'-w {number}.txt' for number in range(8))}")
    assert found["stands"] and any("chain is long" in reason for reason in found["not_tried"])


def test_python_gives_the_same_verdict(check):
    found = voxwarp.check("INV(ants_0Affine.txt) INV(ants_1Warp.nii.gz)", "anat.nii", like="template.nii")
    assert found == check(f"anat.nii {REVERSED}")


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("command", ["check", "apply -o out.nii"])
def test_the_picture_shows_the_subjects_left_on_the_left(cli, command, flipped):
    from matplotlib.image import imread

    template = nibabel.load("template.nii")
    values = np.asarray(template.dataobj).copy()
    values[:42] //= 3  # x runs to the right, so the left is dark
    dimmed = nibabel.Nifti1Image(values, template.affine)
    (dimmed.slicer[::-1] if flipped else dimmed).to_filename("dim.nii")
    cli(f"{command} dim.nii -w IDENT(dim.nii) -r dim.nii --plot picture.png")
    picture = imread("picture.png")
    assert ((picture[..., 0] > 0.8) & (picture[..., 1] < 0.4)).mean() > 0.002  # red edges
    axial = np.array_split(picture[: len(picture) // 3, :, 1], 10, axis=1)  # five slices, in halves
    assert all(left.mean() < 0.7 * right.mean() for left, right in zip(axial[::2], axial[1::2], strict=True))
