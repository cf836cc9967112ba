"""The fwhm command."""

import json

from voxwarp.cli import console
from voxwarp.cli.declaring import AsJson, command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.fwhm import JOB, FwhmRequest


@command_for(FwhmRequest)
def fwhm(request: FwhmRequest, invocation: Invocation, as_json: AsJson = False) -> None:
    """Measure smoothness: the classic widths and the ACF model.

    \b
    Example:
      voxwarp fwhm errts.nii --mask mask.nii --detrend --json --local local_fwhm.nii.gz
    """
    found, tables = invocation.run(JOB, request)
    console.show(tables)
    classic = dict(zip(("x", "y", "z", "combined"), (*found.classic, found.combined), strict=True))
    acf = dict(zip(("a", "b", "c", "fwhm"), (*found.acf, found.acf_fwhm), strict=True))
    if as_json:
        console.show(
            json.dumps({"classic": classic, "acf": acf, "per_volume": found.per_volume.tolist()}) + "\n"
        )
        return
    for title, figures in (("classic FWHM (mm):", classic), ("ACF model:", acf)):
        console.show(f"{title:<20}{'  '.join(f'{name} {value:.4f}' for name, value in figures.items())}\n")
