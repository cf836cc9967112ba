"""The words that a command line may start with.

They are listed apart from the commands themselves, so that only the one that runs need be imported.
"""

# The native commands. Each is declared in the module of `commands` that has its name.
COMMANDS = (
    "calc",
    "funcs",
    "register",
    "template",
    "apply",
    "check",
    "cat",
    "xyz",
    "adjust",
    "blur",
    "fwhm",
    "clustsim",
    "convert",
    "inspect",
    "batch",
    "fmriprep",
    "recover",
    "shims",
    "doctor",
)
_HOW_TO_INVERT = "voxwarp cat WARP --inverse -o INVERSE.nii.gz; apply and xyz take --inverse too"
# Words that a newcomer may try as commands, and the command lines that do what they mean.
ELSEWHERE = {
    "invert": _HOW_TO_INVERT,
    "inverse": _HOW_TO_INVERT,
    "jacobian": (
        "voxwarp funcs WARP --jacobian --stencil central -o MAP.nii.gz, or the same with --log-jacobian"
    ),
    "compose": "voxwarp cat FIRST SECOND -o BOTH.nii.gz",
}
# Each of AFNI's programs, and the native command that does its work.
AFNI_PROGRAMS = {
    "3dNwarpCalc": "calc",
    "3dNwarpFuncs": "funcs",
    "3dNwarpApply": "apply",
    "3dNwarpCat": "cat",
    "3dNwarpXYZ": "xyz",
    "3dNwarpAdjust": "adjust",
    "3dBlurToFWHM": "blur",
    "3dBlurInMask": "blur",
    "3dFWHMx": "fwhm",
    "3dClustSim": "clustsim",
    "3dAllineate": "apply",
}
ANTS_PROGRAM = "antsApplyTransforms"
