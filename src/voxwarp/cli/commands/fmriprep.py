"""The fmriprep command: it plans an `apply` for each run, and gives them to `batch`."""

import contextlib
import json
import os
import shlex
from pathlib import Path
from typing import Annotated

from voxwarp import __version__
from voxwarp.cli import console
from voxwarp.cli.commands.batch import Scheduler, Workers, run_and_report
from voxwarp.cli.options import Device, DummyScans, SliceTimeRef, Threads, argument, option
from voxwarp.errors import VoxwarpError
from voxwarp.io.atomic.outputs import Outputs
from voxwarp.messages import log

JOBS = Path("logs/voxwarp")  # its record is kept as logs/voxwarp.done


def _describe(out: Path) -> None:
    """What makes the folder a BIDS derivative. Files that are there already are left alone."""
    made_by = [{"Name": "voxwarp", "Version": __version__}]
    description = {"Name": "Resampled from fMRIPrep's derivatives", "BIDSVersion": "1.9.0"}
    texts = {
        "dataset_description.json": json.dumps(
            description | {"DatasetType": "derivative", "GeneratedBy": made_by}, indent=2
        ),
        ".bidsignore": "logs/\nfigures/",
    }
    with Outputs() as outputs:
        outputs.make_folder(out)
        for path in (out / name for name in texts if not os.path.lexists(out / name)):
            outputs.claim(path)
            outputs.write_text(path, f"{texts[path.name]}\n")
    (out / JOBS).parent.mkdir(exist_ok=True)


def fmriprep(
    raw: Annotated[Path, argument("RAW", "The BIDS dataset that fMRIPrep was given.")],
    derivatives: Annotated[Path, argument("DERIVATIVES", "What it wrote; --level minimal is enough.")],
    out: Annotated[Path, argument("OUT", "The folder for the resampled runs.")],
    space: Annotated[
        list[str],
        option(
            "--space",
            metavar="NAME",
            help="T1w, or a template such as MNI152NLin2009cAsym:res-2. May be repeated.",
        ),
    ],
    template: Annotated[
        Path | None,
        option(
            "--template",
            metavar="FILE",
            help="The output's grid. Default: from the local TemplateFlow folder.",
        ),
    ] = None,
    participant_label: Annotated[
        list[str] | None, option("--participant-label", metavar="LABEL", help="Only these subjects.")
    ] = None,
    task: Annotated[list[str] | None, option("--task", metavar="NAME", help="Only these tasks.")] = None,
    jacobian: Annotated[
        bool | None,
        option(
            "--jacobian/--no-jacobian",
            help="Scale by the distortion's Jacobian. Default: as that fMRIPrep would.",
        ),
    ] = None,
    slice_timing: Annotated[
        bool | None,
        option(
            "--slice-timing/--no-slice-timing",
            help="Default: where there are slice times, unless its log says not.",
        ),
    ] = None,
    slice_time_ref: SliceTimeRef = None,
    dummy_scans: DummyScans = None,
    readout_time: Annotated[
        str | None,
        option(
            "--fallback-total-readout-time",
            metavar="SECONDS",
            help="Or 'estimated', for runs whose sidecars give none.",
        ),
    ] = None,
    mask: Annotated[
        str | None,
        option(
            "--mask",
            metavar="[FILE]",
            help="Compute only inside this mask or, with no file, inside the brain.",
        ),
    ] = None,
    plot: Annotated[
        str | None,
        option(
            "--plot",
            metavar="[PNG]",
            help="Draw each run in its subject's figures folder, with a name that ends so.",
        ),
    ] = None,
    dry_run: Annotated[bool, option("--dry-run", help="Only print the apply command of each run.")] = False,
    overwrite: Annotated[bool, option("--overwrite", help="Replace outputs that exist.")] = False,
    scheduler: Scheduler = None,
    workers: Workers = None,
    device: Device = None,
    threads: Threads = None,
) -> None:
    """Resample a study's runs from fMRIPrep's derivatives.

    The result is fMRIPrep's own, with motion, distortion and slice timing corrected. Run it again to resume.

    \b
    Example:
      voxwarp fmriprep raw derivatives resampled --space T1w
    """
    from voxwarp.cluster.joblist import Job
    from voxwarp.io.fmriprep import Request, Space, Study

    raw, derivatives, out = (Path(os.path.abspath(folder)) for folder in (raw, derivatives, out))
    request = Request(
        raw=raw,
        derivatives=derivatives,
        out=out,
        spaces=list(dict.fromkeys(map(Space.of, space))),
        template=template and template.absolute(),
        participants=participant_label or (),
        tasks=task or (),
        jacobian=jacobian,
        slice_timing=slice_timing,
        slice_time_ref=slice_time_ref,
        dummy_scans=dummy_scans,
        readout_time=readout_time,
        mask=Path(mask).absolute() if mask else mask is not None,
        plot=None if plot is None else Path(plot).name or "desc-edges_bold.png",
        overwrite=overwrite,
    )
    planned = Study(request, log.info).plan()
    jobs = [Job(line, one.words or (one.run.name,), one.problem) for line, one in enumerate(planned, 1)]
    if dry_run:
        console.show("".join(f"voxwarp {shlex.join(one.words)}\n" for one in planned if one.words))
        for problem in filter(None, (one.problem for one in planned)):
            log.warning(f"cannot be done: {problem}")
        failed = sum(bool(one.problem) for one in planned)
    else:
        _describe(out)
        with contextlib.chdir(out):  # a batch resumes only in the same folder
            failed = run_and_report(
                jobs,
                JOBS,
                lambda job: Path(job.arguments[-1]).name,
                scheduler=scheduler,
                workers=workers,
                skip_finished=True,
                device=device,
                threads=threads,
            )
    if failed:
        raise VoxwarpError(f"{failed} of {len(planned)} runs {'cannot be' if dry_run else 'were not'} done")
