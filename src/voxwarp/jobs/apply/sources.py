"""The part of `apply`'s plan that opens the sources, and names their outputs."""

import contextlib
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from voxwarp.errors import VoxwarpError
from voxwarp.io import bids
from voxwarp.io.images.dataset import Dataset
from voxwarp.io.images.names import with_suffix
from voxwarp.io.images.nifti import FNIRT_INTENT
from voxwarp.io.images.opening import dataset_exists
from voxwarp.io.inputs import Inputs
from voxwarp.io.transforms.raw_files import transform_exists
from voxwarp.jobs.apply.request import ApplyRequest
from voxwarp.jobs.options import as_list
from voxwarp.messages import note, warn
from voxwarp.volume import Series
from voxwarp.warps.grammar import parse_chain
from voxwarp.warps.sanity import warn_of_phase

AFNI_SUFFIX = "_Nwarp"


def open_sources(request: ApplyRequest, inputs: Inputs) -> list[Series]:
    """Open each source. With a fieldmap or for BIDS, the sform places it, as it does in fMRIPrep."""
    images = as_list(request.image)
    if len(images) > 1:
        for word, flag in request.after_flags.items():
            _refuse_stray_transform(inputs, word, flag, len(as_list(request.output)) == len(images))
    sources = [inputs.open(image) for image in images]
    for source in sources:
        if request.series_refusal and source.header.count > 1:
            raise VoxwarpError(
                f"{source.header.name}: has {source.header.count} volumes; {request.series_refusal}"
            )
    if as_list(request.fieldmap) or request.bids:
        return list(map(_placed_by_sform, sources))
    return sources


def _refuse_stray_transform(inputs: Inputs, word: str, flag: str, each_has_output: bool) -> None:
    """Refuse the B of `-w A B` if it is a transform: only A belongs to the option, so B would be resampled.

    Three volumes may be a warp or an image. An output's name for each source says that an image was meant.
    """
    cure = f"{flag} takes one word, so write {flag} {word}; if it is an image, name it before {flag}"
    refusal = VoxwarpError(f"{word}: looks like a transform, but was given as a source image; {cure}")
    if not dataset_exists(word):
        if transform_exists(parse_chain(word, transform_exists)[0].name):
            raise refusal
        return
    header = inputs.open(word).header
    is_like_a_warp = (header.count == 3 and header.tr is None) or header.intent >= FNIRT_INTENT
    if is_like_a_warp and not each_has_output:
        raise refusal
    if is_like_a_warp or header.count == 3 or flag == "--fieldmap":
        warn(f"{word}: is taken for a source; {cure}")


def _placed_by_sform(source: Series) -> Series:
    """Return a source that even ITK's transforms place by its sform, which fMRIPrep copies over the qform."""
    grid = source.header.grid
    if grid.others.formless:
        return source
    header = replace(source.header, grid=replace(grid, others=replace(grid.others, itk=None)))
    return replace(source, header=header)  # type: ignore[type-var]


def output_names(request: ApplyRequest, sources: Sequence[Series]) -> list[str]:
    """Return the name of each source's output. Those that were not given are made with the suffix."""
    names, as_afni = list(map(os.fspath, as_list(request.output))), request.dialect == "afni"
    if as_afni and len(names) > len(sources):
        warn(
            f"there are more prefixes than sources, so {' '.join(names[len(sources) :])} will not be written"
        )
        return names[: len(sources)]
    for source in sources[len(names) :]:
        if request.suffix is None and not as_afni:
            break
        if not isinstance(source, Dataset) and request.dialect == "python":
            raise VoxwarpError(f"{source.header.name}: has no file to name its result after; give `output`")
        own = source.files.header.name if isinstance(source, Dataset) else "tcat"
        name = with_suffix(own, AFNI_SUFFIX if request.suffix is None else request.suffix)
        if request.suffix == "":
            _check_empty_suffix(source, name)
        names.append(re.sub(r"(?i)\.nii\.gz$", ".nii", name) if as_afni else name)
    if len(names) != len(sources):
        raise VoxwarpError(
            f"{len(sources)} sources but {len(names)} outputs; give `output` for each, or `suffix`"
        )
    return names


def _check_empty_suffix(source: Series, name: str) -> None:
    """Refuse to replace a source because the suffix is empty, as it is if a shell variable was never set."""
    if isinstance(source, Dataset) and source.files.header.parent.samefile("."):
        raise VoxwarpError(
            f"{name}: would replace its source, since `suffix` is empty; for that, give `output`"
        )
    note("`suffix` is empty, so each output has the name of its source")


def check_for_phase(inputs: Inputs, source: Series, kernel: str) -> None:
    """Warn if a source's name or sidecar says that it holds phase, which that kernel would blend."""
    sidecar: dict[str, Any] = {}
    with contextlib.suppress(VoxwarpError):  # a damaged sidecar matters only where it is needed
        _, sidecar = inputs.sidecar(source)
    if bids.holds_phase(source.header.name, sidecar):
        warn_of_phase(source.header.name, kernel)
