"""The list of formats, and telling which a file is: by its marks, the user's word, or an assumption."""

import enum
import os
import re
from typing import NamedTuple

from voxwarp.errors import VoxwarpError
from voxwarp.io import text
from voxwarp.io.transforms import afni, freesurfer, fsl, itk, minc, niftyreg, spm
from voxwarp.io.transforms.interface import Format, TransformFile
from voxwarp.io.transforms.stated import Stated
from voxwarp.volume import Header
from voxwarp.warps.grammar import MEANINGS

# By the user's name for each, in the order tried. SPM and NiftyReg share ITK's intent, so they come first.
FORMATS: dict[str, Format] = {
    "spm": spm,
    "niftyreg": niftyreg,
    "freesurfer": freesurfer,
    "minc": minc,
    **{name: Stated(name) for name in MEANINGS},
    "itk": itk,
    "fsl": fsl,
    "afni": afni,
}
MATRIX_FORMATS = ("afni", "fsl", "niftyreg", "ras-positions", "lps-positions")  # that bare numbers can be
# What else a file with no mark could be, by the user's name for that reading.
MATRIX_READINGS = ("afni", "fsl", "ras-positions")  # the last is that of greedy, c3d and NiftyReg
FIELD_READINGS = ("afni", "itk", "fsl", "ras-positions", "ras-displacements", "voxel-displacements")
# Tools that leave their name in the description, but do not say what their numbers mean.
_NAMED_TOOLS = {
    fsl.VERSION: ("FSL", "fsl or afni"),
    r"Connectome Workbench": ("Workbench", "ras-displacements, or fsl-displacements after -to-fnirt"),
    r"MRtrix": ("MRtrix3", "ras-positions for a deformation, or ras-displacements"),
    r"(?i)spm|Deformation": ("SPM", "ras-positions"),
    r"MGH$|FreeSurfer": ("FreeSurfer", "voxel-displacements or ras-displacements"),
}


class Basis(enum.Enum):
    """What a file's meaning rests on."""

    MARK = enum.auto()  # something in the file
    DEFINITION = enum.auto()  # of a warp that is given as an array
    WORD = enum.auto()  # of the user
    NAME_OR_SHAPE = enum.auto()
    DEFAULT = enum.auto()


class Identity(NamedTuple):
    format: Format
    reason: str
    basis: Basis

    def __str__(self) -> str:
        return f"{self.format.TOOL}, by {self.reason}"

    @property
    def is_assumed(self) -> bool:
        return self.basis in (Basis.NAME_OR_SHAPE, Basis.DEFAULT)


_BY_DEFAULT = Identity(afni, "default, as it has no mark", Basis.DEFAULT)


def by_word(name: str) -> Identity:
    return Identity(FORMATS[name], "the format that you named", Basis.WORD)


def question(name: str, problem: str, choices: str) -> VoxwarpError:
    example = choices.split()[0].rstrip(",").upper()
    return VoxwarpError(
        f"{name}: {problem}; say what it is with `format` ({choices}), or in a chain as {example}({name})"
    )


def other_readings(file: TransformFile, taken: Format | None = None) -> str:
    """The values of `format` that a file with no mark could need."""
    *others, last = (
        name for name in (FIELD_READINGS if file.header else MATRIX_READINGS) if FORMATS[name] is not taken
    )
    return f"{', '.join(others)} or {last}"


def _unmarked_field(header: Header) -> Identity:
    if header.is_bare_field:
        return Identity(afni, "the rule that an array holds DICOM displacements", Basis.DEFINITION)
    if header.intent == itk.RAS_INTENT:
        raise question(
            header.name, "could be AFNI's or ITK's, which differ in the sign of x and y", "itk or afni"
        )
    for pattern, (tool, choices) in _NAMED_TOOLS.items():
        if re.match(pattern, header.description) and header.tr is not None:
            raise question(
                header.name, f"was written by {tool}, whose header does not say what the numbers are", choices
            )
    return Identity(afni, "its five dimensions", Basis.NAME_OR_SHAPE) if header.tr is None else _BY_DEFAULT


def _unmarked_matrix(file: TransformFile, assumed: str | None) -> Identity:
    """What only AFNI writes is AFNI's, since `assumed` may be meant for another file of the chain."""
    name = os.path.basename(os.path.normpath(file.path)).lower()
    if ".1d" in name or text.is_inline(file.name):
        return Identity(afni, "its name", Basis.NAME_OR_SHAPE)
    if assumed in MATRIX_FORMATS and (assumed not in MEANINGS or file.table.shape[1] == 4):
        return by_word(assumed)
    if name.endswith(".mat") or os.path.isdir(file.path):
        return Identity(fsl, "its name", Basis.NAME_OR_SHAPE)
    if file.table.shape[1] == 12 or (name.endswith(".txt") and not file.holds_blocks):
        return Identity(afni, "its rows of twelve numbers", Basis.NAME_OR_SHAPE)
    file.matrices()  # what is no matrix at all is better told so
    if name.endswith(".txt") and len(file.table) == 4:
        return _BY_DEFAULT
    raise question(
        file.name, "could be a matrix of AFNI's, of FSL's, or one in RAS", "fsl, afni or ras-positions"
    )


def marked(file: TransformFile) -> Identity | None:
    found = ((format, format.mark(file)) for format in FORMATS.values())
    return next((Identity(format, reason, Basis.MARK) for format, reason in found if reason), None)


def identify(file: TransformFile, stated: str | None, assumed: str | None) -> Identity:
    """`stated` is the user's word on this very file; `assumed` is for all whose header leaves it open."""
    found = marked(file)
    # The entries of these files cannot be read as anything else, whatever the user says.
    if found and not file.header and found.format in (itk, freesurfer, minc):
        return found
    if stated:
        return by_word(stated)
    if found:
        settles_kind = found.format is fsl and assumed in MEANINGS and assumed.startswith("fsl")
        return by_word(str(assumed)) if settles_kind else found
    if not file.header:
        return _unmarked_matrix(file, assumed)
    return by_word(assumed) if assumed else _unmarked_field(file.header)
