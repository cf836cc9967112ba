"""AFNI's eight programs: their options, and the native words that each becomes."""

import re

from voxwarp.cli.afni import NUMBERED, Option, Program, Rest
from voxwarp.errors import VoxwarpError, warn

_MODES = {
    "nn": "NN",
    "neare": "NN",
    "lin": "linear",
    "trili": "linear",
    "cub": "cubic",
    "tricu": "cubic",
    "qui": "quintic",
    "triqu": "quintic",
    "wsin": "wsinc5",
}
_MODE_FLAGS = "-NN -neare|st -lin|ear -trili|near -cub|ic -tricu|bic -qui|ntic -triqu|intic -wsin|c5"


def _mode(text: str) -> str:
    for start, mode in _MODES.items():
        if text.lower().removeprefix("-").startswith(start):
            return mode
    raise ValueError


def _warp_mode(text: str) -> str:
    mode = _mode(text)
    used = {"NN": "linear", "cubic": "quintic"}.get(mode, mode)
    if used != mode:
        warn(f"as in AFNI, warps are composed with {used} interpolation in place of {mode}")
    return used


def _whole(text: str) -> str:
    return str(max(0, int(float(text))))


def _number(text: str) -> str:
    return str(float(text))


def _numbered_warp(word: str, rest: Rest) -> list[str]:
    if not re.fullmatch(r"-warp[1-9][0-9]?", word, re.I) or not rest:
        raise VoxwarpError(f"{word}: write -warp1 to -warp99, then a warp or matrix")
    return [f"{NUMBERED}{int(word[5:]):02d}{rest.popleft()}"]


def _takes_number(rest: Rest) -> bool:
    return bool(rest and re.fullmatch(r"[0-9]{1,9}(\.[0-9]*)?", rest[0]))


def _detrend(_word: str, rest: Rest) -> list[str]:
    if not _takes_number(rest):
        return ["--detrend"]
    order = int(float(rest.popleft()))
    return [f"--detrend-order={order}" if order else "--demed"]


def _acf(word: str, rest: Rest) -> list[str]:
    made = [] if word[1] == "a" else ["--afni-style=comments"]
    if rest and not rest[0].startswith("-"):
        made.append(f"--acf-curve={rest.popleft()}")
        made += [f"--acf-radius={rest.popleft()}"] if _takes_number(rest) else []
    return made


_PREFIX = Option("-pref|ix", "--output={}", "The output's name.", "name")
_IWARP = Option("-iwarp", "--inverse", "Use the inverse of the whole chain.")
_CHAINS = (
    Option("-from", "--from={}", "afni, itk or fsl, for files whose header leaves it open.", "tool"),
    Option("-coordinates", "--coordinates={}", "true or snapped, for oblique grids.", "kind"),
)
_WARP_INTERP = (
    Option("-inte|rp", "--interp={}", "linear, quintic or wsinc5.", "mode", _warp_mode),
    Option(_MODE_FLAGS, "", "Short for -interp.", custom=lambda word, _: [f"--interp={_warp_mode(word)}"]),
)
_AINTERP = Option(
    "-aint|erp", "--ainterp={}", "For images: NN, linear, cubic, quintic or wsinc5.", "mode", _mode
)
_MASKED_INPUT = (
    Option("-input -dset", "{}", "The input; it may also come last.", "file"),
    Option("-mask", "--mask={}", "Work only where this is not zero.", "file"),
    Option("-automask", "--automask", "Make a brain mask from the input."),
)

PROGRAMS = {
    "3dNwarpCalc": Program(
        "calc",
        "Calculate with a stack of warps on one grid.",
        "'&readnwarp(anat_WARP.nii) &invert &write(WarpInv)'",
        (*_WARP_INTERP, _AINTERP, *_CHAINS),
        needs="expression",
    ),
    "3dNwarpFuncs": Program(
        "funcs",
        "Map a warp's Jacobian functionals.",
        "-nwarp anat_WARP.nii -all -prefix functionals.nii",
        (
            Option("-nwarp -warp", "{}", "The warp or chain; it may also come last.", "chain"),
            _PREFIX,
            Option("-bul|k", "--bulk", "The Jacobian determinant, less 1. The default."),
            Option("-she|ar", "--shear", "Shear energy."),
            Option("-vor|ticity", "--vorticity", "Vorticity energy."),
            Option("-all", "--all", "All three."),
            *_CHAINS,
        ),
        "--output=NFunc",
        needs="-nwarp chain",
    ),
    "3dNwarpApply": Program(
        "apply",
        "Pull images through a chain of warps and matrices.",
        "-nwarp 'anat_WARP.nii anat.aff12.1D' -source anat.nii -master template.nii -prefix warped.nii",
        (
            Option("-nwarp -warp -qwarp", "--warp={}", "Warps and matrices in a row.", "chain..."),
            Option("-source", "{}", "The images to resample.", "file..."),
            Option("-pref|ix", "--output={}", "A name for each output.", "name..."),
            Option("-suff|ix", "--suffix={}", "For sources with no prefix. Default: _Nwarp.", "text"),
            Option("-master", "--master={}", "The output grid, or WARP for the warp's.", "file"),
            Option(
                "-dxyz -newgrid -mast_dxyz -dxyz_mast",
                "--dxyz={}",
                "Cubic voxels of this size.",
                "mm",
                _number,
            ),
            Option(
                "-inte|rp",
                "--interp={}",
                "NN, linear, cubic, quintic or wsinc5 (the default).",
                "mode",
                _mode,
            ),
            Option(_MODE_FLAGS, "", "Short for -interp.", custom=lambda word, _: [f"--interp={_mode(word)}"]),
            _AINTERP,
            _IWARP,
            Option("-short", "--short", "Round to 16-bit integers."),
            Option(
                "-wpre|fix",
                "--save-warp={}",
                "Also write each volume's warp.",
                "name",
                lambda v: v * (v != "NULL"),
            ),
            Option(
                "-expad", "", "Accepted; points are followed beyond a warp's grid without it.", "n", _whole
            ),
            *_CHAINS,
        ),
        "--suffix=_Nwarp",
        required=("-nwarp", "-source"),
    ),
    "3dNwarpCat": Program(
        "cat",
        "Write a chain as one warp, or as one matrix.",
        "-warp1 anat_WARP.nii -warp2 anat.aff12.1D -prefix total.nii",
        (
            Option(
                "-warp|1", "", "The first step; -warp2 is the next, and so on.", "step", custom=_numbered_warp
            ),
            _PREFIX,
            _IWARP,
            Option("-space", "--space={}", "The template space to record.", "name"),
            Option("-expad", "--pad={}", "Extend the grid by n voxels on every side.", "n", _whole),
            *_WARP_INTERP,
            *_CHAINS,
        ),
        "--output=NwarpCat",
        needs="warp ...",
    ),
    "3dNwarpXYZ": Program(
        "xyz",
        "Send points, in DICOM mm, through a chain.",
        "-nwarp anat_WARP.nii points.1D",
        (
            Option("-nwarp -warp", "--warp={}", "Warps and matrices in a row.", "chain"),
            _IWARP,
            Option("-nstep", "", "Accepted; the inverse runs until it converges.", "n", _whole),
            *_CHAINS,
        ),
        required=("-nwarp",),
        needs="points.1D",
    ),
    "3dNwarpAdjust": Program(
        "adjust",
        "Overwrite a group's warps so that their mean is the identity.",
        "-nwarp sub1_WARP.nii sub2_WARP.nii -source anat.nii anat.nii -prefix mean.nii",
        (
            Option("-nwarp -warp", "{}", "Two or more warps.", "file..."),
            Option("-source", "--source={}", "One image for each warp.", "file..."),
            Option("-pref|ix", "--mean={}", "The mean of the warped sources.", "name"),
        ),
        "--in-place --overwrite --mean=AdjMean",
        required=("-nwarp",),
    ),
    "3dBlurToFWHM": Program(
        "blur",
        "Blur until the noise has a given smoothness.",
        "-input errts.nii -mask mask.nii -FWHM 10 -prefix blurred.nii",
        (
            *_MASKED_INPUT,
            _PREFIX,
            Option("-FWHM -FHWM", "--fwhm={} --no-planar", "The smoothness to reach, in 3D.", "mm", _number),
            Option(
                "-FWHMxy -FHWMxy",
                "--fwhm={} --planar",
                "The smoothness to reach within slices.",
                "mm",
                _number,
            ),
            Option("-blurm|aster", "--blurmaster={}", "The series whose noise sets the pace.", "file"),
            Option("-ACF", "--acf", "Aim at the ACF width: 1.41 times the classic one, so it smooths less."),
            Option("-nbhd", "--nbhd={}", "SPHERE(r), RECT(a,b,c) or NULL.", "shape"),
            Option("-rate", "--rate={}", "Step size, from 0.05 to 3.5.", "r", _number),
            Option(
                "-maxite",
                "--max-steps={}",
                "Stop after this many steps.",
                "n",
                lambda v: str(int(_whole(v)) or 666),
            ),
            Option("-bmal|l", "--all-volumes", "Measure every blurmaster volume."),
            Option("-bsave", "--save-steps={}", "Write each step's local smoothness.", "name"),
            Option("-detrend", "--detrend", "Detrend the blurmaster. The default."),
            Option("-nodetrend", "--no-detrend", "Subtract only its median."),
            Option("-detin", "--detrend --detrend-input", "Leave the input's trends unblurred."),
            Option("-uni|f", "--unif", "Equalise each voxel's MAD while blurring. Needs -nodetrend."),
            Option("-nouni|f", "--no-unif", "Undo -unif."),
            Option("-tempe|r", "--temper", "Try harder to make the smoothness uniform."),
            Option("-q|", "--quiet", "Short for -quiet."),
        ),
        "--output=blurto",
        required=("-FWHM or -FWHMxy",),
        needs="-input file",
    ),
    "3dFWHMx": Program(
        "fwhm",
        "Print classic widths (x, y, z, combined), then the ACF model (a, b, c, FWHM).",
        "-mask mask.nii -detrend -ShowMeClassicFWHM -acf NULL -input errts.nii",
        (
            *_MASKED_INPUT,
            Option("-detrend", "", "Remove slow trends first.", "[order]", custom=_detrend),
            Option("-detprefix", "--save-detrended={}", "Write the detrended series.", "name"),
            Option("-deme|d", "--demed", "Subtract each voxel's median."),
            Option("-unif|", "--unif", "Also divide by each voxel's MAD."),
            Option("-2dif", "--estimator=2dif", "Use differences over one and two voxels."),
            Option("-2difMAD", "--estimator=2difMAD", "The same with MADs, for anatomical images."),
            Option("-geo|m", "--geometric", "Geometric means. The default."),
            Option("-arit|h", "--arithmetic", "Arithmetic means."),
            Option("-out|", "--per-volume={}", "Write each volume's widths.", "file"),
            Option(
                "-acf|",
                "",
                "The ACF table's file, or NULL. -ACF adds comments.",
                "[file [radius]]",
                custom=_acf,
            ),
            Option("-addcol5", "--afni-style=column5", "Add the classic Gaussian to that table."),
            Option(
                "-ShowMeClassicFWHM", "--afni-style=classic", "Print the classic widths in place of zeros."
            ),
            Option("-com|bine", "", "Accepted, with -compat; neither changes AFNI's output."),
        ),
        "--acf-curve=3dFWHMx.1D",
        needs="-input file",
    ),
}
