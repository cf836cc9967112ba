"""The check command."""

import json
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated

from voxwarp.cli.options import AsJson, Inverse, WarpOption, argument, computing, master_option, option
from voxwarp.jobs import check as checking
from voxwarp.jobs.session import Session

DOES_NOT_STAND = 3  # the exit status


def _as_options(steps: Sequence[str]) -> str:
    return " ".join(f"-w {shlex.quote(step)}" for step in steps)


def _report(found: checking.Verdict, inverse: bool) -> Iterator[str]:
    yield found["summary"]
    if found["better"]:
        yield f"Use{', without --inverse' * inverse}: {_as_options(found['better'])}"
    if found["tried"]:
        other = f", and {found['better_score']:.2f} for that" if found["better"] else ""
        yield f"Score: {found['score']:.2f} as given{other}, where 0 is chance and 1 is perfect."
        yield f"{found['tried']} readings were tried."
    if found["alike"] and found["verdict"] == "right":
        yield "The images cannot tell it from these, which move them nearly as it does:"
        yield from (f"  {_as_options(steps)}" for steps in found["alike"])
    yield from (f"Not tried: {reason}." for reason in found["not_tried"])


@computing(chains=True)
def check(
    session: Session,
    source: Annotated[str, argument("SOURCE", "The image or series that the chain is to move.")],
    warp: WarpOption,
    master: Annotated[str, master_option("The image that it should then line up with.")],
    inverse: Inverse = False,
    plot: Annotated[
        Path | None, option("--plot", metavar="PNG", help="Draw the master's edges over the result.")
    ] = None,
    as_json: AsJson = False,
) -> tuple[str, int]:
    """Test a chain's order and direction against its images.

    It scores how well the source lines up with the master, then does the same for the usual mistakes. If one
    is clearly better, it prints the options to use. The status is 0 if the chain stands, and 3 if it does
    not.

    \b
    Example:
      voxwarp check anat.nii -w ants_1Warp.nii.gz -w ants_0Affine.txt --master template.nii --plot check.png
    """
    found = checking.check(session, warp, source, master, inverse=inverse, plot=plot)
    lines = [json.dumps(found)] if as_json else _report(found, inverse)
    return "".join(f"{line}\n" for line in lines), 0 if found["stands"] else DOES_NOT_STAND
