"""The list of transform formats, and telling which of them a file is in.

That is known from a mark, which is something in the file that shows whose it is, or because the user named
the format. Failing both, it is assumed, or the file is refused.
"""

import enum
import os
import re
from typing import NamedTuple

from voxwarp.errors import VoxwarpError
from voxwarp.io import text
from voxwarp.io.images.nifti import FNIRT_INTENT
from voxwarp.io.transforms import afni, freesurfer, fsl, itk, minc, niftyreg, spm
from voxwarp.io.transforms.interface import Format, TransformFile
from voxwarp.io.transforms.stated import Stated
from voxwarp.messages import warn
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
# The formats that a bare table of numbers can be in.
MATRIX_FORMATS = ("afni", "fsl", "niftyreg", "ras-positions", "lps-positions")
# What else a file with no mark could be, by the user's name for that reading.
MATRIX_READINGS = ("afni", "fsl", "ras-positions")  # the last is that of greedy, c3d and NiftyReg
FIELD_READINGS = ("afni", "itk", "fsl", "ras-positions", "ras-displacements", "voxel-displacements")
WORKBENCH = "Connectome Workbench"  # starts the description of its files
# Tools that leave their name in the description, but do not say what their numbers mean. Each pattern gives
# the tool's name, and the formats to suggest.
_NAMED_TOOLS = {
    fsl.VERSION: ("FSL", "fsl or afni"),
    WORKBENCH: ("Workbench", "ras-displacements, or fsl-displacements after -to-fnirt"),
    r"MRtrix": ("MRtrix3", "ras-positions for a deformation, or ras-displacements"),
    r"(?i)spm|Deformation": ("SPM", "ras-positions"),
    r"MGH$|FreeSurfer": ("FreeSurfer", "voxel-displacements or ras-displacements"),
}


class Basis(enum.Enum):
    """What a file's meaning rests on."""

    MARK = enum.auto()  # something in the file
    DEFINITION = enum.auto()  # the rule for a warp that is given as an array
    WORD = enum.auto()  # the user named the format
    NAME_OR_SHAPE = enum.auto()  # an assumption from the file's name, or the shape of its numbers
    DEFAULT = enum.auto()  # an assumption that nothing supports


class Identity(NamedTuple):
    """The format that a file is taken to be in, and why."""

    format: Format
    reason: str  # words that follow "by" in a message
    basis: Basis

    def __str__(self) -> str:
        return f"{self.format.TOOL}, by {self.reason}"

    @property
    def is_assumed(self) -> bool:
        return self.basis in (Basis.NAME_OR_SHAPE, Basis.DEFAULT)


_BY_DEFAULT = Identity(afni, "default, as it has no mark", Basis.DEFAULT)


def by_word(name: str) -> Identity:
    """Return the identity of a file whose format the user named. `name` is a key of FORMATS."""
    return Identity(FORMATS[name], "the format that you named", Basis.WORD)


def question(name: str, problem: str, choices: str) -> VoxwarpError:
    """Return the error that asks the user for a file's format. The first of `choices` is its example."""
    example = choices.split()[0].rstrip(",").upper()
    return VoxwarpError(
        f"{name}: {problem}; say what it is with `format` ({choices}), or in a chain as {example}({name})"
    )


def other_readings(file: TransformFile, taken: Format | None = None) -> str:
    """Return the formats besides `taken` that a file with no mark could be in, as "a, b or c"."""
    readings = FIELD_READINGS if file.header else MATRIX_READINGS
    *others, last = [name for name in readings if FORMATS[name] is not taken]
    return f"{', '.join(others)} or {last}"


def _unmarked_field(header: Header) -> Identity:
    """Take a field with no mark for AFNI's, or refuse it if its header hints at another tool."""
    if header.is_bare_field:
        return Identity(afni, "the rule that an array holds DICOM displacements", Basis.DEFINITION)
    if header.intent == itk.RAS_INTENT:
        raise question(
            header.name, "could be AFNI's or ITK's, which differ in the sign of x and y", "itk or afni"
        )
    if header.tr is None:  # its components lie along the fifth axis, and not along time
        return Identity(afni, "its five dimensions", Basis.NAME_OR_SHAPE)
    for pattern, (tool, choices) in _NAMED_TOOLS.items():
        if re.match(pattern, header.description):
            raise question(
                header.name, f"was written by {tool}, whose header does not say what the numbers are", choices
            )
    return _BY_DEFAULT


def _unmarked_matrix(file: TransformFile, assumed: str | None) -> Identity:
    """Identify a table of numbers by its name, by `assumed` or by its shape. Refuse one that stays in doubt.

    A name that only AFNI uses outranks `assumed`, which may be meant for another file of the chain.
    """
    name = os.path.basename(os.path.normpath(file.path)).lower()
    if ".1d" in name or text.is_inline(file.name):
        return Identity(afni, "its name", Basis.NAME_OR_SHAPE)
    if assumed in MATRIX_FORMATS and (assumed not in MEANINGS or file.table.shape[1] == 4):
        return by_word(assumed)
    if name.endswith(".mat") or os.path.isdir(file.path):
        return Identity(fsl, "its name", Basis.NAME_OR_SHAPE)
    if file.table.shape[1] == 12 or (name.endswith(".txt") and not file.holds_blocks):
        return Identity(afni, "its rows of twelve numbers", Basis.NAME_OR_SHAPE)
    file.matrices()  # if it holds no matrix at all, this refuses it with a better message
    if name.endswith(".txt") and len(file.table) == 4:
        return _BY_DEFAULT
    raise question(
        file.name, "could be a matrix of AFNI's, of FSL's, or one in RAS", "fsl, afni or ras-positions"
    )


def marked(file: TransformFile) -> Identity | None:
    """Return the identity that a mark in the file gives it, or None if it has no mark."""
    for format in FORMATS.values():
        reason = format.mark(file)
        if reason:
            return Identity(format, reason, Basis.MARK)
    return None


def _has_stale_intent(header: Header) -> bool:
    """Return whether Workbench wrote a field, and may only have kept the intent of the one that it read."""
    is_for_itk = header.intent == itk.INTENT and header.intent_name == "vector"
    return (
        header.description.startswith(WORKBENCH)
        and header.intent in (itk.INTENT, FNIRT_INTENT)
        and not is_for_itk
    )


def _doubt_stale_intent(header: Header) -> None:
    """Warn that such a field may be one of Workbench's own, in RAS mm."""
    warn(
        f"{header.name}: Workbench keeps its input's intent, so after -to-world this field is misread; "
        f"in that case write RAS-DISPLACEMENTS({header.name})"
    )


def identify(file: TransformFile, stated: str | None, assumed: str | None) -> Identity:
    """Return the format that a file is to be read in, and why.

    `stated` is the format that the user named for this very file, and outranks most marks. `assumed` is the
    one that they named for all files whose format is not marked.
    """
    found = marked(file)
    # The entries of these files cannot be read as anything else, whatever the user says.
    if found and not file.header and found.format in (itk, freesurfer, minc):
        return found
    if stated:
        return by_word(stated)
    if found and file.header and _has_stale_intent(file.header):
        if assumed:
            return by_word(assumed)
        _doubt_stale_intent(file.header)
    if found:
        # FSL's mark need not say whether a field holds positions or displacements, so the user may.
        if found.format is fsl and assumed in MEANINGS and assumed.startswith("fsl"):
            return by_word(assumed)
        return found
    if not file.header:
        return _unmarked_matrix(file, assumed)
    return by_word(assumed) if assumed else _unmarked_field(file.header)
