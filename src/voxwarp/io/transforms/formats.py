"""The list of formats, and telling which a file is: by its marks, the user's word, or an assumption."""

import re
from typing import NamedTuple

from voxwarp.errors import VoxwarpError
from voxwarp.io import text
from voxwarp.io.transforms import afni, freesurfer, fsl, itk, niftyreg, spm
from voxwarp.io.transforms.interface import Format, TransformFile
from voxwarp.io.transforms.stated import Stated
from voxwarp.volume import Header
from voxwarp.warps.grammar import MEANINGS

# By the user's name for each, in the order tried. SPM and NiftyReg share ITK's intent, so they come first.
FORMATS: dict[str, Format] = {
    "spm": spm,
    "niftyreg": niftyreg,
    "freesurfer": freesurfer,
    **{name: Stated(name) for name in MEANINGS},
    "itk": itk,
    "fsl": fsl,
    "afni": afni,
}
# Tools that leave their name in the description, but do not say what their numbers mean.
_NAMED_TOOLS = {
    r"FSL|\d+\.\d+[-.:]": ("FSL", "fsl or afni"),
    r"Connectome Workbench": ("Workbench", "ras-displacements, or fsl-displacements after -to-fnirt"),
    r"MRtrix": ("MRtrix3", "ras-positions for a deformation, or ras-displacements"),
    r"(?i)spm|Deformation": ("SPM", "ras-positions"),
    r"MGH$|FreeSurfer": ("FreeSurfer", "voxel-displacements or ras-displacements"),
}


class Identity(NamedTuple):
    format: Format
    reason: str
    guessed: bool = False  # nothing in the file or from the user says so

    def __str__(self) -> str:
        return f"{self.format.TOOL}, by {self.reason}"


def question(name: str, problem: str, choices: str) -> VoxwarpError:
    example = choices.split()[0].rstrip(",").upper()
    return VoxwarpError(
        f"{name}: {problem}; say what it is with `format` ({choices}), or in a chain as {example}({name})"
    )


def _unmarked_field(header: Header) -> Identity:
    if header.intent == itk.RAS_INTENT:
        raise question(
            header.name, "could be AFNI's or ITK's, which differ in the sign of x and y", "itk or afni"
        )
    for pattern, (tool, choices) in _NAMED_TOOLS.items():
        if re.match(pattern, header.description) and header.tr is not None:
            raise question(
                header.name, f"was written by {tool}, whose header does not say what the numbers are", choices
            )
    return (
        Identity(afni, "its five dimensions")
        if header.tr is None
        else Identity(afni, "default, as it has no mark", True)
    )


def _unmarked_matrix(name: str) -> Identity:
    if text.text_file_of(name).lower().endswith(".mat"):
        return Identity(fsl, "its name")
    if not text.text_file_of(name).lower().endswith(".txt"):
        raise question(name, "could be a matrix of AFNI's or of FSL's", "fsl or afni")
    is_square = text.read_table(name).shape == (4, 4)  # AFNI itself never writes that
    return (
        Identity(afni, "default, as it has no mark", True)
        if is_square
        else Identity(afni, "its rows of twelve numbers")
    )


def identify(file: TransformFile, stated: str | None, assumed: str | None) -> Identity:
    """`stated` is the user's word on this very file; `assumed` is for all whose header leaves it open."""
    # A binary or ITK text file cannot be anything else, whatever the user says.
    if not file.header and (reason := itk.mark(file)):
        return Identity(itk, reason)
    if stated:
        return Identity(FORMATS[stated], "your word")
    for format in FORMATS.values():
        if reason := format.mark(file):
            settles_kind = format is fsl and assumed in MEANINGS and assumed.startswith("fsl")
            return Identity(FORMATS[str(assumed)], "your word") if settles_kind else Identity(format, reason)
    if assumed and (file.header or assumed not in MEANINGS):
        return Identity(FORMATS[assumed], "your word")
    return _unmarked_field(file.header) if file.header else _unmarked_matrix(file.name)
