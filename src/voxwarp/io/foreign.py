"""Formats that voxwarp does not read or write: how to recognise each, and the command that converts it."""

import os
import re
import shlex
from typing import NamedTuple

from voxwarp.errors import Unsupported

_START_BYTES = 4096
# Patterns that match nothing, for a format with no ending or no first bytes of its own.
_NO_ENDING = r"(?!)"
_NO_START = rb"(?!)"
_BY_SIMPLEITK = (
    'python -c "import SimpleITK as s, sys; s.WriteImage(s.ReadImage(sys.argv[1]), sys.argv[2])" '
    "{file} converted.nii.gz"
)
_BY_NITRANSFORMS = (
    'python -c "import nitransforms as n, sys; '
    "n.linear.load(sys.argv[1], 'X5').to_filename(sys.argv[2], 'itk')\" {file} converted.txt"
)


class Foreign(NamedTuple):
    """A format that voxwarp can recognise but not read."""

    name: str  # as it stands in a message
    endings: str  # a pattern for what follows a dot at the end of a file's name
    start: bytes  # a pattern for a file's first bytes
    command: str  # converts {file} to something that voxwarp reads


X5 = Foreign("an X5 transform", r"x5", _NO_START, _BY_NITRANSFORMS)
_FORMATS = (
    Foreign("a NRRD image", r"nrrd|nhdr", rb"NRRD000", _BY_SIMPLEITK),
    Foreign("a MetaImage", r"mha|mhd", rb"ObjectType = Image", _BY_SIMPLEITK),
    Foreign("an MRtrix3 image", r"mif|mif\.gz|mih", rb"mrtrix image", "mrconvert {file} converted.nii.gz"),
    Foreign(
        "a MINC image",
        r"mnc|mnc\.gz",
        rb"CDF[\1\2]",
        "nib-convert --image-type Nifti1Image {file} converted.nii",
    ),
    X5,
    Foreign(
        "an elastix transform",
        _NO_ENDING,
        rb'(?s).*\(Transform "\w+"\)',
        "transformix -def all -tp {file} -out .",
    ),
    Foreign(
        "a MATLAB file, such as SPM's _sn.mat or _seg8.mat",
        _NO_ENDING,
        rb"MATLAB \d\.\d MAT-file(?!(?s:.*)Transform\w*_3_3)",
        "SPM's Deformations utility, which saves a y_*.nii",
    ),
    Foreign(
        "FreeSurfer's register.dat",
        _NO_ENDING,
        # The subject's name, three lines of one number, and then three rows of four.
        rb"\S+\s*\n(\s*[-+.\de]+\s*\n){3}(\s*([-+.\de]+[ \t]+){3}[-+.\de]+\s*\n){3}",
        "lta_convert --inreg {file} --src SOURCE --trg REFERENCE --outlta converted.lta",
    ),
    Foreign(
        "a warp in FreeSurfer's older format",
        r"m3z",
        _NO_START,
        "mri_warp_convert --inm3z {file} --outitk converted.nii.gz",
    ),
)
# Files that are not images at all, and images that need no word on converting them.
_OTHER_ENDINGS = (
    r"h5|hdf5|mat|txt|tfm|lta|xfm|csv|tsv|json|gii|dcm|vtk|vti|gipl|npy|npz|zarr|tiff?|png|jpe?g|pdf|svg|"
    r"gz|bz2|zst|xz|zip|1D|niml|dset|nii\.\w+"
)


def _ends_in(endings: str, name: str) -> bool:
    return bool(re.search(rf"\.({endings})$", name, re.I))


def refusal(name: str, kind: Foreign) -> Unsupported:
    """Return the error for a file in a foreign format, with the command that converts it."""
    command = kind.command.format(file=shlex.quote(name))
    return Unsupported(f"{name}: is {kind.name}, which voxwarp does not read; convert it with: {command}")


def refuse_foreign(name: str, start: bytes | None = None) -> None:
    """Refuse a file that is in a known format which voxwarp does not read.

    `start` is its first bytes. If they are not given, they are read from the file.
    """
    if start is None and os.access(name, os.R_OK):
        with open(name, "rb") as file:
            start = file.read(_START_BYTES)
    for kind in _FORMATS:
        if _ends_in(kind.endings, name) or re.match(kind.start, start or b""):
            raise refusal(name, kind)


def has_foreign_ending(name: str) -> bool:
    """Return whether an output's name asks for a format that is neither NIfTI, MGH nor HEAD/BRIK."""
    endings = [kind.endings for kind in _FORMATS] + [_OTHER_ENDINGS]
    return _ends_in("|".join(endings), name)
