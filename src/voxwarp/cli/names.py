"""The first word of every command line, and where each is defined. Only the one that runs is imported."""

# Each native command, by the module of `commands` that declares it.
COMMANDS = {
    **dict.fromkeys(("calc", "funcs"), "warps"),
    "apply": "apply",
    **dict.fromkeys(("cat", "xyz", "adjust"), "warps"),
    **dict.fromkeys(("blur", "fwhm"), "smoothing"),
    **dict.fromkeys(("convert", "inspect"), "transforms"),
    **dict.fromkeys(("recover", "batch", "shims", "doctor"), "system"),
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
    "3dFWHMx": "fwhm",
}
ANTS_PROGRAM = "antsApplyTransforms"
