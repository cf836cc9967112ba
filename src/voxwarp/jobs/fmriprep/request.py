"""What `fmriprep` can be asked to do."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Annotated

from voxwarp.errors import VoxwarpError
from voxwarp.frozen import frozen
from voxwarp.io.fmriprep.spaces import Space
from voxwarp.jobs.batch import ManyJobsRequest
from voxwarp.jobs.options import FLAG, PATH, TEXT, Option
from voxwarp.jobs.request import DUMMY_SCANS, OVERWRITE, SLICE_TIME_REF

BARE = "\0"  # stands for an option that was typed with no value; no word of a command line can hold it
_NO_SLICE_TIMING = "no run has its slice timing corrected"


@frozen
class StudyRequest(ManyJobsRequest):
    """None leaves a choice to the log of fMRIPrep's own run, or to its default."""

    raw: Annotated[str, Option(PATH, "The BIDS dataset that fMRIPrep was given.", "RAW", is_argument=True)]
    derivatives: Annotated[
        str, Option(PATH, "What it wrote; --level minimal is enough.", "DERIVATIVES", is_argument=True)
    ]
    out: Annotated[str, Option(PATH, "The folder for the resampled runs.", "OUT", is_argument=True)]
    _: KW_ONLY
    space: Annotated[
        Sequence[str],
        Option(
            TEXT,
            "T1w, func for the run's own, or a template such as MNI152NLin2009cAsym:res-2.",
            "NAME",
            several=True,
        ),
    ]
    template: Annotated[
        str | None, Option(PATH, "The output's grid. Default: from the local TemplateFlow folder.", "FILE")
    ] = None
    participant_label: Annotated[
        Sequence[str], Option(TEXT, "Only these subjects.", "LABEL", several=True)
    ] = ()
    task: Annotated[Sequence[str], Option(TEXT, "Only these tasks.", "NAME", several=True)] = ()
    session_label: Annotated[Sequence[str], Option(TEXT, "Only these sessions.", "LABEL", several=True)] = ()
    run: Annotated[Sequence[str], Option(TEXT, "Only the runs with these numbers.", "N", several=True)] = ()
    precomputed: Annotated[
        Sequence[str],
        Option(
            PATH,
            "A folder that fMRIPrep was given with this option. Default: those that its log and links name.",
            "DIR",
            flags=("--derivatives",),
            several=True,
        ),
    ] = ()
    jacobian: Annotated[
        bool | None,
        Option(
            FLAG,
            "Scale by the distortion's Jacobian. Default: as that fMRIPrep would.",
            flags=("--jacobian/--no-jacobian",),
            unused="no run has a fieldmap",
        ),
    ] = None
    slice_timing: Annotated[
        bool | None,
        Option(
            FLAG,
            "Correct slice timing. Default: where there are slice times, unless fMRIPrep's log says not.",
            flags=("--slice-timing/--no-slice-timing",),
            unused="no run has slice times",
        ),
    ] = None
    slice_time_ref: Annotated[float | None, SLICE_TIME_REF._replace(unused=_NO_SLICE_TIMING)] = None
    dummy_scans: Annotated[int | None, DUMMY_SCANS._replace(unused=_NO_SLICE_TIMING)] = None
    fallback_total_readout_time: Annotated[
        str | None,
        Option(
            TEXT,
            "The readout time of runs whose sidecars give none; or 'estimated'.",
            "SECONDS",
            unused="no run with a fieldmap lacks a readout time",
        ),
    ] = None
    mask: Annotated[
        str | None,
        Option(PATH, "Compute only inside this mask or, with no file, inside the brain.", "[FILE]"),
    ] = None
    plot: Annotated[
        str | None,
        Option(PATH, "Draw each run in its subject's figures folder, with a name that ends so.", "[PNG]"),
    ] = None
    dry_run: Annotated[bool, Option(FLAG, "Only print the apply command of each run.")] = False
    overwrite: Annotated[bool, OVERWRITE] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(set(map(Space.of, self.space))) > 1 and self.template:
            raise VoxwarpError("`template` gives the grid of one space; give one `space` with it")
