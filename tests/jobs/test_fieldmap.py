"""Distortion and motion in one interpolation, against fMRIPrep's own resampler."""

import json
from pathlib import Path

import numpy as np
import pytest
from fields import MATRIX, centred, close, image, noise, places, read, waves, write
from grids import TURNS
from peers import fmriprep_resampling

import voxwarp

sitk = pytest.importorskip("SimpleITK")

SOURCE, TEMPLATE, FIELD = (20, 22, 18), (19, 21, 17), (34, 34, 34)
ON_TEMPLATE = centred(TEMPLATE, 2.3)
APPLY = (
    "apply bold.nii -w to_template.h5 -w coreg.txt -w motion.txt "
    "--master template.nii --ainterp bspline3 -o out.nii"
)


def itk(matrix):
    return sitk.AffineTransform(matrix[:3, :3].ravel().tolist(), matrix[:3, 3].tolist())


def write_derivatives(turn="plain"):
    write("bold.nii", 100 + 10 * noise(0.8, SOURCE, 3), centred(SOURCE, *TURNS[turn]))
    write("template.nii", np.zeros(TEMPLATE), ON_TEMPLATE)
    write("hz.nii", 25 * waves(places(TEMPLATE, ON_TEMPLATE), 1)[..., 0], ON_TEMPLATE)
    field = image(waves(places(FIELD, centred(FIELD, 3)))[:, :, :, None], centred(FIELD, 3))
    field.header.set_intent("vector"), field.to_filename("field.nii")
    warp = sitk.DisplacementFieldTransform(sitk.ReadImage("field.nii", sitk.sitkVectorFloat64))
    sitk.WriteTransform(sitk.CompositeTransform([itk(MATRIX), warp]), "to_template.h5")
    sitk.WriteTransform(itk(np.linalg.inv(MATRIX)), "coreg.txt")
    motion = [centred((1 + n, 1, 1), 1, (n, -2 * n, 1.5)) for n in range(3)]
    pytest.importorskip("nitransforms.linear").LinearTransformsMapping(motion).to_filename(
        "motion.txt", "itk"
    )


def by_fmriprep(direction, jacobian, fieldmap="hz.nii"):
    node = fmriprep_resampling().ResampleSeries(
        in_file="bold.nii",
        ref_file="template.nii",
        transforms=["motion.txt", "coreg.txt", "to_template.h5"],
        fieldmap=fieldmap,
        pe_dir=direction,
        ro_time=0.04,
        jacobian=jacobian,
    )
    return read(node.run().outputs.out_file)


@pytest.mark.parametrize("turn", ["plain", "flipped", "oblique"])
@pytest.mark.parametrize("direction", ["i", "i-", "j", "j-", "k", "k-"])
def test_it_is_fmripreps_result(cli, turn, direction):
    write_derivatives(turn)
    cli(f"{APPLY} --fieldmap hz.nii --pe-dir {direction} --readout-time 0.04 --jacobian fmriprep")
    close(read("out.nii"), by_fmriprep(direction, True), 5e-3)


def test_the_sidecar_gives_the_defaults_and_what_is_missing_is_named(backend, cli):
    write_derivatives()
    Path("bold.json").write_text(json.dumps({"PhaseEncodingDirection": "j-"}))
    cli(f"{APPLY} --fieldmap hz.nii", fails="--readout-time or TotalReadoutTime in bold.json")
    Path("bold.json").write_text(json.dumps({"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.04}))
    cli(f"{APPLY} --fieldmap hz.nii")
    close(read("out.nii"), by_fmriprep("j-", False), 5e-3)


@pytest.mark.parametrize("chain", ["shift.txt", "turn.txt", "coreg.txt to_template.h5"])
def test_coefficients_elsewhere_are_reconstructed_as_by_fmriprep(cli, chain):
    """Not with a turn of a degree or two alone, which fMRIPrep takes for none."""
    write_derivatives()
    sitk.WriteTransform(itk(centred((2, 3, 4), 1)), "shift.txt")
    sitk.WriteTransform(itk(centred((2, 3, 4), 1, (9, 8, -7))), "turn.txt")
    chain = chain.split()
    levels = {"desc-coeff0_fieldmap.nii": (9, 14), "desc-coeff1_fieldmap.nii": (14, 8)}
    for name, (size, spacing) in levels.items():
        write(name, 20 * noise(1, (size,) * 3, 1, seed=size)[..., 0], centred((size,) * 3, spacing))
    write("fmapref.nii", np.zeros((64,) * 3), centred((64,) * 3, 1))  # fMRIPrep interpolates on it
    node = fmriprep_resampling().ReconstructFieldmap(
        in_coeffs=list(levels), target_ref_file="template.nii", fmap_ref_file="fmapref.nii", transforms=chain
    )
    expected = by_fmriprep("j", False, node.run().outputs.out_file)
    given = " ".join(f"--fieldmap {name}" for name in levels)
    cli(f"{APPLY} {given} --fieldmap-chain '{' '.join(chain[::-1])}' --pe-dir j --readout-time 0.04")
    close(read("out.nii"), expected, 0.02)


@pytest.mark.parametrize("turn", TURNS)
def test_the_exact_jacobian_conserves_the_signal_on_any_grid(turn):
    affine = centred(SOURCE, *TURNS[turn])
    blob = np.exp(-(places(SOURCE, affine) ** 2).sum(-1) / 40)
    hertz = 3 * places(TEMPLATE, ON_TEMPLATE).sum(-1)
    options = {
        "like": (hertz, ON_TEMPLATE),
        "fieldmap": (hertz, ON_TEMPLATE),
        "pe_dir": "j",
        "readout_time": 0.03,
    }
    chain = voxwarp.load_chain(np.eye(4), coordinates="true")
    totals = [
        voxwarp.apply(chain, (blob, affine), jacobian=kind, **options).numpy().sum() * 2.3**3
        for kind in ("exact", "none")
    ]
    ratios = np.divide(totals, blob.sum() * abs(np.linalg.det(affine)))
    assert abs(ratios[0] - 1) < 2e-3 and abs(ratios[1] - 1) > 0.05
