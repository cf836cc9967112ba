"""ITK's transforms against SimpleITK, and FSL's against Connectome Workbench and NiTransforms."""

import shutil
import subprocess

import nibabel
import numpy as np
import pytest
from fields import (
    FLIP,
    MATRIX,
    centred,
    close,
    image,
    moved,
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
from grids import REFERENCE, SOURCE, TURNS

import voxwarp

sitk = pytest.importorskip("SimpleITK")

partly_covered = pytest.mark.filterwarnings("ignore:.*is not zero at its edge")
needs_workbench = pytest.mark.skipif(not shutil.which("wb_command"), reason="wb_command is not installed")


def by_voxwarp(chain):
    return voxwarp.apply(chain, "source.nii", like="reference.nii", ainterp="linear").numpy()


def by_itk(transform):
    images = sitk.ReadImage("source.nii"), sitk.ReadImage("reference.nii")
    return sitk.GetArrayFromImage(sitk.Resample(*images, transform, sitk.sitkLinear)).T


def by_workbench(*transform):
    subprocess.run(
        ["wb_command", "-volume-resample", "source.nii", "reference.nii", "TRILINEAR", "wb.nii", *transform],
        check=True,
    )
    return read("wb.nii")


def itk_affine():
    return sitk.AffineTransform(MATRIX[:3, :3].ravel().tolist(), MATRIX[:3, 3].tolist(), (5, -3, 2))


def itk_field(name="field.nii.gz"):
    """On an oblique grid of its own, which covers only part of the reference."""
    affine = centred((9, 14, 12), (2.1, -3, 3), (5, 12, -8))
    field = sitk.GetImageFromArray(waves(places((9, 14, 12), affine)).transpose(2, 1, 0, 3), isVector=True)
    field.CopyInformation(sitk.ReadImage(write_pattern("grid.nii", (9, 14, 12), affine)))
    sitk.WriteImage(field, name)
    return sitk.DisplacementFieldTransform(field)


@pytest.mark.parametrize("name", ["a.mat", "a.txt", "a.tfm", "a.h5"])
def test_itk_affines(reference, name):
    sitk.WriteTransform(itk_affine(), name)
    close(by_voxwarp(name), by_itk(itk_affine()), 1e-3)


@pytest.mark.parametrize(
    "transform",
    [
        sitk.Euler3DTransform((1, 2, 3), 0.1, -0.2, 0.15, (1, -1, 2)),
        sitk.VersorRigid3DTransform((1, 2, 0.5), 0.2, (1, -1, 2), (3, 2, 1)),
        sitk.Similarity3DTransform(1.1, (1, 2, 0.5), 0.2, (1, -1, 2), (3, 2, 1)),
        sitk.TranslationTransform(3, (1, -2, 3)),
    ],
    ids=lambda transform: transform.GetName(),
)
def test_itks_other_linear_transforms(transform):
    sitk.WriteTransform(transform, "a.tfm")
    close(voxwarp.xyz("a.tfm", [7, -20, 11]), transform.TransformPoint((7, -20, 11)), 1e-5)


@partly_covered
def test_itk_fields_and_composites(reference):
    field = itk_field()
    close(by_voxwarp("field.nii.gz"), by_itk(field), 1e-3)
    both = sitk.CompositeTransform([itk_affine(), field])
    sitk.WriteTransform(both, "both.h5"), sitk.WriteTransform(itk_affine(), "a.mat")
    close(by_voxwarp("both.h5"), by_itk(both), 1e-3)
    close(by_voxwarp("field.nii.gz a.mat"), by_itk(both), 1e-3)


@pytest.mark.parametrize(
    ("start", "patch"), [(0, b"\1"), (0, bytes(20)), (4, b"\xff\xff\xff\x7f"), (16, b"\xff\xff\xff\x7f")]
)
def test_a_damaged_mat_file_is_refused(cli, start, patch):
    sitk.WriteTransform(itk_affine(), "a.mat")
    with open("a.mat", "r+b") as file:
        file.seek(start), file.write(patch)
    cli("cat a.mat -o out.1D", fails="a.mat: is not a readable ITK transform")


def converted(cli, name, to, output):
    cli(f"convert {name} --to {to} --source source.nii --reference reference.nii -o {output}")
    return output


def test_afni_to_itk_and_back(cli, reference):
    write_warp(shape=REFERENCE, affine=reference), write_matrices()
    for output in ("m.mat", "m.txt"):
        close(by_itk(sitk.ReadTransform(converted(cli, "m.1D", "itk", output))), by_voxwarp("m.1D"), 2e-3)
    field = sitk.ReadImage(converted(cli, "warp.nii", "itk", "itk.nii.gz"), sitk.sitkVectorFloat64)
    close(by_itk(sitk.DisplacementFieldTransform(field)), by_voxwarp("warp.nii"), 2e-3)
    close(read(converted(cli, "itk.nii.gz", "afni", "back.nii")), read("warp.nii"), 1e-4)
    close(np.loadtxt(converted(cli, "m.mat", "afni", "back.1D")), MATRIX[:3].ravel(), 1e-5)


@needs_workbench
def test_flirt_matrices(cli, reference):
    sitk.WriteTransform(itk_affine(), "itk.txt")
    images = ("source.nii", "reference.nii")
    expected = by_workbench("-affine", converted(cli, "itk.txt", "fsl", "flirt.mat"), "-flirt", *images)
    close(expected, by_itk(itk_affine()), 2e-3)
    for chain in ("flirt.mat", "FSL(flirt.mat,source.nii,reference.nii) INV(itk.txt) itk.txt"):
        close(by_voxwarp(chain), expected, 2e-3)


@needs_workbench
def test_fnirt_fields(cli, reference):
    field = itk_field()
    expected = by_workbench(
        "-warp", converted(cli, "field.nii.gz", "fsl", "fnirt.nii.gz"), "-fnirt", "source.nii"
    )
    close(expected, by_itk(field), 2e-3)
    close(by_voxwarp("fnirt.nii.gz"), expected, 2e-3)
    close(by_voxwarp(converted(cli, "fnirt.nii.gz", "afni", "afni.nii")), expected, 2e-3)


def test_flirt_matrices_as_nitransforms_writes_them(reference):
    linear = pytest.importorskip("nitransforms.linear")
    linear.Affine(FLIP @ MATRIX @ FLIP, reference="reference.nii").to_filename(
        "f.mat", "fsl", moving="source.nii"
    )
    close(
        voxwarp.xyz("FSL(f.mat,source.nii,reference.nii)", [7, -20, 11]), through(MATRIX, [7, -20, 11]), 1e-4
    )


def test_an_oblique_dataset_is_mentioned_and_can_be_overridden(cli):
    oblique = centred(SOURCE, *TURNS["oblique"])
    write_pattern("source.nii", SOURCE, oblique), write_warp(), write_pattern("reference.nii")
    line = "apply source.nii -w warp.nii --master reference.nii --interp quintic --overwrite -o out.nii"
    assert cli(line).err.count("source.nii is oblique") == 1
    assert np.abs(read("out.nii") - pattern(moved(places())))[6:-6, 6:-6, 6:-6].max() > 10
    cli(f"{line} --coordinates true")
    close(read("out.nii")[6:-6, 6:-6, 6:-6], pattern(moved(places()))[6:-6, 6:-6, 6:-6], 2e-3)


def test_what_a_header_leaves_open_must_be_said(cli):
    write("unmarked.nii", waves(places())), np.savetxt("plain.txt", MATRIX), write_pattern()
    by_fsl = image(waves(places()))
    by_fsl.header["descrip"] = "FSL5.0"
    by_fsl.to_filename("fsl.nii")
    cli("funcs fsl.nii -o out.nii", fails="--from")
    cli("funcs fsl.nii --from fsl -o out.nii", fails="needs its images")
    cli("convert plain.txt --to itk -o out.mat", fails="--from")
    cli("convert unmarked.nii --to itk -o out.nii", fails="--from")
    cli("convert unmarked.nii --from afni --to itk -o out.nii")
    assert nibabel.load("out.nii").header.get_intent()[0] == "vector"
