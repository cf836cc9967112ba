"""`voxwarp fmriprep` on a phantom's study, beside fMRIPrep's own slice timing and resampling workflows.

The study's transforms and coefficients are written by the libraries that fMRIPrep uses for them. The
workflows also need the rest of fMRIPrep's dependencies, and AFNI's 3dTshift. The tests use a smaller study.
"""

import argparse
import importlib.util
import json
import logging
import os
import pickle
import sys
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import nibabel
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from bench import phantom
from bench.peers import has_slow_peer
from bench.timing import beside, cost_of, heading, real_program, row, time_text, voxwarp_command

TEMPLATE = "MNI152NLin2009cAsym"
SPACES = {"T1w": "T1w", TEMPLATE: "res1"}  # each with its image's name in the anatomy that `write` returns
OFFLINE = {"NO_ET": "1", "NIPYPE_NO_ET": "1", "MIGAS_OPTOUT": "1", "TEMPLATEFLOW_AUTOUPDATE": "off"}
# The workflows get a process of their own, so that they too are timed from start-up to exit.
WORKFLOWS = f"""
import pickle, sys
sys.path.insert(0, {str(Path(__file__).parents[1])!r})
from bench.study import by_the_workflow
with open("workflows.pickle", "rb") as file:
    results = [by_the_workflow(*arguments) for arguments in pickle.load(file)]
with open("results.pickle", "wb") as file:
    pickle.dump(results, file)
"""


class Kind(NamedTuple):
    signs: tuple[int, int, int]  # of its axes, against RAS
    tilt: float  # degrees
    encoding: str
    fieldmap: str | None  # the suffix of its raw files
    sidecar: dict
    levels: int = 1
    slab: float = 190  # mm that the fieldmap covers along z


KINDS = {
    "plain": Kind((1, 1, 1), 0, "j", None, {}),
    "timed": Kind((-1, 1, 1), 12, "j-", None, {"SliceEncodingDirection": "k-"}),
    "topup": Kind((-1, 1, 1), 8, "j-", "epi", {"TotalReadoutTime": 0.05, "SliceEncodingDirection": "k"}),
    "slab": Kind((-1, -1, 1), -10, "j", "phasediff", {"EffectiveEchoSpacing": 6e-4}, slab=90),
    "levels": Kind((1, 1, 1), 5, "i-", "phasediff", {"TotalReadoutTime": 0.03}, levels=2),
    "forms": Kind((1, 1, 1), 0, "j", None, {}),  # its qform is not its sform
}


def _grid(sizes: tuple, extent: tuple, signs: tuple = (1, 1, 1), tilt: float = 0) -> tuple[tuple, np.ndarray]:
    shape = np.rint(np.divide(extent, sizes)).astype(int)
    axes = Rotation.from_euler("xz", [tilt, tilt / 3], degrees=True).as_matrix() * sizes * signs
    return tuple(shape.tolist()), from_matvec(axes, -axes @ (shape - 1) / 2)


def _points(shape: tuple, affine: np.ndarray) -> np.ndarray:
    ras = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    return np.moveaxis(ras * [-1, -1, 1], -1, 0).astype(np.float32)


def _save(
    path: Path, data: np.ndarray, affine: np.ndarray, code: int = 1, qform: np.ndarray | None = None
) -> Path:
    image = nibabel.Nifti1Image(data, affine)
    (
        image.set_qform(affine if qform is None else qform, code),
        image.set_sform(affine, code if qform is None else 2),
    )
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = 2
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return path


def _rigid(rng: np.random.Generator, size: float) -> np.ndarray:
    return from_matvec(
        Rotation.from_rotvec(rng.normal(0, size, 3), degrees=True).as_matrix(), rng.normal(0, size, 3)
    )


def _write_anatomy(root: Path, spacing: float) -> dict[str, Path]:
    import SimpleITK as sitk

    anat, flow, made = root / "derivatives/sub-01/ses-a/anat", root / f"templateflow/tpl-{TEMPLATE}", {}
    for name, stem, size, tilt, code in (
        ("T1w", anat / "sub-01_ses-a", spacing / 2, 7, 1),
        ("res1", flow / f"tpl-{TEMPLATE}_res-01", spacing / 2, 0, 4),
        ("res2", flow / f"tpl-{TEMPLATE}_res-02", spacing, 0, 4),
    ):
        shape, affine = _grid((size,) * 3, (190, 226, 186), tilt=tilt)
        head = phantom.head(_points(shape, affine)).astype(np.float32)
        made[name] = _save(Path(f"{stem}{'_desc-preproc' * (name == 'T1w')}_T1w.nii.gz"), head, affine, code)
        made[f"{name} mask"] = _save(Path(f"{stem}_desc-brain_mask.nii.gz"), np.uint8(head > 0), affine, code)
    shape, affine = _grid((spacing / 2,) * 3, (216, 250, 222))
    field = sitk.GetImageFromArray(
        phantom.displacement(_points(shape, affine)).T.astype(float), isVector=True
    )
    field.SetSpacing((spacing / 2,) * 3), field.SetOrigin((affine[:3, 3] * [-1, -1, 1]).tolist())
    field.SetDirection(np.diag([-1.0, -1, 1]).ravel().tolist())
    matrix = sitk.AffineTransform(phantom.ALIGNMENT[:, :3].ravel().tolist(), phantom.ALIGNMENT[:, 3].tolist())
    made["xfm"] = anat / f"sub-01_ses-a_from-T1w_to-{TEMPLATE}_mode-image_xfm.h5"
    sitk.WriteTransform(
        sitk.CompositeTransform([matrix, sitk.DisplacementFieldTransform(field)]), str(made["xfm"])
    )
    return made


def _write_fieldmap(root: Path, within: str, name: str, kind: Kind, spacing: float) -> dict:
    from sdcflows.interfaces.bspline import BSplineApprox

    stem = f"{within}/fmap/{within.replace('/', '_')}_acq-{name}"
    shape, affine = _grid((2 * spacing,) * 3, (200, 230, kind.slab), tilt=-kind.tilt)
    hertz = 15 * phantom.displacement(_points(shape, affine), 5)[1] + 20
    raw = _save(root / f"raw/{stem}_{kind.fieldmap}.nii.gz", hertz, affine)
    raw.with_name(raw.name.replace(".nii.gz", ".json")).write_text(
        json.dumps({"B0FieldIdentifier": f"b0_{name}"})
    )
    named = f"derivatives/{stem}_fmapid-b0{name}_desc-{{}}_fieldmap.nii.gz".format
    reference = _save(
        root / named("epi" if kind.fieldmap == "epi" else "magnitude"), np.ones(shape, "f4"), affine
    )
    spacings = [(80.0, 80.0, 60.0), (30.0, 30.0, 25.0)][-kind.levels :]
    (scratch := root / "work" / name).mkdir(parents=True)
    fit = BSplineApprox(in_data=str(raw), bs_spacing=spacings, extrapolate=False, recenter=False).run(
        cwd=str(scratch)
    )
    files = np.atleast_1d(fit.outputs.out_coeff)
    levels = [
        Path(file).rename(root / named(f"coeff{n if kind.levels > 1 else ''}"))
        for n, file in enumerate(files)
    ]
    return {"fmap_ref": reference, "fmap_coeff": levels}


def _write_run(root: Path, name: str, number: int, spacing: float, volumes: int, slice_times: bool) -> dict:
    import nitransforms.linear as linear

    kind, rng, within = KINDS[name], np.random.default_rng(number), f"sub-01/ses-{'ab'[number % 2]}"
    stem = f"{within}/func/{within.replace('/', '_')}_task-{name}_run-01"
    shape, affine = _grid((spacing, spacing, 1.2 * spacing), (200, 220, 150), kind.signs, kind.tilt)
    mean = 10 * phantom.head(_points(shape, affine))[..., None] + 50
    series = np.int16(mean * (1 + 0.05 * np.sin(np.arange(volumes))) + rng.normal(0, 15, (*shape, volumes)))
    bold = _save(
        root / f"raw/{stem}_bold.nii.gz",
        series,
        affine,
        qform=_rigid(rng, 4) @ affine if name == "forms" else None,
    )
    sidecar = kind.sidecar | {"PhaseEncodingDirection": kind.encoding}
    if slice_times and "SliceEncodingDirection" in sidecar:
        sidecar["SliceTiming"] = (rng.permutation(shape[2]) * 1.8 / shape[2]).round(4).tolist()
    (root / f"raw/{stem}_bold.json").write_text(json.dumps(sidecar))
    (root / f"raw/task-{name}_bold.json").write_text(json.dumps({"TaskName": name, "RepetitionTime": 2}))
    boldref = _save(root / f"derivatives/{stem}_desc-coreg_boldref.nii.gz", np.float32(mean[..., 0]), affine)
    run = {"bold_file": bold, "bold_ref_file": boldref, "metadata": sidecar | {"RepetitionTime": 2}}
    transforms = {
        "motion_xfm": (
            "orig_to-boldref_mode-image_desc-hmc",
            linear.LinearTransformsMapping([_rigid(rng, 0.3) for _ in range(volumes)]),
        ),
        "boldref2anat_xfm": ("boldref_to-T1w_mode-image_desc-coreg", linear.Affine(_rigid(rng, 2))),
    }
    if kind.fieldmap:
        transforms["boldref2fmap_xfm"] = (
            f"boldref_to-b0{name}_mode-image_desc-fmap",
            linear.Affine(_rigid(rng, 1)),
        )
        run |= _write_fieldmap(root, within, name, kind, spacing)
    for key, (entities, transform) in transforms.items():
        run[key] = root / f"derivatives/{stem}_from-{entities}_xfm.txt"
        transform.to_filename(run[key], fmt="itk")
    return run


def write(
    root: Path, spacing: float, volumes: int, kinds: Collection[str] = KINDS, slice_times: bool = True
) -> tuple[dict[str, Path], dict[str, dict]]:
    """One subject with a run of each kind, in two sessions. Returns its anatomy, and the runs' files."""
    anatomy = _write_anatomy(root, spacing)
    runs = {
        name: _write_run(root, name, number, spacing, volumes, slice_times)
        for number, name in enumerate(kinds)
    }
    described = {"Name": "A phantom", "BIDSVersion": "1.9.0"}
    (root / "raw/dataset_description.json").write_text(json.dumps(described))
    made_by = {"GeneratedBy": [{"Name": "fMRIPrep", "Version": "25.2.7"}]}
    (root / "derivatives/dataset_description.json").write_text(json.dumps(described | made_by))
    return anatomy, runs


def by_the_workflow(
    root: Path, name: str, run: dict, anatomy: dict[str, Path], target: str, threads: int
) -> Path:
    """From the raw series to a gzipped result, as in fMRIPrep. `target` is T1w or res1."""
    from fmriprep.workflows.bold.apply import init_bold_volumetric_resample_wf
    from fmriprep.workflows.bold.stc import init_bold_stc_wf
    from niworkflows.interfaces.header import ValidateImage

    (work := root / "work" / f"{name}-{target}").mkdir(parents=True)
    metadata, memory = run["metadata"], {"filesize": 1, "resampled": 1}
    inputs = {key: list(map(str, value)) if key == "fmap_coeff" else str(value) for key, value in run.items()}
    del inputs["metadata"]

    def result_of(workflow: object, node: str, **given: object) -> object:
        workflow.base_dir = str(work)
        workflow.inputs.inputnode.trait_set(**given)
        return next(one for one in workflow.run() if one.name == node).result.outputs.out_file

    series = ValidateImage(in_file=inputs["bold_file"]).run(cwd=str(work)).outputs.out_file
    if "SliceTiming" in metadata:
        series = result_of(
            init_bold_stc_wf(mem_gb=memory, metadata=metadata), "copy_xform", bold_file=series, skip_vols=0
        )
    if fieldmap := KINDS[name].fieldmap:
        inputs |= {"fmap_id": ["b0"], "fmap_ref": [inputs["fmap_ref"]], "fmap_coeff": [inputs["fmap_coeff"]]}
    inputs |= {
        "bold_file": series,
        "target_ref_file": str(anatomy[target]),
        "target_mask": str(anatomy[f"{target} mask"]),
    }
    inputs["resolution"] = "native"
    if target != "T1w":
        inputs["anat2std_xfm"] = str(anatomy["xfm"])
    workflow = init_bold_volumetric_resample_wf(
        metadata=metadata,
        mem_gb=memory,
        jacobian=fieldmap == "epi",
        fieldmap_id=fieldmap and "b0",
        omp_nthreads=threads,
    )
    workflow.inputs.resample.num_threads = threads
    return Path(result_of(workflow, "resample", **inputs))


def error_of(ours: Path, theirs: Path) -> float:
    """The rms difference over the rms of theirs, once the grids are known to agree."""
    one, other = nibabel.load(ours), nibabel.load(theirs)
    assert one.shape == other.shape and np.allclose(one.affine, other.affine, atol=1e-3), (
        ours,
        one.shape,
        other.shape,
    )
    assert (
        one.header["sform_code"] == one.header["qform_code"] == (4 if f"space-{TEMPLATE}" in str(ours) else 2)
    )
    return float(np.linalg.norm(one.get_fdata() - other.get_fdata()) / np.linalg.norm(other.get_fdata()))


def report_space(space: str, root: Path, study: tuple, with_peer: bool, options: argparse.Namespace) -> None:
    """Print the row of one space. `study` is what `write` returned."""
    anatomy, runs = study
    theirs, difference = None, "-"
    if with_peer:
        calls = [(root, name, run, anatomy, SPACES[space], options.threads) for name, run in runs.items()]
        Path("workflows.pickle").write_bytes(pickle.dumps(calls))
        theirs = cost_of([sys.executable, "-c", WORKFLOWS], 1)
    words = ["fmriprep", str(root / "raw"), str(root / "derivatives"), "out", "--space", space]
    with mock.patch.dict(os.environ, TEMPLATEFLOW_HOME=str(root / "templateflow")):
        ours = cost_of(voxwarp_command(options.backend.name, options.threads, words), 1)
    if with_peer:
        results = zip(runs, pickle.loads(Path("results.pickle").read_bytes()), strict=True)
        errors = [
            error_of(next(Path("out").rglob(f"*task-{name}_*_bold.nii.gz")), file) for name, file in results
        ]
        difference = f"{np.max(errors):.0e}"
    row(space, time_text(ours.seconds), *beside(theirs, ours), difference)


def report(options: argparse.Namespace) -> None:
    spaces = [space for space in SPACES if space.startswith(tuple(options.only))]
    if not spaces:
        return
    if not importlib.util.find_spec("sdcflows"):
        print("\nSDCFlows is not installed, so the study cannot be written.")
        return
    with_peer = has_slow_peer("fmriprep", options) and has_slow_peer("smriprep", options)
    if options.slow_peers and not with_peer:
        print("\nfMRIPrep is not installed with all its dependencies, so its workflows are not timed.")
    root = Path("study").absolute()
    # The libraries fill TemplateFlow's folder with empty files, so they do not get the study's own.
    settings = OFFLINE | {"TEMPLATEFLOW_HOME": str(root / "work/flow")}
    tshift = real_program("3dTshift", options.afni)
    if tshift:
        settings["PATH"] = os.pathsep.join([os.path.dirname(tshift), os.environ["PATH"]])
    elif with_peer:
        print("\nAFNI's 3dTshift was not found, so the study has no slice times.")
    spacing, volumes, kinds = (12, 6, ["topup"]) if options.tiny else (3, 30, KINDS)
    print(f"\nRuns of {volumes} volumes at {spacing} mm, timed once: {', '.join(kinds)}.")
    with mock.patch.dict(os.environ, settings):
        logging.disable(logging.INFO)  # Nipype would log among the tables
        try:
            study = write(root, spacing, volumes, kinds, slice_times=bool(tshift) or not with_peer)
        finally:
            logging.disable(logging.NOTSET)
        heading("Space", "voxwarp", "fMRIPrep", "Ratio", "Difference in the worst run")
        for space in spaces:
            report_space(space, root, study, with_peer, options)
