"""One table: each format, on each kind of grid, against the tool that makes it or its stated meaning.

Every maker writes the same registration, `truth`, and returns the chain that names it. Makers marked
"by its meaning" follow the tool's source, since the tool itself is not to be had.
"""

import json
import shutil
import subprocess

import nibabel
import numpy as np
import pytest
from fields import FLIP, MATRIX, close, image, places, read, through, waves, write, write_matrices, write_warp
from grids import REFERENCE
from scipy import ndimage

import voxwarp

sitk = pytest.importorskip("SimpleITK")

RAS_MATRIX = FLIP @ MATRIX @ FLIP
IMAGES = "source.nii,reference.nii"


def affine_of(name):
    return nibabel.load(name).affine


def ras_points():
    return through(FLIP, places(REFERENCE, affine_of("reference.nii")))


def truth():
    """Where in the source each voxel of the reference lands, in RAS mm."""
    return through(RAS_MATRIX, ras_points() + waves(ras_points()))


def field(values, name="field.nii", intent=None, five_d=False, affine=None):
    made = image(
        values[:, :, :, None] if five_d else values, affine_of("reference.nii") if affine is None else affine
    )
    if intent:
        made.header["intent_code"], made.header["intent_name"], made.header["intent_p1"] = intent
    made.to_filename(name)
    return name


def tool(*words):
    if not shutil.which(words[0]):
        pytest.skip(f"{words[0]} is not installed")
    subprocess.run(words, check=True)


def spm_by_its_meaning():
    return field(truth(), "y_anat.nii", (1007, "Mapping", 0), five_d=True), truth()


def niftyreg_positions_by_their_meaning():
    return field(truth(), intent=(1007, "NREG_TRANS", 0), five_d=True), truth()


def niftyreg_displacements_by_their_meaning():
    return field(truth() - ras_points(), intent=(1007, "NREG_TRANS", 1), five_d=True), truth()


def niftyreg_spline_by_its_meaning():
    to_voxel = nibabel.affines.from_matvec(3 * np.eye(3), [-3] * 3)
    affine = affine_of("reference.nii") @ to_voxel
    at = through(FLIP, places((8, 8, 8), affine))
    knots = through(RAS_MATRIX, at + waves(at))
    index = np.indices(REFERENCE) / 3 + 1
    landed = [ndimage.map_coordinates(knots[..., c], index, order=3, prefilter=False) for c in range(3)]
    return field(knots, intent=(1007, "NREG_TRANS", 2), five_d=True, affine=affine), np.stack(landed, -1)


def voxels_by_their_meaning():
    index = through(np.linalg.inv(affine_of("source.nii")), truth())
    return f"VOXEL-POSITIONS({field(index)},{IMAGES})", truth()


def voxel_shifts_by_their_meaning():
    to_voxel = np.linalg.inv(affine_of("reference.nii"))
    return (
        f"VOXEL-DISPLACEMENTS({field(through(to_voxel, truth()) - through(to_voxel, ras_points()))})",
        truth(),
    )


def lps_positions_by_their_meaning():
    return f"LPS-POSITIONS({field(through(FLIP, truth()))})", truth()


def mrtrix():
    tool("warpconvert", "-quiet", field(truth()), "deformation2displacement", "mrtrix.nii")
    return "RAS-DISPLACEMENTS(mrtrix.nii)", truth()


def workbench():
    itk = field(through(FLIP, truth() - ras_points()), intent=(1007, "", 0), five_d=True)
    tool("wb_command", "-convert-warpfield", "-from-itk", itk, "-to-world", "wb.nii")
    return "RAS-DISPLACEMENTS(wb.nii)", truth()


def fsl_images():
    module = pytest.importorskip("fsl.data.image")
    return module.Image("source.nii"), module.Image("reference.nii")


def fnirt(kind):
    images, nonlinear = fsl_images(), pytest.importorskip("fsl.transform.nonlinear")
    header = {"header": images[1].header, "srcSpace": "world", "refSpace": "world", "defType": "absolute"}
    world = nonlinear.DeformationField(truth(), *images, **header)
    made = nonlinear.convertDeformationSpace(world, from_="fsl", to="fsl")
    values = made.data if kind == "absolute" else nonlinear.convertDeformationType(made, "relative")
    return f"FSL({field(values, intent=(2006, '', 0))},{IMAGES})", truth()


def fnirt_absolute():
    return fnirt("absolute")


def fnirt_relative():
    return fnirt("relative")


def fnirt_coefficients():
    """FNIRT turns a reference to radiological order before it fits, so fslpy is shown that order."""
    (source, reference), fnirt = fsl_images(), pytest.importorskip("fsl.transform.fnirt")
    flip = slice(None, None, -1 if reference.isNeurological() else 1)
    nibabel.load("reference.nii").slicer[flip].to_filename("radiological.nii")
    reference = type(reference)("radiological.nii")
    flirt = reference.getAffine("world", "fsl") @ np.linalg.inv(RAS_MATRIX) @ source.getAffine("fsl", "world")
    made = nibabel.Nifti1Image(np.random.default_rng(0).normal(0, 1, (8, 7, 7, 3)).astype("f4"), None)
    made.header.set_sform(flirt, 1)
    made.header.set_qform(nibabel.affines.from_matvec(3 * np.eye(3), REFERENCE), 1)
    made.header["intent_code"] = 2007
    made.header["intent_p1"], made.header["intent_p2"], made.header["intent_p3"] = reference.pixdim
    made.to_filename("coef.nii")
    landed = fnirt.readFnirt("coef.nii", source, reference).asDeformationField("absolute").data[flip]
    return f"FSL(coef.nii,{IMAGES})", through(source.getAffine("fsl", "world"), landed)


def itk_spline(name="spline.tfm"):
    spline = sitk.BSplineTransformInitializer(sitk.ReadImage("reference.nii"), [2, 3, 2])
    spline.SetParameters(np.random.default_rng(0).normal(0, 1, spline.GetNumberOfParameters()).tolist())
    sitk.WriteTransform(spline, name)
    landed = np.apply_along_axis(
        lambda at: spline.TransformPoint(at.tolist()), -1, through(FLIP, ras_points())
    )
    return name, through(FLIP, landed)


def itk_spline_in_hdf5():
    return itk_spline("spline.h5")


def lta(space):
    surfa = pytest.importorskip("surfa")
    source, target = (surfa.load_volume(name) for name in IMAGES.split(","))
    surfa.Affine(np.linalg.inv(RAS_MATRIX), source, target, "world").convert(space=space).save("a.lta")
    return "a.lta", through(RAS_MATRIX, ras_points())


def lta_in_ras():
    return lta("world")


def lta_in_voxels():
    return lta("voxel")


def freesurfer(kind, name):
    def make():
        surfa = pytest.importorskip("surfa")
        source, target = (surfa.load_volume(name) for name in IMAGES.split(","))
        warp = surfa.Warp(truth().astype("f4"), source, target, format=surfa.Warp.Format.abs_ras)
        warp.convert(format=getattr(surfa.Warp.Format, kind)).save(name)
        return name, truth()

    make.__name__ = f"freesurfer_{kind}_{name}"
    return make


MAKERS = [
    spm_by_its_meaning,
    niftyreg_positions_by_their_meaning,
    niftyreg_displacements_by_their_meaning,
    niftyreg_spline_by_its_meaning,
    voxels_by_their_meaning,
    voxel_shifts_by_their_meaning,
    lps_positions_by_their_meaning,
    mrtrix,
    workbench,
    fnirt_absolute,
    fnirt_relative,
    fnirt_coefficients,
    itk_spline,
    itk_spline_in_hdf5,
    lta_in_ras,
    lta_in_voxels,
    *(freesurfer(kind, "w.mgz") for kind in ("abs_crs", "disp_crs", "abs_ras", "disp_ras")),
    freesurfer("disp_crs", "w.nii.gz"),
]


@pytest.mark.parametrize("make", MAKERS, ids=lambda make: make.__name__)
def test_each_format_sends_points_where_its_maker_does(reference, make):
    chain, landed = make()
    close(voxwarp.xyz(chain, ras_points(), ras=True), landed, 2e-4)
    inner = (slice(3, -3),) * 3
    close(voxwarp.xyz(chain, landed[inner], ras=True, inverse=True), ras_points()[inner], 1e-3)


@pytest.mark.parametrize("to", ["afni", "itk", "fsl", "ras-positions", "ras-displacements"])
def test_what_convert_writes_reads_back_as_the_same_warp(cli, reference, to):
    chain, _ = spm_by_its_meaning()
    cli(f"convert {chain} --to {to} --source source.nii --reference reference.nii -o new.nii.gz")
    results = (
        voxwarp.apply(name, "source.nii", like="reference.nii", interp="linear")
        for name in (chain, "new.nii.gz")
    )
    close(*results, 2e-3)


def test_an_lta_is_written_as_nitransforms_reads_it(cli, reference):
    cli(
        f"convert {write_matrices()} --coordinates true --to lta "
        "--source source.nii --reference reference.nii -o a.lta"
    )
    close(pytest.importorskip("nitransforms.linear").load("a.lta", "fs").matrix, RAS_MATRIX, 1e-5)


@pytest.mark.parametrize(("to", "name"), [("fsl", "flirt.txt"), ("afni", "afni.mat")])
def test_a_matrix_named_as_another_tools_is_warned_of(cli, to, name):
    write_warp("a.nii")
    cli(
        f"convert {write_matrices()} --to {to} --source a.nii --reference a.nii -o {name}",
        warns="whose matrix",
    )


@pytest.mark.parametrize(
    ("make", "said"), [(spm_by_its_meaning, "SPM, by NIfTI intent 1007"), (itk_spline, "ITK")]
)
def test_inspect_names_the_tool_and_the_mark(cli, reference, make, said):
    assert said in json.loads(cli(f"inspect {make()[0]} --json").out)["files"][0]["taken_for"]


def test_an_unmarked_file_is_taken_for_afnis_with_a_warning(cli):
    write("field.nii", waves(places())), np.savetxt("plain.txt", MATRIX)
    cli("cat field.nii -o a.nii", warns="assumed to be AFNI's")
    cli("cat plain.txt -o a.1D", warns="assumed to be AFNI's")
    cli("cat field.nii --from afni -o b.nii"), cli("3dNwarpCat -prefix c.nii field.nii")
    close(read("a.nii"), waves(places()), 1e-6)


@pytest.mark.parametrize("description", ["Connectome Workbench 1.5", "MRtrix version: 3.0"])
def test_a_header_that_names_a_tool_and_no_meaning_gets_a_question(cli, description):
    made = image(waves(places()))
    made.header["descrip"] = description
    made.to_filename("field.nii")
    cli("cat field.nii -o out.nii", fails="--from")
    cli("cat field.nii --from ras-displacements -o out.nii")
    close(read("out.nii"), waves(places()) * [-1, -1, 1], 1e-6)
