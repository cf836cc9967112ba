"""The fwhm command."""

import json
from typing import Any

import numpy as np

from voxwarp.cli import console
from voxwarp.cli.declaring import AsJson, command_for
from voxwarp.cli.invocation import Invocation
from voxwarp.jobs.fwhm import JOB, FwhmRequest
from voxwarp.smoothing.measure import Measurement


def _figures(classic: Any, acf: Any) -> dict[str, Any]:
    return {
        "classic": dict(zip(("x", "y", "z", "combined"), classic, strict=True)),
        "acf": dict(zip(("a", "b", "c", "fwhm"), acf, strict=True)),
    }


def _of_subject(found: Measurement) -> dict[str, Any]:
    figures = _figures((*found.classic, found.combined), (*found.acf, found.acf_fwhm))
    return figures | {"per_volume": found.per_volume.tolist()}


def _of_group(names: list[str], found: list[Measurement]) -> dict[str, Any]:
    """Return the mean classic widths, the model of the mean ACF, and each subject's figures."""
    from voxwarp.thresholds.noise import MixedAcf, mean_acf

    acf = mean_acf([MixedAcf(*one.acf) for one in found])
    classic = np.mean([(*one.classic, one.combined) for one in found], axis=0).tolist()
    subjects = [{"name": name} | _of_subject(one) for name, one in zip(names, found, strict=True)]
    return _figures(classic, (*acf, acf.fwhm)) | {"subjects": subjects}


def _show(figures: dict[str, Any]) -> None:
    for title, key in (("classic FWHM (mm):", "classic"), ("ACF model:", "acf")):
        cells = (f"{name} {value:.4f}" for name, value in figures[key].items())
        console.show(f"{title:<20}{'  '.join(cells)}\n")


@command_for(FwhmRequest)
def fwhm(request: FwhmRequest, invocation: Invocation, as_json: AsJson = False) -> None:
    """Measure smoothness: the classic widths and the ACF model.

    \b
    Example:
      voxwarp fwhm errts.nii --mask mask.nii --detrend --json --local local_fwhm.nii.gz
    """
    names, found, tables = invocation.run(JOB, request)
    console.show(tables)
    figures = _of_subject(found[0]) if len(found) == 1 else _of_group(names, found)
    if as_json:
        console.show(json.dumps(figures) + "\n")
        return
    if len(found) > 1:
        for subject in figures["subjects"]:
            console.show(f"{subject['name']}\n")
            _show(subject)
        console.show(f"\nthe mean of {len(found)} subjects\n")
    _show(figures)
