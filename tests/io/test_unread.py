"""All that a transform or a fieldmap says is understood, reported or refused, and the advice given works."""

import json
import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
from fields import (
    AFFINE,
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
    write_warp,
)
from peers import ants_apply_transforms
from scipy import ndimage
from scipy.io import savemat

import voxwarp

sitk = pytest.importorskip("SimpleITK")

POINTS = np.array([[0.0, 0, 0], [9, -12, 7], [-8, 5, 11]])
RAS_MATRIX = FLIP @ MATRIX @ FLIP


def described(name, values, **fields):
    made = image(values)
    for key, value in fields.items():
        made.header[key] = value
    made.to_filename(name)
    return name


def tool(*words):
    if not shutil.which(words[0]):
        pytest.skip(f"{words[0]} is not installed")
    subprocess.run(words, check=True, stdout=subprocess.DEVNULL)


def sent(cli, chain, options="", **expected):
    np.savetxt("points.1D", POINTS)
    return np.loadtxt(cli(f"xyz points.1D -w {shlex.quote(chain)} {options}", **expected).out.splitlines())


def write_itk(name, *entries):
    lines = (
        f"#Transform {n}\nTransform: {kind}_double_3_3\nParameters: {' '.join(map(str, values))}\n"
        f"FixedParameters: {fixed}\n"
        for n, (kind, values, fixed) in enumerate(entries)
    )
    Path(name).write_text("#Insight Transform File V1.0\n" + "".join(lines))
    return name


@pytest.mark.parametrize(
    "description", ["Deformation", "Inverse Deformation", "Deformation (templ. to. ind.)"]
)
def test_spms_segment_fields_hold_positions(cli, description):
    described("y_T1.nii", through(FLIP @ MATRIX, places())[:, :, :, None], descrip=description)
    close(sent(cli, "y_T1.nii"), through(MATRIX, POINTS), 1e-4)


@pytest.mark.parametrize(
    ("fields", "meaning"),
    [
        ({"descrip": "Flow Field"}, "velocities"),
        ({"descrip": "Velocity (1 2 3)"}, "velocities"),
        ({"intent_code": 1007, "intent_name": "velocity"}, "velocities"),
        ({"intent_code": 1005}, "tensors"),
    ],
)
def test_a_field_that_names_another_meaning_is_refused_until_it_is_overruled(cli, fields, meaning):
    described("u.nii", waves(places())[:, :, :, None], **fields)
    said = cli("cat u.nii -o out.nii", fails=meaning).err
    cli(["cat", re.search(r"[A-Z]+\(u.nii\)", said)[0], "-o", "out.nii"], warns="makes no use of")


@pytest.mark.parametrize(
    "words", ["SyN, default parameters", "from a velocity field", "cubic spline coefficients"]
)
def test_free_text_may_only_warn(cli, words):
    described("w.nii", waves(places())[:, :, :, None], intent_code=1007, descrip=words)
    close(sent(cli, "w.nii", warns=words), POINTS + waves(POINTS), 0.03)


def test_what_an_unmarked_field_says_is_quoted(cli):
    described("a.nii", waves(places())[:, :, :, None], descrip="NewTool 2.0 output")
    cli("cat a.nii -o out.nii", warns="'NewTool 2.0 output'")
    made = image(waves(places())[:, :, :, None])
    made.header.extensions.append(nibabel.nifti1.Nifti1Extension(6, b"units: voxels"))
    made.to_filename("b.nii")
    cli("cat b.nii -o out.nii --overwrite", warns="extension 6 'units: voxels'")
    described("c.nii", waves(places())[:, :, :, None], intent_code=3011)
    cli("cat c.nii -o out.nii --overwrite", warns="intent '3011'")


def test_a_meaning_that_rests_on_a_name_or_shape_is_said_with_the_other_readings(cli, caplog):
    np.savetxt("affine.mat", np.eye(4)), write_pattern()
    (line,) = [
        one for one in cli("apply anat.nii -w affine.mat -o out.nii").err.splitlines() if ".mat" in one
    ]
    assert all(word in line for word in ("FSL", "its name", "afni", "ras-positions", "voxwarp check"))
    assert "five dimensions" in cli(f"cat {write_warp()} -o w.nii").err
    assert not cli("cat w.nii -o again.nii").err  # what voxwarp wrote is marked
    with caplog.at_level(logging.WARNING, "voxwarp"):
        voxwarp.apply("affine.mat", "anat.nii")
    assert "taken for FSL's" in caplog.text


def test_ants_spelling_says_what_it_makes_of_a_field(cli):
    line = f"antsApplyTransforms -i {write_pattern()} -r anat.nii -o out.nii -t"
    cli(f"{line} {write_warp()}", warns="assumed to be ITK's")
    described("y.nii", through(FLIP, places())[:, :, :, None], descrip="Deformation")
    cli(f"{line} y.nii", warns="read as SPM")
    close(read("out.nii"), read("anat.nii"), 1e-2)
    cli(
        f"{line} {described('u.nii', waves(places())[:, :, :, None], descrip='Flow Field')}",
        fails="velocities",
    )


PARAMETERS = " 1.2 -3.3 2.05 1.5 -4.2 0.73 1.02 0.97 0.99 0.004 -0.01 0.02\n"


@pytest.mark.parametrize(
    ("text", "outcome"),
    [
        ("# 3dAllineate parameters:\n# x-shift y-shift\n" + PARAMETERS, {"fails": "-1Dmatrix_save"}),
        ("trans_x trans_y trans_z rot_x rot_y rot_z\n0.1 0.2 0 0 0.01 0\n", {"fails": "shifts and angles"}),
        ("0.1 0.2 0 0 0.01 0\n" * 3, {"fails": "motion parameters"}),
        (PARAMETERS, {"warns": "may hold parameters"}),
        ("# fitted with 12 parameters\n1 0 0 1 0 1 0 2 0 0 1 3\n", {"warns": "makes no use of"}),
    ],
)
def test_parameters_are_not_taken_for_matrices(cli, text, outcome):
    Path("m.1D").write_text(text)
    cli("cat m.1D -o out.1D", **outcome)


def test_a_comment_is_reported_unless_it_is_the_tools_own(cli):
    row = "1 0 0 1 0 1 0 2 0 0 1 3\n"
    Path("a.1D").write_text(f"# in voxels of my scanner\n{row}")
    Path("b.1D").write_text(f"# 3dvolreg matrices (DICOM-to-DICOM, row-by-row):\n{row}")
    assert "in voxels of my scanner" in cli("cat a.1D -o -").err and not cli("cat b.1D -o -").err


def test_minc_transforms_move_points_as_mincs_tools_do(cli):
    head = "MNI Transform File\n% by hand\n\nTransform_Type = Linear;\nLinear_Transform =\n"
    for name, matrix in (("a.xfm", RAS_MATRIX), ("b.xfm", centred((4, 9, 2), 1.1, (10, 20, -5)))):
        Path(name).write_text(head + "\n".join(" ".join(map(str, row)) for row in matrix[:3]) + ";\n")
    close(sent(cli, "INV(a.xfm)"), through(MATRIX, POINTS), 1e-4)  # it pushes
    tool("xfminvert", "b.xfm", "c.xfm"), tool("xfmconcat", "a.xfm", "c.xfm", "both.xfm")
    rows = "\n".join(" ".join(map(str, point)) + ' ""' for point in POINTS)
    Path("in.tag").write_text(f"MNI Tag Point File\nVolumes = 1;\n\nPoints =\n{rows};\n")
    tool("transformtags", "-vol1", "-transformation", "both.xfm", "in.tag", "out.tag")
    moved = [
        line.split()[:3] for line in Path("out.tag").read_text().partition("Points =")[2].strip().splitlines()
    ]
    close(sent(cli, "both.xfm", "--ras --inverse"), np.array(moved, float), 1e-4)


def test_a_nonlinear_minc_transform_is_refused(cli):
    Path("n.xfm").write_text(
        "MNI Transform File\nTransform_Type = Grid_Transform;\nDisplacement_Volume = g.mnc;\n"
    )
    cli("cat n.xfm -o out.1D", fails="Grid_Transform")


def test_mrtrix3s_matrix_moves_an_image_as_mrtransform_does(cli):
    np.savetxt("bare.txt", np.linalg.inv(RAS_MATRIX)), write_pattern()
    tool("transformcalc", "-quiet", "bare.txt", "invert", "m.txt")
    tool(
        *shlex.split(
            "mrtransform -quiet anat.nii -linear m.txt -template anat.nii -interp linear -oversample 1 m.nii"
        )
    )
    assert "assumed" not in cli("apply anat.nii -w m.txt --ainterp linear -o out.nii").err
    close(read("out.nii"), read("m.nii"), 1e-2, INNER)


@pytest.mark.parametrize("name", ["affine.txt", "affine.mat", "affine.1D", "affine"])
def test_from_speaks_for_a_matrix(cli, name):
    np.savetxt(name, RAS_MATRIX)
    close(sent(cli, name, "--from ras-positions"), through(MATRIX, POINTS), 1e-4)


def test_from_leaves_afnis_matrix_alone_where_it_is_meant_for_a_field(cli):
    write("field.nii", through(FLIP, places()))
    close(sent(cli, f"field.nii {write_matrices()}", "--from ras-positions"), through(MATRIX, POINTS), 1e-4)


SHIFTS = np.array([[0, 0, 0], [2, 0, 0], [0, -2, 0], [0, 2, 4], [-2, 0, 2], [4, 2, 0]])


@pytest.mark.parametrize("chain", ["mcf.mat", "mcf.mat/", "joined.mat", "motion.txt"])
@pytest.mark.parametrize(("volumes", "rows"), [("", ""), ("[2..$]", "{2..$}"), ("[0,1,2]", "{0,1,2}")])
def test_each_volume_gets_its_own_matrix(cli, chain, volumes, rows):
    affine, still = centred((16,) * 3, (-2, 2, 2)), np.pad(np.random.default_rng(0).random((8,) * 3), 4)
    write("bold.nii", np.stack([np.roll(still, -shift // 2, (0, 1, 2)) for shift in SHIFTS], -1), affine)
    os.mkdir("mcf.mat")
    matrices = [nibabel.affines.from_matvec(np.eye(3), shift) for shift in SHIFTS]
    for number, matrix in enumerate(matrices):
        np.savetxt(f"mcf.mat/MAT_{number:04d}", matrix, "%.6f", "  ", "  \n")
    np.savetxt("joined.mat", np.vstack(matrices))
    write_itk("motion.txt", *(("TranslationTransform", shift * [-1, 1, -1], "") for shift in SHIFTS))
    cli(["apply", f"bold.nii{volumes}", "-w", chain + rows, "--ainterp", "linear", "-o", "out.nii"])
    close(read("out.nii"), still[..., None], 1e-5)


def test_a_folder_with_a_matrix_missing_is_refused(cli):
    os.mkdir("mcf.mat"), np.savetxt("mcf.mat/MAT_0000", np.eye(4)), np.savetxt("mcf.mat/MAT_0002", np.eye(4))
    cli(f"apply {write_pattern()} -w mcf.mat -o out.nii", fails="MAT_0001 is missing")


def test_a_selector_that_cannot_apply_is_refused(cli):
    write_itk("a.txt", ("TranslationTransform", (1, 2, 3), ""))
    cli("cat a.txt[0] -o out.txt", fails="only {...}")
    write_itk("b.txt", ("CompositeTransform", (), ""), *[("TranslationTransform", (1, 2, 3), "")] * 2)
    cli("cat b.txt{0} -o out.txt", fails="list of matrices")


def test_a_matrix_from_a_pipe_is_read_once_and_used_twice(cli):
    os.mkfifo("pipe"), write_matrices()
    threading.Thread(target=Path("pipe").write_text, args=(Path("m.1D").read_text(),), daemon=True).start()
    close(sent(cli, "pipe pipe INV(pipe)"), through(MATRIX, POINTS), 1e-4)


VERSOR, SHIFT, SCALES, CENTRE = (0.1, -0.2, 0.15), (1, 2, 3), (1.1, 0.9, 1.05), (5, -7, 11)
LINEAR = {
    "VersorTransform": VERSOR,
    "ScaleTransform": SCALES,
    "ScaleLogarithmicTransform": VERSOR,
    "Euler3DTransform": (*VERSOR, *SHIFT),
    "CenteredEuler3DTransform": (*VERSOR, *CENTRE, *SHIFT),
    "QuaternionRigidTransform": (0.1, 0.7, -0.1, 0.7, *SHIFT),
    "Similarity3DTransform": (*VERSOR, *SHIFT, 1.2),
    "ScaleVersor3DTransform": (*VERSOR, *SHIFT, *SCALES),
    "ScaleSkewVersor3DTransform": (*VERSOR, *SHIFT, *SCALES, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06),
    "ComposeScaleSkewVersor3DTransform": (*VERSOR, *SHIFT, *SCALES, 0.1, 0.2, 0.3),
    "CenteredAffineTransform": (*MATRIX[:3, :3].flat, *CENTRE, *SHIFT),
    "FixedCenterOfRotationAffineTransform": (*MATRIX[:3, :3].flat, *SHIFT),
    "ScalableAffineTransform": (*MATRIX[:3, :3].flat, *SHIFT),
}


@pytest.mark.parametrize("kind", LINEAR)
def test_itks_linear_types_move_points_as_itk_does(cli, kind):
    write_itk("t.tfm", (kind, LINEAR[kind], "5 -7 11")), write_pattern()
    ants_apply_transforms(["-d", "3", "-r", "anat.nii", "-t", "t.tfm", "-o", "[theirs.nii,1]"])
    cli("cat t.tfm --master anat.nii -o ours.nii")
    close(read("ours.nii"), read("theirs.nii"), 1e-4)


@pytest.mark.parametrize(
    ("kind", "sign"), [("Inverse", -1), ("GaussianSmoothingOnUpdate", 1), ("Velocity", 0)]
)
def test_a_types_whole_name_counts(cli, kind, sign):
    field = sitk.GetImageFromArray(np.tile([3.0, -4, 0], (9, 9, 9, 1)), isVector=True)
    field.SetOrigin((-40, -40, -40)), field.SetSpacing((10, 10, 10))
    sitk.WriteTransform(sitk.DisplacementFieldTransform(field), "t.h5")
    with h5py.File("t.h5", "r+") as file:
        file["TransformGroup/0/TransformType"][0] = f"{kind}DisplacementFieldTransform_double_3_3".encode()
    if sign:
        close(sent(cli, "t.h5"), POINTS + sign * np.array([3, -4, 0]), 1e-3)
    else:
        cli("cat t.h5 -o out.nii", fails="VelocityDisplacementFieldTransform")


def test_a_niftyreg_grid_goes_through_both_its_matrices(cli):
    affine, other = centred((12,) * 3, 8), centred((3, 2, 5), 1.05, (3, 0, -4))
    grid = image(through(FLIP, places((12,) * 3, affine))[:, :, :, None] + [1, 2, 3], affine)
    grid.header.set_intent("vector", name="NREG_TRANS")
    grid.header["intent_p1"] = 2
    for matrix in (RAS_MATRIX, other):
        grid.header.extensions.append(
            nibabel.nifti1.Nifti1Extension(0, matrix.astype("<f4").tobytes() + b"\1")
        )
    grid.to_filename("cpp.nii")
    close(sent(cli, "cpp.nii", "--ras"), through(other, through(RAS_MATRIX, POINTS) + SHIFT), 1e-3)


def test_fsl_does_not_flip_an_image_with_no_forms(cli):
    ramp = np.indices(SHAPE, "f4")[0]
    formless = nibabel.Nifti1Image(ramp, None)
    formless.header.set_zooms((2, 2, 2)), formless.to_filename("formless.nii")
    write("standard.nii", ramp, centred(spacing=(-2, 2, 2))), np.savetxt("same.mat", np.eye(4))
    cli("apply formless.nii -w same.mat --master standard.nii --ainterp NN -o out.nii", warns="neither sform")
    close(read("out.nii"), ramp, 0)


def test_two_fsl_steps_fit_in_one_string(cli):
    np.savetxt("a.mat", nibabel.affines.from_matvec(np.eye(3), (0, 0, 2))), write_pattern()
    close(sent(cli, "FSL(a.mat,anat.nii,anat.nii) FSL(a.mat,anat.nii,anat.nii)"), POINTS - [0, 0, 4], 1e-4)


@pytest.mark.parametrize("second", ["second.nii", "m.1D", "INV(second.nii)"])
def test_a_second_transform_after_one_w_is_not_taken_for_a_source(cli, second):
    write_warp(), write_warp("second.nii"), write_matrices(), write_pattern()
    said = cli(["apply", "anat.nii", "-w", "warp.nii", second, "--suffix", "_w"], fails="takes one word").err
    advice = re.search(r"write (-w \S+);", said)[1].split()
    cli(["apply", "anat.nii", "-w", "warp.nii", *advice, "--suffix", "_w"])


def test_three_volumes_after_a_warp_are_a_source_if_they_have_their_own_output(cli):
    write_warp(), write_warp("vectors.nii"), write_pattern()
    cli("apply anat.nii -w warp.nii vectors.nii -o one.nii -o three.nii", warns="is taken for a source")
    cli("apply vectors.nii -w warp.nii -o alone.nii")
    assert np.array_equal(read("three.nii"), read("alone.nii"))


def follow_advice(said):
    command = said.partition("convert it with: ")[2].strip()
    programs = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    if not shutil.which(command.split()[0], path=programs):
        pytest.skip(f"{command.split()[0]} is not installed")
    subprocess.run(command, shell=True, check=True, env=os.environ | {"PATH": programs})
    return next(Path().glob("converted.*")).name


@pytest.mark.parametrize(("name", "kind"), [("f.nrrd", "NRRD"), ("f.mha", "MetaImage"), ("f.x5", "X5")])
def test_a_foreign_transform_is_named_and_its_converter_works(cli, name, kind):
    if kind == "X5":
        pytest.importorskip("nitransforms.linear").Affine(RAS_MATRIX).to_filename(name, "X5")
    else:
        transform = sitk.AffineTransform(MATRIX[:3, :3].ravel().tolist(), MATRIX[:3, 3].tolist())
        field = sitk.TransformToDisplacementField(
            transform, sitk.sitkVectorFloat32, (9,) * 3, (-20,) * 3, (5,) * 3
        )
        sitk.WriteImage(field, name)
    converted = follow_advice(cli(f"cat {name} -o out.nii", fails=kind).err)
    close(sent(cli, converted), through(MATRIX, POINTS), 1e-3)


@pytest.mark.parametrize(("name", "kind"), [("a.nrrd", "NRRD"), ("a.mif", "MRtrix3"), ("a.mnc", "MINC")])
def test_a_foreign_image_is_named_and_its_converter_works(cli, name, kind):
    write_pattern(), write_matrices(matrices=np.eye(4))
    if kind == "NRRD":
        sitk.WriteImage(sitk.ReadImage("anat.nii"), name)
    else:
        tool(*(("mrconvert", "-quiet") if kind == "MRtrix3" else ("nii2mnc", "-quiet")), "anat.nii", name)
    converted = follow_advice(cli(f"apply {name} -w m.1D -o out.nii", fails=kind).err)
    cli(f"apply {converted} -w m.1D --master anat.nii -o out.nii")
    close(read("out.nii"), read("anat.nii"), 0.01)


def test_other_tools_files_are_named(cli):
    savemat("a_seg8.mat", {"Affine": np.eye(4)})
    Path("register.dat").write_text(
        "bert\n3.0\n3.0\n0.15\n1 0 0 1.2\n0 0 1 -14.1\n0 -1 0 20.3\n0 0 0 1\nround\n"
    )
    Path("p.txt").write_text('// by hand\n(NumberOfParameters 6)\n(Transform "EulerTransform")\n')
    for name, word in (("a_seg8.mat", "SPM"), ("register.dat", "lta_convert"), ("p.txt", "transformix")):
        cli(f"inspect {name}", fails=word)


@pytest.mark.parametrize("name", ["out.nrrd", "out.mha", "out.mif.gz", "out.mnc", "out.h5", "out.nii.bz2"])
def test_an_output_named_as_another_format_is_refused(cli, name):
    cli(f"apply {write_pattern()} -w {write_matrices()} -o {name}", fails="does not write this format")
    cli(f"3dNwarpApply -source anat.nii -nwarp m.1D -prefix {name}", warns=f"{name}+orig.HEAD")
    cli("apply anat.nii -w m.1D -o pb01.subj.r01.volreg")


@pytest.mark.parametrize(
    ("titles", "signs", "outcome"),
    [
        ("R A S", [-1, -1, 1], {}),
        ("L,P,S", 1, {}),
        ("# CoordinateSystem = RAS", [-1, -1, 1], {}),
        ("x_ras y_ras z_ras", [-1, -1, 1], {}),
        ("mni_x mni_y mni_z", 1, {"warns": "mni_x"}),
        ("u v w", 1, {"warns": "--ras"}),
        ("S,A,R", 1, {"fails": "must run r, a, s"}),
        ("i j k", 1, {"fails": "voxel indices"}),
    ],
)
def test_a_tables_titles_are_obeyed_or_reported(cli, titles, signs, outcome):
    np.savetxt("p.txt", POINTS * signs, header=titles, comments="")
    printed = cli(f"xyz p.txt -w {write_matrices()}", **outcome).out
    if "fails" not in outcome:
        assert printed.startswith(f"{titles}\n")
        close(np.loadtxt(printed.splitlines()[1:]) * signs, through(MATRIX, POINTS), 1e-4)


CORRECT = "apply epi.nii -w same.1D --pe-dir j --readout-time 0.05 --ainterp linear -o out.nii --fieldmap"


@pytest.fixture
def ramp():
    """An EPI whose voxels count along j."""
    write_matrices("same.1D", np.eye(4))
    return read(write("epi.nii", np.indices(SHAPE, "f4")[1] + 0.5))


@pytest.mark.parametrize(
    ("name", "sidecar", "per_hertz", "outcome"),
    [
        ("fmap", {"Units": "rad/s"}, 2 * np.pi, {}),
        ("fmap_rads", None, 2 * np.pi, {"warns": "by its name alone"}),
        ("fmap_rads", {"Units": "Hz"}, 1, {}),
        ("fmap", {"Units": "T"}, 1 / 42.577e6, {}),
        ("fmap", {"Units": "rad"}, 1, {"fails": "must be in Hz"}),
        ("fmap", {"EchoTime1": 0.005, "EchoTime2": 0.007}, 1, {"fails": "phase difference"}),
        ("sub-1_phasediff", None, 1, {"fails": "named as phase"}),
        ("sub-1_phasediff", {"Units": "Hz"}, 1, {}),
        ("fieldmap_in_epi", None, 1, {"warns": "named as an EPI"}),
        ("sub-01_phasediff_fieldmap", None, 1, {"warns": "named as phase"}),
        ("sub-1_magnitude1", None, 1, {"fails": "magnitude"}),
    ],
)
def test_a_fieldmaps_units(cli, ramp, name, sidecar, per_hertz, outcome):
    write(f"{name}.nii", np.full(SHAPE, 30.0 * per_hertz))
    if sidecar:
        Path(f"{name}.json").write_text(json.dumps(sidecar))
    cli(f"{CORRECT} {name}.nii", **outcome)
    if "fails" not in outcome:
        close(read("out.nii"), ramp + 1.5, 1e-3, INNER)


def test_a_fieldmap_with_no_units_is_said_to_be_taken_for_hertz(cli, ramp):
    assert "taken to be in Hz" in cli(f"{CORRECT} {write('fmap.nii', np.ones(SHAPE))}").err


@pytest.mark.parametrize(("intent", "order"), [(2016, 3), (2017, 2)])
@pytest.mark.parametrize("x_step", [2, -2])
def test_topups_coefficients_are_a_spline_along_fsls_axes(cli, ramp, intent, order, x_step):
    write("epi.nii", ramp, centred(spacing=(x_step, 2.5, 3)))
    knots = np.random.default_rng(0).normal(0, 20, (8, 7, 7))
    made = image(knots, nibabel.affines.from_matvec(np.eye(3), SHAPE))
    made.header["pixdim"][1:4], made.header["intent_code"] = 4, intent
    made.header["intent_p1"], made.header["intent_p2"], made.header["intent_p3"] = 2, 2.5, 3
    made.to_filename("topup_fieldcoef.nii")
    cli(f"{CORRECT} topup_fieldcoef.nii")
    hertz = ndimage.map_coordinates(knots, np.indices(SHAPE) / 4 + 1, order=order, prefilter=False)
    close(read("out.nii"), ramp + 0.05 * hertz[:: -np.sign(x_step)], 1e-3, INNER)
    write("epi.nii", ramp[1:])
    cli(f"{CORRECT} topup_fieldcoef.nii --overwrite", fails="--fout")
    cli("apply epi.nii -w topup_fieldcoef.nii -o other.nii", fails="give it to --fieldmap")


def test_the_way_back_to_a_distorted_epi_is_as_the_refusal_says(cli, ramp):
    write("hz.nii", np.full(SHAPE, 40.0)), write("region.nii", pattern(places()), AFFINE)
    cli(f"{CORRECT} hz.nii --inverse", fails="--save-warp")
    cli(f"{CORRECT} hz.nii --save-warp whole.nii")
    cli("apply region.nii -w whole_0000.nii --inverse --master epi.nii -o back.nii")
    close(read("back.nii"), np.roll(read("region.nii"), 2, 1), 1e-2, INNER)
