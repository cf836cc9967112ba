"""The check command."""

import json
import shlex
from collections.abc import Iterator, Sequence

import typer

from voxwarp.cli import console
from voxwarp.cli.declaring import AsJson, command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.check import JOB, CheckRequest, Verdict

DOES_NOT_STAND = 3  # the exit status


def _as_options(steps: Sequence[str]) -> str:
    return " ".join(f"-w {shlex.quote(step)}" for step in steps)


def _report(found: Verdict, inverse: bool) -> Iterator[str]:
    yield found["summary"]
    if found["better"]:
        yield f"{'Use, without --inverse' if inverse else 'Use'}: {_as_options(found['better'])}"
    if found["tied"]:
        yield f"Choose by how the files were made{', and leave out --inverse' if inverse else ''}:"
        yield from (f"  {_as_options(steps)}" for steps in found["tied"])
    if found["distance"] is not None and found["verdict"] != "nothing lines up":
        which = "The chain" if found["stands"] else "The better reading"
        yield f"{which} is {found['distance']} mm rms from the best affine fit."
    if found["tried"]:
        other = f", and {found['better_score']:.2f} for that" if found["better"] else ""
        yield f"Score: {found['score']:.2f} as given{other}, where 0 is chance and 1 is perfect."
        yield f"{found['tried']} readings were tried."
    if found["alike"]:
        yield "The images cannot tell it from these:"
        yield from (f"  {_as_options(steps)}" for steps in found["alike"])
    yield from (f"Not tried: {reason}." for reason in found["not_tried"])


@command_for(CheckRequest)
def check(request: CheckRequest, invocation: Invocation, as_json: AsJson = False) -> None:
    """Test a chain's order and direction against its images.

    It scores how well the source lines up with the master, then does the same for the usual mistakes. If one
    is clearly better, it prints the options to use. The status is 0 if the chain stands, and 3 if it does
    not.

    \b
    Example:
      voxwarp check anat.nii -w ants_1Warp.nii.gz -w ants_0Affine.txt --master template.nii --plot check.png
    """
    found = invocation.run(JOB, request)
    lines = [json.dumps(found)] if as_json else _report(found, request.inverse)
    console.show("".join(f"{line}\n" for line in lines))
    if not found["stands"]:
        raise typer.Exit(DOES_NOT_STAND)
