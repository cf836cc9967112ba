"""The first word of every command line, and where each is defined. Only the one that runs is imported."""

# The native commands. Each is declared in the module of `commands` that has its name.
COMMANDS = (
    *("calc", "funcs", "apply", "check", "cat", "xyz", "adjust", "blur", "fwhm", "convert", "inspect"),
    *("batch", "fmriprep", "recover", "shims", "doctor"),
)
# What a newcomer may try, and the commands that do it.
ELSEWHERE = {
    **dict.fromkeys(
        ("invert", "inverse"),
        "voxwarp cat WARP --inverse -o INVERSE.nii.gz; apply and xyz take --inverse too",
    ),
    "jacobian": "voxwarp funcs WARP --jacobian --stencil central -o MAP.nii.gz, or the same with "
    "--log-jacobian",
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
}
ANTS_PROGRAM = "antsApplyTransforms"
