"""Images lie where the transform's own tool puts them, and a chain's grid is where its points start."""

import nibabel
import numpy as np
import pytest
from fields import (
    AFFINE,
    MATRIX,
    centred,
    close,
    image,
    pattern,
    places,
    through,
    waves,
    write_matrices,
    write_pattern,
    write_warp,
)

import voxwarp

sitk = pytest.importorskip("SimpleITK")

AFFINE_TRANSFORM = sitk.AffineTransform(MATRIX[:3, :3].ravel().tolist(), MATRIX[:3, 3].tolist())
FAR = nibabel.affines.from_matvec(np.eye(3), [30, -25, 0])


def by_itk(transform, source="source.nii", reference="reference.nii", fill=0.0):
    images = sitk.ReadImage(source), sitk.ReadImage(reference)
    return sitk.GetArrayFromImage(sitk.Resample(*images, transform, sitk.sitkLinear, fill)).T


@pytest.mark.parametrize("sform_code", [0, 1, 2, 4])
@pytest.mark.parametrize("apart", [0.8, 6])
@pytest.mark.filterwarnings("ignore:.*qform")
def test_itks_choice_between_qform_and_sform(sform_code, apart):
    made = image(pattern(places()))
    made.set_sform(nibabel.affines.from_matvec(np.eye(3), [apart, 0, 0]) @ AFFINE, sform_code)
    made.to_filename("source.nii")
    write_pattern("reference.nii")
    sitk.WriteTransform(AFFINE_TRANSFORM, "a.mat")
    close(
        voxwarp.apply("a.mat", "source.nii", like="reference.nii", ainterp="linear"),
        by_itk(AFFINE_TRANSFORM),
        1e-3,
    )


@pytest.mark.filterwarnings("ignore:.*qform")
def test_fsl_measures_in_pixdim_whatever_the_sform_says():
    fsl = pytest.importorskip("fsl.data.image")
    made = image(pattern(places()))
    made.set_sform(np.diag([1.1, 0.9, 1.2, 1]) @ AFFINE, 2), made.header.set_zooms((2, 2.5, 3))
    made.to_filename("source.nii"), write_pattern("reference.nii"), np.savetxt("flirt.mat", MATRIX)
    to_world = fsl.Image("source.nii").getAffine("fsl", "world")
    from_world = fsl.Image("reference.nii").getAffine("world", "fsl")
    found = voxwarp.xyz("FSL(flirt.mat,source.nii,reference.nii)", [3, 4, 5], ras=True)
    close(found, through(to_world @ np.linalg.inv(MATRIX) @ from_world, [3, 4, 5]), 1e-4)


def test_an_oblique_head_keeps_both_of_its_origins(cli):
    write_pattern("oblique.nii", affine=centred(degrees=(8, -12, 5)))
    cli(f"apply oblique.nii -w {write_matrices(matrices=np.eye(4))} -o first --coordinates true")
    head = open("first+orig.HEAD").read()  # noqa: SIM115
    start = head.index("\n", head.index("count", head.index("name = ORIGIN")))
    with open("first+orig.HEAD", "w") as file:  # as 3drefit -oblique_recenter leaves it
        file.write(f"{head[:start]}\n1 2 3\n{head[head.index('type', start) :]}")
    voxwarp.save(voxwarp.load("first+orig"), "again.nii")
    close(nibabel.load("again.nii").affine, nibabel.load("oblique.nii").affine, 1e-3)


def test_joined_itk_matrices_stay_itks(cli, reference):
    sitk.WriteTransform(AFFINE_TRANSFORM, "a.mat")
    cli("cat a.mat a.mat -o both.mat")
    close(
        by_itk(sitk.ReadTransform("both.mat")), by_itk(sitk.CompositeTransform([AFFINE_TRANSFORM] * 2)), 1e-3
    )


@pytest.mark.filterwarnings("ignore:.*not zero at its edge")
def test_itks_unmapped_voxels_get_the_fill_value():
    values = waves(places()).astype(np.float32)
    values[:6] = np.finfo(np.float32).max
    made = image(values[:, :, :, None])
    made.header.set_intent("vector"), made.to_filename("field.nii"), write_pattern("source.nii")
    expected = by_itk(
        sitk.DisplacementFieldTransform(sitk.ReadImage("field.nii", sitk.sitkVectorFloat64)),
        reference="source.nii",
        fill=-7,
    )
    close(
        voxwarp.apply("field.nii", "source.nii", ainterp="linear", fill=-7),
        expected,
        1e-3,
        np.s_[:-1, 1:-1, 1:-1],
    )
    assert (expected[:6] == -7).all()


def test_an_inverse_lies_where_its_points_start(cli):
    write_warp(), write_matrices("far.1D", FAR)
    assert "covers" in cli("cat warp.nii far.1D --inverse -o native.nii").err
    subject = places()[5:-5, 5:-5, 5:-5] + FAR[:3, 3]
    close(voxwarp.xyz("native.nii warp.nii far.1D", subject), subject, 0.01)
    cli("3dNwarpCat -iwarp -prefix afni.nii warp.nii far.1D", warns="grid")
    close(nibabel.load("afni.nii").affine, AFFINE, 1e-4)
    cli(
        f"funcs 'INV(far.1D) INV(warp.nii)' "
        f"--master {write_pattern(affine=np.linalg.inv(FAR) @ AFFINE)} -o bulk.nii"
    )
    close(nibabel.load("bulk.nii").affine, nibabel.load("anat.nii").affine, 1e-4)


def test_apply_warns_when_the_sources_grid_is_not_where_the_chain_starts(cli):
    write_warp(), write_matrices("far.1D", FAR), write_pattern(affine=np.linalg.inv(FAR) @ AFFINE)
    cli("apply anat.nii -w warp.nii -w far.1D -o lost.nii", warns="no --master was given")
    said = cli("apply anat.nii -w warp.nii -w far.1D --master warp.nii -o found.nii").err
    assert said.count("found.nii") == 1 and "22x19x17" in said and "MNI space" in said


@pytest.mark.parametrize(("function", "warns"), [(waves, "not zero at its edge"), (np.zeros_like, None)])
def test_signal_from_beyond_a_moving_edge_is_warned_of(cli, function, warns):
    write_warp(function=function, shape=(9, 9, 9), affine=centred((9, 9, 9))), write_pattern()
    cli("apply anat.nii -w warp.nii --master anat.nii -o out.nii", warns=warns)


@pytest.mark.parametrize("degrees", [(0, 0, 60), (0, 0, 90), (170, 0, 0), (50, 120, -100)], ids=str)
def test_the_inverse_is_right_under_any_rotation(backend, degrees):
    turn = centred((1, 1, 1), 1, degrees)
    warp = voxwarp.load_warp((through(turn, places() + waves(places())) - places(), AFFINE))
    inner = places()[3:-3, 3:-3, 3:-3]
    close(voxwarp.xyz(warp, through(turn, inner + waves(inner)), inverse=True), inner, 2e-3)
    assert warp.folds == 0
