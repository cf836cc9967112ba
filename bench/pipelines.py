"""Two whole pipelines, each beside the tools that it replaces, from the same inputs to a cluster size.

Each step is a line for the shell, and finds the earlier steps' results in the folder `done`.
"""

import argparse
import json
import shlex
import shutil
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nibabel
import numpy as np

import voxwarp
from bench import runs, template
from bench.timing import Cost, beside, cost_of, heading, real_program, row, time_text, voxwarp_command

VOXEL_MM = 3  # of the group's scans, and of the run in the template
RUN_VOLUMES = 100
FIELDS = 2000
JACOBIAN_FWHM, RUN_FWHM = 16, 8  # mm
TABLE = f"-pthr 0.001 -athr 0.05 -iter {FIELDS}"
ANTS_TEMPLATE = "antsMultivariateTemplateConstruction2.sh"


class Step(NamedTuple):
    name: str
    ours: str  # where `voxwarp` is a function of the shell
    theirs: str


class Pipeline(NamedTuple):
    description: str
    steps: list[Step]
    programs: tuple[str, ...]  # that the peers' lines run
    landing_title: str
    landing: Callable[[bool], float]  # how well voxwarp's registration landed, or if False the peers'


def _last_steps(series: str, goal: float, detrend: bool) -> list[Step]:
    """Blur a series within done/mask.nii.gz, measure its ACF, and simulate the cluster size."""
    mask = "-mask done/mask.nii.gz"
    return [
        Step(
            "Blur to a smoothness",
            f"voxwarp blur {series} -{mask} --fwhm {goal} -o done/blurred.nii.gz",
            f"3dBlurToFWHM -quiet -input {series} {mask} -FWHM {goal} {'' if detrend else '-nodetrend'} "
            "-prefix done/blurred.nii.gz",
        ),
        Step(
            "ACF and thresholds",
            f"voxwarp clustsim done/blurred.nii.gz -{mask} --pthr 0.001 --athr 0.05 --iterations {FIELDS} "
            "--json > done/thresholds.json",
            f"3dFWHMx {mask} {'-detrend' if detrend else '-demed'} -acf NULL done/blurred.nii.gz "
            "| tail -n 1 > done/acf.1D; read a b c width < done/acf.1D; "
            f"3dClustSim -quiet {mask} -acf $a $b $c {TABLE} -prefix done/sizes",
        ),
    ]


def morphometry(options: argparse.Namespace) -> Pipeline:
    prefixes = (options.group or template.phantom_group(options))[: options.peer_group]
    scans = template.write_scans(prefixes, len(prefixes), VOXEL_MM)
    build = Step(
        "Template and Jacobians",
        f"voxwarp template {' '.join(scans)} -o done --jacobians",
        f"cd done; {template.ants_line(ANTS_TEMPLATE, scans, options.threads)}; "
        "for warp in ants_*-1Warp.nii.gz; do "
        "CreateJacobianDeterminantImage 3 $warp ${warp%-1Warp.nii.gz}_logJacobian.nii.gz 1; done; "
        "3dAutomask -prefix mask.nii.gz ants_template0.nii.gz",
    )

    def dice(is_ours: bool) -> float:
        return (template.our_agreement if is_ours else template.ants_agreement)(prefixes, scans, "done")

    return Pipeline(
        f"Morphometry: {len(scans)} scans of {nibabel.load(scans[0]).header.get_zooms()[0]:g} mm",
        [build, *_last_steps("'done/*_logJacobian.nii.gz'", JACOBIAN_FWHM, detrend=False)],
        (
            *(ANTS_TEMPLATE, "CreateJacobianDeterminantImage"),
            *("3dAutomask", "3dBlurToFWHM", "3dFWHMx", "3dClustSim"),
        ),
        "Dice",
        dice,
    )


def fmri(options: argparse.Namespace) -> Pipeline:
    """The run's motion matrices and the template's mask are among the inputs."""
    # Detrending needs some tens of volumes.
    run = runs.write_run(options.size.noise_volumes if options.tiny else RUN_VOLUMES, options)
    size = VOXEL_MM * options.size.coarseness
    master = voxwarp.apply("identity", "mni_2mm.nii", dxyz=size, ainterp="linear", device="cpu")
    voxwarp.save(master, "master.nii", overwrite=True)
    master = nibabel.load("master.nii")
    brain = master.get_fdata() > 0.25 * master.get_fdata().max()
    nibabel.Nifti1Image(brain.astype(np.uint8), master.affine, master.header).to_filename("brain.nii.gz")
    steps = [
        Step(
            "EPI to anatomy",
            "voxwarp register 'run.nii.gz[0]' --master anat.nii --model rigid -o done/epi_",
            "3dAllineate -base anat.nii -source 'run.nii.gz[0]' -warp shift_rotate -cost lpa -cmass "
            "-autoweight -source_automask -1Dmatrix_save done/epi.aff12.1D -prefix done/epi.nii.gz",
        ),
        Step(
            "Anatomy to template",
            "voxwarp register anat.nii --master mni_2mm.nii -o done/anat_",
            "3dAllineate -base mni_2mm.nii -source anat.nii -cost ls -onepass -cmass -conv 0.1 -master BASE "
            "-1Dmatrix_save done/anat.aff12.1D -prefix done/affine.nii; "
            "3dQwarp -base mni_2mm.nii -source done/affine.nii -blur 0 3 -prefix done/anat.nii.gz",
        ),
        Step(
            "The run, resampled once",
            "cp brain.nii.gz done/mask.nii.gz; "
            "voxwarp apply run.nii.gz -w done/anat_1Warp.nii.gz -w done/anat_0GenericAffine.mat "
            "-w done/epi_0GenericAffine.mat -w run.aff12.1D --master master.nii -o done/run.nii.gz",
            "cp brain.nii.gz done/mask.nii.gz; "
            "3dNwarpApply -source run.nii.gz -master master.nii -prefix done/run.nii.gz "
            "-nwarp 'done/anat_WARP.nii.gz done/anat.aff12.1D done/epi.aff12.1D run.aff12.1D'",
        ),
        *_last_steps("done/run.nii.gz", RUN_FWHM, detrend=True),
    ]

    def correlation(_is_ours: bool) -> float:
        first = np.asarray(nibabel.load("done/run.nii.gz").dataobj[..., 0])
        return float(np.corrcoef(first[brain], master.get_fdata()[brain])[0, 1])

    return Pipeline(
        f"One fMRI subject. {run}, onto a template at {size} mm",
        steps,
        ("3dAllineate", "3dQwarp", "3dNwarpApply", "3dBlurToFWHM", "3dFWHMx", "3dClustSim"),
        "Correlation with the template",
        correlation,
    )


def _costs(lines: list[str], preamble: str, repeats: int) -> list[Cost]:
    """Run the steps in order, so many times. Return each one's median time and greatest memory."""
    runs_of_all = []
    for _ in range(repeats):
        shutil.rmtree("done", ignore_errors=True)
        Path("done").mkdir()
        runs_of_all.append([cost_of(["/bin/sh", "-ec", f"{preamble}; {line}"], 1) for line in lines])
    return [
        Cost(statistics.median(cost.seconds for cost in step), max(cost.megabytes for cost in step))
        for step in zip(*runs_of_all, strict=True)
    ]


def _thresholds(is_ours: bool) -> tuple[str, str]:
    """The ACF's parameters, and the cluster size in voxels, which both sides find for two tails."""
    if is_ours:
        found = json.loads(Path("done/thresholds.json").read_text())
        acf, size = [found["acf"][name] for name in "abc"], found["sizes"][0][0]
    else:
        acf, size = np.loadtxt("done/acf.1D")[:3], np.loadtxt("done/sizes.NN1_bisided.1D")[1]
    return " ".join(f"{number:.2f}" for number in acf), f"{size:.1f}"


def _peers_path(pipeline: Pipeline, options: argparse.Namespace) -> str | None:
    """Return the folders of the peers' programs, or None if one of those is missing."""
    found = [real_program(name, options.afni) or real_program(name) for name in pipeline.programs]
    if not options.slow_peers or None in found:
        return None
    return ":".join(dict.fromkeys(str(Path(program).parent) for program in found))


def _report(pipeline: Pipeline, options: argparse.Namespace) -> None:
    print(f"\n{pipeline.description}, with {FIELDS} fields.")
    command = shlex.join(voxwarp_command(options.device, options.threads, ["WORDS"]))
    function = "voxwarp() { " + command.replace("WORDS", '"$@"') + "; }"
    ours = _costs([step.ours for step in pipeline.steps], function, options.repeats)
    results = {"voxwarp": (pipeline.landing(True), *_thresholds(True))}
    theirs = [None] * len(ours)
    if folders := _peers_path(pipeline, options):
        theirs = _costs([step.theirs for step in pipeline.steps], f"PATH={shlex.quote(folders)}:$PATH", 1)
        results["The peers"] = pipeline.landing(False), *_thresholds(False)

    def total(costs: list[Cost]) -> Cost:
        return Cost(sum(cost.seconds for cost in costs), max(cost.megabytes for cost in costs))

    heading("Job", "voxwarp", "The peers", "Ratio")
    for step, own, other in zip(pipeline.steps, ours, theirs, strict=True):
        row(step.name, time_text(own.seconds), *beside(other, own))
    row("All", time_text(total(ours).seconds), *beside(total(theirs) if folders else None, total(ours)))
    heading("Program", pipeline.landing_title, "ACF", "Cluster size")
    for program, (landing, *thresholds) in results.items():
        row(program, f"{landing:.3f}", *thresholds)


def report(options: argparse.Namespace) -> None:
    for make in (morphometry, fmri):
        if make.__name__.startswith(tuple(options.only)):
            _report(make(options), options)
